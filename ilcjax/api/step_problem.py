"""The problem that a step is computed on, and whether its law is fit for a machine."""

import dataclasses
import warnings
from collections.abc import Mapping

import numpy as np

from ilcjax.api.single import (
    cautions,
    doubts_of_lines,
    lift_checked,
    row_of,
    view_of_lines,
    warn_of_assumptions,
)
from ilcjax.core.errors import ConvergenceWarning, InputError
from ilcjax.core.status import STATUS_WORDS, Status, explain
from ilcjax.lab import logs
from ilcjax.metrics import safety
from ilcjax.metrics.notes import assumed
from ilcjax.plants.impulse_response import impulse_response
from ilcjax.problem.definition import Problem
from ilcjax.problem.lifting import LiftedProblem, lift_problem
from ilcjax.report.phrases import number

_NEEDS_STATES = (
    "this law feeds back the plant's state while the next trial runs, so it needs the measured "
    'states of both trials and cannot be stepped from an input and an output; use "markov-inverse"'
)
_NEEDS_EXPERIMENT = (
    '"model-free" needs an extra experiment: apply the input plus probe × the time-reversed error, '
    "and measure the output. Pass `experiment` in Python; on the command line, --probe writes that "
    "input and --probed takes its output"
)


def with_model_as_plant(problem: Problem) -> Problem:
    """If it has a model and no plant."""
    if not problem.plant.is_absent or problem.model is None:
        return problem
    return dataclasses.replace(problem, plant=problem.model, model=None)


def under_first_law(problems: Mapping[str, Problem]) -> dict[str, Problem]:
    """Each plant with the law that is applied, which is designed on the first problem's model."""
    (name, first), *others = problems.items()
    model = first.model or (first.plant if first.law.is_model_based else None)
    applied = {"law": first.law, "filter": first.filter, "model": model}
    return {name: first} | {n: dataclasses.replace(one, **applied) for n, one in others}  # type: ignore[arg-type]


def lifted_for(problem: Problem, sources: dict[str, logs.Source]) -> LiftedProblem:
    """Without a plant, a pure delay stands in: the update reads only its shape."""
    if not problem.plant.is_absent:
        return lift_checked(problem)
    if problem.law.needs_model:
        raise InputError("is missing; this law is designed from a plant or a model", "plant")
    if problem.shift is None:
        raise InputError("is missing; without a plant, give the samples that it lags by", "shift")

    def with_channels(outputs: int) -> LiftedProblem:
        g = np.eye(outputs, inputs)[None]
        delay = impulse_response(g, dt=problem.dt, delay=problem.shift or 0)
        return lift_checked(dataclasses.replace(problem, plant=delay))

    (_, applied), (key, output) = sources.items()
    inputs = logs.channel_count(applied, "applied")
    try:
        return with_channels(inputs)
    except InputError:
        if (outputs := logs.channel_count(output, key)) == inputs:
            raise
    return with_channels(outputs)


def refuse_unsuitable(
    problem: Problem, lifted: LiftedProblem, has_error: bool, can_experiment: bool
) -> None:
    if not lifted.has_reference and not has_error:
        raise InputError("is missing; the error is measured against it", "task.reference")
    if not lifted.has_reference and problem.law.needs_output:
        raise InputError(
            "is missing; this law needs the output, not only its error", "task.reference"
        )
    if lifted.rule.needs_states:
        raise InputError(_NEEDS_STATES, "law.type")
    if lifted.rule.needs_experiment and not can_experiment:
        raise InputError(_NEEDS_EXPERIMENT, "law.type")
    if lifted.fault.code == Status.UNSTABLE_INVERSE:
        key, cause = explain(Status.UNSTABLE_INVERSE)
        raise InputError(cause, key)


def warn_if_unsafe(problems: Mapping[str, Problem], first: LiftedProblem) -> None:
    """On each plant and case, by its name. The first has been lifted already."""
    said: dict[str, None] = {}
    for position, (name, problem) in enumerate(problems.items()):
        plant, where = (name, f"on {name}, ") if name else ("its own plant", "")
        try:
            lifted = lift_problem(problem, dtype=np.float64) if position else first
            said |= dict.fromkeys(assumed(problem, lifted.window))
            if problem.plant.is_absent:
                break
            said |= dict.fromkeys(where + caution for caution in cautions(problem, lifted))
            doubts = _doubts(lifted, plant, where)
        except InputError as error:
            doubts = [f"the law could not be shown to converge on {plant} ({error.cause})"]
        for doubt in doubts:
            warnings.warn(doubt, ConvergenceWarning, stacklevel=4)
    warn_of_assumptions(list(said))


def _doubts(lifted: LiftedProblem, plant: str, where: str) -> list[str]:
    """Why the design is not safe, and what measured lines leave open.

    `plant` names the plant inside a clause, and `where` before one.
    """
    if lifted.fault.code:
        return [where + explain(int(lifted.fault.code))[1]]
    row, table = row_of(lifted, ["monotonic"])
    if not safety.passes_on_model(table).all():  # these cost more, and are seldom needed
        simulates = lifted.trials is not None and lifted.has_reference
        row, table = row_of(lifted, ["norm2", "region", *(safety.ERRORS if simulates else ())])
    doubts = [where + doubt for doubt in doubts_of_lines(view_of_lines(lifted), table)]
    if safety.is_safe(table).all():
        return doubts
    if safety.passes_on_model(table).all():
        cause = f"the design is not safe on {plant}, as the measured lines refute it"
    elif row["region"] in ("divergent", "marginal"):
        cause = f"the law does not converge on {plant}: it is {row['region']}"
    elif row["region"] == "asymptotic" and row["status"] == STATUS_WORDS[Status.OK]:
        norm = number(float(table["norm2"][0]), 3)
        cause = f"the law converges on {plant}, but may grow first: ‖M‖₂ is {norm}"
    else:
        cause = f"the law could not be shown to converge on {plant} ({row['status']})"
    return [*doubts, cause]
