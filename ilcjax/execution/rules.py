"""JAX's primitive operations in NumPy, with the semantics of the StableHLO specification.

A *rule* takes an `Operation` and its parameters, and returns a function of the operands. It names
every parameter that it understands. Where it, or its function, cannot be sure of giving XLA's
answer, it raises an error, and the operation is compiled. That covers a parameter that a later JAX
adds, and the values on which NumPy and XLA disagree, such as an integer divided by zero.

Results differ from XLA's by round-off, and by what round-off decides: the sign of a sum that is
zero, and the order or signs in a decomposition. XLA also takes subnormal numbers for zero, where
NumPy follows IEEE 754. `tests/test_rules.py` compares every rule with XLA.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend.core import Primitive, primitives
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers

Function: TypeAlias = Callable[..., object]
Rule: TypeAlias = Callable[..., Function]
Amendment: TypeAlias = Callable[["Operation", Function], Function]
Axes: TypeAlias = Sequence[int]

# These parameters say where to compute, or make promises. The result's type is known anyway.
_IRRELEVANT = frozenset(
    {"sharding", "out_sharding", "preferred_element_type", "weak_type"}
    | {"dtype", "new_dtype", "index_dtype", "input_dtype"}
    | {"unique_indices", "indices_are_sorted"}
)
_UNLESS_SET = frozenset({"accuracy", "out_dtype", "algorithm", "implementation"})
_TYPES = frozenset(map(np.dtype, "?bhilqBHILQfdFD"))  # all but the floats of 16 bits or fewer
_LARGEST_EXPONENT = 2**23  # beyond it, no digit of a complex power's phase is right in float32
_OF_JAX = {
    primitive.name: primitive
    for module in (primitives, jax.lax, jax.lax.linalg)
    for primitive in vars(module).values()
    if isinstance(primitive, Primitive)
}


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def is_in_numpy(self) -> bool:
        return self.dtype in _TYPES


class Operation(NamedTuple):
    """A primitive with its parameters and types: all of an equation but its variables."""

    primitive: Primitive
    parameters: tuple[tuple[str, object], ...]
    operands: tuple[ArrayType, ...]
    results: tuple[ArrayType, ...]

    @property
    def name(self) -> str:
        """The primitive's name, or none for another library's primitive with one of JAX's names."""
        name = self.primitive.name
        is_foreign = _OF_JAX.get(name, self.primitive) is not self.primitive
        return "" if is_foreign else name

    @property
    def shape(self) -> tuple[int, ...]:
        return self.results[0].shape

    @property
    def dtype(self) -> np.dtype:
        return self.results[0].dtype


def function_for(operation: Operation) -> Function | None:
    """The operation as a NumPy function, or None if no rule is sure to serve it."""
    rule = RULES.get(operation.name)
    if not rule or not all(one.is_in_numpy for one in operation.operands + operation.results):
        return None
    parameters = {
        name: value
        for name, value in operation.parameters
        if name not in _IRRELEVANT and not (name in _UNLESS_SET and value is None)
    }
    try:
        return rule(operation, **parameters)
    except (NotImplementedError, TypeError, ValueError, AttributeError):
        return None  # all but the first are for a parameter that is new, or has a new form


def _require(condition: object) -> None:
    if not condition:
        raise NotImplementedError


def _is_real(operation: Operation) -> bool:
    return all(operand.dtype.kind != "c" for operand in operation.operands)


def _if_finite(function: Callable[[np.ndarray], object]) -> Function:
    """Leave NaN and infinity to XLA, since how they spread depends on the algorithm."""

    def guarded(a: np.ndarray) -> object:
        _require(np.isfinite(a).all())
        return function(a)

    return guarded


# Amendments, which make a NumPy function agree with XLA or refuse


def _unchanged(_: Operation, function: Function) -> Function:
    return function


def _only_if_real(operation: Operation, function: Function) -> Function:
    _require(_is_real(operation))
    return function


def _no_complex_infinity(operation: Operation, function: Function) -> Function:
    """The libraries disagree on complex infinities, and on results of which one part is NaN."""

    def guarded(*operands: np.ndarray) -> object:
        result = np.asarray(function(*operands))
        if np.count_nonzero(np.isfinite(result)) < result.size:
            _require(not any(np.isinf(x).any() for x in (result, *operands)))
            _require(np.isrealobj(result) or (np.isnan(result.real) == np.isnan(result.imag)).all())
        return result

    return function if _is_real(operation) else guarded


def _ordering_zeros(operation: Operation, extreme: Function) -> Function:
    """A maximum or minimum with −0 below 0, as in XLA. NumPy gives either of the two."""
    _require(_is_real(operation))

    def signed(*operands: np.ndarray) -> object:
        result = np.asarray(extreme(*operands))
        if np.count_nonzero(result) == result.size:
            return result
        # The sign of the largest is the largest of the signs.
        signs = np.asarray(extreme(*[np.copysign(1, x) for x in operands]))
        return np.copysign(result, signs)

    return signed if operation.dtype.kind == "f" else extreme


# Elementwise operations


def _same_as(function: Function, amended: Amendment = _unchanged) -> Rule:
    return lambda operation: amended(operation, function)


def _divide(operation: Operation) -> Function:
    def towards_zero(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        _require(b.all())
        return (a - np.fmod(a, b)) // b

    is_inexact = operation.dtype.kind in "fc"
    return _no_complex_infinity(operation, np.divide) if is_inexact else towards_zero


def _remainder(operation: Operation) -> Function:
    def of_integers(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        _require(b.all())
        return np.fmod(a, b)

    return np.fmod if operation.dtype.kind == "f" else of_integers


def _power(operation: Operation) -> Function:
    def of_reals(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
        # For one exponent of 0.5, `np.power` takes a square root, which differs at −0 and −∞.
        return np.float_power(base, exponent.astype(operation.dtype))

    def of_complex(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
        # Otherwise XLA's factors may overflow, or the phase may be nothing but round-off.
        _require(
            np.isreal(exponent).all() and (np.abs(exponent.real + 0.0) < _LARGEST_EXPONENT).all()
        )
        _require(np.isfinite(np.log(np.abs(base))).all())
        result = np.power(base, exponent.astype(operation.dtype))
        _require(np.isfinite(result).all())
        return result

    return of_reals if _is_real(operation) else of_complex


def _integer_power(operation: Operation, y: int) -> Function:
    _require(y >= 0 or operation.dtype.kind in "fc")
    times, over = (_no_complex_infinity(operation, f) for f in (np.multiply, np.divide))

    def by_squaring(x: np.ndarray, n: int) -> object:
        if n <= 1:
            return x if n else np.ones_like(x)
        even_part = by_squaring(np.asarray(times(x, x)), n // 2)
        return times(x, even_part) if n % 2 else even_part

    return partial(by_squaring, n=y) if y >= 0 else lambda x: over(1, by_squaring(x, -y))


def _exponential(operation: Operation) -> Function:
    of_complex = _if_finite(lambda x: np.exp(x + 0))  # XLA takes an imaginary part of −0 for 0
    return _no_complex_infinity(operation, np.exp if _is_real(operation) else of_complex)


def _complex(operation: Operation) -> Function:
    def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
        # real + 1j·imaginary would turn an infinite imaginary part into a NaN real one.
        result = np.empty(operation.shape, operation.dtype)
        result.real, result.imag = real, imaginary
        return result

    return joined


def _convert(operation: Operation) -> Function:
    source, target = operation.operands[0].dtype, operation.dtype
    if source.kind == "c" and target.kind != "c":
        _require(target.kind == "f")
        return np.real
    if source.kind != "f" or target.kind not in "iu":
        return np.asarray  # every result is cast to its type
    limits = np.iinfo(target)

    def in_range(x: np.ndarray) -> np.ndarray:
        _require(((x > limits.min - 1) & (x < limits.max)).all())  # XLA saturates
        return x

    return in_range


def _bitcast(operation: Operation) -> Function:
    _require(operation.dtype.itemsize == operation.operands[0].dtype.itemsize)
    return lambda x: x.view(operation.dtype)


def _shift(function: np.ufunc, kind: str) -> Rule:
    """A shift of the bits, with the operands read as signed ("i") or unsigned ("u")."""

    def rule(operation: Operation) -> Function:
        size = operation.dtype.itemsize

        def shifted(x: np.ndarray, count: np.ndarray) -> np.ndarray:
            _require(((count >= 0) & (count < 8 * size)).all())
            return function(x.view(f"{kind}{size}"), count.view(f"{kind}{size}"))

        return shifted

    return rule


def _round(_: Operation, rounding_method: int) -> Function:
    _require(rounding_method == jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    return np.rint


def _reduce_precision(operation: Operation, exponent_bits: int, mantissa_bits: int) -> Function:
    precision = np.finfo(operation.dtype)
    _require(exponent_bits == precision.nexp and mantissa_bits > 0)

    def rounded(x: np.ndarray) -> np.ndarray:
        mantissa, exponent = np.frexp(x)
        kept = mantissa_bits + 1  # the leading one is not counted
        return np.ldexp(np.rint(np.ldexp(mantissa, kept)), exponent - kept)

    return rounded


def _select(operation: Operation) -> Function:
    if len(operation.operands) == 3 and operation.operands[0].dtype == bool:
        return lambda which, if_false, if_true: np.where(which, if_true, if_false)
    return lambda which, *cases: np.choose(which.astype(np.intp), cases)


# Operations that move entries about


def _broadcast(operation: Operation, shape: Axes, broadcast_dimensions: Axes) -> Function:
    _require(list(broadcast_dimensions) == sorted(broadcast_dimensions))
    sizes = [1] * len(shape)
    for axis, size in zip(broadcast_dimensions, operation.operands[0].shape):
        sizes[axis] = size
    if sizes == list(shape):
        return lambda x: x.reshape(sizes)
    return lambda x: np.broadcast_to(x.reshape(sizes), shape)


def _iota(_: Operation, shape: Axes, dimension: int) -> Function:
    return lambda: np.broadcast_to(_range_along(dimension, shape[dimension], len(shape)), shape)


def _range_along(axis: int, size: int, rank: int) -> np.ndarray:
    return np.arange(size).reshape([size if other == axis else 1 for other in range(rank)])


def _reshape(_: Operation, new_sizes: Axes, dimensions: Axes | None) -> Function:
    _require(dimensions is None)
    return lambda x: x.reshape(new_sizes)


def _slice(
    _: Operation, start_indices: Axes, limit_indices: Axes, strides: Axes | None
) -> Function:
    index = tuple(map(slice, start_indices, limit_indices, strides or [1] * len(start_indices)))
    return lambda x: x[index]


def _pad(operation: Operation, padding_config: Sequence[tuple[int, int, int]]) -> Function:
    # Pad at the ends that grow and between the entries, and then cut the ends that shrink.
    sizes, places, kept = [], [], []
    for size, (low, high, between) in zip(operation.operands[0].shape, padding_config):
        start, spread = max(low, 0), size + max(size - 1, 0) * between
        sizes.append(start + spread + max(high, 0))
        places.append(slice(start, start + spread, between + 1))
        kept.append(slice(max(-low, 0), sizes[-1] - max(-high, 0)))

    def padded(x: np.ndarray, value: np.ndarray) -> np.ndarray:
        result = np.full(sizes, value)
        result[tuple(places)] = x
        return result[tuple(kept)]

    return padded


def _window(shape: Axes, starts: Sequence[np.ndarray], sizes: Axes) -> tuple[slice, ...]:
    """A window of these sizes, moved if need be so that it lies inside the shape."""
    firsts = [min(max(int(i), 0), whole - size) for i, whole, size in zip(starts, shape, sizes)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes))


def _update(operation: Operation) -> Function:
    # XLA may work out the last possible start in the type of the index, where it can overflow.
    for size, (_, dtype) in zip(operation.shape, operation.operands[2:]):
        _require(size <= np.iinfo(dtype).max)

    def updated(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        result = x.copy()
        result[_window(x.shape, starts, update.shape)] = update
        return result

    return updated


class _Windows(NamedTuple):
    """How a gather or scatter lays windows of an operand into another array, which holds them.

    Attributes:
        sizes: A window's size along each of the operand's axes.
        held_axes: For each of the operand's axes that a window keeps, its axis in the other array.
        indexed: The operand's axes along which the indices give a window's start.
        batched: For each of the operand's batch axes, the matching axis of the indices.
    """

    sizes: Axes
    held_axes: Mapping[int, int]
    indexed: Axes
    batched: Mapping[int, int]

    def places(self, shape: Axes, indices: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """Each held entry's place in the operand, and whether its window fitted without moving."""
        rank = indices.ndim - 1 + len(self.held_axes)
        other_axes = [axis for axis in range(rank) if axis not in self.held_axes.values()]
        starts = np.expand_dims(indices.astype(np.int64), tuple(self.held_axes.values()))
        places = []
        fits: np.ndarray | np.bool_ = np.True_
        for axis, (whole, size) in enumerate(zip(shape, self.sizes)):
            place = np.zeros((), int)
            if axis in self.indexed:
                start = starts[..., list(self.indexed).index(axis)]
                place = np.minimum(np.maximum(start, 0), whole - size)
                fits = fits & (place == start)
            if axis in self.batched:
                place = _range_along(other_axes[self.batched[axis]], whole, rank)
            if axis in self.held_axes:
                place = place + _range_along(self.held_axes[axis], size, rank)
            places.append(place)
        if not fits.all():  # XLA may cut an index to 32 bits, and then find it in range
            _require(int(indices.min()) >= -(2**31) and int(indices.max()) < 2**31)
        return tuple(places), np.asarray(fits)


def _gather(
    operation: Operation,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Axes,
    mode: GatherScatterMode,
    fill_value: float | None,
) -> Function:
    _require(mode.name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"))
    held, collapsed, indexed, batch_axes, index_axes = dimension_numbers
    kept = [axis for axis in range(len(slice_sizes)) if axis not in (*collapsed, *batch_axes)]
    windows = _Windows(
        slice_sizes, dict(zip(kept, held)), indexed, dict(zip(batch_axes, index_axes))
    )

    def gathered(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        places, fits = windows.places(x.shape, indices)
        result = x[places]
        if mode.name == "FILL_OR_DROP":
            result = np.where(fits, result, np.asarray(fill_value, x.dtype))
        return np.broadcast_to(result, operation.shape)

    return gathered


def _scatter(combine: np.ufunc | None) -> Rule:
    """A scatter that combines old and new entries by this function, or replaces the old ones."""

    def rule(
        operation: Operation,
        dimension_numbers: ScatterDimensionNumbers,
        mode: GatherScatterMode,
        update_jaxpr: object,
        update_consts: tuple[object, ...],
    ) -> Function:
        _require(mode.name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"))
        _require(operation.shape and not update_consts and (combine or update_jaxpr is None))
        held, inserted, indexed, batch_axes, index_axes = dimension_numbers
        # XLA writes one window after another, which matters if they overlap. So their axes go last.
        axes, given = range(len(operation.shape)), operation.operands[2].shape
        order = [*(axis for axis in range(len(given)) if axis not in held), *held]
        held_shape = [given[axis] for axis in order]
        kept = [axis for axis in axes if axis not in (*inserted, *batch_axes)]
        held_axes = dict(zip(kept, map(order.index, held)))
        sizes = [held_shape[held_axes[axis]] if axis in held_axes else 1 for axis in axes]
        windows = _Windows(sizes, held_axes, indexed, dict(zip(batch_axes, index_axes)))

        def scattered(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
            places, fits = windows.places(x.shape, indices)
            used = np.broadcast_to(fits | (mode.name == "CLIP"), held_shape)
            index = tuple(np.broadcast_to(place, held_shape)[used] for place in places)
            result, entries = x.copy(), updates.transpose(order)[used]
            if combine:
                combine.at(result, index, entries)
            else:
                result[index] = entries
            return result

        return scattered

    return rule


# Operations along an axis


def _reduction(function: np.ufunc, amended: Amendment = _unchanged) -> Rule:
    return lambda operation, axes: amended(operation, partial(function.reduce, axis=tuple(axes)))


def _cumulative(function: np.ufunc, amended: Amendment = _unchanged) -> Rule:
    def rule(operation: Operation, axis: int, reverse: bool) -> Function:
        def backwards(x: np.ndarray) -> np.ndarray:
            return np.flip(function.accumulate(np.flip(x, axis), axis), axis)

        return amended(operation, backwards if reverse else partial(function.accumulate, axis=axis))

    return rule


def _position(function: Function) -> Rule:
    def rule(operation: Operation, axes: Axes) -> Function:
        _require(len(axes) == 1 and _is_real(operation))
        return partial(function, axis=axes[0])

    return rule


def _sort(operation: Operation, dimension: int, num_keys: int, is_stable: bool) -> Function:
    _require(is_stable or num_keys == len(operation.operands))  # else the order of ties would show
    _require(all(key.dtype.kind != "c" for key in operation.operands[:num_keys]))

    def in_order(*arrays: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(array, order, dimension) for array in arrays]

    return in_order


def _top_k(operation: Operation, k: int, axis: int = -1, is_stable: bool = True) -> Function:
    _require(operation.dtype.kind == "f" and is_stable)

    def largest(x: np.ndarray) -> list[np.ndarray]:
        _require(not np.isnan(x).any())
        order = np.lexsort((np.signbit(x), -x), axis).take(range(k), axis)  # XLA has −0 below 0
        return [np.take_along_axis(x, order, axis), order]

    return largest


def _fft(_: Operation, fft_type: jax.lax.FftType, fft_lengths: Axes) -> Function:
    _require(len(fft_lengths) == 1 and fft_type.name in ("FFT", "IFFT", "RFFT", "IRFFT"))
    return _if_finite(partial(getattr(np.fft, fft_type.name.lower()), n=fft_lengths[0]))


# Linear algebra. It goes to the LAPACK routines that XLA calls on a CPU.


def _dot(
    operation: Operation,
    dimension_numbers: tuple[tuple[Axes, Axes], tuple[Axes, Axes]],
    precision: object,
) -> Function:
    # A CPU ignores a pair of precisions. It does follow a named algorithm, which may round first.
    _require(precision is None or (isinstance(precision, tuple) and len(precision) == 2))
    for _, dtype in operation.operands:
        _require(dtype.kind in "fc" and np.can_cast(dtype, operation.dtype))
    orders: list[list[int]] = []
    shapes = []
    for operand, summed, batch in zip(operation.operands, *dimension_numbers):
        free = [axis for axis in range(len(operand.shape)) if axis not in (*summed, *batch)]
        groups = (batch, summed, free) if orders else (batch, free, summed)
        orders.append([axis for group in groups for axis in group])
        shapes.append([math.prod(operand.shape[axis] for axis in group) for group in groups])

    def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        left = a.transpose(orders[0]).reshape(shapes[0])
        right = b.transpose(orders[1]).reshape(shapes[1])
        return np.matmul(left, right, dtype=operation.dtype).reshape(operation.shape)

    return _no_complex_infinity(operation, product)


def _routine(name: str, operation: Operation) -> Callable[..., tuple[np.ndarray, ...]]:
    from scipy.linalg import get_lapack_funcs  # SciPy is slow to import

    return get_lapack_funcs(name, dtype=operation.operands[0].dtype)


def _for_each_matrix(operation: Operation, function: Callable[..., Sequence[object]]) -> Function:
    """Apply a function of matrices, which returns a list of results, along stacks of them."""
    _require(all(math.prod(operand.shape) for operand in operation.operands))
    stack = operation.operands[0].shape[:-2]

    def looped(*operands: np.ndarray) -> object:
        results = [np.empty(*result) for result in operation.results]
        for index in np.ndindex(stack):
            for result, value in zip(results, function(*(x[index] for x in operands)), strict=True):
                result[index] = value
        return results if operation.primitive.multiple_results else results[0]

    return looped


def _cholesky(operation: Operation) -> Function:
    potrf = _routine("potrf", operation)

    def factor(a: np.ndarray) -> list[np.ndarray]:
        lower, failure = potrf(a, lower=True, clean=False)
        return [lower * np.nan if failure else lower]

    return _for_each_matrix(operation, factor)


def _lu(operation: Operation) -> Function:
    getrf = _routine("getrf", operation)

    def factors(a: np.ndarray) -> list[object]:
        both, pivots, _ = getrf(a)
        rows = list(range(len(a)))
        for row, pivot in enumerate(pivots.tolist()):
            rows[row], rows[pivot] = rows[pivot], rows[row]
        return [both, pivots, rows]

    return _for_each_matrix(operation, factors)


def _triangular_solve(
    operation: Operation,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Function:
    from scipy.linalg import get_blas_funcs  # SciPy is slow to import

    trsm = get_blas_funcs("trsm", dtype=operation.dtype)
    options = {"side": not left_side, "lower": lower, "trans_a": transpose_a, "diag": unit_diagonal}
    return _for_each_matrix(
        operation, lambda a, b: [trsm(1, a.conj() if conjugate_a else a, b, **options)]
    )


def _tridiagonal(operation: Operation, lower: bool) -> Function:
    size = operation.shape[-1]
    _require(_is_real(operation) and size > 1)
    sytrd, (work, _) = _routine("sytrd", operation), _routine("sytrd_lwork", operation)(size)
    return _for_each_matrix(operation, lambda a: sytrd(a, lower=lower, lwork=int(work))[:4])


def _hessenberg(operation: Operation) -> Function:
    size = operation.shape[-1]
    _require(size > 1)
    gehrd, (work, _) = _routine("gehrd", operation), _routine("gehrd_lwork", operation)(size)
    return _for_each_matrix(operation, lambda a: gehrd(a, lwork=max(int(work.real), size))[:2])


def _eig(
    _: Operation,
    compute_left_eigenvectors: bool,
    compute_right_eigenvectors: bool,
    enable_eigvec_derivs: bool = False,
) -> Function:
    _require(not compute_left_eigenvectors and not compute_right_eigenvectors)
    return _if_finite(lambda a: [np.linalg.eigvals(a)])


def _eigh(
    _: Operation, lower: bool, sort_eigenvalues: bool, subset_by_index: Axes | None
) -> Function:
    _require(subset_by_index is None)
    return _if_finite(lambda a: np.linalg.eigh(a, "L" if lower else "U")[::-1])


def _svd(
    _: Operation, full_matrices: bool, compute_uv: bool, subset_by_index: Axes | None
) -> Function:
    _require(subset_by_index is None)

    def decomposed(a: np.ndarray) -> list[np.ndarray]:
        if not compute_uv:
            return [np.linalg.svdvals(a)]
        left, values, right = np.linalg.svd(a, full_matrices)
        return [values, left, right]

    return _if_finite(decomposed)


def _qr(_: Operation, pivoting: bool, full_matrices: bool, use_magma: bool | None) -> Function:
    _require(not pivoting)
    return _if_finite(lambda a: np.linalg.qr(a, "complete" if full_matrices else "reduced"))


def _platform_index(_: Operation, platforms: Sequence[Sequence[str] | None]) -> Function:
    """Which of a function's variants to take: the one for a CPU, or else the default."""
    own = [i for i, names in enumerate(platforms) if names and "cpu" in names]
    default = [i for i, names in enumerate(platforms) if names is None]
    _require(own or default)
    return lambda: (own or default)[0]


_OF_ANY_NUMBERS: dict[str, Function] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "neg": np.negative,
    "real": np.real,
    "imag": np.imag,
    "conj": np.conj,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "is_finite": np.isfinite,
    "copy": np.asarray,
    "stop_gradient": np.asarray,
    "optimization_barrier": lambda *operands: operands,
}
# For complex numbers these have branch cuts, orderings or formulas, which vary by library.
_OF_REAL_NUMBERS: dict[str, Function] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "sign": lambda x: np.where(x == 0, x, np.sign(x)),
    "floor": np.floor,
    "ceil": np.ceil,
    "square": np.square,
    "sqrt": np.sqrt,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "exp2": np.exp2,
    "expm1": np.expm1,
    "log2": np.log2,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "asinh": np.arcsinh,
}

RULES: dict[str, Rule] = {
    **{name: _same_as(function) for name, function in _OF_ANY_NUMBERS.items()},
    **{name: _same_as(function, _only_if_real) for name, function in _OF_REAL_NUMBERS.items()},
    "max": _same_as(np.maximum, _ordering_zeros),
    "min": _same_as(np.minimum, _ordering_zeros),
    "clamp": _same_as(lambda low, x, high: np.minimum(np.maximum(x, low), high), _ordering_zeros),
    "mul": _same_as(np.multiply, _no_complex_infinity),
    "abs": _same_as(np.abs, _no_complex_infinity),
    "exp": _exponential,
    "log": _same_as(np.log, _no_complex_infinity),
    "div": _divide,
    "rem": _remainder,
    "pow": _power,
    "integer_pow": _integer_power,
    "complex": _complex,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "shift_left": _shift(np.left_shift, "u"),
    "shift_right_logical": _shift(np.right_shift, "u"),
    "shift_right_arithmetic": _shift(np.right_shift, "i"),
    "round": _round,
    "reduce_precision": _reduce_precision,
    "select_n": _select,
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "reshape": _reshape,
    "squeeze": lambda _, dimensions: lambda x: x.squeeze(tuple(dimensions)),
    "transpose": lambda _, permutation: lambda x: x.transpose(permutation),
    "rev": lambda _, dimensions: partial(np.flip, axis=tuple(dimensions)),
    "tile": lambda _, reps: partial(np.tile, reps=reps),
    "concatenate": lambda _, dimension: lambda *parts: np.concatenate(parts, dimension),
    "stack": lambda _, axis: lambda *parts: np.stack(parts, axis),
    "unstack": lambda _, axis: lambda x: list(np.moveaxis(x, axis, 0)),
    "split": lambda _, sizes, axis: lambda x: np.split(x, np.cumsum(sizes)[:-1], axis),
    "slice": _slice,
    "pad": _pad,
    "dynamic_slice": lambda _, slice_sizes: lambda x, *at: x[_window(x.shape, at, slice_sizes)],
    "dynamic_update_slice": _update,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(np.add),
    "scatter-mul": _scatter(np.multiply),
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply, _no_complex_infinity),
    "reduce_max": _reduction(np.maximum, _ordering_zeros),
    "reduce_min": _reduction(np.minimum, _ordering_zeros),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "cumsum": _cumulative(np.add),
    "cumprod": _cumulative(np.multiply, _no_complex_infinity),
    "cummax": _cumulative(np.maximum, _ordering_zeros),
    "cummin": _cumulative(np.minimum, _ordering_zeros),
    "argmax": _position(np.argmax),
    "argmin": _position(np.argmin),
    "sort": _sort,
    "top_k": _top_k,
    "fft": _fft,
    "dot_general": _dot,
    "cholesky": _cholesky,
    "lu": _lu,
    "triangular_solve": _triangular_solve,
    "tridiagonal": _tridiagonal,
    "hessenberg": _hessenberg,
    "eig": _eig,
    "eigh": _eigh,
    "svd": _svd,
    "qr": _qr,
    "platform_index": _platform_index,
}
