"""What the two kinds of fit share: checking their settings, and the finished matrices."""

from contextlib import AbstractContextManager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ilcjax.core.errors import InputError, shorten
from ilcjax.fitting.regression import Candidate, Regression
from ilcjax.fitting.search import MOST_ASKED

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_REAL = (int, float, np.integer, np.floating)
_ORDERS = range(1, MOST_ASKED + 1)


def checked_settings(dt: float, order: int | None) -> tuple[float, int | None]:
    if not isinstance(dt, _REAL) or not 0 < dt < np.inf:
        raise InputError(f"must be a positive number, not {shorten(dt)}", "dt")
    if order is None:
        return float(dt), None
    if isinstance(order, bool) or not isinstance(order, _REAL) or order not in _ORDERS:
        cause = f"must be a whole number from 1 to {MOST_ASKED}, not {shorten(order)}"
        raise InputError(cause, "order")
    return float(dt), int(order)


def one_thread() -> AbstractContextManager[object]:
    """Faster on such thin matrices, and the same on any number of cores."""
    return _libraries().limit(limits=1)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()  # finding them takes as long as a small fit's step


def assembled(
    data: Regression, model: Candidate, output_sizes: np.ndarray, input_sizes: np.ndarray
) -> Matrices:
    """A, B, C and D with the delay's states, for the response output_size·G·input_size."""
    (A, C), (B, D) = model.pair, data.input_matrices(model)
    if data.outputs <= data.inputs:
        A, B, C, D = transposed(_delayed(transposed((A, B, C, D)), model.timing.delay))
    else:
        A, B, C, D = _delayed((A, B, C, D), model.timing.delay)
    B, C, D = B * input_sizes, output_sizes[:, None] * C, output_sizes[:, None] * D * input_sizes
    balance = np.sqrt(np.linalg.norm(B) / np.linalg.norm(C)) or 1.0
    return A, B / balance, C * balance, D


def transposed(matrices: Matrices) -> Matrices:
    A, B, C, D = matrices
    return A.T, C.T, B.T, D.T


def _delayed(matrices: Matrices, samples: int) -> Matrices:
    A, B, C, D = matrices
    for _ in range(samples):
        states, inputs = B.shape
        A = np.block([[A, B], [np.zeros((inputs, states + inputs))]])
        B, C, D = np.eye(states + inputs)[:, states:], np.hstack([C, D]), np.zeros_like(D)
    return A, B, C, D
