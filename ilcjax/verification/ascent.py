"""Projected quasi-Newton ascent in the unit cube, from many starts side by side.

Slopes are differences of the heights themselves. With the few parameters that a plant has, that
costs less than compiling a derivative, and it serves any plant and any height.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from ilcjax.core.lockstep import in_lockstep

_DIFFERENCE = 1e-4  # far above a norm's own error of 2e-9, and below the width of a ridge
_FIRST_REACH = 0.02
_LENGTHS = np.array([0.25, 1.0, 4.0])
_SHORTER = _LENGTHS[0] / _LENGTHS[-1] / 4  # the next three lengths down
_SHORTEST = 1e-7
_LEAST_RISE = 2e-8  # relative to the height


class Top(NamedTuple):
    point: np.ndarray
    height: float


# It yields the points whose heights it needs, and is sent those heights.
Climb = Generator[np.ndarray, np.ndarray, Top]


def side_by_side(
    climbs: list[Climb], heights_of: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> list[Top]:
    """`heights_of` takes points and the index of the climb that asked for each."""

    def answer(asked: dict[int, np.ndarray]) -> list[np.ndarray]:
        counts = [len(points) for points in asked.values()]
        heights = heights_of(np.concatenate(list(asked.values())), np.repeat(list(asked), counts))
        return np.split(heights, np.cumsum(counts))

    return in_lockstep(climbs, answer)


def climb(start: Top, steps: int) -> Climb:
    """Up the start's own hill. It ends at an infinite height, as nothing is higher."""
    here, reach, curvature = start, _FIRST_REACH, None
    slope = yield from _slope(here)
    for _ in range(steps):
        free = np.where(slope > 0, here.point < 1, here.point > 0) & np.isfinite(slope)
        if not slope[free].any():
            break
        direction = np.zeros_like(slope)
        if curvature is None:
            direction[free] = reach * slope[free] / np.abs(slope[free]).max()
        else:
            direction[free] = np.linalg.lstsq(curvature[np.ix_(free, free)], slope[free])[0]
        there = yield from _along(here, direction / max(np.abs(direction).max(), 1))
        if np.isinf(there.height):
            return there
        if there.height - here.height <= _LEAST_RISE * abs(here.height):
            if curvature is None:
                return there
            curvature = None  # it may be the estimate that has stalled
            continue
        new_slope = yield from _slope(there)
        step = there.point - here.point
        curvature = _updated(curvature, step, np.where(free, slope - new_slope, 0))
        here, slope, reach = there, new_slope, 2 * np.abs(step).max()
    return here


def _slope(here: Top) -> Generator[np.ndarray, np.ndarray, np.ndarray]:
    """By central differences, or one-sided ones on a face. It is NaN beside an infinite height."""
    offsets = _DIFFERENCE * np.eye(len(here.point))
    sides = np.clip(here.point + np.stack([offsets, -offsets]), 0, 1)
    moved = (sides != here.point).any(-1)
    heights = np.full(moved.shape, here.height)
    heights[moved] = yield sides[moved]
    heights[np.isinf(heights)] = np.nan
    return (heights[0] - heights[1]) / np.diagonal(sides[0] - sides[1])


def _along(here: Top, direction: np.ndarray) -> Climb:
    """The first top along the projected line. A longer leap could leave a narrow hill unclimbed."""
    while np.abs(direction).max() > _SHORTEST:
        points = np.clip(here.point + _LENGTHS[:, None] * direction, 0, 1)
        heights = yield points
        best = here
        for point, height in zip(points, heights):
            if height <= best.height:
                break
            best = Top(point, height)
        if best is not here:
            return best
        direction = direction * _SHORTER
    return here


def _updated(curvature: np.ndarray | None, step: np.ndarray, fall: np.ndarray) -> np.ndarray | None:
    """BFGS, from the slope's fall over a step. None where the ground does not curve down."""
    bend = step @ fall
    if not bend > 1e-8 * np.linalg.norm(step) * np.linalg.norm(fall):
        return None
    if curvature is None:
        curvature = np.eye(len(step)) * bend / (step @ step)
    pull = curvature @ step
    return curvature + np.outer(fall, fall) / bend - np.outer(pull, pull) / (step @ pull)
