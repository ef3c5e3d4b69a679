"""Every rule of the interpreter against XLA, on seeded random operands.

On ordinary values a rule must answer, in NumPy. On awkward ones (NaN, infinities, signed zeros,
ties, the ends of a type's range, wild indices) it may refuse, but an answer must be XLA's. All the
cases of a rule are compiled as one function, which is then called on many draws.
"""

import itertools
import math
import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive, primitives
from jax.lax import linalg
from numpy.testing import assert_array_equal
from scipy.optimize import linear_sum_assignment

from ilcjax.execution import rules
from ilcjax.execution.rules import ArrayType, Operation

# Types are written as NumPy's letters.
BOOL, SIGNED, UNSIGNED, REAL, COMPLEX = "?", "biq", "BIQ", "fd", "FD"
INTEGER, INEXACT = SIGNED + UNSIGNED, REAL + COMPLEX
NUMBER, ORDERED = INTEGER + INEXACT, BOOL + INTEGER + REAL
ANY = BOOL + NUMBER
FLAGS = (False, True)
ORDINARY_DRAWS, AWKWARD_DRAWS = 2, 20


# Operands. Each is a function of a generator, and of whether the values are to be awkward.


def joined(real, imaginary, dtype):
    result = np.empty(np.broadcast(real, imaginary).shape, dtype)
    result.real, result.imag = real, imaginary
    return result


def awkward_values(dtype, extreme=False):
    """Extreme sizes are for single operations, as whether a sum overflows depends on its order."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array(FLAGS)
    if dtype.kind in "iu":
        least, most, bits = np.iinfo(dtype).min, np.iinfo(dtype).max, 8 * dtype.itemsize
        # Rounded to float64 and then to float32, the last would be a tie that it is not.
        values = [0, 1, 2, 3, -1, -2, -7, bits - 1, bits, least, least + 1, most - 1, most]
        values += [most // 2 + 1, 2**32, 2**32 + 1, 2**24 + 1, 2**60 + 2**36 + 1]
        return np.array([value for value in values if least <= value <= most], dtype)
    limits = np.finfo(dtype)
    sizes = [0, 1, 2.5, np.inf]
    if extreme:
        sizes += [limits.max, limits.max**0.75, limits.tiny**0.75]
    if extreme and dtype.kind == "f":
        sizes += [0.5, 1.5, 2, 3, 1 - limits.epsneg, 1 + limits.eps, 1e-5, limits.eps, np.pi / 2]
        sizes += [20, 127.5, 128, 255.5, 256, 2**31, 2**32, 2**63, 2**64, limits.tiny]
        sizes += [np.log(limits.max) + step for step in (-0.5, 0.5, 1)]
    sizes = np.array([*sizes, np.nan], limits.dtype)
    values = np.concatenate([sizes, -sizes])
    return values if dtype.kind == "f" else joined(values[:, None], values, dtype).ravel()


def spoilt(random, x):
    """The array with awkward values in a few places, or in many."""
    values = awkward_values(x.dtype)
    pool = [values, random.choice(values, 2), values[values == 0], values[np.isfinite(values)]]
    share = random.choice([1 / max(x.size, 1), 0.3, 1])
    return np.where(
        random.random(x.shape) < share, random.choice(pool[random.integers(4)], x.shape), x
    )


def numbers(shape, dtype, low=-4, high=4):
    kind = np.dtype(dtype).kind

    def draw(random, awkward):
        if kind in "biu":
            bounds = (0, 1) if kind == "b" else (max(low, 0) if kind == "u" else low, high)
            x = random.integers(*bounds, shape, endpoint=True).astype(dtype)
        else:
            real, imaginary = random.uniform(low, high, (2, *shape))
            x = np.asarray(real + 1j * imaginary if kind == "c" else real, dtype)
        return spoilt(random, x) if awkward else x

    return draw


def nonzero(shape, dtype):
    def draw(random, awkward):
        x = numbers(shape, dtype, -9, 9)(random, awkward)
        return x if awkward else np.where(x == 0, np.ones_like(x), x)

    return draw


def indices(shape, dtype):
    """Some are out of range even in an ordinary draw, and many are repeated."""
    return numbers(shape, dtype, -1, 4)


def matrices(shape, dtype, definite=False):
    """Well-conditioned matrices. The awkward ones are singular, indefinite or not finite."""

    def draw(random, awkward):
        a = numbers(shape, dtype, -1, 1)(random, False)
        a += 2 * max(shape[-2:]) * np.eye(*shape[-2:], dtype=dtype)
        if not definite:
            a = a * numbers((*shape[:-1], 1), "d", 1, 3)(random, False).astype(dtype)
        if not awkward or not a.size:
            return a
        first = a.reshape(-1, *shape[-2:])[0]  # the others in its stack must not suffer
        row = random.integers(shape[-2])
        match random.integers(4):
            case 0:
                first[row] = first[:, min(row, shape[-1] - 1)] = 0
            case 1:
                first[row] *= -1
            case _:
                first[:] = spoilt(random, first)
        return a

    return draw


def shuffled(shape, dtype):
    """Matrices that need pivoting."""
    return lambda random, awkward: random.permutation(matrices(shape, dtype)(random, awkward), -2)


# Comparisons. Each takes the rule's results, XLA's, and the operands.


def parts(x):
    return np.stack([x.real, x.imag]) if x.dtype.kind == "c" else x[None]


def flushed(x):
    """With zero for each subnormal number, and for the least normal one, which may be rounded."""
    if x.dtype.kind not in "fc":
        return x
    both = [np.where(abs(part) <= np.finfo(x.dtype).tiny, part * 0, part) for part in parts(x)]
    return joined(*both, x.dtype) if x.dtype.kind == "c" else both[0]


def disagreement(ours, theirs, allowed, signed_zeros):
    """Where two arrays differ by more than is allowed, or in NaN, infinity or a zero's sign."""
    if ours.dtype.kind not in "fc":
        return ours != theirs
    a, b = parts(flushed(ours)), parts(flushed(theirs))
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    same |= np.isfinite(a) & np.isfinite(b) & (abs(a - b) <= allowed)
    if signed_zeros:
        same &= (a != 0) | (b != 0) | (np.signbit(a) == np.signbit(b))
    return ~same.all(0)


def magnitude(x):
    both = parts(x)
    return np.where(np.isfinite(both), abs(both.astype(float)), 0).max(0)


def within(roundings, of_largest=False, signed_zeros=True):
    """Agreement to so many roundings of each entry, or else of the largest number in sight."""

    def compare(ours, theirs, operands):
        for a, b in zip(ours, theirs, strict=True):
            size = magnitude(b)
            if of_largest:
                size = max(magnitude(x).max(initial=0) for x in (b, *operands))
            allowed = roundings * np.finfo(b.dtype).eps * size if b.dtype.kind in "fc" else 0
            if (bad := disagreement(a, b, allowed, signed_zeros)).any():
                shown = [x[bad][:6] if x.shape == bad.shape else x for x in operands]
                raise AssertionError(f"{bad.sum()}: {shown} gave {a[bad][:6]}, not {b[bad][:6]}")

    return compare


exactly = within(0)
# The sign of a sum that is zero depends on its order, and on whether it starts from zero.
as_sums = within(32, of_largest=True, signed_zeros=False)


def as_complex_products(ours, theirs, operands):
    """At extreme sizes some terms underflow, and a zero that they leave may have either sign."""
    within(8, signed_zeros=False)(ours, theirs, operands)
    sizes = abs(np.concatenate([parts(x) for x in np.broadcast_arrays(*operands)]))
    moderate = ((sizes == 0) | (abs(np.log10(sizes)) < 9) | ~np.isfinite(sizes)).all(0)
    within(8)([ours[0][moderate]], [theirs[0][moderate]], [])


def as_exponentials(ours, theirs, operands):
    """XLA may shift or scale the exponent first, and that rounding grows with its size."""
    within(4 + magnitude(operands[0]))(ours, theirs, operands)


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def assert_orthonormal(q):
    identity = np.broadcast_to(
        np.eye(q.shape[-1], dtype=q.dtype), (*q.shape[:-2], *q.shape[-1:] * 2)
    )
    as_sums([adjoint(q) @ q], [identity], [])


def same_eigenvalues(ours, theirs, operands):
    (a,), (b,) = ours, theirs
    for index in np.ndindex(a.shape[:-1]):
        _, order = linear_sum_assignment(abs(a[index][:, None] - b[index]))
        as_sums([a[index]], [b[index][order]], operands)


def same_eigh(ours, theirs, operands):
    """Vectors are free in sign, and within an eigenspace. The matrix that they rebuild is not."""
    assert_orthonormal(ours[0])
    as_sums(*([w, v * w[..., None, :] @ adjoint(v)] for v, w in (ours, theirs)), operands)


def same_svd(ours, theirs, operands):
    def rebuilt(s, u, vh):
        return [s, u[..., : s.shape[-1]] * s[..., None, :] @ vh[..., : s.shape[-1], :]]

    assert_orthonormal(ours[1])
    assert_orthonormal(adjoint(ours[2]))
    as_sums(rebuilt(*ours), rebuilt(*theirs), operands)


def same_qr(ours, theirs, operands):
    assert_orthonormal(ours[0])
    assert not np.tril(ours[1], -1).any()
    as_sums([ours[0] @ ours[1]], [theirs[0] @ theirs[1]], operands)


# The cases


class Case(NamedTuple):
    """A function that applies the primitive once, to its operands in their order."""

    function: Callable
    operands: list[Callable]
    compare: Callable = exactly
    is_entrywise: bool = False


def entrywise(function, dtypes, roundings=0, operands=(numbers,), signed_zeros=True):
    """Cases that are long enough to hold every combination of awkward values."""
    for types in dtypes:
        types = types * len(operands) if len(types) == 1 else types
        size = math.prod(len(awkward_values(dtype, extreme=True)) for dtype in types)
        drawn = [operand((size,), dtype) for operand, dtype in zip(operands, types, strict=True)]
        yield Case(function, drawn, within(roundings, signed_zeros=signed_zeros), is_entrywise=True)


def binary(function, dtypes, roundings=0, second=numbers, signed_zeros=True):
    return entrywise(function, dtypes, roundings, (numbers, second), signed_zeros)


def compared(compare, cases):
    return (case._replace(compare=compare) for case in cases)


def on(function, *shapes, dtypes="d", compare=exactly, operand=numbers, **parameters):
    for dtype in dtypes:
        drawn = [operand(shape, dtype) for shape in shapes]
        yield Case(partial(function, **parameters), drawn, compare)


def positive(shape, dtype):
    return numbers(shape, dtype, 1, 7)


def on_the_real_axis(shape, dtype):
    return lambda random, awkward: numbers(shape, dtype)(random, awkward).real.astype(dtype)


def fractions(shape, dtype):
    return numbers(shape, dtype, -1, 1)


def conversions():
    for source, target in itertools.product("?bqBQfdFD", "?biqBQfdFD"):
        if source != target and not (source in COMPLEX and target not in INEXACT):
            convert = partial(lax.convert_element_type, new_dtype=np.dtype(target))
            yield from entrywise(convert, source, operands=[positive])


def bitcasts():
    for source, target in ("fi", "fI", "dq", "dQ", "if", "Qd", "qQ", "Bb"):
        yield from entrywise(partial(lax.bitcast_convert_type, new_dtype=np.dtype(target)), source)


def reduced_precisions():
    for dtype, bits in itertools.product(REAL, (1, 2, 10, 22, 23, 40, 52, 60)):
        sizes = {"exponent_bits": np.finfo(dtype).nexp, "mantissa_bits": bits}
        yield from entrywise(partial(lax.reduce_precision, **sizes), dtype)


def selections():
    for which, shape, count, dtype in [
        *(("?", (9,), 2, dtype) for dtype in "?bQfD"),
        *(("?", (), 2, "d"), ("?", (9,), 1, "d"), ("i", (9,), 2, "d"), ("i", (), 3, "q")),
        *(("B", (9,), 4, "F"), ("Q", (9,), 3, "?")),
    ]:
        chooser = numbers(shape, which, 0, count - 1)
        if which != "?" or count == 2:
            yield Case(lax.select_n, [chooser, *[numbers((9,), dtype)] * count])
    yield Case(lax.select_n, [numbers((), "?"), numbers((), "d"), numbers((), "d")])
    yield Case(lax.select_n, [numbers((0,), "i"), *[numbers((0,), "d")] * 3])


def moves(function, *variants):
    """Each variant is the operands' shapes, and then the parameters. The types take turns."""
    for (*shapes, parameters), dtype in zip(variants, itertools.cycle("dDQ?fbF")):
        yield from on(lambda *x, p=parameters: function(*x, *p), *shapes, dtypes=dtype)


def windows(is_update):
    for shape, sizes, dtype, index in [
        *(((5, 4), (2, 3), dtype, index) for dtype, index in zip("dD?bfQ", INTEGER)),
        *(((), (), "d", "i"), ((3,), (3,), "d", "q"), ((3,), (0,), "d", "q")),
        *(((127 if is_update else 300,), (2,), "d", index) for index in "bB"),
    ]:
        x, starts = numbers(shape, dtype), [indices((), index)] * len(shape)
        if is_update:
            yield Case(lax.dynamic_update_slice_p.bind, [x, numbers(sizes, dtype), *starts])
        else:
            yield Case(partial(lax.dynamic_slice_p.bind, slice_sizes=sizes), [x, *starts])


# The shapes of the operand, the indices, a window and the windows together; and the five lists of
# axes, which mean the same to a gather and a scatter.
LAYOUTS = [
    ((4,), (6, 1), (1,), (6,), ((), (0,), (0,), (), ())),
    ((4, 3), (1,), (1, 3), (3,), ((0,), (0,), (0,), (), ())),
    ((4, 5), (2, 3, 2), (1, 1), (2, 3), ((), (0, 1), (1, 0), (), ())),
    ((5, 4), (4, 2), (2, 3), (4, 2, 3), ((1, 2), (), (0, 1), (), ())),
    (
        (6,),
        (5, 1),
        (3,),
        (3, 5),
        ((0,), (), (0,), (), ()),
    ),  # overlapping, with their own axis first
    ((3, 5), (3, 4, 1), (1, 1), (3, 4), ((), (1,), (1,), (0,), (0,))),
    ((2, 5, 3), (3, 4, 2, 1), (1, 2, 1), (3, 2, 4, 2), ((1,), (), (1,), (0, 2), (2, 0))),
    ((4, 3), (0,), (2, 3), (2, 3), ((0, 1), (), (), (), ())),
    ((), (3, 0), (), (3,), ((), (), (), (), ())),
    ((4, 3), (0, 1), (1, 3), (0, 3), ((1,), (0,), (0,), (), ())),
    ((4, 0), (2, 1), (1, 0), (2, 0), ((1,), (0,), (0,), (), ())),
    ((300,), (6, 1), (1,), (6,), ((), (0,), (0,), (), ())),
]
MODES = ("clip", "fill", "promise_in_bounds")


def indexings(dtypes):
    """Each layout in each mode. The first and last also meet the narrow and unsigned indices."""
    layouts = [(layout, "iq"[n % 2]) for n, layout in enumerate(LAYOUTS)]
    layouts += [(LAYOUTS[0], "Q"), (LAYOUTS[0], "I"), (LAYOUTS[-1], "b"), (LAYOUTS[-1], "B")]
    return zip(itertools.product(layouts, MODES), itertools.cycle(dtypes))


def gathers():
    for n, ((((shape, at, sizes, _, axes), index), mode), dtype) in enumerate(indexings("dD?bfQF")):
        gather = partial(
            lax.gather,
            dimension_numbers=lax.GatherDimensionNumbers(*axes),
            slice_sizes=sizes,
            mode=mode,
            fill_value=1 if n % 4 == 0 else None,
        )
        yield Case(gather, [numbers(shape, dtype), indices(at, index)])


def scatters(function, dtypes, compare):
    for (((shape, at, _, held, axes), index), mode), dtype in indexings(dtypes):
        scatter = partial(function, dimension_numbers=lax.ScatterDimensionNumbers(*axes), mode=mode)
        operands = [numbers(shape, dtype), indices(at, index), numbers(held, dtype)]
        if shape:  # XLA cannot compile the other
            yield Case(scatter, operands, compare)


def reductions(function, dtypes, compare=exactly):
    yield from on(function, (3, 5), dtypes=dtypes, compare=compare, axes=(1,))
    for shape, axes in [
        ((2, 3, 2), (0, 2)),
        ((4, 3), (0,)),
        ((), ()),
        ((0, 3), (1,)),
        ((1,), (0,)),
    ]:
        yield from on(function, shape, dtypes=dtypes[-1], compare=compare, axes=axes)


def long_reductions(function, roundings):
    """XLA hands a long reduction to a library, which takes either zero for the larger.

    In JAX 0.10 that library also overlooks a NaN. The rules must not, so none is drawn here.
    """

    def without_nan(shape, dtype):
        def draw(random, awkward):
            x = numbers(shape, dtype)(random, awkward)
            return np.where(np.isnan(x), 0, x)

        return draw

    compare = within(roundings, of_largest=True, signed_zeros=False)
    return on(function, (2, 5000), dtypes=REAL, compare=compare, operand=without_nan, axes=(1,))


def cumulatives(function, dtypes, compare):
    yield from on(function, (2, 5), dtypes=dtypes, compare=compare, axis=1)
    for shape, reverse in [((5, 2), True), ((40,), False), ((40,), True), ((0,), False)]:
        yield from on(function, shape, compare=compare, axis=0, reverse=reverse)


def positions(function):
    yield from on(function, (3, 5), dtypes="?bqQfd", axis=1, index_dtype=np.int32)
    for shape, index in [((70, 2), np.int64), ((1,), np.uint8), ((3, 0), np.int8)]:
        yield from on(function, shape, axis=0, index_dtype=index)


def sorts():
    for shape, axis, keys, dtypes in [
        *(((2, 9), 1, 1, key + "q") for key in "?bQfd"),
        *(((40,), 0, 1, "d"), ((9, 2), 0, 2, "bdD"), ((9,), 0, 2, "df"), ((0,), 0, 1, "d")),
    ]:
        yield Case(
            lambda *x, axis=axis, keys=keys: lax.sort(x, axis, num_keys=keys),
            [numbers(shape, dtype) for dtype in dtypes],
        )


def transforms():
    stacks, lengths = [(2,), (), (2, 1), (), (0,), (5,), (), ()], [8, 7, 1, 2, 4, 60, 211, 256]
    for kind, dtypes in {"FFT": COMPLEX, "IFFT": COMPLEX, "RFFT": REAL, "IRFFT": COMPLEX}.items():
        for stack, length, dtype in zip(stacks, lengths, dtypes * 4):
            shape = (*stack, length // 2 + 1 if kind == "IRFFT" else length)
            yield from on(
                lax.fft, shape, dtypes=dtype, compare=as_sums, fft_type=kind, fft_lengths=(length,)
            )


def products():
    for a, b, summed, batch, dtypes in [
        ((3, 4), (4, 2), ((1,), (0,)), ((), ()), INEXACT),
        ((3, 4), (4,), ((1,), (0,)), ((), ()), INEXACT),
        ((4,), (4, 3), ((0,), (0,)), ((), ()), "dD"),
        ((4,), (4,), ((0,), (0,)), ((), ()), "dD"),
        ((3, 1), (1, 2), ((1,), (0,)), ((), ()), "dD"),
        ((3,), (2,), ((), ()), ((), ()), "dD"),
        ((), (), ((), ()), ((), ()), "d"),
        ((2, 3, 4, 2, 3), (3, 2, 4, 3, 2), ((2, 0), (2, 4)), ((4, 3), (0, 1)), "dF"),
        ((3, 0), (0, 2), ((1,), (0,)), ((), ()), "d"),
        ((0, 2, 2), (0, 2), ((1,), (1,)), ((0,), (0,)), "d"),
        ((40, 40), (40, 40), ((0,), (1,)), ((), ()), "d"),
    ]:
        axes = (summed, batch)
        yield from on(lax.dot_general, a, b, dtypes=dtypes, compare=as_sums, dimension_numbers=axes)
    for result, options in [("d", {}), ("f", {"precision": "highest"})]:
        options["preferred_element_type"] = np.dtype(result)
        yield from on(lax.dot, (3, 4), (4,), dtypes="f", compare=as_sums, **options)


SQUARE = [((2, 4, 4), INEXACT), ((3, 3), "d"), ((2, 1, 1, 1), "d")]
OBLONG = [*SQUARE, ((2, 5, 3), "dF"), ((3, 5), "fD")]


def factorisations(function, shapes, compare=as_sums, operand=matrices, **flags):
    for (shape, dtypes), values in itertools.product(shapes, itertools.product(*flags.values())):
        chosen = dict(zip(flags, values))
        yield from on(function, shape, dtypes=dtypes, compare=compare, operand=operand, **chosen)


def triangular_solves():
    names = ("left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal")
    for n, values in enumerate(itertools.product(FLAGS, repeat=5)):
        flags = dict(zip(names, values))
        for dtype, stack, count in [("D", (), 2), ("dfF"[n % 3], (2,), 1)]:
            b = (*stack, 3, count) if flags["left_side"] else (*stack, count, 3)
            operands = [matrices((*stack, 3, 3), dtype), numbers(b, dtype)]
            yield Case(partial(linalg.triangular_solve, **flags), operands, as_sums)


def platform_indices():
    traced = jax.make_jaxpr(lambda: lax.platform_dependent(cpu=lambda: 0, default=lambda: 1))()

    for platforms in [(("cuda",), ("tpu", "cpu"), None), (("cuda",), None), (("cpu",),)]:
        yield Case(partial(traced.eqns[0].primitive.bind, platforms=platforms), [])


def of_reals(name, roundings=4, operand=numbers):
    return entrywise(getattr(lax, name), REAL, roundings, [operand])


unsymmetrised_eigh = partial(linalg.eigh, symmetrize_input=False)
only_eigenvalues = partial(
    linalg.eig, compute_left_eigenvectors=False, compute_right_eigenvectors=False
)
SAMPLE = "?bQfdD"  # for rules that treat all types alike
CASES = {
    "add": [binary(lax.add, NUMBER)],
    "add_any": [binary(primitives.add_jaxvals_p.bind, "qfdD")],
    "sub": [binary(lax.sub, NUMBER)],
    "mul": [
        binary(lax.mul, INTEGER + REAL),
        compared(as_complex_products, binary(lax.mul, COMPLEX)),
    ],
    "div": [
        binary(lax.div, INTEGER + REAL, 0, nonzero),
        compared(as_complex_products, binary(lax.div, COMPLEX)),
    ],
    "rem": [binary(lax.rem, INTEGER + REAL, 0, nonzero)],
    "pow": [
        entrywise(lax.pow, [*REAL, "fi", "dq", "dB"], 4, (positive, numbers)),
        binary(lax.pow, COMPLEX, 32, on_the_real_axis, signed_zeros=False),
        # The phase's round-off grows with the exponent, to 64·π here.
        binary(lax.pow, ["Dq"], 256, signed_zeros=False),
    ],
    "integer_pow": [
        *(entrywise(partial(lax.integer_pow, y=y), "bQ") for y in (0, 1, 2, 5, 200)),
        *(entrywise(partial(lax.integer_pow, y=y), REAL, 8) for y in (0, 1, 2, 3, 6, -1, -2, -5)),
        *(
            compared(as_complex_products, entrywise(partial(lax.integer_pow, y=y), "D"))
            for y in (0, 1, 2, 3, 6, -1, -5)
        ),
    ],
    "neg": [entrywise(lax.neg, NUMBER)],
    "abs": [entrywise(lax.abs, SIGNED + REAL), entrywise(lax.abs, COMPLEX, 2)],
    "sign": [entrywise(lax.sign, INTEGER + REAL)],
    "square": [entrywise(lax.square, INTEGER + REAL)],
    "exp": [entrywise(lax.exp, INEXACT, 4)],
    # Near the unit circle, the complex logarithm of JAX 0.10 is itself several roundings out.
    "log": [entrywise(lax.log, REAL, 4), entrywise(lax.log, COMPLEX, 16)],
    "real": [entrywise(lax.real, COMPLEX)],
    "imag": [entrywise(lax.imag, COMPLEX)],
    "conj": [entrywise(lax.conj, INEXACT)],
    "complex": [binary(lax.complex, REAL)],
    **{name: [binary(getattr(lax, name), ANY)] for name in ("eq", "ne")},
    **{name: [binary(getattr(lax, name), ORDERED)] for name in ("lt", "le", "gt", "ge")},
    **{name: [binary(getattr(lax, name), ORDERED)] for name in ("max", "min")},
    **{
        name: [binary(getattr(lax, f"bitwise_{name}"), BOOL + INTEGER)]
        for name in ("and", "or", "xor")
    },
    "not": [entrywise(lax.bitwise_not, BOOL + INTEGER)],
    **{
        name: [binary(getattr(lax, name), INTEGER, 0, positive)]
        for name in ("shift_left", "shift_right_logical", "shift_right_arithmetic")
    },
    "clamp": [on(lax.clamp, *[(99,)] * 3, dtypes="bQfd"), on(lax.clamp, (), (9,), (), dtypes="qd")],
    **{name: [of_reals(name, 0)] for name in ("is_finite", "floor", "ceil")},
    "round": [entrywise(partial(lax.round, rounding_method=lax.RoundingMethod(1)), REAL)],
    **{name: [of_reals(name, operand=positive)] for name in ("sqrt", "rsqrt", "log1p")},
    **{name: [of_reals(name, operand=fractions)] for name in ("asin", "acos")},
    **{name: [of_reals(name)] for name in ("expm1", "sin", "cos", "tan", "atan", "tanh", "asinh")},
    "logistic": [of_reals("logistic")],
    **{name: [compared(as_exponentials, of_reals(name))] for name in ("exp2", "sinh", "cosh")},
    "log2": [entrywise(lambda x: lax.log2(x), REAL, 4, [positive])],
    "atan2": [binary(lax.atan2, REAL, 4)],
    "convert_element_type": [conversions()],
    "bitcast_convert_type": [bitcasts()],
    "reduce_precision": [reduced_precisions()],
    "select_n": [selections()],
    "copy": [entrywise(lax.copy_p.bind, SAMPLE)],
    "stop_gradient": [entrywise(primitives.stop_gradient_p.bind, "dD")],
    "optimization_barrier": [
        on(lambda *x: lax.optimization_barrier(x), *shapes) for shapes in ([()], [(2,), (0,)])
    ],
    "broadcast_in_dim": [
        moves(
            lax.broadcast_in_dim,
            *(((), [(2, 3), ()]), ((3,), [(2, 3, 4), (1,)]), ((2, 1), [(2, 3, 4), (0, 2)])),
            *(((3,), [(1, 3, 1), (1,)]), ((1,), [(0, 2), (0,)])),
        )
    ],
    "iota": [
        [Case(partial(lax.broadcasted_iota, np.dtype(dtype), shape, axis), [])]
        for dtype, shape, axis in [
            *(("q", (2, 3, 2), 1), ("b", (300,), 0), ("Q", (3, 2), 0)),
            *(("f", (2, 3), 1), ("D", (3,), 0), ("d", (2, 0), 1)),
        ]
    ],
    "reshape": [moves(lax.reshape, ((2, 3), [(3, 2)]), ((1, 1), [()]), ((0, 2), [(3, 0)]))],
    "squeeze": [moves(lax.squeeze, ((1, 3, 1), [(0, 2)]), ((1,), [(0,)]), ((0, 1, 1), [(1,)]))],
    "transpose": [moves(lax.transpose, ((2, 3, 4), [(1, 2, 0)]), ((0, 2), [(1, 0)]))],
    "rev": [moves(lax.rev, ((2, 3, 4), [(2, 0)]), ((3,), [(0,)]), ((0,), [(0,)]))],
    "tile": [moves(lax.tile, ((2, 3), [(2, 3)]), ((2,), [(0,)]), ((0, 2), [(2, 1)]), ((), [()]))],
    "concatenate": [
        moves(
            lambda a, b, c, axis: lax.concatenate([a, b, c], axis),
            *(((2, 1), (2, 0), (2, 3), [1]), ((1, 2), (3, 2), (1, 2), [0]), (*[(0,)] * 3, [0])),
        )
    ],
    "stack": [
        moves(
            lambda a, b, axis: lax.stack([a, b], axis),
            *(((2, 3), (2, 3), [1]), ((2, 3), (2, 3), [2]), ((), (), [0]), ((0,), (0,), [0])),
        )
    ],
    "unstack": [moves(lax.unstack, ((2, 3, 4), [2]), ((3,), [0]), ((1,), [0]), ((2, 0), [0]))],
    "split": [moves(lax.split, ((2, 5), [(2, 0, 3), 1]), ((3,), [(1, 2), 0]), ((0,), [(0, 0), 0]))],
    "slice": [
        moves(
            lax.slice,
            *(((4, 7), [(1, 0), (3, 6), (1, 4)]), ((4, 3), [(1, 1), (4, 2)])),
            *(((4,), [(4,), (4,)]), ((), [(), ()])),
        )
    ],
    "pad": [
        moves(
            lax.pad,
            *(
                (shape, (), [padding])
                for shape, padding in [
                    *(((3, 2), [(1, 2, 0), (0, 1, 2)]), ((4, 4), [(-1, 2, 1), (2, -3, 2)])),
                    *(((3,), [(-2, -1, 1)]), ((3,), [(-5, 4, 0)]), ((3,), [(4, -5, 0)])),
                    *(((3,), [(-1, -2, 0)]), ((0,), [(1, 2, 3)]), ((0,), [(-1, 3, 0)])),
                    *(((1,), [(0, 1, 3)]), ((), [])),
                ]
            ),
        )
    ],
    "dynamic_slice": [windows(is_update=False)],
    "dynamic_update_slice": [windows(is_update=True)],
    "gather": [gathers()],
    "scatter": [scatters(lax.scatter, "dD?bfQF", exactly)],
    "scatter-add": [scatters(lax.scatter_add, "dDbfQFq", as_sums)],
    "scatter-mul": [scatters(lax.scatter_mul, "dDbfQ", as_sums)],
    "reduce_sum": [
        reductions(lax.reduce_sum, "bqBQfFDd", as_sums),
        long_reductions(lax.reduce_sum, 5000),
        on(lax.reduce_sum, (2, 0), axes=(1,)),
    ],
    "reduce_prod": [
        reductions(lax.reduce_prod, "bqBQfFDd", as_sums),
        on(lax.reduce_prod, (2, 0), axes=(1,)),
    ],
    **{
        name: [reductions(function, "?bqQfd"), long_reductions(function, 0)]
        for name, function in {"reduce_max": lax.reduce_max, "reduce_min": lax.reduce_min}.items()
    },
    **{
        name: [reductions(function, "bQ?"), on(function, (2, 0), dtypes="?bQ", axes=(1,))]
        for name, function in {"reduce_and": lax.reduce_and, "reduce_or": lax.reduce_or}.items()
    },
    "cumsum": [cumulatives(lax.cumsum, "bqQfdFD", as_sums)],
    "cumprod": [cumulatives(lax.cumprod, "bqQfdFD", as_sums)],
    "cummax": [cumulatives(lax.cummax, "bQfd", exactly)],
    "cummin": [cumulatives(lax.cummin, "bQfd", exactly)],
    "argmax": [positions(lax.argmax)],
    "argmin": [positions(lax.argmin)],
    "sort": [sorts()],
    "top_k": [
        on(lax.top_k, (2, 9), dtypes=REAL, k=4),
        *(on(lax.top_k, (40, 2), k=k, axis=0) for k in (0, 1, 40)),
        on(lax.top_k, (0, 3), k=2),
    ],
    "fft": [transforms()],
    "dot_general": [products()],
    "cholesky": [
        factorisations(linalg.cholesky_p.bind, SQUARE, operand=partial(matrices, definite=True))
    ],
    "lu": [factorisations(linalg.lu, OBLONG, operand=shuffled)],
    "triangular_solve": [triangular_solves()],
    "tridiagonal": [
        factorisations(
            linalg.tridiagonal, [((2, 4, 4), REAL), ((2, 2), "d"), ((40, 40), "d")], lower=FLAGS
        )
    ],
    "hessenberg": [
        factorisations(linalg.hessenberg, [((2, 4, 4), REAL + "D"), ((2, 2), "d"), ((12, 12), "d")])
    ],
    "eig": [factorisations(only_eigenvalues, [*SQUARE, ((0, 0), "d")], same_eigenvalues, shuffled)],
    "eigh": [
        factorisations(unsymmetrised_eigh, SQUARE, same_eigh, shuffled, lower=FLAGS),
        factorisations(unsymmetrised_eigh, SQUARE[1:], same_eigh, sort_eigenvalues=[False]),
    ],
    "svd": [
        factorisations(linalg.svd, OBLONG, compute_uv=[False]),
        factorisations(
            lambda a, **flags: (lambda u, s, vh: (s, u, vh))(*linalg.svd(a, **flags)),
            [*OBLONG, ((0, 2), "d")],
            same_svd,
            full_matrices=FLAGS,
        ),
    ],
    "qr": [factorisations(linalg.qr, [*OBLONG, ((2, 0), "d")], same_qr, full_matrices=FLAGS)],
    "platform_index": [platform_indices()],
}
CASES = {name: list(itertools.chain(*groups)) for name, groups in CASES.items()}


# Running them


def operation_in(function, operands, name):
    """The operation of this name that the function applies."""

    def equations(jaxpr):
        for equation in jaxpr.eqns:
            inner = equation.params.get("jaxpr")
            yield from equations(inner) if inner else [equation]

    traced = jax.make_jaxpr(function)(*operands)
    (equation,) = (one for one in equations(traced) if one.primitive.name == name)
    types = (
        tuple(ArrayType(atom.aval.shape, atom.aval.dtype) for atom in atoms)
        for atoms in (equation.invars, equation.outvars)
    )
    return Operation(equation.primitive, tuple(equation.params.items()), *types)


def answer(operation, operands):
    """The rule's results, cast as the interpreter casts them, or None if the rule refuses."""
    function = rules.function_for(operation)
    assert function, "the rule does not serve these types or parameters"
    before = [x.tobytes() for x in operands]
    try:
        results = function(*operands)
    except (NotImplementedError, ValueError):  # the second is NumPy's own refusal
        return None
    assert [x.tobytes() for x in operands] == before
    results = results if operation.primitive.multiple_results else [results]
    results = [
        np.asarray(x, kind.dtype) for x, kind in zip(results, operation.results, strict=True)
    ]
    assert [x.shape for x in results] == [kind.shape for kind in operation.results]
    return results


def retyped(operation, operands):
    """An entrywise operation, for operands of other shapes."""
    result = ArrayType(np.broadcast_shapes(*(x.shape for x in operands)), operation.dtype)
    types = tuple(ArrayType(x.shape, x.dtype) for x in operands)
    return operation._replace(operands=types, results=(result,))


def combinations(operation):
    values = (awkward_values(kind.dtype, extreme=True) for kind in operation.operands)
    return [grid.ravel() for grid in np.meshgrid(*values, indexing="ij")]


def check_entries(case, operation, operands, expected):
    """One value that is refused would hide the others, so each is also tried alone."""
    function = rules.function_for(retyped(operation, [x[0, ...] for x in operands]))
    alone, answered = np.zeros_like(expected), np.zeros(len(expected), bool)
    for n in range(len(expected)):
        try:
            alone[n] = np.asarray(function(*(x[n, ...] for x in operands)), operation.dtype)
            answered[n] = True
        except NotImplementedError:
            pass
    operands, expected = [x[answered] for x in operands], expected[answered]
    case.compare([alone[answered]], [expected], operands)
    # NumPy has other loops for long arrays, and for a last operand that is a single number.
    groups = [(operands, slice(None)), ([x[:0] for x in operands], slice(0))]
    if len(operands) == 2:
        first, last = operands
        bits = last.view(f"V{last.itemsize}")
        for n in np.unique(bits, return_index=True)[1]:
            groups.append(([first[bits == bits[n]], last[n, ...]], bits == bits[n]))
    for some, places in groups:
        if (ours := answer(retyped(operation, some), some)) is not None:
            case.compare(ours, [expected[places]], some)


def strided(x):
    """The same values, laid out backwards by columns. Rules get views of every kind."""
    return np.flip(np.flip(x).copy("F")) if x.ndim else x


def skip_if_jax_lacks(name):
    if name == "log2" and not hasattr(lax, "log2_p"):
        pytest.skip("this release of JAX has no such primitive")


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


def test_every_rule_has_cases():
    assert {name for name, cases in CASES.items() if cases} == set(rules.RULES)


@pytest.mark.filterwarnings("ignore:Casting complex values")  # in JAX, which takes the real part
@pytest.mark.parametrize("name", rules.RULES)
def test_a_rule_gives_the_answer_of_xla_or_refuses(name):
    skip_if_jax_lacks(name)
    cases, random = CASES[name], np.random.default_rng(zlib.crc32(name.encode()))

    def draw(awkward):
        return [[operand(random, awkward) for operand in case.operands] for case in cases]

    @jax.jit
    def by_xla(drawn):
        return [jax.tree.leaves(case.function(*operands)) for case, operands in zip(cases, drawn)]

    ordinary = draw(False)
    operations = [operation_in(case.function, x, name) for case, x in zip(cases, ordinary)]
    is_entrywise = all(case.is_entrywise for case in cases)
    draws = [draw(False) for _ in range(ORDINARY_DRAWS)]
    if is_entrywise:
        draws.append(list(map(combinations, operations)))
    else:
        draws += [draw(True) for _ in range(AWKWARD_DRAWS)]
    failures = {}
    for n, drawn in enumerate(draws):
        laid_out = [list(map(strided, operands)) for operands in drawn] if n % 2 else drawn
        answers = list(map(answer, operations, laid_out))
        if not is_entrywise:  # XLA's SVD may never return from a matrix that the rule refuses
            drawn = [x if ours else other for ours, x, other in zip(answers, drawn, ordinary)]
        by_case = zip(cases, operations, drawn, answers, jax.tree.map(np.asarray, by_xla(drawn)))
        for number, (case, operation, operands, ours, expected) in enumerate(by_case):
            try:
                assert ours or n >= ORDINARY_DRAWS, "ordinary values were refused"
                if is_entrywise and n == ORDINARY_DRAWS:
                    check_entries(case, operation, operands, *expected)
                if ours:
                    case.compare(ours, expected, operands)
            except AssertionError as error:
                types = [f"{dtype}{list(shape)}" for shape, dtype in operation.operands]
                failures.setdefault(number, f"case {number}, draw {n}, {types}: {error!r}")
    if failures:
        pytest.fail("\n".join(failures.values()), pytrace=False)


def dot(**options):
    return lambda a: lax.dot(a, a, **options)


def update_by_a_narrow_index(x):
    return lax.dynamic_update_slice(jnp.zeros(300), x[0], [np.uint8(254)])


def add_one_at_start(x):
    return x.at[0].apply(lambda entry: entry + 1)


@pytest.mark.filterwarnings("ignore:Casting complex values")
@pytest.mark.parametrize(
    ("name", "function", "dtype"),
    [
        *((name, getattr(lax, name), "D") for name in ("sqrt", "sign", "square", "tanh", "cummax")),
        ("max", lambda x: lax.max(x, x), "D"),
        ("sort", lax.sort, "D"),
        ("sort", lambda x: lax.sort((x, x), is_stable=False), "d"),
        ("top_k", partial(lax.top_k, k=1), "q"),
        ("neg", lax.neg, "e"),
        ("neg", lax.neg, jnp.bfloat16),
        ("neg", lax.neg, jnp.int4),
        ("exp", partial(lax.exp, accuracy=lax.AccuracyMode.HIGHEST), "f"),
        ("round", lax.round, "d"),
        ("reduce_precision", partial(lax.reduce_precision, exponent_bits=5, mantissa_bits=9), "d"),
        ("reduce_precision", partial(lax.reduce_precision, exponent_bits=11, mantissa_bits=0), "d"),
        ("convert_element_type", partial(lax.convert_element_type, new_dtype=bool), "D"),
        ("bitcast_convert_type", partial(lax.bitcast_convert_type, new_dtype=np.int32), "d"),
        ("reshape", partial(lax.reshape, new_sizes=(4,), dimensions=(1, 0)), "d"),
        ("dynamic_update_slice", update_by_a_narrow_index, "d"),
        ("scatter", add_one_at_start, "d"),
        ("fft", jnp.fft.fft2, "D"),
        ("dot_general", dot(), "q"),
        ("dot_general", dot(preferred_element_type=np.float32), "d"),
        ("dot_general", dot(precision=lax.DotAlgorithmPreset.F32_F32_F32), "d"),
        ("dot_general", dot(precision=lax.DotAlgorithm(*[np.float32] * 3)), "d"),
        ("tridiagonal", linalg.tridiagonal, "D"),
        ("lu", lambda x: linalg.lu(x[:0]), "d"),
        ("eig", linalg.eig, "d"),
        ("eigh", partial(linalg.eigh, subset_by_index=(0, 1)), "d"),
        ("svd", partial(linalg.svd, algorithm=linalg.SvdAlgorithm.QR), "d"),
        ("qr", partial(linalg.qr, pivoting=True), "d"),
    ],
)
def test_what_a_rule_does_not_know_is_left_to_xla(name, function, dtype):
    assert rules.function_for(operation_in(function, [np.ones((2, 2), dtype)], name)) is None


@pytest.mark.parametrize("name", rules.RULES)
def test_a_rule_refuses_a_new_parameter_and_a_namesake(name):
    skip_if_jax_lacks(name)
    case, random = CASES[name][0], np.random.default_rng(0)
    operation = operation_in(case.function, [draw(random, False) for draw in case.operands], name)
    assert rules.function_for(operation)
    extended = (*operation.parameters, ("novelty", None))
    assert not rules.function_for(operation._replace(parameters=extended))
    if name != "platform_index":  # JAX does not publish it, so it is known by its parameter
        assert not rules.function_for(operation._replace(primitive=Primitive(name)))


def test_a_rule_refuses_a_parameter_of_a_new_form():
    operation = operation_in(lambda x: x[np.array([1, 0])], [np.ones(3)], "gather")
    parameters = dict(operation.parameters)
    for change in ({"dimension_numbers": (*parameters["dimension_numbers"], ())}, {"mode": "wrap"}):
        changed = tuple((parameters | change).items())
        assert rules.function_for(operation._replace(parameters=changed)) is None


@pytest.mark.parametrize("name", ["mul", "div", "abs", "log", "dot_general"])
def test_a_complex_nan_needs_no_compiling(name):
    """A sample with a fault is NaN all the way through its program."""
    function = {"dot_general": lax.dot}.get(name) or getattr(lax, name)
    operands = [np.array([1j, np.nan])] * (1 if name in ("abs", "log") else 2)
    (ours,) = answer(operation_in(function, operands, name), operands)
    assert np.isnan(ours.ravel()[-1])


def test_subnormal_numbers_are_kept_where_xla_takes_them_for_zero():
    """This is the one difference beyond round-off. Python's own arithmetic is the reference."""
    small, large = np.array([3e-310]), np.array([1e300])
    (ours,) = answer(operation_in(lax.mul, [small, large], "mul"), [small, large])
    assert_array_equal(ours, [3e-310 * 1e300])
    assert_array_equal(jax.jit(lax.mul)(small, large), [0])
