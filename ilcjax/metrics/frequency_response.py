"""How much one trial multiplies the error at each frequency: |Q(1 − L·G)|.

With several channels that is the largest singular value of M(z) at z = exp(jω).

A plant that comes from measurements has two such responses: that of its fitted model G₀, and that
of the measured values G. For a given law the map is affine in the plant, so the second follows
from the first at each frequency: M = M₀ − Q·L·(G − G₀), or M₀ − (G − G₀)·L for the error map.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis.frequency.peak import highest_gain, largest_gains, resolving_grid
from ilcjax.analysis.frequency.poles import poles_of
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import mm, mt
from ilcjax.metrics import error_tolerance
from ilcjax.operators import Operator
from ilcjax.plants.base import MeasuredResponse
from ilcjax.problem.lifting import LiftedProblem

RESPONSE = "response_"  # starts the names of the complex responses in `gain_over_frequency`

# A plotted response has this many evenly spaced points, and as many spaced evenly in the logarithm.
_POINTS = 500
_CHEAP_STATES = (
    64  # a map with more states gets fewer points, in inverse proportion to their square
)
_AT_ONCE = 64  # frequencies; each takes a matrix of the order squared
_PEAK_POINTS = 33  # added around the highest point, so that a plot shows a sharp resonance
_BEYOND_POINTS = 64  # at which the Q-filter is evaluated above the last measured frequency
_UNMEASURED_POINTS = 200  # join the measured ones, for the tolerated error
# The noise's variance is summed over 2⁴⁰ trials. A gain of 1 plus round-off does not grow in those.
_DOUBLINGS = 40
_GAUSS_POINTS = 3, 6  # in each step of the grid, for two integrals that must agree
_NOISE_ACCURACY = 1e-3


def exists(lifted: LiftedProblem, M: Operator) -> bool:
    """Whether the problem's map M has a frequency response."""
    return M.constant and not lifted.rule.coefficient_count


def tests_measured_response(lifted: LiftedProblem, M: Operator) -> bool:
    """Whether the plant has a measured response, and the law can be tested on it."""
    return lifted.plant.measured is not None and exists(lifted, M)


def peak(lifted: LiftedProblem) -> tuple[Array, Array]:
    """The highest gain, and its frequency in cycles per unit of time.

    It is taken from the measured response if the plant was given as one, and else from the model.
    """
    M, measured = lifted.iteration_map(), lifted.plant.measured
    if measured is None or not lifted.given_as_response:
        value, angle = highest_gain(M)
    else:
        gains = _measured_gains(lifted, M, measured)
        value, angle = _unless_unstable(lifted, gains.max()), measured.angles[gains.argmax()]
    return value, jnp.where(jnp.isnan(value), jnp.nan, _frequencies(lifted, angle))


def measured_bound(lifted: LiftedProblem) -> Array:
    """The highest gain on the measured response, or 0 if the law cannot be tested on one."""
    M = lifted.iteration_map()
    if not tests_measured_response(lifted, M):
        return jnp.zeros((), M.dtype)
    return _unless_unstable(lifted, measured_peak(lifted))


def measured_peak(lifted: LiftedProblem) -> Array:
    """The differentiable part of `measured_bound`. Points that are lost in noise are left out."""
    M, measured = lifted.iteration_map(), lifted.plant.measured
    if measured is None or not exists(lifted, M):
        return jnp.zeros((), M.dtype)
    gains = _measured_gains(lifted, M, measured)
    # A point that lies exactly on a pole of the law, as 0 Hz may, has no gain.
    return jnp.where(measured.shown & ~jnp.isnan(gains), gains, 0).max()


def noise_gain(lifted: LiftedProblem) -> Array:
    """The RMS of the measured error that white noise leaves in the limit, over the noise's own.

    At each frequency, the input's covariance X settles where X = M·X·Mᴴ + (Q·L)·(Q·L)ᴴ, and the
    error's is then I + G·X·Gᴴ. The result is infinite if learning diverges at some frequency, and
    NaN if the integral over frequency cannot be confirmed.
    """
    rule, G, Q = lifted.rule, lifted.plant.G, lifted.Q
    # Where the error map is exact it is used, as inputs that no output sees never settle.
    on_error = Q is None and not rule.has_leakage and not rule.coefficient_count
    M = lifted.iteration_map("error" if on_error else "input")
    if not (exists(lifted, M) and G.constant and rule.L.constant) or rule.needs_experiment:
        raise InputError("noise_gain needs a time-invariant plant and law, with one run a trial")

    def squared(outer: Array, inner: Array) -> Array:
        return mm(outer, inner, jnp.conj(mt(outer)))

    def double(_: int, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        power, covariance = sums
        return mm(power, power), covariance + squared(power, covariance)

    def variances(omega: Array) -> Array:
        z = jnp.exp(1j * omega)
        plant, drive = G.response(z), rule.L.response(z)
        if on_error or Q is not None:
            drive = mm(plant if Q is None else Q.response(z), drive)
        start = M.response(z), mm(drive, jnp.conj(mt(drive)))
        covariance = jax.lax.fori_loop(0, _DOUBLINGS, double, start)[1]
        covariance = covariance if on_error else squared(plant, covariance)
        return 1 + (covariance * jnp.eye(G.shape[1])).real.sum((1, 2)) / G.shape[1]

    grid = resolving_grid(M)
    steps = jnp.diff(grid)
    rough, fine = (np.polynomial.legendre.leggauss(count) for count in _GAUSS_POINTS)
    shares = (np.append(rough[0], fine[0])[:, None] + 1) / 2
    means = jax.lax.map(variances, grid[:-1] + shares * steps) @ steps / (2 * jnp.pi)
    check, value = rough[1] @ means[: len(rough[1])], fine[1] @ means[len(rough[1]) :]
    confirmed = jnp.where(jnp.abs(check - value) <= _NOISE_ACCURACY * value, value, jnp.nan)
    return _unless_unstable(lifted, jnp.where(jnp.isfinite(value), confirmed, jnp.inf) ** 0.5)


def gain_over_frequency(lifted: LiftedProblem) -> dict[str, Array]:
    """The `gains` at rising `frequencies`, to be drawn. The map must be time-invariant.

    For a plant with a measured response, the frequencies are the measured ones, and there are also

    - `shown`, whether each point stands clear of the noise;
    - `passed`, the Q-filter's gain at each point, and `above`, its largest beyond the last one;
    - `cycles`, how many periods of the first point a trial holds.

    Under names that start with `RESPONSE`, it also has those of `error_tolerance.responses`. They
    are the model's, and reach beyond any measured points.

    The gains are NaN for a sample with a fault, as those of an unstable loop would look harmless.
    """
    found = _plotted_gains(lifted)
    return found | {"gains": jnp.where(lifted.fault.code == 0, found["gains"], jnp.nan)}


def _unless_unstable(lifted: LiftedProblem, gain: Array) -> Array:
    """The gain, or infinity if the law or the filter is unstable, which no gain would show."""
    for part in filter(None, (lifted.rule.L, lifted.Q)):
        poles = poles_of(part)
        gain = jnp.where((jnp.abs(poles.values) > 1 + poles.errors).any(), jnp.inf, gain)
    return gain


def _plotted_gains(lifted: LiftedProblem) -> dict[str, Array]:
    M, measured = lifted.iteration_map(), lifted.plant.measured
    lowest = jnp.pi / max(2 * lifted.window.horizon, 200)
    if measured is not None:
        spread, count = jnp.geomspace(lowest, jnp.pi, _UNMEASURED_POINTS), len(measured.angles)
        responses = error_tolerance.responses(lifted, jnp.append(measured.angles, spread))
        at_points = {name: values[:count] for name, values in responses.items()}
        angles = jnp.append(
            measured.angles, jnp.linspace(measured.angles[-1], jnp.pi, _BEYOND_POINTS)
        )
        passed = _gains(lifted.Q, angles) if lifted.Q else jnp.ones_like(angles)
        return _prefixed(responses) | {
            "frequencies": _frequencies(lifted, measured.angles),
            "gains": _with_misfit(at_points, measured),
            "shown": measured.shown,
            "passed": passed[:-_BEYOND_POINTS],
            "above": passed[-_BEYOND_POINTS:].max(),
            "cycles": measured.angles[0] * lifted.window.horizon / (2 * jnp.pi),
        }
    count = max(int(_POINTS * min(_CHEAP_STATES / max(M.state_count, 1), 1) ** 2), _AT_ONCE)
    spreads = jnp.geomspace(lowest, jnp.pi, count), jnp.linspace(lowest, jnp.pi, count)[1:-1]
    angles = jnp.sort(jnp.concatenate(spreads))

    # The second round is between the highest point's neighbours. A loop compiles the gains once.
    def evaluate(angles: Array, _: None) -> tuple[Array, dict[str, Array]]:
        responses = error_tolerance.responses(lifted, angles)
        gains = largest_gains(responses["M"])
        top = jnp.clip(jnp.nanargmax(gains), 1, len(angles) - 2)
        closer = jnp.linspace(angles[top - 1], angles[top + 1], _PEAK_POINTS)
        return jnp.resize(closer, angles.shape), responses | {"gains": gains}

    rounds = jax.lax.scan(evaluate, angles, length=2)[1]
    found = {name: jnp.concatenate([one[0], one[1, :_PEAK_POINTS]]) for name, one in rounds.items()}
    order = jnp.argsort(found["angles"])
    found = {name: values[order] for name, values in found.items()}
    plotted = {"frequencies": _frequencies(lifted, found["angles"]), "gains": found.pop("gains")}
    return plotted | _prefixed(found)


def _prefixed(responses: Mapping[str, Array]) -> dict[str, Array]:
    return {RESPONSE + name: values for name, values in responses.items()}


def _measured_gains(lifted: LiftedProblem, M: Operator, measured: MeasuredResponse) -> Array:
    """The gain at each measured frequency. Where the data are lost in noise it is the model's."""
    if not M.constant:
        raise InputError("frequency_bound needs a time-invariant plant and law")
    z = jnp.exp(1j * measured.angles)
    responses = {"M": M.response(z), "G": lifted.plant.G.response(z)}
    L = lifted.rule.L.response(z)
    if lifted.domain == "error":
        return _with_misfit(responses | {"before": L}, measured)
    learned = L if lifted.Q is None else mm(lifted.Q.response(z), L)
    return _with_misfit(responses | {"after": learned}, measured)


def _with_misfit(responses: Mapping[str, Array], measured: MeasuredResponse) -> Array:
    """The same, from the responses at those frequencies, named as in `error_tolerance`."""
    misfit = jnp.where(measured.shown[:, None, None], measured.values - responses["G"], 0)
    if "before" in responses:
        return largest_gains(responses["M"] - mm(misfit, responses["before"]))
    return largest_gains(responses["M"] - mm(responses["after"], misfit))


def _gains(operator: Operator, angles: Array) -> Array:
    """The operator's largest singular value at each angle, computed a few angles at a time."""
    groups = jnp.resize(angles, (-(-len(angles) // _AT_ONCE), _AT_ONCE))
    gains = jax.lax.map(lambda some: largest_gains(operator.response(jnp.exp(1j * some))), groups)
    return gains.ravel()[: len(angles)]


def _frequencies(lifted: LiftedProblem, angles: Array) -> Array:
    return angles / (2 * jnp.pi * (lifted.dt or 1.0))
