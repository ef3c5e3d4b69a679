"""Fitting logged trials, by the error of the simulated output.

Each trial has an offset of its own. It may also have an initial state of its own, which covers
a log that starts in motion, such as one period in steady state. The end of each trial is kept
from the fit, and the model is judged on how it predicts that.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ilcjax.core.errors import InputError
from ilcjax.fitting.assembly import assembled, checked_settings
from ilcjax.fitting.pairs import Pair
from ilcjax.fitting.regression import Candidate, Design, Regression, Timing, averaged
from ilcjax.fitting.result import Fit
from ilcjax.fitting.search import Search

_FEWEST_SAMPLES = 12
# A response as large as the trials' own gain, at all frequencies, adds this share to the error.
_CAUTION = 0.02


class Trial(NamedTuple):
    """Of shapes (samples, inputs) and (samples, outputs). Row n of both is the same instant."""

    applied: np.ndarray
    measured: np.ndarray


class TrialsFit(NamedTuple):
    """`simulated` has the model's output in each trial, of which the fit saw the first `seen`.

    Above `band`, in Hz, the input was too weak to show the response.
    """

    fit: Fit
    simulated: list[np.ndarray]
    seen: list[int]
    band: float


def fit_trials(trials: Sequence[Trial], dt: float, *, order: int | None = None) -> TrialsFit:
    """The stable model whose simulated output is nearest to the measured one.

    Its misfit is the root mean square of the error in the unseen samples, as a share of the
    output's standard deviation within a trial. So an offset does not flatter it.
    """
    dt, order = checked_settings(dt, order)
    _check(trials)
    seen = [_samples_to_fit(trial.applied) for trial in trials]
    parts = [Trial(u[:count], y[:count]) for (u, y), count in zip(trials, seen)]
    output_sizes = _sizes([y - y.mean(0) for _, y in parts])
    input_sizes = _sizes([u for u, _ in parts])
    scaled = [Trial(u / input_sizes, y / output_sizes) for u, y in parts]
    with threadpool_limits(1):
        data, model = _best(scaled, order)
        outputs = data.simulated(model, [u / input_sizes for u, _ in trials])
        doubt = Search(data, True).doubt(model)
    simulated = [y * output_sizes for y in outputs]
    errors = [(y - guess)[count:] for (_, y), guess, count in zip(trials, simulated, seen)]
    spreads = [y - y.mean(0) for _, y in trials]
    misfit = np.sqrt(np.mean(np.vstack(errors) ** 2) / np.mean(np.vstack(spreads) ** 2))
    matrices = assembled(data, model, output_sizes, 1 / input_sizes)
    fit = Fit(*matrices, dt, float(misfit), sum(model.timing), doubt)
    return TrialsFit(fit, simulated, seen, data.excited_band(model) / (2 * np.pi * dt))


def _check(trials: Sequence[Trial]) -> None:
    if min(len(trial.applied) for trial in trials) < _FEWEST_SAMPLES:
        raise InputError(f"a trial needs at least {_FEWEST_SAMPLES} samples", "applied")
    applied = np.vstack([u[: _samples_to_fit(u)] for u, _ in trials])
    for channel in np.flatnonzero(~applied.any(0)):
        cause = f"input {channel + 1} is zero in the part that is fitted, so its effect is unknown"
        raise InputError(cause, "applied")
    if np.linalg.matrix_rank(applied / np.abs(applied).max(0), rtol=1e-6) < applied.shape[1]:
        cause = "its inputs move in proportion, so their effects cannot be told apart; add a trial"
        raise InputError(cause, "applied")
    if not any(np.ptp(y[: _samples_to_fit(u)], axis=0).any() for u, y in trials):
        raise InputError("never changes in the part that is fitted", "measured")


def _samples_to_fit(applied: np.ndarray) -> int:
    """Three quarters of the input's movement, so that the rest is not merely a standstill."""
    moved = np.cumsum(np.abs(np.diff(applied, axis=0)) @ (1 / _sizes([applied])))
    count = np.searchsorted(moved, 0.75 * moved[-1]) + 1
    sudden = moved[count - 1] - moved[max(count - 3, 0)] > 0.2 * moved[-1]
    # What follows a step is all that there is to learn from it.
    count = count + (len(applied) - count) // 2 if sudden or not moved[-1] else count
    return int(np.clip(count, len(applied) // 3, 0.9 * len(applied)))


def _sizes(signals: list[np.ndarray]) -> np.ndarray:
    """Each channel's root mean square, or that of the largest if it is silent."""
    sizes = np.sqrt(np.mean(np.vstack(signals) ** 2, axis=0))
    return np.where(sizes > 1e-14 * sizes.max(), sizes, sizes.max() or 1)


def _best(trials: list[Trial], order: int | None) -> tuple["Samples", Candidate]:
    """With a smooth input or a step, a free start explains too much. Rest is then tried too."""
    moving, resting = Samples(trials, at_rest=False), Samples(trials, at_rest=True)
    search, at_rest = Search(moving, True, order), Search(resting, True, order)
    free = search.best()
    if moving.excited_band(free, 1e-3) > 0.5 * np.pi:
        return moving, free
    start = at_rest.fitted(free.pair, Timing(free.timing.delay), 2)
    if start is None or start.error > 4 * free.error + 1e-6:
        return moving, free
    from_rest = at_rest.best()
    saved = search.unknowns(free) - at_rest.unknowns(from_rest)
    # Only the errors count, as a free start can do without any response to the input.
    needed = search.earns(free._replace(excess=0), from_rest._replace(excess=0), saved)
    return (moving, free) if needed else (resting, from_rest)


def state_outputs(pair: Pair, signals: np.ndarray) -> np.ndarray:
    """C·(zI − A)⁻¹ applied to each signal from rest, as (signals, states, outputs, samples).

    The samples are cut into blocks that advance together, so Python loops only √samples times.
    """
    (A, C), (count, samples) = pair, signals.shape
    length = math.isqrt(samples) + 1
    blocks = -(-samples // length)
    padded = np.pad(signals, [(0, 0), (0, blocks * length - samples)])
    drive = padded.reshape(count, blocks, length)
    powers = [C]
    for _ in range(length - 1):
        powers.append(powers[-1] @ A)
    pushes = np.tensordot(drive, np.array(powers[::-1]), 1)  # each block's own share of its end
    state, leap = np.zeros_like(pushes), np.linalg.matrix_power(A, length)
    for block in range(1, blocks):
        state[:, block] = state[:, block - 1] @ leap + pushes[:, block - 1]
    states = np.empty((length, *state.shape))
    for n in range(length):
        states[n] = state
        state = (state.reshape(-1, len(A)) @ A).reshape(state.shape)
        state += drive[:, :, n, None, None] * C
    return states.transpose(1, 4, 3, 2, 0).reshape(count, len(A), len(C), -1)[..., :samples]


def _fade(samples: int, at_rest: bool) -> np.ndarray:
    """A window that falls to zero over the last fifth, and unless at rest, over the first."""
    rise = np.sin(np.pi / 2 * np.minimum(5 * np.arange(1, samples + 1) / samples, 1)) ** 2
    return rise[::-1] * (1 if at_rest else rise)


class Samples(Regression):
    """The equations are each trial's samples of each output, and then one for each of B and D.

    The unknowns are B and D, and then each trial's own: its offsets and any initial state.
    """

    def __init__(self, trials: list[Trial], at_rest: bool) -> None:
        self.outputs, self.inputs = trials[0].measured.shape[1], trials[0].applied.shape[1]
        self._applied, self._at_rest = [u for u, _ in trials], at_rest
        self._levels = [y[0] if at_rest else y.mean(0) for _, y in trials]
        self._size = np.linalg.norm(np.vstack([y - y.mean(0) for _, y in trials]))
        targets = [(y - level).T.ravel() for (_, y), level in zip(trials, self._levels)]
        self._targets = np.concatenate(targets) / self._size
        self.count = len(self._targets)
        ends = np.cumsum([0, *map(len, targets)])
        self._spans = list(map(slice, ends, ends[1:]))
        self._longest = max(map(len, self._applied))
        self.angles = 2 * np.pi * np.fft.rfftfreq(self._longest)[1:]
        # The input's spectrum is taken from its steps, faded out, so that a cut is not a jump.
        steps = [np.diff(u, axis=0, prepend=0 if at_rest else u[:1]) for u in self._applied]
        moved = np.sum(
            [self._spectrum(step.T * _fade(len(step), at_rest)) for step in steps], axis=0
        )
        self.weights = np.sqrt(averaged(moved + 1e-100)) / (2 * np.sin(self.angles / 2))

    def excited_band(self, model: Candidate, least: float = 0) -> float:
        """The angle up to which the input stands above the noise, and above `least` of its peak."""
        noise = self._size * np.sqrt(averaged(self.power(model.residual)))
        above = self.weights > np.maximum(noise, max(least * self.weights.max(), 1e-12))
        return float(self.angles[above].max(initial=0))

    def unknowns(self, order: int, timing: Timing) -> int:
        each = self.outputs + (0 if self._at_rest else order + timing.delay * self.outputs)
        return super().unknowns(order, timing) + each * len(self._spans)

    def _regressors(self, pair: Pair, timing: Timing, u: np.ndarray) -> list[np.ndarray]:
        """Those of B and D, and the trial's own, each as (unknowns, equations)."""
        samples, order = len(u), len(pair.A)
        delayed = np.pad(u.T, [(0, 0), (timing.delay, 0)])[:, :samples]
        filtered = self._filtered(pair, delayed)
        shared = filtered[:, timing.silent_states(self.outputs) : order if timing.degree else None]
        own = [np.eye(self.outputs)[..., None] * np.ones(samples)]
        if not self._at_rest:
            # What was applied before the log began is unknown, and comes out during the delay.
            own.append(state_outputs(pair, np.eye(1, samples + 1, timing.delay))[0, ..., 1:])
            early = np.eye(self.outputs)[:, None, :, None] * np.eye(timing.delay, samples)[:, None]
            own.append(early.reshape(-1, self.outputs, samples))
        equations = self.outputs * samples
        return [shared.reshape(-1, equations), np.concatenate(own).reshape(-1, equations)]

    def _filtered(self, pair: Pair, signals: np.ndarray) -> np.ndarray:
        direct = np.eye(self.outputs)[..., None] * signals[:, None, None]
        return np.concatenate([state_outputs(pair, signals), direct], axis=1)

    def design(self, pair: Pair, timing: Timing) -> Design:
        parts = [self._regressors(pair, timing, u) for u in self._applied]
        common, each = (len(rows) for rows in parts[0])
        regressors = np.zeros((common + each * len(parts), self.count + common))
        for index, (span, (shared, own)) in enumerate(zip(self._spans, parts)):
            regressors[:common, span] = shared
            regressors[common + each * index :][:each, span] = own
        # For an output-normal pair, the size of B and D is that of the whole response.
        caution = self._size * np.sqrt(_CAUTION / (self.outputs * self.inputs))
        regressors[:common, self.count :] = caution * np.eye(common)
        unseen = np.arange(self.count + common) >= self.count
        return Design(regressors, np.pad(self._targets, (0, common))[None], unseen, np.zeros(0))

    def _split(self, model: Candidate) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of B and D, and those of each trial."""
        rows = model.order + self.outputs * (1 - model.timing.degree)
        shared, own = np.split(model.coefficients[0], [rows * self.inputs])
        return shared, own.reshape(len(self._spans), -1)

    def sensitivities(
        self, model: Candidate, design: Design, signal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        effects = np.zeros(((model.order + self.outputs) * self.outputs, *signal.shape))
        for span, own in zip(self._spans, self._split(model)[1]):
            fed = signal[0, span].reshape(self.outputs, -1) - own[: self.outputs, None]
            fed[:, : model.timing.delay] = 0
            filtered = self._filtered(model.pair, fed).swapaxes(0, 1)
            effects[:, 0, span] = filtered.reshape(len(effects), -1)
        return effects, np.zeros((model.order, self.outputs))

    def input_matrices(self, model: Candidate) -> tuple[np.ndarray, np.ndarray]:
        return self.unpacked(self._size * self._split(model)[0].reshape(self.inputs, -1), model)

    def simulated(self, model: Candidate, applied: list[np.ndarray]) -> list[np.ndarray]:
        """The model's output for each trial's input, which may go on beyond the data."""
        shared, owns = self._split(model)
        outputs = []
        for u, own, level in zip(applied, owns, self._levels):
            forced, free = self._regressors(model.pair, model.timing, u)
            y = self._size * (shared @ forced + own @ free)
            outputs.append(y.reshape(self.outputs, -1).T + level)
        return outputs

    def _spectrum(self, channels: np.ndarray) -> np.ndarray:
        lines = np.fft.rfft(channels, self._longest)[:, 1:]
        return 2 * np.sum(np.abs(lines) ** 2, axis=0) / self._longest

    def power(self, residual: np.ndarray) -> np.ndarray:
        parts = [residual[0, span].reshape(self.outputs, -1) for span in self._spans]
        return np.sum([self._spectrum(part) for part in parts], axis=0)

    def noise(self, residual: np.ndarray) -> np.ndarray:
        return averaged(self.power(residual)) * len(self.angles) / self.count
