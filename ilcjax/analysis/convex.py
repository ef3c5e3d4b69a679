"""Where convex functions are negative on a grid, from bounds on each at a few points.

Between two points a convex function lies below their chord, and outside them it lies above the
chord's extension. So each new point, with its neighbour on either side, proves some stretches to be
negative and others positive. A sign alone is a bound too: two negative points prove all between
them, and a positive one beyond a negative one proves all further ones.

The search starts from a guess at the two ends of the negative stretch. It moves away from them in
steps that double, and bisects once it has passed an end. A guess affects only how soon it stops.

`covered` is for a family of convex functions, of which any one may be negative. The union of their
intervals need not be an interval, so it is proved a stretch at a time.
"""

from collections.abc import Callable

import numpy as np

Bounds = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Takes some functions' numbers, and a position on the grid for each. It returns a lower and an
upper bound for each, which may be infinite. NaN ends that function's search."""

Witness = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Takes some families' numbers, and for each a position and a member, which is a real number. It
returns that member if it is negative there, and otherwise NaN. Given NaN, it chooses the member."""


def signs(
    points: np.ndarray, guesses: np.ndarray, bounds: Bounds, rounds: int, first_step: int = 1
) -> np.ndarray:
    """Prove the signs of several convex functions on one grid.

    Args:
        points: The grid, strictly rising.
        guesses: For each function, the positions at which it may start and cease to be negative.
        bounds: Evaluates the functions.
        rounds: The most points at which to evaluate each.
        first_step: How far to move from a guess that proves wrong.

    Returns:
        −1 or 1 for each function and point, and 0 where neither was proved.
    """
    found = np.zeros((len(guesses), len(points)), np.int8)
    is_open = np.ones(found.shape, bool)
    lower, upper = np.full((2, *found.shape), np.nan)
    for _ in range(rounds):
        active = np.flatnonzero(is_open.any(1))
        if not active.size:
            break
        at = _next_positions(is_open[active], guesses[active], first_step)
        lower[active, at], upper[active, at] = bounds(active, at)
        proved = _proved(points, lower[active], upper[active], at)
        found[active] = np.where(proved, proved, found[active])
        is_open[active] &= (proved == 0) & ~np.isnan(upper[active, at])[:, None]
        is_open[active, at] = False
    return found


def covered(is_open: np.ndarray, witness: Witness) -> np.ndarray:
    """Prove stretches of a grid on which one member of a family of convex functions is negative.

    Each end of a stretch chooses its own member. If both are negative, the larger is tried at the
    other end too. A stretch that is not proved so is halved. No point chooses twice.

    Args:
        is_open: For each family and point, whether a proof is wanted.
        witness: Evaluates the functions.

    Returns:
        For each family and point, whether it lies in a proved stretch.
    """
    edges = np.diff(is_open.astype(np.int8), prepend=0, append=0)
    (family, first), last = np.nonzero(edges > 0), np.nonzero(edges < 0)[1] - 1
    members, is_asked = np.full(is_open.shape, np.nan), np.zeros(is_open.shape, bool)
    changes = np.zeros(edges.shape, np.int8)  # in the number of proved stretches over a point
    # With a single point between the ends, a test would cost as much as it could save.
    while (is_long := last - first > 2).any():
        family, first, last = family[is_long], first[is_long], last[is_long]
        is_new = np.zeros_like(is_asked)
        is_new[family, first] = is_new[family, last] = True
        which, at = np.nonzero(is_new & ~is_asked)
        if at.size:
            members[which, at] = witness(which, at, np.full(len(at), np.nan))
        is_asked |= is_new
        left, right = members[family, first], members[family, last]
        member, other = np.where(np.abs(left) > np.abs(right), (left, last), (right, first))
        holds = left == right
        if (tried := ~np.isnan(left + right) & ~holds).any():
            found = witness(family[tried], other[tried].astype(int), member[tried])
            holds[tried] = found == member[tried]
        changes[family[holds], first[holds]] += 1
        changes[family[holds], last[holds] + 1] -= 1
        family, first, last = family[~holds], first[~holds], last[~holds]
        middle = (first + last) // 2
        family, first, last = np.tile(family, 2), np.append(first, middle), np.append(middle, last)
    return np.asarray(changes.cumsum(1)[:, :-1] > 0)


def _proved(points: np.ndarray, lower: np.ndarray, upper: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The signs that follow from each function's newest point, and its two evaluated neighbours."""
    each, positions, at = np.arange(len(at))[:, None], np.arange(len(points)), at[:, None]
    is_known = ~np.isnan(upper)
    before = np.where(is_known & (positions < at), positions, -1).max(1, keepdims=True)
    after = np.where(is_known & (positions > at), positions, len(points)).min(1, keepdims=True)
    negative, positive = upper < 0, lower > 0
    for other in (before, after):
        other = np.where((other >= 0) & (other < len(points)), other, at)
        with np.errstate(all="ignore"):  # without a neighbour, the share is not finite
            share = (points - points[at]) / (points[other] - points[at])
            share[(other == at)[:, 0]] = np.nan
            own, others = 1 - share, share
            highest, other_highest = own * upper[each, at], others * upper[each, other]
            negative |= (share > 0) & (share < 1) & (highest + other_highest < 0)
            positive |= (share < 0) & (own * lower[each, at] + other_highest > 0)
            positive |= (share > 1) & (highest + others * lower[each, other] > 0)
    return positive.astype(np.int8) - negative


def _next_positions(is_open: np.ndarray, guesses: np.ndarray, first_step: int) -> np.ndarray:
    """An open position for each function: a guess itself, or else a step away from the nearer."""
    each, count = np.arange(len(is_open)), is_open.shape[1]
    positions = np.arange(count, dtype=np.int32)
    offsets = positions - guesses.astype(np.int32)[:, :, None]
    distances = np.where(is_open[:, None], np.abs(offsets), count).reshape(len(each), -1)
    which, nearest = np.divmod(distances.argmin(1), count)
    offset = offsets[each, which, nearest]
    onwards = np.sign(offset)[:, None] * (positions - nearest[:, None])
    # The stretch of open positions that starts there ends at a closed one, or at the grid's end.
    length = np.where(~is_open & (onwards > 0), onwards, onwards.max(1, keepdims=True) + 1).min(1)
    step = np.minimum(np.abs(offset) - 2 + first_step, length // 2)
    return np.asarray(nearest + np.sign(offset) * np.maximum(step, 0))
