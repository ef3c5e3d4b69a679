"""Learning with the model's inverse, plain or regularised."""

from collections.abc import Callable
from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax import operators
from ilcjax.core.aliases import CheckedSetting, Limits, NumericArray, Scalar, Setting
from ilcjax.core.checks import as_scalar, require_sign
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import above_zeros
from ilcjax.core.pytrees import is_traced, pytree, static
from ilcjax.core.schedules import as_setting
from ilcjax.core.status import Fault, Status, fault_if, fault_unless_finite
from ilcjax.laws.base import Context, Law, Rule, identity_like
from ilcjax.laws.settings import (
    as_limits,
    is_scalar,
    with_gain,
)
from ilcjax.operators import Operator
from ilcjax.operators.least_squares import least_squares

# An inverse whose response grows this much over the trial is of no use on a machine.
_EXPLOSION = 1e6


@pytree
class InverseRule(Rule):
    """For an exact, square model, where both maps are (1 − gain)·I.

    They are written out, because round-off spoils the product G·G⁻¹ if the inverse is unstable.
    """

    _: KW_ONLY
    gain: Array

    def error_map(self, G: Operator) -> Operator:
        return (1 - self.gain) * identity_like(G, G.shape[1])

    input_map = error_map


@pytree
class RegularisedRule(Rule):
    """For an exact model. `learned` is G·L, in a form that does not grow with an unstable G."""

    _: KW_ONLY
    gain: Array
    learned: Operator

    @property
    def follows_error_map(self) -> bool:
        return True

    def shrinks(self, G: Operator, is_contraction: Callable[[Operator], Array]) -> Array | bool:
        return (self.gain > 0) & (self.gain < 2)

    def error_map(self, G: Operator) -> Operator:
        return identity_like(G, G.shape[1]) - self.learned


@pytree
class Inverse(Law):
    gain: CheckedSetting
    regularization: NumericArray
    plain: bool = static()  # whether the regularization is a constant zero

    def init(self, context: Context) -> Rule:
        G = context.model.G
        horizon, outputs, inputs = G.shape
        exact = context.exact and is_scalar(self.gain)
        weight = jnp.asarray(self.regularization, G.dtype)
        if self.plain and (inverse := G.causal_inverse()):
            L = with_gain(self.gain, inverse)
            singular = fault_if(~jnp.isfinite(inverse.diagonal()).all(), Status.RANK_DEFICIENT, 1)
            fault = singular.otherwise(_explosion(inverse)).otherwise(
                fault_unless_finite(self.gain)
            )
            if exact:
                return InverseRule(L, fault, gain=jnp.asarray(self.gain, G.dtype))
            return Rule(L, fault)
        if self.plain and outputs < inputs:
            raise InputError("must be positive with more inputs than outputs", "regularization")
        # Otherwise the inverse is the Δu that minimises ‖e − G·Δu‖² + weight·‖Δu‖².
        eye = jnp.eye(outputs, dtype=G.dtype)
        weights = eye, weight * jnp.eye(inputs, dtype=G.dtype)
        pull = operators.gain(above_zeros(eye, inputs), horizon)
        inverse = least_squares(G, *weights) @ pull
        fault = fault_if(~(weight >= 0), Status.INVALID).otherwise(
            fault_unless_finite(self.gain, weight)
        )
        if self.plain or is_traced(self.regularization):
            code = _explosion(inverse).code
            fault = fault.otherwise(fault_if((weight == 0) & (code > 0), Status.UNSTABLE_INVERSE))
        if not exact:
            return Rule(with_gain(self.gain, inverse), fault)
        gain = jnp.asarray(self.gain, G.dtype)
        learned = gain * least_squares(G, *weights, predicts=True) @ pull
        return RegularisedRule(gain * inverse, fault, symmetric=True, gain=gain, learned=learned)


def inverse(
    gain: Setting = 1.0, regularization: Scalar = 0.0, *, input_limits: Limits | None = None
) -> Law:
    """Learning with the model's inverse: u⁺ = u + gain·(GᵀG + regularization·I)⁻¹Gᵀe.

    Without regularization, a square model gives u⁺ = u + gain·G⁻¹e, so an exact one multiplies
    the error by 1 − gain in each trial. But if the model has zeros outside the unit circle, that
    input explodes along the trial, and the status is `unstable-inverse`.

    Args:
        gain: The share of the correction to apply: a scalar, or a gain of shape inputs × inputs.
        regularization: One number, zero or more. A larger one learns more slowly where the model
            responds little. It must be positive if there are more inputs than outputs.
        input_limits: The pair (low, high) to which the new input is clipped.

    Returns:
        The law, for a `Problem`.

    Examples:
        The error along a trial of three samples, after two updates:

        >>> import ilcjax as ilc
        >>> plant = ilc.state_space(0.5, 1.0, 1.0)  # y(n+1) = 0.5·y(n) + u(n)
        >>> law = ilc.laws.inverse(0.5)
        >>> trials = ilc.simulate(ilc.Problem(plant, law, horizon=3, reference=1.0, trials=2))
        >>> [round(error, 2) for error in trials.errors[-1, :, 0].tolist()]
        [0.25, 0.25, 0.25]
    """
    require_sign(regularization, "regularization")
    weight = as_scalar(regularization, "regularization")
    plain = not is_traced(weight) and bool(weight == 0)
    return Inverse(as_limits(input_limits), as_setting(gain, "gain"), weight, plain)


def _explosion(inverse: Operator) -> Fault:
    """A fault if the inverse's impulse response grows too much, in all or in the second half.

    Zeros on the unit circle make it grow like a power of n, which is allowed. Those outside make
    it grow exponentially.
    """
    horizon, _, channels = inverse.shape
    # Each channel gets another size, so that no two cancel.
    impulse = (
        jnp.zeros((horizon, channels), inverse.dtype).at[0].set(1 + np.arange(channels) ** 0.5)
    )
    sizes = jnp.abs(jax.lax.stop_gradient(inverse).apply(impulse)).max(1)
    tame = sizes.max() <= max(_EXPLOSION, horizon**2) * sizes[:2].max()
    half = horizon // 2
    steady = sizes[half:].max() <= 100 * sizes[: max(half, 1)].max()
    return fault_if(~(tame & (steady | (horizon < 8))), Status.UNSTABLE_INVERSE)
