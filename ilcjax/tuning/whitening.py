"""A descent in coordinates that suit the taps of a filter.

Neighbouring taps do nearly the same at the frequencies that a plant passes, so the good designs lie
in a very narrow valley. It is straight in the taps, but the angles of `bounds.py` bend it, and a
descent in them takes thousands of steps. This one moves the shares u of the ranges instead, as

    u = u₀ + W·y,      with Wᵀ·(GᵀG/m + ridge·I)·W = I,

where G holds the gradients of the objective's m functions, at u₀ and at one other point. A unit
step in any direction of y then changes the gains by about as much. The bounds 0 ≤ u ≤ 1 are linear
constraints, which the minimax step meets exactly.

Often one frequency fixes the peak, and very different taps reach it. Large taps magnify noise, and
the effects of the trial's ends. So a last descent adds a slight penalty on their size, which picks
small ones among the equally good.
"""

from collections.abc import Callable

import numpy as np

from ilcjax.tuning import minimax
from ilcjax.tuning.bounds import Bounds, angles_of_shares
from ilcjax.tuning.minimax import Descent, Linearisation

_RIDGE = 4.0  # where the gains do not change, y then has the scale of the angles
# W is made afresh after so many steps, as the peak that scales G has fallen by then.
_LEAST_STEPS, _STEPS_A_VALUE = 20, 3
_PROBE = 0.3  # in each entry of y; enough to turn the phase, with a step of the usual size
_LARGEST_LOG_RATIO = 100  # keeps GᵀG finite where the peak has fallen to zero
_LEAST_DECREASE = 1e-6  # of the objective's logarithm with one W, for another to be tried
# The penalty at the optimum, and so the most that it can add to the objective's logarithm.
_SIZE_PENALTY = 1e-4
_SIZE_TOLERANCE = 1e-8  # far below the penalty, or that descent would not begin

_Penalty = Callable[[np.ndarray], tuple[float, np.ndarray]]  # and its gradient, at some shares


def minimise(bounds: Bounds, angles: np.ndarray, steps: int, tolerance: float) -> Descent:
    """Descend as `minimax.minimise` does. It too yields angles, and is sent gradients by them.

    Args:
        bounds: Those of the tuned values.
        angles: The start.
        steps: The most serious steps.
        tolerance: It ends when the objective's logarithm can fall by no more than this.

    Returns:
        A generator, whose result is the last point.
    """
    angles = yield from _in_rounds(angles, steps, tolerance, lambda u: (0.0, np.zeros(len(u))))
    # Only a value that may be zero counts as a gain, and has a size.
    zero, is_gain = bounds.to_unit(np.zeros(bounds.size)), (bounds.low <= 0) & (bounds.high >= 0)
    size = np.sum((is_gain * (_shares(angles) - zero)) ** 2)
    if tolerance >= _SIZE_PENALTY or not size:  # a rough descent does without
        return angles

    def penalty(shares: np.ndarray) -> tuple[float, np.ndarray]:
        gains, weight = is_gain * (shares - zero), _SIZE_PENALTY / size
        return weight * gains @ gains, 2 * weight * gains

    return (yield from _in_rounds(angles, steps, max(_SIZE_TOLERANCE, tolerance / 5), penalty))


def _in_rounds(angles: np.ndarray, steps: int, tolerance: float, penalty: _Penalty) -> Descent:
    """Descend with one W after another, for as long as that gains anything."""

    def merit(angles: np.ndarray, found: Linearisation) -> float:
        return found.objective + found.violation + penalty(_shares(angles))[0]

    here = yield angles
    at_once = min(steps, _LEAST_STEPS + _STEPS_A_VALUE * len(angles))
    for _ in range(steps // at_once):
        if not np.isfinite(here.values).all():
            break
        before = merit(angles, here)
        angles = yield from _with_one_basis(angles, here, at_once, tolerance, penalty)
        here = yield angles
        if abs(before - merit(angles, here)) < max(tolerance, _LEAST_DECREASE):
            break
    return angles


def _with_one_basis(
    start: np.ndarray, first: Linearisation, steps: int, tolerance: float, penalty: _Penalty
) -> Descent:
    size, origin = len(start), _shares(start)
    G = _objective_gradients(start, first)
    # A direction that only turns the phase of 1 − L·G has no gradient here, though it soon raises
    # the gain. A point some way along every direction shows those.
    probe = angles_of_shares(origin + _basis(G) @ np.full(size, _PROBE))
    there = yield probe
    if np.isfinite(there.values).all():
        # Each point's gradients are relative to its own peak.
        scale = np.exp(min(there.objective - first.objective, _LARGEST_LOG_RATIO))
        G = np.vstack([G, scale * _objective_gradients(probe, there)])
    W = _basis(G)
    lengths = np.linalg.norm(W, axis=1)  # so that a bound's value is its distance in y
    normals = W / lengths[:, None]

    def angles_at(y: np.ndarray) -> np.ndarray:
        return angles_of_shares(origin + W @ y) if y.any() else start

    method = minimax.minimise(np.zeros(size), steps, tolerance)
    try:
        y = next(method)
        while True:
            angles, shares = angles_at(y), origin + W @ y
            found = yield angles
            (added, slope), is_objective = penalty(shares), ~found.is_constraint
            values = found.values + added * is_objective
            gradients = found.gradients * 2 / np.cos(angles) + np.outer(is_objective, slope)
            whitened = Linearisation(
                np.concatenate([values, (shares - 1) / lengths, -shares / lengths]),
                np.vstack([gradients @ W, normals, -normals]),
                np.append(found.is_constraint, np.ones(2 * size, bool)),
            )
            y = method.send(whitened)
    except StopIteration as finished:
        return angles_at(finished.value)


def _shares(angles: np.ndarray) -> np.ndarray:
    return (1 + np.sin(angles)) / 2


def _objective_gradients(angles: np.ndarray, found: Linearisation) -> np.ndarray:
    """Those by the shares, from those by the angles."""
    return found.gradients[~found.is_constraint] * 2 / np.cos(angles)


def _basis(G: np.ndarray) -> np.ndarray:
    squares, vectors = np.linalg.eigh(G.T @ G / len(G))
    return vectors / np.sqrt(np.maximum(squares, 0) + _RIDGE)
