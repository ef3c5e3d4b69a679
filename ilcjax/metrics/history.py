"""The signals of one problem's trials, as `run` returns them and the plots draw them."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ilcjax.core.aliases import NumericArray
from ilcjax.core.matrices import signal_norm
from ilcjax.laws.base import Trial
from ilcjax.problem.lifting import LiftedProblem
from ilcjax.problem.trials import perform, run_trials

# These bound the memory that the errors of all trials take: 160 MB, and 40 MB for a picture.
_KEPT_NUMBERS = 20_000_000
_ILLUSTRATED_TRIALS, _ILLUSTRATED_NUMBERS = 30, 5_000_000


class History(NamedTuple):
    """The trials 0 … K of one problem.

    Attributes:
        error_norm: ‖e‖₂ by trial, of shape (K + 1,).
        error_max: The largest |e| by trial.
        input_norm: ‖u‖₂ by trial.
        u: The last trial's input, of shape (N, inputs).
        y: The last trial's output, of shape (N, outputs).
        reference: Over the judged window, of the same shape. If the problem has only an initial
            error it is zero, and y is the output less the true reference.
        errors: Every trial's error, of shape (K + 1, N, outputs). If that is over 20 million
            numbers, only the first trial's and the last one's.
        states: x(0 … N−1) in the last trial for a descriptor plant, and otherwise None.
    """

    error_norm: NumericArray
    error_max: NumericArray
    input_norm: NumericArray
    u: NumericArray
    y: NumericArray
    reference: NumericArray
    errors: NumericArray
    states: NumericArray | None


def record_history(lifted: LiftedProblem) -> tuple[History, Array]:
    """Simulate the trials, and return them with the largest |u| of each."""
    count = lifted.trials or 0
    keeps_all = (count + 1) * lifted.reference.size <= _KEPT_NUMBERS

    def record(trial: Trial) -> tuple[tuple[Array, Array, Array, Array], Array | None]:
        sizes = (signal_norm(trial.e), jnp.abs(trial.e).max(), signal_norm(trial.u))
        return (*sizes, jnp.abs(trial.u).max()), trial.e if keeps_all else None

    u, (sizes, errors) = run_trials(
        dataclasses.replace(lifted, trials=count, has_reference=True), record
    )
    last = perform(lifted, u, count)
    if errors is None:
        errors = jnp.stack([perform(lifted, lifted.initial_input, 0).e, last.e])
    states = lifted.plant.states(last.y)
    return History(*sizes[:3], u, last.y, lifted.reference, errors, states), sizes[3]


def illustrate(lifted: LiftedProblem) -> History:
    """Simulate a few trials for a picture, with a unit step if there is no reference."""
    most = max(_ILLUSTRATED_NUMBERS // lifted.reference.size, 3)
    trials = min(lifted.trials or _ILLUSTRATED_TRIALS, most)
    reference = lifted.reference if lifted.has_reference else lifted.reference + 1
    return record_history(dataclasses.replace(lifted, trials=trials, reference=reference))[0]
