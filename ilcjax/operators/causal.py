"""Causal state-space operators, constant or time-varying."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.core.aliases import NumericArray, Scalar
from ilcjax.core.matrices import block, inverse, mm, mt
from ilcjax.core.pytrees import pytree, static
from ilcjax.operators import fourier_views
from ilcjax.operators.base import Operator, block_toeplitz, require_dense
from ilcjax.operators.fourier import Basis, View
from ilcjax.operators.simulation import run_system

Matrices: TypeAlias = tuple[Array, Array, Array, Array]  # (A, B, C, D)

_LARGE_ORDER = 12  # from here on, a loop is best run as matrix products, and stopped early


@pytree
class Causal(Operator):
    """A state-space system that starts each trial from rest.

    x(n+1) = A·x(n) + B·u(n), y(n) = C·x(n) + D·u(n), from x(0) = 0, for n < N.
    A matrix with a further first axis, of length N, is time-varying.

    Attributes:
        A: Shape (order, order).
        B: Shape (order, inputs).
        C: Shape (outputs, order).
        D: Shape (outputs, inputs).
        horizon: The number of samples N.

    Examples:
        >>> import ilcjax as ilc
        >>> import numpy as np
        >>> one = np.ones((1, 1))
        >>> G = ilc.operators.Causal(0.5 * one, one, one, 2 * one, horizon=4)
        >>> G.markov().ravel().tolist()
        [2.0, 1.0, 0.5, 0.25]
    """

    A: Array
    B: Array
    C: Array
    D: Array
    horizon: int = static()

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.horizon, self.D.shape[-2], self.D.shape[-1]

    @property
    def order(self) -> int:
        """The number of states."""
        return self.A.shape[-1]

    @property
    def state_count(self) -> int:
        return self.order

    @property
    def matrices(self) -> Matrices:
        """(A, B, C, D)."""
        return self.A, self.B, self.C, self.D

    @property
    def causal(self) -> bool:
        return True

    @property
    def constant(self) -> bool:
        return all(matrix.ndim == 2 for matrix in self.matrices)

    def apply(self, signal: Array) -> Array:
        return run_system(self.matrices, signal)

    def apply_transpose(self, signal: Array) -> Array:
        return run_system((mt(self.A), mt(self.C), mt(self.B), mt(self.D)), signal, reverse=True)

    def markov(self, count: int | None = None) -> Array:
        """A constant system's Markov parameters D, CB, CAB, …, which are its impulse response.

        Args:
            count: How many. By default N.

        Returns:
            Shape (count, outputs, inputs).
        """
        length, inputs = count or self.horizon, self.shape[2]
        if self.order >= _LARGE_ORDER:  # one product a step is quicker than a simulation's four
            A, B, C, D = (jnp.asarray(matrix, self.dtype) for matrix in self.matrices)
            states = jax.lax.scan(lambda x, _: (mm(A, x), x), B, length=length - 1)[1]
            return jnp.concatenate(
                [D[None], jnp.einsum("ij,njk->nik", C, states, precision="highest")]
            )
        impulse = jnp.zeros((length, inputs, inputs), self.dtype)
        return run_system(self.matrices, impulse.at[0].set(jnp.eye(inputs, dtype=self.dtype)))

    def impulse_response(self, count: int | None = None) -> Array:
        return self.markov(count)

    def state_space(self) -> "Causal":
        return self

    def causal_inverse(self) -> "Causal | None":
        return self.inverse() if self.shape[1] == self.shape[2] else None

    def written_out(self) -> Operator:
        from ilcjax.operators.convolution import Convolution  # which imports this module

        return Convolution(self.markov(), 0, self.horizon) if self.constant else self

    def dense(self) -> Array:
        if not self.order:
            horizon, outputs, inputs = require_dense(self), *self.shape[1:]
            blocks = self.D.reshape(-1, outputs, 1, inputs)
            on_diagonal = jnp.eye(horizon, dtype=bool)[:, None, :, None]
            return jnp.where(on_diagonal, blocks, 0).reshape(horizon * outputs, -1)
        if self.constant:
            return block_toeplitz(self.markov(), 0, require_dense(self))
        return super().dense()

    def diagonal(self) -> Array:
        return self.D

    def response(self, z: Array) -> Array:
        A, B, C, D = (matrix.astype(z.dtype)[None] for matrix in self.pruned().matrices)
        if not self.order:
            return jnp.broadcast_to(D, (len(z), *self.shape[1:]))
        pencil = z[:, None, None] * jnp.eye(self.order, dtype=z.dtype)[None] - A
        return mm(C, mm(inverse(pencil), B)) + D

    @property
    def edge_rank(self) -> int | None:
        return self.order if self.constant else None

    def fourier(self, basis: Basis) -> View:
        A, B, C, D = (jnp.asarray(matrix, basis.dtype) for matrix in self.matrices)
        return fourier_views.of_state_space(basis, A, B, C, D)

    def weighted(self, rate: Array) -> "Causal":
        return _Single(jnp.exp(rate) * self.A, jnp.exp(rate) * self.B, self.C, self.D, self.horizon)

    def scaled(self, factor: Scalar) -> "Causal":
        return replace(self, C=cast(Array, factor * self.C), D=cast(Array, factor * self.D))

    def merged_product(self, left: Operator, right: Operator) -> Operator | None:
        after, before = left.state_space(), right.state_space()
        if after is None or before is None:
            return None
        return Causal(*series(after.matrices, before.matrices), self.horizon)

    def merged_sum(self, other: Operator) -> Operator | None:
        system = other.state_space()
        return system and Causal(*parallel(self.matrices, system.matrices), self.horizon)

    def dual(self) -> "Causal":
        """The transpose, run in reversed time, which makes it causal again.

        Returns:
            The system (Aᵀ, Cᵀ, Bᵀ, Dᵀ). It has the same 2-norm.
        """
        A, B, C, D = (mt(m[::-1] if m.ndim == 3 else m) for m in self.matrices)
        return Causal(A, C, B, D, self.horizon)

    def inverse(self) -> "Causal":
        """The inverse of a square system with an invertible D. Its poles are this one's zeros.

        Returns:
            The system (A − B·D⁻¹·C, B·D⁻¹, −D⁻¹·C, D⁻¹).
        """
        D = inverse(self.D)
        C = -mm(D, self.C)
        return Causal(self.A + mm(self.B, C), mm(self.B, D), C, D, self.horizon)

    def pruned(self) -> "Causal":
        if not self.order:
            return self
        A, B, C = _prune(self.A, self.B, self.C)
        return replace(self, A=A, B=B, C=C)


@pytree
class _Single(Causal):
    """A system that is run for one sample at a time, where unrolling would only slow compiling."""

    def apply(self, signal: Array) -> Array:
        return run_system(self.matrices, signal, unroll=False)

    def apply_transpose(self, signal: Array) -> Array:
        transposes = (mt(self.A), mt(self.C), mt(self.B), mt(self.D))
        return run_system(transposes, signal, reverse=True, unroll=False)


def gain(matrix: NumericArray, horizon: int) -> Causal:
    """A gain without memory: y(n) = K(n)·x(n).

    Args:
        matrix: K, of shape (outputs, inputs), or (N, outputs, inputs) if it varies with time.
        horizon: The number of samples N.

    Returns:
        A system with no states.
    """
    matrix = jnp.asarray(matrix)
    return Causal(*stateless(matrix), horizon)


def stateless(D: NumericArray) -> Matrices:
    """(A, B, C, D) of a plain gain."""
    outputs, inputs = D.shape[-2:]
    empty = partial(jnp.zeros, dtype=D.dtype)
    return empty((0, 0)), empty((0, inputs)), empty((outputs, 0)), cast(Array, D)


def series(after: Sequence[NumericArray], before: Sequence[NumericArray]) -> Matrices:
    """(A, B, C, D) of one system fed by another. The later one's states come first."""
    (A1, B1, C1, D1), (A2, B2, C2, D2) = cast(tuple[Matrices, Matrices], (after, before))
    if not A1.shape[-1]:
        return A2, B2, mm(D1, C2) if A2.shape[-1] else C1, mm(D1, D2)
    if not A2.shape[-1]:
        return A1, mm(B1, D2), C1, mm(D1, D2)
    A = block([[A1, mm(B1, C2)], [None, A2]])
    return A, block([[mm(B1, D2)], [B2]]), block([[C1, mm(D1, C2)]]), mm(D1, D2)


def parallel(first: Sequence[NumericArray], second: Sequence[NumericArray]) -> Matrices:
    """(A, B, C, D) of the sum of two systems."""
    (A1, B1, C1, D1), (A2, B2, C2, D2) = cast(tuple[Matrices, Matrices], (first, second))
    if not A1.shape[-1]:
        return A2, B2, C2, D1 + D2
    if not A2.shape[-1]:
        return A1, B1, C1, D1 + D2
    return block([[A1, None], [None, A2]]), block([[B1], [B2]]), block([[C1, C2]]), D1 + D2


@jax.jit
def _prune(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Zero each state that no chain of non-zero entries joins to both an input and an output."""
    links, driven, seen = ((m != 0).any(0) if m.ndim == 3 else m != 0 for m in (A, B, C))

    def spread(_: int, sets: tuple[Array, Array]) -> tuple[Array, Array]:
        reached, watched = sets
        return (
            reached | (links & reached[None, :]).any(1),
            watched | (links & watched[:, None]).any(0),
        )

    order = len(links)
    start = (driven.any(1), seen.any(0))
    if order < _LARGE_ORDER:
        reached, watched = jax.lax.fori_loop(0, order - 1, spread, start, unroll=order <= 3)
    else:  # most large systems are settled after a step or two
        reached, watched = jax.lax.while_loop(
            lambda pair: (jnp.stack(pair[0]) != jnp.stack(pair[1])).any(),
            lambda pair: (spread(0, pair[0]), pair[0]),
            (start, (jnp.zeros(order, bool), jnp.zeros(order, bool))),
        )[0]
    rows = (reached & watched)[:, None]
    return jnp.where(rows & rows.T, A, 0), jnp.where(rows, B, 0), jnp.where(rows.T, C, 0)
