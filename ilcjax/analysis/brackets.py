"""Cheap bounds on ‖M‖₂, and the bisection between them. All arrays end in a lane axis."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis.bounded_real import System
from ilcjax.analysis.lanes import Matrix

Bracket = tuple[Array, Array]  # a lower and an upper bound


def of_constant(system: System, horizon: int) -> Bracket:
    """From the sum of the absolute impulse response, which is at least the norm."""
    order, channels = system[1].shape[:2]
    A, B, C, D = (Matrix.of(matrix, order * channels <= 4) for matrix in system)

    def size(matrix: Matrix) -> Array:
        return sum((jnp.abs(entry) for row in matrix.data for entry in row), jnp.zeros((), dtype))

    def step(carry: tuple[Matrix, Array], _: None) -> tuple[tuple[Matrix, Array], None]:
        row, total = carry
        return (row @ A, total + size(row @ B)), None

    dtype = system[3].dtype
    total = jax.lax.scan(step, (C, size(D)), length=horizon - 1)[0][1]
    return _from_absolute_sum(total, horizon, system[3])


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


def bisect(
    margin: Callable[[Array], Array],
    bracket: Bracket,
    width: float,
    guesses: Sequence[Array | float] = (),
) -> Bracket:
    """Shrink the bracket to a relative width, probing first the guesses that lie inside it.

    `margin(γ)` is positive if the norm is below γ. A good guess on each side of the norm ends the
    search in two tests. Each lane stops by itself, so its result does not depend on the rest of
    the batch. A lane whose test overflows ends as NaN.
    """

    def unfinished(bracket: Bracket) -> Array:
        low, high = bracket
        return (high > low * (1 + width)) & (high < jnp.inf) & (low > 0)

    def step(bracket: Bracket) -> Bracket:
        low, high = bracket
        probe = jnp.sqrt(low) * jnp.sqrt(high)
        for guess in reversed(guesses):
            probe = jnp.where((low < guess) & (guess < high), guess, probe)
        result, active = margin(probe), unfinished(bracket)
        high = jnp.where(active & (result > 0), probe, high)
        low = jnp.where(active & (result <= 0), probe, low)
        return low, jnp.where(active & jnp.isnan(result), jnp.nan, high)

    return jax.lax.while_loop(lambda bracket: unfinished(bracket).any(), step, bracket)
