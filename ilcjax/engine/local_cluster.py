"""Workers on this machine, which share its GPUs."""

import logging
import os
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ilcjax.engine import devices

if TYPE_CHECKING:
    from distributed import SpecCluster

# JAX refuses to start if both are set.
_FRACTION, _OLDER_FRACTION = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"
_JAX_FRACTION = 0.75


def start(count: int) -> "SpecCluster":
    """It listens on loopback only. Unlike a `LocalCluster`'s, its workers' environments differ."""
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
    """For each worker, the variables that give it its GPUs and its part of their memory.

    Together the workers take no more of a GPU than one process would.
    """
    listed = environment.get("CUDA_VISIBLE_DEVICES", "").replace(",", " ").split()
    names = listed[:gpus] or [str(index) for index in range(gpus)]
    groups = max(min(workers, gpus), 1)
    sharers = Counter(index % groups for index in range(workers))
    variable = _FRACTION if environment.get(_FRACTION) else _OLDER_FRACTION
    whole = float(environment.get(variable) or _JAX_FRACTION)
    shares = []
    for group in (index % groups for index in range(workers)):
        share = {
            variable: f"{whole / sharers[group]:.4g}",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
        own = {"CUDA_VISIBLE_DEVICES": ",".join(names[group::groups])} if gpus else {}
        shares.append(share | own)
    return shares
