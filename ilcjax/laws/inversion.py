"""What `zpetc` and `stable_inverse` share: running a design, checking it, and making its rule.

How many states a design needs depends on where the model's zeros lie. A constant model is designed
for at once, even while JAX is tracing, and gets just those states. A traced one gets room for the
most that it could need.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import KW_ONLY
from typing import NoReturn, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core.aliases import CheckedSetting, NumericArray, PyTree
from ilcjax.core.errors import InputError, located
from ilcjax.core.matrices import mm
from ilcjax.core.placement import on_the_host
from ilcjax.core.pytrees import is_traced, pytree
from ilcjax.core.status import Status, fault_if, fault_unless_finite
from ilcjax.laws.base import Context, Rule, identity_like
from ilcjax.laws.inverse_law import InverseRule
from ilcjax.laws.settings import is_scalar, with_gain
from ilcjax.operators import Operator

_PROBES = np.exp(1j * np.geomspace(1.1e-3, 2.9, 9))
# As powers of the machine epsilon: the miss past which a design has failed, and the one within
# which it counts as an exact inverse.
_FAILED, _EXACT = 0.2, 0.55


class Design(Protocol):
    """A learning filter, with room for more states than it may use."""

    @property
    def looks_ahead(self) -> Array:
        """Whether it does so with these numbers."""

    def operator(self) -> Operator:
        """With all its room."""

    def trimmed(self) -> Operator:
        """With only the states in use, for plain numbers."""


Designer: TypeAlias = Callable[..., tuple[Design, Array]]
"""From the model and any settings to a design and its `miss`."""


@pytree
class CancellingRule(Rule):
    """For an exact model. Where L is its causal inverse, both maps are (1 − gain)·I.

    They are then written out, since at a gain of 1 the product would leave nothing but round-off.

    Attributes:
        cancels: Whether that is so.
    """

    _: KW_ONLY
    gain: Array
    cancels: Array

    def error_map(self, G: Operator) -> Operator:
        return self._map(G @ self.L)

    def input_map(self, G: Operator) -> Operator:
        return self._map(self.L @ G)

    def _map(self, product: Operator) -> Operator:
        unit, share = identity_like(product, product.shape[1]), self.cancels.astype(product.dtype)
        return (1 - share * self.gain) * unit - (1 - share) * product


def designer(function: Designer) -> Designer:
    """The function compiled. It takes a batch in a loop, for the reason in `one_at_a_time`."""
    looped = jax.custom_batching.sequential_vmap(function)
    guarded = jax.custom_jvp(lambda *arguments: looped(*arguments))

    @guarded.defjvp
    def _(primals: PyTree, tangents: PyTree) -> NoReturn:
        raise InputError(
            "this law's design has no derivative with respect to the model or min_damping, so a "
            "parameter of those cannot be tuned; sweep it, or give a model that does not use it",
            "law",
        )

    return jax.jit(guarded)


def probes(G: Operator) -> Array:
    """The points of the unit circle at which a design is checked."""
    return jnp.asarray(_PROBES, jnp.result_type(G.dtype, 1j))


def miss(L: Array, G: Array, wanted: Array) -> Array:
    """How far L·G is from wanted·I, given all three at the probes, whatever the inputs' units."""
    units, wanted = jnp.abs(G).max(1), wanted[:, None, None]
    error = jnp.abs(mm(L, G) - wanted * jnp.eye(G.shape[2], dtype=G.dtype)[None])
    return (error * units[:, :, None] / units[:, None] / jnp.maximum(jnp.abs(wanted), 1)).max()


def inverting_rule(
    context: Context, gain: CheckedSetting, design: Designer, *settings: NumericArray
) -> Rule:
    """The rule u + gain·L·e, with L designed for the model."""
    G = context.model.G
    if not (G.constant and context.model.linear):
        cause = 'this law needs a linear, time-invariant model; use "inverse" or "norm-optimal"'
        raise InputError(cause, "type")
    eps, traced = float(jnp.finfo(G.dtype).eps), is_traced(G, settings)
    # Plain numbers are computed with now, even inside a function that is being traced.
    place = nullcontext() if traced else on_the_host()
    with nullcontext() if traced else jax.core.eval_context(), place, located("type"):
        found, missed = design(G, *settings)
        inverse = found.operator() if traced else found.trimmed()
        cancels = ~found.looks_ahead & (missed <= eps**_EXACT)
    L = with_gain(gain, inverse)
    failed = fault_if(~(missed <= eps**_FAILED), Status.NOT_INVERTIBLE)
    fault = fault_unless_finite(gain if is_scalar(gain) else (), settings).otherwise(failed)
    fault = fault.otherwise(fault_unless_finite(L))
    if not (context.exact and is_scalar(gain) and G.causal and (traced or cancels)):
        return Rule(L, fault)
    scalar = jnp.asarray(gain, G.dtype)
    if traced:
        return CancellingRule(L, fault, gain=scalar, cancels=cancels)
    return InverseRule(L, fault, gain=scalar)
