"""Reading a time signal or an impulse response from a file in any format.

1. The file becomes a table of numbers (`array_signals` or `text/`), which is transposed if it has a
   row for each channel.
2. The signal's columns are told from the clocks (`selection.select`).
3. The clocks are checked (`clocks`), or are used to cut a trial from the log (`selection.take`).
4. Every value that is used must be a finite sample, and the number of rows must be as expected.

A failed check is an `InputError` that names the file, and what is only suspect is a warning.
"""

import dataclasses
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ilcjax.core.advice import Spelling, advising, respelled
from ilcjax.core.errors import InputError, located, shorten
from ilcjax.files import array_signals, clocks
from ilcjax.files.array_files import as_real, read_variables
from ilcjax.files.clocks import Clock
from ilcjax.files.reading import is_long_file, read_bytes
from ilcjax.files.sample_times import with_stated_column
from ilcjax.files.selection import Cut, Selection, Wanted, select, take
from ilcjax.files.table import StatedClock, Table
from ilcjax.files.text.reader import read_table

# The usual column names of a trial's signals.
APPLIED_NAMES, MEASURED_NAMES = ("u", "input"), ("y", "output")
ERROR_NAMES = ("error", "e")
_FREQUENCY_WORDS = {"freq", "frequency", "frequencies", "frequenz", "hz", "khz", "rad/s", "omega"}
_RESPONSE_WORDS = {"db", "imag", "imaginary"}
# SCPI instruments write 9.9e37 for an overload, and 9.91e37 for no reading. Others write the
# largest float32 or float64.
_OVERLOADS = (9.9e37, 9.91e37, 3.40282e38, 1.79769e308)
_BELOW_OVERLOADS = 1e37
_DEFAULT_STEP = "its sample time is 1 s, which is the default when none was set"


class Log(NamedTuple):
    """A signal, and where in its file it came from.

    Attributes:
        values: The samples, of shape (samples, channels).
        rows: The file's row number for each sample.
        names: The names of the columns that were read. A column without a name is listed by its
            position, but only if the file has other signals.
        unused: The names of those other signals.
        first_time: The time of the first sample in seconds, if the file has times.
    """

    values: np.ndarray
    rows: Sequence[int]
    names: list[str]
    unused: list[str]
    first_time: float | None

    @property
    def stems(self) -> set[str]:
        """The columns' names in lower case and without a channel's number, as "u" for "U2"."""
        return {name.lower().rstrip("0123456789") for name in self.names}


class _Group(NamedTuple):
    """Columns that share a clock, with the table cut to the rows that they have."""

    table: Table
    clock: Clock | None
    columns: list[int]


@dataclasses.dataclass(eq=False)
class SignalFile:
    """A signal's file, which is parsed only once the numbers of channels and rows are known.

    Attributes:
        path: The file's path.
        content: Its bytes, or None if it is long and is read from the disk in pieces.
        dt: The sample time that its clock must agree with, if it is known.
        columns: The names or positions of the columns that the user chose.
        sheet: The worksheet that the user chose.
        spelling: The user's names for the options that a message may advise, as for `respelled`.
        usual_names: The column names to look for if the user chose none.
        dt_is_assumed: Whether `dt` is only a default. Another sample time in the metadata, or in
            times of day, then draws a warning and not an error.
        is_measured: Whether the signal is a machine's output, which is never an exact ramp.
        if_too_long: Advice to add to the error if the file has too many rows.
        dt_is_inferred: Whether `dt` is only the mean step of a clock, which a lost row changes.
    """

    path: str
    content: bytes | None
    dt: float | None = None
    columns: list[str | int] | None = None
    sheet: str | None = None
    usual_names: tuple[str, ...] = ()
    dt_is_assumed: bool = False
    is_measured: bool = False
    if_too_long: str = ""
    dt_is_inferred: bool = False
    _read: dict[tuple[tuple[int, ...], int | None], np.ndarray] = dataclasses.field(
        default_factory=dict
    )
    spelling: Spelling = dataclasses.field(default_factory=dict)

    @classmethod
    def open(
        cls,
        path: Path,
        *,
        dt: float | None = None,
        columns: list[str | int] | None = None,
        sheet: str | None = None,
        usual_names: tuple[str, ...] = (),
    ) -> "SignalFile":
        """Read a file's bytes unless it is long, so that a bad path is reported at once."""
        content = None if is_long_file(path) else read_bytes(path)
        return cls(str(path), content, dt, columns, sheet, usual_names)

    def samples(self, lengths: tuple[int, ...] = (), channels: int | None = None) -> np.ndarray:
        """Return the values of `log` for the whole file. They are kept for later calls."""
        if (lengths, channels) not in self._read:
            self._read[lengths, channels] = self.log(lengths, channels).values
        return self._read[lengths, channels]

    def log(self, lengths: tuple[int, ...], channels: int | None, cut: Cut | None = None) -> Log:
        """Read the signal, with where each sample came from.

        Args:
            lengths: The numbers of rows that are allowed. If it is empty, any number is.
            channels: The number of channels expected, or None for any.
            cut: The part to take from a longer log, or None for every row.

        Returns:
            The signal, of shape (rows, channels), with its rows and columns in the file.
        """
        with self._opened() as file:
            return self._log(self._table(file, channels), lengths, channels, cut)

    def channel_count(self) -> int:
        """Return the number of signal columns, without checking their values."""
        with self._opened() as file:
            table = _upright(self._table(file, None), (), None, is_log=True)
            return len(select(table, self._wanted(table, None, None)).columns)

    def impulse_response(self) -> np.ndarray:
        """Return the signal, or an array file's array of shape (lags, outputs, inputs)."""
        with self._opened() as file:
            for name, value in (read_variables(file, self._suffix) or {}).items():
                if isinstance(value, np.ndarray) and value.ndim == 3:
                    return as_real(value, name)
            table = self._table(file, None)
            _refuse_frequency_table(table, self.columns)
            return self._log(table, (), None, None).values

    def stated_sample_time(self) -> float | None:
        """Return the sample time that an array file gives in a variable such as Ts, if any."""
        with self._opened() as file:
            table = array_signals.read_table(
                file, self._suffix, self.columns or [], self.usual_names
            )
            return table.stated.step if table and table.stated else None

    def time_step(self, *, or_default: bool = True) -> float | None:
        """Return the step of the signal's clock in seconds, if it has one.

        Args:
            or_default: Whether to count the step of 1 that a program writes when it knows none.
        """
        with self._opened() as file:
            table = _upright(self._table(file, None), (), None)
            selection = select(table, self._wanted(table, None, None))
            own, clock, _ = _groups(table, selection, None)[-1]
            if clock is None or (clock.is_default and not or_default):
                return None
            return clocks.time_step(own, clock)

    @property
    def _suffix(self) -> str:
        return Path(self.path).suffix.lower()

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        path, content = Path(self.path), self.content
        with (
            path.open("rb") if content is None else io.BytesIO(content) as file,
            located(file=self.path),
            advising(self.spelling),
            np.errstate(all="ignore"),
        ):
            yield file

    def _table(self, file: IO[bytes], channels: int | None) -> Table:
        table = array_signals.read_table(file, self._suffix, self.columns or [], self.usual_names)
        is_partial = bool(self.columns or self.usual_names)
        table = table or read_table(file, self.sheet, channels, is_partial=is_partial)
        return with_stated_column(table)

    def _wanted(self, table: Table, channels: int | None, cut: Cut | None) -> Wanted:
        asked = [entry for entry in self.columns or [] if entry != table.variable]
        any_steps = bool(cut and cut.resample)
        return Wanted(channels, asked, self.usual_names, self.dt, any_steps, self.is_measured)

    def _log(
        self, table: Table, lengths: tuple[int, ...], channels: int | None, cut: Cut | None
    ) -> Log:
        table = _upright(table, () if cut else lengths, channels, is_log=bool(cut))
        selection = select(table, self._wanted(table, channels, cut))
        messages = [*table.warnings, *selection.warnings]
        groups = []
        for group in _groups(table, selection, self.dt):
            clock, notes = self._usable_clock(group.clock, cut)
            groups.append(group._replace(clock=clock))
            messages += [note for note in notes if note not in messages]
        rows: Sequence[int] = groups[0].table.rows
        if cut is None:
            found = [(own, clock) for own, clock, _ in groups if clock]
            for own, clock in found:
                messages += self._checked_clock(own, clock)
            if len({len(own.rows) for own, _, _ in groups}) > 1:
                counts = (f"{table.title(js[0])} has {len(own.rows)}" for own, _, js in groups)
                raise InputError(
                    f"its channels have different numbers of rows ({', '.join(counts)}); choose "
                    "with `columns`"
                )
            values = _values(groups[0].table, selection.columns, slice(None))
            starts = [float(clock.times[0]) for _, clock in found if _tells_time(clock, self.dt)]
        else:
            parts = [
                take(own, clock, cut, self.dt or 1.0, partial(_values, own, columns))
                for own, clock, columns in groups
            ]
            if len({len(part.values) for part in parts}) > 1:
                raise InputError("its channels cover different times; give the trial's start")
            order = [column for _, _, columns in groups for column in columns]
            values = np.hstack([part.values for part in parts])
            values = values[:, [order.index(column) for column in selection.columns]]
            rows = [table.rows[row] for row in parts[0].rows.tolist()]
            starts = [float(part.times[0]) for part in parts]
            messages += [message for part in parts for message in part.warnings]
        if starts and self.dt and max(starts) - min(starts) > 0.5 * self.dt:
            raise InputError(
                f"its channels start at different times, {min(starts):g} and {max(starts):g} s; "
                "give the trial's start"
            )
        is_clocked = all(clock and clock.column is not None for _, clock, _ in groups)
        notes = messages[:1]  # the first warning may explain a wrong length
        if self.if_too_long and len(rows) > max(lengths, default=0):
            notes.append(self.if_too_long)
        messages += _checked_length(table, rows, lengths, is_clocked, notes)
        for message in (respelled(message, self.spelling) for message in messages):
            warnings.warn(f"{self.path}: {message}", stacklevel=4)
        others = set(range(len(table.labels))) - {
            *selection.columns,
            *selection.clocks,
            *table.settings,
        }
        return Log(
            values,
            rows,
            [table.title(j) for j in selection.columns if table.name(j) or others],
            list(map(table.title, sorted(others))),
            starts[0] if starts else None,
        )

    def _usable_clock(self, clock: Clock | None, cut: Cut | None) -> tuple[Clock | None, list[str]]:
        """Return a clock without a default step or the rounding of its times, and any warning."""
        if clock is None:
            return None, []
        if clock.is_default and self.dt not in (None, 1):
            index = clock._replace(times=clock.times - clock.times[0], kind="index")
            return index, [f"{_DEFAULT_STEP}, so dt = {self.dt:g} could not be checked"]
        is_known = not (self.dt_is_assumed or self.dt_is_inferred)
        even = clocks.unrounded(clock, self.dt if is_known else None)
        if cut and cut.resample and even is clock:  # the log may have any rate
            even = clocks.unrounded(clock, None)
        # Rounded times give the rate, but only a clock that begins at 0 says which row is which.
        needs_row = even is not clock and cut and cut.start is not None and clock.times[0]
        if needs_row and np.any(np.diff(clock.times) == 0):
            raise InputError(
                f"its {clock.title} has too few digits to tell at which row the trial starts; "
                "write the times with more, or cut the trial from the log yourself"
            )
        return even, []

    def _checked_clock(self, table: Table, clock: Clock) -> list[str]:
        """Refuse a clock with gaps or the wrong step, and return any warning about it."""
        clocks.require_complete(table, clock)
        clocks.require_even(table, clock)
        cause = clocks.wrong_step(clock, self.dt)
        if not cause:
            return []
        if self.dt_is_assumed and (clock.column is None or clock.resolution):
            return [f"{cause}, as none is given"]
        if self.dt and clock.column is not None and (unit := clocks.unit_of_step(clock, self.dt)):
            cause += f'; if it is in {unit}, say so in its heading, as in "time ({unit})"'
        elif clock.kind != "index":
            cause += f"; if both are right, {clocks.RESAMPLING}"
        raise InputError(cause)


def _groups(table: Table, selection: Selection, dt: float | None) -> list[_Group]:
    """Return each clock with the columns that it times, as some loggers give each its own."""
    by_clock: dict[tuple[int, StatedClock | None], list[int]] = {}
    for column in selection.columns:
        nearest = max((j for j in selection.clocks if j < column), default=-1)
        by_clock.setdefault((nearest, table.stated_by_column.get(column)), []).append(column)
    groups = []
    for (nearest, _), columns in by_clock.items():
        # A channel has ended if its clock ends with it, while another goes on. Under a clock that
        # goes on, its empty cells are a gap.
        end = max(map(table.length, columns))
        is_ended = table.has_own_lengths or (
            nearest >= 0
            and table.length(nearest) == end
            and any(table.length(j) > end for j in selection.clocks)
        )
        own = table.head(end) if end and is_ended else table
        groups.append(_Group(own, clocks.clock_of(own, columns[0], selection.clocks, dt), columns))
    return groups


def _tells_time(clock: Clock, dt: float | None) -> bool:
    """Return whether a clock's first value says when the log began, which an index does not."""
    if clock.kind == "index" or not clock.has_own_origin:
        return False
    return clock.kind == "time" or (dt != 1 and clocks.steps_by_dt(clock.times, dt))


def _values(table: Table, columns: list[int], rows: slice) -> np.ndarray:
    """Return these cells, unless one is a gap, marks an overload, or may be another column's."""
    values = _samples(table, columns, rows)
    for number in table.rows[rows] if table.ragged else ():
        if number in table.ragged:
            raise InputError(table.ragged[number])
    return values


def _samples(table: Table, columns: list[int], rows: slice) -> np.ndarray:
    block = table.values[rows]
    # Picking columns copies them, which a long log avoids if it needs them all.
    signal = block if columns == list(range(block.shape[1])) else block[:, columns]
    if max(signal.max(initial=0), -signal.min(initial=0)) < _BELOW_OVERLOADS:  # false for NaN too
        return signal
    is_overload = np.isclose(np.abs(signal)[..., None], _OVERLOADS, rtol=1e-5, atol=0).any(-1)
    faults = np.argwhere(is_overload | ~np.isfinite(signal))
    if not len(faults):
        return signal
    row, column = faults[0].tolist()
    at = (rows.start or 0) + row, columns[column]
    if not is_overload[row, column]:
        raise InputError(table.describe_gap(*at))
    raise InputError(f"{table.place(*at)} is {signal[row, column]:.3G}, which marks an overload")


def _refuse_frequency_table(table: Table, columns: list[str | int] | None) -> None:
    """Refuse a table with the headings of a frequency response, which is no impulse response."""
    for position, labels in zip(table.positions, table.labels):
        title = " ".join(labels)
        unused = columns and position not in columns and not set(labels) & set(columns)
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", title)  # "FreqHz" is two words
        words = set(re.findall(r"rad/s|[a-z]+", spaced.lower()))
        named = words & _FREQUENCY_WORDS or (title.lower() in ("f", "w") and len(table.labels) > 1)
        rises = np.all(np.diff(table.values[:, table.positions.index(position)]) > 0)
        if (named and rises) or (words & _RESPONSE_WORDS and not unused):
            raise InputError(
                f"its column {shorten(title)} belongs to a frequency response, "
                "but an impulse response has a row for each sample in time"
            )


def _upright(
    table: Table, lengths: tuple[int, ...], channels: int | None, is_log: bool = False
) -> Table:
    """Return the table with time running down it, so transposed if it has a row for each channel.

    The expected `lengths` decide, if there are any. Otherwise a single row is transposed. So is a
    table that is over twice as wide as it is high, if there is another sign: it `is_log` from which
    a trial will be cut, its first row is a clock, or it has as many rows as `channels`.
    """
    height, width = table.values.shape
    if lengths:
        sideways = height not in lengths and (
            (width in lengths and height < width) or (height == 1 and width > 2)
        )
    else:
        # Simulink's To File block writes the time as the first row.
        is_timed = clocks.looks_like_clock(table.values[0]) and not any(table.labels)
        is_wide = width > max(2 * height, 3) and (is_log or is_timed or height == channels)
        sideways = height == 1 or is_wide
    if not sideways or table.values.size == 1:
        return table
    # The transposed table cannot point at the file's cells, so gaps are reported now.
    faults = np.argwhere(~np.isfinite(table.values))
    if len(faults):
        raise InputError(table.describe_gap(*faults[0].tolist()))
    if gaps := np.flatnonzero(np.diff(table.positions) > 1).tolist():
        column = table.positions[gaps[0]] + 2
        raise InputError(
            f"row {table.rows[0]}, column {column} holds no number: the signal has a gap"
        )
    upright = Table.of_array(table.values.T, [[name] for name in table.row_names])
    return dataclasses.replace(
        upright, stated=table.stated, warnings=table.warnings, variable=table.variable
    )


def _checked_length(
    table: Table, rows: Sequence[int], lengths: tuple[int, ...], is_clocked: bool, notes: list[str]
) -> list[str]:
    """Refuse a wrong number of rows, and return a warning if a blank row may be a lost sample.

    `is_clocked` says that a clock has already shown no row to be missing. `notes` are added to the
    error.
    """
    count = len(rows)
    blanks = [] if is_clocked else [row for row in table.blank_rows if rows[0] < row < rows[-1]]
    # A blank row below the heading may be a lost first sample. A known length would reveal that.
    if table.has_blank_lead and table.values.shape[1] == 1 and not lengths:
        blanks = [rows[0] - 1, *blanks]
    is_gap = bool(blanks) and count + len(blanks) in lengths
    if lengths and count not in lengths:
        if is_gap:
            cause = f"row {blanks[0]} is blank and may be a gap: the file has only {count} samples"
            raise InputError(cause)
        from_zero = f", or {max(lengths)} from n = 0" if len(set(lengths)) > 1 else ""
        raise InputError(
            f"has the wrong length: {count} rows, but needs {min(lengths)}{from_zero} "
            f"(its numbers run from row {rows[0]} to row {rows[-1]})"
            + "".join(f"; {note}" for note in notes)
        )
    # A blank line after every row is only spacing.
    if is_gap or (blanks and len(blanks) < count - 1 and count not in lengths):
        message = f"row {blanks[0]} is blank and may be a gap"
        return [f"{message}; it was skipped, which leaves {count} samples"]
    return []


def logged_sample_time(files: Sequence[SignalFile], dt: float | None) -> float | None:
    """Find the one sample time of several logs, and set it as each file's `dt`.

    Args:
        files: The logs. Their clocks are checked against the result when they are read.
        dt: The sample time that the user gave, if any.

    Returns:
        `dt`, or else a sample time that the files state, or else the step of the first clock. It is
        None if there is none of these.
    """
    for file in files:
        own = file.stated_sample_time()
        if own and dt and abs(own - dt) > 1e-6 * dt:
            raise InputError(f"its sample time Ts is {own:.7g}, but dt is {dt:.7g}", file=file.path)
        dt = dt or own
    is_inferred = not dt
    dt = dt or next(filter(None, (file.time_step(or_default=False) for file in files)), None)
    for file in files:
        if not dt and (dt := file.time_step()):
            warnings.warn(f"{file.path}: {_DEFAULT_STEP}; if it is wrong, give dt", stacklevel=3)
    for file in files:
        file.dt, file.dt_is_inferred = dt, is_inferred
    return dt
