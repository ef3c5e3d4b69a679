"""Turning users' numbers into arrays, and arithmetic on small matrices."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.errors import InputError, shorten
from ilcjax.limits import require_within

T = TypeVar("T")

# Up to this inner size, sums of products fuse into their neighbours and beat a matmul call.
_FUSED_PRODUCT_SIZE = 6


class NeedsConstant(InputError):
    """A setting that decides array shapes was given a traced value."""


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
        raise NeedsConstant("must be a constant or a grid of whole numbers", key)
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


def mm(first: Any, *others: Any) -> Array:
    """A product of (stacks of) matrices, never in a GPU's reduced precision."""
    result = first
    for right in others:
        inner = result.shape[-1]
        if 0 < inner <= _FUSED_PRODUCT_SIZE:
            terms = [result[..., :, k : k + 1] * right[..., k : k + 1, :] for k in range(inner)]
            result = sum(terms[1:], terms[0])
        else:
            result = jnp.matmul(result, right, precision="highest")
    return result


def mt(matrix: Any) -> Array:
    return jnp.swapaxes(matrix, -1, -2)


def inverse(matrix: Any) -> Array:
    """Closed forms for the smallest sizes, where a LAPACK call per sample would dominate."""
    size = matrix.shape[-1]
    if size <= 1:
        return 1 / matrix
    if size == 2:
        a, b, c, d = (matrix[..., i : i + 1, j : j + 1] for i in (0, 1) for j in (0, 1))
        return block([[d, -b], [-c, a]]) / (a * d - b * c)
    return jnp.linalg.inv(matrix)


def pseudo_inverse(matrix: Array) -> tuple[Array, Array]:
    """The Moore–Penrose inverse of each matrix, and whether it has full rank."""
    if 1 in matrix.shape[-2:]:
        scale = jnp.abs(matrix).max((-2, -1), keepdims=True)
        unit = matrix / scale
        return mt(unit) / (unit**2).sum((-2, -1), keepdims=True) / scale, scale[..., 0, 0] > 0
    values = jnp.linalg.svdvals(jax.lax.stop_gradient(matrix))
    tolerance = 10 * max(matrix.shape[-2:]) * float(jnp.finfo(matrix.dtype).eps)
    return jnp.linalg.pinv(matrix, rtol=tolerance), values[..., -1] > tolerance * values[..., 0]


def eigenvalues(matrix: Array) -> Array:
    """Closed forms for the smallest sizes, where a LAPACK call per sample would dominate."""
    size = matrix.shape[-1]
    if size <= 1:
        return matrix.reshape(*matrix.shape[:-2], size) + 0j
    if size == 2:
        a, b, c, d = (matrix[..., i, j] for i in (0, 1) for j in (0, 1))
        root = jnp.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
        return jnp.stack([(a + d) / 2 + root, (a + d) / 2 - root], -1)
    return jnp.linalg.eigvals(matrix)


def signal_norm(signal: Array) -> Array:
    """The 2-norm of all entries, without overflow, and with a finite gradient at zero."""
    scale = jax.lax.stop_gradient(jnp.abs(signal).max())
    squares = ((signal / jnp.where(scale > 0, scale, 1)) ** 2).sum()
    return scale * jnp.sqrt(jnp.where(scale > 0, squares, 1))


def block(rows: list[list[Any]]) -> Array:
    """A block matrix whose blocks may or may not have a time axis. None is a zero block."""
    present = [entry for row in rows for entry in row if entry is not None]
    time = np.broadcast_shapes(*(entry.shape[:-2] for entry in present))
    dtype = jnp.result_type(*present)
    heights = [next(e.shape[-2] for e in row if e is not None) for row in rows]
    widths = [next(e.shape[-1] for e in column if e is not None) for column in zip(*rows)]

    def filled(entry: Any, height: int, width: int) -> Array:
        shape = (*time, height, width)
        return jnp.zeros(shape, dtype) if entry is None else jnp.broadcast_to(entry, shape)

    return jnp.concatenate(
        [
            jnp.concatenate([filled(e, height, width) for e, width in zip(row, widths)], axis=-1)
            for row, height in zip(rows, heights)
        ],
        axis=-2,
    )


def time_scan(step: Any, carry: Any, matrices: Any, horizon: int, reverse: bool = False) -> Any:
    """`lax.scan` over time of `step(carry, *matrices)`; two-dimensional matrices are constant."""
    varying = [matrix if matrix.ndim == 3 else None for matrix in matrices]

    def body(state: Any, current: Any) -> Any:
        return step(state, *(old if new is None else new for new, old in zip(current, matrices)))

    return jax.lax.scan(body, carry, varying, length=horizon, reverse=reverse)
