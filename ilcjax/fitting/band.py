"""The error band that data leave around the model that was fitted to them.

At a frequency point that stands clear of the noise, the machine lies within three standard
deviations of the measured value. The band there is the circle around the model that holds that one.
Between two such points it is interpolated, and below the first it is held.

Elsewhere the data say nothing: above the last point, in a wide gap, and where the response is lost
in noise. No band could then cover every machine, so it grows with the distance from the nearest
clear point, until it allows for a resonance of `_UNSEEN_PEAK` times the response.

The band is relative, G·(I + W·Δ), so that it does not depend on the outputs' units, and W need not
follow the model's resonances. But it cannot reach every error of a plant with more outputs than
inputs, and is far too wide near the zeros of a strongly coupled one. Their bands are absolute.
These rules and their limits are our own.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ilcjax.fitting.estimate import Fit

_DEVIATIONS = 3  # such circles hold all of 400 points with 95% confidence
# A misfit beyond the noise may be a resonance, whose peak is this much above its half-power points.
_PEAK_OVER_FLANK = np.sqrt(2)
_UNSEEN_PEAK = 10.0  # that of a mode with 5% of damping, over its own static gain
# The band reaches that at this distance from a clear point, as a share of the frequency. A nearer
# resonance would show its flank in the data.
_REACH = 0.15
_NEIGHBOURS = 11  # gaps between points, whose median is the usual spacing there
# However the points are spaced, one speaks for no more than the larger of these shares, of its own
# frequency and of the Nyquist frequency.
_MOST_OF_OWN, _MOST_OF_NYQUIST = 0.25, 0.025
# The first point speaks for this much of the range, from 0 Hz. Every Q-filter passes those
# frequencies, so a wide band there would refuse every design.
_HELD_BELOW = 0.05
# Of the relative size. No measurement is better than the first, and only a zero of the model
# reaches the second.
_LEAST, _MOST = 1e-4, 1e3
# Coupling is the condition number with the outputs scaled alike, at nearly all points. A relative
# band can be too wide by that factor, and an absolute one by the ratio of the outputs' sizes.
_WEAK_COUPLING, _NEARLY_ALL = 2.0, 0.95
_ADDED_POINTS = 200  # spaced evenly, and as many spaced evenly in the logarithm


class ErrorBand(NamedTuple):
    """Sizes at rising frequencies in Hz, from 0 to the Nyquist frequency."""

    frequencies: np.ndarray
    sizes: np.ndarray
    is_relative: bool


def error_band(
    fit: Fit, frequencies: np.ndarray, values: np.ndarray, deviations: np.ndarray, shown: np.ndarray
) -> ErrorBand:
    """The band around a model that covers its misfit and the noise.

    Args:
        fit: The model.
        frequencies: Of the measured points, in Hz and rising.
        values: The measured response, of shape (points, outputs, inputs).
        deviations: The standard deviation of each value.
        shown: Whether each point stands clear of the noise.

    Returns:
        The band.
    """
    nyquist = 0.5 / fit.dt
    used = (frequencies > 0) & (frequencies <= nyquist * (1 + 1e-5))
    lines, shown = np.minimum(frequencies[used], nyquist), shown[used]
    spans = lines.min(initial=_HELD_BELOW * nyquist), nyquist, _ADDED_POINTS
    grid = np.unique([*lines, *np.geomspace(*spans), *np.linspace(*spans)])
    model, at_lines = fit.response(grid), np.searchsorted(grid, lines)
    is_relative = _suits_relative(model[at_lines])
    # A relative error counts against the model's weakest direction.
    singular = np.linalg.svd(model, compute_uv=False)
    gains = singular[:, -1 if is_relative else 0] + 1e-12 * singular.max() + 1e-300
    if is_relative:
        scaling = np.linalg.pinv(model[at_lines], rtol=1e-12)
    else:
        scaling = np.eye(values.shape[1]) / gains[at_lines, None, None]
    own = _covering_sizes(scaling, values[used] - model[at_lines], deviations[used])
    own = np.where(shown, own, np.maximum(own, 1))

    def spread_from(chosen: np.ndarray) -> np.ndarray:
        """The relative sizes on the grid that these points alone would give."""
        if not chosen.any():
            return np.full(len(grid), _MOST)
        at = lines[chosen]
        # Where the model dips between two points, or falls beyond the last, its error need not.
        dip = np.maximum(np.interp(grid, at, gains[at_lines][chosen], left=0) / gains, 1)
        unseen = _UNSEEN_PEAK * np.minimum(_distances(grid, at, nyquist) / _REACH, 1) ** 2
        return np.asarray((np.interp(grid, at, own[chosen]) + unseen) * dip)

    # A point that is lost in noise still limits the response, unless it had no input at all.
    sizes = np.minimum(spread_from(shown), spread_from(np.ones_like(shown)))
    sizes = np.clip(sizes, _LEAST, _MOST) * (1 if is_relative else gains)
    return ErrorBand(np.append(0, grid), np.append(sizes[0], sizes), is_relative)


def _suits_relative(model: np.ndarray) -> bool:
    """Whether a relative band is the closer one for a model with these responses."""
    _, outputs, inputs = model.shape
    if outputs == 1 or outputs > inputs or not model.any():
        return outputs == 1
    rows = np.linalg.norm(model, axis=2, keepdims=True)
    with np.errstate(all="ignore"):
        as_given, evened = (np.linalg.cond(one) for one in (model, model / (rows + 1e-300)))
    evened = np.fmin(evened, _MOST)
    ratio = np.median(np.fmin(as_given, _MOST**4) / evened)
    return bool(np.quantile(evened, _NEARLY_ALL) < np.clip(ratio, _WEAK_COUPLING, _MOST))


def _covering_sizes(scaling: np.ndarray, misfit: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """At each point, a bound on the norm of `scaling` times the machine's distance from the model.

    The norm of Gaussian noise exceeds its root mean square by at most a few times its deviation
    in the worst direction. With one channel those two are the same.
    """
    by_input = scaling[:, None] * deviations.mT[:, :, None]
    spread = np.sqrt((np.abs(by_input) ** 2).sum((1, 2, 3)))
    worst = np.linalg.norm(by_input, 2, axis=(2, 3)).max(1)
    noise = spread + (_DEVIATIONS - 1) * worst
    error = np.linalg.norm(scaling @ misfit, 2, axis=(1, 2))
    return np.asarray(error + noise + (_PEAK_OVER_FLANK - 1) * np.maximum(error - noise, 0))


def _distances(grid: np.ndarray, lines: np.ndarray, nyquist: float) -> np.ndarray:
    """How far each frequency lies beyond what the lines speak for, as a share of itself."""
    gaps = np.diff(lines) if len(lines) > 1 else np.zeros(1)
    usual = median_filter(gaps, _NEIGHBOURS, mode="mirror")
    after = np.searchsorted(lines, grid)
    below, above = (lines[np.clip(index, 0, len(lines) - 1)] for index in (after - 1, after))
    allowed = usual[np.clip(after - 1, 0, len(usual) - 1)]
    allowed = np.minimum(allowed, np.maximum(_MOST_OF_OWN * grid, _MOST_OF_NYQUIST * nyquist))
    # The last line has no neighbour to vouch for it, unless the next would pass the range's end.
    if lines[-1] + 1.01 * usual[-1] < nyquist:
        allowed[grid > lines[-1]] = 0
    distances = np.minimum(np.abs(grid - below), np.abs(above - grid)) - allowed
    if lines[0] <= _HELD_BELOW * nyquist + usual[0]:
        distances[grid < lines[0]] = 0
    return np.asarray(np.maximum(distances, 0) / grid)
