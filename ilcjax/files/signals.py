"""The one reader of signals and impulse responses."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ilcjax.errors import InputError, located, shorten, suggest
from ilcjax.files import timing
from ilcjax.files.cells import text_rows, workbook_rows
from ilcjax.files.reading import decode, read_bytes
from ilcjax.files.table import Table, describe_gap, parse_table
from ilcjax.files.variables import EXPORT_ADVICE, OBJECT, Variables, as_real, read_variables


@dataclasses.dataclass(eq=False)
class SignalFile:
    """A file's content, read when the plant tells how many channels and rows to expect.

    `usual_names` pick the columns of a wider file for which none are given.
    """

    path: str
    content: bytes
    dt: float | None = None
    columns: list[str | int] | None = None
    sheet: str | None = None
    usual_names: tuple[str, ...] = ()
    _read: dict[Any, np.ndarray] = dataclasses.field(default_factory=dict)

    @classmethod
    def open(cls, path: Path, **options: Any) -> "SignalFile":
        return cls(str(path), read_bytes(path), **options)

    def samples(self, lengths: tuple[int, ...] = (), channels: int | None = None) -> np.ndarray:
        """Shape (rows, channels), with one of the given numbers of rows."""
        if (lengths, channels) not in self._read:
            with located(file=self.path), np.errstate(all="ignore"):
                table = _upright(self._table(channels), lengths)
                signal = _checked(table, self._choose(table, channels))
                _check_length(table, lengths, self.path)
            self._read[lengths, channels] = signal
        return self._read[lengths, channels]

    def impulse_response(self) -> np.ndarray:
        """As `samples`, but an array file may hold (lags, outputs, inputs)."""
        with located(file=self.path):
            variables = read_variables(self.content, Path(self.path).suffix.lower()) or {}
            for name, value in variables.items():
                if getattr(value, "ndim", 0) == 3:
                    return as_real(value, name)
        return self.samples()

    def _table(self, channels: int | None) -> Table:
        variables = read_variables(self.content, Path(self.path).suffix.lower())
        if variables is not None:
            return _from_variables(variables, self.columns or [], self.usual_names)
        if self.content.startswith(b"PK\x03\x04"):
            return parse_table(workbook_rows(self.content, self.sheet))
        if self.content.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("is an old .xls workbook; save it as .xlsx or CSV")
        return parse_table(text_rows(decode(self.content), channels))

    def _choose(self, table: Table, channels: int | None) -> list[int]:
        width = table.values.shape[1]
        asked = [_column(table, entry) for entry in self.columns or ()]
        if (
            width == 1
            and not asked
            and timing.kind_by_name(table, 0)
            and timing.looks_like_clock(table.values[:, 0])
        ):
            raise InputError(f"has only its time column, {shorten(table.name(0))}, and no signal")
        kinds = {j: timing.kind_by_name(table, j) for j in range(width if width > 1 else 0)}
        clocks: dict[int, str | None] = {j: kind for j, kind in kinds.items() if kind}
        named = asked or _by_usual_name(table, self.usual_names)
        for j in range(min(width - 1, 2)):
            spare = width - len(clocks) > (len(named) or channels or 1)
            # A time column may follow an index, but a second clock after it would be a ramp signal.
            leads = j == 0 or (
                0 in clocks and np.all(np.diff(table.values[:, 0]) == 1) and clocks[0] != "time"
            )
            candidate = spare and leads and j not in clocks and j not in named
            if (
                candidate
                and not (named and table.name(j))
                and timing.looks_like_clock(table.values[:, j])
            ):
                clocks[j] = None
        for j, kind in clocks.items():
            if j in asked and not all(isinstance(entry, str) for entry in self.columns or ()):
                raise InputError(
                    f"columns count from 0, so {table.positions[j]} is the {kind} column"
                )
            if j not in asked:
                timing.check_clock(table, j, kind, self.dt)
        chosen = asked or [j for j in range(width) if j not in clocks]
        if not asked and len(chosen) != channels:
            chosen = named or chosen
        if len(chosen) != (channels or len(chosen)) or not chosen:
            _checked(table, chosen)  # a stray cell is the likelier cause
            names = ", ".join(table.name(j) or str(table.positions[j]) for j in chosen[:12])
            cause = f"has {len(chosen)} signal columns ({names}), but needs {channels or 1}"
            raise InputError(
                cause + ("; choose with `columns`" if len(chosen) > (channels or 1) else "")
            )
        first = table.values[:, chosen[0]]
        if not (asked or clocks or table.name(0)) and len(chosen) > 1 and len(first) > 2:
            for step in {1.0, self.dt or 1.0}:
                if np.allclose(np.diff(first), step, rtol=1e-6, atol=0):
                    raise InputError(
                        f"its first column counts time, which leaves {len(chosen) - 1} of the "
                        f"{len(chosen)} channels needed; if it is a signal, add a header"
                    )
        return chosen


def _column(table: Table, entry: str | int) -> int:
    if isinstance(entry, int):
        if entry not in table.positions:
            raise InputError(f"has no numbers in column {entry}; columns count from 0")
        return table.positions.index(entry)
    for plain in (str, str.lower, lambda label: label.lower().split("(")[0].split("[")[0].strip()):
        found = [j for j, labels in enumerate(table.labels) if plain(entry) in map(plain, labels)]
        if len(found) > 1:
            raise InputError(f"has several columns named {shorten(entry)}; give a position instead")
        if found:
            return found[0]
    names = [labels[0] for labels in table.labels if labels]
    advice = suggest(entry, names) if names else "it has no header"
    raise InputError(f"has no column {shorten(entry)}; {advice}")


def _by_usual_name(table: Table, names: tuple[str, ...]) -> list[int]:
    labels = [table.name(j).lower() for j in range(len(table.labels))]
    for name in names:
        numbered = sorted(
            (label for label in labels if label.rstrip("0123456789") == name), key=len
        )
        if numbered == [name] or (numbered and name not in numbered):
            return [labels.index(label) for label in sorted(numbered, key=lambda x: (len(x), x))]
    return []


def _upright(table: Table, lengths: tuple[int, ...]) -> Table:
    """A signal saved as a row, or as a row for each channel."""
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


def _checked(table: Table, columns: list[int]) -> np.ndarray:
    signal = table.values[:, columns]
    for row, column in np.argwhere(~np.isfinite(signal))[:1].tolist():
        raise InputError(describe_gap(table, row, columns[column]))
    return signal


def _check_length(table: Table, lengths: tuple[int, ...], path: str) -> None:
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


def _from_variables(variables: Variables, asked: list[Any], usual: tuple[str, ...]) -> Table:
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
