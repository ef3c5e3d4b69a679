"""Sharing the cores between compiled code and Python."""

import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager


class Turns:
    """Compiled code runs on all the cores at once, but Python only on one.

    So a thread that has work for Python gives its core to another batch, and waits for its turn.
    """

    def __init__(self, cores: int) -> None:
        self._cores, self._python = threading.Semaphore(cores), threading.Lock()
        self._closed = False

    @contextmanager
    def on_a_core(self) -> Iterator[None]:
        with self._cores:
            self._require_open()
            yield

    @contextmanager
    def in_python(self) -> Iterator[None]:
        """For a thread that is on a core."""
        self._cores.release()
        try:
            with self._python:
                self._require_open()
                yield
        finally:
            self._cores.acquire()

    def close(self) -> None:
        """Threads that still wait for a turn then end at once."""
        self._closed = True

    def _require_open(self) -> None:
        if self._closed:
            raise CancelledError
