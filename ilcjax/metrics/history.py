"""What is kept of one problem's trials."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ilcjax.laws.base import Trial
from ilcjax.matrices import signal_norm
from ilcjax.plants.descriptor import LiftedDescriptor
from ilcjax.problem import Setup
from ilcjax.trials import perform, run_trials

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


def record_history(setup: Setup) -> History:
    count = setup.trials or 0
    keeps_all = (count + 1) * setup.reference.size <= _KEPT_NUMBERS

    def record(trial: Trial) -> tuple[Array | None, ...]:
        sizes = (signal_norm(trial.e), jnp.abs(trial.e).max(), signal_norm(trial.u))
        return *sizes, trial.e if keeps_all else None

    u, (*sizes, errors) = run_trials(
        dataclasses.replace(setup, trials=count, has_reference=True), record
    )
    last = perform(setup, u, count)
    if errors is None:
        errors = jnp.stack([perform(setup, setup.initial_input, 0).e, last.e])
    states = setup.plant.states(last.y) if isinstance(setup.plant, LiftedDescriptor) else None
    return History(sizes[0], sizes[1], sizes[2], u, last.y, setup.reference, errors, states)


def illustrate(setup: Setup) -> History:
    """Trials for a picture: not too many, and after a unit step if there is no reference."""
    most = max(_ILLUSTRATED_NUMBERS // setup.reference.size, 3)
    trials = min(setup.trials or _ILLUSTRATED_TRIALS, most)
    reference = setup.reference if setup.has_reference else setup.reference + 1
    return record_history(dataclasses.replace(setup, trials=trials, reference=reference))
