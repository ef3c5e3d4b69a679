"""Settings that may change along a trial: constants, arrays over time, or functions of n."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ilcjax.core.aliases import CheckedSetting, Schedule, Setting
from ilcjax.core.checks import as_array


def on_grid(function: Schedule, length: int, dtype: DTypeLike, start: int = 0) -> Array:
    """A function of the sample index n, at n = start, start + 1, …"""
    steps = jnp.arange(start, start + length, dtype=dtype)
    return jax.vmap(lambda n: jnp.asarray(function(n), dtype))(steps)


def as_setting(value: Setting, key: str) -> CheckedSetting:
    """An array, or a function of the sample index n, in a form that a pytree can hold."""
    return jax.tree_util.Partial(value) if callable(value) else as_array(value, key)


def schedule(
    setting: Setting, shape: Callable[[Array], Array], length: int, dtype: DTypeLike
) -> Array:
    """A setting as one matrix, or as one per time step. `shape` makes a matrix of one value."""
    if callable(setting):
        return on_grid(lambda n: shape(jnp.asarray(setting(n), dtype)), length, dtype)
    array = jnp.asarray(setting, dtype)
    return array if array.ndim == 3 else shape(array)


def during(matrix: Array, start: int, length: int) -> Array:
    """A time-varying matrix over a span of steps, holding its last value. A constant as it is."""
    if matrix.ndim == 2:
        return matrix
    missing = max(0, start + length - len(matrix))
    return jnp.pad(matrix, [(0, missing), (0, 0), (0, 0)], mode="edge")[start : start + length]
