"""Which columns of a table are the signal, and which are clocks."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ilcjax.core.errors import InputError, shorten, suggest
from ilcjax.files import timing
from ilcjax.files.clock_names import Kind
from ilcjax.files.table import Table


class Wanted(NamedTuple):
    """What the caller expects. If it names no `columns`, those with `usual_names` are preferred.

    With `any_steps`, a first column may be a clock however unevenly it rises.
    """

    channels: int | None
    columns: list[str | int]
    usual_names: tuple[str, ...]
    dt: float | None
    any_steps: bool = False
    is_measured: bool = False


class Selection(NamedTuple):
    """`clocks` have a kind, or None if only their values show them to be clocks."""

    columns: list[int]
    clocks: dict[int, Kind | None]
    doubts: list[str]


def select(table: Table, wanted: Wanted) -> Selection:
    channels, by_name = wanted.channels, timing.kinds_by_name(table)
    asked = [column for entry in wanted.columns for column in _columns(table, entry)]
    named = asked or _by_usual_name(table, wanted.usual_names, by_name)
    clocks = _clocks(table, by_name, named, wanted)
    for column in [column for column in asked if column in clocks]:
        position, kind = table.positions[column], clocks.pop(column)
        if position in wanted.columns:
            raise InputError(f"columns count from 0, so {position} is the {kind} column")
    rest = [column for column in range(len(table.positions)) if column not in clocks]
    chosen = asked or (rest if len(rest) == channels else named or rest)
    if not chosen:
        raise InputError(f"has only its time column, {shorten(table.name(0))}, and no signal")
    doubts = [] if chosen == named else _doubts(table, chosen, clocks, wanted)
    if len(chosen) != (channels or len(chosen)):
        for column in chosen:  # a stray or spoilt cell may be what made a column too many
            if not (finite := np.isfinite(table.values[:, column])).all():
                raise InputError(table.describe_gap(int(np.argmin(finite)), column))
        names = ", ".join(map(table.title, chosen[:12]))
        advice = "; choose with `columns`" if len(chosen) > (channels or 1) else ""
        plural = "s" * (len(chosen) > 1)
        raise InputError(
            f"has {len(chosen)} signal column{plural} ({names}), but needs {channels}{advice}"
        )
    return Selection(chosen, clocks, doubts)


def _clocks(
    table: Table, by_name: dict[int, Kind], named: list[int], wanted: Wanted
) -> dict[int, Kind | None]:
    """Only the first two columns can be clocks by their values, if the signal can spare them."""
    height, width = table.values.shape
    clocks: dict[int, Kind | None] = dict(by_name)
    counts_rows = by_name.get(0) != "time" and np.all(np.diff(table.values[:1000, 0]) == 1)
    for j in range(min(width - 1, 2)):
        values = table.values[:, j]
        spare = width - len(clocks) > (len(named) or wanted.channels or 1)
        # Time may follow an index, but a second clock after time would be a ramp signal.
        leads = "time" not in by_name.values() and (j == 0 or (0 in clocks and counts_rows))
        spoken_for = j in clocks or j in named
        ticks = (
            (timing.looks_like_clock(values) and (height > 2 or wanted.dt is not None))
            or timing.keeps_pace(values, wanted.dt)
            or (wanted.any_steps and np.all(np.diff(values) > 0))
        )
        # Beside a signal that is known by name, a ramp under another name may be anything.
        is_other_signal = named and table.name(j) and not timing.keeps_pace(values, wanted.dt)
        if spare and leads and ticks and not spoken_for and not is_other_signal:
            clocks[j] = None
    return clocks


def _doubts(
    table: Table, chosen: list[int], clocks: dict[int, Kind | None], wanted: Wanted
) -> list[str]:
    """What may be wrong with a choice that no name confirms."""
    doubts = []
    for labels in table.empty:
        if any(label.lower() in wanted.usual_names for label in labels):
            raise InputError(f"its column {shorten(labels[0])} is empty")
        doubts.append(f"its column {shorten(labels[0])} is empty, and was left out")
    for j in [j for j, kind in clocks.items() if kind is None and wanted.dt is None]:
        if table.name(j) and not np.all(np.diff(table.values[:1000, j]) == 1):
            doubts.append(
                f"its column {shorten(table.name(j))} rises evenly, so it was taken for a clock; "
                "to read it, name it in `columns`"
            )
    if clocks or len(chosen) < 2 or len(table.rows) < 3:
        return doubts
    first, dt = table.values[:1000, chosen[0]], wanted.dt
    counts_time = any(np.allclose(np.diff(first), step, 1e-6, 0) for step in (1, dt or 1))
    if not table.name(chosen[0]) and (counts_time or timing.keeps_pace(first, dt)):
        raise InputError(
            f"its first column counts time, which leaves {len(chosen) - 1} of the "
            f"{len(chosen)} channels needed; if it is a signal, add a header"
        )
    # A reference may well be a ramp, but what a machine measures is never so even.
    if counts_time or (wanted.is_measured and timing.looks_like_clock(first, jitter=1e-3)):
        doubts.append(
            f"its column {shorten(table.title(chosen[0]))} steps like a clock, but was read as a "
            "signal; if that is right, name it in `columns`"
        )
    return doubts


def _columns(table: Table, entry: str | int) -> list[int]:
    """By position, or by name: exactly, then in any case, then also without its unit.

    Failing that, `y` stands for `y1`, `y2`, …, as the columns of one variable are called.
    """
    if isinstance(entry, int):
        if entry in table.positions:
            return [table.positions.index(entry)]
        if not any(str(entry) in labels for labels in table.labels):
            raise InputError(f"has no numbers in column {entry}; columns count from 0")
    for plain in (str, str.lower, _without_unit):
        name = plain(str(entry))
        found = [j for j, labels in enumerate(table.labels) if name in map(plain, labels)]
        if len(found) > 1:
            raise InputError(f"has several columns named {shorten(entry)}; {_others(table, found)}")
        if found := found or _numbered(table, name, plain):
            return found
    if any(entry in labels for labels in table.empty):
        raise InputError(f"its column {shorten(entry)} is empty")
    names = [labels[0] for labels in table.labels if labels]
    advice = suggest(entry, names) if names else "it has no header"
    raise InputError(f"has no column {shorten(entry)}; {advice}")


def _others(table: Table, found: list[int]) -> str:
    names = [max(table.labels[j], key=len) for j in found]
    return (
        f"name one of {', '.join(names[:6])}" if len(set(names)) > 1 else "give a position instead"
    )


def _without_unit(label: str) -> str:
    return re.split(r"[(\[]", label.lower())[0].strip()


def _numbered(table: Table, name: str, plain: Callable[[str], str]) -> list[int]:
    found = {
        (int(match[1]), j)
        for j, labels in enumerate(table.labels)
        for label in labels
        if name and (match := re.fullmatch(rf"{re.escape(name)}_?(\d{{1,4}})", plain(label)))
    }
    return (
        [j for _, j in sorted(found)] if len({number for number, _ in found}) == len(found) else []
    )


def _by_usual_name(table: Table, names: tuple[str, ...], clocks: dict[int, Kind]) -> list[int]:
    """The column with the first of these names that is found, as `u` or as `u1`, `u2`, …"""
    for name in names:
        exact = [
            j
            for j, labels in enumerate(table.labels)
            if name in map(_without_unit, labels) and j not in clocks
        ]
        numbered = [j for j in _numbered(table, name, _without_unit) if j not in exact]
        if len(exact) + bool(numbered) == 1:
            return exact or numbered
    return []
