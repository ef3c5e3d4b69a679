"""Gradient learning without a model: the gradient is measured on the machine."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from ilcjax.core.aliases import Limits, NumericArray, Scalar
from ilcjax.core.checks import as_scalar, require_sign
from ilcjax.core.errors import InputError
from ilcjax.core.pytrees import pytree
from ilcjax.core.status import fault_unless_finite
from ilcjax.laws.base import Context, Law, Rule, Trial
from ilcjax.laws.gradient_law import GradientRule
from ilcjax.laws.settings import (
    as_limits,
)


@pytree
class ProbingRule(GradientRule):
    """Updates by experiments. Its L is what they measure on a linear plant, for the analysis."""

    _: KW_ONLY
    probe: Array

    @property
    def adds_learned_error(self) -> bool:
        return False

    @property
    def needs_experiment(self) -> bool:
        return True

    def update(self, trial: Trial) -> Array:
        def response(signal: Array) -> Array:
            """G·signal, measured about this trial's input, and reversed in time."""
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
    gain: NumericArray
    probe: NumericArray

    @property
    def needs_model(self) -> bool:
        return False

    def init(self, context: Context) -> Rule:
        G = context.plant.G
        gain, probe = jnp.asarray(self.gain, G.dtype), jnp.asarray(self.probe, G.dtype)
        if G.constant:
            measured = G.T
        elif (system := G.state_space()) and G.shape[1:] == (1, 1):
            # Reversing time around a time-varying G does not give Gᵀ, but this.
            measured = system.dual().T
        else:
            raise InputError("with several channels this law needs a time-invariant plant", "type")
        L, fault = gain * measured, fault_unless_finite(gain, 1 / probe)
        return ProbingRule(L, fault, symmetric=G.constant, gain=gain, probe=probe)


def model_free(gain: Scalar, probe: Scalar = 1.0, *, input_limits: Limits | None = None) -> Law:
    """The gradient law u⁺ = u + gain·Gᵀe, with Gᵀe measured on the machine.

    With R the reversal of time, a time-invariant plant with one channel has Gᵀ = R·G·R. So the law
    applies u + probe·R·e, and takes Gᵀe = R·(the change of the output)/probe. Each update takes one
    such experiment for each pair of an input and an output.

    On a time-varying plant R·G·R is not Gᵀ, and the analysis describes what is really measured.
    Such a plant must have one input and one output.

    Args:
        gain: The step size, one number.
        probe: The scale of the extra input, one positive number. A larger one lessens the effect
            of measurement noise.
        input_limits: The pair (low, high) to which the new input is clipped.

    Returns:
        The law, for a `Problem`.
    """
    require_sign(probe, "probe", zero_allowed=False)
    limits = as_limits(input_limits)
    return ModelFree(limits, as_scalar(gain, "gain"), as_scalar(probe, "probe"))
