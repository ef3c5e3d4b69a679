"""A verdict from the powers of a diagonal plus a low rank, where its own norm gives none.

‖Mᵏ‖ < 1 proves convergence, and |trace Mᵏ| above the matrix's size proves divergence. Squaring
doubles the rank, so each square is cut back to a fixed rank, and what is lost joins its error.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.matrices import mm
from ilcjax.operators.fourier import Form, flat

_MOST_SQUARINGS = 30
_SPARE_RANK = 24


def verdict(form: Form, error: Array) -> Array:
    """1 if the spectral radius is below 1, −1 if above, else 0. `error` bounds the form's own."""
    channels, _, _, bins = form.diagonal.shape
    size, eps = 2 * channels * bins, jnp.finfo(error.dtype).eps
    rank = min(form.rank + _SPARE_RANK, size)

    def square(carry: tuple[Form, Array, Array, Array]) -> tuple[Form, Array, Array, Array]:
        power, error, _, count = carry
        (left, U), (right, V) = (jnp.linalg.qr(flat(part).T) for part in power[1:])
        first, values, second = jnp.linalg.svd(mm(U, V.T), full_matrices=False)
        kept = mm((first * values)[:, :rank].T, left.T), mm(second[:rank], right.T)
        power = Form(power.diagonal, *(part.reshape(rank, 2, channels, bins) for part in kept))
        norm = jnp.sqrt((power.diagonal**2).sum((0, 1, 2)).max()) + values[0]
        error = error + values[rank:].max(initial=0) + rank * eps * norm
        trace = 2 * jnp.trace(power.diagonal[:, 0]).sum() + (kept[0] * kept[1]).sum()
        found = jnp.select([norm + error < 1, jnp.abs(trace) > size * (1 + error)], [1, -1], 0)
        error = jnp.where(error < norm, error * (2 * norm + error), jnp.inf)
        return power.after(power), error, found, count + 1

    def open_question(carry: tuple[Form, Array, Array, Array]) -> Array:
        _, error, found, count = carry
        return (found == 0) & (error < 1e100) & (count <= _MOST_SQUARINGS)

    spare = [(0, 2 * rank - form.rank), (0, 0), (0, 0), (0, 0)]
    start = Form(form.diagonal, jnp.pad(form.left, spare), jnp.pad(form.right, spare))
    return jax.lax.while_loop(open_question, square, (start, error, jnp.array(0), jnp.array(0)))[2]
