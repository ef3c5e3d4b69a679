"""Local descents on working sets, side by side, so that their points go through as one batch."""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from ilcjax.core.lockstep import in_lockstep
from ilcjax.tuning import minimax, optimisers
from ilcjax.tuning.landscape import Landscape
from ilcjax.tuning.minimax import Pieces
from ilcjax.tuning.working_set import Request, WorkingSet, pieces_of

_NEAR = 0.01  # from further past a limit, a descent first looks for safety alone
_NO_ROWS = np.arange(0)


class Visit(NamedTuple):
    """A design, with the largest of its heights on the rows that were tried."""

    design: np.ndarray
    objective: float
    safety: float
    excess: float


class Course(NamedTuple):
    """How a descent is to go.

    Attributes:
        tolerance: It ends when its objective's logarithm can fall by no more than this.
        slack: How far inside each limit it aims, as an angle.
        steps: The most steps.
        stages: For a user's optimiser, the weights of the barrier.
    """

    tolerance: float
    slack: float
    steps: int
    stages: tuple[float, ...]


Path = Generator[Request, Pieces, Visit]


def descend(
    landscape: Landscape,
    starts: list[tuple[np.ndarray, WorkingSet]],
    course: Course,
    record: Callable[[Visit], None],
) -> list[Visit]:
    """Where each design ends. `record` is given every point on the way."""
    paths = [_Descent(landscape, *start, course, record).path() for start in starts]
    return in_lockstep(paths, lambda asked: pieces_of(landscape, list(asked.values())))


class _Descent:
    def __init__(
        self,
        landscape: Landscape,
        design: np.ndarray,
        rows: WorkingSet,
        course: Course,
        record: Callable[[Visit], None],
    ) -> None:
        self._landscape, self._course, self._record = landscape, course, record
        point, self._choice = np.split(design, [landscape.box.size])
        self._start = landscape.box.to_angles(point)
        # The least norm is also the safest, so a limit on it would only repeat the objective.
        self._repeats = landscape.options.minimises_largest_norm and landscape.safety == "norm2"
        self._rows = rows._replace(safety=_NO_ROWS) if self._repeats else rows
        self._known: dict[bytes, tuple[Pieces, Visit]] = {}

    def path(self) -> Path:
        course, optimiser = self._course, self._landscape.options.optimizer
        angles = self._start
        pieces, visit = yield from self._at(angles)
        allowed = _NEAR if optimiser is None else 0  # a barrier needs a safe start
        if pieces.values[pieces.limits].max(initial=-np.inf) >= allowed:
            angles = yield from self._to_safety(angles)
            pieces, visit = yield from self._at(angles)
            if pieces.excess > 0:
                return visit
        method = (
            minimax.minimise(angles, course.steps, course.tolerance)
            if optimiser is None
            else optimisers.with_optimiser(
                optimiser, angles, course.steps, course.stages, self._at_once
            )
        )
        try:
            angles = next(method)
            while True:
                pieces, _ = yield from self._at(angles)
                angles = method.send(pieces if optimiser else _with_slack(pieces, course.slack))
        except StopIteration as finished:
            angles = finished.value
        return (yield from self._at(angles))[1]

    def _to_safety(self, angles: np.ndarray) -> Generator[Request, Pieces, np.ndarray]:
        """Down the largest excess, as far as the first safe point."""
        method = minimax.minimise(angles, self._course.steps, self._course.tolerance / 100)
        limits = self._rows._replace(objective=_NO_ROWS)
        try:
            angles = next(method)
            while True:
                pieces = yield Request(angles, self._choice, limits)
                self._record(self._visit(angles, pieces))
                if pieces.values.max() < 0:
                    return angles
                angles = method.send(pieces._replace(limits=~pieces.limits))
        except StopIteration as finished:
            return np.asarray(finished.value)

    def _at(self, angles: np.ndarray) -> Generator[Request, Pieces, tuple[Pieces, Visit]]:
        key = angles.tobytes()
        if key not in self._known:
            pieces = yield Request(angles, self._choice, self._rows)
            self._known = dict(list(self._known.items())[-1:])
            self._known[key] = pieces, self._visit(angles, pieces)
            self._record(self._known[key][1])
        return self._known[key]

    def _at_once(self, angles: np.ndarray) -> Pieces:
        return pieces_of(self._landscape, [Request(angles, self._choice, self._rows)])[0]

    def _visit(self, angles: np.ndarray, pieces: Pieces) -> Visit:
        design = np.append(self._landscape.box.from_angles(angles)[0], self._choice)
        objective = np.nan if pieces.limits.all() else pieces.objective
        limits = pieces.values[pieces.limits]
        safety = limits[: len(self._rows.safety)].max(initial=-np.inf)
        if self._repeats:
            safety = objective - np.log1p(-self._landscape.options.margin)
        return Visit(design, objective, safety, limits.max(initial=safety))


def _with_slack(pieces: Pieces, slack: float) -> Pieces:
    """The slack is a distance. A fixed height would rule out a safe norm that is all but 1."""
    raised = slack * np.linalg.norm(pieces.slopes, axis=1) * pieces.limits
    return pieces._replace(values=pieces.values + raised)
