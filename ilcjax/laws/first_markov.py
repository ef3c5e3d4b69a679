"""Inverting a model's first Markov parameter CB, which is the diagonal block of a causal G."""

import jax.numpy as jnp
from jax import Array

from ilcjax.core.errors import InputError
from ilcjax.core.matrices import pseudo_inverse
from ilcjax.core.status import Fault, Status, fault_if
from ilcjax.operators import Operator


def right_inverse(G: Operator) -> tuple[Array, Fault]:
    """(CB)⁺, once or for each step, and a fault unless CB·(CB)⁺ = I."""
    if not G.causal:
        raise InputError("this law needs the shift to equal the relative degree", "type")
    first = G.diagonal()
    inverse, full_rank = pseudo_inverse(first)
    if first.ndim == 3:
        # Where a factor such as sin(πt) should be zero, it is computed as about 1e-16.
        sizes = jnp.abs(first).max((1, 2))
        full_rank &= sizes > 100 * jnp.finfo(first.dtype).eps * sizes.max()
    return inverse, rank_fault(full_rank & (G.shape[1] <= G.shape[2]))


def rank_fault(full_rank: Array) -> Fault:
    """From a flag for each step, a fault that names the first t at which C(t)B(t−1) loses rank."""
    return fault_if(~full_rank.all(), Status.RANK_DEFICIENT, jnp.argmin(full_rank.ravel()) + 1)
