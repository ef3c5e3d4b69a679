"""Ordering pictures, which other processes draw if the command has started some.

Importing matplotlib takes as long as importing JAX, and neither it nor drawing can use a second
thread. So a helper imports it while the command imports JAX, and forks a painter for each core.
"""

import os
import pickle
import queue
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any, Literal, NamedTuple

from ilcjax.core import machine

Subject = Literal["map", "panel", "plot", "signals"]

_MOST_PAINTERS = 4
_EXIT_SECONDS = 0.2
_submit: Callable[..., Any] | None = None


class Painting(NamedTuple):
    """A map's panel brings its own caption, and where its cells lie."""

    image: bytes
    caption: str = ""
    hover: dict[str, Any] | None = None


def order(subject: Subject, *arguments: Any) -> Callable[[], Painting]:
    """Start on a picture from `canvas.SUBJECTS`. The result waits for it."""
    elsewhere = _submit(pickle.dumps((subject, arguments))) if _submit else None

    @cache
    def finished() -> Painting:
        if elsewhere and (painting := elsewhere.result()):
            return painting
        from ilcjax.report import canvas

        return canvas.SUBJECTS[subject](*arguments)

    return finished


@contextmanager
def started() -> Iterator[None]:
    """Where there can be no painters, or one fails, this process draws."""
    global _submit
    count = min(machine.cores(), _MOST_PAINTERS)
    with ExitStack() as stack:
        if count > 1 and hasattr(os, "fork"):
            with suppress(OSError):
                _submit = _start(count, stack)
        try:
            yield
        finally:
            _submit = None


def _start(count: int, stack: ExitStack) -> Callable[..., Any]:
    ours, theirs = zip(*(socket.socketpair() for _ in range(count)))
    numbers = [end.fileno() for end in theirs]
    helper = subprocess.Popen(
        # -P keeps a user's own signal.py or random.py from being imported.
        [sys.executable, "-P", "-m", "ilcjax.report.studio", *map(str, numbers)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        pass_fds=numbers,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    pool, idle = ThreadPoolExecutor(count), queue.SimpleQueue[socket.socket]()
    for near, far in zip(ours, theirs):
        far.close()
        idle.put(near)

    @stack.callback
    def dismiss() -> None:
        """A painter ends when its socket closes, as it also does if this process is killed."""
        for end in ours:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        pool.shutdown(cancel_futures=True)
        for end in ours:
            end.close()
        with suppress(subprocess.TimeoutExpired):
            helper.wait(_EXIT_SECONDS)

    return lambda request: pool.submit(_ask, idle, request)


def _ask(idle: "queue.SimpleQueue[socket.socket]", request: bytes) -> Painting | None:
    painter = idle.get()
    try:
        painter.sendall(request)
        with painter.makefile("rb") as reply:
            return pickle.load(reply)
    except (OSError, EOFError, pickle.UnpicklingError):
        return None
    finally:
        idle.put(painter)
