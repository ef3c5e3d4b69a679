"""Gradient learning without a model: the gradient is measured on the machine."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ilcjax.core.checks import require_sign
from ilcjax.core.errors import InputError
from ilcjax.core.pytrees import pytree
from ilcjax.laws.base import (
    Context,
    Law,
    Rule,
    Trial,
    as_limits,
    finite,
    scalar,
)
from ilcjax.laws.gradient_law import GradientRule
from ilcjax.operators import Causal


@pytree
class ProbingRule(GradientRule):
    probe: Any = None

    @property
    def adds_learned_error(self) -> bool:
        return False

    @property
    def needs_experiment(self) -> bool:
        return True

    def update(self, trial: Trial) -> Array:
        def response(signal: Array) -> Array:
            return (trial.experiment(trial.u + self.probe * signal) - trial.y)[::-1] / self.probe

        _, inputs, outputs = self.L.shape
        if inputs == outputs == 1:
            return trial.u + self.gain * response(trial.e[::-1])
        # Reversing time transposes each channel's response, but not the matrix of channels.
        columns = [
            sum(
                response(jnp.zeros_like(trial.u).at[:, j].set(trial.e[::-1, i]))[:, i]
                for i in range(outputs)
            )
            for j in range(inputs)
        ]
        return trial.u + self.gain * jnp.stack(columns, 1)


@pytree
class ModelFree(Law):
    gain: Any
    probe: Any

    def init(self, context: Context) -> Rule:
        G = context.plant.G
        gain, probe = jnp.asarray(self.gain, G.dtype), jnp.asarray(self.probe, G.dtype)
        if G.constant:
            measured = G.T
        elif isinstance(G, Causal) and G.shape[1:] == (1, 1):
            measured = G.dual().T
        else:
            raise InputError("with several channels this law needs a time-invariant plant", "type")
        return ProbingRule(gain * measured, finite(gain, 1 / probe), G.constant, gain, probe)


def model_free(gain: Any, probe: Any = 1.0, *, input_limits: Any = None) -> Law:
    """The gradient law, with Gᵀe measured: apply u + probe·(e reversed), and reverse the change.

    It takes one extra experiment for each pair of an input and an output.
    """
    require_sign(probe, "probe", zero_allowed=False)
    limits = as_limits(input_limits, "input_limits")
    return ModelFree(limits, scalar(gain, "gain"), scalar(probe, "probe"))
