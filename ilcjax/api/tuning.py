"""`tune`, and the steps that it shares with the command of that name.

This module creates the jobs, shows the progress, and gathers what the report draws. The method is
in `ilcjax.tuning`.
"""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ilcjax.api.progress import Bar, announce, progress_bar
from ilcjax.api.running import warn_of
from ilcjax.api.sweep_findings import over_frequency
from ilcjax.core.activity import doing, narrated
from ilcjax.engine import parameters
from ilcjax.engine.job import Job
from ilcjax.engine.space import Space
from ilcjax.engine.template import Build
from ilcjax.findings.summary import Summary
from ilcjax.findings.tuning import Surroundings, TuningFindings
from ilcjax.problem.definition import Problem
from ilcjax.report.answers.frequency import misfit_warnings
from ilcjax.report.answers.tuning import tuning_answer
from ilcjax.report.phrases import assignments
from ilcjax.tuning.bounds import TUNED
from ilcjax.tuning.descent import Iterate
from ilcjax.tuning.objective import TuningProblem
from ilcjax.tuning.optimisers import require_usable
from ilcjax.tuning.options import Options
from ilcjax.tuning.outcome import Outcome, Tuning, find, values_of
from ilcjax.tuning.search import STAGES

if TYPE_CHECKING:
    import optax


_STAGE_NAMES = (
    "sweeping the bounds",
    "descending from the best starts",
    "refining the best design",
    "searching the box for worse plants",
)
_LINE_SECONDS = 10  # between lines of progress
_HALF_A_STAGE = 60  # iterates; a stage's length is not known, so its bar only approaches the end
_AT_BOUND = 1e-5  # as a share of the range

# The map around the tuned design: its time by the cost model, the plants that it is drawn for, and
# the points along an axis. The most points depend on whether it has one axis or two.
_MAP_SECONDS = 3.0
_MAP_ROWS = 6
_LEAST_POINTS, _MOST_POINTS = 12, {1: 800, 2: 100}


class TuningInterrupted(KeyboardInterrupt):
    """Ctrl-C, with the best safe design so far in `tuning`."""

    def __init__(self, tuning: Tuning) -> None:
        super().__init__(f"the best safe design so far is {assignments(tuning.nearest, 6)}")
        self.tuning = tuning


def tune(
    build: Callable[..., Problem],
    parameters: Mapping[str, object],
    *,
    objective: str = "final-error",
    over: str = "worst",
    monotonic: bool = True,
    optimizer: "optax.GradientTransformation | None" = None,
    starts: int = 4,
    steps: int = 100,
    draws: int = 100,
    seed: int = 0,
    device: str | None = None,
    progress: bool = False,
    input_max: float | None = None,
    margin: float = 0.0,
) -> Tuning:
    """Choose the `tunable` and `choose` parameters that minimise an objective, among safe values.

    By default it minimises the largest final ‖e‖₂ over the sweep of the other parameters. ‖M‖₂ must
    be below 1 on every row of that sweep, and on the worst plants that a search of the whole box of
    the random parameters can find. Nor may a plant's measured response refute the design. It
    starts from a coarse sweep, and descends by gradient.

    Args:
        build: Makes a `Problem`, as for `sweep`.
        parameters: As for `sweep`, with at least one `tunable` or `choose`.
        objective: "final-error", "norm2", or "frequency-bound" for the peak over frequency of
            |Q(1 − L·G)|. For a plant given as a response, that is taken on its measured lines.
            With an error band it is `robust_frequency_bound`, the worst peak in that band.
        over: "worst" or "mean", over the sweep's rows.
        monotonic: Require ‖M‖₂ < 1 on every row. If False, the gains must still converge.
        optimizer: An optax optimiser. It moves angles that span each value's bounds in π. The
            default is sequential quadratic programming, which handles the worst case and the
            limits directly.
        starts: How many points of the coarse sweep to descend from.
        steps: The most steps in a stage of the descent. Refining the best design may take ten
            times as many, unless there is an `optimizer`.
        draws: How many times the random axes are drawn.
        seed: Picks the draws.
        device: "cpu" or "gpu". By default, JAX's own choice.
        progress: Whether to show a progress bar, and to say so if the wait will be long.
        input_max: The largest |u| that any trial may use.
        margin: Require ‖M‖₂ < 1 − margin.

    Returns:
        The tuned values, and how they did. Check `feasible` before using them.

    Raises:
        KeyboardInterrupt: After Ctrl-C. If a safe design had been found, the exception's `tuning`
            holds the best so far.

    Examples:
        The best gain for a static plant whose own gain is 1 or 3 is 2/(1 + 3).

        >>> import ilcjax as ilc
        >>> def build(gain, b):
        ...     return ilc.Problem(ilc.transfer_function([b]), ilc.laws.d(gain), horizon=5)
        >>> best = ilc.tune(build, {"gain": ilc.tunable(0, 2), "b": [1, 3]}, objective="norm2")
        >>> round(best.parameters["gain"], 3), round(best.norm2, 3)
        (0.5, 0.5)
    """
    options = Options(
        objective, over, monotonic, starts, steps, optimizer, input_max, margin
    ).checked()
    problem = tuning_problem(build, Space.of(parameters, draws, seed), options, device)
    if optimizer is not None and problem.bounds.size:
        require_usable(optimizer, problem.bounds.size)
    with narrated(progress), problem:
        outcome = search(problem, progress)
        findings = tuning_findings(problem, outcome, with_map=False)
    warned = tuning_answer(findings).warnings
    tuning = dataclasses.replace(outcome.tuning, warnings=tuple(warned))
    if outcome.interrupted:
        raise TuningInterrupted(tuning)
    misfits = []
    if findings.frequencies:
        misfits = misfit_warnings(findings.frequencies, tuning.feasible or None)
    warn_of(findings.circumstances, misfits)
    return tuning


def tuning_problem(
    build: Build, space: Space, options: Options, device: str | None
) -> TuningProblem:
    """Set up the objective and constraints, and the jobs that evaluate them.

    Args:
        build: As for `tune`.
        space: All the parameters.
        options: They must have been checked.
        device: As for `tune`.

    Returns:
        The problem, which has not been entered.
    """
    return TuningProblem(build, space, options, partial(Job, device=device))


def search(problem: TuningProblem, progress: bool) -> Outcome:
    """Solve a tuning problem, and say how it is going.

    Args:
        problem: From `tuning_problem`, and entered.
        progress: As for `tune`.

    Returns:
        The result. After Ctrl-C it is the best feasible design so far.
    """
    if progress:
        announce("This tuning", problem.job.forecast(problem.expected_rows))
    with progress_bar("Tuning", len(STAGES), progress) as bar:
        bar.say("Tuning: compiling.")
        stopping = (
            "Tuning: stopping, and checking the best design so far. Ctrl-C again gives it up."
        )
        return find(problem, _ProgressLines(problem, bar).add, lambda: bar.say(stopping))


@doing("Mapping the designs around the result")
def tuning_findings(problem: TuningProblem, outcome: Outcome, with_map: bool) -> TuningFindings:
    """Gather what is reported of a tuning.

    Args:
        problem: The one that was solved. It must still be entered.
        outcome: What `search` returned.
        with_map: Whether to compute what the page draws, which takes a few seconds.

    Returns:
        The findings.
    """
    job, bounds = problem.job, problem.bounds
    tuning, design, interrupted = outcome
    point, choice = np.split(design, [bounds.size])
    surroundings = frequencies = None
    if with_map:
        worst = job.space.unlabelled(tuning.worst)
        nominal = np.append(bounds.nominal, [job.template.nominal[n] for n in problem.choice_names])
        before, after = (job.history(worst | problem.parameters(at)) for at in (nominal, design))
        labelled = dict(zip(problem.labels, design.tolist()))
        surroundings = Surroundings(_sweep_around(problem, design), labelled, before, after)
    if with_map or job.has_measured_response:
        chosen = dict(zip(problem.choice_names, choice.tolist()))
        limiting = job.space.unlabelled(tuning.limiting) | chosen
        frequencies = over_frequency(job, chosen, limiting, {TUNED: point})
    unbounded = any(axis.kind == "normal" for axis in problem.space.randoms.values())
    share = bounds.to_unit(point)
    at_low = (share < _AT_BOUND) & (bounds.low != 0)
    at_high = (share > 1 - _AT_BOUND) & (bounds.high != 0)
    return TuningFindings(
        tuning,
        problem.options,
        problem.verdict_job.circumstances,
        surroundings,
        frequencies,
        unbounded,
        interrupted,
        [label for label, at_end in zip(bounds.labels, at_low | at_high) if at_end],
        None if "horizon" in job.space.swept else job.first_kernel.abstract.reference.size,
    )


def _sweep_around(problem: TuningProblem, point: np.ndarray) -> Summary:
    """Sweep a design's first two entries over their ranges, on the rows where it does worst."""
    bounds, size = problem.bounds, problem.row_count
    found = problem.evaluate(point[None], np.arange(size)).of_design(0)
    worst = [np.argsort(part)[-_MAP_ROWS // 2 :] for part in (found.objective, found.violation)]
    rows = np.arange(size) if size <= _MAP_ROWS else np.unique(worst)
    # A non-causal map's ρ takes a search, which is not compiled for a picture that can do without.
    job, columns = problem.job, ["norm2", "measured_bound", "robust_norm2", "status"]
    if job.is_causal or not problem.options.monotonic:
        radius = "rho" if job.is_causal else "converges"
        job = job.with_columns((radius, "norm2", "region"), math.inf)
        columns += [radius, "region"]
    shown = min(len(point), 2)
    affordable = (_MAP_SECONDS / job.seconds_per_row / len(rows)) ** (1 / shown)
    count = int(np.clip(affordable, _LEAST_POINTS, _MOST_POINTS[shown]))
    axes: dict[str, object] = {}
    for i in range(min(shown, bounds.size)):
        spaced = parameters.geomspace if bounds.logarithmic[i] else parameters.linspace
        axes[bounds.labels[i]] = spaced(bounds.low[i], bounds.high[i], count)
    for name, column in zip(problem.choice_names[: shown - len(axes)], problem.choices.T):
        axes[name] = parameters.values(np.unique(column))
    grid = Space(axes, 1, 0)
    values = grid.values(np.arange(grid.size))
    points = np.tile(point, (grid.size, 1))
    points[:, :shown] = np.stack(list(values.values()), 1)
    job.expect(grid.size * len(rows))
    with nullcontext() if job is problem.job else job:
        table = problem.table(points, rows, job)
    chunk = {name: table[name].ravel() for name in columns if name in table}
    chunk |= {name: np.repeat(column, len(rows)) for name, column in values.items()}
    return Summary(Space(axes, len(rows), 0), axes, [chunk])


class _ProgressLines:
    """Moves the bar, and prints a line when a stage first begins and every ten seconds."""

    def __init__(self, problem: TuningProblem, bar: Bar) -> None:
        self._problem, self._bar = problem, bar
        self._began = self._last_line = time.monotonic()
        self._furthest, self._iterates, self._row_count = -1, 0, problem.row_count
        self._best: Iterate | None = None
        self._stage = -1

    def add(self, stage: int, iterate: Iterate) -> None:
        # An earlier best was judged on fewer plants.
        if (stage, self._problem.row_count) != (self._stage, self._row_count):
            self._stage, self._row_count, self._best = stage, self._problem.row_count, None
        least = self._best.objective if self._best else np.inf
        if iterate.violation < 0 and iterate.objective < least:
            self._best = iterate
        now, is_new = time.monotonic(), stage > self._furthest
        self._furthest = max(stage, self._furthest)
        self._iterates = 0 if is_new else self._iterates + 1
        self._bar.show(self._furthest + self._iterates / (self._iterates + _HALF_A_STAGE))
        if is_new or now >= self._last_line + _LINE_SECONDS:
            self._last_line = now
            seconds = now - self._began
            self._bar.say(f"Tuning, {seconds:.0f} s: {_STAGE_NAMES[stage]}{self._so_far()}.")

    def _so_far(self) -> str:
        added = self._row_count - self._problem.space.size
        text = f", with {added} plants added" if added else ""
        if self._best is None:
            return text
        values = assignments(values_of(self._problem, self._best.design))
        where = f" at {values}" if len(values) < 80 else ""
        return f"{text}; objective {np.exp(self._best.objective):.5g}{where}"
