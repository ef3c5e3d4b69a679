"""Telling a plant's first true Markov parameter from round-off, at any scale."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ilcjax.arrays import during, is_traced
from ilcjax.matrices import mm
from ilcjax.plants.base import NO_RESPONSE

_VARYING_LAGS = 16
_ROUND_OFF = 500  # in units of the machine epsilon


def of_markov(sizes: Any, suspect: Any = False) -> Any:
    """The relative degree from |Markov parameters| of shape (lags, outputs).

    A start is round-off if the next parameter dwarfs all of it. The test is relative and for each
    output apart, so units do not matter. A `suspect` parameter needs a smaller jump after it.
    """
    xp: Any = jnp if is_traced(sizes, suspect) else np
    eps = float(np.finfo(sizes.dtype).eps)
    running = jax.lax.cummax(sizes) if xp is jnp else np.maximum.accumulate(sizes)
    pad = [(1, 0), (0, 0)]
    before = xp.pad(running[:-1], pad)
    doubted = xp.pad(xp.cumprod((sizes == 0) | suspect, axis=0)[:-1], pad) > 0
    starts = (
        (sizes > 0)
        & (before < np.inf)
        & (before <= xp.where(doubted, eps**0.5, _ROUND_OFF * eps) * sizes)
    )
    last = xp.where(starts, xp.arange(len(sizes))[:, None], -1).max(0)
    degree = xp.where(last < 0, NO_RESPONSE, last).min()
    return degree if xp is jnp else int(degree)


def of_matrices(matrices: Any, horizon: int) -> Any:
    """In NumPy for constant data, so that a plant built outside a trace has a plain int."""
    A, B, C, D = matrices
    if not is_traced(B, C, D) and B.ndim == C.ndim == D.ndim == 2 and not np.any(D):
        first = np.abs(C @ B).max(1)
        if np.any(first > 1e-6 * np.abs(C).max(1, initial=0) * np.abs(B).max(initial=0)):
            return 1
    A, B, C, D = jax.lax.stop_gradient((A, B, C, D)) if is_traced(A, B, C, D) else (A, B, C, D)
    varying = any(matrix.ndim == 3 for matrix in (A, B, C, D))
    xp: Any = jnp if is_traced(A, B, C, D) else np
    eps = float(np.finfo(D.dtype).eps)

    def at(matrix: Any, lag: int) -> Any:
        if xp is jnp or matrix.ndim == 2:
            return during(matrix, lag, horizon)
        return matrix[np.minimum(np.arange(lag, lag + horizon), len(matrix) - 1)]

    def by_output(matrix: Any) -> Any:
        largest = xp.abs(matrix).max(-1, initial=0)
        return largest.max(0) if largest.ndim == 2 else largest

    multiply = mm if xp is jnp else np.matmul

    def step(state: Any, lag: int) -> tuple[Any, Any]:
        row = at(C, lag)
        value = multiply(row, state)
        cancelled = xp.abs(value) <= 50 * eps * multiply(xp.abs(row), xp.abs(state))
        size = by_output(xp.where(cancelled, 0, value))
        suspect = size <= 10 * eps * by_output(row) * xp.abs(state).max(initial=0)
        return multiply(at(A, lag), state), (size, suspect)

    order, state = A.shape[-1], at(B, 0)
    if xp is jnp and not varying and order > 2:
        sizes, suspect = jax.lax.scan(lambda x, _: step(x, 0), state, length=order)[1]
    else:
        found = []
        with np.errstate(all="ignore"):
            for lag in range(1, 1 + (min(order, _VARYING_LAGS) if varying else order)):
                state, pair = step(state, lag)
                found.append(pair)
        sizes, suspect = (
            xp.reshape(xp.asarray([pair[i] for pair in found], kind), (-1, D.shape[-2]))
            for i, kind in enumerate((D.dtype, bool))
        )
    direct = by_output(at(D, 0))[None]
    return of_markov(xp.concatenate([direct, sizes]), xp.concatenate([direct < 0, suspect]))
