"""The learning loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.errors import InputError
from ilcjax.laws.base import Context, Trial
from ilcjax.problem import Problem, Setup, prepare


class Trials(NamedTuple):
    """The signals of trials 0 … K, each of shape (K + 1, N, channels). Outputs are as measured."""

    inputs: Array
    outputs: Array
    errors: Array


def simulate(problem: Problem) -> Trials:
    """Make `problem.trials` updates. A pure function, for use under jit, vmap and grad."""
    return run_trials(prepare(problem), lambda trial: Trials(trial.u, trial.y, trial.e))[1]


def run_trials(setup: Setup, record: Callable[[Trial], Any]) -> tuple[Array, Any]:
    """The last trial's input, and what `record` makes of each trial."""
    count = require_trials(setup)

    def step(u: Array, index: Array) -> tuple[Array, Any]:
        trial = perform(setup, u, index)
        return jnp.where(index < count, next_input(setup, trial), u), record(trial)

    # The derivative then stores one input per trial, not every state of every trial.
    return jax.lax.scan(jax.checkpoint(step), setup.initial_input, jnp.arange(count + 1))


def require_trials(setup: Setup) -> int:
    if setup.trials is None:
        raise InputError("is not set, so there is nothing to simulate", "trials")
    if not setup.has_reference:
        raise InputError("is missing; simulating trials needs one", "task.reference")
    return setup.trials


def perform(setup: Setup, u: Array, index: Any) -> Trial:
    """One trial on the plant. Each measurement in it gets noise of its own."""
    measurements = 0

    def experiment(u: Array) -> Array:
        nonlocal measurements
        y = setup.plant.output(u) + setup.offset
        if setup.noise is None:
            return y
        key = jax.random.fold_in(
            jax.random.fold_in(jax.random.key(setup.seed), index), measurements
        )
        measurements += 1
        # Drawn in float32, so that the noise is the same at either precision.
        return y + setup.noise * jax.random.normal(key, y.shape, jnp.float32).astype(y.dtype)

    y = experiment(u)
    return Trial(u, y, setup.reference - y, experiment)


def next_input(setup: Setup, trial: Trial) -> Array:
    """The law's update, then the Q-filter, then the limits."""
    rule = setup.rule
    if setup.redesign is not None:
        law, model = setup.redesign
        rule = law.init(Context(model.about(trial.u), setup.plant.about(trial.u), setup.dt))
    u = rule.update(trial)
    if setup.Q is not None:
        u = setup.Q.apply(u)
    return u if setup.input_limits is None else jnp.clip(u, *setup.input_limits)
