"""`fit`: a plant from a measured frequency response or from logged trials.

This module reads and checks the data, and words the warnings. The fit itself is made in
`ilcjax.fitting`.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ilcjax.api.experiment_logs import Log, opened_logs
from ilcjax.api.measuring import MeasuredLines
from ilcjax.api.trial_cuts import Source, Start, common_sample_time, cuts_of, trial_logs
from ilcjax.core.activity import doing, narrated
from ilcjax.core.checks import as_array
from ilcjax.core.errors import InputError, located
from ilcjax.files.models import FittedResponse
from ilcjax.files.reading import read_bytes
from ilcjax.files.responses import Response, checked_response, frequency_first, read_response
from ilcjax.files.selection import Cut
from ilcjax.files.signals import APPLIED_NAMES, MEASURED_NAMES, SignalFile
from ilcjax.fitting.estimate import SERIOUS_ERROR, Estimate, Fit, of_response
from ilcjax.fitting.hold import held
from ilcjax.fitting.response import fit_response, fit_with_either_weighting
from ilcjax.fitting.samples import Trial
from ilcjax.fitting.trials import TrialsFit, fit_trials
from ilcjax.plants.base import Plant
from ilcjax.plants.state_space import (
    as_fitted,
    as_sample_time,
    require_same_sample_time,
    state_space,
)
from ilcjax.report.phrases import listed

_POOR_MISFIT = 0.2  # a misfit that draws a warning
_MOST_RANGES = 4  # a warning names at most this many bands, and joins the closest to stay within it
_LONGEST_TAIL = 0.1  # the share of a trial by which its measured log may go on after the input
_INSTABILITIES = {
    "integrating": "the data look integrating, or slowly unstable: the response still rises at "
    "the lowest frequency, so no stable model fits below it",
    "unstable": "the data look unstable, or their phase leads as no causal system's can, "
    "so no stable model fits",
}


@runtime_checkable
class ResponseData(Protocol):
    """What python-control's `frd` returns."""

    omega: np.ndarray
    dt: float | bool | None


ResponseSource: TypeAlias = str | Path | MeasuredLines | ResponseData | tuple[ArrayLike, ArrayLike]


@dataclass(frozen=True, eq=False)
class FittedPlant:
    """What `fit` returns.

    Attributes:
        plant: The stable, discrete state-space plant. It is known as a fit, and carries the
            response that the data show, so that a design can be tested against them. Its
            `data_band` covers the misfit and the noise.
        misfit: The norm of the model's error, as a share of the data's. For trials it is the root
            mean square error in samples that were kept from the fit, over the output's standard
            deviation.
        order: The number of states, with those of any delay.
        relative_degree: The number of samples before the output responds.
        dt: The sample time.
        matrices: A, B, C and D by name.
        unseen: Whether the misfit is that of data that the fit did not see. It is false for a
            response, and where the samples that were kept from the fit repeat the others.
    """

    plant: Plant = field(repr=False)
    misfit: float
    order: int
    relative_degree: int
    dt: float
    matrices: dict[str, np.ndarray] = field(repr=False)
    unseen: bool = False


@dataclass(frozen=True, eq=False)
class Evidence:
    """A fit, and the response that its data show. A fit to trials also has those trials."""

    fit: Fit
    estimate: Estimate
    trials: Sequence[Trial] = ()
    trials_fit: TrialsFit | None = None

    @property
    def response(self) -> FittedResponse:
        """What is stored with the model, so that designs can be tested against the data."""
        estimate, imitates = self.estimate, bool(self.trials_fit and self.trials_fit.imitates)
        lines = estimate.frequencies, estimate.values, estimate.shown
        return FittedResponse(*lines, imitates, np.sqrt(estimate.variances))


def fit(
    response: ResponseSource | None = None,
    *,
    applied: Log | Sequence[Log] | None = None,
    measured: Log | Sequence[Log] | None = None,
    dt: float | None = None,
    order: int | None = None,
    relative: bool | None = None,
    applied_columns: list[str | int] | None = None,
    columns: list[str | int] | None = None,
    sheet: str | None = None,
    start: Start = None,
    resample: bool = False,
) -> FittedPlant:
    """Fit a stable, discrete state-space plant to a frequency response, or to logged trials.

    The model G minimises Σ ‖G(exp(2πj·f·dt)) − measured(f)‖² over the frequency points, or
    Σ ‖y − G·u‖² over the samples. Where that would drop a resonance that stands clear of the noise,
    the errors are weighted by frequency. A trial may have an offset, and may start in motion. About
    the last quarter of each is kept from the fit, to validate it. A delay is found from the data,
    and is exact in the model.

    Warnings name the frequencies at which the model misses the data, and those at which the
    response is lost in noise. It also warns if the data look unstable or integrating, if the
    misfit is above 20%, or if the model may only imitate one repeated move.

    Args:
        response: A file, what `frf` returns, python-control's `frd`, or the pair (frequencies in
            Hz, complex values). The values have the shape (points,) or (points, outputs, inputs).
            A continuous `frd` is sampled behind a zero-order hold. If the response states its
            deviation or its coherence, noisy points count less.
        applied: A trial's input, as a file or an array of shape (samples,) or (samples, inputs).
            For several trials, a list of files or of NumPy arrays.
        measured: The output of each, likewise. Row n of both is the same instant.
        dt: The sample time, if the data do not state it. Trials without one take 1.
        order: The number of states. By default, the fewest that fit as well as more would.
        relative: Whether to fit each point's relative error, which suits a response that spans
            decades. By default it is, where that adds little to the misfit.
        applied_columns: The columns of the applied logs, by name or by position counted from 0.
        columns: Those of the measured logs. Or those of a response's file: the frequency, the two
            parts, and optionally the deviation or the coherence. Or the name of one complex array.
        sheet: The name of the worksheet, for a workbook with numbers on several.
        start: The time of u(0) on the measured log's clock, in seconds or as a time of day. For
            several trials, one time or a list with one for each.
        resample: Whether to interpolate logs with other time steps linearly onto the times n·dt.

    Returns:
        The plant, with its order and misfit.

    Examples:
        >>> import ilcjax as ilc
        >>> import numpy as np
        >>> hertz = np.linspace(1, 400, 50)
        >>> z = np.exp(2j * np.pi * hertz * 0.001)
        >>> fitted = ilc.fit((hertz, 0.1 / (z * (z - 0.9))), dt=0.001)
        >>> fitted.order, fitted.relative_degree, fitted.misfit < 1e-9
        (2, 2, True)
    """
    with narrated():
        evidence = fit_with_evidence(
            response,
            applied,
            measured,
            dt,
            order,
            relative,
            applied_columns,
            columns,
            sheet,
            start,
            resample,
        )
    model = evidence.fit
    for warning in fit_warnings(evidence):
        warnings.warn(warning, stacklevel=2)
    plant = as_fitted(
        state_space(model.A, model.B, model.C, model.D, dt=model.dt), evidence.response
    )
    unseen = evidence.trials_fit is not None and not evidence.trials_fit.repeated
    return FittedPlant(
        plant, model.misfit, model.order, model.degree, model.dt, model.matrices, unseen
    )


def fit_with_evidence(
    response: ResponseSource | None,
    applied: Log | Sequence[Log] | None,
    measured: Log | Sequence[Log] | None,
    dt: float | None,
    order: int | None,
    relative: bool | None,
    applied_columns: list[str | int] | None,
    columns: list[str | int] | None,
    sheet: str | None,
    start: Start = None,
    resample: bool = False,
) -> Evidence:
    """As `fit`, but return the data beside the model, for a plot, and issue no warnings."""
    dt = as_sample_time(dt)
    if response is not None and applied is None and measured is None:
        given = {
            "applied_columns": applied_columns,
            "start": start is not None,
            "resample": resample,
        }
        for key in filter(given.get, given):
            raise InputError("is for logged trials, not for a response", key)
        with doing("Fitting a model"):
            return _of_response(response, dt, order, relative, sheet, columns)
    if response is not None or applied is None or measured is None:
        raise InputError("give either a response, or both the applied and the measured logs")
    if relative:
        raise InputError("is for a frequency response, not for logged trials", "relative")
    inputs = opened_logs(applied, "applied", APPLIED_NAMES, applied_columns, sheet)
    outputs = opened_logs(measured, "measured", MEASURED_NAMES, columns, sheet)
    if len(inputs) != len(outputs):
        raise InputError(f"has {len(outputs)} trials, but {len(inputs)} were applied", "measured")
    cuts = cuts_of(start, resample, len(inputs))
    dt = common_sample_time({"applied": inputs, "measured": outputs}, dt, resample)
    trials = _trials(inputs, outputs, cuts)
    with doing("Fitting a model"):
        result = fit_trials(trials, dt or 1.0, order=order)
    return Evidence(result.fit, result.estimate, trials, result)


def fit_warnings(evidence: Evidence) -> list[str]:
    """The reasons not to trust a fit, each as a clause for the user."""
    model, found = evidence.fit, []
    if model.instability:
        found.append(f"{_INSTABILITIES[model.instability]}; fit the closed loop instead")
    elif model.misfit > _POOR_MISFIT:
        found.append(
            f"the model misses the data by {model.misfit:.0%}; they may be noisy, nonlinear or "
            "unstable, or the order too low"
        )
    if evidence.trials_fit and evidence.trials_fit.imitates:
        peaks = listed([_number(peak) for peak in model.resonances])
        made_up = f", and its resonances at {peaks} Hz may not exist" if peaks else ""
        found.append(
            f"the input repeats one move, which cannot support a model: this one may only imitate "
            f"that move, with its friction and feedback{made_up}; add a trial with noise or a "
            "chirp, and log it where it enters the loop"
        )
    if missed := evidence.estimate.missed_bands():
        found.append(
            f"the model misses the data {_spans(missed)} Hz, by more than the noise and over "
            f"{SERIOUS_ERROR:.0%} of the response, so a law that inverts it may diverge there; "
            "keep the Q-filter below, or try another order"
        )
    if lost := evidence.estimate.lost_bands():
        cause, remedy = "", "measure it with a larger input or more averages"
        if evidence.trials_fit:
            cause = ", where the input is too weak to show the response"
            remedy = "add a trial with a stronger noise or chirp"
        found.append(
            f"the response is lost in the noise {_spans(lost)} Hz{cause}, so the model is a "
            "guess there and may lack a resonance; keep the Q-filter from passing it, or "
            f"{remedy}"
        )
    return found


def _spans(ranges: list[tuple[float, float]]) -> str:
    """Frequency bands in words."""
    ranges = list(ranges)
    while len(ranges) > _MOST_RANGES:
        i = int(np.argmin([after[0] / before[1] for before, after in pairwise(ranges)]))
        ranges[i : i + 2] = [(ranges[i][0], ranges[i + 1][1])]
    return listed([f"from {_number(low)} to {_number(high)}" for low, high in ranges])


def _number(frequency: float) -> str:
    return f"{frequency:.0f}" if frequency >= 100 else f"{frequency:.3g}"


def _of_response(
    source: ResponseSource,
    dt: float | None,
    order: int | None,
    relative: bool | None,
    sheet: str | None,
    columns: list[str | int] | None,
) -> Evidence:
    """Read a frequency response and fit it."""
    with located(file=str(source) if isinstance(source, str | Path) else ""):
        response = _as_response(source, sheet, columns)
        require_same_sample_time(response.sample_time, dt)
        dt = response.sample_time or dt
        if dt is None:
            raise InputError("must be given, as the response states no sample time", "dt")
        frequencies, values, deviations = response.frequencies, response.values, response.deviations
        if isinstance(source, ResponseData) and source.dt == 0:  # an analogue plant
            frequencies, values = held(frequencies, values, dt)
        if relative is None:
            model = fit_with_either_weighting(frequencies, values, dt, order, deviations)
        else:
            model = fit_response(
                frequencies, values, dt, order=order, relative=relative, deviations=deviations
            )
        return Evidence(model, of_response(model, frequencies, values, deviations))


def _as_response(
    source: ResponseSource, sheet: str | None, columns: list[str | int] | None
) -> Response:
    if isinstance(source, str | Path):
        return read_response(read_bytes(Path(source)), Path(source).suffix, sheet, columns)
    if columns:
        raise InputError("is for a file, but the response is given as numbers", "columns")
    if isinstance(source, MeasuredLines):
        return source.response
    with located("response"):
        if isinstance(source, ResponseData):
            # python-control renamed `fresp` in 0.10.2.
            values = getattr(source, "frdata" if hasattr(source, "frdata") else "fresp")
            own = float(source.dt) if source.dt and source.dt is not True else None
            return checked_response(source.omega / (2 * np.pi), values.transpose(2, 0, 1), own)
        try:
            hertz, values = source
            values = np.asarray(values, complex)
        except (TypeError, ValueError):
            cause = "must be a file, python-control's frd, or the pair (frequencies, values)"
            raise InputError(cause) from None
        frequencies = np.ravel(as_array(hertz, "frequencies", float))
        values = frequency_first(values, len(frequencies), False, "values")
        return checked_response(frequencies, values, None)


def _trials(inputs: list[Source], outputs: list[Source], cuts: list[Cut | None]) -> list[Trial]:
    """Pair the applied and the measured logs, and check that their shapes agree."""
    trials: list[Trial] = []
    for applied, measured, cut in zip(inputs, outputs, cuts):
        logs = trial_logs({"applied": applied, "measured": measured}, cut)
        u, y = logs["applied"].values, logs["measured"].values
        names = [log.path if isinstance(log, SignalFile) else "" for log in (applied, measured)]
        if not len(u) <= len(y) <= len(u) * (1 + _LONGEST_TAIL):
            cause = f"has {len(y)} rows, but {len(u)} were applied in trial {len(trials) + 1}"
            if len(y) > len(u) and names[1]:
                cause += "; `start` cuts the trial from a longer log"
            raise InputError(cause, "measured", names[1])
        if np.array_equal(u, y):
            cause = "is the same as the applied log; choose the columns of each"
            raise InputError(cause, "measured", names[1])
        trials.append(Trial(u, y[: len(u)]))
        for key, name, first, signal in zip(Trial._fields, names, trials[0], trials[-1]):
            if signal.shape[1] != first.shape[1]:
                cause = f"has {signal.shape[1]} channels, but the first trial has {first.shape[1]}"
                raise InputError(cause, key, name)
    return trials
