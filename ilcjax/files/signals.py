"""The one reader of signals and impulse responses.

Text and workbooks become rows of cells (`cells`), and array files named arrays (`variables`).
Either becomes a table of numbers (`table`), from which the signal's columns are picked
(`selection`) and its time column is checked (`timing`).
"""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ilcjax.core.errors import InputError, located, shorten
from ilcjax.files import timing
from ilcjax.files.cells import sheet_or_text_rows
from ilcjax.files.reading import read_bytes
from ilcjax.files.selection import Wanted, select
from ilcjax.files.table import Table, describe_gap, parse_table
from ilcjax.files.variables import (
    EXPORT_ADVICE,
    OBJECT,
    Variables,
    as_real,
    read_variables,
    stated_sample_time,
)

_FREQUENCY_WORDS = {"freq", "frequency", "frequencies", "frequenz", "hz", "khz", "rad/s", "omega"}
_RESPONSE_WORDS = {"db", "imag", "imaginary"}


@dataclasses.dataclass(eq=False)
class SignalFile:
    """A file's content, parsed only once the plant tells how many channels and rows to expect."""

    path: str
    content: bytes
    dt: float | None = None
    columns: list[str | int] | None = None
    sheet: str | None = None
    usual_names: tuple[str, ...] = ()
    _read: dict[tuple[tuple[int, ...], int | None], np.ndarray] = dataclasses.field(
        default_factory=dict
    )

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
        return cls(str(path), read_bytes(path), dt, columns, sheet, usual_names)

    def samples(self, lengths: tuple[int, ...] = (), channels: int | None = None) -> np.ndarray:
        """Shape (rows, channels), with one of the given numbers of rows."""
        if (lengths, channels) not in self._read:
            with located(file=self.path), np.errstate(all="ignore"):
                table = self._table(self._variables(), channels)
                self._read[lengths, channels] = self._signal(table, lengths, channels)
        return self._read[lengths, channels]

    def impulse_response(self) -> np.ndarray:
        """As `samples`, but an array file may hold (lags, outputs, inputs)."""
        with located(file=self.path), np.errstate(all="ignore"):
            variables = self._variables()
            for name, value in (variables or {}).items():
                if isinstance(value, np.ndarray) and value.ndim == 3:
                    return as_real(value, name)
            table = self._table(variables, None)
            _refuse_frequency_table(table, self.columns)
            return self._signal(table, (), None)

    def stated_sample_time(self) -> float | None:
        """That of an array file with a Ts."""
        with located(file=self.path):
            return stated_sample_time(self._variables() or {}) or None

    def time_step(self) -> float | None:
        """The step of a column of times, in seconds."""
        with located(file=self.path), np.errstate(all="ignore"):
            return timing.time_step(self._table(self._variables(), None))

    def _variables(self) -> Variables | None:
        return read_variables(self.content, Path(self.path).suffix.lower())

    def _signal(self, table: Table, lengths: tuple[int, ...], channels: int | None) -> np.ndarray:
        table = _upright(table, lengths)
        signal = select(table, Wanted(channels, self.columns or [], self.usual_names, self.dt))
        _check_length(table, lengths, self.path)
        return signal

    def _table(self, variables: Variables | None, channels: int | None) -> Table:
        if variables is not None:
            return _from_variables(variables, self.columns or [], self.usual_names)
        return parse_table(sheet_or_text_rows(self.content, self.sheet, channels))


def _refuse_frequency_table(table: Table, columns: list[str | int] | None) -> None:
    """A frequency response, known by its headings, would otherwise pass as an impulse response."""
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


def _upright(table: Table, lengths: tuple[int, ...]) -> Table:
    """The table with time running down it: transposed, if it has a row for each channel."""
    height, width = table.values.shape
    sideways = width in lengths and height < width if lengths else height == 1
    if height in lengths or not (sideways or (height == 1 and width > 2)):
        return table
    if not np.isfinite(table.values).all():
        raise InputError(describe_gap(table, *np.argwhere(~np.isfinite(table.values))[0]))
    if gaps := np.flatnonzero(np.diff(table.positions) > 1).tolist():
        column = table.positions[gaps[0]] + 2
        raise InputError(
            f"row {table.rows[0]}, column {column} holds no number: the signal has a gap"
        )
    return Table.of_array(table.values.T)


def _check_length(table: Table, lengths: tuple[int, ...], path: str) -> None:
    """Refuse a wrong length, and point out a blank row that may be a missing sample."""
    count, blanks = len(table.rows), table.blank_rows
    if blanks and count + len(blanks) in lengths:
        doubt = f"row {blanks[0]} is blank and may be a gap"
        if count not in lengths:
            raise InputError(f"{doubt}: the file has only {count} samples")
        if table.values.shape[1] == 1 or not timing.looks_like_clock(table.values[:, 0]):
            warnings.warn(
                f"{path}: {doubt}; it was skipped, which leaves {count} samples", stacklevel=2
            )
    if lengths and count not in lengths:
        from_zero = f", or {max(lengths)} from n = 0" if len(set(lengths)) > 1 else ""
        raise InputError(
            f"has the wrong length: {count} rows, but needs {min(lengths)}{from_zero} "
            f"(its numbers run from row {table.rows[0]} to row {table.rows[-1]})"
        )


def _from_variables(
    variables: Variables, asked: Sequence[str | int], usual: tuple[str, ...]
) -> Table:
    """The longest arrays, or those named in `asked` or `usual`, as the columns of a table."""
    arrays = {}
    for key, value in variables.items():
        if isinstance(value, list) or getattr(value, "dtype", np.dtype("O")).kind in "fiubc":
            array = as_real(value, key)
            if array.size > 1 or len(variables) == 1:
                arrays[key.rpartition(".")[2]] = np.atleast_1d(array.squeeze())
    if not arrays or not all(array.size for array in arrays.values()):
        has_object = any(value is OBJECT for value in variables.values())
        raise InputError(EXPORT_ADVICE if has_object else "holds no signal")
    longest = max(max(array.shape) for array in arrays.values())
    columns: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        if array.ndim > 2:
            raise InputError(f"has shape {array.shape}, but a signal has rows and columns", name)
        if len(arrays) == 1 and array.ndim == 2:
            return Table.of_array(array)
        if longest in array.shape or name in asked or name in usual:
            upright = (array if len(array) == max(array.shape) else array.T).reshape(
                max(array.shape), -1
            )
            labels = (
                [name] if array.ndim == 1 else [f"{name}{i + 1}" for i in range(upright.shape[1])]
            )
            columns |= dict(zip(labels, upright.T))
    if picked := [name for name in columns if name in (asked or usual)]:
        columns = {k: v for k, v in columns.items() if len(v) == len(columns[picked[0]])}
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError(f"holds signals of different lengths ({', '.join(columns)})")
    return Table.of_array(np.stack(list(columns.values()), 1), list(columns))
