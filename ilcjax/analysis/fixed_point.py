"""Where a converging iteration ends."""

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.operators import Operator, identity

_DIRECT_SIZE = 3000  # the most rows of a lifted matrix that is solved directly


def fixed_point(M: Operator, drive: Array) -> Array:
    """The u with u = M·u + drive. NaN if the iterative solver of long trials does not reach it."""
    horizon, channels, _ = M.shape
    gap = identity(channels, horizon, M.dtype) - M
    if system := gap.state_space():
        return system.inverse().apply(drive)
    if horizon * channels <= _DIRECT_SIZE:
        return jnp.linalg.solve(gap.dense(), drive.ravel()).reshape(drive.shape)
    precision = float(jnp.finfo(M.dtype).eps)
    u = jax.scipy.sparse.linalg.gmres(
        gap.apply, drive, tol=precision**0.75, restart=40, maxiter=25
    )[0]
    reached = jnp.linalg.norm(gap.apply(u) - drive) <= precision**0.5 * jnp.linalg.norm(drive)
    return jnp.where(reached, u, jnp.nan)
