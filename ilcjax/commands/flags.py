"""Between a command's flags and the Python arguments of the same names."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from ilcjax.core.errors import InputError


def column_list(listed: str | None) -> list[str | int] | None:
    """From "a,b" or "1,2"."""
    names = [name.strip() for name in (listed or "").split(",") if name.strip()]
    return [int(name) if name.isdecimal() else name for name in names] or None


@contextmanager
def named_as_flags(arguments: Collection[str]) -> Iterator[None]:
    """An error about one of these arguments names its flag instead, and so does its advice."""
    try:
        yield
    except InputError as error:
        argument, _, variable = error.key.partition(".")
        if argument not in arguments:
            raise
        columns = "--applied-columns" if argument == "applied" else "--columns"
        cause = error.cause.replace("`columns`", columns)
        cause = re.sub(r" \(`[^`]*` in Python\)", "", cause)
        if argument != "applied":  # the flag is only for the other log
            cause = cause.replace("`sheet`", "--sheet")
        cause = f"its '{variable}' {cause}" if variable else cause
        raise InputError(cause, "--" + argument.replace("_", "-"), error.file) from None
