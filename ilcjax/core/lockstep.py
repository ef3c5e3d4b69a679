"""Running several searches side by side, so that what they ask for goes through as one batch."""

from collections.abc import Callable, Generator, Iterable, Sequence
from typing import TypeVar

Question = TypeVar("Question")
Answer = TypeVar("Answer")
Result = TypeVar("Result")


def in_lockstep(
    searches: Sequence[Generator[Question, Answer, Result]],
    answer: Callable[[dict[int, Question]], Iterable[Answer]],
) -> list[Result]:
    """What each search returns. `answer` gets the open questions by search, in order."""
    asked = {index: next(search) for index, search in enumerate(searches)}
    results = {}
    while asked:
        for index, reply in zip(list(asked), answer(dict(asked))):
            try:
                asked[index] = searches[index].send(reply)
            except StopIteration as finished:
                results[index] = finished.value
                del asked[index]
    return [results[index] for index in range(len(searches))]
