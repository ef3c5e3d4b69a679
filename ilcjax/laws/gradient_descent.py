"""Gradient (or adjoint) learning, with the gradient from a model or from experiments.

With e = r − G·u, the gradient of ½‖e‖² with respect to u is −Gᵀe. So steepest descent is

    u⁺ = u + gain·Gᵀe.

With an exact model and a scalar gain, the error map I − gain·G·Gᵀ is symmetric. It has an
eigenvalue 1 − gain·σ² for each singular value σ of G. If G has full row rank, its norm is therefore
below 1 exactly when 0 < gain < 2/‖G‖₂².

`gradient` takes Gᵀ from the model, and `model_free` measures Gᵀe on the plant. A time-invariant
channel Gᵢⱼ, from input j to output i, is a Toeplitz matrix. So Gᵢⱼᵀ = R·Gᵢⱼ·R, where R reverses
time, and

    (Gᵀe)ⱼ = Σᵢ R·Gᵢⱼ·R·eᵢ.

Each term takes one experiment, which applies R·eᵢ to input j and records output i.

For gradients from such adjoint experiments, see *Automated MIMO motion feedforward control:
efficient learning through data-driven gradients via adjoint experiments and stochastic
approximation* (arXiv:2209.05139). It estimates the sum from one experiment; we measure every term.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from ilcjax.core.aliases import CheckedSetting, Limits, NumericArray, Scalar, Setting
from ilcjax.core.checks import as_scalar, as_setting, require_sign
from ilcjax.core.errors import InputError
from ilcjax.core.pytrees import pytree
from ilcjax.core.status import fault_unless_finite
from ilcjax.laws.base import Context, Law, Rule, Trial, as_limits, is_scalar, with_gain
from ilcjax.operators import Operator


@pytree
class GradientRule(Rule):
    """The gradient law with one scalar gain. If `symmetric`, the error map is I − gain·G·Gᵀ."""

    _: KW_ONLY
    gain: Array

    def is_monotonic_by_theorem(
        self, G: Operator, is_contraction: Callable[[Operator], Array]
    ) -> Array | bool:
        # 0 < gain < 2/‖G‖₂², written as a test of one norm against 1.
        return (self.gain > 0) & is_contraction(jnp.sqrt(jnp.abs(self.gain) / 2) * G)


@pytree
class Gradient(Law):
    """The `gradient` law."""

    gain: CheckedSetting

    def init(self, context: Context) -> Rule:
        L = with_gain(self.gain, context.model.G.T)
        if context.exact and is_scalar(self.gain):
            return GradientRule(
                L, fault_unless_finite(L), symmetric=True, gain=jnp.asarray(self.gain, L.dtype)
            )
        return Rule(L, fault_unless_finite(L))


def gradient(gain: Setting, *, input_limits: Limits | None = None) -> Law:
    """Gradient learning: u⁺ = u + gain·Gᵀe.

    This is steepest descent on ½‖e‖₂². With an exact model of full rank it is monotonic for
    0 < gain < 2/‖G‖₂². It is slow at the frequencies where the plant responds little.

    Args:
        gain: The step size: a scalar, or a gain of shape inputs × inputs.
        input_limits: The pair (low, high) to which the new input is clipped.

    Returns:
        The law, for a `Problem`.

    Examples:
        The error along a trial of three samples, after two updates:

        >>> import ilcjax as ilc
        >>> plant = ilc.state_space(0.5, 1.0, 1.0)  # y(n+1) = 0.5·y(n) + u(n)
        >>> law = ilc.laws.gradient(0.4)
        >>> trials = ilc.simulate(ilc.Problem(plant, law, horizon=3, reference=1.0, trials=2))
        >>> [round(error, 2) for error in trials.errors[-1, :, 0].tolist()]
        [0.16, -0.07, 0.02]
    """
    return Gradient(as_limits(input_limits), as_setting(gain, "gain"))


@pytree
class ModelFreeRule(GradientRule):
    """Updates by adjoint experiments on the plant.

    L is what those experiments would measure on a linear plant. Only the analysis uses it.

    Attributes:
        probe: The factor by which the reversed error is scaled before it is applied.
    """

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

        def on_input(j: int, i: int) -> Array:
            """The signal that holds output i's reversed error on input j, and is otherwise zero."""
            return jnp.zeros_like(trial.u).at[:, j].set(trial.e[::-1, i])

        _, inputs, outputs = self.L.shape
        if inputs == outputs == 1:
            return trial.u + self.gain * response(trial.e[::-1])
        # Reversing time transposes each channel's response, but not the matrix of channels.
        columns = []
        for j in range(inputs):
            terms = (response(on_input(j, i))[:, i] for i in range(outputs))
            columns.append(sum(terms))
        return trial.u + self.gain * jnp.stack(columns, 1)


@pytree
class ModelFree(Law):
    """The `model_free` law."""

    gain: NumericArray
    probe: NumericArray

    @property
    def needs_model(self) -> bool:
        return False

    @property
    def allows_band(self) -> bool:
        return False

    def init(self, context: Context) -> Rule:
        G = context.plant.G
        gain, probe = jnp.asarray(self.gain, G.dtype), jnp.asarray(self.probe, G.dtype)
        if G.constant:
            measured = G.T
        elif (system := G.state_space()) and G.shape[1:] == (1, 1):
            # The experiments measure R·G·R, which is not Gᵀ here. The dual system is R·Gᵀ·R.
            measured = system.dual().T
        else:
            raise InputError("with several channels this law needs a time-invariant plant", "type")
        L, fault = gain * measured, fault_unless_finite(gain, 1 / probe)
        return ModelFreeRule(L, fault, symmetric=G.constant, gain=gain, probe=probe)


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
