"""Checking users' numbers, and turning them into counts and arrays."""

from typing import SupportsInt, cast, overload

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ilcjax.core.aliases import NumericArray
from ilcjax.core.errors import InputError, shorten
from ilcjax.core.pytrees import float_type, is_traced
from ilcjax.core.size_limits import require_within


class NeedsConstant(InputError):
    """A setting that decides array shapes was given a traced value."""


NOT_A_GRID = "must be a constant or a grid of whole numbers"


def as_count(value: object, key: str, limit: int, least: int = 0) -> int:
    """A whole number that decides a shape. 200.0 is as good as 200."""
    if is_traced(value):
        raise NeedsConstant(NOT_A_GRID, key)
    try:
        count = int(cast(SupportsInt, value))
        whole = count == value and not isinstance(value, bool)
    except (TypeError, ValueError, OverflowError):
        whole = False
    if not whole:
        raise InputError(f"must be a whole number, not {shorten(value)}", key)
    if count < least:
        raise InputError(f"must be at least {least}, not {count}", key)
    require_within(count, limit, "its value", key)
    return count


@overload
def as_array(value: np.ndarray, key: str, dtype: DTypeLike | None = None) -> np.ndarray: ...
@overload
def as_array(value: object, key: str, dtype: DTypeLike | None = None) -> NumericArray: ...
def as_array(value: object, key: str, dtype: DTypeLike | None = None) -> NumericArray:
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


def as_scalar(value: object, key: str) -> NumericArray:
    """One number, as an array of shape ()."""
    if callable(value) or as_array(value, key).size != 1:
        raise InputError("must be one number, the same at every step", key)
    return as_array(value, key).reshape(())


def require_sign(value: object, key: str, zero_allowed: bool = True) -> None:
    """Refuse a negative number, or a list with one. Matrices, functions and traced values pass."""
    if is_traced(value) or callable(value):
        return
    array = as_array(value, key)
    if array.ndim < 2 and np.any(array < 0 if zero_allowed else array <= 0):
        raise InputError("must not be negative" if zero_allowed else "must be positive", key)
