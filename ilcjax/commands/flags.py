"""Between a command's flags and the Python arguments of the same names."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from ilcjax.core.errors import InputError


def column_list(listed: str | None) -> list[str | int] | None:
    """From "a,b" or "1,2"."""
    names = [name.strip() for name in (listed or "").split(",") if name.strip()]
    return [int(name) if name.isdecimal() else name for name in names] or None


@contextmanager
def named_as_flags(arguments: Collection[str]) -> Iterator[None]:
    """An error about one of these arguments names its flag instead."""
    try:
        yield
    except InputError as error:
        if error.key not in arguments:
            raise
        raise InputError(error.cause, "--" + error.key.replace("_", "-"), error.file) from None
