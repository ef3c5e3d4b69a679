"""An operator's response at a cost of order² for each frequency, where a solve takes order³.

For each input, an orthogonal change of the states makes A an upper Hessenberg matrix H, and that
input's column of B a multiple of the first unit vector. Let qₖ(z) be the determinant of z·I − H
without its first k rows and columns. Expanding it along its first row gives Hyman's recurrence

    qₖ = z·qₖ₊₁ − Σⱼ H[k, j]·H[k + 1, k]·…·H[j, j − 1]·qⱼ₊₁,    for j ≥ k.

State j is then B[0]·H[1, 0]·…·H[j, j − 1]·qⱼ₊₁/q₀. Nothing is divided by a subdiagonal entry, so
one may be small or zero.

The change of states mixes small entries with large ones, and can lose digits that a solve keeps.
The determinants can also overflow. So the caller must check the result.
"""

from dataclasses import replace
from functools import singledispatch

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core.matrices import block, mm, mt, one_at_a_time
from ilcjax.core.pytrees import pytree
from ilcjax.operators import Causal, Convolution, Operator
from ilcjax.operators.algebra import Adjoint, Product, Reciprocal, Sum
from ilcjax.operators.initial_state import Reversed, WithInitialState
from ilcjax.operators.least_squares import LeastSquares
from ilcjax.operators.longer import Padded

_Parts = tuple[Array, Array, Array, Array]  # real and imaginary, of the latest qₖ and of the sums

_CLOSED_FORM_ORDER = 2  # up to this order a solve is as cheap
_BALANCING_ROUNDS = 12  # they need not converge, as the result is checked


@pytree
class Hessenberg(Operator):
    """A state-space system, as a transfer function only.

    Attributes:
        weights: Shape (order, outputs + order, inputs). Entry j has the factors of qⱼ₊₁: first in
            each output's numerator, and then in the sum for each qₖ.
        D: The direct feedthrough.
    """

    weights: Array
    D: Array

    def response(self, z: Array) -> Array:
        (order, rows, inputs), outputs = self.weights.shape, len(self.D)
        # Real and imaginary parts are kept apart, as only real arithmetic is vectorised.
        x, y = z.real[None], z.imag[None]

        def step(state: _Parts, column: tuple[Array, Array]) -> tuple[_Parts, None]:
            (a, b, real, imaginary), (weights, row) = state, column
            real, imaginary = real + weights * a[None], imaginary + weights * b[None]
            a, b = x * a - y * b - real[row], x * b + y * a - imaginary[row]
            return (a, b, real, imaginary), None

        zeros = jnp.zeros((rows, inputs, len(z)), x.dtype)
        start = jnp.ones_like(zeros[0]), zeros[0], zeros, zeros
        columns = self.weights[..., None], outputs + jnp.arange(order)
        a, b, real, imaginary = jax.lax.scan(step, start, columns, reverse=True)[0]
        numerators = jax.lax.complex(real[:outputs], imaginary[:outputs])
        return jnp.moveaxis(numerators / jax.lax.complex(a, b)[None], -1, 0) + self.D[None]


@pytree
class _Squared(Operator):
    """innerᵀ·inner, as a transfer function on the unit circle only."""

    inner: Operator

    def response(self, z: Array) -> Array:
        half = self.inner.response(z)
        return mm(jnp.conj(mt(half)), half)


@singledispatch
def reduced(M: Operator) -> Operator:
    """An operator whose only use is to give the same `response` on the unit circle, more cheaply.

    This default serves a user's own operator, which stays as it is.
    """
    return M


@reduced.register
def _recursion(M: Causal) -> Operator:
    if M.order <= _CLOSED_FORM_ORDER:
        return M
    A, B, C, D = (jnp.asarray(matrix, M.dtype) for matrix in M.pruned().matrices)
    weights = jax.vmap(lambda column: _weights(A, column[:, None], C), 1, 2)(B)
    return Hessenberg(weights, D)


@reduced.register
def _taps(M: Convolution) -> Operator:
    return reduced(M.uncut) if M.uncut else M


@reduced.register
def _wrapper(M: Adjoint | Padded | Reciprocal | Reversed | WithInitialState) -> Operator:  # type: ignore[type-arg]
    return replace(M, inner=reduced(M.inner))


@reduced.register
def _pair(M: Product | Sum) -> Operator:
    if isinstance(M, Product) and M.mirrored:
        return _Squared(reduced(M.right))
    return replace(M, left=reduced(M.left), right=reduced(M.right))


@reduced.register
def _solver(M: LeastSquares) -> Operator:
    return replace(M, model=reduced(M.model))


def _weights(A: Array, b: Array, C: Array) -> Array:
    """`Hessenberg.weights` for the one input whose column of B is b."""
    outputs, order = C.shape
    # With the outputs and the input as the first rows and columns, one reduction changes all three.
    bordered = jnp.pad(
        block([[None, C], [jnp.zeros((1, 1), A.dtype), None], [b, A]]), [(0, 0), (outputs, 0)]
    )
    H = one_at_a_time(lambda matrix: jax.lax.linalg.hessenberg(matrix)[0], _balanced(bordered))
    below = jnp.diagonal(H, -1)[outputs:]  # B[0], and then the subdiagonal
    rows = jnp.concatenate([H[:outputs], H[outputs + 1 :]])[:, outputs + 1 :]
    k, j = np.append(np.full(outputs, -1), np.arange(order))[None], np.arange(order)[:, None]
    products = jnp.cumprod(jnp.where(j > k, below[:, None], 1), 0)
    return jnp.where(j >= k, rows.T * products, 0)


def _balanced(matrix: Array) -> Array:
    """A similar matrix, in which each row is about as large as its column."""
    sizes = jnp.where(np.eye(len(matrix), dtype=bool), 0, jnp.abs(matrix))

    def rescale(_: int, scales: Array) -> Array:
        rows, columns = (
            (sizes * scales[None]).sum(1) / scales,
            (sizes / scales[:, None]).sum(0) * scales,
        )
        # All the scales move at once, so each takes half of the step that would be best alone.
        return scales * jnp.sqrt(jnp.sqrt(jnp.where((rows > 0) & (columns > 0), rows / columns, 1)))

    scales = jax.lax.fori_loop(0, _BALANCING_ROUNDS, rescale, jnp.ones(len(matrix), matrix.dtype))
    return matrix * (scales[None] / scales[:, None])
