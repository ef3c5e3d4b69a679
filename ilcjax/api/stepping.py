"""From a trial on the real machine to its next input."""

import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.api.single import (
    coefficients_of,
    doubts_of_lines,
    lift_checked,
    row_of,
    warn_of_assumptions,
)
from ilcjax.core.aliases import Numbers
from ilcjax.core.errors import ConvergenceWarning, InputError
from ilcjax.core.status import Status, explain
from ilcjax.engine import devices
from ilcjax.files.signals import SignalFile
from ilcjax.laws.base import Trial
from ilcjax.metrics.notes import assumed
from ilcjax.problem import trials
from ilcjax.problem.definition import Problem
from ilcjax.problem.lifting import LiftedProblem
from ilcjax.problem.signals import as_signal

Log = Numbers | SignalFile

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
    applied: Log,
    measured: Log,
    *,
    experiment: Callable[[np.ndarray], Log] | None = None,
) -> np.ndarray:
    """The input for a real machine's next trial: the same update as in a simulation.

    For a linear law it is Q·(applied + L·(reference − measured)), clipped to the law's limits.

    Args:
        problem: The law, the filter and the reference. Its plant is only used to check them.
        applied: The last trial's input, of shape (N,) or (N, inputs).
        measured: Its output, with a column for each channel. It has N rows for the judged window,
            or N + shift rows from n = 0.
        experiment: For the model-free law: a function that applies an input to the machine, and
            returns the output as for `measured`.

    Returns:
        The next input, of shape (N, inputs).

    Warns:
        ConvergenceWarning: If the law is not known to converge on the problem's own plant.

    Examples:
        >>> import ilcjax as ilc
        >>> plant = ilc.transfer_function([1], [1, 0])
        >>> problem = ilc.Problem(plant, ilc.laws.d(0.5), horizon=3, reference=1.0)
        >>> ilc.next_input(problem, applied=[0, 0, 0], measured=[0, 0.5, 1]).ravel().tolist()
        [0.5, 0.25, 0.0]
    """
    return step(problem, applied, measured, experiment)[0]


def step(
    problem: Problem, applied: Log, measured: Log, experiment: Callable[[np.ndarray], Log] | None
) -> tuple[np.ndarray, dict[str, np.ndarray] | None]:
    """`next_input`, with its coefficients if the law learns any."""
    with devices.float64_on():
        lifted = lift_checked(problem)
        _refuse_unsuitable(lifted, experiment is not None)
        horizon, outputs, inputs = lifted.plant.G.shape

        def signal(value: Log, key: str, shift: int, channels: int) -> Array:
            if callable(value) or value is None or jnp.isscalar(value):
                raise InputError(f"must be a signal of {horizon} rows", key)
            # `as_signal` would take a short log for one number for each channel.
            is_array = isinstance(value, list | np.ndarray)
            if is_array and np.asarray(value, object).shape == (channels,) != (horizon,):
                raise InputError(f"has {channels} rows, but needs {horizon}", key)
            return as_signal(value, key, horizon, shift, channels, np.float64)

        def output(value: Log, key: str) -> Array:
            return lifted.plant.judged(signal(value, key, lifted.window.shift, outputs))

        def probe(u: Array) -> Array:
            assert experiment is not None
            return output(experiment(np.array(u)), "probed")

        u, y = signal(applied, "applied", 0, inputs), output(measured, "measured")
        warn_of_assumptions(assumed(problem, lifted.window))
        _warn_if_unsafe(lifted)
        result = np.array(trials.next_input(lifted, Trial(u, y, lifted.reference - y, probe)))
        theta = coefficients_of(lifted, result)
    if not np.isfinite(result).all():
        limited = lifted.rule.is_constrained
        key, cause = explain(Status.INFEASIBLE_LIMITS if limited else Status.OVERFLOW)
        raise InputError(cause, key or "law")
    return result, theta


def _refuse_unsuitable(lifted: LiftedProblem, can_experiment: bool) -> None:
    if not lifted.has_reference:
        raise InputError("is missing; the error is measured against it", "task.reference")
    if lifted.rule.needs_states:
        raise InputError(_NEEDS_STATES, "law.type")
    if lifted.rule.needs_experiment and not can_experiment:
        raise InputError(_NEEDS_EXPERIMENT, "law.type")
    if lifted.fault.code == Status.UNSTABLE_INVERSE:
        key, cause = explain(Status.UNSTABLE_INVERSE)
        raise InputError(cause, key)


def _warn_if_unsafe(lifted: LiftedProblem) -> None:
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
