"""The learning loop: perform a trial, update the input, and repeat.

This is the general simulation. It serves every plant and law, with noise and limits, and the
shortcuts in `metrics/error_norms.py` are tested against it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.core.errors import InputError
from ilcjax.core.status import Fault
from ilcjax.laws.base import Context, Trial
from ilcjax.problem.definition import Problem
from ilcjax.problem.lifting import LiftedProblem, lift_problem

Record = TypeVar("Record")


class Trials(NamedTuple):
    """The signals of trials 0 … K.

    Attributes:
        inputs: Of shape (K + 1, N, inputs).
        outputs: As measured, with any disturbance and noise, of shape (K + 1, N, outputs).
        errors: The reference less the outputs, of the same shape.
    """

    inputs: Array
    outputs: Array
    errors: Array


def simulate(problem: Problem) -> Trials:
    """Run the learning loop: apply uₖ, measure eₖ = reference − yₖ, and update to uₖ₊₁.

    This is a pure function, for use under `jit`, `vmap` and `grad`. It computes in the plant's
    dtype and reports no status. `run` does the same in float64, and checks the input.

    Args:
        problem: It must have `trials`, the number of updates K, and a `reference` or an
            `initial_error`.

    Returns:
        The `inputs`, `outputs` and `errors` of trials 0 … K, each of shape (K + 1, N, channels).

    Examples:
        >>> import ilcjax as ilc
        >>> plant = ilc.state_space(0.5, 1.0, 1.0)  # y(n+1) = 0.5·y(n) + u(n)
        >>> problem = ilc.Problem(plant, ilc.laws.d(1.0), horizon=3, reference=1.0, trials=2)
        >>> ilc.simulate(problem).errors[:, :, 0].tolist()
        [[1.0, 1.0, 1.0], [0.0, -0.5, -0.75], [0.0, 0.0, 0.25]]
    """
    return run_trials(lift_problem(problem), lambda trial: Trials(trial.u, trial.y, trial.e))[1]


def run_trials(lifted: LiftedProblem, record: Callable[[Trial], Record]) -> tuple[Array, Record]:
    """Simulate the trials. Return the last input, and each trial's `record`, stacked."""
    return attempt_trials(lifted, record)[:2]


def attempt_trials(
    lifted: LiftedProblem, record: Callable[[Trial], Record]
) -> tuple[Array, Record, Array]:
    """As `run_trials`, and the status code of the first update that could not be solved, or 0."""
    count = require_trials(lifted)

    def step(u: Array, index: Array) -> tuple[Array, tuple[Record, Array]]:
        trial = perform(lifted, u, index)
        following, fault = attempt_update(lifted, trial)
        is_used = index < count
        return jnp.where(is_used, following, u), (record(trial), jnp.where(is_used, fault.code, 0))

    # With the checkpoint, a derivative stores one input per trial, not every state of every trial.
    indices = jnp.arange(count + 1)
    u, (records, codes) = jax.lax.scan(jax.checkpoint(step), lifted.initial_input, indices)
    return u, records, codes[(codes != 0).argmax()]


def require_trials(lifted: LiftedProblem) -> int:
    """The number of updates, if the problem can be simulated."""
    if lifted.trials is None:
        raise InputError("is not set, so there is nothing to simulate", "trials")
    if not lifted.has_reference:
        cause = "is missing; simulating trials needs one, or a measured initial_error"
        raise InputError(cause, "task.reference")
    return lifted.trials


def perform(lifted: LiftedProblem, u: Array, index: int | Array) -> Trial:
    """Run trial number `index` on the plant. Each measurement in it gets noise of its own."""
    measurements = 0

    def experiment(u: Array) -> Array:
        nonlocal measurements
        y = lifted.output(u)
        if lifted.noise is None:
            return y
        key = jax.random.fold_in(
            jax.random.fold_in(jax.random.key(lifted.seed), index), measurements
        )
        measurements += 1
        # Drawn in float32, so that the noise is the same at either precision.
        return y + lifted.noise * jax.random.normal(key, y.shape, jnp.float32).astype(y.dtype)

    y = experiment(u)
    return Trial(u, y, lifted.error(y), experiment)


def next_input(lifted: LiftedProblem, trial: Trial) -> Array:
    """Apply the law's update, then the Q-filter, then the limits."""
    return attempt_update(lifted, trial)[0]


def attempt_update(lifted: LiftedProblem, trial: Trial) -> tuple[Array, Fault]:
    """As `next_input`, with the fault that says why it is NaN if the update was not solved."""
    rule = lifted.rule
    if lifted.redesign is not None:
        law, model, reference = lifted.redesign
        plant = lifted.plant.about(trial.u)
        rule = lifted.scheme.rule(law, Context(model.about(trial.u), plant, lifted.dt, reference))
    u, fault = rule.attempt(trial)
    if lifted.Q is not None:
        u = lifted.Q.apply(u)
    if lifted.input_limits is not None:
        u = jnp.clip(u, *lifted.input_limits)
    return u, fault
