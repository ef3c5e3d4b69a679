"""Sampling with a zero-order hold.

The discrete A and B are the top rows of exp(X), where X = [[A, B], [0, 0]]·dt. It is found by
scaling and squaring: halve X until a short Taylor series is exact, then square as many times.

We square F = exp(X) − I, by F ← 2F + F², and not exp(X) itself, in which a tiny X would be lost
beside I. Halving too often then costs no accuracy, so the count can be generous and the states'
units do not matter. `jax.scipy.linalg.expm` gives NaN for a resonance written with ω² in A.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.core.matrices import block, mm
from ilcjax.plants.base import StateMatrices

_LEAST_HALVINGS = 24
_TAYLOR_TERMS = 8


@jax.jit
def zero_order_hold(A: Array, B: Array, dt: Array | float) -> tuple[Array, Array]:
    """The discrete A and B."""
    order, change = A.shape[-1], _change(block([[A, B]]) * dt)
    return change[..., :order] + jnp.eye(order, dtype=change.dtype), change[..., order:]


def with_early_input(matrices: StateMatrices, early: Array) -> StateMatrices:
    """The discrete system in which part of the next input already acts during a step:

        x(n+1) = A·x(n) + (B − early)·u(n) + early·u(n+1).

    It needs no more states, as x(n) − early·u(n) serves in place of x(n).
    """
    A, B, C, D = matrices
    before = early if early.ndim == 2 else jnp.concatenate([early[:1], early[:-1]])
    return A, B - early + mm(A, before), C, D + mm(C, before)


@jax.custom_jvp
def _change(step: Array) -> Array:
    """The sampled [A − I, B], from [A, B]·dt. Only a very fast pole takes more halvings."""
    size = jnp.abs(step[..., : step.shape[-2]]).sum(-1).max()
    needed = jnp.clip(jnp.nan_to_num(jnp.log2(size) + 6), _LEAST_HALVINGS, _most_halvings(step))
    return _by_squaring(step, needed.astype(int))


@_change.defjvp
def _change_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Only a loop of fixed length can be differentiated backwards."""
    return jax.jvp(lambda step: _by_squaring(step, _most_halvings(step)), primals, tangents)


def _most_halvings(step: Array) -> int:
    return 80 if step.dtype == jnp.float64 else 32


def _by_squaring(step: Array, halvings: Array | int) -> Array:
    order, X = step.shape[-2], step * jnp.ldexp(jnp.ones((), step.dtype), -halvings)

    def add_term(k: Array, total: Array) -> Array:
        return X + mm(X[..., :order], total) / (_TAYLOR_TERMS - k).astype(X.dtype)

    def square(_: Array, change: Array) -> Array:
        return 2 * change + mm(change[..., :order], change)

    change = jax.lax.fori_loop(0, _TAYLOR_TERMS - 1, add_term, X)
    return jax.lax.fori_loop(0, halvings, square, change)
