"""The laws of Li, Ho and Chow, from two-dimensional system theory."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ilcjax import operators
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import mm, pseudo_inverse
from ilcjax.core.pytrees import pytree
from ilcjax.core.schedules import as_setting
from ilcjax.core.status import Fault, Status, fault_if
from ilcjax.laws.base import Context, Law, Rule, as_limits, finite, gain_matrix
from ilcjax.operators import Causal, Operator


@pytree
class MarkovInverse(Law):
    gain: Any
    phi: Any

    def init(self, context: Context) -> Rule:
        G = context.model.G
        horizon, outputs, _ = G.shape
        if self.phi is None:
            share = gain_matrix(self.gain, "gain", outputs, outputs, G)
        else:
            phi = gain_matrix(self.phi, "phi", outputs, outputs, G)
            share = jnp.broadcast_to(jnp.eye(outputs, dtype=G.dtype), phi.shape) - phi
        inverse, fault = _right_inverse(G)
        return Rule(operators.gain(mm(inverse, share), horizon), fault.otherwise(finite(share)))


def markov_inverse(gain: Any = None, *, phi: Any = None, input_limits: Any = None) -> Law:
    """u(n) += K(n)·e[n], with K = (CB)⁺·gain or (CB)⁺(I − phi) from the model: equation (31)."""
    if (gain is None) == (phi is None):
        raise InputError("give either gain or phi", "gain")
    gain, phi = (None if v is None else as_setting(v, k) for k, v in (("gain", gain), ("phi", phi)))
    return MarkovInverse(as_limits(input_limits, "input_limits"), gain, phi)


@pytree
class StateFeedbackRule(Rule):
    """L is the true plant under feedback of its change in state, so it runs on the machine."""

    @property
    def needs_states(self) -> bool:
        return True

    def error_map(self, G: Operator) -> Operator:
        # G and L share one state. In series they would hold it twice, and cancel by round-off.
        L = self.L
        assert isinstance(G, Causal) and isinstance(L, Causal)
        direct = mm(G.D, L.D)
        unit = jnp.broadcast_to(jnp.eye(G.shape[1], dtype=G.dtype), direct.shape)
        return Causal(L.A, L.B, -(G.C + mm(G.D, L.C)), unit - direct, G.horizon)


@pytree
class TwoD(Law):
    """With no gains of its own, it takes the deadbeat ones."""

    K1: Any
    K2: Any

    def init(self, context: Context) -> Rule:
        plant, model = context.plant.G, context.model.G
        if not (isinstance(plant, Causal) and isinstance(model, Causal) and context.plant.linear):
            cause = "this law needs a linear state-space plant, judged at its relative degree"
            raise InputError(cause, "type")
        horizon, outputs, inputs = plant.shape
        if self.K1 is None:
            if model.order != plant.order:
                cause = f"needs a model with the plant's {plant.order} states, not {model.order}"
                raise InputError(cause, "type")
            K2, fault = _right_inverse(model)
            K1 = -mm(K2, model.C)
        else:
            K1 = gain_matrix(self.K1, "K1", inputs, plant.order, plant)
            K2 = gain_matrix(self.K2, "K2", inputs, outputs, plant)
            fault = finite(K1, K2)
        L = Causal(plant.A + mm(plant.B, K1), mm(plant.B, K2), K1, K2, horizon)
        return StateFeedbackRule(L, fault)


def two_d(K1: Any, K2: Any, *, input_limits: Any = None) -> Law:
    """u⁺(n) = u(n) + K1·(x⁺(n) − x(n)) + K2·e[n], with both states measured: equation (23)."""
    limits = as_limits(input_limits, "input_limits")
    return TwoD(limits, as_setting(K1, "K1"), as_setting(K2, "K2"))


def deadbeat(*, input_limits: Any = None) -> Law:
    """Algorithm 1: `two_d` with K2 = (CB)⁺ and K1 = −K2·CA from the model.

    With an exact model the error is zero after one update.
    """
    return TwoD(as_limits(input_limits, "input_limits"), None, None)


def rank_fault(full_rank: Array) -> Fault:
    """Names the first time step t at which C(t)B(t−1) fails."""
    return fault_if(~full_rank.all(), Status.RANK_DEFICIENT, jnp.argmin(full_rank.ravel()) + 1)


def _right_inverse(G: Operator) -> tuple[Array, Fault]:
    if not G.causal:
        raise InputError("this law needs the shift to equal the relative degree", "type")
    first = G.diagonal()
    inverse, full_rank = pseudo_inverse(first)
    if first.ndim == 3:
        # A factor such as sin(πt) crosses zero as round-off, not as zero.
        sizes = jnp.abs(first).max((1, 2))
        full_rank &= sizes > 100 * jnp.finfo(first.dtype).eps * sizes.max()
    return inverse, rank_fault(full_rank & (G.shape[1] <= G.shape[2]))
