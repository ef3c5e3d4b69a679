"""Finding a table's clocks, and checking by them that no row is missing.

A clock is a column of times or of sample indices. Some headings, such as "time" or "index", make a
column a clock by themselves. Others, such as "T" or "Cycle time", may name a signal, and count only
if the values rise as a clock's do. A sample time in the metadata serves if no column gives times.

A clock passes if each row can be given to one sample without ambiguity. With h the mean step, each
step must lie between 0.4·h and 1.6·h, and each time within 0.49·h of the straight line from the
first time to the last. A missing row makes a step of about 2·h, and a repeated row one of 0. Times
that fail only because they were written with few digits are first made even (`rounded_times`).
"""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.rounded_times import hidden_step
from ilcjax.files.table import StatedClock, Table

Kind = Literal["time", "index"]

# `_TIME` and `_INDEX` match whole headings that are surely clocks. The other patterns only hint.
_TIME = re.compile(r"t|time|times|zeit|temps|tiempo|timestamp|secs?|seconds|tout")
_TIME_WORD = re.compile(
    r".*(?:time|zeit|stamp|stempel).*|elapsed|clock|temps|tiempo|tempo|epoch|millis|micros|"
    r"seconds?|date|datum"
)
_OWN_TIME = re.compile(r"t(?:\.?\d+|_\w+)")  # one channel's clock, as in t2 or t_y
# A bare "rate", a "scan rate" or a "cycle time" may as well be that of the machine's motion.
_STEP_NAME = re.compile(
    r"ts|dt|deltat|timestep|sampl(?:e|ing)(?:time|interval|period)|log(?:ging)?interval"
)
_RATE_NAME = re.compile(
    r"fs|samplespersec(?:ond)?|(?:sampl(?:e|ing)|acquisition|logging)(?:rate|freq|frequency)"
)
_SCOPE_AXIS = re.compile(r"x (?:axis|value|ch\d)")
_UNIT_ALONE = re.compile(r"(?:^|[(\[])(?:[mµμun]?s|sec)[)\]]?$")
_INDEX = re.compile(r"n|idx|index|samples?|lag|no|nr|row|#|unnamed 0|index level 0")
_INDEX_WORD = re.compile(r"[kin]|step|seq|sequence|index|idx|samples?|cycle|frame|scan|counter|id")
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minutes"), 60.0),
}
# A clock that counts from a calendar date is known by its size. Each entry has the lowest and the
# highest reading, and the unit. The first three are Unix time from the year 2001 to 2096.
_EPOCH_UNITS = ((1e12, 4e12, 1e-3), (1e15, 4e15, 1e-6), (1e18, 4e18, 1e-9))
_WINDOWS_EPOCH = (1.2e17, 1.6e17, 1e-7)  # from the year 1601, in units of 100 ns

_SAMPLED_ROWS = 10_000  # a column's kind is judged by this many rows, which bounds the cost
# A column is still recognised as a clock if only this share of its steps is regular, so that its
# missing rows are reported and it is not read as a signal.
_REGULAR_SHARE = 0.8
LARGE_TIME = 1e4  # messages count from the first row beyond this, or their digits would hide a step
# LabVIEW writes a step of 1 when it knows none. This label marks times that may come of that.
DEFAULT_STEP = "default step"
# A clock without a unit is in ms, µs or ns if its step then lies this near to the stated one.
_SAME_STEP = 0.02
RESAMPLING = "--resample (`resample=True` in Python) interpolates it"


class ClockName(NamedTuple):
    """What a column's heading says about its being a clock.

    Attributes:
        kind: The kind of clock that it suggests, or None.
        sure: False for a heading that could also name a signal, such as "T" or "Cycle time".
        unit: The unit that it states, in seconds, or None.
    """

    kind: Kind | None
    sure: bool = False
    unit: float | None = None


def read(labels: Sequence[str], is_first: bool = True) -> ClockName:
    """Classify a column by its heading alone.

    Args:
        labels: The column's name, and any other names and units.
        is_first: Whether it is the table's first column. Only there is "n" surely an index.

    Returns:
        The kind of clock that the heading suggests, how sure that is, and its unit.
    """
    headings = [_words(label) for label in labels]
    unit = next(filter(None, map(_unit, headings)), None)
    names = [_without_unit(label) for label in labels]
    # A capital T is as often a temperature or a torque.
    certain = [name for name, label in zip(names, labels) if name != "t" or "T" not in label]
    if any(map(_TIME.fullmatch, certain)):
        return ClockName("time", True, unit)
    if is_first and any(map(_INDEX.fullmatch, names)) and "N" not in labels:
        return ClockName("index", True)
    has_time_unit = any(_UNIT_ALONE.search(label) for label in labels)
    if (
        "t" in names
        or has_time_unit
        or any(map(_OWN_TIME.fullmatch, labels))
        or any(map(_SCOPE_AXIS.fullmatch, map(" ".join, headings)))
        or any(_TIME_WORD.fullmatch(word) for words in headings for word in words)
    ):
        return ClockName("time", False, unit)
    if headings and headings[0] and _INDEX_WORD.fullmatch(headings[0][-1]):
        return ClockName("index")
    return ClockName(None)


def sample_time_kind(name: str) -> Literal["step", "rate"] | None:
    """Return whether a variable or setting of this name is a time step, a rate, or neither."""
    letters = re.sub(r"[ _]", "", name.lower())
    if _STEP_NAME.fullmatch(letters):
        return "step"
    return "rate" if _RATE_NAME.fullmatch(letters) else None


def seconds_in(unit: str) -> float | None:
    """Return the seconds in a unit such as "ms", or None if it is no unit of time."""
    return _SECONDS.get(unit.lower())


def _words(label: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)  # "TimeUS" is two words
    return re.findall(r"[^\W_]+|#", spaced.lower())


def _unit(words: list[str]) -> float | None:
    return _SECONDS.get(words[-1]) if words else None


def _without_unit(label: str) -> str:
    """Return a label's words in lower case, without a unit as in "t (s)" or "time in ms"."""
    words = _words(re.sub(r"(?<=\S)\s*[(\[].*", "", label))
    if len(words) > 1 and _unit(words):
        words = words[:-2] if words[-2] == "in" else words[:-1]
    name = " ".join(words)
    return f"{name}'" if label.endswith("'") else name


class Clock(NamedTuple):
    """When each row was taken.

    Attributes:
        times: In seconds. They count samples if `kind` is "index", and may do so if it is None.
        kind: None for a column that only its values show to be a clock.
        column: Its column in the table, or None if it comes from the metadata.
        resolution: For times of day, their resolution in seconds, which may be too coarse to tell
            the rows apart. It is 0 for any other clock.
        has_own_origin: False if the file gives only the step, so that the start was assumed.
        is_default: Whether it steps by 1 because the program that wrote it knew no step.
    """

    times: np.ndarray
    kind: Kind | None
    column: int | None
    resolution: float = 0.0
    has_own_origin: bool = True
    is_default: bool = False

    @property
    def title(self) -> str:
        """What messages call this clock."""
        return "stated time" if self.column is None else f"{self.kind or 'time'} column"


def kinds_by_name(table: Table) -> dict[int, Kind]:
    """Return the kind of each column that its heading, perhaps with its values, makes a clock."""
    names = [read(labels, j == 0) for j, labels in enumerate(table.labels)]
    found: dict[int, Kind] = dict.fromkeys(table.stamps, "time")
    for j, (kind, sure, _) in enumerate(names):
        values = table.values[:_SAMPLED_ROWS, j]
        is_unnamed_first = j == 0 and not table.name(0) and any(table.labels)
        if j in found or not (kind or is_unnamed_first):
            continue
        steps = np.diff(values[np.isfinite(values)])
        if sure and (len(names) > 1 or looks_like_clock(values)):
            found[j] = kind or "time"
        elif len(names) == 1 or not len(steps):
            continue
        elif kind == "time" and _rises(steps) and _may_be_time(table, j, names):
            found[j] = "time"
        elif kind == "time" and table.name(j).endswith("stamp") and not values.any():
            found[j] = "index"  # a ROS header that was never filled in
        elif kind == "index" and np.mean(steps == 1) >= _REGULAR_SHARE:
            found[j] = "index"
        elif kind is None and np.all(steps > 0) and not np.any(values % 1):
            found[j] = "index"  # pandas writes its index without a heading
    return found | dict.fromkeys(_nanosecond_parts(table).values(), "index")


def other_quantities(table: Table, clocks: dict[int, Kind | None], dt: float | None) -> list[int]:
    """Return the rising columns like "Run time" that a sure clock to their left shows to be none.

    One is still a clock if it steps by `dt`, is a stamp, or is named after the column that follows
    it, as `time_y` is.
    """
    found, has_sure = [], False
    for j in sorted(j for j, kind in clocks.items() if kind == "time"):
        following = _words(table.name(j + 1)) if j + 1 < len(table.labels) else []
        words = {word.rstrip("0123456789") for word in _without_unit(table.name(j)).split()}
        own = {word for word in words - {"", "x", "of", *following} if not _TIME.fullmatch(word)}
        if j in table.stamps or read(table.labels[j]).sure:
            has_sure = True
        elif has_sure and own and not re.search(r"stamp|^x\b", table.name(j).lower()):
            found += [] if steps_by_dt(_clock(table, j, clocks).times, dt) else [j]
    return found


def is_axis(table: Table, column: int) -> bool:
    """Return whether a column is called X, as on an oscilloscope, with no Y or Z beside it."""
    names = [_without_unit(table.name(j)) for j in range(len(table.labels))]
    return [label.lower() for label in table.labels[column]] == ["x"] and not {"y", "z"} & {*names}


def looks_like_clock(values: np.ndarray, jitter: float = 0.02) -> bool:
    """Return whether the values rise, mostly in steps within a share `jitter` of their median."""
    values = values[:_SAMPLED_ROWS]
    steps = np.diff(values[np.isfinite(values)])
    if not len(steps):
        return False
    usual = np.median(steps)
    return bool(usual > 0 and np.mean(np.abs(steps - usual) <= jitter * usual) >= _REGULAR_SHARE)


def steps_by_dt(values: np.ndarray, dt: float | None) -> bool:
    """Return whether the values rise in every row, with a median step within 10% of `dt`."""
    steps = np.diff(values[:_SAMPLED_ROWS])
    return bool(
        dt and len(steps) > 3 and np.all(steps > 0) and abs(np.median(steps) / dt - 1) < 0.1
    )


def clock_of(
    table: Table, column: int, clocks: dict[int, Kind | None], dt: float | None
) -> Clock | None:
    """Return the clock that times a signal's column, or None if the table has none.

    Some loggers give each signal its own clock, so the adjacent clocks nearest to its left are
    preferred. Times are preferred to indices, and among equals the most even is taken. An index, or
    the count of rows, is scaled by the sample time that the metadata state, which is taken to be
    `dt` if it is so to the digits written.
    """
    left = [j for j in clocks if j < column]
    group = [max(left)] if left else []
    while group and group[-1] - 1 in clocks:
        group.append(group[-1] - 1)
    timed = [j for j in clocks if clocks[j] != "index"]
    candidates = [j for j in group if j in timed] or timed or group[::-1] or list(clocks)
    found = [_clock(table, j, clocks) for j in candidates]
    best = min(found, key=_unevenness, default=None)
    stated = table.stated_by_column.get(column, table.stated)
    if stated is None:
        return best
    if dt and abs(stated.step - dt) <= stated.rounding * stated.step:
        stated = stated._replace(step=dt)
    if column in table.stated_by_column:
        best = None
    if best and not counts_rows(best):
        return _in_stated_unit(table, best, stated, dt)
    if best and not np.isfinite(best.times).all():  # it keeps its column, so the gap is reported
        return best
    counts = best.times if best else np.arange(len(table.rows))
    times = (stated.start or 0.0) + stated.step * counts
    return Clock(times, "time", None, 0.0, stated.start is not None, stated.is_default)


def counts_rows(clock: Clock) -> bool:
    """Return whether a clock is an index, by its heading or by its steps of 1."""
    return clock.kind == "index" or (clock.kind is None and bool(np.all(np.diff(clock.times) == 1)))


def _in_stated_unit(table: Table, clock: Clock, stated: StatedClock, dt: float | None) -> Clock:
    """Return a clock in seconds, if its heading has no unit and the stated sample time shows it."""
    assert clock.column is not None
    has_unit = clock.resolution or read(table.labels[clock.column]).unit
    times = clock.times[:_SAMPLED_ROWS]
    if has_unit or stated.is_default or len(times) < 2 or steps_by_dt(times, dt):
        return clock
    step = np.median(np.diff(times))
    for unit in (1e-3, 1e-6, 1e-9):
        if abs(step * unit / stated.step - 1) <= _SAME_STEP:
            return clock._replace(times=clock.times * unit, kind="time")
    return clock


def unrounded(clock: Clock, dt: float | None) -> Clock:
    """Return a clock with even times, if its own are uneven only for want of digits."""
    if clock.column is None or clock.kind == "index" or _is_even(clock.times):
        return clock
    step = hidden_step(clock.times, dt)
    if step is None:
        return clock
    return clock._replace(times=clock.times[0] + step * np.arange(len(clock.times)))


def time_step(table: Table, clock: Clock) -> float | None:
    """Return the mean step in seconds of a table's clock, or None if it has none that will do."""
    if clock.kind == "index" or len(clock.times) < 2:
        return None
    # A column that only its values show to be a clock is not trusted against its heading.
    column = clock.column
    if (
        clock.kind is None
        and column is not None
        and table.name(column)
        and not is_axis(table, column)
    ):
        return None
    require_complete(table, clock)
    written, clock = clock, unrounded(clock, None)
    span = clock.times[-1] - clock.times[0]
    if not 0 < span < np.inf:
        return None
    # Times that count from a calendar date have few digits left for the step.
    digits = int(np.clip(14 + np.log10(span / np.abs(clock.times).max() + 1e-300), 1, 12))
    step = float(f"{span / (len(clock.times) - 1):.{digits}g}")
    return step if clock.resolution <= step or clock is not written else None


def require_complete(table: Table, clock: Clock) -> None:
    """Refuse a clock that has a cell without a number."""
    if clock.column is not None and not np.isfinite(clock.times).all():
        raise InputError(table.describe_gap(int(np.argmin(np.isfinite(clock.times))), clock.column))


def require_even(table: Table, clock: Clock, first_row: int = 0) -> None:
    """Refuse a clock with a missing or repeated row, or with too much jitter.

    Args:
        table: The table, for the row numbers in the message.
        clock: The clock, which may hold the times of only some rows.
        first_row: The index in the table of the row with its first time.
    """
    if not _is_even(clock.times, clock.resolution):
        raise InputError(_describe_unevenness(table, clock, first_row))


def _is_even(times: np.ndarray, resolution: float = 0.0) -> bool:
    if len(times) < 2:
        return True
    mean = (times[-1] - times[0]) / (len(times) - 1)
    # Times of day that are coarser than the step may each be off by their resolution.
    slack = resolution if resolution > 1.01 * mean else 0.0
    steps = np.diff(times)
    are_steps_even = 0.4 * mean - slack <= steps.min() <= steps.max() <= 1.6 * mean + slack
    if not ((mean > 0 or slack) and are_steps_even):
        return False
    del steps  # a long log should not need several copies of its clock at once
    offsets = np.linspace(times[0], times[-1], len(times))
    offsets -= times
    return bool(max(offsets.max(), -offsets.min()) <= 0.49 * mean + slack)


def wrong_step(clock: Clock, dt: float | None) -> str | None:
    """Return a message if the clock does not step by `dt`, and otherwise None.

    Steps of 1 also pass, unless the clock is known to hold times. The test is on the whole span,
    which may be off by 0.5% for times that were printed with few digits, and by the clock's jitter.
    That margin is capped at 0.6 of a step, so that a long log cannot drift by a sample. Times of
    day that are coarser than the step may also be off by their resolution.
    """
    count = len(clock.times) - 1
    if dt is None or count < 1:
        return None
    span = clock.times[-1] - clock.times[0]

    def agrees(step: float) -> bool:
        slack = clock.resolution if clock.resolution > step else 0.0
        allowed_steps = min(0.6, 0.005 * count + _jitter(clock))
        return bool(abs(span - step * count) <= step * allowed_steps + slack)

    if agrees(dt) or (clock.kind != "time" and agrees(1)):
        return None
    digits = 4 if abs(span / count / dt - 1) > 0.01 else 8
    return f"its {clock.title} steps by {span / count:.{digits}g}, but dt is {dt:.{digits}g}"


def unit_of_step(clock: Clock, dt: float) -> str | None:
    """Return the unit, if any, in which a clock that is not in seconds would step by `dt`."""
    units = (unit for unit in ("ms", "us", "ns") if steps_by_dt(clock.times * _SECONDS[unit], dt))
    return next(units, None)


def seconds_per_count(value: float, unit: float | None) -> float:
    """Return the seconds in one count of a clock, given one reading and any stated unit."""
    epochs = [_WINDOWS_EPOCH, *_EPOCH_UNITS] if unit is None else [_WINDOWS_EPOCH]
    for low, high, seconds in epochs:
        if low < value < high:
            return seconds
    return unit or 1.0


def _rises(steps: np.ndarray) -> bool:
    """Return whether a column mostly rises, allowing for a coarse clock that repeats its values."""
    return bool(np.mean(steps > 0) >= 0.5 and np.mean(steps >= 0) >= 0.9)


def _may_be_time(table: Table, column: int, names: list[ClockName]) -> bool:
    """Return False for what may be a rising temperature: T beside a sure clock, or an uneven t2."""
    if _OWN_TIME.fullmatch(table.name(column)) and not names[column].unit:
        return looks_like_clock(table.values[:, column])
    is_letter = bool(re.match(r"T\b", table.name(column)))
    return not (is_letter and any(name.sure and name.kind == "time" for name in names))


def _nanosecond_parts(table: Table) -> dict[int, int]:
    """Return the column of nanoseconds for each column of seconds, as ROS splits its stamps."""
    return {
        j - 1: j
        for j in range(1, len(table.labels))
        if re.search(r"(?<![a-z])(?:nanosec|nsecs?)$", table.name(j))
        and re.search(r"(?<![a-z])secs?$", table.name(j - 1))
    }


def _clock(table: Table, column: int, clocks: dict[int, Kind | None]) -> Clock:
    """Return a column as a clock, with its times converted to seconds."""
    times = table.values[:, column]
    parts = _nanosecond_parts(table)
    if column in parts:
        times = times + 1e-9 * table.values[:, parts[column]]
    elif clocks[column] != "index" and column not in table.stamps:
        unit = seconds_per_count(times[0], read(table.labels[column]).unit)
        times = times if unit == 1 else times * unit
    is_default = DEFAULT_STEP in table.labels[column] and bool(np.all(np.diff(times) == 1))
    return Clock(times, clocks[column], column, table.stamps.get(column, 0.0), True, is_default)


def _unevenness(clock: Clock) -> tuple[bool, float]:
    """Return a sort key that puts the most even clock first, and a mere count of rows last.

    A message's own time stamp thus wins over its time of arrival. The relative spread of the steps
    is rounded, so that round-off does not decide between two even clocks.
    """
    steps = np.diff(clock.times[:_SAMPLED_ROWS])
    spread = np.std(steps) / np.mean(steps) if len(steps) and np.mean(steps) > 0 else np.inf
    is_count = clock.kind is None and bool(np.all(steps == 1))
    return is_count, round(float(np.nan_to_num(spread, nan=np.inf)), 2)


def _jitter(clock: Clock) -> float:
    """Return three standard deviations of a clock's steps, relative to their mean."""
    steps = np.diff(clock.times[:_SAMPLED_ROWS])
    return float(3 * np.std(steps) / np.mean(steps)) if np.mean(steps) > 0 else 0.0


def _describe_unevenness(table: Table, clock: Clock, first_row: int) -> str:
    """Return the message for an uneven clock: a repeated row, a missing row, or else jitter."""
    origin = clock.times[0] if abs(clock.times[0]) > LARGE_TIME else 0.0
    times, steps = clock.times - origin, np.diff(clock.times)
    if steps.min() <= 0:
        at, repeats = int(np.argmin(steps)), np.count_nonzero(steps == 0)
        may_be_rounded = steps.min() == 0 and repeats > 1
        advice = "; if the times are rounded, dt needs all its digits" if may_be_rounded else ""
        return (
            f"row {table.rows[first_row + at + 1]}: the {clock.title} goes from {times[at]:g} to "
            f"{times[at + 1]:g}: a row is repeated or out of order{advice}"
        )
    usual = float(np.median(steps))
    at = int(np.argmax(np.abs(steps - usual)))
    where = f"row {table.rows[first_row + at + 1]}: the {clock.title}"
    moves = f"from {times[at]:g} to {times[at + 1]:g}"
    if origin:
        moves += " after its start"
    # After a late row the next step is short. After a missing one, nearly a whole step stays lost.
    around = steps[max(at - 1, 0) : at + 2]
    is_gap = steps[at] > 1.5 * usual and around.sum() > (len(around) + 0.7) * usual
    is_mostly_even = np.mean(np.abs(steps - usual) < 0.2 * usual) > 0.6
    if is_gap and is_mostly_even:
        return f"{where} jumps {moves}, where its usual step is {usual:g}: a row is missing"
    return (
        f"{where} goes {moves}, where its usual step is {usual:g}: the log is uneven; {RESAMPLING}"
    )
