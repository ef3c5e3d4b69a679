"""The z-domain convergence test: the peak of the frequency response, which is the H∞ norm.

An even grid of frequencies can miss a narrow resonance, and so pass a law that fails. But a
rational function f with the poles aⱼ obeys a Bernstein inequality on the unit circle:

    |f′(z)| ≤ max|f|·Σⱼ |1 − |aⱼ|²|/|z − aⱼ|².

Each term of that sum is at most about 2/|z − aⱼ|. So the grid takes equal, small steps in

    ∫ Σⱼ dω/|exp(jω) − aⱼ|,

as many as that takes (`spacing.py`), and then no peak can lie unseen between two points. Each local
maximum that could be the highest is refined on ever finer grids. One case has no such guarantee.
The poles of an optimal law on a long impulse response are not known, and are estimated from the
sharpest minima of its cost.

A CPU searches a cheaper form of the response (`hessenberg.py`), and searches again without it if
that form has lost digits. The value at the peak always comes from the operator itself.

A pole on the unit circle, such as an integrator's, is harmless if a zero cancels it. Near it the
computed response is mostly round-off, so the search stays outside a small exclusion radius.

References:
    Borwein and Erdélyi, "Sharp extensions of Bernstein's inequality to rational spaces", whose
    bound is sharper: it takes the larger of the sums over the poles inside and outside the circle.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis.frequency.hessenberg import Hessenberg, reduced
from ilcjax.analysis.frequency.poles import Poles, poles_of
from ilcjax.analysis.frequency.spacing import PolePositions, Spacing, longest
from ilcjax.analysis.tolerances import SMALL_NORM, tolerances
from ilcjax.core.devices import on_cpu
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import one_at_a_time, singular_values
from ilcjax.core.perturbation import perturbed
from ilcjax.operators import Operator
from ilcjax.operators.algebra import parts
from ilcjax.operators.least_squares import LeastSquares

Gain = Callable[[Array], Array]  # a gain, as a function of frequencies
Measure = Callable[[Array, Array], Array]  # gains, from a stack of responses and their frequencies

# The search's longest step in that integral. It gives 8 points for each tap, and steps of a fifth
# of the distance to a pair of poles.
_STEP = 0.4
# The grid is searched in blocks. One block is enough unless poles are very near the circle: a pole
# at a distance d from it adds about 2·log(1/d) to the integral.
_LEAST_POINTS, _POINTS_PER_POLE, _POINTS_PER_TAP = 64, 16, 8
_FIXED_POINTS, _FIXED_POINTS_PER_POLE = 128, 48  # the same for a grid that must be all in one
# A peak is looked for this many steps to each side of a local maximum, as it may have a twin that
# the grid does not separate from it.
_REACH = 2
_PROBES = 8  # to each side in a zoom, which shrinks the step by as much
# A smooth peak's gain has all its digits after the first number of zooms. A minimum of an optimal
# law's cost may be far narrower than the grid's step, and takes the second.
_ZOOMS, _NARROW_ZOOMS = 4, 7
_REDUCTION_DIGITS = 0.6  # the cheaper response may err by eps to this power: 4e-10 in float64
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


class _Peak(NamedTuple):
    gain: Array
    angle: Array

    def or_higher(self, other: "_Peak") -> "_Peak":
        """The higher of the two. NaN counts as the highest, so that it is not lost."""
        higher = (other.gain > self.gain) | jnp.isnan(other.gain)
        return _Peak(*(jnp.where(higher, new, old) for new, old in zip(other, self)))


class _Grid(NamedTuple):
    """What the grid showed, with a row for each block.

    Attributes:
        angles: Each row goes on for `_REACH` points into the rows beside it.
        upper_bounds: On the peak beside each of a row's own points, or −1 where there is none.
        best: The highest point.
    """

    angles: Array
    upper_bounds: Array
    best: _Peak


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
    exclusion_radii, grows = jax.lax.cond(
        on_circle.any(),
        lambda: _near_the_circle(frozen, poles),
        lambda: (jnp.zeros_like(poles.errors), on_circle),
    )
    exclusion_radii = jnp.where(on_circle, exclusion_radii, 0)

    def outside_exclusion(omega: Array) -> Array:
        """Each frequency, moved up out of any exclusion radius that it lies within."""
        centres, radii = (x.reshape(-1, *[1] * omega.ndim) for x in (angles, exclusion_radii))
        blocked = jnp.abs(omega[None] - centres) < radii
        return jnp.maximum(omega, jnp.where(blocked, centres + radii, 0).max(0, initial=0))

    def gain(form: Operator, omega: Array) -> Array:
        # The peak's gain has the same derivative whether or not its angle is held still.
        return jax.lax.stop_gradient(_gain(form, outside_exclusion(omega), measure))

    positions = PolePositions(angles, jnp.maximum(distances, exclusion_radii))
    positions = _with_optimal_laws(positions, poles)

    def search(form: Operator) -> Array:
        coarse = _on_grid(partial(gain, form), positions, poles.taps, corners)
        return _highest_peak(partial(gain, form), coarse)

    peak = outside_exclusion(_checked_search(search, gain, frozen, positions.angles))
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
    positions = PolePositions(jnp.abs(jnp.angle(poles.values)), distances)
    return _fixed_grid(_with_optimal_laws(positions, poles), poles.taps)


def block_size(poles: int, taps: int) -> int:
    """How many frequencies the search takes at once. Usually they are all that it needs."""
    return _LEAST_POINTS + _POINTS_PER_POLE * poles + _POINTS_PER_TAP * taps


def _with_optimal_laws(positions: PolePositions, poles: Poles) -> PolePositions:
    """The positions, with those of the poles that are not listed."""
    for solver in poles.unknown:
        more = _poles_from_minima(solver, _fixed_grid(positions, poles.taps))
        positions = PolePositions(*(jnp.concatenate(pair) for pair in zip(positions, more)))
    return positions


def _checked_search(
    search: Callable[[Operator], Array],
    gain: Callable[[Operator, Array], Array],
    M: Operator,
    pole_angles: Array,
) -> Array:
    """The angle that `search` finds on M's reduced form if that is accurate, and else on M.

    Round-off matters most next to the poles. There, and at the peak, the reduced form of a
    perturbed copy must give the same gains.
    """
    form = reduced(M) if on_cpu() else M  # a GPU has no library routine for the reduction
    peak = search(form)
    if not any(isinstance(part, Hessenberg) for part in parts(form)):
        return peak
    omega = jnp.append(pole_angles, peak)
    gains, others = gain(form, omega), gain(reduced(perturbed(M, 0, exact_too=True)), omega)
    accuracy = float(jnp.finfo(M.dtype).eps) ** _REDUCTION_DIGITS
    agree = (jnp.abs(gains - others) < accuracy * gains[-1]).all()
    return jax.lax.cond(agree, lambda: peak, lambda: search(M))


def largest_gains(responses: Array) -> Array:
    """The largest singular value of each matrix in a stack."""
    if responses.shape[1:] == (1, 1):
        return jnp.abs(responses[:, 0, 0])
    return singular_values(responses)[:, 0]


def _gain(M: Operator, omega: Array, measure: Measure | None) -> Array:
    # This is exp(jω). The compiler would repeat a sine and a cosine in every loop that uses them.
    t = jnp.tan(omega.ravel() / 2)
    responses = M.response(jax.lax.complex((1 - t * t) / (1 + t * t), 2 * t / (1 + t * t)))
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


def _fixed_grid(positions: PolePositions, taps: int) -> Array:
    """Frequencies from 0 to π, whose number depends only on the numbers of poles and taps."""
    count = _FIXED_POINTS + _FIXED_POINTS_PER_POLE * len(positions.angles) + _POINTS_PER_TAP * taps
    return Spacing.of(positions, taps).at(jnp.linspace(0, 1, count, dtype=positions.angles.dtype))


def _on_grid(gain: Gain, positions: PolePositions, taps: int, corners: Array | None) -> _Grid:
    """The gain on as many blocks of the grid as these poles need."""
    dtype, count = positions.angles.dtype, len(positions.angles)
    spacing, points = Spacing.of(positions, taps), block_size(count, taps)
    most = math.ceil(longest(count, taps, dtype) / (_STEP * points))
    blocks = jnp.ceil(jnp.nan_to_num(spacing.length / (_STEP * points), nan=1))

    def add_block(block: Array, found: _Grid) -> _Grid:
        steps = block * points + jnp.arange(-_REACH, points + _REACH + 1, dtype=dtype)
        angles = spacing.at(_mirrored(steps, blocks * points) / (blocks * points))
        if corners is not None:
            angles = _with_corners(angles, corners)
        values = gain(angles)
        before, own, after = (values[_REACH + k : len(angles) - _REACH + k] for k in (-1, 0, 1))
        # Each local maximum gets a generous upper bound: between the grid's points, a parabola
        # would gain at most an eighth of `rise`.
        rise = 2 * own - before - after
        upper_bounds = jnp.where((own >= before) & (own >= after), own + rise, -1)
        top = values.argmax()
        return _Grid(
            found.angles.at[block].set(angles),
            found.upper_bounds.at[block].set(upper_bounds),
            found.best.or_higher(_Peak(values[top], angles[top])),
        )

    own_points = points + 1 + (0 if corners is None else len(corners))
    empty = _Grid(
        jnp.zeros((most, own_points + 2 * _REACH), dtype),
        jnp.full((most, own_points), -1, dtype),
        _Peak(jnp.full((), -1, dtype), jnp.zeros((), dtype)),
    )
    found = jax.lax.fori_loop(0, jnp.minimum(blocks, most).astype(int), add_block, empty)
    # If the rows ran out, some frequencies were not searched, and there is no answer.
    unknown = _Peak(*jnp.full(2, jnp.where(blocks > most, jnp.nan, -1), dtype))
    return found._replace(best=found.best.or_higher(unknown))


def _with_corners(grid: Array, corners: Array) -> Array:
    """A block of the grid, with the corners that lie inside it. The others repeat its ends."""
    inner = grid[_REACH:-_REACH]
    inner = jnp.sort(jnp.append(inner, jnp.clip(corners.astype(grid.dtype), inner[0], inner[-1])))
    return jnp.concatenate([grid[:_REACH], inner, grid[-_REACH:]])


def _highest_peak(gain: Gain, grid: _Grid) -> Array:
    """The angle of the highest peak. Local maxima are refined until no other could be higher."""

    def promising(state: tuple[Array, Array, _Peak]) -> Array:
        _, by_row, best = state
        return by_row.max() > best.gain * (1 + tolerances(by_row.dtype).width / 10)

    def refine(state: tuple[Array, Array, _Peak]) -> tuple[Array, Array, _Peak]:
        upper_bounds, by_row, best = state
        row = by_row.argmax()
        place = upper_bounds[row].argmax()
        near = jax.lax.dynamic_slice_in_dim(grid.angles[row], place, 2 * _REACH + 1)
        found = _zoom(gain, near[_REACH], jnp.abs(near - near[_REACH]).max(), _ZOOMS)
        upper_bounds = upper_bounds.at[row, place].set(-1)
        return upper_bounds, by_row.at[row].set(upper_bounds[row].max()), best.or_higher(found)

    start = grid.upper_bounds, grid.upper_bounds.max(1), grid.best
    return jax.lax.while_loop(promising, refine, start)[2].angle


def _poles_from_minima(solver: LeastSquares, grid: Array) -> PolePositions:
    """An optimal law's poles near the circle, from the narrow minima of its Hessian H."""

    def depth(omega: Array) -> Array:
        H = solver.hessian_of(solver.model.response(jnp.exp(1j * omega.ravel())))
        size = H[:, 0, 0] if H.shape[-1] == 1 else one_at_a_time(jnp.linalg.det, H)
        return -jnp.log(jnp.abs(size)).reshape(omega.shape)

    values = depth(grid)
    before, after = _neighbours(values)
    sharpness = jnp.where((values >= before) & (values >= after), 2 * values - before - after, -1)
    places = jax.lax.top_k(sharpness, _MINIMA)[1]
    widths = jnp.maximum(*(jnp.abs(grid - neighbour)[places] for neighbour in _neighbours(grid)))
    angles = jax.vmap(partial(_zoom, depth, zooms=_NARROW_ZOOMS))(grid[places], widths).angle
    step = jnp.gradient(grid)[places]
    # Near a pole at the distance d, det H is a multiple of d² + (ω − angle)².
    growth = jnp.expm1(depth(angles) - depth(angles + step))
    return PolePositions(angles, jnp.where(growth > 0, step / jnp.sqrt(growth), 1))


def _neighbours(values: Array) -> tuple[Array, Array]:
    """The values before and after each one. The response is mirrored at 0 and at π."""
    padded = jnp.pad(values, 1, mode="reflect")
    return padded[:-2], padded[2:]


def _mirrored(values: Array, end: Array | float) -> Array:
    """The values, with those below 0 or above `end` reflected there."""
    return jnp.where(values > end, 2 * end - values, jnp.abs(values))


def _zoom(gain: Gain, centre: Array, width: Array, zooms: int) -> _Peak:
    """The highest peak within `width` of the angle `centre`."""
    offsets = jnp.arange(-_PROBES, _PROBES + 1, dtype=centre.dtype)

    def narrow(_: int, state: tuple[Array, Array, _Peak]) -> tuple[Array, Array, _Peak]:
        centre, step, best = state
        probes = _mirrored(centre + step * offsets, jnp.pi)
        values = gain(probes)
        top = values.argmax()
        # The next probes lie around the vertex of a parabola through the highest three.
        middle = jnp.clip(top, 1, 2 * _PROBES - 1)
        before, own, after = jax.lax.dynamic_slice_in_dim(values, middle - 1, 3)
        rise = 2 * own - before - after
        shift = jnp.where((top == middle) & (rise > 0), (after - before) / (2 * rise), 0)
        centre += step * (offsets[top] + jnp.nan_to_num(shift))
        return centre, step / _PROBES, best.or_higher(_Peak(values[top], probes[top]))

    start = centre, width / _PROBES, _Peak(jnp.full_like(centre, -jnp.inf), centre)
    return jax.lax.fori_loop(0, zooms, narrow, start)[2]
