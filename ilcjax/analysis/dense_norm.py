"""‖M‖₂ from the lifted matrix, for high orders on short trials."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis.blocks import in_blocks
from ilcjax.analysis.lanes import first_failure
from ilcjax.matrices import mm, on_cpu
from ilcjax.operators.base import Operator, require_dense
from ilcjax.operators.convolution import impulse_response, is_toeplitz

_SECTIONS = 32
_ROUNDS = 9
_LANCZOS_STEPS = 48
_SMALLEST_FOR_LANCZOS = 300
_CERTIFIED = 2e-9


def largest_singular_value(M: Operator) -> Array:
    """Only the top eigenvalue of the Gram matrix is found: a third of the cost of an SVD."""
    gram, scale = _scaled_gram(M)
    if len(gram) == 1:
        return scale * jnp.sqrt(gram[0, 0])
    # A Toeplitz matrix's largest singular values cluster, which stalls Lanczos.
    suits_lanczos = len(gram) >= _SMALLEST_FOR_LANCZOS and not is_toeplitz(M)
    if suits_lanczos and gram.dtype == np.float64 and on_cpu():
        top = in_blocks(_by_lanczos, 1)(gram)
    else:
        top = _by_reduction(gram)
    return jnp.where(jnp.isfinite(scale), scale * jnp.sqrt(top), jnp.inf)


def margin(M: Operator, gamma: float) -> Array:
    """Positive if ‖M‖₂ < γ, negative if not, as when M overflows."""
    gram, scale = _scaled_gram(M)
    horizon, outputs, inputs = M.shape
    above_any = float(horizon**2 * outputs * inputs + 1)
    passed = _lies_below(gram, jnp.minimum(gamma / scale, above_any) ** 2)
    return jnp.where(jnp.isfinite(scale) & passed, 1, -1).astype(gram.dtype)


def _scaled_gram(M: Operator) -> tuple[Array, Array]:
    """The Gram matrix of M/scale. A non-finite M shows in the scale and never reaches LAPACK."""
    require_dense(M)
    entries = impulse_response(M.pruned()) if is_toeplitz(M) else M.dense_for_norm()
    scale = jnp.abs(entries).max()
    unit = jnp.where(jnp.isfinite(scale) & (scale > 0), entries / scale, 0)
    return _toeplitz_gram(unit) if is_toeplitz(M) else mm(unit, unit.T), scale


def _toeplitz_gram(taps: Array) -> Array:
    """M·Mᵀ in N² steps and without M: block (i, j) is block (i−1, j−1) plus tapᵢ·tapⱼᵀ."""
    horizon, outputs, _ = taps.shape
    size = horizon * outputs
    first_row = taps.reshape(size, -1).T

    def next_row(above: Array, tap: Array) -> tuple[Array, Array]:
        row = jnp.pad(above[:, :-outputs], [(0, 0), (outputs, 0)]) + mm(tap, first_row)
        return row, row

    rows = jax.lax.scan(next_row, jnp.zeros((outputs, size), taps.dtype), taps)[1]
    return rows.reshape(size, size)


def _lies_below(gram: Array, bound: Array) -> Array:
    shifted = bound * jnp.eye(len(gram), dtype=gram.dtype) - gram
    # The transpose of a symmetric matrix is already in LAPACK's order.
    return jax.lax.linalg.cholesky(shifted.T, symmetrize_input=False)[-1, -1] > 0


def _by_reduction(gram: Array) -> Array:
    _, diagonal, off_diagonal, _ = jax.lax.linalg.tridiagonal(gram.T, lower=True)
    return _top_of_tridiagonal(diagonal, off_diagonal)


def _by_lanczos(gram: Array) -> Array:
    """Lanczos bounds it from below and Cholesky from above. In a cluster they do not meet."""

    def step(carry: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        previous, vector, beta = carry
        image = jnp.dot(gram, vector) - beta * previous
        alpha = jnp.dot(image, vector)
        image = image - alpha * vector
        beta = jnp.linalg.norm(image)
        return (vector, image / beta, beta), (alpha, beta)

    start = np.random.default_rng(0).normal(size=len(gram))
    first = (jnp.zeros(len(gram)), jnp.asarray(start / np.linalg.norm(start)), jnp.zeros(()))
    alphas, betas = jax.lax.scan(step, first, length=_LANCZOS_STEPS)[1]
    top = _top_of_tridiagonal(alphas, betas[:-1])
    certified = _lies_below(gram, top * (1 + _CERTIFIED))
    return jax.lax.cond(certified, lambda: top, lambda: _by_reduction(gram))


def _top_of_tridiagonal(diagonal: Array, off_diagonal: Array) -> Array:
    """The largest eigenvalue, by Sturm's test at many shifts at once."""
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
