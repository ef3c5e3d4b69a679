"""The client's side of a cluster: starting or reaching it, and handing out a sweep's chunks.

The job's arguments are pickled and sent once. Each task then names only spans of rows, and returns
them packed as the caller asks, so the workers need no access to the result folder. Only a few tasks
for each thread are submitted at a time, which bounds the memory that a sweep of any size needs.
"""

import itertools
import logging
import os
import pickle
import sys
import uuid
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, cast

from ilcjax.cluster import worker
from ilcjax.cluster.link import ClusterError, Link, unpack_reply
from ilcjax.cluster.worker import Pack, Packed
from ilcjax.core import devices, size_limits
from ilcjax.core.aliases import Progress
from ilcjax.core.checks import as_count
from ilcjax.core.errors import InputError
from ilcjax.engine.job import Job

if TYPE_CHECKING:
    from distributed import Client, Future, SpecCluster


# The two names of the variable for JAX's share of a GPU's memory. It will not start with both set.
_FRACTION, _OLDER_FRACTION = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"
_JAX_FRACTION = 0.75  # JAX's default share, from "GPU memory allocation" in its documentation
_CONNECT_SECONDS = 10  # a longer wait suits a slow network, but delays the error for a bad address
_TASKS_PER_THREAD = 2  # one runs and one waits, so that no thread is idle between tasks


def start(count: int) -> "SpecCluster":
    """Start `count` workers on this machine, listening on loopback only.

    It is a `SpecCluster` because each worker needs its own environment, for its share of the GPUs.
    """
    from distributed import Nanny, Scheduler, SpecCluster

    address = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    # A worker near Dask's limit on memory would pause, and it holds no data that it could spill.
    options = address | {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    shares = gpu_shares(count, devices.gpu_count(), os.environ)
    return SpecCluster(
        scheduler={"cls": Scheduler, "options": address | {"port": 0}},
        workers={
            index: {"cls": Nanny, "options": options | {"env": share}}
            for index, share in enumerate(shares)
        },
        silence_logs=logging.CRITICAL,
    )


def gpu_shares(workers: int, gpus: int, environment: Mapping[str, str]) -> list[dict[str, str]]:
    """Divide the GPUs and their memory among local workers.

    With more GPUs than workers, each worker gets several. Otherwise the workers on a GPU split
    equally the share of its memory that one process would take.

    Args:
        workers: The number of workers.
        gpus: The number of GPUs, which may be 0.
        environment: This process's variables, which may already restrict the GPUs or their memory.

    Returns:
        The environment variables to set for each worker.
    """
    listed = environment.get("CUDA_VISIBLE_DEVICES", "").replace(",", " ").split()
    names = listed[:gpus] or [str(index) for index in range(gpus)]
    groups = max(min(workers, gpus), 1)
    sharers = Counter(index % groups for index in range(workers))
    variable = _FRACTION if environment.get(_FRACTION) else _OLDER_FRACTION
    whole = float(environment.get(variable) or _JAX_FRACTION)
    shares = []
    for index in range(workers):
        group = index % groups
        share = {
            variable: f"{whole / sharers[group]:.4g}",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
        if gpus:
            share["CUDA_VISIBLE_DEVICES"] = ",".join(names[group::groups])
        shares.append(share)
    return shares


@contextmanager
def connect(
    scheduler: str | None, workers: int | None, device: str | None = None
) -> Iterator["Client | None"]:
    """Connect to a cluster, and check its workers before a command touches its result folder.

    Args:
        scheduler: The address of a running scheduler, or None.
        workers: The number of local workers to start if there is no `scheduler`, or None.
        device: The kind of device that every worker must have, or None for any.

    Yields:
        A client, or None if neither a scheduler nor workers are asked for.
    """
    if scheduler is None and workers is None:
        yield None
        return
    flag = "--workers" if scheduler is None else "--scheduler"
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "needs dask.distributed: install ilcjax with its dask extra", flag
        ) from None
    with ExitStack() as stack:
        stack.enter_context(_without_dasks_logs())
        address: str | SpecCluster | None = scheduler
        if scheduler is None:
            count = as_count(workers, flag, size_limits.WORKERS, least=1)
            try:
                address = stack.enter_context(start(count))
            except RuntimeError as error:
                raise ClusterError(f"the workers could not start: {error}") from None
        try:
            with warnings.catch_warnings():
                # `_check_workers` reports the differences that matter.
                warnings.filterwarnings("ignore", "Mismatched versions")
                client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a scheduler at {scheduler}: {error}", flag) from None
        stack.callback(_close, client)
        _check_workers(Link(client), device)
        yield client


def cores(client: "Client | None") -> int:
    """Return the number of threads of all the workers, or 0 without a cluster."""
    return Link(client).count_cores() if client else 0


def chunks(
    job: Job,
    client: "Client",
    spans: Iterable[range],
    progress: Progress,
    pack: Pack[Packed],
    along: str | None = None,
) -> Iterator[tuple[range, Packed]]:
    """Compute chunks on a cluster. The scheduler gives a lost worker's chunks to the others.

    Args:
        job: The job, which each worker rebuilds.
        client: The cluster's client.
        spans: The rows of each chunk.
        progress: Called with the number of rows in each chunk as it arrives.
        pack: What the worker does with each chunk. It is pickled, and so must be in a module.
        along: The axis that is fastest in the spans' numbering of the rows, if not the table's.

    Yields:
        Each span with its packed chunk, in the order in which they finish.
    """
    from distributed import as_completed

    link, order = Link(client), _order(job)
    _check_workers(link, job.requested_device)
    preferred_rows = cast(dict[str, int], link.ask_all("prepare", order))
    tasks = _grouped(spans, max(preferred_rows.values(), default=1))
    # A task, unlike scattered data, can be made again when the worker that held it dies.
    sent = client.submit(bytes, pickle.dumps(order), pure=False)
    running: set[Future] = set()
    finished = as_completed(with_results=True, loop=client.loop)

    def top_up() -> None:
        room = _TASKS_PER_THREAD * max(link.count_cores(), 2)
        for task in itertools.islice(tasks, max(room - len(running), 0)):
            future = link.submit("compute", sent, (task, along, pack))
            running.add(future)
            finished.add(future)

    try:
        top_up()
        while running:
            future, reply = link.watching(finished.__next__)
            running.remove(future)
            results = cast(list[tuple[range, Packed]], unpack_reply(reply))
            top_up()
            for span, packed in results:
                progress(len(span))
                yield span, packed
    finally:
        for future in (sent, *running):
            future.release()


def _check_workers(link: Link, device: str | None) -> None:
    """Refuse a cluster with no workers, with other versions, or without the device."""
    link.require_workers()
    link.require_same_python()
    for address, platform in link.ask_all("platform", device).items():
        if not platform:
            cause = f"JAX finds no {str(device).upper()} on the worker at {address}"
            raise InputError(f"{cause}; a GPU needs its driver and a cuda extra", "device")


def _order(job: Job) -> worker.Order:
    """Return what the workers need to rebuild a job, and to check that it is the same job."""
    import cloudpickle

    try:
        recipes = [cloudpickle.dumps(job.recipe)]
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"the function cannot be sent to the workers: {error}") from None
    name, origin = uuid.uuid4().hex, worker.this_process()
    module = _defining_module(job.template.build)
    # A study's function carries its files' contents, so it cannot differ on a worker.
    if module and module.__name__.startswith("ilcjax.study."):
        return worker.Order(name, recipes, None, origin)
    # A module's function is pickled as its name. A worker whose module is missing or old needs the
    # function itself, but that comes second, as a copied class loses its registration with JAX.
    if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
        with suppress(Exception), ExitStack() as stack:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
            by_value = cloudpickle.dumps(job.recipe)
            if by_value not in recipes:
                recipes.append(by_value)
    return worker.Order(name, recipes, [one.signature() for one in job.kernels.values()], origin)


def _defining_module(function: object) -> ModuleType | None:
    """Return the module that defines a function. A wrapper's `__module__` may name another."""
    if isinstance(function, partial):
        return _defining_module(function.func)
    return sys.modules.get(getattr(function, "__globals__", {}).get("__name__", ""))


def _grouped(spans: Iterable[range], rows: int) -> Iterator[list[range]]:
    """Yield chunks in groups of up to `rows` rows, as a worker's batch may hold many chunks."""
    group: list[range] = []
    held = 0
    for span in spans:
        if group and held + len(span) > rows:
            yield group
            group, held = [], 0
        group.append(span)
        held += len(span)
    if group:
        yield group


def _close(client: "Client") -> None:
    with suppress(OSError):  # its scheduler may be gone
        client.close(timeout=2)


@contextmanager
def _without_dasks_logs() -> Iterator[None]:
    """Silence Dask, which logs a traceback for each failure that a command reports itself."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio")]
    loggers += map(logging.getLogger, ("distributed.client", "tornado.application"))
    with ExitStack() as stack:
        for logger in loggers:
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield
