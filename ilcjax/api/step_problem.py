"""The problem that a step is computed on, and whether its law is fit for a machine."""

import dataclasses
import warnings

import numpy as np

from ilcjax.api.single import doubts_of_lines, lift_checked, row_of, warn_of_assumptions
from ilcjax.core.errors import ConvergenceWarning, InputError
from ilcjax.core.status import Status, explain
from ilcjax.lab import logs
from ilcjax.metrics.notes import assumed
from ilcjax.plants.impulse_response import impulse_response
from ilcjax.problem.definition import Problem
from ilcjax.problem.lifting import LiftedProblem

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


def warn_if_unsafe(problem: Problem, lifted: LiftedProblem) -> None:
    warn_of_assumptions(assumed(problem, lifted.window))
    if problem.plant.is_absent:
        return
    try:
        found = row_of(lifted, ("converges", "region"))
    except InputError as error:
        found = {"converges": False, "region": "unknown", "status": error.cause}
    else:
        for doubt in doubts_of_lines(lifted, found):
            warnings.warn(doubt, ConvergenceWarning, stacklevel=4)
    if found["converges"]:
        return
    if lifted.fault.code:
        cause = explain(int(lifted.fault.code))[1]
    elif found["region"] == "unknown":
        cause = f"the law could not be shown to converge on its own plant ({found['status']})"
    else:
        cause = f"the law does not converge on its own plant: it is {found['region']}"
    warnings.warn(cause, ConvergenceWarning, stacklevel=4)
