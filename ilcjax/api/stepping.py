"""From a trial on the real machine to its next input."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ilcjax import trials
from ilcjax.api.single import lifted, measured, warn_of_assumptions
from ilcjax.engine import devices
from ilcjax.errors import ConvergenceWarning, InputError
from ilcjax.laws.base import Trial
from ilcjax.laws.optimal import ProbingRule
from ilcjax.laws.two_dimensional import StateFeedbackRule
from ilcjax.metrics.notes import shift_notes
from ilcjax.problem import Problem, Setup, as_signal, assumptions
from ilcjax.status import Status, explain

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
        setup = lifted(problem)
        _refuse_unsuitable(setup, experiment)
        horizon, outputs, inputs = setup.plant.G.shape

        def signal(value: Any, key: str, shift: int, channels: int) -> Array:
            if callable(value) or (not hasattr(value, "samples") and np.ndim(value) == 0):
                raise InputError(f"must be a signal of {horizon} rows", key)
            if isinstance(value, list | np.ndarray) and np.shape(value) == (channels,) != (
                horizon,
            ):
                raise InputError(f"has {channels} rows, but needs {horizon}", key)
            return as_signal(value, key, horizon, shift, channels, np.float64)

        def output(value: Any, key: str) -> Array:
            return setup.plant.judged(signal(value, key, setup.window.shift, outputs))

        def probe(u: Array) -> Array:
            assert experiment is not None
            return output(experiment(np.array(u)), "probed")

        u, y = signal(applied, "applied", 0, inputs), output(measured, "measured")
        warn_of_assumptions(assumptions(problem) + shift_notes(problem, setup.window))
        _warn_if_unsafe(setup)
        result = np.array(trials.next_input(setup, Trial(u, y, setup.reference - y, probe)))
    if not np.isfinite(result).all():
        limited = getattr(setup.rule, "bounds", None) is not None
        key, cause = explain(Status.INFEASIBLE_LIMITS if limited else Status.OVERFLOW)
        raise InputError(cause, key or "law")
    return result


def _refuse_unsuitable(setup: Setup, experiment: Any) -> None:
    if not setup.has_reference:
        raise InputError("is missing; the error is measured against it", "task.reference")
    if isinstance(setup.rule, StateFeedbackRule):
        raise InputError(_NEEDS_STATES, "law.type")
    if isinstance(setup.rule, ProbingRule) and experiment is None:
        raise InputError(_NEEDS_EXPERIMENT, "law.type")
    if setup.fault.code == Status.UNSTABLE_INVERSE:
        key, cause = explain(Status.UNSTABLE_INVERSE)
        raise InputError(cause, key)


def _warn_if_unsafe(setup: Setup) -> None:
    try:
        found = measured(setup, ("converges", "region"))
    except InputError as error:
        found = {"converges": False, "region": "unknown", "status": error.cause}
    if found["converges"]:
        return
    if setup.fault.code:
        cause = explain(int(setup.fault.code))[1]
    elif found["region"] == "unknown":
        cause = f"the law could not be shown to converge on its own plant ({found['status']})"
    else:
        cause = f"the law does not converge on its own plant: it is {found['region']}"
    warnings.warn(cause, ConvergenceWarning, stacklevel=3)
