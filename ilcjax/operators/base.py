"""The operator interface, and the operators that only combine others.

An analysis asks an operator what it can do, and never what class it is. A new kind of operator
needs `shape`, `apply`, `apply_transpose` and `scaled`. The other methods have defaults that claim
no structure, so the analyses fall back on the lifted matrix. Each one that is overridden opens a
faster way.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core import size_limits
from ilcjax.core.aliases import Scalar
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import mm, mt
from ilcjax.core.pytrees import pytree, static
from ilcjax.operators.fourier import Basis, Form, View

if TYPE_CHECKING:
    from ilcjax.operators.causal import Causal
    from ilcjax.operators.convolution import Convolution


class Operator:
    """A linear map from signals of shape (N, inputs) to signals of shape (N, outputs).

    It stands for its lifted matrix, of shape (N·outputs, N·inputs), which is formed only on demand.
    Operators combine like matrices, with `@`, `+`, `-`, scalar `*` and `.T`. They are pytrees, so
    they pass through `jax.jit`, `jax.vmap` and `jax.grad`. Their structure picks each analysis's
    algorithm.

    Attributes:
        shape: (N, outputs, inputs).
        causal: Whether the lifted matrix is block lower triangular by construction.
        constant: Whether every part is time-invariant, so that there is a frequency response.
        dtype: The floating type of its numbers.
        state_count: The number of states, summed over its parts.
        tap_count: How many samples of its impulse response can differ from zero.
        edge_rank: The rank by which it differs from its periodic version, if it has one.
        T: The transpose.

    Examples:
        The error map I − 0.5·G of a proportional law:

        >>> import ilcjax as ilc
        >>> import numpy as np
        >>> G = ilc.operators.toeplitz(np.array([[[1.0]], [[0.5]]]), lead=0, horizon=2)
        >>> M = ilc.operators.identity(1, horizon=2) - 0.5 * G
        >>> M.shape, M.causal
        ((2, 1, 1), True)
        >>> M.dense().tolist()
        [[0.5, 0.0], [-0.25, 0.5]]
    """

    __array_ufunc__ = None  # so that `numpy_scalar * operator` reaches __rmul__

    @property
    def shape(self) -> tuple[int, int, int]:
        """(N, outputs, inputs), where N is the horizon."""
        raise NotImplementedError

    @property
    def causal(self) -> bool:
        """Whether the lifted matrix is block lower triangular by construction."""
        return False

    @property
    def constant(self) -> bool:
        """Whether every part is time-invariant, so that there is a frequency response."""
        return False

    @property
    def dtype(self) -> np.dtype:
        """The floating type of its numbers."""
        return jnp.result_type(*jax.tree.leaves(self))

    @property
    def state_count(self) -> int:
        """The number of states, summed over all the state-space systems that it holds."""
        return sum(child.state_count for child in children(self))

    @property
    def tap_count(self) -> int:
        """How many samples of its impulse response can differ from zero."""
        return self.shape[0]

    def apply(self, signal: Array) -> Array:
        """The output y = M·x, from rest.

        Args:
            signal: x, of shape (N, inputs), or (N, inputs, columns) for several signals at once.

        Returns:
            Shape (N, outputs), or (N, outputs, columns).
        """
        raise NotImplementedError

    def apply_transpose(self, signal: Array) -> Array:
        """The product Mᵀ·y.

        Args:
            signal: y, of shape (N, outputs) or (N, outputs, columns).

        Returns:
            Shape (N, inputs), or (N, inputs, columns).
        """
        raise NotImplementedError

    def dense(self) -> Array:
        """The lifted matrix. Block (i, j) takes the input at sample j to the output at sample i.

        Returns:
            Shape (N·outputs, N·inputs).

        Raises:
            InputError: If the matrix is too large to form.
        """
        horizon, outputs, inputs = self.shape
        size = require_dense(self) * inputs
        columns = jnp.eye(size, dtype=self.dtype).reshape(horizon, inputs, size)
        return self.apply(columns).reshape(horizon * outputs, size)

    def diagonal(self) -> Array:
        """A causal operator's diagonal blocks, which are its direct feedthrough.

        Returns:
            Shape (outputs, inputs), or (N, outputs, inputs) if they vary with time.
        """
        raise NotImplementedError

    def response(self, z: Array) -> Array:
        """A constant operator's transfer matrix M(z).

        Args:
            z: Complex points, of shape (count,). The frequency ω is the point exp(jω).

        Returns:
            Shape (count, outputs, inputs).
        """
        raise NotImplementedError

    def impulse_response(self, count: int | None = None) -> Array:
        """The first block column of a constant causal operator, which fixes all the others.

        Args:
            count: How many samples, at most N. By default N.

        Returns:
            Shape (count, outputs, inputs).
        """
        horizon, _, inputs = self.shape
        impulse = jnp.zeros((horizon, inputs, inputs), self.dtype)
        return self.apply(impulse.at[0].set(jnp.eye(inputs, dtype=self.dtype)))[:count]

    def state_space(self) -> "Causal | None":
        """The operator as one state-space recursion, for the algorithms that need (A, B, C, D).

        Returns:
            Itself if it is one recursion, and otherwise None. Nothing is converted.
        """
        return None

    def convolution(self) -> "Convolution | None":
        """The operator as one list of taps, for the algorithms that need those.

        Returns:
            Itself if it is held as taps, and otherwise None. Nothing is converted.
        """
        return None

    def causal_inverse(self) -> "Operator | None":
        """The inverse, where it can be had one sample after another, without the lifted matrix.

        Returns:
            The inverse of a square causal recursion or list of taps, and otherwise None. It is
                not finite if a diagonal block is singular.
        """
        return None

    def written_out(self) -> "Operator":
        """The same operator with its impulse response computed, so that this is done only once.

        Returns:
            The taps of a constant recursion. Any other operator stays as it is.
        """
        return self

    def untruncated(self) -> "Operator":
        """The operator whose transfer function this one has.

        Returns:
            Itself, unless it is an impulse response that was cut off at the trial's end.
        """
        return self

    @property
    def edge_rank(self) -> int | None:
        """The rank by which it differs from its periodic version, or None if it has none.

        The periodic version treats the trial as one period of an endless signal.
        """
        return None

    def fourier(self, basis: Basis) -> View:
        """The operator as a diagonal plus a low rank. It must be pruned, and have an `edge_rank`.

        Args:
            basis: The Fourier basis for this horizon.

        Returns:
            That form, for any exponential weighting of the samples.
        """
        raise NotImplementedError

    def weighted(self, rate: Array) -> "Operator | None":
        """W·M·W⁻¹, where W multiplies sample n by exp(rate·n). It has the same eigenvalues.

        Args:
            rate: A real number.

        Returns:
            The weighted operator, or None if it could be applied only through W, which overflows.
        """
        return None

    def scaled(self, factor: Scalar) -> "Operator":
        """The multiple factor·M, which `*` calls.

        Args:
            factor: A real number.

        Returns:
            An operator of the same shape.
        """
        raise NotImplementedError

    def pruned(self) -> "Operator":
        """The same operator without hidden states: those that no input reaches or no output sees.

        An unstable hidden state would overflow, and turn every result into NaN.

        Returns:
            An operator of the same form, with zeros in those states' rows and columns.
        """
        return self

    def refactorised(self) -> "Operator":
        """The same operator, with any factorisation in it computed again from its data.

        Returns:
            An operator whose stored factors agree with its data, after those have been changed.
        """
        return self

    def merged_product(self, left: "Operator", right: "Operator") -> "Operator | None":
        """`left @ right` as one operator of this kind. `@` asks each of the two in turn.

        Args:
            left: The factor that acts last.
            right: The factor that acts first. One of the two is this operator.

        Returns:
            The product, or None if this kind cannot hold it exactly.
        """
        return None

    def merged_sum(self, other: "Operator") -> "Operator | None":
        """`self + other` as one operator of this kind. `+` asks each of the two in turn.

        Args:
            other: An operator of the same shape.

        Returns:
            The sum, or None if this kind cannot hold it exactly.
        """
        return None

    @property
    def T(self) -> "Operator":
        """The transpose. That of a causal operator runs backwards in time."""
        return Adjoint(self)

    def __matmul__(self, right: "Operator") -> "Operator":
        if self.shape[0] != right.shape[0] or self.shape[2] != right.shape[1]:
            raise InputError(f"cannot chain operators of shapes {self.shape} and {right.shape}")
        merged = self.merged_product(self, right) or right.merged_product(self, right)
        return merged or Product(self, right, self._transposes(right))

    def _transposes(self, other: "Operator") -> bool:
        """Whether this operator was made by transposing the other."""
        return False

    def __add__(self, other: "Operator") -> "Operator":
        if self.shape != other.shape:
            raise InputError(f"cannot add operators of shapes {self.shape} and {other.shape}")
        return self.merged_sum(other) or other.merged_sum(self) or Sum(self, other)

    def __mul__(self, factor: Scalar) -> "Operator":
        return self.scaled(factor)

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self.scaled(-1)

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other


def require_dense(operator: Operator) -> int:
    """The horizon, if the lifted matrix is small enough to form."""
    horizon, outputs, inputs = operator.shape
    what = "this analysis needs the lifted matrix, whose size (horizon × channels)"
    size_limits.require_within(
        horizon * max(outputs, inputs), size_limits.DENSE_SIZE, what, "horizon"
    )
    return horizon


def multiply_lifted(matrix: Array, signal: Array) -> Array:
    """A lifted matrix times a signal of shape (N, channels) or (N, channels, columns)."""
    horizon, channels, *columns = signal.shape
    return mm(matrix, signal.reshape(horizon * channels, -1)).reshape(horizon, -1, *columns)


@pytree
class Dense(Operator):
    """An operator given by its lifted matrix. It has no structure, so its analyses cost N³.

    Attributes:
        matrix: Shape (N·outputs, N·inputs), with all the channels of sample 0 first.
        horizon: The number of samples N.
    """

    matrix: Array
    horizon: int = static()

    @property
    def shape(self) -> tuple[int, int, int]:
        rows, columns = self.matrix.shape
        return self.horizon, rows // self.horizon, columns // self.horizon

    def apply(self, signal: Array) -> Array:
        return multiply_lifted(self.matrix, signal)

    def apply_transpose(self, signal: Array) -> Array:
        return multiply_lifted(self.matrix.T, signal)

    def dense(self) -> Array:
        return self.matrix

    def scaled(self, factor: Scalar) -> Operator:
        return Dense(cast(Array, factor) * self.matrix, self.horizon)


@pytree
class Adjoint(Operator):
    """The transpose of `inner`."""

    inner: Operator

    @property
    def shape(self) -> tuple[int, int, int]:
        horizon, outputs, inputs = self.inner.shape
        return horizon, inputs, outputs

    @property
    def constant(self) -> bool:
        return self.inner.constant

    @property
    def T(self) -> Operator:
        return self.inner

    def apply(self, signal: Array) -> Array:
        return self.inner.apply_transpose(signal)

    def apply_transpose(self, signal: Array) -> Array:
        return self.inner.apply(signal)

    def dense(self) -> Array:
        return self.inner.dense().T

    def response(self, z: Array) -> Array:
        return mt(self.inner.response(1 / z))

    @property
    def edge_rank(self) -> int | None:
        return self.inner.edge_rank

    def fourier(self, basis: Basis) -> View:
        return self.inner.fourier(basis).T

    def pruned(self) -> Operator:
        return Adjoint(self.inner.pruned())

    def refactorised(self) -> Operator:
        return Adjoint(self.inner.refactorised())

    def weighted(self, rate: Array) -> Operator | None:
        inner = self.inner.weighted(-rate)
        return inner and Adjoint(inner)

    def scaled(self, factor: Scalar) -> Operator:
        return Adjoint(self.inner.scaled(factor))

    def _transposes(self, other: Operator) -> bool:
        return self.inner is other


@pytree
class _Pair(Operator):
    """What a product and a sum have in common."""

    left: Operator
    right: Operator

    @property
    def shape(self) -> tuple[int, int, int]:
        return *self.left.shape[:2], self.right.shape[2]

    @property
    def causal(self) -> bool:
        return self.left.causal and self.right.causal

    @property
    def constant(self) -> bool:
        return self.left.constant and self.right.constant

    @property
    def edge_rank(self) -> int | None:
        left, right = self.left.edge_rank, self.right.edge_rank
        return None if left is None or right is None else left + right

    def pruned(self) -> Operator:
        return replace(self, left=self.left.pruned(), right=self.right.pruned())

    def refactorised(self) -> Operator:
        return replace(self, left=self.left.refactorised(), right=self.right.refactorised())

    def weighted(self, rate: Array) -> Operator | None:
        left, right = self.left.weighted(rate), self.right.weighted(rate)
        return left and right and type(self)(left, right)


@pytree
class Product(_Pair):
    """`left @ right`, where the two could not be merged.

    `mirrored` says that the left factor is the right one's transpose, so that they can share work.
    """

    mirrored: bool = static(default=False)

    def apply(self, signal: Array) -> Array:
        return self.left.apply(self.right.apply(signal))

    def apply_transpose(self, signal: Array) -> Array:
        return self.right.apply_transpose(self.left.apply_transpose(signal))

    def dense(self) -> Array:
        horizon, inner, inputs = self.right.shape
        columns = self.right.dense().reshape(horizon, inner, horizon * inputs)
        return self.left.apply(columns).reshape(-1, horizon * inputs)

    def diagonal(self) -> Array:
        return mm(self.left.diagonal(), self.right.diagonal())

    def response(self, z: Array) -> Array:
        return mm(self.left.response(z), self.right.response(z))

    def fourier(self, basis: Basis) -> View:
        right = self.right.fourier(basis)
        return (right.T if self.mirrored else self.left.fourier(basis)).joined(right, Form.after)

    def scaled(self, factor: Scalar) -> Operator:
        return Product(self.left.scaled(factor), self.right)


@pytree
class Sum(_Pair):
    """`left + right`, where the two could not be merged."""

    def apply(self, signal: Array) -> Array:
        return self.left.apply(signal) + self.right.apply(signal)

    def apply_transpose(self, signal: Array) -> Array:
        return self.left.apply_transpose(signal) + self.right.apply_transpose(signal)

    def dense(self) -> Array:
        return self.left.dense() + self.right.dense()

    def diagonal(self) -> Array:
        return self.left.diagonal() + self.right.diagonal()

    def response(self, z: Array) -> Array:
        return self.left.response(z) + self.right.response(z)

    def fourier(self, basis: Basis) -> View:
        return self.left.fourier(basis).joined(self.right.fourier(basis), Form.plus)

    def scaled(self, factor: Scalar) -> Operator:
        return Sum(self.left.scaled(factor), self.right.scaled(factor))


def children(operator: Operator) -> list[Operator]:
    """The operators that this one holds directly."""
    return [value for value in vars(operator).values() if isinstance(value, Operator)]


def parts(operator: Operator) -> list[Operator]:
    """The operator and all those that it is made of."""
    return [operator, *(part for child in children(operator) for part in parts(child))]


def block_toeplitz(taps: Array, lead: int, horizon: int) -> Array:
    """The lifted matrix whose block (i, j) is taps[i - j + lead], and zero outside the taps."""
    count, outputs, inputs = taps.shape
    # Lags from N-1 down to -(N-1), so that each block row is one contiguous window.
    padding = (horizon - 1 - lead, horizon + lead - count, 0)
    lags = jax.lax.pad(taps, jnp.zeros((), taps.dtype), [padding, (0, 0, 0), (0, 0, 0)])[::-1]
    strip = lags.transpose(1, 0, 2).reshape(outputs, -1)
    starts = (horizon - 1 - jnp.arange(horizon)) * inputs
    rows = jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(strip, start, horizon * inputs, 1))
    return rows(starts).reshape(horizon * outputs, horizon * inputs)
