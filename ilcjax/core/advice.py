"""Fitting a message's advice to the options that its reader has.

The readers of files serve commands, studies and Python calls alike. They name an option as
`columns`, or as "--start (`start` in Python)", and put advice in a clause after a semicolon.
Whoever opens the file knows which options there are, and what they are called.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from ilcjax.core.errors import InputError

OPTIONS = ("columns", "applied_columns", "actuator_columns", "sheet", "start", "resample")
_NAMES = "|".join(OPTIONS)
_MENTION = re.compile(rf"--({_NAMES})\b(?: \(`[^`]*` in Python\))?|`({_NAMES})`")

Spelling = Mapping[str, str | None]


def respelled(message: str, spelling: Spelling) -> str:
    """Return a message with the reader's own names for its options.

    Args:
        message: Its first clause is the cause, and any others may be advice.
        spelling: The text for each option that has another name, or None for one that the reader
            lacks. A clause that advises such an option is dropped.
    """

    def spelled(mention: re.Match[str]) -> str | None:
        return spelling.get(mention[1] or mention[2], mention[0])

    cause, *advice = message.split("; ")
    kept = [clause for clause in advice if all(map(spelled, _MENTION.finditer(clause)))]
    return _MENTION.sub(lambda mention: spelled(mention) or mention[0], "; ".join([cause, *kept]))


@contextmanager
def advising(spelling: Spelling) -> Iterator[None]:
    """Respell the advice of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(respelled(error.cause, spelling), error.key, error.file) from None
