"""Gradient learning: steepest descent on the error's energy."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ilcjax import operators
from ilcjax.core.pytrees import pytree
from ilcjax.core.schedules import as_setting
from ilcjax.laws.base import (
    Context,
    Law,
    Rule,
    as_limits,
    finite,
    gain_matrix,
    is_scalar,
)
from ilcjax.operators import Operator


@pytree
class GradientRule(Rule):
    """If `symmetric`, the error map is I − gain·G·Gᵀ."""

    gain: Array | float = 0.0

    def shrinks(self, G: Operator, is_contraction: Callable[[Operator], Array]) -> Array | bool:
        return (self.gain > 0) & is_contraction(jnp.sqrt(jnp.abs(self.gain) / 2) * G)


@pytree
class Gradient(Law):
    gain: Any

    def init(self, context: Context) -> Rule:
        L = with_gain(self.gain, context.model.G.T)
        if context.exact and is_scalar(self.gain):
            return GradientRule(L, finite(L), True, jnp.asarray(self.gain, L.dtype))
        return Rule(L, finite(L))


def gradient(gain: Any, *, input_limits: Any = None) -> Law:
    """u += gain·Gᵀe. With an exact model it is monotonic for 0 < gain < 2/‖G‖₂²."""
    return Gradient(as_limits(input_limits, "input_limits"), as_setting(gain, "gain"))


def with_gain(gain: Any, operator: Operator) -> Operator:
    if is_scalar(gain):
        return jnp.asarray(gain, operator.dtype) * operator
    horizon, inputs, _ = operator.shape
    return operators.gain(gain_matrix(gain, "gain", inputs, inputs, operator), horizon) @ operator
