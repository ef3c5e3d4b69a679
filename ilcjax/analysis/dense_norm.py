"""‖M‖₂ from the lifted matrix, for high orders on short trials."""

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis.lanes import first_failure
from ilcjax.arrays import mm

_SECTIONS = 32
_ROUNDS = 9


def largest_singular_value(matrix: Array) -> Array:
    """Only the top eigenvalue of the Gram matrix is found: a third of the cost of an SVD."""
    gram, scale = _scaled_gram(matrix)
    if len(gram) == 1:
        return scale * jnp.sqrt(gram[0, 0])
    _, diagonal, off_diagonal, _ = jax.lax.linalg.tridiagonal(gram, lower=True)
    top = _largest_eigenvalue(diagonal, off_diagonal)
    return jnp.where(jnp.isfinite(scale), scale * jnp.sqrt(top), jnp.inf)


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


def _largest_eigenvalue(diagonal: Array, off_diagonal: Array) -> Array:
    """Of a semidefinite tridiagonal matrix, by Sturm's test at many shifts at once."""
    squares = jnp.pad(off_diagonal**2, (1, 0))
    fractions = jnp.arange(1, _SECTIONS + 1, dtype=diagonal.dtype) / (_SECTIONS + 1)

    def narrow(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket
        shifts = low + width * fractions

        def eliminate(pivot: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            return first_failure(pivot, shifts - row[0] - row[1] / pivot), None

        pivots = jax.lax.scan(eliminate, jnp.ones_like(shifts), (diagonal, squares))[0]
        width = width / (_SECTIONS + 1)
        return low + width * (pivots <= 0).sum().astype(width.dtype), width

    start = (diagonal.max(), 2 * jnp.abs(off_diagonal).max())
    low, width = jax.lax.fori_loop(0, _ROUNDS, narrow, start)
    return low + width / 2
