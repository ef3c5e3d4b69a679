"""Taking a trial's samples from a log that is longer, or whose rows are not dt apart."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ilcjax.core.errors import InputError, shorten
from ilcjax.files import timing
from ilcjax.files.table import Table
from ilcjax.files.text import kinds
from ilcjax.files.timing import Clock

_OFF_GRID = 0.3  # of a step: a row so near to a sample's time is that sample
_LONG_STEP = 2.5  # times the usual one: interpolating across it draws a warning
_TOO_SLOW = 100  # times dt: such steps come from a mistaken unit


class Cut(NamedTuple):
    """Which times are wanted of a log.

    Attributes:
        start: The time of sample 0, in seconds or as a time of day. None if it is not given.
        resample: Whether to interpolate between rows.
        samples: The indices n that are wanted. None stands for all that the log has.
    """

    start: float | str | None = None
    resample: bool = False
    samples: range | None = None


class Taken(NamedTuple):
    """`rows` index the table: the nearest one for each sample. `times` are the samples' own."""

    values: np.ndarray
    rows: np.ndarray
    times: np.ndarray
    doubts: list[str]


def take(
    table: Table, clock: Clock | None, cut: Cut, dt: float, read: Callable[[slice], np.ndarray]
) -> Taken:
    """The wanted samples. `read` gives the checked values of some rows, so no others matter."""
    clock = _in_seconds(table, clock, cut, dt)
    timing.require_whole(table, clock)
    times, steps = clock.times, np.diff(clock.times)
    if not len(steps) or steps.min() <= 0:
        timing.require_even(table, clock._replace(resolution=0.0))
        raise InputError("has too few rows to take a trial from")
    usual = float(np.median(steps))
    if cut.resample and usual >= _TOO_SLOW * dt:
        raise InputError(
            f"has a row every {usual:g} s, which is too seldom to interpolate at dt = {dt:g}; "
            'if its times are not in seconds, say so in their heading, as in "time (ms)"'
        )
    reach = 0.5 * min(usual, dt)  # how far beyond its ends a log still speaks
    origin, samples = _grid(clock, cut, dt, reach)
    wanted = origin + dt * np.arange(samples.start, samples.stop)
    if not len(wanted) or wanted[0] < times[0] - reach or wanted[-1] > times[-1] + reach:
        shown = times[0] if abs(times[0]) > 1e4 else 0.0
        needed = (origin + dt * np.array([samples.start, samples.stop - 1])) - shown
        raise InputError(
            f"runs from {times[0] - shown:g} to {times[-1] - shown:g} s"
            f"{' after its first row' * bool(shown)}, "
            f"but the trial needs {needed[0]:g} to {needed[1]:g} s"
        )
    nearest = np.searchsorted(times[:-1] + steps / 2, wanted)
    if not cut.resample:
        rows = slice(int(nearest[0]), int(nearest[-1]) + 1)
        _require_on_grid(table, clock._replace(times=times[rows]), rows.start, wanted, dt)
        return Taken(read(rows), nearest, wanted, [])
    first = max(int(np.searchsorted(times, wanted[0] + 1e-6 * reach)) - 1, 0)
    rows = slice(first, int(np.searchsorted(times, wanted[-1] - 1e-6 * reach)) + 1)
    values = np.stack([np.interp(wanted, times[rows], column) for column in read(rows).T], 1)
    inside = steps[first : rows.stop - 1]
    doubts = []
    if usual > _LONG_STEP * dt:
        doubts.append(
            f"has a row only every {usual / dt:.3g} samples, so most samples were interpolated, "
            f"and nothing above {0.5 / usual:.3g} Hz was measured"
        )
    if len(inside) and inside.max() > _LONG_STEP * max(usual, dt):
        doubts.append(
            f"row {table.rows[first + int(inside.argmax()) + 1]} comes {inside.max():g} s after "
            "the one before it, and the samples between them were interpolated"
        )
    if cut.start is None and cut.samples and times[-1] - wanted[-1] > 2 * max(usual, dt):
        doubts.append("is longer than the trial, which was taken to start at t = 0; see --start")
    return Taken(values, nearest, wanted, doubts)


def _in_seconds(table: Table, clock: Clock | None, cut: Cut, dt: float) -> Clock:
    """A log without times is taken to have a row every dt, from 0."""
    counts = clock is not None and (
        clock.kind == "index" or (clock.kind is None and np.all(np.diff(clock.times) == 1))
    )
    if clock is not None and not counts:
        return clock
    if cut.resample:
        raise InputError("has no time column, so it cannot be resampled")
    if clock is None:
        return Clock(dt * np.arange(len(table.rows)), "time", None)
    return clock._replace(times=dt * clock.times)


def _grid(clock: Clock, cut: Cut, dt: float, reach: float) -> tuple[float, range]:
    """The time of sample 0, and the indices to take."""
    first, last = float(clock.times[0]), float(clock.times[-1])
    if cut.start is not None:
        origin = _start(cut.start, clock)
        return origin, cut.samples or range(math.floor((last + reach - origin) / dt) + 1)
    # A clock that starts near zero counts from the trial's start. Any other only gives the steps.
    is_own = not clock.resolution and abs(first) <= last - first
    origin = 0.0 if is_own else first
    low, high = math.ceil((first - reach - origin) / dt), math.floor((last + reach - origin) / dt)
    if is_own and cut.samples and low <= cut.samples.start and cut.samples.stop <= high + 1:
        return origin, cut.samples
    return origin, range(low, high + 1)


def _start(start: float | str, clock: Clock) -> float:
    first = float(clock.times[0])
    if isinstance(start, str) and (stamp := kinds.time_of_day(start.strip())):
        if not clock.resolution:
            raise InputError(f"has no times of day, so the start cannot be {shorten(start)}")
        return stamp[1] + kinds.DAY_SECONDS * (stamp[1] < first - kinds.DAY_SECONDS / 2)
    try:
        seconds = float(start)
    except ValueError:
        seconds = math.nan
    if not math.isfinite(seconds):
        raise InputError(f"the start must be seconds or a time of day, not {shorten(start)}")
    if clock.resolution:
        return first + seconds
    return seconds * timing.in_seconds(seconds, None) if first > 1e9 else seconds


def _require_on_grid(
    table: Table, clock: Clock, first_row: int, wanted: np.ndarray, dt: float
) -> None:
    timing.require_even(table, clock, first_row)
    if len(clock.times) != len(wanted):
        cause = timing.wrong_step(clock._replace(kind="time"), dt) or "a row is missing"
        raise InputError(f"{cause}; {timing.RESAMPLING}")
    if abs(late := np.mean(clock.times - wanted)) > _OFF_GRID * dt:
        raise InputError(
            f"its rows lie {abs(late) / dt:.2f} of a step off the samples that the start gives; "
            f"{timing.RESAMPLING}"
        )
