"""Sampling with a zero-order hold."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.matrices import block, mm

_HALVINGS = 24
_TAYLOR_TERMS = 8


@jax.jit
def zero_order_hold(A: Array, B: Array, dt: Any) -> tuple[Array, Array]:
    """The discrete A and B.

    Squaring exp(X) − I, not exp(X), loses nothing to halving too often. So the count is fixed and
    the states' units do not matter, whereas `jax.scipy.linalg.expm` counts by the norm and gives
    NaN for a resonance written with ω² in A.
    """
    order = A.shape[-1]
    X = block([[A, B]]) * (dt / 2**_HALVINGS)

    def add_term(k: Array, total: Array) -> Array:
        return X + mm(X[..., :order], total) / (_TAYLOR_TERMS - k).astype(X.dtype)

    def square(_: Array, change: Array) -> Array:
        return 2 * change + mm(change[..., :order], change)

    change = jax.lax.fori_loop(0, _TAYLOR_TERMS - 1, add_term, X)
    change = jax.lax.fori_loop(0, _HALVINGS, square, change)
    return change[..., :order] + jnp.eye(order, dtype=X.dtype), change[..., order:]
