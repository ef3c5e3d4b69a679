"""Running a search, and checking what it found with the exact analysis."""

import dataclasses
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ilcjax.core.aliases import PyTree
from ilcjax.core.checks import as_count
from ilcjax.core.errors import InputError, require_choice
from ilcjax.core.status import INPUT_FAULTS, Status, explain
from ilcjax.engine import devices
from ilcjax.engine.job import Job
from ilcjax.metrics.column import Columns
from ilcjax.tuning.landscape import Landscape
from ilcjax.tuning.search import Search

if TYPE_CHECKING:
    import optax

_OBJECTIVES = {"final-error": "error_final", "norm2": "norm2"}
_CANDIDATES_CHECKED = 5


class Options(NamedTuple):
    objective: str = "final-error"
    over: str = "worst"
    monotonic: bool = True
    starts: int = 4
    steps: int = 100
    optimizer: "optax.GradientTransformation | None" = None

    @property
    def column(self) -> str:
        return _OBJECTIVES[self.objective]

    def checked(self) -> "Options":
        require_choice(self.objective, _OBJECTIVES, "tune.objective")
        require_choice(self.over, ("worst", "mean"), "tune.over")
        starts = as_count(self.starts, "tune.starts", 1000, least=1)
        return self._replace(
            starts=starts, steps=as_count(self.steps, "tune.steps", 10**6, least=1)
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` found.

    Attributes:
        feasible: Whether on every row the gains are monotonic, or never grow while the error falls,
            or converge if that is all that was asked.
        parameters: The tuned values by name. None if not feasible.
        nearest: The same, or else the values that came nearest to being safe.
        objective: Its value, at the worst row or as the mean.
        norm2: The worst row's ‖M‖₂.
        rows: The number of the sweep's rows.
        failures: How many of them are not safe.
        fresh_rows: The number of rows from new random draws, which the search never saw.
        fresh_failures: How many of those are not safe.
        worst: The swept parameters at the row with the worst objective.
        history: Columns with one entry per evaluation.
        limiting: The swept parameters at the row with the largest ‖M‖₂.
    """

    feasible: bool
    parameters: dict[str, PyTree] | None
    nearest: dict[str, PyTree]
    objective: float
    norm2: float
    rows: int
    failures: int
    fresh_rows: int
    fresh_failures: int
    worst: dict[str, float | str]
    history: dict[str, np.ndarray] = dataclasses.field(repr=False)
    limiting: dict[str, float | str] = dataclasses.field(default_factory=dict)


def expected_rows(landscape: Landscape, options: Options) -> int:
    """Roughly how many samples a search analyses, with a derivative counted as two."""
    size = landscape.space.size
    coarse = 500 * min(size, 8)
    working = size if options.over == "mean" else min(size, 16)
    descents = 2 * (options.starts + 3) * min(options.steps, 30) * working
    return coarse + descents + (5 * options.starts + 10) * size


def find(
    landscape: Landscape, options: Options, progress: Callable[[float], None]
) -> tuple[Tuning, np.ndarray]:
    """The result, and its values as one vector."""
    search = Search(landscape, options.over, options.optimizer, options.steps, progress)
    with devices.float64_on(landscape.job.devices[0]), np.errstate(all="ignore"):
        visits = search.run(options.starts)
    space, rows = landscape.space, search.everything
    job = (
        landscape.job
        if options.monotonic
        else landscape.job_for((*landscape.scores, "norm2", "converges"))
    )

    def unsafe(table: dict[str, np.ndarray]) -> int:
        passed = landscape.passes(table) | (not options.monotonic and table["converges"])
        return int((~passed | (table["status"] != Status.OK)).sum())

    with nullcontext() if job is landscape.job else job:
        point, table = _first_safe(landscape, job, [visit.point for visit in visits], unsafe)
        fresh = dataclasses.replace(space, seed=(space.seed + 1) % 2**63)
        fresh_failures = (
            unsafe(landscape.table(point[None], rows, job, fresh)) if space.randoms else 0
        )
    if set(table["status"].ravel().tolist()) <= INPUT_FAULTS:
        key, cause = explain(table["status"].flat[0], table["detail"].flat[0])
        raise InputError(cause, key)
    values = {
        name: jax.tree.map(lambda x: x if x.ndim else x.item(), value)
        for name, value in landscape.box.unpack(point).items()
    }
    objective = table[landscape.objective][0]

    def at_largest(column: np.ndarray) -> dict[str, float | str]:
        row = int(np.argmax(column))
        return space.labelled({name: table[name][0, row].item() for name in space.swept})

    result = Tuning(
        feasible=not unsafe(table),
        parameters=None if unsafe(table) else values,
        nearest=values,
        objective=float(objective.max() if options.over == "worst" else objective.mean()),
        norm2=float(table["norm2"].max()),
        rows=len(rows),
        failures=unsafe(table),
        fresh_rows=len(rows) if space.randoms else 0,
        fresh_failures=fresh_failures,
        worst=at_largest(objective),
        limiting=at_largest(table["norm2"][0]),
        history=_history(search),
    )
    return result, point


def _first_safe(
    landscape: Landscape, job: Job, points: list[np.ndarray], unsafe: Callable[[Columns], int]
) -> tuple[np.ndarray, Columns]:
    """The best point that passes the exact analysis, or else the best one."""
    tried = []
    for point in points[:_CANDIDATES_CHECKED]:
        table = landscape.table(point[None], np.arange(landscape.space.size), job)
        if not unsafe(table):
            return point, table
        tried.append((point, table))
    return tried[0]


def _history(search: Search) -> dict[str, np.ndarray]:
    stages, points, objectives, safeties = (np.array(part) for part in zip(*search.history))
    with np.errstate(over="ignore"):
        columns = {"step": np.arange(len(stages)), "stage": stages, "objective": np.exp(objectives)}
        if search.landscape.safety:
            columns[search.landscape.safety] = np.exp(safeties)
    labels = [f"{label}_" if label in columns else label for label in search.box.labels]
    return columns | dict(zip(labels, points.T))
