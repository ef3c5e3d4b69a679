"""Non-causal operators as a causal part plus the transpose of another.

Sums and products stay in this form (Eidelman and Gohberg, "On a new class of structured
matrices"), at a cost linear in the horizon, so that ‖M‖₂ needs no lifted matrix.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ilcjax.core.matrices import mm, mt, time_scan
from ilcjax.operators.base import Adjoint, Operator, Product, Sum
from ilcjax.operators.causal import Causal, gain, parallel, series
from ilcjax.operators.convolution import Convolution
from ilcjax.operators.least_squares import LeastSquares


class Split(NamedTuple):
    """The operator whose lower triangle is `lower` and whose upper triangle is `upper`ᵀ.

    Both hold the diagonal: upper.D is the transpose of lower.D.
    """

    lower: Causal
    upper: Causal

    @property
    def T(self) -> "Split":
        return Split(self.upper, self.lower)


def orders(operator: Operator) -> tuple[int, int] | None:
    """The orders of the two parts, or None for an operator without this structure."""
    match operator:
        case Causal():
            return operator.order, 0
        case Convolution(taps=taps, lead=lead):
            return (len(taps) - 1 - lead) * taps.shape[-1], lead * taps.shape[-2]
        case Adjoint(inner=inner):
            found = orders(inner)
            return found and (found[1], found[0])
        case Product(left=left, right=right) | Sum(left=left, right=right):
            first, second = orders(left), orders(right)
            return first and second and (first[0] + second[0], first[1] + second[1])
        case LeastSquares() if operator.recursive is not None:
            return orders(operator.recursive)
    return None


def split(operator: Operator) -> Split:
    match operator:
        case Causal():
            return Split(operator, gain(mt(operator.D), operator.horizon))
        case Convolution():
            return Split(operator.shift_register(), operator.T.shift_register())
        case Adjoint(inner=inner):
            return split(inner).T
        case Sum(left=left, right=right):
            pairs = zip(split(left), split(right))
            return Split(*(Causal(*parallel(a.matrices, b.matrices), a.horizon) for a, b in pairs))
        case Product(left=left, right=right):
            return multiply(split(left), split(right))
        case LeastSquares() if operator.recursive is not None:
            return split(operator.recursive)
    raise TypeError(f"{type(operator).__name__} has no semiseparable form")


def multiply(left: Split, right: Split) -> Split:
    past = _cross_gramian(left.lower, right.upper)
    future = _cross_gramian(left.upper.dual(), right.lower.dual())
    future = None if future is None else future[::-1]
    return Split(
        _lower_product(left, right, past, future),
        _lower_product(right.T, left.T, *(x if x is None else mt(x) for x in (past, future))),
    )


def _cross_gramian(first: Causal, second: Causal) -> Array | None:
    """X(n), with X(0) = 0 and X(n+1) = A₁X(n)A₂ᵀ + B₁B₂ᵀ."""
    if not (first.order and second.order):
        return None

    def step(X: Array, A1: Array, B1: Array, A2: Array, B2: Array) -> tuple[Array, Array]:
        return mm(A1, X, mt(A2)) + mm(B1, mt(B2)), X

    start = jnp.zeros((first.order, second.order), jnp.result_type(first.dtype, second.dtype))
    return time_scan(step, start, (first.A, first.B, second.A, second.B), first.horizon)[1]


def _lower_product(left: Split, right: Split, past: Array | None, future: Array | None) -> Causal:
    """The lower triangle of a product: the causal parts in series, plus the paths that turn."""
    first, second = left.lower, right.lower
    result = Causal(*series(first.matrices, second.matrices), first.horizon)
    if past is not None:
        entering = mm(past, mt(right.upper.C))
        extra = jnp.pad(mm(first.A, entering), [(0, 0), (0, second.order), (0, 0)])
        result = replace(result, B=result.B + extra, D=result.D + mm(first.C, entering))
    if future is not None:
        leaving = mm(mt(left.upper.B), future)
        extra = jnp.pad(mm(leaving, second.A), [(0, 0), (0, 0), (first.order, 0)])
        result = replace(result, C=result.C + extra, D=result.D + mm(leaving, second.B))
    return result
