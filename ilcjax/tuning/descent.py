"""Local descents, each on its own working set of plants.

A working set lists a few rows for the objective, and a few for each constraint. With fᵢ the
objective and cⱼ the constraints on those rows (see `objective.py`), a descent solves

    minimise  max fᵢ(θ)    subject to  cⱼ(θ) + β·‖∇cⱼ(θ)‖ ≤ 0

over the angles θ of `bounds.py`. The term in β, the *back-off*, keeps the result about that far
inside each constraint. If the objective is a mean, it takes the place of all the fᵢ. If it is a
peak over frequency, each row has many fᵢ (see `frequencies.py`). A descent from a clearly
infeasible start has a first phase, which minimises max cⱼ until that is negative.

The steps are chosen by `minimax.py`, or by a user's optimiser (`optimisers.py`). This module gives
them the functions' values and gradients. Each descent is a generator that yields the point that it
needs next, so the points of several descents are evaluated as one batch.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from ilcjax.core.batching import in_lockstep
from ilcjax.tuning import minimax, optimisers, whitening
from ilcjax.tuning.gradients import TINY, LogsAndGradients
from ilcjax.tuning.minimax import Linearisation
from ilcjax.tuning.objective import (
    BARELY_FEASIBLE,
    INPUT,
    KINDS,
    MEASURED,
    OBJECTIVE,
    SAFETY,
    FunctionValues,
    TuningProblem,
)

_SMALL_VIOLATION = (
    0.01  # up to this, the optimiser restores feasibility itself, with no first phase
)
# Where the norm is within 1e-8 of 1 and its gradient is this small, that gradient is round-off.
_NEARLY_ACTIVE, _NOISY_GRADIENT = 100 * BARELY_FEASIBLE, 1e-4
_DIFFERENCE_STEP = 1e-5  # in the angles; near the square root of a norm's relative error
# Many tuned values could be fitted to a few similar plants, at the cost of all the others. So a
# working set also gets rows from all over the sweep: one for every ten values, up to twelve.
_VALUES_A_ROW, _MOST_SPREAD_ROWS = 10, 12

_NO_ROWS = np.arange(0)


class WorkingSet(NamedTuple):
    """The rows on which a descent evaluates each of the `FunctionValues`."""

    objective: np.ndarray = _NO_ROWS
    safety: np.ndarray = _NO_ROWS
    input: np.ndarray = _NO_ROWS
    measured: np.ndarray = _NO_ROWS

    @property
    def size(self) -> int:
        return sum(len(rows) for rows in self)


class Iterate(NamedTuple):
    """A design, with its `FunctionValues` reduced over the rows that it was tried on.

    Attributes:
        design: The tuned values, and then the chosen ones.
        objective: The logarithm of the worst or the mean objective. It is NaN in a first phase.
        safety: The largest value of the constraint on ‖M‖₂ or the spectral radius.
        violation: The largest value of any constraint. It is negative if they all hold.
    """

    design: np.ndarray
    objective: float
    safety: float
    violation: float


class DescentSettings(NamedTuple):
    """When a descent stops, and how near to the constraints it goes.

    Attributes:
        tolerance: It ends when its objective's logarithm can fall by no more than this.
        back_off: How far inside each constraint it aims, as an angle.
        steps: The most steps.
        barrier_weights: For a user's optimiser, which takes `steps` with each of them.
    """

    tolerance: float
    back_off: float
    steps: int
    barrier_weights: tuple[float, ...]


class _Request(NamedTuple):
    """A design, as angles and chosen values, that is to be evaluated on a working set."""

    angles: np.ndarray
    choice: np.ndarray
    rows: WorkingSet


def with_worst_rows(
    problem: TuningProblem, old: WorkingSet, values: FunctionValues, count: int
) -> WorkingSet:
    """Extend a working set by the rows on which a design does worst.

    Args:
        problem: The one that is being solved.
        old: The working set so far.
        values: The design's values on every row.
        count: How many of the worst rows each function must have.

    Returns:
        The new working set. For a mean objective it has every row of the sweep.
    """

    def extended(kind: int) -> np.ndarray:
        if not problem.columns[kind]:
            return old[kind]
        own, spread = values[kind], problem.bounds.size // _VALUES_A_ROW
        if kind == OBJECTIVE:
            if problem.options.over == "mean":
                return np.arange(problem.space.size)
            own, spread = own[: problem.scored_rows], spread + 2
        # A low peak gain all but ensures this one, so its gradient is not compiled until it fails.
        if kind == MEASURED and problem.options.minimises_peak_gain and own.max() < 0:
            return old[kind]
        rows = np.union1d(old[kind], np.argsort(own)[-count:])
        if spread > 1:
            rows = np.union1d(rows, problem.space.spread(min(spread, _MOST_SPREAD_ROWS)))
        return rows

    return WorkingSet(*map(extended, KINDS))


def descend(
    problem: TuningProblem,
    starts: list[tuple[np.ndarray, WorkingSet]],
    settings: DescentSettings,
    record: Callable[[Iterate], None],
) -> list[Iterate]:
    """Run several descents together.

    Args:
        problem: The one that is being solved.
        starts: Each descent's first design, and its working set.
        settings: For all of them.
        record: Is given every point that is evaluated.

    Returns:
        Where each ended, judged on its own working set. It need not be feasible.
    """
    descents = [_Descent(problem, design, rows, settings, record).run() for design, rows in starts]
    return in_lockstep(descents, lambda asked: _linearise(problem, list(asked.values())))


class _Descent:
    """One descent: it passes points from an optimiser to the batch, and linearisations back."""

    def __init__(
        self,
        problem: TuningProblem,
        design: np.ndarray,
        rows: WorkingSet,
        settings: DescentSettings,
        record: Callable[[Iterate], None],
    ) -> None:
        self._problem, self._settings, self._record = problem, settings, record
        point, self._choice = np.split(design, [problem.bounds.size])
        self._start = problem.bounds.to_angles(point)
        # The least norm is also the safest, so a constraint on it would only repeat the objective.
        self._objective_is_safety = (
            problem.options.minimises_largest_norm and problem.safety_column == "norm2"
        )
        self._rows = rows._replace(safety=_NO_ROWS) if self._objective_is_safety else rows
        self._last_two: dict[bytes, tuple[Linearisation, Iterate]] = {}

    def run(self) -> Generator[_Request, Linearisation, Iterate]:
        settings, optimiser = self._settings, self._problem.options.optimizer
        angles = self._start
        found, iterate = yield from self._at(angles)
        allowed = _SMALL_VIOLATION if optimiser is None else 0  # a barrier needs a feasible start
        if found.values[found.is_constraint].max(initial=-np.inf) >= allowed:
            angles = yield from self._find_feasible(angles)
            found, iterate = yield from self._at(angles)
            if found.violation > 0:
                return iterate
        if optimiser is None and self._problem.options.minimises_peak_gain:
            bounds = self._problem.bounds
            method = whitening.minimise(bounds, angles, settings.steps, settings.tolerance)
        elif optimiser is None:
            method = minimax.minimise(angles, settings.steps, settings.tolerance)
        else:
            method = optimisers.minimise(
                optimiser, angles, settings.steps, settings.barrier_weights, self._outside_batch
            )
        try:
            angles = next(method)
            while True:
                found, _ = yield from self._at(angles)
                if optimiser is None:
                    found = _with_back_off(found, settings.back_off)
                angles = method.send(found)
        except StopIteration as finished:
            angles = finished.value
        _, iterate = yield from self._at(angles)
        return iterate

    def _find_feasible(self, angles: np.ndarray) -> Generator[_Request, Linearisation, np.ndarray]:
        """The first phase: minimise the largest constraint, as far as the first feasible point."""
        # To stop short here would lose the candidate, so the tolerance is tighter.
        method = minimax.minimise(angles, self._settings.steps, self._settings.tolerance / 100)
        constraints = self._rows._replace(objective=_NO_ROWS)
        try:
            angles = next(method)
            while True:
                found = yield _Request(angles, self._choice, constraints)
                self._record(self._iterate(angles, found))
                if found.values.max() < 0:
                    return angles
                as_objectives = found._replace(is_constraint=np.zeros_like(found.is_constraint))
                angles = method.send(as_objectives)
        except StopIteration as finished:
            return np.asarray(finished.value)

    def _at(
        self, angles: np.ndarray
    ) -> Generator[_Request, Linearisation, tuple[Linearisation, Iterate]]:
        """Evaluate a point and record it, unless it is one of the last two."""
        key = angles.tobytes()
        if key not in self._last_two:
            found = yield _Request(angles, self._choice, self._rows)
            iterate = self._iterate(angles, found)
            if len(self._last_two) == 2:
                del self._last_two[next(iter(self._last_two))]
            self._last_two[key] = found, iterate
            self._record(iterate)
        return self._last_two[key]

    def _outside_batch(self, angles: np.ndarray) -> Linearisation:
        """Evaluate a point at once, for an optimiser's own line search, which cannot yield."""
        return _linearise(self._problem, [_Request(angles, self._choice, self._rows)])[0]

    def _iterate(self, angles: np.ndarray, found: Linearisation) -> Iterate:
        design = np.append(self._problem.bounds.from_angles(angles)[0], self._choice)
        objective = np.nan if found.is_constraint.all() else found.objective
        constraints = found.values[found.is_constraint]
        safety = constraints[: len(self._rows.safety)].max(initial=-np.inf)
        if self._objective_is_safety:
            safety = objective - np.log1p(-self._problem.options.margin)
        return Iterate(design, objective, safety, constraints.max(initial=safety))


def _with_back_off(found: Linearisation, distance: float) -> Linearisation:
    """Tighten each constraint by what it changes over this distance.

    To tighten it by a fixed amount would rule out a safe norm that is all but 1 everywhere.
    """
    change = distance * np.linalg.norm(found.gradients, axis=1)
    return found._replace(values=found.values + np.where(found.is_constraint, change, 0))


def _linearise(problem: TuningProblem, requests: list[_Request]) -> list[Linearisation]:
    """Each request's values, and their gradients by the angles. The objective comes first."""
    if not problem.options.minimises_peak_gain:
        return _by_row(problem, requests)
    constraints = [one._replace(rows=one.rows._replace(objective=_NO_ROWS)) for one in requests]
    return [
        Linearisation(*map(np.concatenate, zip(_by_frequency(problem, one), found)))
        if len(one.rows.objective)
        else found
        for one, found in zip(requests, _by_row(problem, constraints))
    ]


def _by_frequency(problem: TuningProblem, request: _Request) -> Linearisation:
    """The peak gain, as a function for each stretch of frequencies on each row."""
    point, derivatives = problem.bounds.from_angles(request.angles)
    found = list(problem.over_frequency(np.append(point, request.choice), request.rows.objective))
    if problem.options.over == "mean":  # a mean has no use for any but each row's highest
        found = [(gains[[gains.argmax()]], slopes[[gains.argmax()]]) for gains, slopes in found]
    gains, slopes = map(np.concatenate, zip(*found))
    if problem.options.over == "mean":
        gains, slopes = gains.mean(keepdims=True), slopes.mean(0, keepdims=True)
    # A gain of zero has no gradient, and needs none.
    slopes = np.where(np.isfinite(slopes), slopes, 0) * derivatives
    # The logarithm of a small gain is so steep that its cut would block every step. So all the
    # gains go through the logarithm's tangent at the peak, which keeps them convex in any taps.
    peak = max(gains.max(), TINY)
    values = np.log(peak) + gains / peak - 1 if np.isfinite(peak) else np.full(len(gains), np.inf)
    return Linearisation(values, np.nan_to_num(slopes / peak), np.zeros(len(gains), bool))


def _by_row(problem: TuningProblem, requests: list[_Request]) -> list[Linearisation]:
    """Linearise the functions that have one value on each row. All go through as one batch."""
    # The batch has an entry for each row of each function of each request.
    owners = np.repeat(np.arange(len(requests)), [request.rows.size for request in requests])
    kinds = np.concatenate([np.repeat(KINDS, list(map(len, one.rows))) for one in requests])
    rows = np.concatenate([part for request in requests for part in request.rows])
    angles = np.stack([request.angles for request in requests])[owners]
    choices = np.stack([request.choice for request in requests])[owners]

    pending = []
    for kind in (INPUT, MEASURED, OBJECTIVE, SAFETY):  # the norm last, since starting it blocks
        own = kinds == kind
        if own.any():
            pending.append((own, _submit(problem, kind, angles[own], choices[own], rows[own])))
    values, gradients = np.zeros(len(rows)), np.zeros(angles.shape)
    for own, wait in pending:
        values[own], gradients[own] = wait()
    nearly_active = (kinds == SAFETY) & (values > _NEARLY_ACTIVE) & (values < 0)
    gradients[nearly_active & (np.abs(gradients).max(1) < _NOISY_GRADIENT)] = 0

    results = []
    for index, request in enumerate(requests):
        own = owners == index
        found = Linearisation(values[own], gradients[own], kinds[own] != OBJECTIVE)
        if problem.options.over == "mean" and len(request.rows.objective):
            found = _with_mean_objective(found)
        results.append(found)
    return results


def _submit(
    problem: TuningProblem, kind: int, angles: np.ndarray, choices: np.ndarray, rows: np.ndarray
) -> Callable[[], LogsAndGradients]:
    """Start to evaluate one function, for each design on its own row. Call the result to wait."""
    column, bounds = str(problem.columns[kind]), problem.bounds
    everything = slice(None)

    def analysed(angles: np.ndarray, which: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """The function's values from the job, and the column that they are made from."""
        designs = np.hstack([bounds.from_angles(angles)[0], choices])[which]
        table = problem.paired_table(designs, problem.plants(rows[which]))
        return problem.function_values(table)[kind], table[column]

    def by_differences(which: np.ndarray | slice) -> LogsAndGradients:
        """By forward differences, or backward ones where the design ahead has a fault."""
        here = analysed(angles, which)[0]
        gradients = np.zeros((len(here), bounds.size))
        for index, step in enumerate(_DIFFERENCE_STEP * np.eye(bounds.size)):
            change = analysed(angles + step, which)[0] - here
            if not np.isfinite(change[np.isfinite(here)]).all():
                backward = here - analysed(angles - step, which)[0]
                change = np.where(np.isfinite(change), change, backward)
            gradients[:, index] = np.where(np.isfinite(change), change / _DIFFERENCE_STEP, 0)
        return here, gradients

    if not problem.gradients.exist_for(column):
        found = by_differences(everything)
        return lambda: found
    # These values come from the job. It alone confirms a norm, and it alone sees that a law is
    # unstable, which the gain at the measured frequency points does not show.
    from_job, norms = None, np.zeros(len(rows))
    if column in ("norm2", "robust_norm2", "measured_bound"):
        from_job, norms = analysed(angles, everything)
    points, derivatives = bounds.from_angles(angles)
    parameters = problem.plants(rows) | problem.parameters(np.hstack([points, choices]))
    wait = problem.gradients.submit(column, parameters, norms)

    def finish() -> LogsAndGradients:
        logs, gradients = wait()
        gradients = gradients * derivatives
        # A gradient may fail where its value does not, as that of √x does at 0.
        failed = ~np.isfinite(gradients).all(1)
        if failed.any():
            gradients[failed] = by_differences(failed)[1]
        values = logs - np.log(problem.limits[kind]) if from_job is None else from_job
        return values, gradients

    return finish


def _with_mean_objective(found: Linearisation) -> Linearisation:
    """Replace the rows' objectives fᵢ by one function, log(mean(exp fᵢ))."""
    is_constraint = found.is_constraint
    logs = found.values[~is_constraint]
    log_sum = np.logaddexp.reduce(logs)
    gradient = np.exp(logs - log_sum) @ found.gradients[~is_constraint]
    return Linearisation(
        np.append(log_sum - np.log(len(logs)), found.values[is_constraint]),
        np.vstack([gradient, found.gradients[is_constraint]]),
        np.arange(is_constraint.sum() + 1) > 0,
    )
