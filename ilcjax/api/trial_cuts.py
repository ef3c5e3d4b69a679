"""Taking the trials for `fit` and `frf` from logs that are longer, uneven or at another rate.

`step` knows the trial's length from the study. Here the applied log gives it, and is taken whole,
unless the logger recorded that too. All the logs are then cut alike, and run to their end.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ilcjax.core.errors import InputError, located
from ilcjax.files.selection import Cut
from ilcjax.files.signals import Log, SignalFile, logged_sample_time

Start: TypeAlias = float | str | Sequence[float | str] | None
Source: TypeAlias = SignalFile | np.ndarray

_OWN_ORIGIN = 0.1  # clocks that start further apart than this share of the trial are not one clock
_ON_GRID = 1e-3  # the share of a step by which rounding may part the samples of two logs


def cuts_of(start: Start, resample: bool, trials: int) -> list[Cut | None]:
    """Return each trial's cut, or None where its logs are taken as they are."""
    starts = np.ravel(np.array(start, object)).tolist()
    if len(starts) not in (1, trials):
        cause = f"has {len(starts)} times, but needs one, or one for each of the {trials} applied"
        raise InputError(cause, "start")
    starts *= trials // len(starts)
    return [Cut(one, bool(resample)) if one is not None or resample else None for one in starts]


def common_sample_time(
    logs: dict[str, list[Source]], dt: float | None, resample: bool
) -> float | None:
    """Return the sample time of the logs, which are by role, and prepare them to be read."""
    files = []
    for role, sources in logs.items():
        for source in sources:
            if isinstance(source, SignalFile):
                source.spelling = {} if role == "measured" else {"columns": f"`{role}_columns`"}
                files.append(source)
    if not resample:
        return logged_sample_time(files, dt)
    # Each file may then have its own rate.
    dt = dt or next(filter(None, (logged_sample_time([file], None) for file in files)), None)
    for file in files:
        file.dt = dt
    return dt


def trial_logs(sources: dict[str, Source], cut: Cut | None) -> dict[str, Log]:
    """Read the logs of one trial, so that row n of each is the same instant.

    Args:
        sources: The logs by role, with "applied" and "measured" among them.
        cut: The trial's start on the measured log's clock, and whether to interpolate.

    Returns:
        The logs by role. Their lengths may still differ, which the caller checks.
    """
    if cut is None:
        return {role: _read(source, role, None) for role, source in sources.items()}
    if cut.start is None:
        return _resampled(sources, cut)
    applied = _own_input(sources["applied"], sources["measured"], cut)
    if applied is None:
        return _to_shortest({role: _read(source, role, cut) for role, source in sources.items()})
    cut = cut._replace(samples=range(len(applied.values)))
    return {r: applied if r == "applied" else _read(one, r, cut) for r, one in sources.items()}


def _read(source: Source, role: str, cut: Cut | None) -> Log:
    if isinstance(source, SignalFile):
        with located(role):
            return source.log((), None, cut)
    if cut:
        raise InputError("is an array, so it has no clock for `start` or `resample`", role)
    return Log(source, range(1, len(source) + 1), [], [], None)


def _has_times(source: Source) -> bool:
    return isinstance(source, SignalFile) and bool(source.time_step())


def _own_input(applied: Source, measured: Source, cut: Cut) -> Log | None:
    """Return the whole applied log, or None if it is on the logger's clock and must be cut."""
    if isinstance(applied, np.ndarray) or isinstance(measured, np.ndarray):
        return _read(applied, "applied", None)
    if Path(applied.path).samefile(measured.path):
        return None
    try:
        whole = _read(applied, "applied", None)
    except InputError:
        if _has_times(applied):
            return None
        raise
    if whole.first_time is None:
        return whole
    rest = _rows_from(applied, cut)
    if rest in (0, len(whole.values)):  # the start is not on its clock, or is its first row
        return whole
    if abs(_rows_from(measured, cut) - rest) <= 1:
        cause = "ends when the measured log does, so it was cut at the same start"
        warnings.warn(f"{applied.path}: {cause}", stacklevel=2)
        return None
    if abs(whole.first_time) > (applied.dt or 1.0) / 2:
        cause = f"its first row, at {whole.first_time:g} s, was taken as u(0)"
        warnings.warn(
            f"{applied.path}: {cause}; if it is not, remove the earlier rows", stacklevel=2
        )
    return whole


def _rows_from(file: SignalFile, cut: Cut) -> int:
    """Return the number of samples from the start to the log's end, or 0 if they cannot be read."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        return len(file.log((), None, cut).values)
    return 0


def _resampled(sources: dict[str, Source], cut: Cut) -> dict[str, Log]:
    """Interpolate the logs, from the first time that all of them have."""
    cuts = {r: cut if r != "applied" or _has_times(one) else None for r, one in sources.items()}
    logs = {role: _read(source, role, cuts[role]) for role, source in sources.items()}
    measured = sources["measured"]
    assert isinstance(measured, SignalFile)  # an array was refused
    dt, firsts = measured.dt or 1.0, {role: log.first_time or 0.0 for role, log in logs.items()}
    latest = max(firsts.values())
    if latest - min(firsts.values()) > _OWN_ORIGIN * dt * len(logs["applied"].values):
        if len({len(log.values) for log in logs.values()}) > 1:
            cause = "does not cover the same times as the applied log; give the trial's `start`"
            raise InputError(cause, "measured", measured.path)
        return logs
    for role, log in logs.items():
        late = (latest - firsts[role]) / dt
        if cuts[role] is None or np.isclose(late, round(late), rtol=0, atol=_ON_GRID):
            logs[role] = log._replace(values=log.values[round(late) :])
            continue
        with warnings.catch_warnings(action="ignore"):  # the first reading gave them
            logs[role] = _moved(sources[role], role, cut, firsts[role], latest)
    return _to_shortest(logs)


def _moved(source: Source, role: str, cut: Cut, first: float, start: float) -> Log:
    """Read a log from a later time on its clock."""
    # On a clock with times of day, a start counts from the first row.
    for given in (start, start - first):
        with suppress(InputError):
            log = _read(source, role, cut._replace(start=given))
            if log.first_time is not None and np.isclose(log.first_time, start, 1e-14, 1e-9):
                return log
    raise InputError("does not start when the other logs do; give the trial's `start`", role)


def _to_shortest(logs: dict[str, Log]) -> dict[str, Log]:
    rows = min(len(log.values) for log in logs.values())
    return {role: log._replace(values=log.values[:rows]) for role, log in logs.items()}
