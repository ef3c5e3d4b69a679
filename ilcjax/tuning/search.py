"""The search: reach the safe set, then follow a barrier inwards on the rows that matter."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ilcjax.analysis.tolerances import MARGINAL
from ilcjax.tuning import descent
from ilcjax.tuning.coarse import starting_points
from ilcjax.tuning.landscape import FLAT, Heights, Landscape

if TYPE_CHECKING:
    import optax

# One stage for each. It is the barrier's weight and the softness of the maximum, both relative
# to the objective.
_SOFTNESS = (1e-2, 1e-3, 1e-4, 1e-6)
_COARSE_ROWS = 8
_TOP_ROWS = 4
_ROUNDS = 6
_NOISY = 100 * FLAT  # nearer to 1, the slope of a barrier on the norm is round-off
_UNSAFE = 1e4  # above any finite logarithm
STAGES = 2 + len(_SOFTNESS)


class Visit(NamedTuple):
    """A point, with its objective and safety over the rows that were tried."""

    stage: int
    point: np.ndarray
    objective: float
    safety: float


class Search:
    """It descends on a few working `rows`, and checks each result on `everything`.

    Attributes:
        history: The best point of each evaluation.
        checked: The points that were tried on every row.
    """

    def __init__(
        self,
        landscape: Landscape,
        over: str,
        optimiser: "optax.GradientTransformation | None",
        steps: int,
        progress: Callable[[float], None],
    ) -> None:
        self.landscape, self.box = landscape, landscape.box
        self.over, self.optimiser, self.steps, self.progress = over, optimiser, steps, progress
        self.everything = np.arange(landscape.space.size)
        self.rows = landscape.space.spread(_COARSE_ROWS)
        self.history: list[Visit] = []
        self.checked: list[Visit] = []
        self.stage = 0
        self._evaluations = 0

    def run(self, starts: int) -> list[Visit]:
        """The points that were tried on every row, best first."""
        self._reach_safety(starts)
        landscape = self.landscape
        # Only if nothing is monotonic: a descent would otherwise end on the edge itself.
        if 0 <= self._best(1)[0].safety <= MARGINAL and landscape.objective == "error_final":
            landscape.accepts_marginal, self.checked, self.stage = True, [], 0
            self._reach_safety(starts)
        for softness in _SOFTNESS:
            self._begin_stage()
            if self._best(1)[0].safety < 0:
                self._improve(
                    starts if softness == _SOFTNESS[0] else 1, softness, seek_safety=False
                )
        self._begin_stage()
        return self._best(len(self.checked))

    def _reach_safety(self, starts: int) -> None:
        def order(points: np.ndarray) -> np.ndarray:
            return self._keys(self.landscape.heights(points, self.rows))

        candidates = starting_points(self.box, order, starts, self.landscape.space.seed)
        self._check(candidates, widen=starts)
        self._begin_stage()
        if self._best(1)[0].safety >= 0:
            self._improve(starts, 1e-4, seek_safety=True)

    def _improve(self, count: int, softness: float, seek_safety: bool) -> None:
        """Descend on the working rows. If another row turns out worse, add it and go again."""
        for _ in range(_ROUNDS):
            starts = [visit.point for visit in self._best(count) if seek_safety or visit.safety < 0]

            def merit(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                return self._merit(angles, softness, seek_safety)

            descents = [
                descent.quasi_newton(angles, self.steps, softness * (1e-3 if seek_safety else 1e-2))
                if self.optimiser is None
                else descent.with_optimiser(self.optimiser, angles, self.steps, merit)
                for angles in self.box.to_angles(np.stack(starts))
            ]
            ends = self.box.from_angles(descent.descend(descents, merit))[0]
            if not self._check(ends, widen=1, slack=softness):
                return
            if seek_safety and self._best(1)[0].safety < 0:
                return
            count = 1 if not seek_safety else count

    def _merit(
        self, angles: np.ndarray, softness: float, seek_safety: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        points, slopes = self.box.from_angles(angles)
        rows = self.everything if self.over == "mean" and not seek_safety else self.rows
        heights = self.landscape.heights(points, rows)
        weights = Heights(*np.zeros((2, *heights.objective.shape)))
        values = np.full(len(points), np.inf)
        for index, (objective, safety) in enumerate(zip(*heights)):
            if seek_safety and np.isfinite(safety).all():
                values[index], weights.safety[index] = _soft_maximum(safety, softness)
            elif (safety < 0).all() and np.isfinite(objective).all():
                mean = self.over == "mean"
                values[index], weights.objective[index] = _soft_maximum(
                    objective, 1 if mean else softness
                )
                # A steep barrier repels from afar what a gentle one would leave to the objective.
                nearest = np.argsort(safety)[-_TOP_ROWS:]
                if mean or self.landscape.objective != self.landscape.safety:
                    share = softness / len(nearest)
                    values[index] += (
                        share * np.log1p(-1 / np.minimum(safety[nearest], _NOISY)).sum()
                    )
                    slope = share / (safety[nearest] * (safety[nearest] - 1))
                    weights.safety[index, nearest] = np.where(safety[nearest] < _NOISY, slope, 0)
        leader = int(np.argmin(values))
        if np.isfinite(values[leader]):
            self.history.append(self._visits(points, heights)[leader])
        self._evaluations += 1
        self.progress(self.stage + self._evaluations / (self._evaluations + 40))
        return values, slopes * self.landscape.gradient(points, rows, heights, weights)

    def _check(self, points: np.ndarray, widen: int, slack: float = 0.0) -> bool:
        """Try points on every row. True if the leaders' worst rows were not all working rows."""
        heights = self.landscape.heights(points, self.everything)
        working = Heights(*(part[:, self.rows] for part in heights))
        self.checked += self._visits(points, heights)
        self.history.append(self._best(1)[0])
        missed, rows = False, [self.rows]
        for index in np.argsort(self._keys(working), kind="stable")[:widen]:
            objective, safety = (part[index] for part in heights)
            missed |= safety.max() >= 0 and safety.max() > safety[self.rows].max()
            missed |= self.over == "worst" and objective.max() > objective[self.rows].max() + slack
            rows += [np.argsort(part)[-_TOP_ROWS:] for part in (objective, safety)]
        self.rows = np.unique(np.concatenate(rows))
        return bool(missed)

    def _aggregate(self, objective: np.ndarray) -> np.ndarray:
        if self.over == "worst":
            return objective.max(1)
        return np.logaddexp.reduce(objective, axis=1) - np.log(objective.shape[1])

    def _keys(self, heights: Heights) -> np.ndarray:
        return _key(self._aggregate(heights.objective), heights.safety.max(1))

    def _visits(self, points: np.ndarray, heights: Heights) -> list[Visit]:
        entries = zip(points, self._aggregate(heights.objective), heights.safety.max(1))
        return [Visit(self.stage, *entry) for entry in entries]

    def _best(self, count: int) -> list[Visit]:
        return sorted(self.checked, key=lambda v: float(_key(v.objective, v.safety)))[:count]

    def _begin_stage(self) -> None:
        self.stage, self._evaluations = self.stage + 1, 0
        self.progress(self.stage)


def _key(objective: float | np.ndarray, safety: float | np.ndarray) -> np.ndarray:
    """Every safe point comes before every unsafe one."""
    return np.where((safety < 0) & (objective < np.inf), objective, _UNSAFE + np.abs(safety))


def _soft_maximum(values: np.ndarray, softness: float) -> tuple[float, np.ndarray]:
    """Its value and gradient, with negligible weights set to zero."""
    weights = np.exp((values - values.max()) / softness)
    total = weights.sum()
    return values.max() + softness * np.log(total), np.where(weights > 1e-9, weights / total, 0)
