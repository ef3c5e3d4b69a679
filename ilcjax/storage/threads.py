"""Encoding and decoding chunks side by side, which Arrow does without Python's lock."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from ilcjax.core import process

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # each holds a chunk, and more would wait on the one thread that feeds them
# A smaller chunk is one of slow rows. It takes some hundred times as long to compute as to encode,
# and should be stored at once and not when the next one arrives.
_LEAST_ROWS = 32_768


def side_by_side(
    function: Callable[[Item], Result], items: Iterable[Item], rows: int
) -> Iterator[Result]:
    """Map a function over chunks, on several threads if they are large, with one for each thread.

    Args:
        function: What to do with a chunk.
        items: The chunks, which are taken in the caller's thread.
        rows: The number of rows in a chunk.

    Yields:
        The results, in order.
    """
    threads = min(process.cores(), _MOST_THREADS) if rows >= _LEAST_ROWS else 1
    waiting: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) == threads:
                yield waiting.popleft().result()
        for future in waiting:
            yield future.result()
