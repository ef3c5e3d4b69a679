"""The spectral radius of an iteration map."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis import look_ahead, methods
from ilcjax.analysis.batching import in_groups
from ilcjax.analysis.tolerances import MARGINAL
from ilcjax.core import size_limits
from ilcjax.core.matrices import eigenvalues
from ilcjax.operators import Operator
from ilcjax.operators.base import require_dense

Real = Array | float


def rho(M: Operator) -> Array:
    """The spectral radius, ρ(M) = max |eigenvalue|.

    Learning converges if and only if it is below 1. The error may still grow for many trials first,
    which `monotonic` rules out. For a causal M the radius is read from the diagonal blocks. For any
    other it is the outermost eigenvalue that a search finds, and has no derivative. `analyse`
    proves the verdict as well.

    Args:
        M: A square operator.

    Returns:
        The radius, a scalar, or NaN where it cannot be trusted.

    Examples:
        >>> import ilcjax as ilc
        >>> import numpy as np
        >>> M = ilc.operators.Convolution(np.array([[[0.5]], [[-0.25]]]), lead=0, horizon=3)
        >>> float(ilc.rho(M))
        0.5
    """
    if M.causal:
        return block_radius(M.diagonal())
    M = jax.lax.stop_gradient(M)
    if not methods.has_fast_radius(M):
        return _in_numpy(M, jnp.array(True))

    def search(M: Operator) -> Array:
        value = radius_and_proof(look_ahead.norm_and_radius(M, False, False, "always"))[0]
        if M.shape[0] * M.shape[1] > size_limits.EIGENVALUE_SIZE:
            return value
        missing = jnp.isnan(value)
        return jax.lax.cond(missing, lambda: _in_numpy(M, missing), lambda: value)

    return in_groups(search, 1)(M)


def radius_and_proof(found: look_ahead.NormAndRadius) -> tuple[Array, Array]:
    """The radius or NaN, and 1 if it is proven below 1, −1 if above, else 0."""
    value, error = found.eigenvalue, found.error
    proof = jnp.where(found.bound < 1, 1, jnp.where(value - error > 1, -1, 0))
    return reported_radius(value, error, found.outermost, jnp), proof.astype(jnp.int8)


def reported_radius(value: Real, error: Real, outermost: Real, xp: ModuleType) -> Array:
    """An eigenvalue within its error of the unit circle counts as on it, if that error is tiny."""
    value = xp.where(xp.abs(value - 1) <= error, xp.where(error < MARGINAL, 1, np.nan), value)
    return xp.where(outermost, value, np.nan)


def block_radius(blocks: Array) -> Array:
    """The radius of a block triangular matrix, from its diagonal blocks."""
    size = jnp.abs(blocks if blocks.shape[-1] == 1 else eigenvalues(blocks)).max()
    # So near to 1, the side is decided by rounding.
    return jnp.where((size < 1) & (size > 1 - 8 * jnp.finfo(size.dtype).eps), 1, size)


def dense_pair(M: Operator) -> tuple[Array, Array]:
    """The lifted matrix by columns and by rows. They differ by the round-off of forming it."""
    horizon, channels = require_dense(M), M.shape[1]
    columns = jnp.eye(horizon * channels, dtype=M.dtype).reshape(horizon, channels, -1)
    return M.dense(), M.apply_transpose(columns).reshape(horizon * channels, -1).T


def _in_numpy(M: Operator, wanted: Array) -> Array:
    """The radius by `dense_radius.py`, called from compiled code.

    Under vmap both sides of a `cond` may run, so `wanted` tells NumPy which samples to skip.
    """
    horizon = M.shape[0]

    def solve(*arrays: np.ndarray) -> np.ndarray:
        from ilcjax.analysis.dense_radius import trusted_radius  # SciPy is slow to import

        matrix, twin, wanted = map(np.asarray, arrays)
        value = trusted_radius(matrix, twin, horizon, prove=False).value if wanted else np.nan
        return np.asarray(value, matrix.dtype)

    result = jax.ShapeDtypeStruct((), M.dtype)
    return jax.pure_callback(solve, result, *dense_pair(M), wanted, vmap_method="sequential")
