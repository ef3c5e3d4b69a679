"""Constructors that pick the cheapest exact representation."""

from __future__ import annotations  # so that `help` shows DTypeLike by its name

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ilcjax.core.aliases import NumericArray
from ilcjax.operators.base import Operator
from ilcjax.operators.causal import Causal, gain
from ilcjax.operators.convolution import Convolution

# Causal taps that need no more states than this become a state-space system.
_SHIFT_REGISTER_ORDER = 8


def identity(channels: int, horizon: int, dtype: DTypeLike = float) -> Causal:
    """The identity: y(n) = x(n).

    Args:
        channels: The number of inputs, and of outputs.
        horizon: The number of samples N.
        dtype: The floating type. By default it is JAX's own.

    Returns:
        An operator of shape (N, channels, channels).
    """
    return gain(jnp.eye(channels, dtype=dtype), horizon)


def toeplitz(taps: NumericArray, lead: int, horizon: int) -> Operator:
    """A finite impulse response: `y(n) = Σₖ taps[k]·x(n + lead − k)`.

    The input is zero outside the trial.

    Args:
        taps: Shape (count, outputs, inputs).
        lead: How many samples the first tap looks ahead. A negative number delays it.
        horizon: The number of samples N.

    Returns:
        An operator of shape (N, outputs, inputs). A few causal taps give a `Causal`, and any
            others a `Convolution`.

    Examples:
        A centred average of three samples:

        >>> import ilcjax as ilc
        >>> import numpy as np
        >>> average = ilc.operators.toeplitz(np.full((3, 1, 1), 1 / 3), lead=1, horizon=4)
        >>> [round(float(y), 3) for y in average.apply(np.full((4, 1), 3.0))[:, 0]]
        [2.0, 3.0, 3.0, 2.0]
    """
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


def lead(steps: int, channels: int, horizon: int, dtype: DTypeLike = float) -> Operator:
    """A shift in time: y(n) = x(n + steps), with x zero outside the trial.

    Args:
        steps: How many samples it looks ahead. A negative number is a delay.
        channels: The number of inputs, and of outputs.
        horizon: The number of samples N.
        dtype: The floating type. By default it is JAX's own.

    Returns:
        An operator of shape (N, channels, channels).

    Examples:
        >>> import ilcjax as ilc
        >>> ilc.operators.lead(1, channels=1, horizon=3).dense().tolist()
        [[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]]
    """
    return toeplitz(jnp.eye(channels, dtype=dtype)[None], steps, horizon)


def any_lead(steps: Array, span: range, channels: int, horizon: int, dtype: DTypeLike) -> Operator:
    """`lead` for a traced number of steps within `span`.

    There is a tap for each lead of the span, and all but one are zero. The shapes then do not
    depend on the lead, so a sweep over it compiles once.
    """
    chosen = jnp.round(steps) == np.array(span[::-1])
    taps = chosen[:, None, None] * jnp.eye(channels, dtype=dtype)[None]
    return toeplitz(taps, span[-1], horizon)
