"""Selecting a signal from a table: first its columns, and then the rows of one trial.

`select` takes the columns that the user names. Otherwise it takes all that are not clocks, or, if
their number is not the expected one, those with a usual name such as `y`.

`take` cuts the samples at the times start + n·dt from a longer log. Each sample is the nearest row,
and the rows must then be dt apart. With resampling, the samples are interpolated linearly between
rows at any times. No filter against aliasing is applied.
"""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ilcjax.core.errors import InputError, shorten, suggest
from ilcjax.files import cells, clocks
from ilcjax.files.clocks import (
    Clock,
    Kind,
    is_axis,
    kinds_by_name,
    looks_like_clock,
    other_quantities,
    steps_by_dt,
)
from ilcjax.files.rounded_times import hidden_step
from ilcjax.files.table import Table

_SAMPLED_ROWS = 1000  # this many rows show whether a column counts, which bounds the cost
# Rows are taken as samples if their mean offset is within this share of a step. At 0.5 they would
# be as near to the next sample.
_OFF_GRID = 0.3
# Interpolating across more steps than this draws a warning, so only a single missing row passes.
_LONG_STEP = 2.5
# Rows this many times dt apart are refused, as times in ms that are read as seconds give 1,000.
_TOO_SLOW = 100
# A time that is far out would ask for more samples than memory holds. So beyond this many, a log
# needs a row for every `_TOO_SLOW` of them.
_MANY_SAMPLES = 1_000_000
_FURTHEST_SAMPLE = 2.0**53  # a float counts no further
_UNIX_SECONDS = 1e9  # a clock beyond this counts from a calendar date
# These say how a number in `columns` is meant, where it is both a name and a position.
_MEANT_AS = re.compile(r"(name|position):(\d{1,9})", re.ASCII)
# An evenly rising column with such a name, or with a unit, is a signal and draws no warning.
_SIGNAL_NAME = re.compile(r"[ruyed]\d*|.*(?:ref|set|target|in|out|pos|err|cmd|ramp|[(\[]).*")


class Wanted(NamedTuple):
    """What the caller expects of a signal.

    Attributes:
        channels: The number of columns, if it is known.
        columns: The names or positions that the user gave, if any.
        usual_names: The names to look for if the user gave none.
        dt: The sample time, if it is known.
        any_steps: Whether a leading column may be a clock however unevenly it rises.
        is_measured: Whether the signal is a measurement, which is never an exact ramp.
    """

    channels: int | None
    columns: list[str | int]
    usual_names: tuple[str, ...]
    dt: float | None
    any_steps: bool = False
    is_measured: bool = False


class Selection(NamedTuple):
    """The signal's columns, the clocks' columns with their kinds, and warnings about the choice.

    A clock's kind is None if only its values show it to be a clock.
    """

    columns: list[int]
    clocks: dict[int, Kind | None]
    warnings: list[str]


def select(table: Table, wanted: Wanted) -> Selection:
    """Divide a table's columns into the signal and its clocks.

    Args:
        table: The table, with time running down it.
        wanted: What is expected of the signal.

    Returns:
        The chosen columns, in the order of the signal's channels, and the clocks.

    Raises:
        InputError: If a named column is missing, or the number of columns is not the one expected.
    """
    channels, by_name = wanted.channels, kinds_by_name(table)
    asked = [column for entry in wanted.columns for column in picked_columns(table, entry)]
    named = asked or _by_usual_name(table, wanted.usual_names, by_name)
    clocks = _clocks(table, by_name, named, wanted)
    for column in [column for column in asked if column in clocks]:
        position, kind = table.positions[column], clocks.pop(column)
        if position in wanted.columns:
            raise InputError(f"columns count from 0, so {position} is the {kind} column")
    rest = [j for j in range(len(table.positions)) if j not in clocks and j not in table.settings]
    if asked:
        chosen = asked
    elif named and len(rest) != channels:
        chosen = named
    else:
        chosen = rest
    if not chosen:
        raise InputError(f"has only its time column, {shorten(table.name(0))}, and no signal")
    if chosen == named:
        warnings = _unchecked_ramp(table, chosen, clocks, wanted.dt)
    else:
        warnings = _choice_warnings(table, chosen, clocks, wanted)
    if channels and len(chosen) != channels:
        for column in chosen:  # a stray or malformed cell may be what made a column too many
            finite = np.isfinite(table.values[:, column])
            if not finite.all():
                raise InputError(table.describe_gap(int(np.argmin(finite)), column))
        names = ", ".join(map(table.title, chosen[:12]))
        advice = "; choose with `columns`" if len(chosen) > channels else ""
        if table.unplaced:
            raise InputError(_unplaced(table))
        plural = "s" if len(chosen) > 1 else ""
        raise InputError(
            f"has {len(chosen)} signal column{plural} ({names}), but needs {channels}{advice}"
        )
    for j in other_quantities(table, clocks, wanted.dt):
        del clocks[j]
        if j + 1 in chosen and re.search(r"time(?![a-z])", table.name(j), re.IGNORECASE):
            warnings.append(
                f"its column {shorten(table.name(j))} was not taken for the clock of "
                f"{shorten(table.name(j + 1))}; if it is, call it 'time'"
            )
    return Selection(chosen, clocks, warnings)


def _clocks(
    table: Table, by_name: dict[int, Kind], named: list[int], wanted: Wanted
) -> dict[int, Kind | None]:
    """Return the clocks that are known by name, and those that only their values show.

    Only the first two columns can be clocks by their values, and only if enough are left for the
    signal.
    """
    height, width = table.values.shape
    clocks: dict[int, Kind | None] = dict(by_name)
    counts_rows = by_name.get(0) != "time" and _counts_rows(table, 0)
    for j in range(min(width - 1, 2)):
        values = table.values[:, j]
        spare = width - len(clocks) - len(table.settings) > (len(named) or wanted.channels or 1)
        # Time may follow an index, but a second clock after time would be a ramp signal.
        leads = "time" not in by_name.values() and (j == 0 or (0 in clocks and counts_rows))
        if not (spare and leads) or j in clocks or j in named:
            continue
        keeps_time = steps_by_dt(values, wanted.dt) or (
            wanted.dt is not None and hidden_step(values[:_SAMPLED_ROWS], wanted.dt) is not None
        )
        rises_like_clock = (looks_like_clock(values) and (height > 2 or wanted.dt is not None)) or (
            wanted.any_steps and np.all(np.diff(values) > 0)
        )
        # Beside a signal that is known by name, a ramp under another name may be anything.
        is_other_signal = named and table.name(j) and not is_axis(table, j)
        if keeps_time or (rises_like_clock and not is_other_signal):
            clocks[j] = None
    return clocks


def _unchecked_ramp(
    table: Table, chosen: list[int], clocks: dict[int, Kind | None], dt: float | None
) -> list[str]:
    """Return a warning if the first column may be the only clock, and does not step by `dt`."""
    first = table.values[:_SAMPLED_ROWS, 0]
    if clocks or table.stated or dt in (None, 1) or 0 in chosen or len(first) < 3:
        return []
    step = np.median(np.diff(first[np.isfinite(first)])) if looks_like_clock(first) else 1
    if step == 1 or _SIGNAL_NAME.fullmatch(table.name(0).lower()):
        return []
    return [
        f"its column {shorten(table.name(0))} rises evenly by {step:.4g}, but dt is {dt:.4g}; "
        "if that column is the time, the log has another sample time"
    ]


def _counts_rows(table: Table, column: int) -> bool:
    return bool(np.all(np.diff(table.values[:_SAMPLED_ROWS, column]) == 1))


def _choice_warnings(
    table: Table, chosen: list[int], clocks: dict[int, Kind | None], wanted: Wanted
) -> list[str]:
    """Return warnings about a choice of columns that no name confirms, or refuse the choice."""
    warnings = []
    for labels in table.empty:
        if any(label.lower() in wanted.usual_names for label in labels):
            raise InputError(f"its column {shorten(labels[0])} is empty")
        warnings.append(f"its column {shorten(labels[0])} is empty, and was left out")
    for j in [j for j, kind in clocks.items() if kind is None and wanted.dt is None]:
        if table.name(j) and not _counts_rows(table, j) and not is_axis(table, j):
            warnings.append(
                f"its column {shorten(table.name(j))} rises evenly, so it was taken for a clock; "
                "to read it, name it in `columns`"
            )
    if clocks or len(chosen) < 2 or len(table.rows) < 3:
        return warnings
    first, dt = table.values[:_SAMPLED_ROWS, chosen[0]], wanted.dt
    counts_time = any(np.allclose(np.diff(first), step, rtol=1e-6, atol=0) for step in (1, dt or 1))
    if not table.name(chosen[0]) and (counts_time or steps_by_dt(first, dt)):
        raise InputError(
            f"its first column counts time, which leaves {len(chosen) - 1} of the "
            f"{len(chosen)} channels needed; if it is a signal, add a header"
        )
    # A reference may well be a ramp, but what a machine measures is never so even.
    if counts_time or (wanted.is_measured and looks_like_clock(first, jitter=1e-3)):
        warnings.append(
            f"its column {shorten(table.title(chosen[0]))} steps like a clock, but was read as a "
            "signal; if that is right, name it in `columns`"
        )
    return warnings


def picked_columns(table: Table, entry: str | int) -> list[int]:
    """Return the columns that one entry of the user's `columns` picks.

    A name is matched exactly, then in any letter case, and then also without its unit. At each
    stage `y` may also stand for `y1`, `y2`, …, as the columns of one variable are called. A number
    that is one column's position and another's name must be written `position:2` or `name:2`.
    """
    if meant := _MEANT_AS.fullmatch(str(entry)):
        entry = meant[2] if meant[1] == "name" else int(meant[2])
    if isinstance(entry, int):
        # A 1 below a column's name is the unit of a pure number.
        names = [labels[:1] if entry == 1 else labels for labels in table.labels]
        namesakes = [at for at, own in zip(table.positions, names) if str(entry) in own]
        if entry in table.positions and (meant or set(namesakes) <= {entry}):
            return [table.positions.index(entry)]
        if entry in table.positions:
            raise InputError(
                f"{entry} is ambiguous, as the name of one column and the position of another; "
                f"write name:{entry} or position:{entry}"
            )
        if meant or not any(str(entry) in labels for labels in table.labels):
            raise InputError(f"has no numbers in column {entry}; columns count from 0")
    for normalise in (str, str.lower, _without_unit):
        name = normalise(str(entry))
        if any(_is_called(label, name, normalise) for label in table.unplaced):
            raise InputError(_unplaced(table))
        found = [j for j, labels in enumerate(table.labels) if name in map(normalise, labels)]
        if len(found) > 1:
            advice = _advice_to_tell_apart(table, found)
            raise InputError(f"has several columns named {shorten(entry)}; {advice}")
        # An empty column must not pass its name on to one that matches less well.
        for labels in [] if found else table.empty:
            if any(_is_called(label, name, normalise) for label in labels):
                raise InputError(f"its column {shorten(labels[0])} is empty")
        found = found or _numbered(table, name, normalise)
        if found:
            return found
    if table.mismatch:
        raise InputError(_unplaced(table))
    known = [labels[0] for labels in table.labels if labels]
    advice = suggest(entry, known) if known else "it has no header"
    raise InputError(f"has no column {shorten(entry)}; {advice}")


def _is_called(label: str, name: str, normalise: Callable[[str], str]) -> bool:
    """Return whether a label is this name, with or without a channel's number."""
    return bool(name and re.fullmatch(rf"{re.escape(name)}(?:_?\d{{1,4}})?", normalise(label)))


def _unplaced(table: Table) -> str:
    return (
        f"{table.mismatch}, so it is not certain which column a name belongs to; give each column "
        "one name without the delimiter in it, or choose by position with `columns`"
    )


def _advice_to_tell_apart(table: Table, found: list[int]) -> str:
    names = [max(table.labels[j], key=len) for j in found]
    if len(set(names)) > 1:
        return f"name one of {', '.join(names[:6])}"
    return "give a position instead"


def _without_unit(label: str) -> str:
    return re.split(r"[(\[]", label.lower())[0].strip()


def _numbered(table: Table, name: str, normalise: Callable[[str], str]) -> list[int]:
    """Return the columns name1, name2, … in order, or none if a number occurs twice."""
    if not name:
        return []
    pattern = re.compile(rf"{re.escape(name)}_?(\d{{1,4}})")
    by_number: dict[int, int] = {}
    for j, labels in enumerate(table.labels):
        for label in labels:
            match = pattern.fullmatch(normalise(label))
            if match and by_number.setdefault(int(match[1]), j) != j:
                return []
    return [by_number[number] for number in sorted(by_number)]


def _by_usual_name(table: Table, names: tuple[str, ...], clocks: dict[int, Kind]) -> list[int]:
    """Return the columns for the first name that is found just once, as `u` or as `u1`, `u2`, …"""
    for name in names:
        if any(_is_called(label, name, _without_unit) for label in table.unplaced):
            raise InputError(_unplaced(table))
        exact = [
            j
            for j, labels in enumerate(table.labels)
            if name in map(_without_unit, labels) and j not in clocks
        ]
        numbered = [j for j in _numbered(table, name, _without_unit) if j not in exact]
        if len(exact) == 1 and not numbered:
            return exact
        if numbered and not exact:
            return numbered
    return []


class Cut(NamedTuple):
    """Which times are wanted of a log.

    Attributes:
        start: The time of sample 0, in seconds or as a time of day, or None if it is not given.
        resample: Whether to interpolate between rows.
        samples: The indices n that are wanted, or None for all that the log has.
    """

    start: float | str | None = None
    resample: bool = False
    samples: range | None = None


class Taken(NamedTuple):
    """Samples cut from a log, with each one's nearest row in the table and its time on the grid."""

    values: np.ndarray
    rows: np.ndarray
    times: np.ndarray
    warnings: list[str]


def take(
    table: Table, clock: Clock | None, cut: Cut, dt: float, read: Callable[[slice], np.ndarray]
) -> Taken:
    """Cut the wanted samples from a log.

    Args:
        table: The log.
        clock: The clock of the signal's columns, if they have one.
        cut: The times that are wanted.
        dt: The sample time.
        read: Returns the checked values in a slice of the rows. Only the rows that are needed are
            read, so a gap elsewhere in the signal does no harm.

    Returns:
        The samples, with warnings if the result rests on much interpolation or an assumed start.
    """
    clock = _in_seconds(table, clock, cut, dt)
    clocks.require_complete(table, clock)
    times, steps = clock.times, np.diff(clock.times)
    if not len(steps) or steps.min() <= 0:
        clocks.require_even(table, clock._replace(resolution=0.0))
        raise InputError("has too few rows to take a trial from")
    usual = float(np.median(steps))
    if cut.resample and usual >= _TOO_SLOW * dt:
        raise InputError(
            f"has a row every {usual:g} s, which is too seldom to interpolate at dt = {dt:g}; "
            'if its times are not in seconds, say so in their heading, as in "time (ms)"'
        )
    overhang = 0.5 * min(usual, dt)  # a sample may lie this far beyond the log's ends
    origin, samples = _grid(clock, cut, dt, overhang)
    # The ends are checked first, as a wrong start can ask for more samples than memory holds.
    ends = origin + dt * np.array([samples.start, samples.stop - 1], float)
    if not samples or ends[0] < times[0] - overhang or ends[1] > times[-1] + overhang:
        shown = times[0] if abs(times[0]) > clocks.LARGE_TIME else 0.0
        relative = " after its first row" if shown else ""
        needed = ends - shown
        raise InputError(
            f"runs from {times[0] - shown:g} to {times[-1] - shown:g} s{relative}, "
            f"but the trial needs {needed[0]:g} to {needed[1]:g} s"
        )
    if len(samples) > max(_MANY_SAMPLES, _TOO_SLOW * len(times)):
        raise InputError(
            f"row {table.rows[int(steps.argmax()) + 1]} comes {steps.max():g} s after the one "
            f"before it, which is too long to fill with samples at dt = {dt:g}"
        )
    wanted = origin + dt * np.arange(samples.start, samples.stop)
    nearest = np.searchsorted(times[:-1] + steps / 2, wanted)
    if not cut.resample:
        rows = slice(int(nearest[0]), int(nearest[-1]) + 1)
        _require_on_grid(table, clock._replace(times=times[rows]), rows.start, wanted, dt)
        return Taken(read(rows), nearest, wanted, [])
    # The margin keeps round-off from bringing in a row that is not needed, and may hold a gap.
    first = max(int(np.searchsorted(times, wanted[0] + 1e-6 * overhang)) - 1, 0)
    rows = slice(first, int(np.searchsorted(times, wanted[-1] - 1e-6 * overhang)) + 1)
    values = np.stack([np.interp(wanted, times[rows], column) for column in read(rows).T], 1)
    if not np.isfinite(values).all():  # the slope between two huge numbers can overflow
        row = table.rows[nearest[np.isfinite(values).all(1).argmin()]]
        raise InputError(f"the numbers near row {row} are too large to interpolate")
    inside = steps[first : rows.stop - 1]
    warnings = []
    if usual > _LONG_STEP * dt:
        warnings.append(
            f"has a row only every {usual / dt:.3g} samples, so most samples were interpolated, "
            f"and nothing above {0.5 / usual:.3g} Hz was measured"
        )
    if len(inside) and inside.max() > _LONG_STEP * max(usual, dt):
        warnings.append(
            f"row {table.rows[first + int(inside.argmax()) + 1]} comes {inside.max():g} s after "
            "the one before it, and the samples between them were interpolated"
        )
    if cut.start is None and cut.samples and times[-1] - wanted[-1] > 2 * max(usual, dt):
        advice = "see --start (`start` in Python)"
        warnings.append(f"is longer than the trial, which was taken to start at t = 0; {advice}")
    return Taken(values, nearest, wanted, warnings)


def _in_seconds(table: Table, clock: Clock | None, cut: Cut, dt: float) -> Clock:
    """Return the clock in seconds. A log without times is taken to have a row every dt."""
    if clock is not None and not clocks.counts_rows(clock):
        return clock
    if cut.resample:
        raise InputError("has no time column, so it cannot be resampled")
    if clock is None:
        return Clock(dt * np.arange(len(table.rows)), "time", None)
    return clock._replace(times=dt * clock.times)


def _grid(clock: Clock, cut: Cut, dt: float, overhang: float) -> tuple[float, range]:
    """Return the time of sample 0 on the log's clock, and the indices of the samples to take."""
    first, last = float(clock.times[0]), float(clock.times[-1])

    def steps_in(seconds: float) -> float:
        return float(np.clip(np.float64(seconds) / dt, -_FURTHEST_SAMPLE, _FURTHEST_SAMPLE))

    if cut.start is not None:
        origin = _start(cut.start, clock)
        return origin, cut.samples or range(math.floor(steps_in(last + overhang - origin)) + 1)
    # A clock that starts near zero counts from the trial's start. Any other only gives the steps.
    counts_from_trial = not clock.resolution and abs(first) <= last - first
    origin = 0.0 if counts_from_trial else first
    low = math.ceil(steps_in(first - overhang - origin))
    high = math.floor(steps_in(last + overhang - origin))
    wanted = cut.samples
    if counts_from_trial and wanted and low <= wanted.start and wanted.stop <= high + 1:
        return origin, wanted
    return origin, range(low, high + 1)


def _start(start: float | str, clock: Clock) -> float:
    """Return the user's start as a time on the log's clock.

    On a clock with times of day, a number counts seconds from the first row. On one that counts
    from a calendar date, it may be in the clock's own unit, such as nanoseconds.
    """
    first = float(clock.times[0])
    stamp = cells.time_of_day(start.strip()) if isinstance(start, str) else None
    if stamp:
        if not clock.resolution:
            raise InputError(f"has no times of day, so the start cannot be {shorten(start)}")
        _, time, _ = stamp
        is_next_day = time < first - cells.DAY_SECONDS / 2
        return time + cells.DAY_SECONDS if is_next_day else time
    try:
        seconds = float(start)
    except ValueError:
        seconds = math.nan
    if not math.isfinite(seconds):
        raise InputError(f"the start must be seconds or a time of day, not {shorten(start)}")
    if clock.resolution:
        return first + seconds
    return seconds * clocks.seconds_per_count(seconds, None) if first > _UNIX_SECONDS else seconds


def _require_on_grid(
    table: Table, clock: Clock, first_row: int, wanted: np.ndarray, dt: float
) -> None:
    """Refuse rows that are uneven, or that do not lie at the wanted times."""
    clocks.require_even(table, clock, first_row)
    if len(clock.times) != len(wanted):
        cause = clocks.wrong_step(clock._replace(kind="time"), dt) or "a row is missing"
        raise InputError(f"{cause}; {clocks.RESAMPLING}")
    offset = np.mean(clock.times - wanted)
    if abs(offset) > _OFF_GRID * dt:
        raise InputError(
            f"its rows lie {abs(offset) / dt:.2f} of a step off the samples that the start gives; "
            f"{clocks.RESAMPLING}"
        )
