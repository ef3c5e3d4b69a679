"""The spectral radius of an iteration map."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.matrices import eigenvalues
from ilcjax.operators import Operator
from ilcjax.operators.base import require_dense


def rho(M: Operator) -> Array:
    """The spectral radius. Learning converges if and only if it is below 1.

    For a causal M it is read from the diagonal blocks. Any other M goes to a dense eigensolver on
    the host, has no derivative, and gives NaN where the result cannot be trusted.
    """
    if M.causal:
        return block_radius(M.diagonal())

    horizon = M.shape[0]

    def on_host(*matrices: np.ndarray) -> np.ndarray:
        from ilcjax.analysis.dense_radius import trusted_radius  # SciPy is slow to import

        matrix, twin = map(np.asarray, matrices)
        return np.asarray(trusted_radius(matrix, twin, horizon, prove=False).value, matrix.dtype)

    result = jax.ShapeDtypeStruct((), M.dtype)
    pair = dense_pair(jax.lax.stop_gradient(M))
    return jax.pure_callback(on_host, result, *pair, vmap_method="sequential")


def block_radius(blocks: Array) -> Array:
    size = jnp.abs(blocks if blocks.shape[-1] == 1 else eigenvalues(blocks)).max()
    # So near to 1, the side is decided by rounding.
    return jnp.where((size < 1) & (size > 1 - 8 * jnp.finfo(size.dtype).eps), 1, size)


def dense_pair(M: Operator) -> tuple[Array, Array]:
    """The lifted matrix by columns and by rows. They differ by the round-off of forming it."""
    horizon, channels = require_dense(M), M.shape[1]
    columns = jnp.eye(horizon * channels, dtype=M.dtype).reshape(horizon, channels, -1)
    return M.dense(), M.apply_transpose(columns).reshape(horizon * channels, -1).T
