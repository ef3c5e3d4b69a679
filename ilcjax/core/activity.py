"""Saying what is going on, once the user has waited for a few seconds.

Any layer names its slow work with `doing`. That costs nothing and prints nothing, unless a command
or an interactive call has entered `narrated`.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ilcjax.core.process import interruptible

_PATIENCE_SECONDS = 3.0  # of silence, before a line is printed
_AGAIN_SECONDS = 8.0
_BRIEF_SECONDS = 0.4  # shorter work is put down to the activity around it
_LOOK_SECONDS = 0.1
_activities: dict[object, tuple[str, float]] = {}  # of all threads, with the times they began
_narrating = threading.Lock()


@contextmanager
def doing(what: str) -> Iterator[None]:
    """Name the work of a block, as in "Compiling". An empty name says that it shows itself."""
    token = object()
    _activities[token] = what, time.monotonic()
    try:
        yield
    finally:
        del _activities[token]


@contextmanager
def narrated(asked: bool = False) -> Iterator[None]:
    """A context for work that a user waits for: it is named on standard error, and Ctrl-C ends it.

    Unless naming is `asked` for, it is done only for a person at Python's prompt or in a notebook.
    """
    with interruptible(), _narration(asked):
        yield


@contextmanager
def _narration(asked: bool) -> Iterator[None]:
    is_interactive = hasattr(sys, "ps1") or "ipykernel" in sys.modules
    if not (asked or is_interactive) or not _narrating.acquire(blocking=False):
        yield
        return
    done = threading.Event()
    narrator = threading.Thread(target=_narrate, args=(done,), daemon=True)
    try:
        narrator.start()
        yield
    finally:
        done.set()
        _narrating.release()
        narrator.join()


def _narrate(done: threading.Event) -> None:
    began = last_line = time.monotonic()
    said = ""
    while not done.wait(_LOOK_SECONDS):
        now = time.monotonic()
        lasting = [
            what for what, since in _activities.copy().values() if now - since > _BRIEF_SECONDS
        ]
        what = lasting[-1] if lasting else ""
        # The same line comes again ever more seldom, so that an hour's log stays short.
        wait = max(_AGAIN_SECONDS, last_line - began) if what == said else _PATIENCE_SECONDS
        if what and now - last_line >= wait:
            said, last_line = what, now
            text = "".join(sign if sign.isprintable() else " " for sign in what)
            with suppress(OSError):  # a closed pipe is the command's to report
                print(f"{text} ({now - began:.0f} s so far).", file=sys.stderr, flush=True)
