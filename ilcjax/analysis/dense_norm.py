"""‖M‖₂ from the lifted matrix, for high orders on short trials."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from ilcjax.arrays import mm


def largest_singular_value(matrix: Array) -> Array:
    """Only the top eigenvalue of the Gram matrix is found: a third of the cost of an SVD."""
    gram, scale = _scaled_gram(matrix)
    if len(gram) == 1:
        return scale * jnp.sqrt(gram[0, 0])
    _, diagonal, off_diagonal, _ = jax.lax.linalg.tridiagonal(gram, lower=True)
    last = len(gram) - 1
    top = jax.scipy.linalg.eigh_tridiagonal(
        diagonal, off_diagonal, eigvals_only=True, select="i", select_range=(last, last)
    )
    return jnp.where(jnp.isfinite(scale), scale * jnp.sqrt(jnp.maximum(top[0], 0)), jnp.inf)


def margin(matrix: Array, gamma: float) -> Array:
    """Positive if ‖M‖₂ < γ, negative if not, NaN if M is not finite."""
    gram, scale = _scaled_gram(matrix)
    bound = jnp.minimum(gamma / scale, matrix.size + 1) ** 2
    shifted = bound * jnp.eye(len(gram), dtype=gram.dtype) - gram
    passed = jax.lax.linalg.cholesky(shifted, symmetrize_input=False)[-1, -1] > 0
    return jnp.where(jnp.isfinite(scale), jnp.where(passed, 1, -1), jnp.nan).astype(matrix.dtype)


def _scaled_gram(matrix: Array) -> tuple[Array, Array]:
    """The Gram matrix of M/scale. A non-finite M shows in the scale and never reaches LAPACK."""
    scale = jnp.abs(matrix).max()
    unit = jnp.where(jnp.isfinite(scale) & (scale > 0), matrix / scale, 0)
    return mm(unit, unit.T), scale
