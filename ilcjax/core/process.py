"""This process and its operating system: cores, memory and Ctrl-C. It does not import JAX."""

import ctypes
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from types import FrameType

from threadpoolctl import ThreadpoolController

_blas_lock, _blas_limits, _blas_users = threading.Lock(), ExitStack(), 0
_limited: list[ThreadpoolController] = []


def cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context that limits the BLAS libraries that are loaded to one thread each.

    That is faster on small or thin matrices, and gives the same result on any number of cores.
    NumPy and SciPy each bring their own library, whose idle threads would slow the other's. The
    limit is the whole process's, so it ends only when the last thread has left the context.
    """
    global _blas_users
    with _blas_lock:
        _blas_users += 1
        libraries = _blas_libraries("scipy.linalg" in sys.modules)
        if libraries not in _limited:
            _limited.append(libraries)
            _blas_limits.enter_context(libraries.limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _limited.clear()
                _blas_limits.close()


@cache
def _blas_libraries(_with_scipy: bool) -> ThreadpoolController:
    return ThreadpoolController()  # finding them takes milliseconds


def release_free_memory() -> None:
    """Return freed memory to the operating system.

    Otherwise the GNU C library keeps what the compiler has freed, which is hundreds of MB.
    """
    if sys.platform == "linux":
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        if trim:
            trim(0)


def share_of_mappings() -> float:
    """How many memory mappings this process holds, as a share of the most that Linux allows it."""
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / most
    except (OSError, ValueError):
        return 0.0


def is_running(process: int) -> bool:
    """Whether a process with this id exists on this computer."""
    import psutil  # seldom needed

    return bool(psutil.pid_exists(process))


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A context for steps that must not be parted. Ctrl-C or `kill` acts only when it ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def postpone(number: int, _: FrameType | None) -> None:
        afterwards.callback(signal.raise_signal, number)

    with ExitStack() as afterwards, ExitStack() as handlers:
        for number in (signal.SIGINT, signal.SIGTERM):
            if (usual := signal.getsignal(number)) is not None:
                handlers.callback(signal.signal, number, usual)
                signal.signal(number, postpone)
        yield


@contextmanager
def interruptible() -> Iterator[None]:
    """A context in which Ctrl-C is not lost.

    Python raises `KeyboardInterrupt` in whatever code is running. If that is a finaliser, or JAX's
    callback from the garbage collector, nothing can catch it, and Python only reports it to
    `sys.unraisablehook`. From there it is raised again at the next call of a function.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = sys.unraisablehook

    def interrupt(_frame: FrameType, event: str, _argument: object) -> None:
        if event in ("call", "c_call"):  # and not as the hook itself returns
            raise KeyboardInterrupt  # which also removes this profile function

    def hook(unraisable: "sys.UnraisableHookArgs") -> None:
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            sys.setprofile(interrupt)
        else:
            usual(unraisable)

    sys.unraisablehook = hook
    try:
        yield
    except Exception as error:
        # An interrupted import of a compiled module, for one, fails with an error of its own.
        if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        sys.unraisablehook = usual
