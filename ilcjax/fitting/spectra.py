"""The frequency response that logged trials show, and the spectrum of their noise.

A plain ratio of spectra would be spoilt by the trials' starts and ends. So the response is the
model's, plus what the model's errors still have of the input. A resonance that the model lacks is
in those errors, and so is the opposite of one that it has made up.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.ndimage import median_filter

from ilcjax.fitting.estimate import FLOOR, NOISE_LINES, Estimate
from ilcjax.fitting.regression import averaged
from ilcjax.fitting.repeats import has_few_lines
from ilcjax.fitting.result import Fit
from ilcjax.fitting.samples import Trial, fade

LINES = 512  # the same for logs of any length, so that their models share compiled code
_BINS = 3  # pooled for each input: fewer would not show the noise, and more would blunt a peak
# The fading window makes neighbouring bins alike. Their scatter then understates the noise, and
# pooling them gains less.
_WINDOW_LOSS = 1.4
_CLEAR = 4  # standard deviations; a line that is off by its whole size would refute an inverse
_LEAKAGE = 1e-3  # of a tone's amplitude, some thirty bins away from it
_WHITENING_ORDER = 16


class Spectra(NamedTuple):
    """`noise` and `signal` are the output's power at the estimate's lines, as (lines, outputs)."""

    estimate: Estimate
    noise: np.ndarray
    signal: np.ndarray


def of_trials(
    fit: Fit,
    trials: Sequence[Trial],
    simulated: Sequence[np.ndarray],
    at_rest: bool,
    periodic: bool = False,
) -> Spectra:
    """`simulated` is the model's output in each trial, and `at_rest` how the model starts them.

    `periodic` says that the input repeats.
    """
    length, inputs = max(len(trial.applied) for trial in trials), fit.B.shape[1]
    angles, bins, used = _bands(length, inputs)
    rows = used.sum(1) * len(trials)

    # A cut in a smooth input would pass for excitation, so it is faded slowly. A chirp must not be,
    # as its ends hold frequencies of their own.
    smooth = has_few_lines([np.diff(u, axis=0) for u, _ in trials])
    share = 1 / 5 if smooth else 1 / 16

    def banded(signals: list[np.ndarray]) -> np.ndarray:
        """As (lines, bins of all trials, channels). Steps are faded, so that a cut is no jump."""
        steps = [np.diff(x, axis=0, prepend=0 if at_rest else x[:1]) for x in signals]
        spectra = [np.fft.rfft(x * fade(len(x), at_rest, share)[:, None], length, 0) for x in steps]
        differencing = 2 * np.sin(np.pi * bins / length)
        return np.hstack([x[bins] * (used / differencing)[..., None] for x in spectra])

    U = banded([u for u, _ in trials])
    errors = banded([y - guess for (_, y), guess in zip(trials, simulated)])
    # The ridge gives a line without any input a huge variance, and not an undefined one.
    powers = np.mean(np.vstack([u for u, _ in trials]) ** 2, axis=0)
    U = U / np.sqrt(powers)
    gram = U.conj().mT @ U
    ridge = 1e-14 * np.trace(gram, axis1=1, axis2=2).real + 1e-24 * length
    inverse = np.linalg.inv(gram + ridge[:, None, None] * np.eye(inputs))
    correction = inverse @ U.conj().mT @ errors
    spare = np.maximum(rows - inputs, 1)[:, None]
    noise = np.sum(np.abs(errors - U @ correction) ** 2, axis=1) / spare
    noise /= 1 - 1 / (3 * spare)  # the median of such a mean of powers falls short by this much
    overlap = int(np.ceil(used.sum() / (length // 2)))
    # A drift rises steeply towards the first line, which a mirrored edge would hide.
    window = (NOISE_LINES * overlap // 4 * 2 + 1, 1)
    noise = np.max([median_filter(noise, window, mode=edge) for edge in ("mirror", "nearest")], 0)
    # Round-off is noise too, though its scatter may not show it.
    levels = np.max([np.abs(y).max(0) for _, y in trials], axis=0)
    noise = _WINDOW_LOSS * noise + (1e-14 * levels) ** 2 * length
    signal = np.sum(np.abs(banded([y - y[0] for _, y in trials])) ** 2, axis=1) / rows[:, None]
    if smooth and periodic:  # between a few tones there is only what the window leaks
        noise = np.maximum(noise, _LEAKAGE**2 * signal.max(0))
    frequencies = angles / (2 * np.pi * fit.dt)
    model = fit.response(frequencies)
    variances = noise[:, :, None] * (np.abs(inverse.diagonal(0, 1, 2)) / powers)[:, None]
    values = model + correction.mT / np.sqrt(powers)
    return Spectra(Estimate(frequencies, values, variances, model, _CLEAR, overlap), noise, signal)


def _bands(length: int, inputs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lines' angles, and for each a row of DFT bins, with whether each bin belongs to it.

    A long log gets closer lines at low frequencies, where its slow dynamics are.
    """
    last = length // 2
    exponent = np.clip(np.log(last / 2) / np.log(LINES), 1, 2)
    angles = np.pi * (np.arange(1, LINES + 1) / LINES) ** exponent
    centres = angles * length / (2 * np.pi)
    widths = np.minimum(np.maximum(np.ceil(np.gradient(centres)), _BINS * inputs), last)
    firsts = np.clip(np.round(centres - (widths - 1) / 2), 1, last + 1 - widths)
    offsets = np.arange(widths.max())
    return (
        angles,
        np.minimum(firsts[:, None] + offsets, last).astype(int),
        offsets < widths[:, None],
    )


def whitening_filter(spectra: Spectra, dt: float) -> np.ndarray:
    """The taps of a filter that evens out the noise, so that each frequency counts as it should.

    It is the error of a linear prediction of that noise. The outputs must be scaled alike.
    """
    angles = np.linspace(0, np.pi, 4 * LINES + 1)
    power = spectra.noise.sum(1) + FLOOR**2 * averaged(spectra.signal.sum(1))
    power = np.interp(angles, 2 * np.pi * dt * spectra.estimate.frequencies, power)
    correlation = np.fft.irfft(power + 1e-12 * power.max())[: _WHITENING_ORDER + 1]
    return np.append(1, -scipy.linalg.solve_toeplitz(correlation[:-1], correlation[1:]))
