"""The coarse sweep that finds where to start."""

from collections.abc import Callable

import numpy as np

from ilcjax.tuning.box import Box

_ZOOMS = 3
_FEWEST = 8
_STRIDE = 0.7
_APART = 0.05  # in some angle, or two starts would most likely end in one place


def starting_points(
    box: Box, order: Callable[[np.ndarray], np.ndarray], count: int, budget: float, seed: int
) -> np.ndarray:
    """The best points that are not neighbours, of about `budget` that are tried at the most.

    `order` gives each point a key; lower is better.
    """
    if not box.size:
        return box.nominal[None]
    number = int(np.clip(budget / (2 + _ZOOMS), _FEWEST, 32 * min(box.size + 1, 6)))
    zooms = int(np.clip(budget / number - 2, 1, _ZOOMS))
    random = np.random.default_rng(seed)
    size, leaves = box.size, box.leaf_of[-1] + 1

    def stratified(width: int) -> np.ndarray:
        strata = random.permuted(np.tile(np.arange(number)[:, None], width), axis=0)
        return (strata + random.random((number, width))) / number

    def scattered() -> np.ndarray:
        # A schedule of gains is far more likely to be safe when it is level than when it is ragged.
        level = stratified(leaves)[:, box.leaf_of]
        return np.where(np.arange(number)[:, None] % 2, level, stratified(size))

    # The safe gains are often a sliver next to zero.
    zero = np.clip(0, box.low, box.high)
    small = zero + (box.from_unit(scattered()) - zero) * 10 ** (-4 * stratified(1))
    points = np.concatenate(
        [[box.nominal.clip(box.low, box.high)], box.from_unit(scattered()), small]
    )
    keys = order(points)
    for zoom in range(zooms):
        centres = np.resize(box.to_unit(_leaders(box, points, keys, count)), (number, size))
        reach = (
            np.minimum(0.15, np.abs(centres - box.to_unit(zero)).max(1, keepdims=True)) / 2**zoom
        )
        around = centres + reach * (2 * scattered() - 1)
        # Steps from one good point to another follow a valley, however narrow it is.
        good = box.to_unit(points[np.argsort(keys, kind="stable")[: max(number // 8, 2)]])
        base, tail, head = good[random.integers(len(good), size=(3, number))]
        along = base + _STRIDE * random.random((number, 1)) * (head - tail)
        nearby = box.from_unit(
            np.clip(np.where(np.arange(number)[:, None] % 2, along, around), 0, 1)
        )
        points, keys = np.concatenate([points, nearby]), np.concatenate([keys, order(nearby)])
    return _leaders(box, points, keys, 2 * count)


def _leaders(box: Box, points: np.ndarray, keys: np.ndarray, count: int) -> np.ndarray:
    angles = box.to_angles(points)
    chosen: list[int] = []
    for index in np.argsort(keys, kind="stable"):
        if all(np.abs(angles[index] - angles[other]).max() > _APART for other in chosen):
            chosen.append(index)
            if len(chosen) == count:
                break
    return points[chosen]
