"""Turning users' numbers into arrays, and classes into pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.errors import InputError, shorten
from ilcjax.limits import require_within

T = TypeVar("T")


class NeedsConstant(InputError):
    """A setting that decides array shapes was given a traced value."""


NOT_A_GRID = "must be a constant or a grid of whole numbers"


def static(**options: Any) -> Any:
    """A field of a pytree that is known at trace time."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a JAX pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_count(value: Any, key: str, limit: int, least: int = 0) -> int:
    """A whole number that decides a shape. 200.0 is as good as 200."""
    if is_traced(value):
        raise NeedsConstant(NOT_A_GRID, key)
    try:
        count = int(value)
        whole = count == value and not isinstance(value, bool)
    except (TypeError, ValueError, OverflowError):
        whole = False
    if not whole:
        raise InputError(f"must be a whole number, not {shorten(value)}", key)
    if count < least:
        raise InputError(f"must be at least {least}, not {count}", key)
    require_within(count, limit, "its value", key)
    return count


def float_type(*values: Any) -> np.dtype:
    """The floating dtype of these values, where Python numbers and functions have no say."""
    arrays = [leaf for leaf in jax.tree.leaves(values) if hasattr(leaf, "dtype")]
    return jnp.result_type(float, *arrays)


def as_array(value: Any, key: str, dtype: Any = None) -> Any:
    """A floating array. Constants stay in NumPy, where they can still be inspected under jit."""
    try:
        if is_traced(value):
            return jnp.asarray(value, dtype or float_type(value))
        array = np.asarray(value)
        if array.dtype.kind not in "fiub":
            raise TypeError
        array = array.astype(dtype or (array.dtype if array.dtype.kind == "f" else float))
    except (TypeError, ValueError):
        raise InputError("must hold real numbers, in rows of equal length", key) from None
    if not np.isfinite(array).all():
        raise InputError("contains NaN or infinity", key)
    return array


def require_sign(value: Any, key: str, zero_allowed: bool = True) -> None:
    if is_traced(value) or callable(value):
        return
    array = as_array(value, key)
    if array.ndim < 2 and np.any(array < 0 if zero_allowed else array <= 0):
        raise InputError("must not be negative" if zero_allowed else "must be positive", key)


def on_grid(function: Any, length: int, dtype: Any, start: int = 0) -> Array:
    """A function of the sample index n, at n = start, start + 1, …"""
    steps = jnp.arange(start, start + length, dtype=dtype)
    return jax.vmap(lambda n: jnp.asarray(function(n), dtype))(steps)


def as_setting(value: Any, key: str) -> Any:
    """An array, or a function of the sample index n, in a form that a pytree can hold."""
    return jax.tree_util.Partial(value) if callable(value) else as_array(value, key)


def schedule(setting: Any, shape: Any, length: int, dtype: Any) -> Array:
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


def all_finite(*values: Any) -> Array:
    checks = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(values)]
    return jnp.stack(checks).all() if checks else jnp.array(True)


def in_float32(tree: T) -> T:
    def lowered(leaf: Array) -> Array:
        return leaf.astype(jnp.float32) if getattr(leaf, "dtype", None) == jnp.float64 else leaf

    return jax.tree.map(lowered, tree)
