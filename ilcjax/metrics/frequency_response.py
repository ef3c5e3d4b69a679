"""How much one trial multiplies the error at each frequency: |Q(1 − L·G)|.

With several channels that is the largest singular value. For a measured plant, G is taken from the
measured lines themselves, and not from the model that was fitted to them.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis.frequency import highest_gain, largest_gains
from ilcjax.analysis.poles import poles_of
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import mm
from ilcjax.operators import Operator
from ilcjax.plants.base import MeasuredLines
from ilcjax.problem.lifting import LiftedProblem

_POINTS = 500  # spaced evenly, and as many again spaced evenly in the logarithm
_CHEAP_STATES = 64  # a larger map gets fewer points
_AT_ONCE = 64
_CLOSER_LOOK = 33
_BEYOND_POINTS = 64


def exists(lifted: LiftedProblem, M: Operator) -> bool:
    """Whether the problem's map M has a frequency response."""
    return M.constant and not lifted.rule.coefficient_count


def peak(lifted: LiftedProblem) -> tuple[Array, Array]:
    """The highest gain, and its frequency in cycles per unit of time."""
    M, lines = lifted.iteration_map(), lifted.plant.lines
    if lines is None:
        value, angle = highest_gain(M)
    else:
        gains = _on_lines(lifted, M, lines)
        value, angle = gains.max(), lines.angles[gains.argmax()]
        # The lines show nothing of a law or a filter that is unstable by itself.
        for part in filter(None, (lifted.rule.L, lifted.Q)):
            poles = poles_of(part)
            value = jnp.where((jnp.abs(poles.values) > 1 + poles.errors).any(), jnp.inf, value)
    return value, jnp.where(jnp.isnan(value), jnp.nan, _frequencies(lifted, angle))


def curve(lifted: LiftedProblem) -> dict[str, Array]:
    """The `gains` at rising `frequencies`, to be drawn. The map must be constant.

    For a measured plant it also has the Q-filter's largest gain `above` the last line. The gains
    are NaN for a sample with a fault: an unstable loop's would look harmless.
    """
    found = _curve(lifted)
    return found | {"gains": jnp.where(lifted.fault.code == 0, found["gains"], jnp.nan)}


def _curve(lifted: LiftedProblem) -> dict[str, Array]:
    M, lines = lifted.iteration_map(), lifted.plant.lines
    if lines is not None:
        beyond = jnp.linspace(lines.angles[-1], jnp.pi, _BEYOND_POINTS)
        above = _gains(lifted.Q, beyond).max() if lifted.Q else jnp.ones(())
        gains = _on_lines(lifted, M, lines)
        return {"frequencies": _frequencies(lifted, lines.angles), "gains": gains, "above": above}
    count = max(int(_POINTS * min(_CHEAP_STATES / max(M.state_count, 1), 1) ** 2), _AT_ONCE)
    lowest = jnp.pi / max(2 * lifted.window.horizon, 200)
    spreads = jnp.geomspace(lowest, jnp.pi, count), jnp.linspace(lowest, jnp.pi, count)[1:-1]
    angles = jnp.sort(jnp.concatenate(spreads))

    # The second round looks between the neighbours of the highest point.
    def look(angles: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        gains = _gains(M, angles)
        top = jnp.clip(jnp.nanargmax(gains), 1, len(angles) - 2)
        closer = jnp.linspace(angles[top - 1], angles[top + 1], _CLOSER_LOOK)
        return jnp.resize(closer, angles.shape), (angles, gains)

    (_, closer), (gains, closer_gains) = jax.lax.scan(look, angles, length=2)[1]
    angles = jnp.concatenate([angles, closer[:_CLOSER_LOOK]])
    gains, order = jnp.concatenate([gains, closer_gains[:_CLOSER_LOOK]]), jnp.argsort(angles)
    return {"frequencies": _frequencies(lifted, angles[order]), "gains": gains[order]}


def _on_lines(lifted: LiftedProblem, M: Operator, lines: MeasuredLines) -> Array:
    """For a given law the map is linear in G, so the fit's map need only be corrected."""
    if not M.constant:
        raise InputError("frequency_bound needs a time-invariant plant and law")
    z = jnp.exp(1j * lines.angles)
    misfit, L = lines.values - lifted.plant.G.response(z), lifted.rule.L.response(z)
    if lifted.domain == "error":
        return largest_gains(M.response(z) - mm(misfit, L))
    learned = L if lifted.Q is None else mm(lifted.Q.response(z), L)
    return largest_gains(M.response(z) - mm(learned, misfit))


def _gains(operator: Operator, angles: Array) -> Array:
    """A few at a time, as each frequency takes a matrix of the order squared."""
    groups = jnp.resize(angles, (-(-len(angles) // _AT_ONCE), _AT_ONCE))
    gains = jax.lax.map(lambda some: largest_gains(operator.response(jnp.exp(1j * some))), groups)
    return gains.ravel()[: len(angles)]


def _frequencies(lifted: LiftedProblem, angles: Array) -> Array:
    return angles / (2 * jnp.pi * (lifted.dt or 1.0))
