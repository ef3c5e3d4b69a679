"""The outer loop of a tuning: a multistart cutting-set method.

The constraints must hold on infinitely many plants. A cutting-set method alternates between two
steps: optimise on a finite set of plants, and then search for the design's worst plants and add
them to the set. See Mutapcic and Boyd, "Cutting-set methods for robust convex optimization with
pessimizing oracles", as described in its abstract. Our problem is not convex and our worst-case
search is not exact, so the result is a local optimum that is safe on every plant that was found.

There are three nested sets of plants: a candidate's *working set*, on which it descends; all the
*rows*, on which it is then checked; and the whole *box* of the random parameters. The stages are:

    COARSE       Find starting points for each choice (`starts.py`). Each becomes a candidate.
    ROUGH        Let all candidates descend together, to a loose tolerance (`descent.py`).
    FINE         Let the best candidate descend to a tight one. Rows that turn out worse join its
                 working set, and it descends again.
    ON_THE_BOX   Search the box (`ilcjax.verification.search`). Plants that violate a constraint
                 become rows. If there are none, the search has ended.

Adding plants cannot lower an optimum. So a candidate's optimum on its working set is a lower bound
on what it can reach near there on the box. The loop always works on the candidate with the least
such bound, and so spends no worst-case analysis on one that cannot win.

A peak over frequency costs far less than the constraints, and the design that minimises it most
often meets them. So that objective is first minimised without them. If the result is feasible, no
feasible design is better. If not, it is one more start for the search with the constraints.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ilcjax.analysis.tolerances import MARGINAL
from ilcjax.metrics.columns import Columns
from ilcjax.tuning.descent import DescentSettings, Iterate, WorkingSet, descend, with_worst_rows
from ilcjax.tuning.objective import OBJECTIVE, FunctionValues, TuningProblem
from ilcjax.tuning.optimisers import BARRIER_WEIGHTS
from ilcjax.tuning.starts import starting_points
from ilcjax.verification.search import BAND_POINTS, QUICK, BoxSearch, Effort, WorstPlants

COARSE, ROUGH, FINE, ON_THE_BOX = STAGES = range(4)

# Counts and tolerances are plain choices, which trade time against the quality of the optimum.
# `outcome.py` judges the result afresh, so a loose tolerance cannot make an unsafe design pass.
_COARSE_ROWS = 8  # on which the coarse sweep ranks its points
_COARSE_SECONDS = 3.0  # its budget, by the engine's cost model and not by the clock
_OVERHEAD_SECONDS = 1e-5  # allowed for each row, beside its analysis
_COARSE_BLOCKS = 6  # in which its points go on from the first row to all of those rows
_ROWS_ADDED = 2  # to a working set at each check, for each function
_SAME_ANGLE = 0.03  # designs whose angles are all this near count as one

# A tolerance is a change in the objective's logarithm, and so a relative change in the objective.
_ROUGH_TOLERANCE, _ROUGH_STEPS = 1e-3, 30
_FINE_TOLERANCE = 1e-9  # about the accuracy of a norm
_FINE_STEP_FACTOR = 10  # times the user's `steps`
_BOX_TOLERANCE = 1e-6  # in its place if there is a box, whose next plant will move the optimum
_BAND_TOLERANCE = 5e-5  # and if there is an error band, whose bound is far less exact than a norm

# A descent aims inside each constraint by a distance in the angles, its back-off. With a box there
# is always a slightly worse plant next to the known ones, so the back-off starts larger, and grows
# whenever plants are added. Otherwise the loop would approach the constraint from outside for ever.
_BACK_OFF, _BOX_BACK_OFF, _LARGEST_BACK_OFF = 1e-7, 1e-5, 3e-3
_GROWTH_AFTER_NEW_PLANTS, _GROWTH_AFTER_OVERSHOOT = 1.5, 10

_ROUNDS, _ROUNDS_A_CANDIDATE = 40, 8  # the outer loop's limit
_FALLBACK_DESIGNS, _FALLBACK_ROUNDS = 40, 8  # the effort of `best_safe_so_far`
_INFEASIBLE = 1e4  # above the logarithm of any double

_PLANTS_ADDED = 3  # by one search of the box
_WARM_STARTS = 16  # the latest added plants, which such a search tries too
_THOROUGH_OPERATIONS = 7e9  # about three seconds of one core
_LEAST_INCREASE = 1e-6  # by which a plant must raise the largest norm, if that is the objective


@dataclasses.dataclass(eq=False)
class _Candidate:
    """One start, as far as it has been optimised.

    Attributes:
        iterate: Its design, judged on every row that there was when it was last checked.
        rows: Its working set.
        lower_bound: Its `_merit` on that working set, at the end of its last descent.
        row_count: How many rows it was last checked on.
        stage: That of its last descent.
        up_to_date: Whether that descent knew all the rows that have since proved to matter.
    """

    iterate: Iterate
    rows: WorkingSet = dataclasses.field(default_factory=WorkingSet)
    lower_bound: float = np.inf
    row_count: int = 0
    stage: int = COARSE
    up_to_date: bool = False


class Search:
    """The state of the outer loop. It outlives Ctrl-C, so that a result can still be drawn from it.

    Args:
        problem: It must have been entered. The search adds rows to it.
        watch: Is given the stage and each iterate, as they come.

    Attributes:
        history: The iterates, each with its stage.
        worst_case: The searches of the box.
        infeasible_optimum: The best iterate without the constraints, if it was found to break one.
    """

    def __init__(self, problem: TuningProblem, watch: Callable[[int, Iterate], None]) -> None:
        self.problem, self._options, self._watch = problem, problem.options, watch
        self.history: list[tuple[int, Iterate]] = []
        self.worst_case = WorstCaseAnalysis(problem)
        self.infeasible_optimum: Iterate | None = None
        self._stage = COARSE
        self._has_box = bool(problem.space.randoms)
        self._back_off = _BACK_OFF
        self._candidates: list[_Candidate] = []
        self._coarse: list[Iterate] = []  # the whole coarse sweep, which has cautious designs too

    def run(self) -> tuple[np.ndarray, bool]:
        """Search for the best feasible design.

        Returns:
            That design and True, or else the one that came nearest to being feasible and False.
        """
        problem, options = self.problem, self._options
        if options.minimises_peak_gain and (found := self._optimise_relaxed()) is not None:
            return found, True
        found = self._optimise()
        # A norm of 1 is accepted only if no norm is below 1. Were it always accepted, a descent
        # would end on the very edge of the safe set.
        may_be_marginal = options.minimises_error and not options.margin
        if found is None and may_be_marginal and 0 <= self._best().iterate.safety <= MARGINAL:
            problem.accepts_marginal = True
            found = self._optimise()
        return (self._best().iterate.design, False) if found is None else (found, True)

    def best_safe_so_far(self) -> np.ndarray | None:
        """Look among the designs so far for one that is feasible on every row and on the box.

        This is the fallback after Ctrl-C, or when the loop has ended without a result.

        Returns:
            The best such design that a few rounds of checks can find, or None.
        """
        problem = self.problem
        iterates = [iterate for _, iterate in self.history]
        designs = np.array(_sample_of_feasible(iterates) + _sample_of_feasible(self._coarse))
        if not len(designs):
            return None
        # They were judged on different rows, so they are ranked again on the same ones.
        ranked = sorted(self._on_rows(designs, problem.space.spread(_COARSE_ROWS)), key=_merit)
        designs = np.array([iterate.design for iterate in ranked])
        # Each round screens all the designs on the rows that the last one failed on, and then
        # checks the best one that is left.
        hard_rows, first_new_row = np.arange(0), problem.space.size
        for _ in range(_FALLBACK_ROUNDS):
            hard_rows = np.append(hard_rows, np.arange(first_new_row, problem.row_count))
            first_new_row = problem.row_count
            if len(hard_rows):
                designs = designs[problem.evaluate(designs, hard_rows).violation.max(1) < 0]
            if not len(designs):
                break
            values = problem.evaluate(designs[:1], np.arange(problem.row_count))
            best = self._iterates(designs[:1], values)[0]
            hard_rows = values.violation[0].argmax()[None]
            # With an infinite objective, only a plant that violates a constraint is added.
            if best.violation < 0 and not self.worst_case.add_rows(best.design, np.inf):
                return best.design
        return None

    def _optimise_relaxed(self) -> np.ndarray | None:
        """Minimise without the constraints. It returns the design if it meets them, or None."""
        problem, rows = self.problem, np.arange(self.problem.row_count)
        with problem.relaxed():
            design = self._optimise()
            if design is None:
                return None
            objective = problem.evaluate(design[None], rows).objective
        # The verdict's job saves compiling the other, if it has every constraint's column.
        job = problem.verdict_job if self._options.monotonic else problem.job
        values = problem.function_values(problem.table(design[None], rows, job))
        best = self._iterates(design[None], values._replace(objective=objective))[0]
        self._record(best)
        if best.violation < 0 and not self.worst_case.add_rows(design, best.objective):
            return design
        self.infeasible_optimum = best
        return None

    def _optimise(self) -> np.ndarray | None:
        """All four stages. It returns a design that is feasible on the box, or None."""
        self._back_off = _BOX_BACK_OFF if self._has_box else _BACK_OFF
        self._find_candidates()
        self._descend(self._candidates, ROUGH)
        self._drop_duplicates()
        for _ in range(_ROUNDS + _ROUNDS_A_CANDIDATE * len(self._candidates)):
            best = self._best()
            if best.row_count < self.problem.row_count:
                self._check([best], [best.iterate])
            elif not best.up_to_date:
                self._descend([best], best.stage)
            elif best.stage == ROUGH:
                self._descend([best], FINE)
            elif best.lower_bound >= _INFEASIBLE:
                break
            elif best.iterate.violation >= 0:
                # It ended just outside a constraint. Aim further inside, or else give it up.
                if not self._increase_back_off(_GROWTH_AFTER_OVERSHOOT):
                    best.lower_bound = _merit(best.iterate)
                best.up_to_date = best.lower_bound >= _INFEASIBLE
            else:
                self._stage = ON_THE_BOX if self._has_box else FINE
                self._record(best.iterate)
                if not self.worst_case.add_rows(best.iterate.design, best.iterate.objective):
                    return best.iterate.design
                self._increase_back_off(_GROWTH_AFTER_NEW_PLANTS)
        return self.best_safe_so_far()

    def _find_candidates(self) -> None:
        """Sweep the bounds for each choice, and keep its share of the best points."""
        problem, choices = self.problem, self.problem.choices
        self._stage, self._candidates = COARSE, []
        rows = problem.space.spread(_COARSE_ROWS)
        # Most points are tried on the first row only, so allow three rows for each.
        row_seconds = problem.job.seconds_per_row + _OVERHEAD_SECONDS
        budget = _COARSE_SECONDS / (row_seconds * len(choices) * min(len(rows), 3))
        count = math.ceil(self._options.starts / len(choices))
        for choice in choices:
            merit = partial(self._coarse_merits, choice, rows, 3 * count)
            points = starting_points(problem.bounds, merit, count, budget, problem.space.seed)
            unjudged = [Iterate(np.append(x, choice), np.inf, np.inf, np.inf) for x in points]
            found = [_Candidate(iterate) for iterate in unjudged]
            self._check(found, unjudged)
            self._candidates += sorted(found, key=lambda one: _merit(one.iterate))[:count]
        if self.infeasible_optimum:
            self._candidates.append(_Candidate(self.infeasible_optimum))
            self._check(self._candidates[-1:], [self.infeasible_optimum])

    def _coarse_merits(
        self, choice: np.ndarray, rows: np.ndarray, wanted: int, points: np.ndarray
    ) -> np.ndarray:
        """The merits on these rows of at least the `wanted` best points, and ∞ for the others.

        A point's merit on the first row is a lower bound on its worst case over all of them. The
        points are taken in the order of that bound, until enough are known to beat all the rest.
        For a mean objective it is no bound, and this is only a heuristic.
        """
        designs = np.hstack([points, np.tile(choice, (len(points), 1))])
        on_first_row = self._on_rows(designs, rows[:1])
        self._coarse += on_first_row
        lower_bounds = np.array([_merit(iterate) for iterate in on_first_row])
        merits, order = np.full(len(points), np.inf), np.argsort(lower_bounds, kind="stable")
        for block in np.array_split(order, min(_COARSE_BLOCKS, len(order))):
            if np.count_nonzero(merits <= lower_bounds[block[0]]) >= wanted:
                break
            found = self._on_rows(designs[block], rows)
            merits[block] = [_merit(iterate) for iterate in found]
            self._record(min(found, key=_merit))
        return merits

    def _descend(self, candidates: list[_Candidate], stage: int) -> None:
        """Let these candidates descend on their working sets, and then check them on every row."""
        self._stage, settings = stage, self._descent_settings(stage)
        can_move = bool(self.problem.bounds.size)  # not if there are only choices
        ends = [one.iterate for one in candidates]
        if can_move:
            starts = [(one.iterate.design, one.rows) for one in candidates]
            ends = descend(self.problem, starts, settings, self._record)
        for one, end in zip(candidates, ends):
            one.stage, one.up_to_date = stage, True
            # The last step may overshoot a constraint by about the tolerance. A further descent
            # will mend that, so the design is ranked as if it were feasible.
            overshot = can_move and 0 <= end.violation < settings.tolerance
            one.lower_bound = _merit(end._replace(violation=-1) if overshot else end)
        self._check(candidates, ends)

    def _descent_settings(self, stage: int) -> DescentSettings:
        """A stage's settings. A user's optimiser takes `steps` for each weight of its barrier."""
        steps, is_default = self._options.steps, self._options.optimizer is None
        if stage == ROUGH:
            steps = min(steps, _ROUGH_STEPS) if is_default else steps
            return DescentSettings(_ROUGH_TOLERANCE, self._back_off, steps, BARRIER_WEIGHTS[:1])
        tolerance = _BOX_TOLERANCE if self._has_box else _FINE_TOLERANCE
        tolerance = _BAND_TOLERANCE if self._options.has_band else tolerance
        steps = _FINE_STEP_FACTOR * steps if is_default else steps
        return DescentSettings(tolerance, self._back_off, steps, BARRIER_WEIGHTS[1:])

    def _check(self, candidates: list[_Candidate], expected: list[Iterate]) -> None:
        """Judge the `expected` designs on every row, and add their worst rows to the working sets.

        A candidate must descend again if it is worse than expected, on a row that is new to it.
        """
        problem, designs = self.problem, np.stack([iterate.design for iterate in expected])
        values = problem.evaluate(designs, np.arange(problem.row_count))
        iterates = self._iterates(designs, values)
        for index, (one, before, now) in enumerate(zip(candidates, expected, iterates)):
            rows = with_worst_rows(problem, one.rows, values.of_design(index), _ROWS_ADDED)
            tolerance = _ROUGH_TOLERANCE if one.stage == ROUGH else _FINE_TOLERANCE
            worse = now.objective > before.objective + tolerance
            worse |= now.violation >= 0 and now.violation > before.violation
            if worse and rows.size > one.rows.size:
                one.up_to_date = False
            one.iterate, one.rows, one.row_count = now, rows, problem.row_count
        self._record(min(iterates, key=_merit))

    def _on_rows(self, designs: np.ndarray, rows: np.ndarray) -> list[Iterate]:
        """Judge designs on some rows of the sweep."""
        return self._iterates(designs, self.problem.evaluate(designs, rows))

    def _iterates(self, designs: np.ndarray, values: FunctionValues) -> list[Iterate]:
        """Reduce each design's values over its rows, of which any added plants come last."""
        scored = values.objective[:, : self.problem.scored_rows]
        objective = scored.max(1)
        if self._options.over == "mean":
            objective = np.logaddexp.reduce(scored, axis=1) - np.log(scored.shape[1])
        return list(map(Iterate, designs, objective, values.safety.max(1), values.violation.max(1)))

    def _drop_duplicates(self) -> None:
        """Keep only the best of any candidates that have descended to the same design."""
        bounds = self.problem.bounds

        def are_same(first: _Candidate, second: _Candidate) -> bool:
            point, choice = np.split(first.iterate.design, [bounds.size])
            other_point, other_choice = np.split(second.iterate.design, [bounds.size])
            distance = np.abs(bounds.to_angles(point) - bounds.to_angles(other_point))
            return bool((choice == other_choice).all() and distance.max(initial=0) <= _SAME_ANGLE)

        kept: list[_Candidate] = []
        for one in sorted(self._candidates, key=lambda one: one.lower_bound):
            if not any(are_same(one, other) for other in kept):
                kept.append(one)
        self._candidates = kept

    def _increase_back_off(self, factor: float) -> bool:
        """Aim further inside the constraints. It returns False if the back-off is at its limit."""
        old = self._back_off
        self._back_off = min(factor * old, _LARGEST_BACK_OFF)
        return self._back_off > old

    def _best(self) -> _Candidate:
        return min(self._candidates, key=lambda one: one.lower_bound)

    def _record(self, iterate: Iterate) -> None:
        if self.problem.is_relaxed:
            iterate = iterate._replace(safety=np.nan)
        self.history.append((self._stage, iterate))
        self._watch(self._stage, iterate)


def _merit(iterate: Iterate) -> float:
    """A rank: feasible designs by their objective, and then all others by their violation."""
    feasible = iterate.violation < 0 and iterate.objective < np.inf
    return iterate.objective if feasible else _INFEASIBLE + abs(iterate.violation)


def _sample_of_feasible(iterates: list[Iterate]) -> list[np.ndarray]:
    """The designs of the feasible iterates, at geometrically spaced ranks.

    The best ones are likely to fail on plants that they have not met, so some of the more cautious
    ones are kept as well.
    """
    feasible = sorted((one for one in iterates if _merit(one) < _INFEASIBLE), key=_merit)
    if not feasible:
        return []
    ranks = np.geomspace(1, len(feasible), _FALLBACK_DESIGNS).round().astype(int)
    return [feasible[rank - 1].design for rank in np.unique(ranks)]


class WorstCaseAnalysis:
    """Searches the box for plants on which a design does worse than on the problem's rows.

    Attributes:
        latest: For each column that was maximised, what the latest search found.
    """

    def __init__(self, problem: TuningProblem) -> None:
        self._problem = problem
        self.latest: dict[str, WorstPlants] = {}

    def add_rows(self, design: np.ndarray, objective: float) -> bool:
        """Maximise each constraint over the box, and add the plants that violate one as rows.

        A quick search comes first, and a thorough one only if that finds nothing.

        Args:
            design: It is feasible on the rows.
            objective: Its value there. If the objective is the largest norm, a plant that exceeds
                it is added too.

        Returns:
            Whether any plant was added.
        """
        problem = self._problem
        if not problem.space.randoms:
            return False
        with_objective = problem.options.minimises_largest_norm
        searched = {  # by column, since the objective and a constraint may share one
            column: kind
            for kind, column in enumerate(problem.columns)
            if column and (kind != OBJECTIVE or with_objective)
        }
        before = problem.row_count
        for thorough in (False, True):
            for column, kind in searched.items():
                found = self.latest[column] = self._maximise(design, kind, thorough)
                values = problem.function_values(found.table)
                is_worse = with_objective and values.objective.max() > objective + _LEAST_INCREASE
                if values.violation.max() >= 0 or is_worse:
                    problem.add_rows(found.values, len(found.objectives))
            if problem.row_count > before:
                return True
        return False

    def _maximise(self, design: np.ndarray, kind: int, thorough: bool) -> WorstPlants:
        problem = self._problem

        def column_value(table: Columns) -> np.ndarray:
            """The column itself, but infinite for a plant with a fault."""
            return np.exp(problem.function_values(table)[kind]) * problem.limits[kind]

        search = BoxSearch(problem.job, column_value)
        effort = thorough_effort(problem, search, problem.columns[kind]) if thorough else QUICK
        starts = problem.plants(np.arange(problem.space.size, problem.row_count)[-_WARM_STARTS:])
        return search.worst(problem.parameters(design), effort, _PLANTS_ADDED, starts)


def thorough_effort(problem: TuningProblem, search: BoxSearch, column: str | None) -> Effort:
    """The size of a thorough search of the box.

    Args:
        problem: If its plants lie on a grid, the grid's points share the budget.
        search: The search that is to be sized.
        column: What it maximises. Only for a norm does it follow the frequency bands.

    Returns:
        The effort.
    """
    effort = search.affordable(_THOROUGH_OPERATIONS * problem.space.repeats / problem.space.size)
    return (
        effort._replace(band_points=BAND_POINTS) if column in ("norm2", "robust_norm2") else effort
    )
