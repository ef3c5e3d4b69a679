"""Reading the logs of one trial, and checking them before the next input is learnt from them.

With a horizon N, the input's log holds u(0), …, u(N − 1). The output is judged at the N samples
from y(shift), so its log has either those N rows or N + shift rows from y(0). The number of rows
says which, unless the user gives a start time, by which the trial is then cut from a longer log.

Two checks follow. `warn_of_mix_ups` looks for swapped or misaligned logs. `find` looks for
outliers, because a law that inverts the plant or differentiates the error turns one into a large
spike of input.

The test for outliers is our own. A run of w = 1, 2 or 3 samples is compared with three straight
lines: those extrapolated from the two samples on its left and from the two on its right, and the
chord across it. The run is an outlier if each of its samples lies above all three or below all
three, and is further from both extrapolated lines than

    √w · max(3·b, 4·B, 0.001·range, 3·q).

Here b is the largest second difference beside the run, B is the upper quartile of all the second
differences, both in magnitude, and q is the sensor's resolution. The error of a linear
extrapolation by one sample is a second difference, so b and B measure the deviation that curvature
and noise explain. The factors are choices: lower ones find smaller glitches, but give more false
alarms.
"""

import warnings
from collections.abc import Iterable, Sequence
from numbers import Number
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ilcjax.core.aliases import Numbers
from ilcjax.core.checks import as_array
from ilcjax.core.errors import InputError, located
from ilcjax.files.selection import Cut
from ilcjax.files.signals import APPLIED_NAMES, ERROR_NAMES, MEASURED_NAMES, Log, SignalFile
from ilcjax.metrics.edge_notes import end_spike

Given: TypeAlias = Numbers | str | Path
Source: TypeAlias = SignalFile | np.ndarray
Columns: TypeAlias = Sequence[str | int] | None

_USUAL_NAMES = {"applied": APPLIED_NAMES, "measured": MEASURED_NAMES, "error": ERROR_NAMES}

# The constants of the test for outliers.
_WIDEST = 3  # the largest w
_NEIGHBOURS = 4  # b is the largest of this many second differences on each side
_LOCAL, _OVERALL = 3.0, 4.0  # the factors of b and B
_NEGLIGIBLE = 1e-3  # the factor of the range, which leaves out the top and bottom 2% of the samples
_COUNTS = 3  # the factor of q
# At an end of the trial there is only one line, from which a fast transient deviates as an outlier
# does. So there b counts this many times more, and only single samples are tested.
_AT_AN_END = 5.0


class Frame(NamedTuple):
    """The samples that a trial's logs must cover.

    Attributes:
        horizon: N, the number of samples of the input.
        shift: The index of the first sample of the output that is judged.
        dt: The sample time.
        from_zero: Whether the output is needed from n = 0, and not only from `shift`.
    """

    horizon: int
    shift: int
    dt: float
    from_zero: bool = False


def opened(
    given: Given, key: str, dt: float | None, columns: Columns, sheet: str | None, kind: str = ""
) -> Source:
    """Open a log that the user gave as a path or as an array.

    Args:
        given: The path or the array.
        key: Its role, which names it in messages.
        dt: The sample time, if there is one.
        columns: The columns of a file that the user chose, if any.
        sheet: The worksheet that the user chose, if any.
        kind: "applied", "measured" or "error", if `key` is none of those.

    Returns:
        The file, not yet parsed, or the array as (rows, channels). A number or a function becomes
        an array with no axes, which is refused later, when the message can give the length needed.
    """
    if isinstance(given, str | Path):
        asked: list[str | int] = [columns] if isinstance(columns, str | int) else [*(columns or ())]
        usual = _USUAL_NAMES[kind or key]
        with located(key):
            file = SignalFile.open(
                Path(given), dt=dt or 1.0, columns=asked, sheet=sheet, usual_names=usual
            )
        file.dt_is_assumed, file.is_measured = dt is None, (kind or key) != "applied"
        file.if_too_long = "--start (`start` in Python) cuts the trial from a longer log"
        if key == "applied":  # the sheet is that of the other log
            file.spelling = {"columns": "`applied_columns`", "sheet": None}
        return file
    if columns:
        raise InputError("is an array, so it has no columns to choose; give a file", key)
    values = np.empty(()) if callable(given) else np.asarray(as_array(given, key), float)
    return values.reshape(len(values), -1) if values.ndim else values


def channel_count(source: Source, key: str) -> int:
    """Return the number of channels in a log. `key` names its role in any error."""
    if isinstance(source, np.ndarray):
        return source.shape[-1] if source.ndim else 1
    with located(key):
        return source.channel_count()


def output_log(source: Source, key: str, frame: Frame, channels: int, cut: Cut | None) -> Log:
    """Read the log of the output or of the error.

    Args:
        source: The opened log.
        key: Its role, for messages.
        frame: The samples that it must cover.
        channels: The plant's number of outputs.
        cut: How to take the trial from a longer log, or None to use every row.

    Returns:
        N rows from n = shift, or N + shift rows from n = 0.
    """
    end = frame.horizon + frame.shift
    wanted = range(0 if frame.from_zero else frame.shift, end)
    if cut:
        cut = cut._replace(samples=wanted)
    return _log(source, key, (frame.horizon, end), channels, cut)


def input_log(source: Source, output: Source, frame: Frame, channels: int, cut: Cut | None) -> Log:
    """Read the log of the applied input.

    A log of its own with N rows is taken as it is. If there is a `cut`, it applies to a file that
    also holds the output, and to any other that cannot be read whole but has times.

    Args:
        source: The opened log.
        output: The output's log, which may be the same file.
        frame: The samples that it must cover.
        channels: The plant's number of inputs.
        cut: How the trial is taken from the output's log, or None.

    Returns:
        N rows from n = 0.
    """
    is_shared = is_same_file(source, output)
    lengths = (frame.horizon, frame.horizon + frame.shift if is_shared else frame.horizon)
    try:
        log = _log(source, "applied", lengths, channels, None)
    except InputError:
        if cut is None or isinstance(source, np.ndarray) or not (is_shared or source.time_step()):
            raise
    else:
        if not (cut and is_shared):
            return log._replace(values=log.values[: frame.horizon])
    assert cut is not None
    return _log(source, "applied", lengths, channels, cut._replace(samples=range(frame.horizon)))


class Run(NamedTuple):
    """One log of a trial's output or error. `name` is its path, or for an array its argument."""

    name: str
    source: Source
    log: Log


def listed(repeats: Sequence[Given] | Given | None) -> list[Given]:
    """Return the logs in `repeats`, which is a list of them or one path."""
    if repeats is None:
        return []
    if isinstance(repeats, str | Path):
        return [repeats]
    cause = "must be a list of logs, each a file or an array"
    if not isinstance(repeats, Iterable) or getattr(repeats, "ndim", 1) == 0:
        raise InputError(cause, "repeats")
    found: list[Given] = list(repeats)
    if any(isinstance(one, Number) or getattr(one, "ndim", 1) == 0 for one in found):
        raise InputError(f"{cause}; put a single one in brackets", "repeats")
    return found


def is_new_run(run: Run, earlier: Sequence[Run]) -> bool:
    """Check a repeat against the trial's logs so far, and return whether to count it.

    Args:
        run: The repeat.
        earlier: The trial's own log, and the repeats that have been counted.

    Returns:
        False, with a warning, for a copy of one of them. It would make the noise seem smaller.

    Raises:
        InputError: If it is the same file as one of them, or has another length.
    """
    key, file = ("repeats", run.name) if isinstance(run.source, SignalFile) else (run.name, "")
    rows, needed = len(run.log.values), len(earlier[0].log.values)
    if rows != needed:
        cause = f"has {rows} rows, but {earlier[0].name} has {needed}"
        raise InputError(f"{cause}; log every repeat over the same samples", key, file)
    for other in earlier:
        if is_same_file(run.source, other.source):
            raise InputError("is given twice, but each repeat needs a run of its own", key, file)
        if np.array_equal(run.log.values, other.log.values):
            warnings.warn(
                f"{run.name}: has the same values as {other.name}, so it is the same log given "
                "twice, and counts once",
                stacklevel=4,
            )
            return False
    return True


def warn_of_mix_ups(
    logs: dict[str, Log], sources: dict[str, Source], frame: Frame, is_aligned: bool
) -> None:
    """Warn of logs that seem to hold another signal, or other samples, than they were taken for.

    Args:
        logs: The logs by role: first "applied", and then "measured" or "error".
        sources: Where each came from, by the same roles.
        frame: The samples that they cover.
        is_aligned: Whether the user gave the start, so that the alignment need not be checked.
    """
    (_, applied), (key, output) = logs.items()
    messages = [] if is_aligned else alignment_warnings(applied.first_time, output, frame)
    if is_same_file(*sources.values()) and applied.names == output.names:
        messages.append(
            "the same columns were read as the applied input; choose them with `columns`"
        )
    for message in messages:
        warnings.warn(f"{getattr(sources[key], 'path', key)}: {message}", stacklevel=4)
    for role, log in logs.items():
        file = sources[role]
        if not log.stems or not isinstance(file, SignalFile):
            continue
        for other, usual in _USUAL_NAMES.items():
            if other != role and log.stems <= set(usual):
                warnings.warn(
                    f"{file.path}: its heading '{log.names[0]}' suggests --{other}, "
                    f"but it was given as --{role}",
                    stacklevel=4,
                )


def alignment_warnings(
    origin: float | None, output: Log, frame: Frame, option: str = "--start (`start` in Python)"
) -> list[str]:
    """Check that a log's times and its length imply the same first sample.

    Args:
        origin: The time of u(0), if it is known. Otherwise it is taken as 0.
        output: The log of the output or the error.
        frame: The samples that it covers.
        option: How the user can give the trial's start.

    Returns:
        A warning if they do not.
    """
    if output.first_time is None:
        return []
    by_rows = frame.horizon + frame.shift - len(output.values)
    by_time = round((output.first_time - (origin or 0.0)) / frame.dt)
    # A difference of over a tenth of the trial is put down to clocks with different origins.
    if not 0 < abs(by_time - by_rows) <= max(frame.shift + 1, frame.horizon // 10):
        return []
    return [
        f"its times say that its first row is y({by_time}), but with {len(output.values)} rows and "
        f"a shift of {frame.shift} it was taken as y({by_rows}); if the times are right, the "
        f"alignment is wrong: log up to y({frame.horizon + frame.shift - 1}), and give {option}"
    ]


def _log(source: Source, key: str, lengths: tuple[int, int], channels: int, cut: Cut | None) -> Log:
    if isinstance(source, SignalFile):
        with located(key):
            return source.log(lengths, channels, cut)
    if cut:
        raise InputError("is an array, so it has no clock for `start` or `resample`", key)
    if not source.ndim:
        raise InputError(f"must be a signal of {lengths[0]} rows", key)
    if len(source) not in lengths:
        from_zero = f" or {lengths[1]} (from n = 0)" if lengths[1] > lengths[0] else ""
        raise InputError(f"has {len(source)} rows, but needs {lengths[0]}{from_zero}", key)
    if source.shape[1] != channels:
        raise InputError(f"has {source.shape[1]} channels, but the plant has {channels}", key)
    return Log(source, range(1, len(source) + 1), [], [], None)


def is_same_file(one: Source, other: Source) -> bool:
    """Return whether two logs are one file, under whatever names."""
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return False
    return Path(one.path).samefile(other.path)


class Outlier(NamedTuple):
    """A sample of one channel. `height` is its distance from the nearer extrapolated line."""

    sample: int
    channel: int
    height: float


def find(error: np.ndarray, reference: np.ndarray) -> list[Outlier]:
    """Find the outliers in a trial's error, by the test in this module's docstring.

    Args:
        error: The error, of shape (N, channels).
        reference: The reference, of the same shape. A pulse that it has too is no outlier.

    Returns:
        The outliers, with the largest first.
    """
    found = []
    for channel, (e, r) in enumerate(zip(error.T, reference.T)):
        deviations = _deviations(e, _resolution(r - e))
        deviations[_deviations(r, 0.0) != 0] = 0
        for n in np.flatnonzero(deviations):
            found.append(Outlier(int(n), channel, float(deviations[n])))
    return sorted(found, key=lambda outlier: -outlier.height)


def _deviations(signal: np.ndarray, resolution: float) -> np.ndarray:
    """Return each outlier's distance from the nearer line, and zero for every other sample."""
    count, margin = len(signal), _NEIGHBOURS + 2
    deviations = np.zeros(count)
    if count < 2 * margin:
        return deviations
    low, high = np.percentile(signal, [2, 98])
    floor = max(
        _OVERALL * np.percentile(np.abs(np.diff(signal, 2)), 75),
        _NEGLIGIBLE * (high - low),
        _COUNTS * resolution,
        1e-9 * np.abs(signal).max(),  # round-off in a signal that is otherwise flat
    )
    # NaN beyond the ends makes that side's line NaN, which `fmin` and `fmax` pass over.
    padded = np.pad(signal, margin, constant_values=np.nan)
    for width in range(1, _WIDEST + 1):
        # Row n has the run that starts at sample n, with a margin on each side.
        windows = sliding_window_view(padded, width + 2 * margin)
        run = windows[:, margin : margin + width]
        left, left_curvature = _extrapolated(windows[:, :margin], width)
        right, right_curvature = _extrapolated(windows[:, -margin:][:, ::-1], width)
        offsets = np.stack([run - left, run - right[:, ::-1]])
        distances = np.fmin.reduce(np.abs(offsets), 0)
        one_sided = np.isnan(offsets).any((0, 2))
        curvature = np.fmax(left_curvature, right_curvature) * np.where(one_sided, _AT_AN_END, 1)
        is_far = distances.min(1) > np.fmax(_LOCAL * curvature, floor) * np.sqrt(width)
        # A sample within a step lies between the two lines.
        is_step = (offsets[0] * offsets[1] < 0).any(1)
        # One at a sharp corner leaves both lines too, but lies on the other side of the chord.
        before, after = windows[:, margin - 1, None], windows[:, margin + width, None]
        chord = before + (after - before) * np.arange(1, width + 1) / (width + 1)
        is_corner = ((run - chord) * offsets[0] < 0).any(1)
        is_outlier = is_far & ~is_step & ~is_corner
        if width > 1:
            is_outlier &= ~one_sided
        for start in np.flatnonzero(is_outlier):
            span = slice(start, start + width)
            deviations[span] = np.maximum(deviations[span], distances[start])
    return deviations


def _extrapolated(sides: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's linear extrapolation by `count`, and its largest second difference."""
    differences = sides[:, -1:] - sides[:, -2:-1]
    curvatures = np.fmax.reduce(np.abs(np.diff(sides, 2)), 1)
    return sides[:, -1:] + differences * np.arange(1, count + 1), curvatures


def _resolution(output: np.ndarray) -> float:
    """Return the output's smallest change, which for an encoder is one count.

    An encoder may flicker by a count while the machine stands still, and that is no outlier. The
    result is 0 if there are so few changes that they could all belong to outliers.
    """
    steps = np.abs(np.diff(output))
    steps = steps[steps > 1e-12 * np.abs(output).max()]
    return float(steps.min()) if len(steps) > 2 * _WIDEST else 0.0


def spike_warning(
    applied: np.ndarray, next_input: np.ndarray, error: np.ndarray | None = None
) -> str | None:
    """Return a warning if learning has put a spike at an end of the next input.

    Args:
        applied: The input of the last trial.
        next_input: The input for the next trial.
        error: The error under `applied`, as `end_spike` takes it.

    Returns:
        The warning's text without a full stop, or None.
    """
    spike = end_spike(applied, next_input, error)
    return f"in the next trial {spike}" if spike else None
