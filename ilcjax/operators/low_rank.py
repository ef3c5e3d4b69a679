"""An operator that passes through a few numbers."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from ilcjax.core.aliases import Scalar
from ilcjax.core.pytrees import pytree
from ilcjax.operators.base import Operator


@pytree
class LowRank(Operator):
    """The map x ↦ Σⱼ leftⱼ·⟨rightⱼ, x⟩.

    Attributes:
        left: Shape (N, outputs, rank).
        right: Shape (N, inputs, rank).
    """

    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.left), self.left.shape[1], self.right.shape[1]

    def apply(self, signal: Array) -> Array:
        return jnp.tensordot(self.left, products(self.right, signal), 1, precision="highest")

    def apply_transpose(self, signal: Array) -> Array:
        return LowRank(self.right, self.left).apply(signal)

    def scaled(self, factor: Scalar) -> Operator:
        return LowRank(cast(Array, factor * self.left), self.right)


def products(signals: Array, other: Array) -> Array:
    """The inner product of each signal of (N, channels, count) with one other, or several."""
    return jnp.tensordot(signals, other, ((0, 1), (0, 1)), precision="highest")
