"""Fitting a measured frequency response by weighted least squares.

The model G minimises Σ w(f)²·‖G(exp(2πj·f·dt)) − measured(f)‖² over the frequency points. There are
three weightings:

- *absolute*: w = 1. It gives the least misfit, but neglects frequencies where the gain is low.
- *relative*: w is about the inverse of the response's size.
- *noise*: as relative, but less where the noise is a large share of the response. A small resonance
  then stands out from noisy points elsewhere.

If the data state their standard deviation σ, each weighting becomes w = 1/√(σ² + floor²). That is
the maximum-likelihood weight, but for a floor that is constant or in proportion to the response.

`fit_response` fits with one of them. `fit_with_either_weighting` chooses among them for a model
that will be used alone, and `fit_for_measured_plant` for one that is used with its measurements.
"""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import median_filter

from ilcjax.core.errors import InputError
from ilcjax.core.process import one_blas_thread
from ilcjax.fitting.estimate import (
    NOISE_FLOOR,
    NOTABLE_ERROR,
    Estimate,
    Fit,
    Instability,
    channel_sizes,
    keeps_misfit,
    noise_variance,
    of_response,
)
from ilcjax.fitting.jacobians import Jacobian, KroneckerJacobian
from ilcjax.fitting.pairs import Pair, state_responses
from ilcjax.fitting.regression import (
    NEIGHBOURS,
    Candidate,
    Design,
    Regression,
    Timing,
    assembled,
    averaged,
    transposed,
)
from ilcjax.fitting.search import Search, checked_settings

_Weighting = Literal["absolute", "relative", "noise"]

# Between the last measured frequency and the Nyquist frequency, the response is penalised at this
# many points. If it is as large there as in the last measured octave, the penalty is `_PENALTY`, or
# less if under an octave is left. A larger one would keep the model smaller there, at the price of
# a worse fit.
_PENALTY_POINTS = 60
_PENALTY = 0.05
# A response spans decades if its peak is this many times the gain at its lowest tenth of points.
_WIDE_SPAN = 100
# The floor under stated deviations is this quantile of them, so that the cleanest points count
# alike. It is at least the given share of the response, as no model of a machine is closer.
_CLEANEST, _LEAST_FLOOR = 0.25, 1e-3


def fit_response(
    frequencies: ArrayLike,
    values: ArrayLike,
    dt: float,
    *,
    order: int | None = None,
    relative: bool = False,
    stable: bool = True,
    small_modes: bool = True,
    deviations: np.ndarray | None = None,
) -> Fit:
    """Fit a discrete model to a frequency response.

    Args:
        frequencies: In Hz, rising, of shape (points,). None may be above the Nyquist frequency.
        values: Complex, of shape (points, outputs, inputs), or (points,) for one channel.
        dt: The sample time.
        order: The number of states, with those of a delay. By default it is chosen.
        relative: Whether to fit the relative error, and not the absolute one. Channels then count
            alike too, whatever their units.
        stable: Whether the poles must lie inside the unit circle.
        small_modes: Whether to look for modes that matter only at their own frequency. A relative
            fit then uses the noise weighting.
        deviations: The standard deviation of each value, if it is known. Noisy points count less.

    Returns:
        The model. Its misfit is not weighted, whatever `relative` is.
    """
    return _Fitter(frequencies, values, dt, order, deviations, stable).fit(relative, small_modes)


def fit_with_either_weighting(
    frequencies: np.ndarray,
    values: np.ndarray,
    dt: float,
    order: int | None,
    deviations: np.ndarray | None = None,
) -> Fit:
    """Fit a stable model by its absolute or its relative error, whichever suits the response.

    The misfit hardly depends on the points of low gain, but a law that inverts the model does. So
    the relative fit is preferred if the response spans decades and it costs little misfit, or if
    it misses far fewer points. The arguments are those of `fit_response`.
    """
    return _Fitter(frequencies, values, dt, order, deviations).with_either_weighting()


def fit_for_measured_plant(
    frequencies: np.ndarray,
    values: np.ndarray,
    dt: float,
    order: int | None,
    deviations: np.ndarray | None = None,
) -> Fit:
    """Fit the stable model of a plant whose designs are also tested at each measured point.

    Small modes are left to that test, since a law that inverts them is rougher at the trial's
    ends. But the test would miss the peak of a mode that is narrower than the spacing of the
    points. So if the model without small modes misses any point, one with them is fitted too, and
    is used if it has such a mode. The arguments are those of `fit_response`.
    """
    fitter = _Fitter(frequencies, values, dt, order, deviations)
    simple = fitter.fit(relative=False, small_modes=False)
    # An absolute fit would drop a channel that is small only because of its unit.
    differ = any(sizes.max() >= _WIDE_SPAN * sizes.min() for sizes in channel_sizes(fitter.values))
    if differ or _spans_decades(fitter.values):
        relative = fitter.fit(relative=True, small_modes=False)
        if _is_nearly_as_close(relative.misfit, simple.misfit):
            simple = relative
    if not fitter.estimate(simple).suspect.any():
        return simple
    detailed = fitter.with_either_weighting()
    return detailed if _peaks_between_points(detailed, fitter.frequencies) else simple


class _Searched(NamedTuple):
    """The result of the search with one weighting, before any small modes are added."""

    search: Search
    model: Candidate
    instability: Instability | None
    output_sizes: np.ndarray
    input_sizes: np.ndarray


class _Fitter:
    """The fits of one response. Those with the same weighting share one search for the order."""

    def __init__(
        self,
        frequencies: ArrayLike,
        values: ArrayLike,
        dt: float,
        order: int | None,
        deviations: np.ndarray | None,
        stable: bool = True,
    ) -> None:
        self._dt, self._order = checked_settings(dt, order)
        self.frequencies, self.values = _checked(frequencies, values, self._dt)
        self._deviations = None
        if deviations is not None and deviations.any():  # zeros say nothing of what counts more
            self._deviations = deviations.reshape(self.values.shape)
        self._stable = stable
        # The work grows with the square of the number of outputs, so a response with more outputs
        # than inputs is fitted as its transpose.
        self._is_transposed = self.values.shape[1] > self.values.shape[2]
        self._searches: dict[_Weighting, _Searched] = {}

    def estimate(self, fit: Fit) -> Estimate:
        return of_response(fit, self.frequencies, self.values, self._deviations)

    def fit(self, relative: bool, small_modes: bool) -> Fit:
        """As `fit_response`."""
        weighting: _Weighting = "absolute"
        if relative:
            weighting = "noise" if small_modes else "relative"
        if weighting not in self._searches:
            self._searches[weighting] = self._search(weighting)
        search, model, instability, output_sizes, input_sizes = self._searches[weighting]

        def as_fit(model: Candidate) -> Fit:
            matrices = assembled(search.data, model, output_sizes, input_sizes)
            if self._is_transposed:
                matrices = transposed(matrices)
            return Fit(*matrices, self._dt, np.nan, sum(model.timing), instability)

        if small_modes and self._stable and not instability:
            with one_blas_thread():
                model = search.with_missed_modes(
                    model, lambda model: self.estimate(as_fit(model)), self._dt
                )
        fit, largest = as_fit(model), np.abs(self.values).max()
        error = (fit.response(self.frequencies) - self.values) / largest
        misfit = np.linalg.norm(error) / np.linalg.norm(self.values / largest)
        return dataclasses.replace(fit, misfit=float(misfit))

    def with_either_weighting(self) -> Fit:
        """As `fit_with_either_weighting`. The likelier fit is made first, and may be enough."""

        def missed(fit: Fit) -> int:
            return int(self.estimate(fit).missed(NOTABLE_ERROR).sum())

        if _spans_decades(self.values):
            relative = self.fit(relative=True, small_modes=True)
            noise = self.estimate(relative).noise_share
            if not missed(relative) and _is_nearly_as_close(relative.misfit, noise):
                return relative
            absolute = self.fit(relative=False, small_modes=True)
            if _is_nearly_as_close(relative.misfit, absolute.misfit):
                return relative
        else:
            absolute = self.fit(relative=False, small_modes=True)
            # Over so narrow a span the weights change little, and several channels are slow to fit.
            if not missed(absolute) or min(self.values.shape[1:]) > 1:
                return absolute
            relative = self.fit(relative=True, small_modes=True)
        misses_far_fewer = missed(relative) < missed(absolute) / 2
        if misses_far_fewer and keeps_misfit(relative.misfit, absolute.misfit):
            return relative
        return absolute

    def _search(self, weighting: _Weighting) -> _Searched:
        values = self.values.transpose(0, 2, 1) if self._is_transposed else self.values
        if weighting == "absolute":
            output_sizes = np.full(values.shape[1], np.abs(values).max())
            input_sizes = np.ones(values.shape[2])
        else:
            output_sizes, input_sizes = channel_sizes(values)
        scaled = values / output_sizes[:, None] / input_sizes
        angles = np.minimum(2 * np.pi * self._dt * self.frequencies, np.pi)
        noise = None
        if self._deviations is not None:
            deviations = self._deviations.mT if self._is_transposed else self._deviations
            noise = np.linalg.norm(deviations / output_sizes[:, None] / input_sizes, axis=(1, 2))
        data = ResponseRegression(angles, scaled, _weights(scaled, weighting, noise))
        with one_blas_thread():
            search = Search(data, self._stable, self._order)
            model = search.best()
            return _Searched(search, model, search.instability(model), output_sizes, input_sizes)


def _peaks_between_points(fit: Fit, frequencies: np.ndarray) -> bool:
    """Whether a resonance can peak about a tenth above both frequency points beside it.

    At an angle δ from a pole that is d inside the unit circle, the gain is 1/√(1 + δ²/d²) of the
    peak. Points that are d apart may both have δ = d/2, where that is 0.89.
    """
    angles, poles = 2 * np.pi * fit.dt * frequencies, fit.poles
    poles = poles[np.angle(poles) > angles[0]]
    gaps = np.interp(np.angle(poles), (angles[1:] + angles[:-1]) / 2, np.diff(angles))
    return bool(np.any(gaps > 1 - np.abs(poles)))


def _spans_decades(values: np.ndarray) -> bool:
    sizes = np.linalg.norm(values / np.abs(values).max(), axis=(1, 2))
    return bool(sizes.max() >= _WIDE_SPAN * np.quantile(sizes, 0.1))


def _is_nearly_as_close(misfit: float, least: float) -> bool:
    """Whether a weighted fit has given up little of the least misfit that can be reached.

    It may be a fifth larger, or five times as large while it stays below 3%.
    """
    return misfit <= max(1.2 * least, min(5 * least, 0.03), 1e-6)


def _checked(frequencies: ArrayLike, values: ArrayLike, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and the values as arrays, the latter of shape (points, outputs, inputs)."""
    hertz, response = np.asarray(frequencies, float), np.asarray(values, complex)
    response = response[:, None, None] if response.ndim == 1 else response
    if hertz.ndim != 1 or response.ndim != 3 or len(response) != len(hertz):
        raise InputError(
            f"has {hertz.size} frequencies and values of shape {response.shape}, "
            "but these must have the shape (frequencies, outputs, inputs)"
        )
    if len(hertz) < 3:
        raise InputError(f"has {len(hertz)} frequency points, but a fit needs at least 3")
    if not (np.isfinite(hertz).all() and np.isfinite(response).all()):
        raise InputError("contains NaN or infinity")
    if hertz[0] < 0 or np.any(np.diff(hertz) <= 0):
        raise InputError("its frequencies must rise, and must not be negative")
    if hertz[-1] * dt > 0.5 * (1 + 1e-5):  # a file may round the Nyquist frequency to six digits
        raise InputError(
            f"has points up to {hertz[-1]:.6g} Hz, above the Nyquist frequency of {0.5 / dt:.6g} "
            f"Hz at dt = {dt:.6g}; check dt and the frequencies' unit, or remove those points"
        )
    if not response.any():
        raise InputError("is zero at every frequency")
    return hertz, response


def _weights(values: np.ndarray, weighting: _Weighting, stated: np.ndarray | None) -> np.ndarray:
    """The weight w of each frequency point. `stated` is the deviation of each, if it is known."""
    if weighting == "absolute" and stated is None:
        return np.ones(len(values))
    # The floors keep points that are mostly noise, as at a zero, from outweighing the rest.
    sizes = np.linalg.norm(values, axis=(1, 2))
    nearby = median_filter(sizes, 7, mode="nearest")
    floor = max(1e-3 * np.median(sizes), 1e-9 * sizes.max())
    sizes = np.maximum(np.maximum(sizes, nearby), floor)
    if stated is not None:
        if weighting == "absolute":
            sizes = np.full(len(sizes), np.median(sizes))
        share = max(np.quantile(stated / sizes, _CLEANEST), _LEAST_FLOOR)
        return 1 / np.hypot(share * sizes, stated)
    if weighting == "relative":
        return 1 / sizes
    # The noise is read from the logarithm of the magnitude, which is smooth whatever the roll-off
    # and the delay. That holds half of the noise's power, and the phase holds the rest.
    magnitudes = np.abs(values) + 1e-100
    noise = np.sqrt(2 * np.sum(noise_variance(np.log(magnitudes), magnitudes), axis=(1, 2)))
    return 1 / np.hypot(sizes, noise / NOISE_FLOOR)


class ResponseRegression(Regression):
    """A frequency response as least-squares equations.

    There is an equation for the real and the imaginary part at each output and frequency point.
    Each input is a right-hand side of its own, as it has its own columns of B and D.

    Args:
        angles: Rising frequencies in radians per sample, of shape (points,).
        values: The response, of shape (points, outputs, inputs).
        weights: The weight of each point. Only their ratios matter.
    """

    def __init__(self, angles: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
        points, self.outputs, self.inputs = values.shape
        self.count, self.angles = 2 * values.size, angles
        # Within 1% of the Nyquist frequency a sampled response is nearly real.
        is_complex = np.linalg.norm(values[-1].imag) > np.linalg.norm(values[-1].real)
        self.jumps_at_nyquist = bool(angles[-1] > 0.99 * np.pi and is_complex)
        sizes = np.linalg.norm(values, axis=(1, 2))
        self.weights = weights / np.linalg.norm(weights * sizes)
        self._squares = (self.weights * sizes) ** 2 + 1e-100
        top = angles[-1]
        unmeasured = np.zeros(0)
        if top < 3.1:  # the data stop more than about 1% short of the Nyquist frequency
            unmeasured = np.geomspace(top, np.pi, _PENALTY_POINTS + 1)[1:]
        top_gain = max(sizes[angles >= top / 2].max(), 1e-9 * sizes.max())
        penalty_weight = (
            np.sqrt(_PENALTY * min(1, np.log2(np.pi / top)) / _PENALTY_POINTS) / top_gain
        )
        self._all_angles = np.append(angles, unmeasured)
        self._all_weights = np.append(self.weights, np.full(len(unmeasured), penalty_weight))
        self._targets = np.zeros((self.inputs, self.outputs, len(self._all_angles)), complex)
        self._targets[..., :points] = values.T * self.weights
        self._is_penalty = np.tile(np.arange(2 * len(self._all_angles)) >= 2 * points, self.outputs)

    def design(self, pair: Pair, timing: Timing) -> Design:
        direct = np.eye(self.outputs)[..., None] * np.ones(len(self._all_angles))
        states = np.concatenate([state_responses(pair, self._all_angles), direct])
        stop = len(pair.A) if timing.degree else None  # D is zero unless the degree is
        used = states[timing.zero_rows(self.outputs) : stop]
        factors = self._all_weights * np.exp(-1j * timing.delay * self._all_angles)
        return Design(_real(used * factors), _real(self._targets), self._is_penalty, states)

    def sensitivities(
        self, model: Candidate, design: Design, signal: np.ndarray, scale: np.ndarray, entries: int
    ) -> tuple[Jacobian, np.ndarray]:
        centre = design.states[:entries, :, : len(self.angles)].real.mean(-1)
        centre[model.order :] = 0
        injected = (signal * scale).view(complex).reshape(self._targets.shape).transpose(1, 0, 2)
        centred = design.states[:entries] - centre[..., None]
        return KroneckerJacobian(centred, injected), centre[: model.order]

    def input_matrices(self, model: Candidate) -> tuple[np.ndarray, np.ndarray]:
        return self.unpacked(model.coefficients, model)

    def power(self, residual: np.ndarray) -> np.ndarray:
        return np.sum(residual.reshape(-1, len(self.angles), 2) ** 2, axis=(0, 2))

    def noise_variance(self, residual: np.ndarray) -> np.ndarray:
        # Noise differs from one point to the next, and a model's error hardly does.
        by_point = residual.reshape(-1, len(self.angles), 2)
        roughness = self.power(np.diff(by_point, axis=1, prepend=by_point[:, 1:2])) / 2
        power = np.minimum(averaged(roughness), averaged(self.power(residual)))
        # Noise may also be proportional to the response, and so be far larger at a peak.
        share = median_filter(roughness / self._squares, NEIGHBOURS, mode="mirror")
        return np.maximum(power, share * self._squares) / (2 * self.outputs * self.inputs)

    def residual_noise_share(self, model: Candidate) -> np.ndarray:
        # Where points are sparse, poles can pass through each one and leave no noise to be seen.
        # They take even more than their count says, because they were placed to do so.
        leverage = self.power(np.sqrt(model.leverage))
        absorbed = leverage * self.unknown_count(model.order, model.timing) / leverage.sum()
        return np.maximum(1 - averaged(absorbed) * len(self.angles) / self.count, 0.1) ** 2


def _real(rows: np.ndarray) -> np.ndarray:
    """Complex rows as real ones, with the real and imaginary parts alternating."""
    return np.ascontiguousarray(rows).view(float).reshape(len(rows), -1)
