"""What is kept of one problem's trials."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ilcjax.core.matrices import signal_norm
from ilcjax.laws.base import Trial
from ilcjax.problem.lifting import LiftedProblem
from ilcjax.problem.trials import perform, run_trials

_KEPT_NUMBERS = 20_000_000
_ILLUSTRATED_TRIALS, _ILLUSTRATED_NUMBERS = 30, 5_000_000


class History(NamedTuple):
    """The norms have one entry per trial, and the signals are the last trial's.

    `errors` holds every trial's error; if that is over 20 million numbers, the first and the last.
    `states` is x(0 … N−1) for a descriptor plant, and otherwise None.
    """

    error_norm: Any
    error_max: Any
    input_norm: Any
    u: Any
    y: Any
    reference: Any
    errors: Any
    states: Any


def record_history(lifted: LiftedProblem) -> History:
    count = lifted.trials or 0
    keeps_all = (count + 1) * lifted.reference.size <= _KEPT_NUMBERS

    def record(trial: Trial) -> tuple[Array | None, ...]:
        sizes = (signal_norm(trial.e), jnp.abs(trial.e).max(), signal_norm(trial.u))
        return *sizes, trial.e if keeps_all else None

    u, (*sizes, errors) = run_trials(
        dataclasses.replace(lifted, trials=count, has_reference=True), record
    )
    last = perform(lifted, u, count)
    if errors is None:
        errors = jnp.stack([perform(lifted, lifted.initial_input, 0).e, last.e])
    states = lifted.plant.states(last.y)
    return History(sizes[0], sizes[1], sizes[2], u, last.y, lifted.reference, errors, states)


def illustrate(lifted: LiftedProblem) -> History:
    """Trials for a picture: not too many, and after a unit step if there is no reference."""
    most = max(_ILLUSTRATED_NUMBERS // lifted.reference.size, 3)
    trials = min(lifted.trials or _ILLUSTRATED_TRIALS, most)
    reference = lifted.reference if lifted.has_reference else lifted.reference + 1
    return record_history(dataclasses.replace(lifted, trials=trials, reference=reference))
