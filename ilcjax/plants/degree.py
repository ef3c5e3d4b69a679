"""Telling a plant's first true Markov parameter from round-off, at any scale."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core.matrices import mm
from ilcjax.core.pytrees import is_traced
from ilcjax.core.schedules import during
from ilcjax.plants.base import NO_RESPONSE

LAGS_IN_DOUBT = 8
_VARYING_LAGS = 16
_ROUND_OFF = 500  # in units of the machine epsilon
# Converting a model subtracts numbers near 1, which leaves a residue of about this many epsilons.
_RESIDUE = 64
_JUMP_AFTER_RESIDUE = 1e3  # a sampled plant's own response starts more gently
_DOUBTFUL_JUMP = 1e4


def leading_residue(num: Sequence[float | Array], den: Sequence[float | Array]) -> int:
    """How many of a discrete numerator's first coefficients are what a conversion left of zeros."""
    if is_traced(num):
        return 0
    sizes = np.abs(np.asarray(num))
    scale = max((abs(float(value)) for value in den if not is_traced(value)), default=1)
    before = np.maximum.accumulate(sizes)[:-1]
    small = (before > 0) & (before <= _RESIDUE * np.finfo(float).eps * scale)
    starts = np.flatnonzero(small & (sizes[1:] >= _JUMP_AFTER_RESIDUE * before))
    return int(starts[-1]) + 1 if starts.size else 0


def doubt(taps: np.ndarray, shift: int) -> list[str]:
    """A note, if the first few judged Markov parameters are tiny beside the next one."""
    sizes = np.abs(taps).max((1, 2))
    before = np.maximum.accumulate(sizes)[:-1]
    for lag in np.flatnonzero((before > 0) & (sizes[1:] >= _DOUBTFUL_JUMP * before))[-1:].tolist():
        return [
            f"The shift is {shift}, because the response there ({sizes[0]:.2g}) is too large to be "
            f"round-off. But at lag {shift + lag + 1} it jumps to {sizes[lag + 1]:.2g}; if the "
            f"plant only starts there, set shift = {shift + lag + 1}."
        ]
    return []


def of_markov(sizes: Any, suspect: Any = False) -> Any:
    """The relative degree from |Markov parameters| of shape (lags, outputs).

    A start is round-off if the next parameter dwarfs all of it. The test is relative and for each
    output apart, so units do not matter. A `suspect` parameter needs a smaller jump after it,
    and one as small as a conversion's residue a smaller one still.
    """
    xp: Any = jnp if is_traced(sizes, suspect) else np
    eps = float(np.finfo(sizes.dtype).eps)
    running = jax.lax.cummax(sizes) if xp is jnp else np.maximum.accumulate(sizes)
    pad = [(1, 0), (0, 0)]
    before = xp.pad(running[:-1], pad)
    doubted = xp.pad(xp.cumprod((sizes == 0) | suspect, axis=0)[:-1], pad) > 0
    share = xp.where(doubted, eps**0.5, _ROUND_OFF * eps)
    residue = before <= _RESIDUE * np.finfo(float).eps
    share = xp.where(residue, xp.maximum(share, 1 / _DOUBTFUL_JUMP), share)
    starts = (sizes > 0) & (before < np.inf) & (before <= share * sizes)
    last = xp.where(starts, xp.arange(len(sizes))[:, None], -1).max(0)
    degree = xp.where(last < 0, NO_RESPONSE, last).min()
    return degree if xp is jnp else int(degree)


def of_matrices(matrices: Any, horizon: int) -> Any:
    """In NumPy for constant data, so that a plant built outside a trace has a plain int."""
    A, B, C, D = matrices
    if not is_traced(B, C, D) and B.ndim == C.ndim == D.ndim == 2 and not np.any(D):
        first = np.abs(C @ B).max(1)
        least = 1e-6 * np.abs(C).max(1, initial=0) * np.abs(B).max(initial=0)
        if np.any(first > np.maximum(least, _RESIDUE * np.finfo(float).eps)):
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
