"""Running chunks on dask.distributed. Workers get the job and return columns, and need no disk."""

import hashlib
import itertools
import logging
import pickle
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from ilcjax.core import size_limits
from ilcjax.core.checks import as_count
from ilcjax.core.errors import InputError
from ilcjax.engine.job import Job, Progress
from ilcjax.metrics.column import Columns

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
_current: dict[bytes, Job] = {}
_current_lock = threading.Lock()


@contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator["Client | None"]:
    """A client of that scheduler, or of a new cluster on loopback; None if neither is asked for."""
    if scheduler is None and workers is None:
        yield None
        return
    flag = "--workers" if scheduler is None else "--scheduler"
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError(
            "needs dask.distributed: install ilcjax with its dask extra", flag
        ) from None
    with ExitStack() as stack:
        address: str | LocalCluster | None = scheduler
        if scheduler is None:
            address = stack.enter_context(
                LocalCluster(
                    n_workers=as_count(workers, flag, size_limits.WORKERS, least=1),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a scheduler at {scheduler}: {error}", flag) from None
        yield client


def cores(client: "Client | None") -> int:
    """The threads of all the workers, or 0 without a cluster."""
    return sum(client.nthreads().values()) if client else 0


def chunks(
    job: Job, client: "Client", spans: Iterable[range], progress: Progress
) -> Iterator[tuple[range, Columns]]:
    """Chunks in any order. The scheduler gives a lost worker's chunks to the others."""
    import cloudpickle
    from distributed import KilledWorker, as_completed

    # A task, unlike scattered data, can be made again when the worker that held it dies.
    recipe = client.submit(bytes, cloudpickle.dumps(job.recipe))
    remaining, running = iter(spans), as_completed()

    def top_up() -> None:
        room = 2 * max(cores(client), 2) - running.count()
        for span in itertools.islice(remaining, max(room, 0)):
            running.add(client.submit(_run_chunk, recipe, span, pure=False))

    top_up()
    for future in running:
        try:
            span, table = future.result()
        except (KilledWorker, CancelledError, ImportError) as error:
            raise OSError(f"the cluster could not finish a chunk: {error}") from None
        top_up()
        progress(len(span))
        yield span, table


def _run_chunk(recipe: bytes, span: range) -> tuple[range, Columns]:
    from distributed import get_worker

    key = hashlib.sha256(recipe).digest()
    with _current_lock:
        if key not in _current:
            if len(_current) > 8:
                _current.pop(next(iter(_current)))  # its threads end when it is collected
            job = Job(*pickle.loads(recipe), threads=get_worker().state.nthreads)  # type: ignore[misc]
            _current[key] = job.__enter__()
        job = _current[key]
    return next(job.chunks([span], lambda _: None))
