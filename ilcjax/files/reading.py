"""Bytes from a path, and text from bytes."""

import codecs
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from warnings import catch_warnings, simplefilter

from ilcjax.core import size_limits
from ilcjax.core.errors import InputError, located

_LONG_BYTES = 1 << 20
# Longest first: UTF-32's little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The dashes and spaces of typeset text, as their plain forms.
TYPOGRAPHY = str.maketrans(dict.fromkeys("−–‒‐‑﹣－", "-") | dict.fromkeys("\xa0\u2009\u202f", " "))


def is_long_file(path: Path) -> bool:
    """Whether it is better read in pieces. `read_bytes` reports whatever is wrong with a path."""
    with suppress(OSError, ValueError):
        return (
            path.is_file()
            and _LONG_BYTES < path.stat().st_size <= size_limits.DATA_BYTES
            and os.access(path, os.R_OK)
        )
    return False


def read_bytes(path: Path, limit: int = size_limits.DATA_BYTES) -> bytes:
    with located(file=str(path)):
        try:
            status = path.stat()
            if stat.S_ISDIR(status.st_mode):
                raise InputError("is a folder, not a file")
            size_limits.require_within(status.st_size, limit, "its size in bytes")
            with path.open("rb") as file:
                content = file.read() if stat.S_ISREG(status.st_mode) else file.read(limit + 1)
        except FileNotFoundError:
            raise InputError("no such file") from None
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
        size_limits.require_within(len(content), limit, "its size in bytes")
    return content


def decode(content: bytes) -> str:
    """Text with \\n line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:400]
    # UTF-16 without a byte-order mark shows itself by a zero byte in each Latin character.
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"looks like {encoding} text, but is damaged") from None
        text = content.decode("cp1252", "replace")
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("is not text, nor a format that ilcjax reads")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def parsing(format_name: str) -> Iterator[None]:
    """Turn any error into an InputError, as libraries raise every type on a damaged file."""
    try:
        with catch_warnings():
            simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"cannot be read as {format_name}: {cause}") from None
