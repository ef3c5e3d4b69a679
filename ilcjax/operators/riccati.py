"""Factorising a quadratic cost over a causal system, in time and memory linear in the horizon.

A finite-horizon LQ cost is uᵀHu, for a lifted matrix H. The backward Riccati recursion completes
the square at each step, and so is a block Cholesky factorisation of H that never forms it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.core.matrices import inverse, mm, mt
from ilcjax.core.scans import time_scan
from ilcjax.operators.causal import Causal, gain


class Factor(NamedTuple):
    """H = Uᵀ·R·U, with U causal and R block diagonal. U⁻¹ is the system under feedback.

    Attributes:
        feedback: The optimal gain at each step, of shape (N, inputs, order).
        pivot_inverse: The blocks of R⁻¹, of shape (N, inputs, inputs).
    """

    feedback: Array
    pivot_inverse: Array

    def closed_loop(self, system: Causal, C: Array, D: Array) -> Causal:
        """v ↦ C·x + D·u, under u = v − feedback·x."""
        A = system.A - mm(system.B, self.feedback)
        return Causal(A, system.B, C - mm(D, self.feedback), D, system.horizon)

    def u_inverse(self, system: Causal) -> Causal:
        """U⁻¹, which is v ↦ u under u = v − feedback·x."""
        inputs = system.shape[2]
        nothing = jnp.zeros((inputs, system.order), system.dtype)
        return self.closed_loop(system, nothing, jnp.eye(inputs, dtype=system.dtype))

    def solve(self, system: Causal, signal: Array) -> Array:
        """H⁻¹·signal"""
        loop = self.u_inverse(system)
        pivots = gain(self.pivot_inverse, system.horizon)
        return loop.apply(pivots.apply(loop.apply_transpose(signal)))


@jax.jit
def factorise(system: Causal, state: Array, cross: Array, direct: Array) -> Factor:
    """Factorise the H of uᵀHu = Σ xᵀ·state·x + 2xᵀ·cross·u + uᵀ·direct·u along the system."""

    def step(P: Array, A: Array, B: Array, Q: Array, S: Array, R: Array) -> tuple[Array, Factor]:
        PB = mm(P, B)
        pivot_inverse = inverse(R + mm(mt(B), PB))
        K = mm(mt(A), PB) + S
        feedback = mm(pivot_inverse, mt(K))
        P = mm(mt(A), mm(P, A)) + Q - mm(K, feedback)
        return (P + mt(P)) / 2, Factor(feedback, pivot_inverse)

    start = jnp.zeros((system.order, system.order), system.dtype)
    matrices = (system.A, system.B, state, cross, direct)
    return time_scan(step, start, matrices, system.horizon, reverse=True)[1]


@jax.jit
def factorise_weighted(system: Causal, output_weight: Array, input_weight: Array) -> Factor:
    """Factorise H = Gᵀ·output_weight·G + input_weight.

    The cost to go is summed along the closed loop. As a difference, like `factorise`'s, it would
    lose a tiny input weight to round-off.
    """

    def step(P: Array, *matrices: Array) -> tuple[Array, Factor]:
        A, B, C, D, q, r = matrices
        PB, qD = mm(P, B), mm(q, D)
        pivot_inverse = inverse(r + mm(mt(D), qD) + mm(mt(B), PB))
        feedback = mm(pivot_inverse, mm(mt(PB), A) + mm(mt(qD), C))
        A, C = A - mm(B, feedback), C - mm(D, feedback)
        P = mm(mt(A), mm(P, A)) + mm(mt(C), mm(q, C)) + mm(mt(feedback), mm(r, feedback))
        return (P + mt(P)) / 2, Factor(feedback, pivot_inverse)

    start = jnp.zeros((system.order, system.order), system.dtype)
    matrices = (*system.matrices, output_weight, input_weight)
    return time_scan(step, start, matrices, system.horizon, reverse=True)[1]
