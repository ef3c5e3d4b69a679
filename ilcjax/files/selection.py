"""Which columns of a table are the signal.

A *clock* is a column of times or of sample indices. It is checked for missing rows, and left out.
"""

from typing import NamedTuple

import numpy as np

from ilcjax.core.errors import InputError, shorten, suggest
from ilcjax.files import timing
from ilcjax.files.table import Table, describe_gap


class Wanted(NamedTuple):
    """What the caller expects. If it names no `columns`, those with `usual_names` are preferred."""

    channels: int | None
    columns: list[str | int]
    usual_names: tuple[str, ...]
    dt: float | None


def select(table: Table, wanted: Wanted) -> np.ndarray:
    """The signal, once any clock has been checked and no sample is missing."""
    channels = wanted.channels
    asked = [_column(table, entry) for entry in wanted.columns]
    named = asked or _by_usual_name(table, wanted.usual_names)
    clocks = _clocks(table, named, channels)
    for column, kind in clocks.items():
        if column not in asked:
            timing.check_clock(table, column, kind, wanted.dt)
        elif table.positions[column] in wanted.columns:
            position = table.positions[column]
            raise InputError(f"columns count from 0, so {position} is the {kind} column")
    rest = [column for column in range(len(table.positions)) if column not in clocks]
    chosen = asked or (rest if len(rest) == channels else named or rest)
    if not chosen:
        raise InputError(f"has only its time column, {shorten(table.name(0))}, and no signal")
    signal = _checked(table, chosen)
    if len(chosen) != (channels or len(chosen)):
        names = ", ".join(table.name(j) or str(table.positions[j]) for j in chosen[:12])
        advice = "; choose with `columns`" if len(chosen) > (channels or 1) else ""
        raise InputError(
            f"has {len(chosen)} signal columns ({names}), but needs {channels}{advice}"
        )
    if not (asked or clocks or table.name(0)):
        _refuse_hidden_clock(signal, wanted.dt)
    return signal


def _clocks(table: Table, named: list[int], channels: int | None) -> dict[int, str | None]:
    """The clocks, each with its kind: "time" or "index" by its name, or None by its values alone.

    Only the first two columns can be clocks by their values, and only if the signal can spare them.
    """
    width = len(table.positions)
    ticks = [timing.looks_like_clock(column) for column in table.values.T[:2]]
    kinds = {j: timing.kind_by_name(table, j) for j in range(width if width > 1 or ticks[0] else 0)}
    clocks: dict[int, str | None] = {j: kind for j, kind in kinds.items() if kind}
    counts_rows = kinds.get(0) != "time" and np.all(np.diff(table.values[:, 0]) == 1)
    for j in range(min(width - 1, 2)):
        spare = width - len(clocks) > (len(named) or channels or 1)
        # Time may follow an index, but a second clock after time would be a ramp signal.
        leads = j == 0 or (0 in clocks and counts_rows)
        spoken_for = j in clocks or j in named or (named and table.name(j))
        if spare and leads and ticks[j] and not spoken_for:
            clocks[j] = None
    return clocks


def _refuse_hidden_clock(signal: np.ndarray, dt: float | None) -> None:
    """A file with no header may have the right width only because one column is a clock."""
    count, channels = signal.shape
    steps = np.diff(signal[:, 0])
    if channels > 1 and count > 2 and any(np.allclose(steps, x, 1e-6, 0) for x in (1, dt or 1)):
        raise InputError(
            f"its first column counts time, which leaves {channels - 1} of the {channels} "
            "channels needed; if it is a signal, add a header"
        )


def _column(table: Table, entry: str | int) -> int:
    """By position, or by name: exactly, then in any case, then also without its unit."""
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
    """The column with the first of these names that is found, as `u` or as `u1`, `u2`, …"""
    labels = [table.name(j).lower() for j in range(len(table.labels))]
    for name in names:
        numbered = sorted(
            (label for label in labels if label.rstrip("0123456789") == name), key=len
        )
        if numbered == [name] or (numbered and name not in numbered):
            return [labels.index(label) for label in sorted(numbered, key=lambda x: (len(x), x))]
    return []


def _checked(table: Table, columns: list[int]) -> np.ndarray:
    signal = table.values[:, columns]
    for row, column in np.argwhere(~np.isfinite(signal))[:1].tolist():
        raise InputError(describe_gap(table, row, columns[column]))
    return signal
