"""The z-domain convergence test."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis.weighted import matrix_norm
from ilcjax.errors import InputError
from ilcjax.matrices import eigenvalues
from ilcjax.operators import Causal, Convolution, Operator
from ilcjax.operators.base import parts

_GRID = 256
_PEAKS = 6
_ZOOMS = 14
_ON_CIRCLE = 1e-7


def frequency_bound(M: Operator) -> Array:
    """sup over ω of σ̄(M(e^{jω})), or infinity if M is unstable.

    It bounds a causal M's 2-norm at every horizon, so below 1 it is sufficient but not necessary.
    Resonances are sought at the poles' angles as well as on a grid, and then refined.
    """
    if not M.constant:
        raise InputError("frequency_bound needs a time-invariant plant and law")
    frozen = jax.lax.stop_gradient(M)
    systems = [part.pruned() for part in parts(frozen) if isinstance(part, Causal)]
    poles = jnp.concatenate([jnp.zeros(1, M.dtype), *(eigenvalues(s.A) for s in systems)])
    taps = max([len(part.taps) for part in parts(M) if isinstance(part, Convolution)], default=0)
    count = max(_GRID, 4 * taps)
    spacing = jnp.pi / count
    angles, damping = jnp.abs(jnp.angle(poles)), jnp.abs(1 - jnp.abs(poles))
    around = [angles + side * damping for side in (-1.0, -0.4, 0.0, 0.4, 1.0)]
    grids = [jnp.linspace(0, jnp.pi, count + 1), spacing * jnp.geomspace(1e-4, 1, 32), *around]
    points = jnp.sort(jnp.clip(jnp.concatenate(grids).astype(M.dtype), 0, jnp.pi))

    def size(omega: Array, operator: Operator = frozen) -> Array:
        response = operator.response(jnp.exp(1j * omega.ravel()))
        value = jnp.abs(response[:, 0, 0]) if M.shape[1:] == (1, 1) else matrix_norm(response, "2")
        return jnp.where(jnp.isfinite(value), value, 0).reshape(omega.shape)

    values = size(points)
    beside = jnp.pad(values, 1)
    is_peak = (values >= beside[:-2]) & (values >= beside[2:])
    peaks = points[jax.lax.top_k(jnp.where(is_peak, values, -1), _PEAKS)[1]]
    below = points[jnp.maximum(jnp.searchsorted(points, peaks - 1e-13) - 1, 0)]
    above = points[jnp.minimum(jnp.searchsorted(points, peaks + 1e-13), len(points) - 1)]

    def zoom(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        centres, widths = state
        offsets = jnp.linspace(-1, 1, 7, dtype=M.dtype)
        probes = centres[:, None] + widths[:, None] * offsets[None]
        return probes[jnp.arange(_PEAKS), size(probes).argmax(1)], widths / 3

    start = (peaks, jnp.maximum(peaks - below, above - peaks))
    best = size(jax.lax.fori_loop(0, _ZOOMS, zoom, start)[0], M).max()
    # A zero of the plant on the circle makes it 1, and rounding must not turn that into a pass.
    best = jnp.where((best < 1) & (best > 1 - 1e3 * jnp.finfo(best.dtype).eps), 1, best)
    # A pole on the circle is harmless only if it cancels, and then nothing grows towards it.
    grows = size(angles + 1e-6) > 10 * size(angles + 1e-4)
    unstable = (jnp.abs(poles) > 1 + _ON_CIRCLE) | ((damping <= _ON_CIRCLE) & grows)
    return jnp.where(unstable.any(), jnp.inf, best)
