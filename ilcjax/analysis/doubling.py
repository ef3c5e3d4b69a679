"""A bounded-real test in log N steps, for one channel and up to two states.

It joins segments of the trial, each time to twice the length. That loses digits on ill-conditioned
realisations, so it only proposes a norm, which `bounded_real.chandrasekhar` then proves.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis.bounded_real import System, normalised
from ilcjax.analysis.lanes import Matrix
from ilcjax.analysis.pivots import Gap, first_failure
from ilcjax.core.placement import on_cpu

# A segment's transition matrix F and its Gramians G and H, after its margin. Two segments that
# pass can be joined if I − G·H has positive eigenvalues.
_Segment: TypeAlias = tuple[Array, tuple[Matrix, Matrix, Matrix]]


def applies(system: System) -> bool:
    """To a constant system."""
    return len(system[0]) <= 2 and system[3].shape[:2] == (1, 1)


def test(system: System, gamma: Array, horizon: int) -> Gap:
    """For N > 1. The gap is the least eigenvalue in the join of the trial's two halves."""
    A, B, C, D = normalised(system, gamma, unrolled=True)
    d = D.data[0][0]
    r = 1 - d * d
    single = (
        A + (B @ C) * (d / r),
        (B @ B.T * (1 / r)).symmetric(),
        (C.T @ C * (1 / r)).symmetric(),
    )

    def doubled(segment: _Segment) -> _Segment:
        margin, (F, G, H) = segment
        V, pivot = _inverse_with_real_spectrum((G @ H).from_identity())
        V = V.stored()
        VF = (V @ F).stored()
        G, H = G + F @ (V @ G).symmetric() @ F.T, H + F.T @ (H @ VF)
        return first_failure(margin, pivot), (F @ VF, G.symmetric(), H.symmetric())

    def one_longer(segment: _Segment) -> _Segment:
        """The same join with a single step, whose Gramians have a rank of one."""
        (margin, (F, G, H)), (step, driven, _) = segment, single
        column, row = G @ C.T, C @ F
        pivot = r - (C @ column).data[0][0]
        share = jax.lax.optimization_barrier(1 / pivot)
        G = driven + step @ (G + column @ column.T * share).symmetric() @ step.T
        F, H = step @ (F + column @ row * share), H + row.T @ row * share
        return first_failure(margin, pivot), (F, G.symmetric(), H.symmetric())

    def follow_digit(segment: _Segment, is_one: Array) -> tuple[_Segment, None]:
        """Each binary digit of N doubles the segment, and a 1 then adds a single step."""
        return jax.lax.cond(is_one, one_longer, lambda same: same, doubled(segment)), None

    digits = jnp.array([digit == "1" for digit in bin(horizon // 2)[3:]], bool)
    # Written out, a GPU's branches are settled by the compiler.
    half = jax.lax.scan(follow_digit, (r, single), digits, unroll=not on_cpu())[0]
    margin, (_, G, _) = one_longer(half) if horizon % 2 else half
    return Gap(jnp.where(margin > 0, _least_eigenvalue((G @ half[1][2]).from_identity()), jnp.nan))


def _inverse_with_real_spectrum(X: Matrix) -> tuple[Matrix, Array]:
    """The inverse, and a number that is positive if all the eigenvalues are."""
    if len(X.data) == 1:
        return X.inverted()[0], X.data[0][0]
    (a, b), (c, d) = X.data
    determinant = a * d - b * c
    return Matrix([[d, -b], [-c, a]]) * (1 / determinant), jnp.minimum(determinant, a + d)


def _least_eigenvalue(X: Matrix) -> Array:
    if len(X.data) == 1:
        return X.data[0][0]
    (a, b), (c, d) = X.data
    return (a + d) / 2 - jnp.sqrt(jnp.maximum(((a - d) / 2) ** 2 + b * c, 0))
