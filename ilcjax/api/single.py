"""One problem: its figures and its trials."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ilcjax.core.errors import ConvergenceWarning, InputError
from ilcjax.core.status import INPUT_FAULTS, STATUS_WORDS, Status, explain
from ilcjax.engine import devices, one_sample, tables
from ilcjax.metrics import columns
from ilcjax.metrics.history import History
from ilcjax.metrics.notes import SLOW_LEARNING, shift_notes, structural_notes, task_notes
from ilcjax.metrics.verdicts import learns_slowly
from ilcjax.problem.definition import Problem, assumptions
from ilcjax.problem.lifting import LiftedProblem, lift_problem
from ilcjax.problem.windows import own_window

_WITHHELD = f"Ill-conditioned: {explain(Status.ILL_CONDITIONED)[1]}."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What `run` found.

    Attributes:
        metrics: The figures by column name, and `status`.
        history: The trials, or None if the problem has no reference.
        shift, domain, dt: As used.
        notes: Sentences on how to read the figures.
    """

    metrics: dict[str, Any]
    history: History | None
    shift: int
    domain: str
    dt: float | None
    notes: list[str]

    def __repr__(self) -> str:
        return "\n".join(self._answer())

    def _repr_html_(self) -> str:
        from ilcjax.report import page, sections

        pictures = sections.trial_pictures(self.history, self.dt) if self.history else {}
        return page.fragment(
            self._answer(), [page.PagePart("Trials", "", [*pictures.values()])] if pictures else []
        )

    def _answer(self) -> list[str]:
        from ilcjax.report.wording import run_answer

        notes = [note for note in self.notes if note != _WITHHELD]  # the status's line says it
        return [*run_answer(self.metrics), f"Shift {self.shift}, {self.domain} map.", *notes]


def analyse(problem: Problem, metrics: Iterable[str] | None = None) -> dict[str, Any]:
    """One problem's figures by column name, as in a row of a sweep."""
    with devices.float64_on():
        lifted = lift_checked(problem)
        found = measured(lifted, metrics)
        warn_of_assumptions(assumptions(problem) + shift_notes(problem, lifted.window))
    _warn_of(found["status"])
    return found


def run(problem: Problem, metrics: Iterable[str] | None = None) -> Run:
    """Analyse one problem and simulate its trials."""
    with devices.float64_on():
        lifted = lift_checked(problem)
        found = measured(lifted, metrics)
        history = one_sample.history(lifted) if lifted.has_reference else None
        notes = assumptions(problem) + shift_notes(problem, lifted.window)
        notes += structural_notes(lifted) + task_notes(lifted)
    if learns_slowly(np.array(found.get("norm2", found.get("rho", 0) * lifted.symmetric))):
        notes.append(SLOW_LEARNING)
    if found["status"] == STATUS_WORDS[Status.ILL_CONDITIONED]:
        notes.append(_WITHHELD)
    _warn_of(found["status"])
    return Run(found, history, lifted.window.shift, lifted.domain, lifted.dt, notes)


def forecast(problem: Problem, metrics: Iterable[str] | None) -> dict[str, float]:
    """The seconds that each of `run`'s columns should take on one core."""
    with devices.float64_on():
        window = own_window(problem.plant, problem.horizon, problem.shift, np.float64)
        lifted = jax.eval_shape(lambda: lift_problem(problem, window))
        wanted = columns.choose(metrics, lifted.trials is not None)
        return one_sample.workload(lifted, wanted).by_column(1)


def lift_checked(problem: Problem) -> LiftedProblem:
    """With no batch to protect, a fault in the input is raised and not carried as a status."""
    if not isinstance(problem, Problem):
        raise InputError(f"needs a Problem, not {type(problem).__name__}")
    lifted = lift_problem(problem, dtype=np.float64)
    if int(lifted.fault.code) in INPUT_FAULTS:
        key, cause = explain(int(lifted.fault.code), int(lifted.fault.detail))
        raise InputError(cause, key)
    return lifted


def measured(lifted: LiftedProblem, metrics: Iterable[str] | None) -> dict[str, Any]:
    return tables.to_python(
        one_sample.measure(lifted, columns.choose(metrics, lifted.trials is not None))
    )


def warn_of_assumptions(notes: list[str]) -> None:
    """For the calls whose results have no place for notes."""
    for note in notes:
        warnings.warn(note.removesuffix("."), stacklevel=3)


def _warn_of(status: str) -> None:
    for code in (Status.UNSTABLE_LOOP, Status.UNSTABLE_INVERSE, Status.INFEASIBLE_LIMITS):
        if status == STATUS_WORDS[code]:
            warnings.warn(": ".join(explain(code)), ConvergenceWarning, stacklevel=3)
