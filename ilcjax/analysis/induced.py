"""The induced 1- and ∞-norms, and the norms of a map's powers."""

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis.norm2 import norm2
from ilcjax.core import size_limits
from ilcjax.core.checks import as_count
from ilcjax.operators import Convolution, Dense, Operator
from ilcjax.operators.base import require_dense
from ilcjax.operators.convolution import is_toeplitz


def norm1(M: Operator) -> Array:
    """The induced 1-norm, ‖M‖₁ = maxⱼ Σᵢ |Mᵢⱼ|: the lifted matrix's largest column sum.

    Below 1, the sum of the absolute errors falls in every trial.

    Args:
        M: An operator. Unless it is causal and constant, its lifted matrix is formed.

    Returns:
        The norm, a scalar.
    """
    return _absolute(M).sum(0).max()


def norm_inf(M: Operator) -> Array:
    """The induced ∞-norm, ‖M‖∞ = maxᵢ Σⱼ |Mᵢⱼ|: the lifted matrix's largest row sum.

    Below 1, the largest absolute error falls in every trial.

    Args:
        M: An operator. Unless it is causal and constant, its lifted matrix is formed.

    Returns:
        The norm, a scalar.

    Examples:
        >>> import ilcjax as ilc
        >>> import numpy as np
        >>> M = ilc.operators.Convolution(np.array([[[0.5]], [[-0.25]]]), lead=0, horizon=3)
        >>> float(ilc.norm_inf(M))
        0.75
    """
    return _absolute(M).sum(1).max()


def power(M: Operator, exponent: int) -> Operator:
    """Mᵏ, which takes the first trial's error to the error after k updates.

    Args:
        M: A square operator.
        exponent: k, a whole number.

    Returns:
        An operator of the same shape: a `Convolution` if M is causal and constant, else a `Dense`.

    Examples:
        >>> import ilcjax as ilc
        >>> import numpy as np
        >>> M = ilc.operators.Convolution(np.array([[[0.5]], [[-0.25]]]), lead=0, horizon=3)
        >>> ilc.power(M, 2).impulse_response().ravel().tolist()
        [0.25, -0.25, 0.0625]
    """
    count = as_count(exponent, "exponent", size_limits.TRIALS)
    columns = jax.lax.fori_loop(0, count, lambda _, columns: M.apply(columns), _identity(M))
    return _from_columns(M, columns)


def power_norms(M: Operator, count: int) -> Array:
    """‖Mᵏ‖₂ for k = 0 … count: the most that k updates can multiply any error by.

    A law that converges, but not monotonically, shows here how far the error can grow first.

    Args:
        M: A square operator.
        count: The last k.

    Returns:
        Shape (count + 1,), starting with 1. A norm that overflows or cannot be confirmed is
            infinite.
    """

    def step(columns: Array, _: None) -> tuple[Array, Array]:
        columns = M.apply(columns)
        return columns, norm2(_from_columns(M, columns))

    norms = jax.lax.scan(step, _identity(M), length=as_count(count, "count", size_limits.TRIALS))[1]
    return jnp.concatenate([jnp.ones(1, M.dtype), jnp.where(jnp.isnan(norms), jnp.inf, norms)])


def _absolute(M: Operator) -> Array:
    """A matrix with the same largest row and column sums."""
    if is_toeplitz(M):
        return jnp.abs(M.pruned().impulse_response()).sum(0)
    return jnp.abs(M.dense())


def _identity(M: Operator) -> Array:
    """The columns of I that fix a power of M: only the first block column, if M is Toeplitz."""
    horizon, channels, _ = M.shape
    width = channels if is_toeplitz(M) else require_dense(M) * channels
    return jnp.eye(horizon * channels, width, dtype=M.dtype).reshape(horizon, channels, width)


def _from_columns(M: Operator, columns: Array) -> Operator:
    if is_toeplitz(M):
        return Convolution(columns, 0, len(columns))
    return Dense(columns.reshape(-1, columns.shape[-1]), len(columns))
