"""Small matrices with the samples on the last axis.

vmap puts the samples first, where a 2×2 product cannot use vector instructions. The bounded-real
tests are therefore written for a block of samples ("lanes"), and `across_lanes` lets vmap reach
them. Only elementwise arithmetic is used, so the same code suits a GPU.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.core.matrices import on_cpu
from ilcjax.core.pytrees import pytree


@pytree
class Matrix:
    """One matrix per lane: an array (rows, columns, lanes), or nested lists of (lanes,) arrays.

    The lists are about twice as fast at low order; the array compiles quickly at any order.
    """

    data: Any

    @staticmethod
    def of(array: Array, unrolled: bool) -> "Matrix":
        """Leading axes, such as time, stay in each entry for a scan to remove."""
        if not unrolled:
            return Matrix(array)
        rows, columns = array.shape[-3:-1]
        return Matrix([[array[..., i, j, :] for j in range(columns)] for i in range(rows)])

    @property
    def unrolled(self) -> bool:
        return isinstance(self.data, list)

    @property
    def T(self) -> "Matrix":
        if self.unrolled:
            return Matrix([list(column) for column in zip(*self.data)])
        return Matrix(jnp.swapaxes(self.data, 0, 1))

    def __add__(self, other: "Matrix") -> "Matrix":
        return jax.tree.map(jnp.add, self, other)

    def __sub__(self, other: "Matrix") -> "Matrix":
        return jax.tree.map(jnp.subtract, self, other)

    def __abs__(self) -> "Matrix":
        return jax.tree.map(jnp.abs, self)

    def __mul__(self, factor: Array) -> "Matrix":
        return jax.tree.map(lambda entry: entry * jnp.broadcast_to(factor, entry.shape), self)

    def __matmul__(self, other: "Matrix") -> "Matrix":
        if self.unrolled:
            columns = other.T.data
            return Matrix([[_dot(row, column) for column in columns] for row in self.data])
        inner = range(len(other.data))
        product = Matrix(_dot([self.data[:, k, None] for k in inner], other.data[:, None]))
        return product.stored() if len(inner) > 1 else product

    def stored(self) -> "Matrix":
        """Unless told to store it, XLA computes a matrix again inside each of its users."""
        return jax.lax.optimization_barrier(self)

    def from_identity(self) -> "Matrix":
        """I − self"""
        if self.unrolled:
            rows = enumerate(self.data)
            return Matrix([[int(i == j) - x for j, x in enumerate(row)] for i, row in rows])
        return Matrix(jnp.eye(len(self.data), dtype=self.data.dtype)[..., None] - self.data)

    def symmetric(self) -> "Matrix":
        """A matrix that should be symmetric, made so: a recursion can amplify what is left."""
        if self.unrolled:
            size = range(len(self.data))
            return Matrix([[self.data[min(i, j)][max(i, j)] for j in size] for i in size])
        whole = self.stored()
        return Matrix((whole.data + whole.T.data) / 2)

    def inverted(self) -> tuple["Matrix", Array]:
        """A symmetric matrix's inverse, and a pivot that is positive if it is positive definite."""
        size = len(self.data)
        entries = [[self.data[i][j] for j in range(size)] for i in range(size)]
        margin = entries[0][0]
        for k in range(size):
            margin = first_failure(margin, entries[k][k]) if k else margin
            reciprocal = 1 / entries[k][k]
            column = [entries[i][k] for i in range(size)]
            row = [entry * reciprocal for entry in entries[k]]
            for i in range(size):
                entries[i] = [entries[i][j] - column[i] * row[j] for j in range(size)]
                entries[i][k] = -column[i] * reciprocal
            entries[k] = [*row[:k], reciprocal, *row[k + 1 :]]
        data = entries if self.unrolled else jnp.stack([jnp.stack(row) for row in entries])
        return Matrix(data), margin


def first_failure(margin: Array, pivot: Array) -> Array:
    """Keep the first pivot that is not positive. What follows it is noise, perhaps NaN."""
    return jnp.where(margin > 0, pivot, margin)


def _dot(left: Any, right: Any) -> Array:
    terms = [entry * right[k] for k, entry in enumerate(left)]
    return sum(terms[1:], terms[0])


def across_lanes(kernel: Callable[..., Array], lanes: int) -> Callable[..., Array]:
    """A function of one sample, from a kernel whose arguments and result end in a lane axis.

    Under vmap the batch becomes the lanes: on a CPU `lanes` at a time, which stay in cache.
    """

    def in_groups(*arrays: Array) -> Array:
        count = arrays[0].shape[-1]
        if count <= lanes:
            return kernel(*arrays)
        padding = -count % lanes

        def blocks(array: Array) -> Array:
            padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, padding)], mode="edge")
            return jnp.moveaxis(padded.reshape(*array.shape[:-1], -1, lanes), -2, 0)

        result = jax.lax.map(lambda part: kernel(*part), [blocks(a) for a in arrays])
        return jnp.moveaxis(result, 0, -2).reshape(*result.shape[1:-1], count + padding)[
            ..., :count
        ]

    @jax.custom_batching.custom_vmap
    def batch(*arrays: Array) -> Array:
        return in_groups(*arrays) if on_cpu() else kernel(*arrays)

    @batch.def_vmap
    def _(size: int, batched: Any, *arrays: Array) -> tuple[Array, bool]:
        def merged(array: Array, is_batched: bool) -> Array:
            full = array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
            return jnp.moveaxis(full, 0, -2).reshape(*full.shape[1:-1], size * full.shape[-1])

        result = batch(*map(merged, arrays, batched))
        split = result.reshape(*result.shape[:-1], size, result.shape[-1] // size)
        return jnp.moveaxis(split, -2, 0), True

    return lambda *arrays: batch(*(array[..., None] for array in arrays))[..., 0]
