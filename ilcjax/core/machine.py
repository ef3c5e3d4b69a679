"""This process and its machine. Nothing heavy is imported here."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def release_free_memory() -> None:
    """The GNU C library keeps what the compiler has freed, hundreds of MB, unless it is told."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextmanager
def importing() -> Iterator[None]:
    """Modules are never garbage, and searching them for it takes a fifth of the time to import."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
