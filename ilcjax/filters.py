"""Q-filters, applied to each channel of the input after the update.

With F the filter's lifted matrix from rest, `zero_phase` gives Q = FᵀF. There is no padding:
padded forward-backward filtering is not a contraction.
"""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np

from ilcjax import operators
from ilcjax.core import size_limits
from ilcjax.core.checks import as_array, as_count, require_sign
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import inverse, mm
from ilcjax.core.pytrees import is_traced, pytree, static
from ilcjax.laws.base import scalar
from ilcjax.laws.proportional import as_system, lifted_filter
from ilcjax.operators import Operator
from ilcjax.operators.causal import series
from ilcjax.plants.realisation import LinearPlant, Realisation, as_operator, on_each_channel

__all__ = ["butterworth", "fir", "transfer_function"]


@pytree
class Filter:
    zero_phase: bool = static()

    def forward(self, horizon: int, channels: int, dtype: Any, dt: float | None) -> Operator:
        raise NotImplementedError

    def operator(self, horizon: int, channels: int, dtype: Any, dt: float | None) -> Operator:
        F = self.forward(horizon, channels, dtype, dt)
        return F.T @ F if self.zero_phase else F


@pytree
class Butterworth(Filter):
    cutoff: Any
    order: int = static()

    def forward(self, horizon: int, channels: int, dtype: Any, dt: float | None) -> Operator:
        cycles = self.cutoff * (dt or 1.0)
        if not is_traced(cycles) and cycles >= 0.5:
            cause = f"{self.cutoff:g} is not below the Nyquist frequency {0.5 / (dt or 1):g}"
            raise InputError(cause, "cutoff")
        cycles = jnp.asarray(cycles, dtype)
        warped = jnp.where((cycles > 0) & (cycles < 0.5), jnp.tan(jnp.pi * cycles), jnp.nan)
        dampings = np.sin(np.pi * (np.arange(self.order // 2) + 0.5) / self.order)
        prototypes = [([[0, 1], [-1, -2 * zeta]], [[0], [1]], [[1, 0]]) for zeta in dampings]
        prototypes += [([[-1]], [[1]], [[1]])] * (self.order % 2)
        sections = [_bilinear(prototype, warped) for prototype in prototypes]
        system = on_each_channel(Realisation(reduce(series, sections)), channels)
        return as_operator(system, horizon)


def butterworth(order: int, cutoff: Any, *, zero_phase: bool = True) -> Filter:
    """A low-pass filter. `cutoff` is in cycles per unit of time: Hz if the plant's dt is in s."""
    require_sign(cutoff, "cutoff", zero_allowed=False)
    order = as_count(order, "order", size_limits.FILTER_ORDER, least=1)
    return Butterworth(bool(zero_phase), scalar(cutoff, "cutoff"), order)


@pytree
class _Rational(Filter):
    system: LinearPlant

    def forward(self, horizon: int, channels: int, dtype: Any, dt: float | None) -> Operator:
        return lifted_filter(self.system, horizon, channels, channels, dtype, dt)


def transfer_function(
    num: Any, den: Any = None, *, continuous: bool = False, zero_phase: bool = True
) -> Filter:
    """F given as to `ilcjax.transfer_function`, or as a python-control or SciPy system."""
    return _Rational(bool(zero_phase), as_system(num, den, continuous))


@pytree
class _Taps(Filter):
    taps: Any

    def forward(self, horizon: int, channels: int, dtype: Any, dt: float | None) -> Operator:
        taps = jnp.asarray(self.taps, dtype)[:, None, None] * jnp.eye(channels, dtype=dtype)[None]
        return operators.toeplitz(taps, len(taps) // 2, horizon)


def fir(taps: Any, *, zero_phase: bool = False) -> Filter:
    """A moving average whose middle tap weighs the current sample."""
    taps = as_array(taps, "taps")
    if taps.ndim != 1 or len(taps) % 2 == 0:
        raise InputError("must be a flat list of odd length, so that it has a centre", "taps")
    size_limits.require_within(len(taps), 2 * size_limits.SHIFT + 1, "the number of taps", "taps")
    return _Taps(bool(zero_phase), taps)


def _bilinear(prototype: Any, warped: Any) -> Any:
    """In the analogue prototype's own states, which stay well scaled at any cutoff."""
    A, B, C = (np.array(matrix, warped.dtype) for matrix in prototype)
    unit = np.eye(len(A), dtype=A.dtype)
    resolvent = inverse(unit - warped * A)
    through = warped * mm(resolvent, B)
    return 2 * resolvent - unit, 2 * through, mm(C, resolvent), mm(C, through)
