"""Constructors that pick the cheapest exact representation."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ilcjax.operators.base import Operator
from ilcjax.operators.causal import Causal, gain
from ilcjax.operators.convolution import Convolution

_SHIFT_REGISTER_ORDER = 8


def identity(channels: int, horizon: int, dtype: Any = float) -> Causal:
    return gain(jnp.eye(channels, dtype=dtype), horizon)


def toeplitz(taps: Array, lead: int, horizon: int) -> Operator:
    """y(n) = Σₖ taps[k] · x(n + lead − k), for taps of shape (count, outputs, inputs)."""
    taps = jnp.asarray(taps)
    padding = (max(0, -lead), max(0, lead + 1 - len(taps)))
    lead = max(lead, 0)
    operator = Convolution(jnp.pad(taps, [padding, (0, 0), (0, 0)]), lead, horizon)
    taps = operator.taps
    if len(taps) > lead + horizon:
        return Convolution(taps[: lead + horizon], lead, horizon, operator)
    if lead == 0 and (len(taps) - 1) * taps.shape[-1] <= _SHIFT_REGISTER_ORDER:
        return operator.shift_register()
    return operator


def lead(steps: int, channels: int, horizon: int, dtype: Any = float) -> Operator:
    """y(n) = x(n + steps), zero outside the trial."""
    return toeplitz(jnp.eye(channels, dtype=dtype)[None], steps, horizon)


def any_lead(steps: Array, span: range, channels: int, horizon: int, dtype: DTypeLike) -> Operator:
    """`lead` for a traced number of steps within `span`. The code is the same for all of them."""
    chosen = jnp.round(steps) == np.array(span[::-1])
    taps = chosen[:, None, None] * jnp.eye(channels, dtype=dtype)[None]
    return toeplitz(taps, span[-1], horizon)
