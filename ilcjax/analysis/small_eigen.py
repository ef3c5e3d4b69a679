"""The outermost eigenvalues of small matrices, by products alone, which a GPU can batch.

In a high power of a matrix only the outermost eigenvalues are left, and repeated squaring reaches
such a power in a few steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core.matrices import mm

_BLOCK_SQUARINGS = 12


def high_power(matrix: Array, squarings: int) -> Array:
    """A multiple of matrix^(2^squarings), for a matrix or a stack of them."""

    def square(_: int, power: Array) -> Array:
        size = _inner(power, power).real[..., None, None]
        return mm(power, power) / jnp.where(size == 0, 1, size)

    return jax.lax.fori_loop(0, squarings, square, matrix)


def outermost_of_blocks(blocks: Array) -> Array:
    """Roughly, the outermost eigenvalue of each matrix of a stack."""
    if blocks.shape[-1] == 1:
        return blocks[:, 0, 0]
    power = high_power(blocks, _BLOCK_SQUARINGS)
    size = _inner(power, power)
    return _inner(power, mm(blocks, power)) / jnp.where(size == 0, 1, size)


def take_outermost(matrix: Array) -> tuple[Array, Array]:
    """A real matrix's outermost eigenvalue, and the matrix with that one and its conjugate zeroed.

    Of a conjugate pair it is the upper one. The matrix must be of about unit size.
    """
    eps, unit = float(jnp.finfo(matrix.dtype).eps), jnp.eye(len(matrix), dtype=matrix.dtype)
    # The small shift parts an eigenvalue from its negative, which no power could.
    power = high_power(matrix + eps**0.65 * unit, round(-0.75 * np.log2(eps)))
    start = np.random.default_rng(0).normal(size=(len(matrix), 2)).astype(matrix.dtype)
    plane = _orthonormal(mm(power, start), start)
    (a, b), (c, d) = mm(plane.T, matrix, plane)
    imaginary = jnp.sqrt(jnp.maximum(-(((a - d) / 2) ** 2) - b * c, 0))
    value = jax.lax.complex(jnp.where(imaginary > 0, (a + d) / 2, a), imaginary)
    taken = plane * jnp.where(np.array([True, False]), 1, imaginary > 0)
    return value, matrix - jnp.dot(taken, mm(taken.T, matrix), precision="highest")


def _orthonormal(pair: Array, spare: np.ndarray) -> Array:
    """Two orthonormal columns that span this pair. A GPU's QR would take one pair at a time."""

    def unit(x: Array, otherwise: np.ndarray) -> Array:
        x = jnp.where((x * x).sum() > jnp.finfo(x.dtype).tiny, x, otherwise)
        return x / jnp.linalg.norm(x)

    first, second = unit(pair[:, 0], spare[:, 0]), pair[:, 1]
    for _ in range(3):  # the two are often parallel, and then only round-off is left at first
        second = unit(second - first * (first * second).sum(), spare[:, 1])
    return jnp.stack([first, second], 1)


def _inner(first: Array, second: Array) -> Array:
    if first.ndim == 2:
        return jnp.vdot(first, second, precision="highest")
    return (jnp.conj(first) * second).sum((-2, -1))
