"""The operator interface, its basic kinds, and the rules by which they combine.

- `Causal` is a state-space system, time-invariant or time-varying.
- `Convolution` is a finite impulse response, which may be non-causal.
- `Dense` is a lifted matrix with no structure.
- `Sum`, `Product` and `Adjoint` hold other operators, as an expression tree.

`+` and `@` merge their operands into one operator where that is exact on a finite trial. Two
state-space systems merge by their parallel or series connection. A causal impulse response merges
with another, or with a time-invariant state-space system, as lower triangular Toeplitz matrices are
closed under sums and products. Non-causal impulse responses merge in a sum. In a product they merge
only with a gain, because the signal between the two factors is cut off at the trial's ends.

An analysis asks an operator what it can do, and never what class it is. A new kind of operator
needs `shape`, `apply`, `apply_transpose` and `scaled`. The other methods have defaults that claim
no structure, so the analyses fall back on the lifted matrix. Overriding one allows a faster
algorithm.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core import size_limits
from ilcjax.core.aliases import NumericArray, Scalar
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import block, inverse, mm, mt, one_at_a_time
from ilcjax.core.pytrees import pytree, static
from ilcjax.operators import fourier
from ilcjax.operators.fourier import Basis, Form, View
from ilcjax.operators.simulation import run_system

Matrices: TypeAlias = tuple[Array, Array, Array, Array]  # (A, B, C, D)
_StateSets: TypeAlias = tuple[Array, Array]  # masks of the reached and the observed states

# These thresholds choose between equivalent computations, for speed.
# From this order on, a loop's arithmetic counts for more than its overhead. So `markov` takes one
# matrix product a step, `response` forms no inverse, and `_prune` tests whether it can stop early.
_LARGE_ORDER = 12
_UNROLLED_PRUNING_ORDER = 3  # up to this order, `_prune` takes at most two steps and needs no loop
_DIRECT_TAPS = 24  # up to this many, summing shifted copies of the signal is quicker than an FFT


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
        """A time-invariant operator's transfer matrix M(z).

        Args:
            z: Complex points, of shape (count,). The frequency ω is the point exp(jω).

        Returns:
            Shape (count, outputs, inputs).
        """
        raise NotImplementedError

    def impulse_response(self, count: int | None = None) -> Array:
        """The first block column, which determines a time-invariant causal operator.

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
        """The inverse, if forward substitution gives it without the lifted matrix.

        Returns:
            The inverse of a square causal recursion or list of taps, and otherwise None. It is
                not finite if a diagonal block is singular.
        """
        return None

    def written_out(self) -> "Operator":
        """The same operator with its impulse response computed, so that this is done only once.

        Returns:
            The taps of a time-invariant recursion. Any other operator stays as it is.
        """
        return self

    def untruncated(self) -> "Operator":
        """The operator before its impulse response was cut off at the trial's end.

        Returns:
            An operator with the same transfer function. It is this one if nothing was cut off.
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
        """The same operator without its structurally uncontrollable or unobservable states.

        Such a state does not affect the output. But if it were unstable it could overflow, and turn
        every result into NaN.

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
    """The horizon. An `InputError` is raised if the lifted matrix is too large to form."""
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
        return None if inner is None else Adjoint(inner)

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
        if left is None or right is None:
            return None
        return type(self)(left, right)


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
        left = right.T if self.mirrored else self.left.fourier(basis)
        return left.joined(right, Form.after)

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


@pytree
class Causal(Operator):
    """A state-space system that starts each trial from rest.

    x(n+1) = A·x(n) + B·u(n), y(n) = C·x(n) + D·u(n), from x(0) = 0, for n < N.
    A matrix with a further first axis, of length N, is time-varying.

    Attributes:
        A: Shape (order, order).
        B: Shape (order, inputs).
        C: Shape (outputs, order).
        D: Shape (outputs, inputs).
        horizon: The number of samples N.

    Examples:
        >>> import ilcjax as ilc
        >>> import numpy as np
        >>> one = np.ones((1, 1))
        >>> G = ilc.operators.Causal(0.5 * one, one, one, 2 * one, horizon=4)
        >>> G.markov().ravel().tolist()
        [2.0, 1.0, 0.5, 0.25]
    """

    A: Array
    B: Array
    C: Array
    D: Array
    horizon: int = static()

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.horizon, self.D.shape[-2], self.D.shape[-1]

    @property
    def order(self) -> int:
        """The number of states."""
        return self.A.shape[-1]

    @property
    def state_count(self) -> int:
        return self.order

    @property
    def matrices(self) -> Matrices:
        """(A, B, C, D)."""
        return self.A, self.B, self.C, self.D

    @property
    def causal(self) -> bool:
        return True

    @property
    def constant(self) -> bool:
        return all(matrix.ndim == 2 for matrix in self.matrices)

    def apply(self, signal: Array) -> Array:
        return run_system(self.matrices, signal)

    def apply_transpose(self, signal: Array) -> Array:
        return run_system((mt(self.A), mt(self.C), mt(self.B), mt(self.D)), signal, reverse=True)

    def markov(self, count: int | None = None) -> Array:
        """A time-invariant system's Markov parameters D, CB, CAB, …: its impulse response.

        Args:
            count: How many. By default N.

        Returns:
            Shape (count, outputs, inputs).
        """
        length, inputs = count or self.horizon, self.shape[2]
        if self.order >= _LARGE_ORDER:  # one product a step is quicker than a simulation's four
            A, B, C, D = (jnp.asarray(matrix, self.dtype) for matrix in self.matrices)
            states = jax.lax.scan(lambda x, _: (mm(A, x), x), B, length=length - 1)[1]
            return jnp.concatenate(
                [D[None], jnp.einsum("ij,njk->nik", C, states, precision="highest")]
            )
        impulse = jnp.zeros((length, inputs, inputs), self.dtype)
        return run_system(self.matrices, impulse.at[0].set(jnp.eye(inputs, dtype=self.dtype)))

    def impulse_response(self, count: int | None = None) -> Array:
        return self.markov(count)

    def state_space(self) -> "Causal":
        return self

    def causal_inverse(self) -> "Causal | None":
        return self.inverse() if self.shape[1] == self.shape[2] else None

    def written_out(self) -> Operator:
        return Convolution(self.markov(), 0, self.horizon) if self.constant else self

    def dense(self) -> Array:
        if not self.order:
            require_dense(self)
            horizon, outputs, inputs = self.shape
            blocks = self.D.reshape(-1, outputs, 1, inputs)
            on_diagonal = jnp.eye(horizon, dtype=bool)[:, None, :, None]
            return jnp.where(on_diagonal, blocks, 0).reshape(horizon * outputs, -1)
        if self.constant:
            return block_toeplitz(self.markov(), 0, require_dense(self))
        return super().dense()

    def diagonal(self) -> Array:
        return self.D

    def response(self, z: Array) -> Array:
        A, B, C, D = (matrix.astype(z.dtype)[None] for matrix in self.pruned().matrices)
        if not self.order:
            return jnp.broadcast_to(D, (len(z), *self.shape[1:]))
        if self.order == 2:  # by the adjugate, as one division is quicker than an inverse's four
            a, d = z[:, None, None] - A[:, :1, :1], z[:, None, None] - A[:, 1:, 1:]
            b, c, first, second = A[:, :1, 1:], A[:, 1:, :1], B[:, :1], B[:, 1:]
            states = d * first + b * second, c * first + a * second
            return (C[..., :1] * states[0] + C[..., 1:] * states[1]) / (a * d - b * c) + D
        pencil = z[:, None, None] * jnp.eye(self.order, dtype=z.dtype)[None] - A
        if self.order < _LARGE_ORDER:
            return mm(C, mm(inverse(pencil), B)) + D
        inputs = jnp.broadcast_to(B, (len(z), *B.shape[1:]))
        return mm(C, one_at_a_time(jnp.linalg.solve, pencil, inputs)) + D

    @property
    def edge_rank(self) -> int | None:
        return self.order if self.constant else None

    def fourier(self, basis: Basis) -> View:
        A, B, C, D = (jnp.asarray(matrix, basis.dtype) for matrix in self.matrices)
        return fourier.of_state_space(basis, A, B, C, D)

    def weighted(self, rate: Array) -> "Causal":
        return _NotUnrolled(
            jnp.exp(rate) * self.A, jnp.exp(rate) * self.B, self.C, self.D, self.horizon
        )

    def scaled(self, factor: Scalar) -> "Causal":
        return replace(self, C=cast(Array, factor * self.C), D=cast(Array, factor * self.D))

    def merged_product(self, left: Operator, right: Operator) -> Operator | None:
        after, before = left.state_space(), right.state_space()
        if after is None or before is None:
            return None
        return Causal(*series(after.matrices, before.matrices), self.horizon)

    def merged_sum(self, other: Operator) -> Operator | None:
        system = other.state_space()
        if system is None:
            return None
        return Causal(*parallel(self.matrices, system.matrices), self.horizon)

    def dual(self) -> "Causal":
        """The transpose, run in reversed time, which makes it causal again.

        Returns:
            The system (Aᵀ, Cᵀ, Bᵀ, Dᵀ). It has the same 2-norm.
        """

        def reversed_transpose(matrix: Array) -> Array:
            return mt(matrix[::-1] if matrix.ndim == 3 else matrix)

        A, B, C, D = map(reversed_transpose, self.matrices)
        return Causal(A, C, B, D, self.horizon)

    def inverse(self) -> "Causal":
        """The inverse of a square system with an invertible D. Its poles are this one's zeros.

        Returns:
            The system (A − B·D⁻¹·C, B·D⁻¹, −D⁻¹·C, D⁻¹).
        """
        D = inverse(self.D)
        C = -mm(D, self.C)
        return Causal(self.A + mm(self.B, C), mm(self.B, D), C, D, self.horizon)

    def pruned(self) -> "Causal":
        if not self.order:
            return self
        A, B, C = _prune(self.A, self.B, self.C)
        return replace(self, A=A, B=B, C=C)


@pytree
class _NotUnrolled(Causal):
    """A system whose time step is not written out in scalars.

    A weighted operator is applied to one sample of a sweep at a time. There is then no batch to
    vectorise over, and unrolling would only slow compiling.
    """

    def apply(self, signal: Array) -> Array:
        return run_system(self.matrices, signal, unroll=False)

    def apply_transpose(self, signal: Array) -> Array:
        transposes = (mt(self.A), mt(self.C), mt(self.B), mt(self.D))
        return run_system(transposes, signal, reverse=True, unroll=False)


def gain(matrix: NumericArray, horizon: int) -> Causal:
    """A gain without memory: y(n) = K(n)·x(n).

    Args:
        matrix: K, of shape (outputs, inputs), or (N, outputs, inputs) if it varies with time.
        horizon: The number of samples N.

    Returns:
        A system with no states.
    """
    matrix = jnp.asarray(matrix)
    return Causal(*stateless(matrix), horizon)


def stateless(D: NumericArray) -> Matrices:
    """(A, B, C, D) of a plain gain."""
    outputs, inputs = D.shape[-2:]
    empty = partial(jnp.zeros, dtype=D.dtype)
    return empty((0, 0)), empty((0, inputs)), empty((outputs, 0)), cast(Array, D)


def series(after: Sequence[NumericArray], before: Sequence[NumericArray]) -> Matrices:
    """(A, B, C, D) of the series connection after·before. The states of `after` come first."""
    (A1, B1, C1, D1), (A2, B2, C2, D2) = cast(tuple[Matrices, Matrices], (after, before))
    if not A1.shape[-1]:
        C = mm(D1, C2) if A2.shape[-1] else C1
        return A2, B2, C, mm(D1, D2)
    if not A2.shape[-1]:
        return A1, mm(B1, D2), C1, mm(D1, D2)
    A = block([[A1, mm(B1, C2)], [None, A2]])
    return A, block([[mm(B1, D2)], [B2]]), block([[C1, mm(D1, C2)]]), mm(D1, D2)


def parallel(first: Sequence[NumericArray], second: Sequence[NumericArray]) -> Matrices:
    """(A, B, C, D) of the parallel connection first + second."""
    (A1, B1, C1, D1), (A2, B2, C2, D2) = cast(tuple[Matrices, Matrices], (first, second))
    if not A1.shape[-1]:
        return A2, B2, C2, D1 + D2
    if not A2.shape[-1]:
        return A1, B1, C1, D1 + D2
    return block([[A1, None], [None, A2]]), block([[B1], [B2]]), block([[C1, C2]]), D1 + D2


@jax.jit
def _prune(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Zero the rows and columns of the structurally uncontrollable or unobservable states.

    This is a breadth-first search of the graph of non-zero entries, forwards from the inputs and
    backwards from the outputs. A state is kept if both searches reach it. No tolerance is involved,
    so the operator does not change.
    """

    def pattern(matrix: Array) -> Array:
        """Where the matrix is non-zero at any time."""
        return (matrix != 0).any(0) if matrix.ndim == 3 else matrix != 0

    A_pattern, B_pattern, C_pattern = map(pattern, (A, B, C))

    def spread(_: int, sets: _StateSets) -> _StateSets:
        reached, observed = sets
        return (
            reached | (A_pattern & reached[None, :]).any(1),
            observed | (A_pattern & observed[:, None]).any(0),
        )

    def still_growing(pair: tuple[_StateSets, _StateSets]) -> Array:
        current, previous = pair
        return (jnp.stack(current) != jnp.stack(previous)).any()

    def grow(pair: tuple[_StateSets, _StateSets]) -> tuple[_StateSets, _StateSets]:
        current, _ = pair
        return spread(0, current), current

    order = len(A_pattern)
    start = (B_pattern.any(1), C_pattern.any(0))
    if order < _LARGE_ORDER:
        unroll = order <= _UNROLLED_PRUNING_ORDER
        reached, observed = jax.lax.fori_loop(0, order - 1, spread, start, unroll=unroll)
    else:  # most large systems are settled after a step or two
        empty = (jnp.zeros(order, bool), jnp.zeros(order, bool))
        reached, observed = jax.lax.while_loop(still_growing, grow, (start, empty))[0]
    kept = (reached & observed)[:, None]
    return jnp.where(kept & kept.T, A, 0), jnp.where(kept, B, 0), jnp.where(kept.T, C, 0)


@pytree
class Convolution(Operator):
    """A finite impulse response: `y(n) = Σₖ taps[k]·x(n + lead − k)`.

    The input is zero outside the trial. `toeplitz` makes one from any taps and any lead.

    Attributes:
        taps: Shape (count, outputs, inputs).
        lead: The advance of the first tap in samples, from 0 to count − 1. It is causal if 0.
        horizon: The number of samples N.
        uncut: If the taps are a longer response cut off at the trial's end, the operator that they
            came from. Cutting changes nothing within a trial, but would change the frequency
            response.
    """

    taps: Array
    lead: int = static()
    horizon: int = static()
    uncut: Operator | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.horizon, self.taps.shape[-2], self.taps.shape[-1]

    @property
    def causal(self) -> bool:
        return self.lead == 0

    @property
    def constant(self) -> bool:
        return True

    @property
    def tap_count(self) -> int:
        return len(self.taps)

    @property
    def T(self) -> "Convolution":
        lead = len(self.taps) - 1 - self.lead
        uncut = None if self.uncut is None else Adjoint(self.uncut)
        return Convolution(mt(self.taps[::-1]), lead, self.horizon, uncut)

    def apply(self, signal: Array) -> Array:
        count = len(self.taps)
        columns = signal if signal.ndim == 3 else signal[..., None]
        if count <= _DIRECT_TAPS:
            padded = jnp.pad(columns, [(count - 1 - self.lead, self.lead), (0, 0), (0, 0)])
            terms = [
                mm(tap[None], padded[start : start + self.horizon])
                for start, tap in enumerate(self.taps[::-1])
            ]
            result = sum(terms[1:], terms[0])
        elif columns.shape[-1] >= self.horizon:
            # An FFT would fill the lifted matrix's exact zeros with round-off.
            result = multiply_lifted(self.dense(), columns)
        else:
            # The least power of two that holds the full convolution, so that nothing wraps round.
            size = 1 << (self.horizon + count - 2).bit_length()
            spectrum = mm(jnp.fft.rfft(self.taps, size, 0), jnp.fft.rfft(columns, size, 0))
            result = jnp.fft.irfft(spectrum, size, 0)[self.lead : self.lead + self.horizon]
        return result if signal.ndim == 3 else result[..., 0]

    def apply_transpose(self, signal: Array) -> Array:
        return self.T.apply(signal)

    def dense(self) -> Array:
        return block_toeplitz(self.taps, self.lead, require_dense(self))

    def diagonal(self) -> Array:
        return self.taps[self.lead]

    def response(self, z: Array) -> Array:
        if self.uncut:
            return self.uncut.response(z)
        points = z[:, None, None]
        start = jnp.zeros((len(z), *self.shape[1:]), z.dtype)
        backwards = 1 / points
        horner = jax.lax.scan(
            lambda total, tap: (total * backwards + tap[None], None),
            start,
            self.taps.astype(z.dtype),
            reverse=True,
        )[0]
        return horner * points**self.lead

    def impulse_response(self, count: int | None = None) -> Array:
        length = count or self.horizon
        taps = self.taps[:length]
        return jnp.pad(taps, [(0, length - len(taps)), (0, 0), (0, 0)])

    def convolution(self) -> "Convolution":
        return self

    def untruncated(self) -> Operator:
        return self.uncut or self

    def causal_inverse(self) -> "Convolution | None":
        if not self.causal or self.shape[1] != self.shape[2]:
            return None
        # The inverse's taps are the power series of 1/M(z), found by long division.
        taps = self.impulse_response()
        first = inverse(taps[0])

        def long_division(remainder: Array, _: None) -> tuple[Array, Array]:
            tap = mm(first, remainder[0])
            return jnp.roll(remainder - mm(taps, tap[None]), -1, 0), tap

        start = jnp.zeros_like(taps).at[0].set(jnp.eye(len(first), dtype=taps.dtype))
        quotient = jax.lax.scan(long_division, start, length=len(taps))[1]
        return replace(self, taps=quotient, uncut=Reciprocal(self.untruncated()))

    @property
    def edge_rank(self) -> int:
        return (len(self.taps) - 1) * self.shape[1]

    def fourier(self, basis: Basis) -> View:
        return fourier.of_taps(basis, jnp.asarray(self.taps, basis.dtype), self.lead)

    def weighted(self, rate: Array) -> "Convolution":
        lags = jnp.arange(len(self.taps), dtype=self.dtype) - self.lead
        return replace(self, taps=self.taps * jnp.exp(rate * lags)[:, None, None], uncut=None)

    def scaled(self, factor: Scalar) -> "Convolution":
        taps = cast(Array, factor * self.taps)
        uncut = None if self.uncut is None else self.uncut.scaled(factor)
        return replace(self, taps=taps, uncut=uncut)

    def merged_product(self, left: Operator, right: Operator) -> Operator | None:
        other = right if left is self else left
        system = other.state_space()
        if not ((system or other.convolution()) and other.constant):
            return None
        uncut = Product(left.untruncated(), right.untruncated())
        if system and not system.order:  # a gain multiplies each tap
            D = system.D[None]
            taps = mm(self.taps, D) if left is self else mm(D, self.taps)
            return replace(self, taps=taps, uncut=uncut if self.uncut else None)
        if not (self.causal and other.causal):
            return None  # a non-causal factor meets the trial's end, so the product is not Toeplitz
        return Convolution(left.apply(right.impulse_response()), 0, self.horizon, uncut)

    def merged_sum(self, other: Operator) -> Operator | None:
        system, term = other.state_space(), other.convolution()
        if system and system.constant:
            if not system.order:
                term = Convolution(system.D[None], 0, self.horizon)
            elif self.causal:
                term = Convolution(system.markov(), 0, self.horizon, system)
        if term is None:
            return None
        lead = max(self.lead, term.lead)
        causal_count = max(len(part.taps) - part.lead for part in (self, term))

        def aligned(part: Convolution) -> Array:
            before, after = lead - part.lead, causal_count - (len(part.taps) - part.lead)
            return jnp.pad(part.taps, [(before, after), (0, 0), (0, 0)])

        uncut = None
        if self.uncut or term.uncut:
            uncut = Sum(self.untruncated(), term.untruncated())
        return Convolution(aligned(self) + aligned(term), lead, self.horizon, uncut)

    def shift_register(self) -> Causal:
        """The causal taps, in state-space form.

        Returns:
            A system whose state holds the past inputs.
        """
        taps = self.taps[self.lead :]
        count, outputs, inputs = taps.shape
        order = (count - 1) * inputs
        if not order:
            return gain(taps[0], self.horizon)
        A = jnp.eye(order, k=-inputs, dtype=taps.dtype)
        B = jnp.eye(order, inputs, dtype=taps.dtype)
        C = taps[1:].transpose(1, 0, 2).reshape(outputs, order)
        return Causal(A, B, C, taps[0], self.horizon)


@pytree
class Reciprocal(Operator):
    """factor·inner(z)⁻¹, as a transfer function only.

    It is the `uncut` of an inverted impulse response, and cannot be applied to a signal.
    """

    inner: Operator
    factor: Array | float = 1.0

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.inner.shape

    def response(self, z: Array) -> Array:
        return self.factor * inverse(self.inner.response(z))

    def scaled(self, factor: Scalar) -> "Reciprocal":
        return Reciprocal(self.inner, cast(Array, factor * self.factor))


def is_toeplitz(operator: Operator) -> bool:
    """Whether it is causal and time-invariant, so that its matrix is lower triangular Toeplitz."""
    return operator.causal and operator.constant
