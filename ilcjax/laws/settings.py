"""Reading a law's gains and limits, and fitting them to a plant's channels and horizon."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ilcjax import operators
from ilcjax.core.aliases import CheckedSetting, Limits
from ilcjax.core.errors import InputError
from ilcjax.core.pytrees import is_traced
from ilcjax.core.schedules import as_setting, during, on_grid, schedule
from ilcjax.operators import Operator

CheckedLimits: TypeAlias = tuple[CheckedSetting, CheckedSetting]
"""The pair (low, high) after `as_limits`."""


class Bounds(NamedTuple):
    """Limits as two signals of shape (N, channels). They are infinite where there is no limit."""

    low: Array
    high: Array


def is_scalar(setting: CheckedSetting) -> bool:
    """Whether it is one number, the same for all channels and steps."""
    return not callable(setting) and setting.ndim == 0


def gain_matrix(
    setting: CheckedSetting, key: str, rows: int, columns: int, like: Operator
) -> Array:
    """A gain as an array of shape (rows, columns), or (N, rows, columns) if it varies with time.

    A scalar multiplies the identity. `like` gives the horizon and the dtype, and `key` names the
    gain in an error.
    """
    horizon = like.shape[0]

    def shaped(value: Array) -> Array:
        if value.ndim == 0 and (rows == columns or not rows * columns):
            return value * jnp.eye(rows, columns, dtype=value.dtype)
        if value.ndim == 1 and 1 in (rows, columns) and len(value) == rows * columns:
            return value.reshape(rows, columns)
        if value.shape == (horizon,) and rows == columns:
            return value[:, None, None] * jnp.eye(rows, dtype=value.dtype)[None]
        return value

    result = schedule(setting, shaped, horizon, like.dtype)
    if result.shape not in ((rows, columns), (horizon, rows, columns)) or (
        callable(setting) and result.ndim != 3
    ):
        found = result.shape[1:] if callable(setting) else result.shape
        what = f"has shape {'×'.join(map(str, found))}" if found else "is a scalar"
        raise InputError(f"{what}, but this plant needs a {rows}×{columns} matrix", key)
    return during(result, 0, horizon)


def with_gain(gain: CheckedSetting, operator: Operator) -> Operator:
    """gain·operator, for the setting named "gain" and an operator from errors to inputs."""
    if is_scalar(gain):
        return jnp.asarray(gain, operator.dtype) * operator
    horizon, inputs, _ = operator.shape
    return operators.gain(gain_matrix(gain, "gain", inputs, inputs, operator), horizon) @ operator


def as_limits(limits: Limits | None, key: str = "input_limits") -> CheckedLimits | None:
    """Check (low, high). Each is a number, one per channel, or a function of n."""
    if limits is None:
        return None
    if isinstance(limits, str) or not hasattr(limits, "__len__") or len(limits) != 2:
        raise InputError("must be [low, high]", key)
    if any(callable(side) or is_traced(side) for side in limits):
        # Their values are not known yet, so their order cannot be checked.
        sides = [as_setting(s, key) if callable(s) else jnp.asarray(s, float) for s in limits]
        return sides[0], sides[1]
    try:
        low, high = (np.asarray(side, float) for side in limits)
        ordered = np.all(low < high)
    except (TypeError, ValueError):
        raise InputError("must hold numbers, or lists of one per channel", key) from None
    if not ordered:
        raise InputError("needs low < high, and no NaN", key)
    return low, high


def limit_signals(
    limits: CheckedLimits | None, key: str, horizon: int, channels: int, dtype: DTypeLike
) -> Bounds:
    """The limits at each step of each channel."""
    signals = []
    for side in (-np.inf, np.inf) if limits is None else limits:
        value = on_grid(side, horizon, dtype).reshape(horizon, -1) if callable(side) else side
        try:
            signals.append(jnp.broadcast_to(jnp.asarray(value, dtype), (horizon, channels)))
        except (TypeError, ValueError):
            raise InputError(
                f"needs one number, or one for each of {channels} channels", key
            ) from None
    return Bounds(*signals)
