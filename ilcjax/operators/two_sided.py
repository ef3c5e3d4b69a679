"""The bounded inverse of a square system: one part runs forwards in time, the other backwards.

The inverse's poles are the system's zeros. One outside the unit circle explodes when it is run
forwards, but decays when it is run backwards. So the inverse's states are split in two sets, by a
circle that passes between the two kinds of zero.

The split comes from the matrix sign function, which needs no eigenvectors, and so is not troubled
by repeated zeros. How many states fall on each side depends on the numbers. To keep the shapes
fixed, each part has room for all, and its spare states are zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.core.matrices import mm
from ilcjax.operators.base import Operator
from ilcjax.operators.causal import Causal
from ilcjax.operators.pencil import ANCHOR, Anchored, Zeros, anchored, proper, zeros_of

# The dividing circle stays within these radii. Far from 1, a long delay would cost it many digits.
_INNERMOST, _OUTERMOST = 0.9, 1.2
_MOST_STEPS = 60


class TwoSided(NamedTuple):
    """The operator forwards + backwardsᵀ.

    Attributes:
        forwards: The part that holds the zeros inside the unit circle, and those on it.
        backwards: The transpose of the part that holds the others.
        inner: How many states of `forwards` are in use. `backwards` uses the rest of that order.
    """

    forwards: Causal
    backwards: Causal
    inner: Array

    @property
    def looks_ahead(self) -> Array:
        return self.inner < self.forwards.order

    def operator(self) -> Operator:
        return self.forwards + self.backwards.T

    def trimmed(self) -> Operator:
        """The same operator without its spare states. It must not be traced."""
        count, order = int(self.inner), self.forwards.order
        forwards = _first_states(self.forwards, count)
        if count == order:
            return forwards
        return forwards + _first_states(self.backwards, order - count).T


def two_sided_inverse(G: Operator) -> TwoSided:
    """The L with L(z)·G(z) = I, for an error that is zero before the trial and after it."""
    system = proper(G)
    pencil = anchored(system)
    inside, count = _inner_projector(pencil, zeros_of(system))
    unit = jnp.eye(len(inside), dtype=inside.dtype)

    def part(projector: Array, count: Array, divisor: Array) -> tuple[Array, ...]:
        """On these states: I, and then divisor⁻¹ applied to S, to the drive and to the output."""
        V, W = _factors(projector, count)
        used = unit * (jnp.arange(len(unit)) < count)[None]
        undo = jnp.linalg.inv(mm(W, divisor, V) + (unit - used))
        B, output = mm(undo, mm(W, pencil.drive)), mm(pencil.output, V)
        return used, mm(undo, mm(W, pencil.S, V)), B, mm(output, undo), mm(output, B)

    # Both A's are found as their differences from I, which hold a slow zero's digits.
    used, change, B, C, D = part(inside, count, pencil.K)
    rest, back, Bb, Cb, Db = part(unit - inside, len(unit) - count, pencil.S + pencil.K)
    horizon = G.shape[0]
    return TwoSided(
        Causal(used + change, B, C, D + ANCHOR * Db - pencil.direct, horizon),
        Causal((rest - back).T, -Cb.T, Bb.T, jnp.zeros_like(D), horizon),
        count,
    )


def _inner_projector(pencil: Anchored, zeros: Zeros) -> tuple[Array, Array]:
    """The projector on the states of the zeros in or on the circle, and their number."""
    sizes = jnp.abs(zeros.values)
    inner = jnp.where(sizes <= 1 + zeros.slack, sizes, 0).max(initial=_INNERMOST)
    outer = jnp.where(sizes > inner, sizes, jnp.inf).min(initial=_OUTERMOST)
    radius = jnp.sqrt(inner * outer)
    # Its eigenvalues are (zero − radius)/(zero + radius), which lie on the left for inner zeros.
    start = jnp.linalg.solve(pencil.S + (1 + radius) * pencil.K, pencil.S + (1 - radius) * pencil.K)
    # Each of Newton's steps squares zero/radius, so the gap tells how many are needed.
    steps = jnp.minimum(10 - jnp.log2(jnp.log(outer / inner)), _MOST_STEPS).astype(int)
    sign = jax.lax.fori_loop(0, steps, lambda _, X: (X + jnp.linalg.inv(X)) / 2, start)
    return (jnp.eye(len(sign), dtype=sign.dtype) - sign) / 2, (sizes <= inner).sum()


def _factors(projector: Array, rank: Array) -> tuple[Array, Array]:
    """V and W with V·W = projector and W·V = I, padded with zeros past the rank.

    Each step takes out the row and the column of the largest diagonal entry, which leaves a
    projector again. Unlike an orthogonal basis, this does not mix states of unlike units.
    """

    def take(left: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = jnp.abs(jnp.diagonal(left)).argmax()
        column = jnp.where(index < rank, left[:, pivot] / left[pivot, pivot], 0)
        row = jnp.where(index < rank, left[pivot], 0)
        return left - jnp.outer(column, row), (column, row)

    columns, rows = jax.lax.scan(take, projector, jnp.arange(len(projector)))[1]
    return columns.T, rows


def _first_states(system: Causal, count: int) -> Causal:
    A, B, C, D = system.matrices
    return Causal(A[:count, :count], B[:count], C[:, :count], D, system.horizon)
