"""Recognising time and index columns, and checking them against the sample time."""

import re

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.table import Table, describe_gap

_TIME = re.compile(r"(?:t|time|times|zeit|temps|tiempo|timestamp|secs?|seconds|tout)(?:[ _/]?in)?")
_INDEX = re.compile(r"n|k|i|idx|index|samples?|step|lag|no\.?|nr\.?|row|#|unnamed: 0")
_UNIT = re.compile(r"(.*?)[ _/]*[(\[]?(?<![a-z])(s|sec|ms|us|µs|μs|ns|min)[)\]]?")
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0}


def kind_by_name(table: Table, column: int) -> str | None:
    """Whether its heading makes it a "time" column, an "index" column, or neither."""
    for label in table.labels[column]:
        name = label.lower()
        name = match[1] if (match := _UNIT.fullmatch(name)) else re.sub(r"\s*[(\[].*", "", name)
        if _TIME.fullmatch(name):
            return "time"
        if _INDEX.fullmatch(name) and column == 0:
            return "index"
    return None


def looks_like_clock(values: np.ndarray) -> bool:
    """It rises, in steps that are even but for rounding or a few missing rows."""
    steps = np.diff(values[np.isfinite(values)])
    if not len(steps) or (usual := np.median(steps)) <= 0:
        return False
    return bool(np.mean(np.abs(steps - usual) <= 0.02 * usual) >= 0.8)


def time_step(table: Table) -> float | None:
    """The mean step of the column that is headed as time, or of a first one with no heading."""
    height, width = table.values.shape
    columns = [j for j in range(width) if kind_by_name(table, j) == "time"]
    if width > 1 and not table.name(0) and looks_like_clock(table.values[:, 0]):
        columns.append(0)
    if not columns or height < 2:
        return None
    times = _in_seconds(table, columns[0])
    step = float(f"{(times[-1] - times[0]) / (height - 1):.12g}")
    return step if 0 < step < np.inf else None


def _in_seconds(table: Table, column: int) -> np.ndarray:
    units = [
        match[2] for label in table.labels[column] if (match := _UNIT.fullmatch(label.lower()))
    ]
    return table.values[:, column] * (_SECONDS.get(units[0], 1.0) if units else 1.0)


def check_clock(table: Table, column: int, kind: str | None, dt: float | None) -> None:
    """Refuse a column whose steps are uneven, or are not `dt`.

    Steps of 1 will also do, unless its heading calls it time. The margins allow for times that were
    printed with few digits.
    """
    values = table.values[:, column]
    if not np.isfinite(values).all():
        raise InputError(describe_gap(table, int(np.argmin(np.isfinite(values))), column))
    values = _in_seconds(table, column)
    if len(values) < 2:
        return
    steps = np.diff(values)
    usual, mean = np.median(steps), steps.mean()
    uneven = (steps <= 0) | (np.abs(steps - mean) > 0.6 * mean)
    if (
        uneven.any()
        or np.abs(values - values[0] - mean * np.arange(len(values))).max() > 0.49 * mean
    ):
        at = int(np.argmax(np.abs(steps - usual)))
        raise InputError(
            f"row {table.rows[at + 1]}: the {kind or 'time'} column jumps from {values[at]:g} to "
            f"{values[at + 1]:g}, where its usual step is {usual:g}: "
            "a row is missing or out of order"
        )

    def agrees(step: float) -> bool:
        return bool(abs(mean - step) * len(steps) <= step * min(0.6, 0.005 * len(steps)))

    if dt is None or agrees(dt) or (kind != "time" and agrees(1)):
        return
    raise InputError(f"its {kind or 'time'} column steps by {mean:.6g}, but dt is {dt:.6g}")
