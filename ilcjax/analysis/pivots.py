"""What a bounded-real test keeps of its pivots, with one number of each kind for each lane."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

_SCALE = 2.0**40


class Sign(NamedTuple):
    """The least that a test can keep.

    Attributes:
        margin: Positive if all the pivots were, at most zero if one was not, and NaN if the
            arithmetic overflowed first.
    """

    margin: Array

    @classmethod
    def of_none(cls, like: Array) -> Self:
        return cls(jnp.ones_like(like))

    def after(self, pivot: Array) -> "Sign":
        return Sign(first_failure(self.margin, pivot))


class Tally(NamedTuple):
    """The pivots of I − MᵀM/γ² also tell where the singular values lie.

    After the first failure they may have lost their digits. So they can guide a search, but only
    the `margin` proves anything.

    Attributes:
        failures: How many pivots were not positive, which is how many singular values exceed γ.
        product: Of the pivots, divided by `_SCALE` as often as was needed to keep it in range.
        scalings: How often that was. A logarithm of each pivot would take far longer.
    """

    failures: Array
    product: Array
    scalings: Array

    @classmethod
    def of_none(cls, like: Array) -> Self:
        return cls(jnp.zeros_like(like), jnp.ones_like(like), jnp.zeros_like(like))

    def after(self, pivot: Array) -> "Tally":
        overflowed = jnp.isnan(pivot) & (self.failures == 0)
        failures = jnp.where(overflowed, jnp.nan, self.failures + (pivot <= 0))
        product = jnp.abs(self.product * pivot)
        large, small = product > _SCALE, product < 1 / _SCALE
        product = jnp.where(large, product / _SCALE, jnp.where(small, product * _SCALE, product))
        return Tally(failures, product, self.scalings + large - small)

    @property
    def log_determinant(self) -> Array:
        return jnp.log(self.product) + self.scalings * math.log(_SCALE)

    @property
    def margin(self) -> Array:
        """As that of a `Sign`."""
        return 0.5 - self.failures


class Gap(NamedTuple):
    """From a test that can tell how narrowly it passed or failed.

    Attributes:
        size: Smooth in γ, and zero at the norm. It is NaN where the test failed by far.
    """

    size: Array

    @property
    def margin(self) -> Array:
        """As that of a `Sign`, but an overflow counts as a failure."""
        return jnp.where(jnp.isnan(self.size), -1, self.size)


Kept = Sign | Tally


def after_all(kept: Kept, pivots: list[Array]) -> Kept:
    for pivot in pivots:
        kept = kept.after(pivot)
    return kept


def first_failure(margin: Array, pivot: Array) -> Array:
    """The new pivot while all before it were positive, and otherwise the first that was not.

    After a failure a recursion may overflow, which must not replace the verdict.
    """
    return jnp.where(margin > 0, pivot, margin)
