"""Compiled functions, and remembering them by what they compute."""

import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from ilcjax.core import machine
from ilcjax.engine import code_cache
from ilcjax.engine.code_cache import Code
from ilcjax.engine.devices import float64_on

_REMEMBERED = 128
_BATCHED_LAPACK = re.compile(r'@lapack_.*num_batch_dims = "[1-9]')
_lapack_turns = threading.Semaphore(max(machine.cores() // 4, 1))
_remembered: OrderedDict[Hashable, "Compiled"] = OrderedDict()
_remembered_lock = threading.Lock()


class Compiled:
    """A function compiled for a device, which threads may call side by side.

    A user's function may hold a batched LAPACK call. See `matrices.one_at_a_time` for why such
    code has to take turns.
    """

    def __init__(self, code: Code, device: Any) -> None:
        self.code, self._device = code, device

    def __call__(self, *arguments: Any) -> Any:
        with float64_on(self._device), _lapack_turns if self.code.takes_turns else nullcontext():
            return jax.tree.map(np.asarray, self.code.executable(*arguments))


def compile_for(device: Any, function: Callable[..., Any], *arguments: Any) -> Compiled:
    return Compiled(_compile(device, function, *arguments), device)


def remembered(
    key: Hashable, device: Any, function: Callable[..., Any], *arguments: Any
) -> Compiled:
    """`key` must say all that the function computes, in its repr too."""
    if (found := _remembered.get((key, device))) is None:
        with float64_on(device):
            code = code_cache.fetch(
                key, device, function, lambda f: _compile(device, f, *arguments)
            )
        with _remembered_lock:
            found = _remembered[key, device] = Compiled(code, device)
            if len(_remembered) > _REMEMBERED:
                _remembered.popitem(last=False)
    return found


def _compile(device: Any, function: Callable[..., Any], *arguments: Any) -> Code:
    options = {"xla_cpu_prefer_vector_width": 512} if device.platform == "cpu" else {}
    with float64_on(device):
        lowered = jax.jit(function).lower(*arguments)
        text = lowered.as_text()
        executable = lowered.compile(options)
    machine.release_free_memory()
    return Code(executable, "@lapack_" in text, bool(_BATCHED_LAPACK.search(text)))
