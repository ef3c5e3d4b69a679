"""From a trial on the real machine to its next input."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ilcjax.api.single import lift_checked, measured, warn_of_assumptions
from ilcjax.core.errors import ConvergenceWarning, InputError
from ilcjax.core.status import Status, explain
from ilcjax.engine import devices
from ilcjax.laws.base import Trial
from ilcjax.metrics.notes import shift_notes
from ilcjax.problem import trials
from ilcjax.problem.definition import Problem, assumptions
from ilcjax.problem.lifting import LiftedProblem
from ilcjax.problem.signals import as_signal

_NEEDS_STATES = (
    "this law feeds back the plant's state while the next trial runs, so it needs the measured "
    'states of both trials and cannot be stepped from an input and an output; use "markov-inverse"'
)
_NEEDS_EXPERIMENT = (
    '"model-free" needs an extra experiment: apply the input plus probe × the time-reversed error, '
    "and measure the output. Pass `experiment` in Python; on the command line, --probe writes that "
    "input and --probed takes its output"
)


def next_input(
    problem: Problem,
    applied: Any,
    measured: Any,
    *,
    experiment: Callable[[np.ndarray], Any] | None = None,
) -> np.ndarray:
    """The input for the next trial, of shape (N, inputs). It is the simulation's own update.

    `measured` has N rows (the judged window) or N + shift rows (from n = 0). The model-free law
    calls `experiment(u)`, which must apply u to the machine and return the output. A
    ConvergenceWarning says that the law is not known to converge on the problem's own plant.
    """
    with devices.float64_on():
        lifted = lift_checked(problem)
        _refuse_unsuitable(lifted, experiment)
        horizon, outputs, inputs = lifted.plant.G.shape

        def signal(value: Any, key: str, shift: int, channels: int) -> Array:
            if callable(value) or (not hasattr(value, "samples") and np.ndim(value) == 0):
                raise InputError(f"must be a signal of {horizon} rows", key)
            if isinstance(value, list | np.ndarray) and np.shape(value) == (channels,) != (
                horizon,
            ):
                raise InputError(f"has {channels} rows, but needs {horizon}", key)
            return as_signal(value, key, horizon, shift, channels, np.float64)

        def output(value: Any, key: str) -> Array:
            return lifted.plant.judged(signal(value, key, lifted.window.shift, outputs))

        def probe(u: Array) -> Array:
            assert experiment is not None
            return output(experiment(np.array(u)), "probed")

        u, y = signal(applied, "applied", 0, inputs), output(measured, "measured")
        warn_of_assumptions(assumptions(problem) + shift_notes(problem, lifted.window))
        _warn_if_unsafe(lifted)
        result = np.array(trials.next_input(lifted, Trial(u, y, lifted.reference - y, probe)))
    if not np.isfinite(result).all():
        limited = lifted.rule.is_constrained
        key, cause = explain(Status.INFEASIBLE_LIMITS if limited else Status.OVERFLOW)
        raise InputError(cause, key or "law")
    return result


def _refuse_unsuitable(lifted: LiftedProblem, experiment: Any) -> None:
    if not lifted.has_reference:
        raise InputError("is missing; the error is measured against it", "task.reference")
    if lifted.rule.needs_states:
        raise InputError(_NEEDS_STATES, "law.type")
    if lifted.rule.needs_experiment and experiment is None:
        raise InputError(_NEEDS_EXPERIMENT, "law.type")
    if lifted.fault.code == Status.UNSTABLE_INVERSE:
        key, cause = explain(Status.UNSTABLE_INVERSE)
        raise InputError(cause, key)


def _warn_if_unsafe(lifted: LiftedProblem) -> None:
    try:
        found = measured(lifted, ("converges", "region"))
    except InputError as error:
        found = {"converges": False, "region": "unknown", "status": error.cause}
    if found["converges"]:
        return
    if lifted.fault.code:
        cause = explain(int(lifted.fault.code))[1]
    elif found["region"] == "unknown":
        cause = f"the law could not be shown to converge on its own plant ({found['status']})"
    else:
        cause = f"the law does not converge on its own plant: it is {found['region']}"
    warnings.warn(cause, ConvergenceWarning, stacklevel=3)
