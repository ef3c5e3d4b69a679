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
from ilcjax.core.scans import scan_steps, time_scan
from ilcjax.operators import fourier_views
from ilcjax.operators.base import Operator, block_toeplitz, require_dense
from ilcjax.operators.fourier import Basis, View

Matrices: TypeAlias = tuple[Array, Array, Array, Array]  # (A, B, C, D)
_Entries: TypeAlias = list[list[Array]]  # a matrix as rows of separate numbers

# A time step is computed in one of three ways, by the number of states plus channels.
# Up to this size it is written out number by number, so that in a batch each vector instruction
# serves many samples. Beyond it, the time to compile outgrows the gain.
_UNROLLED_SIZE = 6
# Up to this size it is an elementwise product and a sum. Beyond it, a matrix product is faster.
_SUMMED_SIZE = 11
# With many columns a step is long, so a GPU gains little from writing out many steps.
_COLUMNS_WEIGHT = 5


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
        if self.order > _SUMMED_SIZE:  # one product a step is quicker than a simulation's four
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
    if order <= _SUMMED_SIZE:
        reached, watched = jax.lax.fori_loop(0, order - 1, spread, start, unroll=order <= 3)
    else:  # most large systems are settled after a step or two
        reached, watched = jax.lax.while_loop(
            lambda pair: (jnp.stack(pair[0]) != jnp.stack(pair[1])).any(),
            lambda pair: (spread(0, pair[0]), pair[0]),
            (start, (jnp.zeros(order, bool), jnp.zeros(order, bool))),
        )[0]
    rows = (reached & watched)[:, None]
    return jnp.where(rows & rows.T, A, 0), jnp.where(rows, B, 0), jnp.where(rows.T, C, 0)


@partial(jax.jit, static_argnames=("reverse", "unroll"))
def run_system(
    matrices: Sequence[NumericArray],
    signal: Array,
    x0: Array | None = None,
    reverse: bool = False,
    unroll: bool = True,
) -> Array:
    """Run (A, B, C, D) on a signal of shape (N, inputs) or (N, inputs, columns).

    It starts from `x0`, of shape (order,) or (order, columns), or else from rest. With `reverse`
    it runs from the last sample to the first.
    """
    dtype = jnp.result_type(signal, *matrices)
    A, B, C, D = (matrix.astype(dtype) for matrix in matrices)
    signal = signal.astype(dtype)
    order, (outputs, inputs) = A.shape[-1], D.shape[-2:]
    columns = signal if signal.ndim == 3 else signal[..., None]
    start = jnp.zeros((order, columns.shape[-1]), dtype)
    start = (
        start
        if x0 is None
        else start + x0.astype(dtype).reshape(order, columns.shape[-1] if x0.ndim == 2 else 1)
    )

    def step(x: Array, A: Array, B: Array, C: Array, D: Array, u: Array) -> tuple[Array, Array]:
        return mm(A, x) + mm(B, u), mm(C, x) + mm(D, u)

    def summed_step(
        x: Array, At: Array, Bt: Array, C: Array, D: Array, u: Array
    ) -> tuple[Array, Array]:
        following = (At * x[:, None]).sum(0) + (Bt * u).sum(0)
        return following, (C * x[None]).sum(1) + (D * u.T).sum(1)

    size = order + max(inputs, outputs)
    if not order:
        result = mm(D if D.ndim == 3 else D[None], columns)
    elif unroll and size <= _UNROLLED_SIZE:
        first = start if signal.ndim == 3 else start[:, 0]
        return _simulate_unrolled(cast(Matrices, (A, B, C, D)), signal, first, reverse)
    elif signal.ndim == 2 and size <= _SUMMED_SIZE:
        parts = (mt(A), mt(B), C, D, columns)
        return time_scan(summed_step, start[:, 0], parts, len(signal), reverse)[1]
    else:
        result = time_scan(step, start, (A, B, C, D, columns), len(signal), reverse)[1]
    return result if signal.ndim == 3 else result[..., 0]


def _simulate_unrolled(
    matrices: Sequence[Array], signal: Array, start: Array, reverse: bool
) -> Array:
    """As `run_system`, with each matrix product written out as sums of numbers."""
    entries = [
        [[m[..., i, j] for j in range(m.shape[-1])] for i in range(m.shape[-2])] for m in matrices
    ]
    varying = [rows if m.ndim == 3 else None for rows, m in zip(entries, matrices)]

    def combine(left: _Entries, right: _Entries, values: list[Array]) -> list[Array]:
        products = [[a * b for a, b in zip(r1 + r2, values)] for r1, r2 in zip(left, right)]
        return [sum(terms[1:], terms[0]) for terms in products]

    def step(
        x: list[Array], current: tuple[list[Array], list[_Entries | None]]
    ) -> tuple[list[Array], list[Array]]:
        u, now = current
        A, B, C, D = (old if new is None else new for new, old in zip(now, entries))
        return combine(A, B, x + u), combine(C, D, x + u)

    channels = [signal[:, j] for j in range(signal.shape[1])]
    products = (len(start) + len(channels)) ** 2 * (_COLUMNS_WEIGHT if signal.ndim == 3 else 1)
    outputs = scan_steps(step, list(start), (channels, varying), len(signal), products, reverse)[1]
    return jnp.stack(outputs, 1)
