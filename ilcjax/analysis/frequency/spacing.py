"""Frequencies from 0 to π, which lie closer together the nearer they are to a pole.

The frequencies take equal steps in the *length* ∫ dω/r(ω), where

    1/r(ω) = taps + Σⱼ 1/(dⱼ + |ω − θⱼ|),

for poles at the angles θⱼ and the distances dⱼ from the unit circle. Between two neighbouring
angles r is a harmonic sum of linear functions, and so is concave. Its chords therefore lie below
it, and using them in its place can only make the steps shorter. Along a chord the frequencies form
a geometric sequence, so the integral is inverted in closed form.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

# Where the chords start, as shares of the way from one angle to the next. Near a pole r bends most.
_KNOTS = np.array([0, 1 / 64, 1 / 8, 1 / 2, 7 / 8, 63 / 64])
_CHORD_EXCESS = 1.5  # the chords lengthen a pole's share of the integral by less than this factor
_EXTRA_TAPS = 8  # the length counts this many more poles at zero, so that no stretch is left bare


class PolePositions(NamedTuple):
    """The poles' angles, from 0 to π, and their distances from the unit circle."""

    angles: Array
    distances: Array


def longest(poles: int, taps: int, dtype: DTypeLike) -> float:
    """The length if every pole is as near to the circle as round-off allows, with some to spare."""
    each = 2 * np.log(np.pi / float(jnp.finfo(dtype).eps))
    return float(np.pi * (taps + _EXTRA_TAPS) + _CHORD_EXCESS * each * poles)


class Spacing(NamedTuple):
    """The chords of r.

    Attributes:
        knots: The frequencies at their ends.
        lengths: The length from 0 to each knot.
        growths: The logarithm of the factor by which r grows along each chord.
    """

    knots: Array
    lengths: Array
    growths: Array

    @classmethod
    def of(cls, poles: PolePositions, taps: int) -> "Spacing":
        """The spacing for these poles, and for `taps` more at zero or infinity."""
        dtype = poles.angles.dtype
        eps = jnp.finfo(dtype).eps
        ends = jnp.pad(jnp.sort(poles.angles), 1, constant_values=(0, np.pi))
        knots = ends[:-1, None] + jnp.diff(ends)[:, None] * _KNOTS.astype(dtype)[None]
        knots = jnp.append(knots, ends[-1:])
        away = jnp.clip(poles.distances, eps, 1)[:, None] + abs(knots[None] - poles.angles[:, None])
        r = 1 / (taps + _EXTRA_TAPS + (1 / away).sum(0))
        growths = jnp.log(r[1:] / r[:-1])
        growths = jnp.where(jnp.abs(growths) < eps, eps, growths)  # a level chord would give 0/0
        lengths = jnp.diff(knots) / r[:-1] * growths / jnp.expm1(growths)
        return cls(knots, jnp.pad(jnp.cumsum(lengths), (1, 0)), growths)

    @property
    def length(self) -> Array:
        """The whole length, from 0 to π."""
        return self.lengths[-1]

    def at(self, shares: Array) -> Array:
        """The frequencies at these shares of the whole length, each from 0 to 1."""
        wanted = shares * self.length
        chord = (self.lengths[1:-1, None] < wanted[None]).sum(0, dtype=wanted.dtype).astype(int)
        start, stop, growth = self.lengths[chord], self.lengths[chord + 1], self.growths[chord]
        along = (wanted - start) / jnp.where(stop > start, stop - start, 1)
        share = jnp.expm1(along * growth) / jnp.expm1(self.growths)[chord]
        omega = self.knots[chord] + share * jnp.diff(self.knots)[chord]
        return jnp.where(shares < 1, omega, np.pi)
