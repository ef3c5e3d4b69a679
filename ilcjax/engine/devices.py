"""Choosing devices, and entering float64 without changing it for anyone else."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import numpy as np

from ilcjax.errors import InputError, require_choice

_CPU_WORKING_MEMORY = 192 << 20


def local_devices(platform: str | None) -> list[Any]:
    if platform is None:
        return jax.local_devices()
    require_choice(platform, ("cpu", "gpu"), "device")
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        cause = f"JAX finds no {platform.upper()} here; a GPU needs its driver and a cuda extra"
        raise InputError(cause, "device") from None


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def working_memory(device: Any) -> int:
    """The bytes that one batch may take."""
    available = (device.memory_stats() or {}).get("bytes_limit")
    return available // 8 if available and device.platform != "cpu" else _CPU_WORKING_MEMORY


_BATCHED_LAPACK = re.compile(r'@lapack_.*num_batch_dims = "[1-9]')
_lapack_turns = threading.Semaphore(max(cores() // 4, 1))


class Compiled:
    """A function compiled for a device, which threads may call side by side.

    A user's function may hold a batched LAPACK call. See `matrices.one_at_a_time` for why such
    code has to take turns.
    """

    def __init__(self, function: Any, device: Any, *arguments: Any) -> None:
        options = {"xla_cpu_prefer_vector_width": 512} if device.platform == "cpu" else {}
        with float64_on(device):
            lowered = jax.jit(function).lower(*arguments)
            self.executable = lowered.compile(options)
        self.takes_turns = bool(_BATCHED_LAPACK.search(lowered.as_text()))
        self._device = device

    def __call__(self, *arguments: Any) -> Any:
        with float64_on(self._device), _lapack_turns if self.takes_turns else nullcontext():
            return jax.tree.map(np.asarray, self.executable(*arguments))


@contextmanager
def float64_on(device: Any = None) -> Iterator[None]:
    """Both settings are per thread, so each worker thread enters them itself."""
    with jax.enable_x64(True), jax.default_device(device or jax.config.jax_default_device):
        yield
