"""Learning with the model's inverse, plain or regularised."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax import operators
from ilcjax.core.checks import require_sign
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import above_zeros
from ilcjax.core.pytrees import is_traced, pytree, static
from ilcjax.core.schedules import as_setting
from ilcjax.core.status import Status, fault_if
from ilcjax.laws.base import (
    Context,
    Law,
    Rule,
    as_limits,
    finite,
    is_scalar,
    scalar,
    unit,
)
from ilcjax.laws.gradient_law import with_gain
from ilcjax.operators import Causal, Convolution, Operator
from ilcjax.operators.convolution import causal_inverse
from ilcjax.operators.least_squares import least_squares

# An inverse whose response grows this much over the trial is of no use on a machine.
_EXPLOSION = 1e6


@pytree
class InverseRule(Rule):
    """For an exact, square model. G·G⁻¹ is I, though an unstable inverse computes it as noise."""

    gain: Any = None

    def error_map(self, G: Operator) -> Operator:
        return (1 - self.gain) * unit(G, G.shape[1])

    input_map = error_map


@pytree
class RegularisedRule(Rule):
    """For an exact model. `learned` is G·L, in a form that does not grow with an unstable G."""

    gain: Array | float = 0.0
    learned: Operator | None = None

    @property
    def follows_error_map(self) -> bool:
        return True

    def shrinks(self, G: Operator, is_contraction: Callable[[Operator], Array]) -> Array | bool:
        return (self.gain > 0) & (self.gain < 2)

    def error_map(self, G: Operator) -> Operator:
        assert self.learned is not None
        return unit(G, G.shape[1]) - self.learned


@pytree
class Inverse(Law):
    gain: Any
    regularization: Any
    plain: bool = static()

    def init(self, context: Context) -> Rule:
        G = context.model.G
        horizon, outputs, inputs = G.shape
        exact = context.exact and is_scalar(self.gain)
        weight = jnp.asarray(self.regularization, G.dtype)
        if self.plain and outputs == inputs and G.causal and isinstance(G, Causal | Convolution):
            inverse = causal_inverse(G)
            L = with_gain(self.gain, inverse)
            singular = fault_if(~jnp.isfinite(inverse.diagonal()).all(), Status.RANK_DEFICIENT, 1)
            fault = singular.otherwise(_explosion(inverse)).otherwise(finite(self.gain))
            if exact:
                return InverseRule(L, fault, gain=jnp.asarray(self.gain, G.dtype))
            return Rule(L, fault)
        if self.plain and outputs < inputs:
            raise InputError("must be positive with more inputs than outputs", "regularization")
        eye = jnp.eye(outputs, dtype=G.dtype)
        weights = eye, weight * jnp.eye(inputs, dtype=G.dtype)
        pull = operators.gain(above_zeros(eye, inputs), horizon)
        inverse = least_squares(G, *weights) @ pull
        fault = fault_if(~(weight >= 0), Status.INVALID).otherwise(finite(self.gain, weight))
        if self.plain or is_traced(self.regularization):
            code = _explosion(inverse).code
            fault = fault.otherwise(fault_if((weight == 0) & (code > 0), Status.UNSTABLE_INVERSE))
        if not exact:
            return Rule(with_gain(self.gain, inverse), fault)
        gain = jnp.asarray(self.gain, G.dtype)
        learned = gain * least_squares(G, *weights, predicts=True) @ pull
        return RegularisedRule(gain * inverse, fault, True, gain, learned)


def inverse(gain: Any = 1.0, regularization: Any = 0.0, *, input_limits: Any = None) -> Law:
    """u += gain·(GᵀG + regularization·I)⁻¹Gᵀe.

    Without regularization it explodes on a model with zeros outside the unit circle.
    """
    require_sign(regularization, "regularization")
    weight = scalar(regularization, "regularization")
    plain = not is_traced(weight) and bool(weight == 0)
    return Inverse(as_limits(input_limits, "input_limits"), as_setting(gain, "gain"), weight, plain)


def _explosion(inverse: Operator) -> Any:
    """Zeros on the unit circle make the response grow like a power of n; those outside, faster."""
    horizon, _, channels = inverse.shape
    impulse = (
        jnp.zeros((horizon, channels), inverse.dtype).at[0].set(1 + np.arange(channels) ** 0.5)
    )
    sizes = jnp.abs(jax.lax.stop_gradient(inverse).apply(impulse)).max(1)
    tame = sizes.max() <= max(_EXPLOSION, horizon**2) * sizes[:2].max()
    half = horizon // 2
    steady = sizes[half:].max() <= 100 * sizes[: max(half, 1)].max()
    return fault_if(~(tame & (steady | (horizon < 8))), Status.UNSTABLE_INVERSE)
