"""Cheap bounds on ‖M‖₂. All arrays end in a lane axis."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ilcjax.analysis.bounded_real import System
from ilcjax.analysis.lanes import Matrix
from ilcjax.core.scans import scan_steps

Bracket = tuple[Array, Array]  # a lower and an upper bound


def of_constant(system: System, horizon: int) -> Bracket:
    """From the sum of the absolute impulse response, which is at least the norm."""
    order, channels = system[1].shape[:2]
    A, B, C, D = (Matrix.of(matrix, order * channels <= 4) for matrix in system)

    def size(matrix: Matrix) -> Array:
        return sum((jnp.abs(entry) for row in matrix.data for entry in row), jnp.zeros((), dtype))

    def step(
        carry: tuple[Matrix, Array, Array], _: None
    ) -> tuple[tuple[Matrix, Array, Array], None]:
        row, tap, total = carry
        return (row @ A, size(row @ B), total + tap), None

    dtype = system[3].dtype
    products = channels * order * (order + channels) if A.unrolled else None
    start = (C, size(D), jnp.zeros_like(size(D)))
    total = scan_steps(step, start, None, horizon, products)[0][2]
    return _from_absolute_sum(total, horizon, system[3])


def first_taps(system: System) -> Array:
    """D, CB and CAB, for one channel. With up to two states: if these are zero, all taps are."""
    A, B, C, D = (Matrix.of(matrix, unrolled=True) for matrix in system)
    return jnp.stack([tap.data[0][0] for tap in (D, C @ B, C @ A @ B)])


def of_two_states(taps: Array) -> Bracket:
    """From the `first_taps`, for N > 2. The upper end is the `ceiling`, unless they are zero."""
    low = jnp.abs(taps).max(0)
    return low, jnp.where(low > 0, jnp.maximum(low, ceiling(low.dtype)), low)


def ceiling(dtype: DTypeLike) -> float:
    """A norm that no test can put below this counts as infinite."""
    return float(jnp.finfo(dtype).max) / 16


def impulse_response(system: System, horizon: int) -> Array:
    """Of a constant system, with the shape (horizon, outputs, inputs, lanes)."""
    A, B, C, D = (Matrix(matrix) for matrix in system)
    taps = jax.lax.scan(lambda row, _: (row @ A, (row @ B).array), C, length=horizon - 1)[1]
    return jnp.concatenate([D.array[None], taps])


def of_taps(taps: Array) -> Bracket:
    """As `of_constant`, for taps of shape (count, outputs, inputs, lanes)."""
    return _from_absolute_sum(jnp.abs(taps).sum((0, 1, 2)), len(taps), taps[0])


def _from_absolute_sum(total: Array, count: int, D: Array) -> Bracket:
    # The first block column holds each Markov parameter once, which gives the lower bound.
    outputs, inputs = D.shape[:2]
    return total / (inputs * (count * outputs) ** 0.5), total


def of_varying(system: System, horizon: int) -> Bracket:
    """From the Frobenius norm, by the observability Gramian."""
    order, inputs, lanes = system[1].shape[-3:]
    matrices = [Matrix.of(matrix, order <= 3) for matrix in system]
    varying = [entry if raw.ndim == 4 else None for entry, raw in zip(matrices, system)]

    def step(
        carry: tuple[Matrix, Array], current: list[Matrix | None]
    ) -> tuple[tuple[Matrix, Array], None]:
        P, total = carry
        A, B, C, D = (old if new is None else new for new, old in zip(current, matrices))
        energy = (D.T @ D + B.T @ (P @ B)).data
        total = total + sum(energy[i][i] for i in range(inputs))
        return ((A.T @ (P @ A) + C.T @ C).symmetric(), total), None

    zeros = jnp.zeros((order, order, lanes), system[3].dtype)
    start = (Matrix.of(zeros, order <= 3), zeros[0, 0])
    total = jax.lax.scan(step, start, varying, length=horizon, reverse=True)[0][1]
    # The squares overflow long before the norm does.
    largest = jnp.finfo(total.dtype).max / 1e8
    finite = jnp.isfinite(total)
    low, high = jnp.sqrt(total / (horizon * inputs)), jnp.sqrt(total)
    return jnp.where(finite, low, 1), jnp.where(finite, high, largest)


def of_gram(system: System, horizon: int) -> Bracket:
    """From MᵀM: ‖M‖₂² lies between its largest diagonal entry and its trace."""
    D = system[3]
    diagonal = jnp.diagonal(jnp.broadcast_to(D, (horizon, *D.shape[-3:])), axis1=1, axis2=2)
    return jnp.sqrt(diagonal.max((0, 2))), jnp.sqrt(diagonal.sum((0, 2)))
