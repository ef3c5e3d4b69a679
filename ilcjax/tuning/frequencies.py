"""The objective "frequency-bound", as many smooth functions and not one with kinks.

At the least peak of g(ω) = |Q(1 − L·G)|, many frequencies are equally bad. A step down the gradient
of the highest one raises the others at once. So the frequencies are cut into short *stretches*, and
the highest gain in each is a function of its own in the minimax step. Each has at most one peak, as
a rule, and its gradient is that of g at the peak, with the frequency held fixed.

A plant that is given as a response is judged on its measured lines, as in the column
`frequency_bound`, and there each line is a stretch.

With an error band, g is the worst gain in that band, as in `robust_frequency_bound`. Each corner of
the band's size is then a function too, since a ragged table has many peaks in one stretch.

These functions only guide the search. The result's objective is the column's confirmed value.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis.frequency.peak import largest_gains
from ilcjax.analysis.frequency.poles import poles_of
from ilcjax.analysis.robust import worst_gains
from ilcjax.metrics.frequency_response import gain_over_frequency
from ilcjax.metrics.robustness import unweighted_map
from ilcjax.problem.lifting import LiftedProblem

# Each tap or pole can add half a ripple between 0 and π, so a ripple gets 16 points of the grid.
_LEAST_POINTS, _POINTS_A_TAP = 64, 8
_POINTS_A_POLE = 16  # crowded around its angle; an even number, so that none lies on it
_POINTS_A_STRETCH, _MOST_STRETCHES = 4, 256
# The grid keeps this far from a pole on the unit circle, at which the gain would be round-off.
_LEAST_DISTANCE = 1e-4
# A peak is placed by so many parabolas, each on points so much closer than the last. That leaves
# its gain right to about the accuracy of the column.
_PARABOLAS, _NARROWING = 3, 8


def stretch_gains(lifted_at: Callable[[Array], LiftedProblem], x: Array) -> tuple[Array, Array]:
    """The highest gain in each stretch of frequencies, and its gradient by the tuned values.

    Args:
        lifted_at: Gives the problem for a vector of tuned values.
        x: That vector.

    Returns:
        Arrays of shapes (stretches,) and (stretches, tuned values). The gains are infinite if the
        problem has a fault or is unstable.
    """
    lifted = lifted_at(x)
    on_lines = lifted.given_as_response and lifted.plant.measured is not None and not lifted.band
    angles = None if on_lines else _peaks(lifted)

    def twice(x: Array) -> tuple[Array, Array]:
        found = gains(lifted_at(x), angles)
        return found, found

    gradients, values = jax.jacfwd(twice, has_aux=True)(x)
    # No gain on the unit circle shows an unstable pole.
    usable = lifted.fault.code == 0
    for part in filter(None, (lifted.rule.L, lifted.Q)) if on_lines else [lifted.iteration_map()]:
        poles = poles_of(part)
        usable &= ~(jnp.abs(poles.values) > 1 + poles.errors).any()
    return jnp.where(usable, values, jnp.inf), gradients


def gains(lifted: LiftedProblem, angles: Array | None) -> Array:
    """The gain whose peak is minimised. Nothing else in this module knows what it is.

    Args:
        lifted: A time-invariant problem.
        angles: Frequencies in radians per sample, or None for the plant's measured lines.

    Returns:
        The gain at each.
    """
    if angles is None:
        return gain_over_frequency(lifted)["gains"]
    z, band = jnp.exp(1j * angles.ravel()), lifted.band
    if band is None:
        return largest_gains(lifted.iteration_map().response(z)).reshape(angles.shape)
    M = unweighted_map(lifted, band)
    return worst_gains(M, M.K.response(z), band.weight.size(angles.ravel())).reshape(angles.shape)


def _peaks(lifted: LiftedProblem) -> Array:
    """The angle of the highest gain in each stretch, and then those of a band's corners."""
    corners = lifted.band.weight.angles if lifted.band else jnp.zeros(0)
    corners = jnp.clip(corners, _LEAST_DISTANCE, jnp.pi - _LEAST_DISTANCE)
    grid = jnp.sort(jnp.append(_grid(lifted), corners))
    count = min(len(grid) // _POINTS_A_STRETCH, _MOST_STRETCHES)
    width = -(-(len(grid) - 1) // count)
    # Neighbouring stretches share an end, so that no frequency lies between them.
    places = np.arange(0, len(grid) - 1, width)[:, None] + np.arange(width + 1)
    places = np.minimum(places, len(grid) - 1)
    points, values = grid[places], jnp.nan_to_num(gains(lifted, grid), nan=0)[places]
    start = jnp.take_along_axis(points, values.argmax(1)[:, None], 1)[:, 0]
    low, high = points[:, 0], points[:, -1]

    def narrow(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        angle, step = state
        centre = jnp.clip(angle, low + step, high - step)
        before, middle, after = gains(lifted, jnp.stack([centre - step, centre, centre + step]))
        bend, slope = 2 * middle - before - after, (after - before) / 2
        move = jnp.where(bend > jnp.abs(slope), slope / bend, jnp.sign(slope))
        return centre + step * move, step / _NARROWING

    step = (high - low) / (2 * width)
    refined = jax.lax.fori_loop(0, _PARABOLAS, narrow, (start, step))[0]
    return jnp.append(jnp.where(gains(lifted, refined) > values.max(1), refined, start), corners)


def _grid(lifted: LiftedProblem) -> Array:
    """Rising angles: evenly spaced ones, and around each pole some that resolve its resonance."""
    poles = poles_of(lifted.iteration_map())
    even = np.linspace(0, np.pi, _LEAST_POINTS + _POINTS_A_TAP * (poles.taps + len(poles.values)))
    distances = jnp.clip(jnp.abs(1 - jnp.abs(poles.values)), _LEAST_DISTANCE, 1)[:, None]
    # A pole and its conjugate would give the same points, so the second's are spread wider.
    reach = jnp.where(poles.values.imag[:, None] > 0, 2, jnp.arcsinh(1 / distances))
    offsets = distances * jnp.sinh(reach * np.linspace(-1, 1, _POINTS_A_POLE)[None])
    around = jnp.abs(jnp.angle(poles.values))[:, None] + offsets
    # The gain is mirrored at 0 and at π.
    angles = jnp.pi - jnp.abs(jnp.pi - jnp.abs(jnp.append(even, around.ravel())))
    return jnp.sort(jnp.clip(angles, _LEAST_DISTANCE, jnp.pi - _LEAST_DISTANCE))
