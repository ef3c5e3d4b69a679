"""`excite` and `frf`: the input for an experiment, and the frequency response that its logs show.

This module reads and checks the data, and words the warnings. The mathematics is in
`ilcjax.fitting`.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ilcjax.api.experiment_logs import Log, opened_logs
from ilcjax.api.trial_cuts import Source, Start, common_sample_time, cuts_of, trial_logs
from ilcjax.core import size_limits
from ilcjax.core.activity import doing, narrated
from ilcjax.core.checks import as_array, as_count, as_scalar, require_sign
from ilcjax.core.errors import InputError, located
from ilcjax.files.responses import Response, encoded_response
from ilcjax.files.selection import Cut
from ilcjax.files.signals import APPLIED_NAMES, MEASURED_NAMES, SignalFile
from ilcjax.files.signals import Log as ReadLog
from ilcjax.files.writing import deliver
from ilcjax.fitting import nonparametric, periods
from ilcjax.fitting.multisine import crest_factor, multisines
from ilcjax.fitting.nonparametric import Experiment, Lines, Steady

_HIGH_CREST = 2.0  # a crest factor that draws a warning
_MOST_INPUTS = 64  # only to catch a slip, as each input adds a file
_ON_A_LINE = 1e-6  # a band's end that is this share off a line, as by rounding, includes it
_USUAL_NAMES = {
    "applied": APPLIED_NAMES,
    "measured": MEASURED_NAMES,
    "actuator": ("actuator", *APPLIED_NAMES),
}
_CLEAR = 3  # the standard deviations by which a response must exceed zero to count as measured
_STILL = 1e-5  # a transient of this share of the output is worth no warning, as in a simulation
_FEW_LINES = 12  # so many may scatter around a sharp resonance

Logs = Log | Sequence[Log]
Columns = list[str | int] | None


@dataclass(frozen=True, eq=False)
class MeasuredLines:
    """What `frf` returns. `fit` takes it as its response.

    Attributes:
        frequencies: The excited lines in Hz, rising.
        values: The complex response, of shape (lines, outputs, inputs).
        std: The standard deviation of each complex value, which is the RMS of |error|.
        coherence: The share of each output's power that the inputs explain, as (lines, outputs).
        dt: The sample time.
        method: "periodic", "local-polynomial" or "welch".
        averages: The number of periods, or of overlapping segments, in all experiments together.
        transient: For each periodic experiment, the number of periods that were left out.
    """

    frequencies: np.ndarray = field(repr=False)
    values: np.ndarray = field(repr=False)
    std: np.ndarray = field(repr=False)
    coherence: np.ndarray = field(repr=False)
    dt: float
    method: str
    averages: int
    transient: tuple[int, ...] = ()

    @property
    def response(self) -> Response:
        """The lines as they would be read from a file."""
        return Response(self.frequencies, self.values, self.dt, self.std)

    def save(self, path: str | Path) -> None:
        """Write the response as the command does, to a .csv, .tsv, .mat or .npz file."""
        deliver(Path(path), encoded_response(Path(path), self.response))


def excite(
    *,
    dt: float,
    period: int,
    periods: int,
    band: Sequence[float],
    amplitude: float,
    inputs: int = 1,
    seed: int = 0,
) -> np.ndarray:
    """Design a multisine with a low crest factor, as the input of an experiment for `frf`.

    It is u(n) = Σ a·cos(2π·k·n/period + φₖ), over every line k/(period·dt) in the band. It has no
    offset, so no line at 0 Hz. The phases are chosen for a low peak, and a warning says so if the
    peak is still twice the RMS.

    Args:
        dt: The sample time.
        period: The number of samples in a period.
        periods: The number of periods.
        band: The lowest and the highest frequency in Hz. Both are included.
        amplitude: The peak, which is the largest absolute value.
        inputs: The number of the plant's inputs. There are as many experiments, and they are
            orthogonal at each line.
        seed: Another seed gives other phases. Experiments with several seeds show `frf` how far a
            nonlinear machine's response depends on its input.

    Returns:
        The signal, of shape (samples,). For several inputs, (experiments, samples, inputs).

    Examples:
        >>> import ilcjax as ilc
        >>> u = ilc.excite(dt=0.001, period=200, periods=3, band=(5, 100), amplitude=2)
        >>> u.shape, float(abs(u).max()), bool(abs(u).max() < 1.6 * u.std())
        ((600,), 2.0, True)
    """
    with narrated():
        signals, _, warned = excitation(dt, period, periods, band, amplitude, inputs, seed)
    for warning in warned:
        warnings.warn(warning, stacklevel=2)
    return signals[0, :, 0] if len(signals) == 1 else signals


def excitation(
    dt: float,
    period: int,
    count: int,
    band: Sequence[float],
    amplitude: float,
    inputs: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """As `excite`, but return (experiments, samples, inputs), the lines in Hz, and the warnings."""
    dt, amplitude = _positive(dt, "dt"), _positive(amplitude, "amplitude")
    period = as_count(period, "period", size_limits.HORIZON, 2)
    count = as_count(count, "periods", size_limits.HORIZON, 1)
    inputs = as_count(inputs, "inputs", _MOST_INPUTS, 1)
    size = period * count * inputs**2
    size_limits.require_within(size, size_limits.HORIZON, "the number of values", "periods")
    lines = _lines_in(band, period, dt)
    with doing("Choosing the phases"):
        signals = multisines(period, lines, inputs, as_count(seed, "seed", 2**63))
    warned: list[str] = []
    if round(crest := crest_factor(signals), 2) >= _HIGH_CREST:
        warned.append(
            f"the crest factor is {crest:.2f}, as so few lines leave little choice of phases; "
            "widen the band, or lengthen the period"
        )
    return amplitude * np.tile(signals, (1, count, 1)), lines / (period * dt), warned


def _positive(value: float, key: str) -> float:
    require_sign(number := as_scalar(value, key), key, zero_allowed=False)
    return float(number)


def _lines_in(band: Sequence[float], period: int, dt: float) -> np.ndarray:
    """The DFT bins of a period that lie in the band."""
    ends = np.asarray(as_array(band, "band", float))
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise InputError("needs two frequencies, the lower one first", "band")
    low, high = ends
    if low < 0 or high * dt > 0.5 * (1 + _ON_A_LINE):
        raise InputError(
            f"runs from {low:g} to {high:g} Hz, but must lie between 0 and the Nyquist frequency, "
            f"which is {0.5 / dt:g} Hz at dt = {dt:g}",
            "band",
        )
    first = max(math.ceil(low * dt * period * (1 - _ON_A_LINE)), 1)
    last = min(math.floor(high * dt * period * (1 + _ON_A_LINE)), period // 2)
    if first > last:
        raise InputError(
            f"holds no line of the period, whose lines are {1 / (period * dt):g} Hz apart; "
            "widen it, or lengthen the period",
            "band",
        )
    return np.arange(first, last + 1)


def frf(
    applied: Logs,
    measured: Logs,
    *,
    dt: float | None = None,
    period: int | None = None,
    actuator: Logs | None = None,
    segment: int | None = None,
    applied_columns: Columns = None,
    columns: Columns = None,
    actuator_columns: Columns = None,
    sheet: str | None = None,
    start: Start = None,
    resample: bool = False,
) -> MeasuredLines:
    """Estimate a frequency response and its standard deviation from logged experiments.

    With a `period`, the response is Y/U at each excited line. The spectra are the means of the
    whole periods after the transient, whose end is found from the data, and the deviation is from
    the scatter between those periods. Without one, it is Welch's estimate S_yu/S_uu.

    Warnings say if the transient has not ended, if there is only one period, if the machine
    distorts the input, and if most of the response is lost in noise.

    Args:
        applied: The excitation, as a file or an array of shape (samples,) or (samples, inputs).
            For several experiments, a list of files or of arrays, or what `excite` returns.
        measured: The output of each experiment, likewise. Row n of all logs is the same instant.
        dt: The sample time, if no log states it.
        period: The excitation's period in samples.
        actuator: In closed loop, the whole input of the plant in each experiment. The response is
            then that from it to the output, without the bias that feedback of noise would cause.
        segment: The length of Welch's segments in samples. By default it is a power of two, and
            about an eighth of the log.
        applied_columns: The columns of the applied logs, by name or by position counted from 0.
        columns: Those of the measured logs.
        actuator_columns: Those of the actuator's logs.
        sheet: The name of the worksheet, for a workbook with numbers on several.
        start: The time of u(0) on the measured log's clock, in seconds or as a time of day. For
            several experiments, one time or a list with one for each.
        resample: Whether to interpolate logs with other time steps linearly onto the times n·dt.

    Returns:
        The lines, with their deviation and coherence.

    Examples:
        >>> import ilcjax as ilc
        >>> import scipy.signal
        >>> u = ilc.excite(dt=0.001, period=100, periods=4, band=(10, 250), amplitude=1)
        >>> y = scipy.signal.lfilter([0, 1], [1, -0.5], u)
        >>> found = ilc.frf(u, y, dt=0.001, period=100)
        >>> found.transient, float(found.frequencies[-1]), complex(found.values[-1, 0, 0].round(6))
        ((1,), 250.0, (-0.4-0.8j))
    """
    logs = {"applied": applied, "measured": measured, "actuator": actuator}
    chosen = {"applied": applied_columns, "measured": columns, "actuator": actuator_columns}
    with narrated():
        found, warned = response_of(logs, chosen, sheet, dt, period, segment, start, resample)
    for warning in warned:
        warnings.warn(warning, stacklevel=2)
    return found


def response_of(
    logs: dict[str, Logs | None],
    columns: dict[str, Columns],
    sheet: str | None,
    dt: float | None,
    period: int | None,
    segment: int | None,
    start: Start = None,
    resample: bool = False,
) -> tuple[MeasuredLines, list[str]]:
    """As `frf`, with the logs and their columns by role, but return the warnings too."""
    if period is not None and segment is not None:
        raise InputError("is for Welch's method, so it does not go with a period", "segment")
    if columns["actuator"] and logs["actuator"] is None:
        raise InputError("is given without an actuator's log", "actuator_columns")
    opened = {
        key: opened_logs(given, key, _USUAL_NAMES[key], columns[key], sheet)
        for key, given in logs.items()
        if given is not None or key != "actuator"
    }
    cuts = cuts_of(start, resample, len(opened["applied"]))
    dt = common_sample_time(opened, None if dt is None else _positive(dt, "dt"), resample)
    if dt is None:
        raise InputError("must be given, as no log has times or states a sample time", "dt")
    experiments, warned = _experiments(opened, cuts)
    names = [_name(log) for log in opened["applied"]]
    with doing("Estimating the response"):
        if period is None:
            found = _by_segments(experiments, segment, dt, names, warned)
        else:
            found = _by_periods(experiments, period, dt, names, warned)
    lost = np.all(np.abs(found.values) <= _CLEAR * found.std, axis=2).mean(0).max()
    if lost > 0.5:
        warned.append(
            f"the response is lost in the noise at {lost:.0%} of the lines; check that the logs "
            "belong together, or use a larger input, a narrower band or a longer experiment"
        )
    return found, list(dict.fromkeys(warned))


def _name(log: Source) -> str:
    return log.path if isinstance(log, SignalFile) else ""


def _samples(read: ReadLog, name: str, key: str, warned: list[str]) -> np.ndarray:
    """A log's values. Swapped logs would give the plant's inverse, so its heading is checked."""
    other = "applied" if key == "measured" else "measured"
    if read.stems and read.stems <= set(_USUAL_NAMES[other]):
        suggests = f"its heading '{read.names[0]}' suggests the {other} log"
        warned.append(f"{name}: {suggests}, but it was given as the {key} one")
    return read.values


def _experiments(
    opened: dict[str, list[Source]], cuts: list[Cut | None]
) -> tuple[list[Experiment], list[str]]:
    """Read the logs, and check that they belong together. Any warnings come second."""
    signals: dict[str, list[np.ndarray]] = {}
    warned: list[str] = []
    for key, logs in opened.items():
        if len(logs) != len(opened["applied"]):
            cause = f"needs a log for each of the {len(opened['applied'])} applied"
            raise InputError(f"{cause}, but has {len(logs)}", key)
    read = [
        trial_logs({key: logs[index] for key, logs in opened.items()}, cut)
        for index, cut in enumerate(cuts)
    ]
    for key, logs in opened.items():
        signals[key] = []
        for index, log in enumerate(logs):
            with located(key, _name(log)):
                signal = _samples(read[index][key], _name(log), key, warned)
                signals[key].append(signal)
                u = signals["applied"][index]
                first = signals["measured" if key == "measured" else "applied"][0]
                if key == "measured" and len(signal) == len(u) + 1:  # y(0) to y(N), as for `step`
                    warned.append(
                        f"{_name(log) or key}: has one row more than was applied; its first row "
                        "was taken as y(0), and its last was left out"
                    )
                    signal = signals[key][index] = signal[:-1]
                if len(signal) != len(u):
                    can_cut = len(signal) > len(u) and _name(log)
                    advice = "; `start` cuts it from a longer log" if can_cut else ""
                    raise InputError(
                        f"has {len(signal)} rows, but {len(u)} were applied; the logs of an "
                        f"experiment must be of equal length{advice}"
                    )
                if signal.shape[1] != first.shape[1]:
                    raise InputError(f"has {signal.shape[1]} channels, but needs {first.shape[1]}")
                if key == "measured" and np.array_equal(u, signal):
                    raise InputError("is the same as the applied log; choose the columns of each")
        moves = np.any([np.ptp(signal, axis=0) > 0 for signal in signals[key]], axis=0)
        if not moves.all():
            which = f"its channel {np.argmin(moves) + 1} " if len(moves) > 1 else ""
            cause = "shows no response" if key == "measured" else "was not excited"
            raise InputError(f"{which}is constant, so it {cause}", key, _name(logs[0]))
    for log, u in zip(opened["applied"], signals["applied"]):
        if not np.ptp(u, axis=0).any():
            raise InputError("is constant, so it was not excited", "applied", _name(log))
    actuators = signals.get("actuator", signals["applied"])
    if any(map(np.array_equal, actuators, signals["measured"])):
        cause = "is the same as the measured log; choose the columns of each"
        raise InputError(cause, "actuator", _name(opened["actuator"][0]))
    if "actuator" in signals and any(map(np.array_equal, actuators, signals["applied"])):
        warned.append(
            "the actuator's log is the same as the applied one, so the response is not that of "
            "the open plant unless the loop was open; choose the columns of each"
        )
    return list(map(Experiment, signals["applied"], actuators, signals["measured"])), warned


def _moving(applied: np.ndarray) -> np.ndarray:
    """The inputs that an experiment excites. It may leave some to the other experiments."""
    return applied[:, np.ptp(applied, axis=0) > 0]


def _by_periods(
    experiments: list[Experiment], period: int, dt: float, names: list[str], warned: list[str]
) -> MeasuredLines:
    period = as_count(period, "period", size_limits.HORIZON, 2)
    parts: list[Steady] = []
    for name, experiment in zip(names, experiments):
        u = _moving(experiment.applied)
        if len(u) < period:
            raise InputError(f"is {period}, but the log has only {len(u)} rows", "period", name)
        if not periods.repeats(u, period):
            own = periods.own_period(u)
            advice = f"it repeats every {own}" if own else "leave it out for an input without one"
            cause = f"does not fit, as the input does not repeat every {period} samples; {advice}"
            raise InputError(cause, "period", name)
        parts.append(part := nonparametric.steady_part(experiment, period))
        where = f"{name}: " if name else ""
        if extra := len(u) % period:
            warned.append(f"{where}the first {extra} rows are no whole period, and were left out")
        if len(u) < 2 * period:
            warned.append(
                f"{where}one period cannot show a transient, so it was taken as steady, and the "
                "deviation comes from the scatter between neighbouring lines; log several periods"
            )
        elif not part.settled and _last_change(experiment.measured, period) > _STILL:
            warned.append(
                f"{where}the transient has not ended by the last period, so the response may be "
                "off by more than its deviation; log more periods, or lengthen them"
            )
    with located(file=names[0] if len(names) == 1 else ""):
        lines, is_smoothed = nonparametric.of_periods(
            parts, period, experiments[0].applied.shape[1]
        )
    if is_smoothed:
        warned.append(
            "there are fewer independent experiments than inputs, so the response is smoothed "
            "over neighbouring lines, which blunts a narrow resonance"
        )
    elif (rough := lines.cycles[nonparametric.distorted(lines)] / dt).size > _FEW_LINES:
        warned.append(
            f"between {rough[0]:.4g} and {rough[-1]:.4g} Hz the lines scatter by far more than "
            "their deviation, as from friction or other distortion that repeats in each period; "
            "to include it in the deviation, add experiments from `excite` with other seeds"
        )
    method, used = "local-polynomial" if is_smoothed else "periodic", sum(p.used for p in parts)
    return _in_hertz(lines, dt, method, used, tuple(part.dropped for part in parts))


def _last_change(signal: np.ndarray, period: int) -> float:
    """The largest change between the last two periods, as a share of a channel's range."""
    change = np.ptp(signal[-period:] - signal[-2 * period : -period], axis=0)
    return float(np.max(change / np.maximum(np.ptp(signal, axis=0), np.finfo(float).tiny)))


def _by_segments(
    experiments: list[Experiment],
    segment: int | None,
    dt: float,
    names: list[str],
    warned: list[str],
) -> MeasuredLines:
    lengths = [len(experiment.applied) for experiment in experiments]
    key = "applied" if segment is None else "segment"
    if segment is None:
        segment = nonparametric.segment_length(lengths, experiments[0].applied.shape[1])
    segment = as_count(segment, "segment", size_limits.HORIZON, nonparametric.SHORTEST_SEGMENT)
    if segment > min(lengths):
        cause = f"a segment of {segment} samples does not fit in the log's {min(lengths)} rows"
        raise InputError(cause, key, names[int(np.argmin(lengths))])
    with located(file=names[0] if len(names) == 1 else ""):
        lines, count = nonparametric.of_segments(experiments, segment)
    if own := periods.own_period(_moving(experiments[0].applied)):
        warned.append(
            f"the input repeats every {own} samples; give that as the period, as Welch's method "
            "leaks, and its deviation is too small for an input that repeats"
        )
    return _in_hertz(lines, dt, "welch", count)


def _in_hertz(
    lines: Lines, dt: float, method: str, averages: int, transient: tuple[int, ...] = ()
) -> MeasuredLines:
    cycles, values, variances, coherence = lines
    # Fifteen digits give 30 Hz and not 29.999999999999996.
    hertz = np.array([float(f"{frequency:.15g}") for frequency in cycles / dt])
    return MeasuredLines(
        hertz, values, np.sqrt(variances), coherence, dt, method, averages, transient
    )
