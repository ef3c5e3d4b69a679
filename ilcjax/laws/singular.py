"""The law of Tian, Liu, Dai and Zhang for descriptor plants."""

from typing import Any

import jax.numpy as jnp

from ilcjax import operators
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import mm, pseudo_inverse
from ilcjax.core.pytrees import pytree
from ilcjax.core.schedules import as_setting
from ilcjax.core.status import Status, fault_if
from ilcjax.laws.base import Context, Law, Rule, as_limits, finite, gain_matrix
from ilcjax.laws.two_dimensional import rank_fault
from ilcjax.plants.descriptor import LiftedDescriptor, basis


@pytree
class SingularPD(Law):
    gain1: Any
    gain2: Any
    gain: Any

    def init(self, context: Context) -> Rule:
        model = context.model
        if not isinstance(model, LiftedDescriptor):
            raise InputError('"singular-pd" needs a descriptor plant', "type")
        G = model.G
        horizon, order, inputs = G.shape
        if self.gain is not None:
            left_inverse, full_rank = pseudo_inverse(G.diagonal())
            K = mm(gain_matrix(self.gain, "gain", inputs, inputs, G), left_inverse)
            fault = rank_fault(full_rank & (order >= inputs)).otherwise(finite(K))
            return Rule(operators.gain(K, horizon), fault)
        sample = jnp.asarray(self.gain1(0.0) if callable(self.gain1) else self.gain1)
        rank = sample.shape[-1] if sample.ndim > 1 else max(sample.size // inputs, 1)
        if rank >= order:
            raise InputError(f"has {rank} columns, but needs one per dynamic state", "gain1")
        algebraic = jnp.eye(order, dtype=G.dtype) - model.dynamic
        K = mm(gain_matrix(self.gain1, "gain1", inputs, rank, G), basis(model.dynamic, rank))
        gain2 = gain_matrix(self.gain2, "gain2", inputs, order - rank, G)
        K = K + mm(gain2, basis(algebraic, order - rank))
        true_rank = jnp.round(jnp.trace(model.dynamic)).astype(int)
        fault = fault_if(true_rank != rank, Status.GAIN_SHAPE, true_rank).otherwise(finite(K))
        return Rule(operators.gain(K, horizon), fault)


def singular_pd(
    gain1: Any = None, gain2: Any = None, *, gain: Any = None, input_limits: Any = None
) -> Law:
    """u(n) += gain1·e₁(n+1) + gain2·e₂(n), on the errors of the dynamic and algebraic states.

    With a scalar `gain` instead, the pair is designed from the model so that the paper's G is
    (1 − gain)·I.
    """
    if (gain1 is None) != (gain2 is None) or (gain1 is None) == (gain is None):
        raise InputError("give both gain1 and gain2, or gain alone", "gain")
    settings = {"gain1": gain1, "gain2": gain2, "gain": gain}
    gains = [None if value is None else as_setting(value, key) for key, value in settings.items()]
    return SingularPD(as_limits(input_limits, "input_limits"), *gains)
