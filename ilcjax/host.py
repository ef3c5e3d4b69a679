"""This process and its machine. Nothing heavy is imported here."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def importing() -> Iterator[None]:
    """Modules are never garbage, and searching them for it takes a fifth of the time to import."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
