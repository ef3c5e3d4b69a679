"""Operators that carry a matrix made ahead of time, where a whole batch can share the work."""

from typing import Any

from jax import Array

from ilcjax.arrays import pytree
from ilcjax.operators.base import Dense, Operator


@pytree
class Formed(Dense):
    """An operator with its lifted matrix."""

    source: Operator

    @property
    def constant(self) -> bool:
        return self.source.constant

    def response(self, z: Array) -> Array:
        return self.source.response(z)

    def scaled(self, factor: Any) -> Operator:
        return Formed(factor * self.matrix, self.horizon, self.source.scaled(factor))


@pytree
class Rotated(Operator):
    """An operator with its lifted matrix times an orthogonal one, which is cheaper to form."""

    source: Operator
    rotated: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.source.shape

    @property
    def constant(self) -> bool:
        return self.source.constant

    def apply(self, signal: Array) -> Array:
        return self.source.apply(signal)

    def apply_transpose(self, signal: Array) -> Array:
        return self.source.apply_transpose(signal)

    def dense(self) -> Array:
        return self.source.dense()

    def dense_for_norm(self) -> Array:
        return self.rotated

    def response(self, z: Array) -> Array:
        return self.source.response(z)

    def scaled(self, factor: Any) -> Operator:
        return Rotated(self.source.scaled(factor), factor * self.rotated)
