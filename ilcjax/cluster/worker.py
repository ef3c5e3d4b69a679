"""A worker's side of a cluster: rebuilding a sweep's job, and computing its chunks.

`link` calls `platform`, `prepare` and `compute` by name once it has checked the versions, and adds
the worker's number of threads as the last argument.

A user's function may read files or modules that differ on this machine. So the worker traces it,
and refuses the job unless each kernel's signature matches the client's.
"""

import os
import pickle
import socket
import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from ilcjax.core import devices
from ilcjax.core.errors import InputError
from ilcjax.engine import code_cache
from ilcjax.engine.fingerprints import Signature
from ilcjax.engine.job import Job
from ilcjax.engine.kernel import Kernel
from ilcjax.engine.space import Space
from ilcjax.metrics.columns import Columns

Packed = TypeVar("Packed")
# Makes what the client needs of a chunk, from the space, the numbers of its rows and its columns.
Pack = Callable[[Space, np.ndarray, Columns], Packed]

_KEPT_JOBS = 4  # more would let more sweeps share a worker without rebuilding, but hold more memory
_ANOTHER_PROBLEM = (
    "your function makes another problem there than here, as when a file or module that it uses "
    "differs; read, draw or fit its data outside the function, or restart the workers"
)
_jobs: OrderedDict[str, Job] = OrderedDict()
_lock = threading.Lock()
_until_exit = ExitStack()


class Order(NamedTuple):
    """One sweep, as its workers receive it.

    Attributes:
        name: A unique name, so that a worker never takes an earlier sweep's job for this one.
        recipes: Pickles of the job's arguments, to be tried in turn.
        signatures: Those of the client's kernels, or None if the recipe holds all its data.
        origin: The client's host name and process id.
    """

    name: str
    recipes: list[bytes]
    signatures: list[Signature] | None
    origin: tuple[str, int]


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def platform(device: str | None, threads: int) -> str:
    """Return the kind of device that this worker would use, or "" if it has none such."""
    try:
        return str(devices.local_devices(device)[0].platform)
    except InputError:
        return ""


def prepare(order: Order, threads: int) -> int:
    """Build the job, and return the number of rows that this worker's device takes at a time."""
    return _job(order, threads).chunk_rows


def compute(
    order: Order, task: tuple[list[range], str | None, Pack[Packed]], threads: int
) -> list[tuple[range, Packed]]:
    """Compute several chunks together, so that they can fill a large batch, and pack each.

    The task has their spans, the axis that is fastest in the numbering of those, and how to pack.
    """
    job, (spans, along, pack) = _job(order, threads), task
    rows = np.concatenate([job.space.rows_in(span, along) for span in spans])
    table, packed, own = job.of_rows(rows, along), [], slice(0, 0)
    for span in spans:
        own = slice(own.stop, own.stop + len(span))
        chunk = {name: column[own] for name, column in table.items()}
        packed.append((span, pack(job.space, rows[own], chunk)))
    return packed


def _job(order: Order, threads: int) -> Job:
    """Return the order's job, which is built on first use and kept for its later chunks."""
    with _lock:
        if order.name not in _jobs:
            if order.origin != this_process():  # a worker may be a thread of the user's program
                _keep_code_on_disk()
            _jobs[order.name] = _rebuilt_job(order, threads).__enter__()
            if len(_jobs) > _KEPT_JOBS:
                _jobs.popitem(last=False)  # its threads end when it is collected
        _jobs.move_to_end(order.name)
        return _jobs[order.name]


@cache
def _keep_code_on_disk() -> None:
    _until_exit.enter_context(code_cache.in_users_folder())


def _rebuilt_job(order: Order, threads: int) -> Job:
    """Return the job from the first recipe that passes the check, or raise the last one's error."""
    for recipe in order.recipes[:-1]:
        with suppress(Exception):  # the user's module may be missing here, or old in any way
            return _checked_job(recipe, order.signatures, threads)
    return _checked_job(order.recipes[-1], order.signatures, threads)


def _checked_job(recipe: bytes, signatures: list[Signature] | None, threads: int) -> Job:
    job = Job(*pickle.loads(recipe), cores=threads)  # type: ignore[misc]
    if signatures is not None:
        if len(signatures) != len(job.kernels):
            raise OSError(_ANOTHER_PROBLEM)
        for kernel, signature in zip(job.kernels.values(), signatures):
            # Compiling calls the function again, and by then its file may have changed.
            kernel.after_tracing = partial(_require_same, kernel, signature)
            kernel.after_tracing()
    return job


def _require_same(kernel: Kernel, signature: Signature) -> None:
    if not signature.matches(kernel.signature()):
        raise OSError(_ANOTHER_PROBLEM)
