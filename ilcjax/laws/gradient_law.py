"""Gradient learning: steepest descent on the error's energy."""

from collections.abc import Callable
from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from ilcjax.core.aliases import CheckedSetting, Limits, Setting
from ilcjax.core.pytrees import pytree
from ilcjax.core.schedules import as_setting
from ilcjax.core.status import fault_unless_finite
from ilcjax.laws.base import Context, Law, Rule
from ilcjax.laws.settings import (
    as_limits,
    is_scalar,
    with_gain,
)
from ilcjax.operators import Operator


@pytree
class GradientRule(Rule):
    """For one scalar gain. If `symmetric`, the error map is I − gain·G·Gᵀ."""

    _: KW_ONLY
    gain: Array

    def shrinks(self, G: Operator, is_contraction: Callable[[Operator], Array]) -> Array | bool:
        # 0 < gain < 2/‖G‖₂², written as a test of one norm against 1.
        return (self.gain > 0) & is_contraction(jnp.sqrt(jnp.abs(self.gain) / 2) * G)


@pytree
class Gradient(Law):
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
