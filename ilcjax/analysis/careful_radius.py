"""A slower second attempt at a constant map's spectral radius, in NumPy.

The first attempt (`look_ahead.py`) uses one weight for the whole spectrum, and may end without a
verdict, or unsure that its eigenvalue is the outermost. This one has two more tools. It can count
the eigenvalues outside any circle (`counting.py`), and search near any point with the weight that
suits that point.

1. A count at the unit circle gives the verdict.
2. Searches where the outermost eigenvalue is likely to be (`saddles.py`) give a candidate.
3. If nothing is counted just outside the candidate, it is the outermost. Otherwise more counts
   close in on the radius, and show where to search next.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ilcjax.analysis import saddles
from ilcjax.analysis.counting import Counter
from ilcjax.analysis.look_ahead import Explore, Weighted
from ilcjax.analysis.tolerances import MARGINAL, tolerances

_ACCURACY = tolerances(np.float64).eigenvalue
# Budgets, in evaluations of the determinant.
_POINTS_FOR_VERDICT, _POINTS_FOR_RADIUS = 1500, 2500
_MOST_CIRCLES = 24
_MOST_STEPS = 6
_KEPT_FORMS = 2
_FIRST_FALL = 0.02  # the share by which a circle with nothing outside is first shrunk


class Known(NamedTuple):
    """What has been found out about one map so far.

    `proof` is 1 if the radius is proven below 1, −1 if above, and otherwise 0. The other fields are
    as in `look_ahead.NormAndRadius`.
    """

    bound: float
    eigenvalue: float
    error: float
    outermost: bool
    rate: float
    proof: int


def settle(
    known: Known, weighted: Callable[[float], Weighted], explore: Explore, with_radius: bool
) -> Known:
    """Add a verdict to what is known if one can be proven, and if asked, the radius.

    `weighted` and `explore` are `look_ahead`'s functions of those names, for this map.
    """
    weighted = lru_cache(_KEPT_FORMS)(weighted)
    counter = Counter(weighted, known.rate, _POINTS_FOR_VERDICT)
    if not known.proof and not known.eigenvalue > 1 - MARGINAL:
        outside = counter.count(1 - MARGINAL).outside
        if outside == 0:
            known = known._replace(proof=1, bound=np.fmin(known.bound, 1))
        elif outside:
            beyond = counter.count(1 + MARGINAL).outside
            known = known._replace(outermost=False, proof=-1 if beyond else 0)
    if not known.proof and known.eigenvalue < 1 - MARGINAL:
        known = known._replace(outermost=False)
    if known.outermost or (known.proof and not with_radius) or not np.isfinite(known.bound):
        return known
    for saddle in sorted(saddles.under_peaks(weighted, known.rate), key=lambda s: -abs(s.value)):
        if not abs(saddle.value) - saddle.reach < known.eigenvalue:
            known = _improved(known, explore, saddle.rate, saddle.value, saddle.reach)
    counter.points = _POINTS_FOR_RADIUS
    return _search(known, counter, explore, with_radius)


def _search(known: Known, counter: Counter, explore: Explore, with_radius: bool) -> Known:
    """Step 3. The radius is thought to lie between `low` and `high`."""
    low, high, fall = 0.0, known.bound * (1 + 1e-6), _FIRST_FALL
    # All but a few eigenvalues lie under the curve's peak, and the outermost of them just under.
    peak = counter.peak() * (1 + 1e-3)
    for _ in range(_MOST_CIRCLES):
        just_outside = known.eigenvalue + max(_ACCURACY * known.eigenvalue, 10 * known.error)
        confirming = just_outside > low
        radius = peak if low < peak < high else max((low + high) / 2, high * (1 - fall))
        radius = just_outside if confirming else radius
        count = counter.count(radius)
        if count.outside == 0 and radius < 1:
            known = known._replace(proof=1)
        if count.outside == 0 and confirming:
            return known._replace(outermost=True)
        if count.outside == 0:
            high, fall = radius, fall if radius == peak else 2 * fall
        else:
            low = radius
        if count.outside == 0 or (count.outside and count.outside <= 4):
            known = _improved(
                known, explore, count.rate, count.nearest, min(high - low, fall * high)
            )
        if (count.outside and radius > 1) or known.eigenvalue - known.error > 1:
            known = known._replace(proof=-1)
        if counter.points <= 0 or (known.proof and not with_radius):
            break
    return known


def _improved(known: Known, explore: Explore, rate: float, focus: complex, reach: float) -> Known:
    """Seek an eigenvalue further out, near a point."""
    for _ in range(_MOST_STEPS):
        value, error, sizes = explore(rate, focus, reach)
        if not np.isfinite(value):
            break
        if error <= _ACCURACY * abs(value):
            if abs(value) <= known.eigenvalue * (1 + _ACCURACY):
                break
            # A neighbour may lie further out still, and another look costs far less than a count.
            known, reach = (
                known._replace(eigenvalue=float(abs(value)), error=float(error)),
                reach / 2,
            )
        rate, focus = rate + _better_rate(sizes), complex(value)
    return known


def _better_rate(sizes: np.ndarray) -> float:
    """The change of rate that best conditions an eigenvalue.

    An eigenvalue is ill-conditioned when its right and left eigenvectors lie at different ends of
    the trial. A weight moves them in opposite directions. `sizes` holds their squares at each
    sample.
    """
    changes = np.linspace(-24, 24, 49)
    weights = np.exp(2 * np.outer(changes, np.linspace(0, 1, sizes.shape[1])))
    condition = np.log((weights @ sizes[0]) * (weights[::-1] @ sizes[1]))
    # Among changes that do about as well, the least is the safest.
    return float(changes[np.argmin(condition + 0.05 * np.abs(changes))]) / sizes.shape[1]
