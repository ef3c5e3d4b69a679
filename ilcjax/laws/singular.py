"""The law of Tian, Liu, Dai and Zhang for descriptor plants."""

import jax.numpy as jnp

from ilcjax import operators
from ilcjax.core.aliases import CheckedSetting, Limits, Setting
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import mm, pseudo_inverse
from ilcjax.core.pytrees import pytree
from ilcjax.core.schedules import as_setting
from ilcjax.core.status import Status, fault_if, fault_unless_finite
from ilcjax.laws.base import Context, Law, Rule
from ilcjax.laws.first_markov import rank_fault
from ilcjax.laws.settings import (
    as_limits,
    gain_matrix,
)
from ilcjax.plants.descriptor import basis


@pytree
class SingularPD(Law):
    """Either `gain` is None, or both of the others are."""

    gain1: CheckedSetting | None
    gain2: CheckedSetting | None
    gain: CheckedSetting | None

    @property
    def is_model_based(self) -> bool:
        return self.gain is not None

    def init(self, context: Context) -> Rule:
        model = context.model
        dynamic = model.dynamic_projector
        if dynamic is None:
            raise InputError('"singular-pd" needs a descriptor plant', "type")
        G = model.G
        horizon, order, inputs = G.shape
        if self.gain is not None:
            left_inverse, full_rank = pseudo_inverse(G.diagonal())
            K = mm(gain_matrix(self.gain, "gain", inputs, inputs, G), left_inverse)
            fault = rank_fault(full_rank & (order >= inputs)).otherwise(fault_unless_finite(K))
            return Rule(operators.gain(K, horizon), fault)
        assert self.gain1 is not None and self.gain2 is not None
        # Shapes cannot depend on E's values, which may be traced. So E's rank is read from the
        # width of gain1, and checked against the true rank below.
        sample = jnp.asarray(self.gain1(jnp.asarray(0.0)) if callable(self.gain1) else self.gain1)
        rank = sample.shape[-1] if sample.ndim > 1 else max(sample.size // inputs, 1)
        if rank >= order:
            raise InputError(f"has {rank} columns, but needs one per dynamic state", "gain1")
        algebraic = jnp.eye(order, dtype=G.dtype) - dynamic
        K = mm(gain_matrix(self.gain1, "gain1", inputs, rank, G), basis(dynamic, rank))
        gain2 = gain_matrix(self.gain2, "gain2", inputs, order - rank, G)
        K = K + mm(gain2, basis(algebraic, order - rank))
        true_rank = jnp.round(jnp.trace(dynamic)).astype(int)
        fault = fault_if(true_rank != rank, Status.GAIN_SHAPE, true_rank).otherwise(
            fault_unless_finite(K)
        )
        return Rule(operators.gain(K, horizon), fault)


def singular_pd(
    gain1: Setting | None = None,
    gain2: Setting | None = None,
    *,
    gain: Setting | None = None,
    input_limits: Limits | None = None,
) -> Law:
    """The PD-type law for a descriptor plant: u⁺(n) = u(n) + gain1·e₁(n+1) + gain2·e₂(n).

    e₁ and e₂ are the errors of the dynamic and the algebraic states, in orthonormal bases of E's
    row space and null space. With E = diag(I, 0) they are the first and the last states. Give
    both `gain1` and `gain2`, or `gain` alone.

    Args:
        gain1: A gain of shape inputs × rank(E).
        gain2: A gain of shape inputs × (states − rank(E)).
        gain: Designs the pair from the model, so that the diagonal blocks of the input map (the
            paper's G) are I − gain. A scalar, or a gain of shape inputs × inputs.
        input_limits: The pair (low, high) to which the new input is clipped.

    Returns:
        The law, for a `Problem`.

    References:
        Tian, Liu, Dai and Zhang, *A PD-type iterative learning control algorithm for singular
        discrete systems* (2016), law (3).
    """
    if (gain1 is None) != (gain2 is None) or (gain1 is None) == (gain is None):
        raise InputError("give both gain1 and gain2, or gain alone", "gain")
    settings = {"gain1": gain1, "gain2": gain2, "gain": gain}
    gains = [None if value is None else as_setting(value, key) for key, value in settings.items()]
    return SingularPD(as_limits(input_limits), *gains)
