"""The z-domain convergence test: the peak of the frequency response, which is the H∞ norm.

An even grid of frequencies can miss a narrow resonance, and so pass a law that fails. But a
rational function f with the poles aⱼ obeys a Bernstein inequality on the unit circle:

    |f′(z)| ≤ max|f|·Σⱼ |1 − |aⱼ|²|/|z − aⱼ|².

Each term of that sum is at most about 2/|z − aⱼ|. So the grid takes equal, small steps in

    ∫ Σⱼ dω/|exp(jω) − aⱼ|,

and then no peak can lie unseen between two points. Each local maximum that could be the highest is
refined on ever finer grids. One case has no such guarantee. The poles of an optimal law on a long
impulse response are not known, and are estimated from the sharpest minima of its cost.

A pole on the unit circle, such as an integrator's, is harmless if a zero cancels it. Near it the
computed response is mostly round-off, so the search stays outside a small exclusion radius.

References:
    Borwein and Erdélyi, "Sharp extensions of Bernstein's inequality to rational spaces", whose
    bound is sharper: it takes the larger of the sums over the poles inside and outside the circle.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis.frequency.poles import Poles, poles_of
from ilcjax.analysis.tolerances import SMALL_NORM, tolerances
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import one_at_a_time, singular_values
from ilcjax.core.perturbation import perturbed
from ilcjax.operators import Operator
from ilcjax.operators.least_squares import LeastSquares

Gain = Callable[[Array], Array]  # a gain, as a function of frequencies
Measure = Callable[[Array, Array], Array]  # gains, from a stack of responses and their frequencies

# The grid's size. A pole at a distance d from the circle adds about 2·log(1/d) to the integral.
_LEAST_POINTS, _POINTS_PER_POLE, _POINTS_PER_TAP = 128, 48, 8
_EXTRA_TAPS = 8  # the integral counts this many more poles at zero, so that no stretch is left bare
_FIRST_POINTS_PER_POLE = 33  # of the rough grid from which the integral is first inverted
_SPACING_ROUNDS = 4  # how often the integral is inverted, each time from the last grid
_PEAKS_AT_ONCE = 8  # more peaks take further rounds
_ZOOMS = 12  # each shrinks the step by 3, and so the error in a smooth peak's gain by 9
_MINIMA = 12  # how many of the narrowest minima of an optimal law's cost are examined
# At an exclusion radius, the response's relative error is eps to this power: 2e-5 in float64.
_EXCLUSION_DIGITS = 0.3
# The least exclusion radius is eps to this power, 1e-6 in float64. A smaller one would follow the
# limit at the pole more closely, but with more round-off.
_LEAST_RADIUS_DIGITS = 0.38
# A band may put the peak where a law cancels several slow poles, and the nominal gain is round-off.
# No band's size is known to more digits than this leaves.
_MEASURE_SLACK = 1e-5
_NEAREST_POLE = 1e-4  # `resolving_grid` takes none as nearer to the circle, to avoid round-off
_LARGEST_POLE_ERROR = 1e-3  # with a larger error, a pole near the circle proves no instability


class _PolePositions(NamedTuple):
    """The poles' angles, from 0 to π, and their distances from the unit circle."""

    angles: Array
    distances: Array


def frequency_bound(M: Operator) -> Array:
    """The peak gain over frequency: the largest singular value of M(exp(jω)), at the worst ω.

    This is the H∞ norm. It bounds a causal M's 2-norm at every horizon, so a value below 1 is
    sufficient for monotonic convergence, but not necessary. Where a zero cancels a pole on the unit
    circle, the limit counts.

    Args:
        M: A time-invariant operator.

    Returns:
        The peak, a scalar. It is infinite if M is unstable, and NaN if it cannot be confirmed.

    Raises:
        InputError: If M varies with time.
    """
    return highest_gain(M)[0]


def highest_gain(
    M: Operator, measure: Measure | None = None, corners: Array | None = None
) -> tuple[Array, Array]:
    """`frequency_bound`, and the angle ω of the highest gain on the circle.

    A `measure` takes the place of the largest singular value. If it has peaks of its own, they
    must be among the angles in `corners`.
    """
    if not M.constant:
        raise InputError("frequency_bound needs a time-invariant plant and law")
    frozen, eps = jax.lax.stop_gradient(M), float(jnp.finfo(M.dtype).eps)
    poles = poles_of(frozen)
    angles, distances = jnp.abs(jnp.angle(poles.values)), jnp.abs(1 - jnp.abs(poles.values))
    on_circle = distances <= poles.errors
    exclusion_radii, grows = _near_the_circle(frozen, poles)
    exclusion_radii = jnp.where(on_circle, exclusion_radii, 0)

    def outside_exclusion(omega: Array) -> Array:
        """Each frequency, moved up out of any exclusion radius that it lies within."""
        blocked = jnp.abs(omega[..., None] - angles) < exclusion_radii
        return jnp.maximum(
            omega, jnp.where(blocked, angles + exclusion_radii, 0).max(-1, initial=0)
        )

    def gain(omega: Array) -> Array:
        return _gain(frozen, outside_exclusion(omega), measure)

    positions = _PolePositions(angles, jnp.maximum(distances, exclusion_radii))
    positions, grid = _whole_grid(positions, poles)
    if corners is not None:
        grid = jnp.sort(jnp.append(grid, jnp.minimum(corners, jnp.pi)))
    peak = outside_exclusion(_highest_peak(gain, grid))
    value = _gain(M, peak, measure)

    # Two perturbed copies must agree on the peak gain, though less closely next to a pole.
    nearest = jnp.hypot(peak - positions.angles, positions.distances).min(initial=1)
    slack = tolerances(M.dtype).confirmation + 30 * eps / nearest
    slack += eps**_EXCLUSION_DIGITS * (jnp.abs(peak - angles) < 30 * exclusion_radii).any()
    slack += _MEASURE_SLACK * (measure is not None)
    changes = [jnp.abs(_gain(perturbed(frozen, seed), peak, measure) - value) for seed in range(2)]
    error = jnp.stack(changes).max()
    # At a zero of the plant on the circle the gain is 1, which rounding must not turn into a pass.
    value = jnp.where((value < 1) & (value > 1 - 1e3 * eps - 2 * error), 1, value)
    value = jnp.where(error <= slack * jnp.maximum(value, SMALL_NORM), value, jnp.nan)
    # An unstable pole makes the norm infinite, or unknown if that pole is itself uncertain.
    unstable = jnp.where(on_circle, grows, jnp.abs(poles.values) > 1)
    uncertain = poles.errors > jnp.maximum(_LARGEST_POLE_ERROR, distances / 10)
    value = jnp.where(unstable.any(), jnp.nan, value)
    return jnp.where((unstable & ~uncertain).any(), jnp.inf, value), peak


def resolving_grid(M: Operator) -> Array:
    """Frequencies from 0 to π, between which M's response changes only a little."""
    poles = poles_of(M)
    distances = jnp.maximum(jnp.abs(1 - jnp.abs(poles.values)), _NEAREST_POLE)
    return _whole_grid(_PolePositions(jnp.abs(jnp.angle(poles.values)), distances), poles)[1]


def _whole_grid(positions: _PolePositions, poles: Poles) -> tuple[_PolePositions, Array]:
    """The positions with those of any optimal law's poles, and the grid for them all."""
    for solver in poles.unknown:
        more = _poles_from_minima(solver, _grid(positions, poles.taps))
        positions = _PolePositions(*(jnp.concatenate(pair) for pair in zip(positions, more)))
    return positions, _grid(positions, poles.taps)


def largest_gains(responses: Array) -> Array:
    """The largest singular value of each matrix in a stack."""
    if responses.shape[1:] == (1, 1):
        return jnp.abs(responses[:, 0, 0])
    return singular_values(responses)[:, 0]


def _gain(M: Operator, omega: Array, measure: Measure | None) -> Array:
    responses = M.response(jnp.exp(1j * omega.ravel()))
    gains = measure(responses, omega.ravel()) if measure else largest_gains(responses)
    return gains.reshape(omega.shape)


def _near_the_circle(M: Operator, poles: Poles) -> tuple[Array, Array]:
    """For each pole, taken as on the circle: its exclusion radius, and whether it is uncancelled.

    The response is sampled at 1, 2, 4 and 8 small steps from the pole. Unless the pole is
    cancelled, it changes much faster between the near two than between the far two.
    """
    if not len(poles.values):
        return poles.errors, poles.errors > 0
    eps, angles = float(jnp.finfo(M.dtype).eps), jnp.abs(jnp.angle(poles.values))
    least = jnp.clip(100 * poles.errors, eps**_LEAST_RADIUS_DIGITS, 1e-2)
    omega = angles[None] + jnp.array([1, 2, 4, 8], M.dtype)[:, None] * least[None]
    response = M.response(jnp.exp(1j * omega.ravel())).reshape(*omega.shape, -1)
    others = [perturbed(M, seed).response(jnp.exp(1j * omega[0])) for seed in range(2)]
    round_off = jnp.abs(jnp.stack(others).reshape(2, len(angles), -1) - response[:1]).max((0, 2))
    near, far = jnp.abs(response[::2] - response[1::2]).max(-1)
    size = jnp.maximum(jnp.abs(response[3]).max(-1), 1)
    harmless = jnp.minimum(10 * round_off, size / 10) + eps**_EXCLUSION_DIGITS * size
    # Round-off falls in proportion to the distance from the pole, which sets the radius.
    excess = jnp.nan_to_num(round_off / (eps**_EXCLUSION_DIGITS * size))
    exclusion_radii = least * jnp.clip(excess, 1, 100)
    return exclusion_radii, ~((near <= 2 * far) | (near <= harmless))


def _grid(positions: _PolePositions, taps: int) -> Array:
    """Frequencies from 0 to π, in equal steps of ∫ Σ dω/|exp(jω) − pole|."""
    dtype, count = positions.angles.dtype, len(positions.angles)
    even = _LEAST_POINTS + _POINTS_PER_TAP * taps
    widths = jnp.clip(positions.distances, jnp.finfo(dtype).eps, 1)

    def length(omega: Array) -> Array:
        """The integral, with |exp(jω) − pole| taken as √(distance² + (ω − angle)²)."""
        own = jnp.arcsinh((omega[:, None] - positions.angles[None]) / widths[None]).sum(1)
        return own + omega * (taps + _EXTRA_TAPS)

    shares = jnp.linspace(-1, 1, _FIRST_POINTS_PER_POLE, dtype=dtype)[:, None]
    around = positions.angles[None] + widths[None] * jnp.sinh(
        shares * jnp.arcsinh(jnp.pi / widths)[None]
    )
    omega = jnp.sort(jnp.clip(jnp.append(around.ravel(), jnp.array([0, jnp.pi], dtype)), 0, jnp.pi))
    wanted = jnp.linspace(0, 1, even + _POINTS_PER_POLE * count, dtype=dtype)

    def respace(omega: Array) -> Array:
        lengths = length(omega)
        return jnp.interp(lengths[0] + wanted * (lengths[-1] - lengths[0]), lengths, omega)

    omega = jax.lax.fori_loop(1, _SPACING_ROUNDS, lambda _, omega: respace(omega), respace(omega))
    return omega.at[0].set(0).at[-1].set(jnp.pi)


def _highest_peak(gain: Gain, grid: Array) -> Array:
    """The angle of the highest peak."""
    values = gain(grid)
    before, after = _neighbours(values)
    # Each local maximum gets a generous upper bound: between the grid's points, a parabola would
    # gain at most an eighth of `rise`.
    rise = 2 * values - before - after
    upper_bounds = jnp.where((values >= before) & (values >= after), values + rise, -1)

    def promising(state: tuple[Array, Array, Array]) -> Array:
        upper_bounds, best, _ = state
        return upper_bounds.max() > best * (1 + tolerances(grid.dtype).width / 10)

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        upper_bounds, best, angle = state
        places = jax.lax.top_k(upper_bounds, _PEAKS_AT_ONCE)[1]
        angles = _zoom(gain, grid, places)
        peak_gains = gain(angles)
        angle = jnp.where(peak_gains.max() > best, angles[peak_gains.argmax()], angle)
        return upper_bounds.at[places].set(-1), jnp.maximum(best, peak_gains.max()), angle

    return jax.lax.while_loop(
        promising, refine, (upper_bounds, values.max(), grid[values.argmax()])
    )[2]


def _poles_from_minima(solver: LeastSquares, grid: Array) -> _PolePositions:
    """An optimal law's poles near the circle, from the narrow minima of its Hessian H."""

    def depth(omega: Array) -> Array:
        H = solver.hessian_of(solver.model.response(jnp.exp(1j * omega.ravel())))
        size = H[:, 0, 0] if H.shape[-1] == 1 else one_at_a_time(jnp.linalg.det, H)
        return -jnp.log(jnp.abs(size)).reshape(omega.shape)

    values = depth(grid)
    before, after = _neighbours(values)
    sharpness = jnp.where((values >= before) & (values >= after), 2 * values - before - after, -1)
    places = jax.lax.top_k(sharpness, _MINIMA)[1]
    angles, step = _zoom(depth, grid, places), jnp.gradient(grid)[places]
    # Near a pole at the distance d, det H is a multiple of d² + (ω − angle)².
    growth = jnp.expm1(depth(angles) - depth(angles + step))
    return _PolePositions(angles, jnp.where(growth > 0, step / jnp.sqrt(growth), 1))


def _neighbours(values: Array) -> tuple[Array, Array]:
    """The values before and after each one. The response is mirrored at 0 and at π."""
    padded = jnp.pad(values, 1, mode="reflect")
    return padded[:-2], padded[2:]


def _zoom(gain: Gain, grid: Array, places: Array) -> Array:
    """The angle of the local maximum beside each of these points of the grid."""
    below, above = (jnp.abs(grid - neighbour)[places] for neighbour in _neighbours(grid))
    offsets = jnp.linspace(-1, 1, 7, dtype=grid.dtype)

    def narrow(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        centres, widths = state
        probes = jnp.clip(centres[:, None] + widths[:, None] * offsets[None], 0, jnp.pi)
        return probes[jnp.arange(len(places)), gain(probes).argmax(1)], widths / 3

    return jax.lax.fori_loop(0, _ZOOMS, narrow, (grid[places], jnp.maximum(below, above)))[0]
