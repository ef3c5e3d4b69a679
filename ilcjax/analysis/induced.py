"""The induced 1- and ∞-norms, and the norms of a map's powers."""

from typing import Any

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
    """The largest column sum of |M|."""
    return _absolute(M).sum(0).max()


def norm_inf(M: Operator) -> Array:
    """The largest row sum of |M|."""
    return _absolute(M).sum(1).max()


def power(M: Operator, exponent: int) -> Operator:
    """Mᵏ. A constant causal map stays Toeplitz: its first column is convolved k times."""
    count = as_count(exponent, "exponent", size_limits.TRIALS)
    columns = jax.lax.fori_loop(0, count, lambda _, columns: M.apply(columns), _identity(M))
    return _from_columns(M, columns)


def power_norms(M: Operator, count: int) -> Array:
    """‖Mᵏ‖₂ for k = 0 … count: the most that k updates can multiply any error by."""

    def step(columns: Array, _: Any) -> tuple[Array, Array]:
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
    horizon, channels, _ = M.shape
    width = channels if is_toeplitz(M) else require_dense(M) * channels
    return jnp.eye(horizon * channels, width, dtype=M.dtype).reshape(horizon, channels, width)


def _from_columns(M: Operator, columns: Array) -> Operator:
    if is_toeplitz(M):
        return Convolution(columns, 0, len(columns))
    return Dense(columns.reshape(-1, columns.shape[-1]), len(columns))
