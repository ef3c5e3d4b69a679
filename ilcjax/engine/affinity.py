"""A proof that M is affine in a parameter, so that a few samples decide for all.

If M(p) = M₀ + p·M₁, then ‖M(p)‖₂ is convex in p, and so is largest at one end of p's range. If that
holds for each parameter while the others are fixed, any point of the box can be moved to an end in
one parameter after another without lowering the norm. The largest norm is therefore at a corner,
which `verify` uses. A sweep uses the convexity along one axis (`lines.py`).

An error band does not spoil that, if M is affine in p for each fixed Δ of the band. For that Δ the
norm is then largest at a corner, where the bound over the band covers it.

Sampled values of M could never prove this, so it is read from the code that computes M. The method
is abstract interpretation of the jaxpr, JAX's list of primitive operations, with rules that are our
own. The program is not run. Each entry of each array is replaced by an upper bound on its *degree*
as a polynomial in p:

    ZERO < CONSTANT < AFFINE < ANY.

A sum has the larger of its terms' degrees. A product has their sum, so AFFINE·AFFINE is ANY. A loop
is iterated to a fixed point. An operation without a rule gives ANY if p reaches it, so a gap in the
rules can lose a proof, but cannot give a wrong one. Degrees are kept entry by entry, because a gain
may share a matrix with poles that it does not move.

`not_shown_affine` is the entry point, `propagate` the interpreter, and `_apply` chooses the rule.
"""

import string
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from ilcjax.engine.space import Values
from ilcjax.engine.template import ProblemTemplate, Structure
from ilcjax.execution import eager
from ilcjax.metrics.error_tolerance import sides
from ilcjax.operators import Operator
from ilcjax.plants import discretisation
from ilcjax.plants.uncertainty import Band
from ilcjax.problem.lifting import LiftedProblem

ZERO, CONSTANT, AFFINE, ANY = np.arange(-1, 3, dtype=np.int8)
_MATRIX_PRODUCT = "...ij,...jk->...ik"


class Entries(NamedTuple):
    """What is known of an array: each entry's degree, and the values if no input affects them."""

    degrees: np.ndarray
    values: np.ndarray | None = None

    @classmethod
    def known(cls, values: object) -> "Entries":
        """The entries of a constant array, whose zeros have the degree `ZERO`."""
        array = np.asarray(values)
        return cls(np.where(array == 0, ZERO, CONSTANT), array)

    @property
    def highest(self) -> np.int8:
        return np.int8(self.degrees.max(initial=ZERO))


def not_shown_affine(
    template: ProblemTemplate, names: Sequence[str], whole_row: bool = False
) -> list[str]:
    """Try to prove that M is affine in each parameter, on every plant and case.

    Args:
        template: It builds the problem.
        names: The parameters.
        whole_row: Whether to prove it of the map on each plant of a band too, and that no fault of
            any kind depends on the parameter.

    Returns:
        Those for which the proof failed.
    """
    unproven: set[str] = set()
    nominal = {name: np.asarray(value, float) for name, value in template.traced_nominal.items()}
    for structure in template.windows:
        if len(unproven) == len(names):
            break
        with eager.in_numpy_float64():
            obligations = partial(_proof_obligations, template, structure, whole_row)
            program = jax.make_jaxpr(obligations)(nominal)
            for name in names:
                if name not in unproven and not _is_affine_in(name, program, nominal):
                    unproven.add(name)
    return [name for name in names if name in unproven]


def _is_affine_in(name: str, program: ClosedJaxpr, nominal: Values) -> bool:
    """Whether the traced `_proof_obligations` are met for one parameter."""
    inputs = [
        Entries(np.full(nominal[other].shape, AFFINE if other == name else CONSTANT))
        for other in sorted(nominal)  # as JAX orders a dict
    ]
    try:
        fixed, *outputs = propagate(program, inputs)
    except (LookupError, TypeError, ValueError, AttributeError):
        return False  # another release of JAX may give a primitive other parameters
    return bool(fixed.highest <= CONSTANT) and all(one.highest <= AFFINE for one in outputs)


def _proof_obligations(
    template: ProblemTemplate, structure: Structure, whole_row: bool, values: Values
) -> list[Array]:
    """One array that must not depend on the parameter, and then arrays that must be affine in it.

    The first holds the fault codes, so that no plant between two sound corners can have a fault.
    """
    lifted = template.lifted(structure, values)
    fixed = [lifted.plant.fault.code, lifted.rule.fault.code]
    if lifted.rule.coefficient_count:
        # A basis law's map is affine in G, but its code holds a test of round-off, which is not.
        # So it is shown instead that the law is fixed, and that G is affine.
        fixed += jax.tree.leaves(lifted.rule)
        operators = [lifted.plant.G]
    else:
        operators = [lifted.iteration_map()]
    if whole_row:
        fixed.append(lifted.fault.code)
    # M leaves out the Markov parameters before the relative degree. If those are affine too, they
    # are zero everywhere because they are at the corners.
    plant, window = template.problem(structure, values).plant, lifted.window
    if plant.least_degree < window.degree:
        operators.append(plant.lift(window._replace(degree=plant.least_degree)).G)
    affine = list(map(_response_to_any_signal, operators))
    if lifted.band is not None:
        # Then V·(I − E·V)⁻¹ is the same system at every point of the box, and so is its stability.
        fixed += jax.tree.leaves((lifted.band.weight, lifted.band.feedback))
        affine.append(_change_by_any_error(lifted, lifted.band))
    sizes = [jnp.abs(part) if jnp.iscomplexobj(part) else part for part in fixed]
    return [jnp.concatenate([jnp.ravel(part) for part in sizes], dtype=float), *affine]


def _change_by_any_error(lifted: LiftedProblem, band: Band) -> Array:
    """A signal with at least the degree of after·X·V·Y·before, for every fixed linear V."""
    after, before = sides(lifted)
    signal = jnp.cos(jnp.ones(1))
    for factor in (before, band.from_input, band.to_output, after):
        if factor is not None:
            # The sum lets any sample and channel reach any other, as V and the shift may.
            signal = factor.apply(signal.sum() * jnp.cos(jnp.ones(factor.shape[::2])))
    return signal


def _response_to_any_signal(operator: Operator) -> Array:
    """The operator's response to a signal that stands for all signals.

    There is no rule for the cosine, so each entry of the signal is a `CONSTANT` of unknown value.
    """
    horizon, _, inputs = operator.shape
    return operator.apply(jnp.cos(jnp.ones((horizon, inputs))))


def propagate(program: Jaxpr | ClosedJaxpr, inputs: Sequence[Entries]) -> list[Entries]:
    """Bound the degrees of a program's outputs.

    Args:
        program: A traced function.
        inputs: What is known of each of its arguments.

    Returns:
        What is known of each of its results.
    """
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    found = dict(zip(jaxpr.constvars, map(_constant, constants), strict=True))
    found |= zip(jaxpr.invars, inputs, strict=True)

    def read(atom: Var | Literal) -> Entries:
        return _constant(atom.val) if isinstance(atom, Literal) else found[atom]

    for equation in _live_equations(jaxpr):
        results = _apply(equation, [read(atom) for atom in equation.invars])
        for variable, (degrees, values) in zip(equation.outvars, results, strict=True):
            shape = getattr(variable.aval, "shape", ())
            values = None if values is None else np.broadcast_to(values, shape)
            found[variable] = Entries(np.broadcast_to(degrees, shape), values)
    return [read(atom) for atom in jaxpr.outvars]


def _live_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations that lead to an output."""
    wanted, equations = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


def _constant(value: object) -> Entries:
    try:
        return Entries.known(value)
    except TypeError:  # such as a random key
        return Entries(np.full(getattr(value, "shape", ()), CONSTANT))


def _apply(equation: JaxprEqn, inputs: list[Entries]) -> list[Entries]:
    """The outputs of one equation, by the first rule that fits it."""
    name, params = equation.primitive.name, equation.params
    degrees, values = [one.degrees for one in inputs], [one.values for one in inputs]
    highest = max((one.highest for one in inputs), default=CONSTANT)

    def all_of(degree: np.int8) -> list[Entries]:
        return [Entries(np.asarray(degree))] * len(equation.outvars)

    if equation.effects:  # a mutable array could carry the input past this analysis
        return all_of(ANY)
    if name in _CALLS:
        program = params[_CALLS[name]]
        if _is_hold(equation, program):
            return _hold_degrees(*degrees)
        return propagate(program, inputs)
    exact = _REARRANGING.get(name) or _EXACT.get(name)
    if exact and all(value is not None for value in values):
        with np.errstate(all="ignore"):
            return [Entries.known(one) for one in _as_list(exact(params, *values))]
    if name in _REARRANGING:
        return [Entries(one) for one in _as_list(_REARRANGING[name](params, *degrees))]
    if name in _ARITHMETIC:
        result = _ARITHMETIC[name](equation, *inputs)
        # Rounding to an integer, or to less than double precision, is not affine.
        if getattr(equation.outvars[0].aval, "dtype", None) not in (np.float64, np.complex128):
            result = np.where(result > CONSTANT, ANY, result)
        return [Entries(result)]
    if highest <= CONSTANT:
        return all_of(CONSTANT)
    if name in _CONTROL:
        return _CONTROL[name](equation, inputs) or all_of(ANY)
    if _is_linear(equation, inputs):
        return all_of(highest)
    if name == "is_finite":  # what is affine and finite at both ends is finite between them
        return all_of(CONSTANT if highest == AFFINE else ANY)
    return all_of(ANY)


def _as_list(result: np.ndarray | list[np.ndarray]) -> list[np.ndarray]:
    return result if isinstance(result, list) else [result]


def _is_linear(equation: JaxprEqn, inputs: list[Entries]) -> bool:
    """Whether the primitive is in `_LINEAR`, and its other arguments are constant."""
    name = equation.primitive.name
    applied = equation.params.get("update_jaxpr") if name == "scatter" else None  # by `.at[].apply`
    if name not in _LINEAR or (applied is not None and applied.eqns):
        return False
    return _are_constant(one for place, one in enumerate(inputs) if place not in _LINEAR[name])


def _are_constant(entries: Iterable[Entries]) -> bool:
    return all(one.highest <= CONSTANT for one in entries)


def _maximum(*degrees: np.ndarray) -> np.ndarray:
    return reduce(np.maximum, degrees)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The degrees of a product. Zero does not cancel `ANY`, which may be infinite somewhere."""
    vanishes = (np.minimum(left, right) == ZERO) & (np.maximum(left, right) < ANY)
    return np.where(vanishes, ZERO, np.minimum(np.maximum(left, 0) + np.maximum(right, 0), ANY))


def _contraction(formula: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The highest `_product` among the terms of each of an einsum's sums."""

    def has_term(first: np.int8, second: np.int8) -> np.ndarray:
        """Which sums have a term whose two factors have at least these degrees."""
        masks = (left >= first).astype(np.float32), (right >= second).astype(np.float32)
        is_large = left.size > 1000  # planning the contraction pays only on large arrays
        return np.asarray(np.einsum(formula, *masks, optimize=is_large) > 0)

    nonlinear = has_term(AFFINE, AFFINE) | has_term(ANY, ZERO) | has_term(ZERO, ANY)
    affine = has_term(AFFINE, CONSTANT) | has_term(CONSTANT, AFFINE)
    return np.select(
        [nonlinear, affine, has_term(CONSTANT, CONSTANT)], [ANY, AFFINE, CONSTANT], ZERO
    )


def _dot(equation: JaxprEqn, left: Entries, right: Entries) -> np.ndarray:
    """The degrees of a `dot_general`, which is first written as an einsum."""
    summed, batched = equation.params["dimension_numbers"]
    first = list(string.ascii_lowercase[: left.degrees.ndim])
    second = list(string.ascii_uppercase[: right.degrees.ndim])
    for own, other in (*zip(*summed), *zip(*batched)):
        second[other] = first[own]
    kept = [first[axis] for axis in batched[0]]
    kept += [letter for letter in first + second if (letter in first) != (letter in second)]
    formula = "".join([*first, ",", *second, "->", *kept])
    return _contraction(formula, left.degrees, right.degrees)


def _select(_: JaxprEqn, which: Entries, *options: Entries) -> np.ndarray:
    """The degrees of a choice among arrays. It is not affine if the parameter does the choosing."""
    degrees = [option.degrees for option in options]
    if which.values is not None and which.values.dtype == bool and len(options) == 2:
        return np.where(which.values, degrees[1], degrees[0])
    return np.where(which.degrees > CONSTANT, ANY, _maximum(*degrees))


def _dynamic_slice(equation: JaxprEqn, whole: Entries, *starts: Entries) -> np.ndarray:
    """The degrees of a slice that may start anywhere along the axes that it cuts."""
    if not _are_constant(starts):
        return np.asarray(ANY)
    sizes = zip(equation.params["slice_sizes"], whole.degrees.shape)
    cut = tuple(axis for axis, (size, length) in enumerate(sizes) if size < length)
    return whole.degrees.max(cut, keepdims=True, initial=ZERO)


def _power(equation: JaxprEqn, base: Entries) -> np.ndarray:
    if equation.params["y"] == 1:
        return base.degrees
    return np.where(base.degrees > CONSTANT, ANY, CONSTANT)


def _is_hold(call: JaxprEqn, program: Jaxpr | ClosedJaxpr) -> bool:
    """Whether this is a call of `discretisation.zero_order_hold` itself.

    The name only picks out candidates. A user's function may have it too, and JAX keeps it for the
    function's derivative and its batched form. So the program must also equal the one that the hold
    gives now, for arguments of the same types. A hold that is not recognised is treated like any
    other code, which is always sound.
    """
    if call.params.get("name") != discretisation.HOLD_NAME or len(call.invars) != 3:
        return False
    types = cast(list[ShapedArray], [atom.aval for atom in call.invars])
    if types[2].shape:  # `_hold_degrees` takes dt to be a scalar
        return False
    shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    try:
        genuine = discretisation.zero_order_hold.trace(*shapes).jaxpr
    except (LookupError, TypeError, ValueError):  # the hold takes no arguments of these shapes
        return False
    return str(program) == str(genuine)


def _hold_degrees(A: np.ndarray, B: np.ndarray, dt: np.ndarray) -> list[Entries]:
    """The degrees of the sampled matrices, from their power series in X = A·dt:

        I + X + X²/2! + …      and      (I + X/2! + X²/3! + …)·B·dt.

    The hold needs a rule of its own because the length of its loop depends on ‖A‖. The general rule
    would give `ANY` for a gain in A that only couples two blocks, as in a series connection.
    """
    X = _product(A, dt)

    def series(total: np.ndarray) -> np.ndarray:
        """The degrees of total + X·total + X²·total + …"""
        while True:
            longer = _maximum(total, _contraction(_MATRIX_PRODUCT, X, total))
            if (longer == total).all():
                return total
            total = longer

    identity = np.where(np.eye(A.shape[-1]), CONSTANT, ZERO)
    return [Entries(_maximum(series(X), identity)), Entries(series(_product(B, dt)))]


def _fixed_point(
    body: ClosedJaxpr, before: list[Entries], carried: list[Entries], after: list[Entries]
) -> list[Entries]:
    """A loop's outputs, with degrees that hold after any number of iterations.

    The body's arguments are `before`, `carried` and `after`. The carried degrees can only rise, and
    there are four of them, so this ends.
    """
    while True:
        carried = [Entries(one.degrees) for one in carried]
        results = propagate(body, before + carried + after)
        raised = [Entries(_maximum(old.degrees, new.degrees)) for old, new in zip(carried, results)]
        if all(np.array_equal(old.degrees, new.degrees) for old, new in zip(carried, raised)):
            return raised + [Entries(one.degrees) for one in results[len(carried) :]]
        carried = raised


def _scan(equation: JaxprEqn, inputs: list[Entries]) -> list[Entries]:
    """The outputs of a scan.

    Its inputs come in three groups: fixed, carried and stacked. Its outputs are carried and
    stacked. The groups are told apart by shape, since only stacked arrays lose an axis in the body.
    """
    body = equation.params["jaxpr"]
    stacked = _unstacked(equation.invars, body.in_avals)
    fixed = stacked - _unstacked(equation.outvars, body.out_avals)
    slices = [Entries(one.degrees.max(0, initial=ZERO)) for one in inputs[stacked:]]
    return _fixed_point(body, inputs[:fixed], inputs[fixed:stacked], slices)


def _unstacked(outside: Sequence[Var | Literal], inside: Sequence[ShapedArray]) -> int:
    """How many arrays have the same shape outside a scan's body as inside it."""
    return sum(getattr(atom.aval, "shape", ()) == own.shape for atom, own in zip(outside, inside))


def _while(equation: JaxprEqn, inputs: list[Entries]) -> list[Entries] | None:
    """The outputs of a while loop, or None if the parameter can change its length."""
    tested = equation.params["cond_nconsts"]
    fixed = tested + equation.params["body_nconsts"]
    results = _fixed_point(equation.params["body_jaxpr"], inputs[tested:fixed], inputs[fixed:], [])
    goes_on = propagate(equation.params["cond_jaxpr"], inputs[:tested] + results)
    return results if _are_constant(goes_on) else None


def _cond(equation: JaxprEqn, inputs: list[Entries]) -> list[Entries] | None:
    """The outputs of a conditional, or None if the parameter can change its branch."""
    if not _are_constant(inputs[:1]):
        return None
    branches = [propagate(branch, inputs[1:]) for branch in equation.params["branches"]]
    return [Entries(_maximum(*(one.degrees for one in same))) for same in zip(*branches)]


def _linear_solve(equation: JaxprEqn, inputs: list[Entries]) -> list[Entries]:
    """The outputs of a `custom_linear_solve`, from the program that does the solving."""
    lengths = equation.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    own = inputs[start : start + lengths.solve] + inputs[sum(lengths) :]
    return propagate(equation.params["jaxprs"].solve, own)


# The rules by the names of JAX's primitives: for arithmetic, and then for control flow.
_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    **dict.fromkeys(
        ("add", "add_any", "sub", "complex", "neg", "real", "imag", "conj", "convert_element_type"),
        lambda _, *terms: _maximum(*(term.degrees for term in terms)),
    ),
    "mul": lambda _, left, right: _product(left.degrees, right.degrees),
    "div": lambda _, top, bottom: np.where(bottom.degrees > CONSTANT, ANY, top.degrees),
    "reduce_sum": lambda equation, terms: terms.degrees.max(
        tuple(equation.params["axes"]), initial=ZERO
    ),
    "integer_pow": _power,
    "dot_general": _dot,
    "select_n": _select,
    "dynamic_slice": _dynamic_slice,
}
_CONTROL: dict[str, Callable[[JaxprEqn, list[Entries]], list[Entries] | None]] = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
}


# A `Rule` does in NumPy what its primitive does, from the equation's parameters and its arrays.
Rule = Callable[..., np.ndarray | list[np.ndarray]]


def _broadcast(params: Mapping[str, Sequence[int]], array: np.ndarray) -> np.ndarray:
    sizes = dict(zip(params["broadcast_dimensions"], array.shape))
    shape = params["shape"]
    return np.broadcast_to(array.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(params: Mapping[str, Sequence[int]], array: np.ndarray) -> np.ndarray:
    order = params["dimensions"]
    return (array if order is None else array.transpose(order)).reshape(params["new_sizes"])


def _slice(params: Mapping[str, Sequence[int]], array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(
    params: Mapping[str, Sequence[tuple[int, int, int]]], array: np.ndarray, filler: np.ndarray
) -> np.ndarray:
    """Fill before, after and between the entries along each axis. A negative width cuts."""
    for axis, (before, after, between) in enumerate(params["padding_config"]):
        rows = np.moveaxis(array, axis, 0)
        length = before + after + len(rows) + max(len(rows) - 1, 0) * between
        places = before + np.arange(len(rows)) * (between + 1)
        kept = (places >= 0) & (places < length)
        filled = np.full((length, *rows.shape[1:]), filler, array.dtype)
        filled[places[kept]] = rows[kept]
        array = np.moveaxis(filled, 0, axis)
    return array


def _iota(params: Mapping[str, Sequence[int]]) -> np.ndarray:
    return np.indices(params["shape"], sparse=True)[params["dimension"]]  # type: ignore[call-overload]


# These only move entries about.
_REARRANGING: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "pad": _pad,
    "squeeze": lambda params, array: array.squeeze(tuple(params["dimensions"])),
    "transpose": lambda params, array: array.transpose(params["permutation"]),
    "rev": lambda params, array: np.flip(array, params["dimensions"]),
    "concatenate": lambda params, *arrays: np.concatenate(arrays, params["dimension"]),
    "stack": lambda params, *arrays: np.stack(arrays, params["axis"]),
    "unstack": lambda params, array: list(np.moveaxis(array, params["axis"], 0)),
    "tile": lambda params, array: np.tile(array, params["reps"]),
    "split": lambda params, array: np.split(array, np.cumsum(params["sizes"])[:-1], params["axis"]),
    **dict.fromkeys(("copy", "stop_gradient"), lambda _, array: array),
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda _, *arrays: list(arrays)),
}

# NumPy gives the very same values for these. They are enough to see the zeros of `jnp.eye`.
_EXACT: dict[str, Rule] = {
    "iota": lambda params: _iota(params).astype(params["dtype"]),
    "add": lambda _, left, right: left + right,
    "eq": lambda _, left, right: left == right,
    "convert_element_type": lambda params, array: array.astype(params["new_dtype"]),
}

# Each is linear in the arguments at these positions, taken together, while the others are fixed.
_LINEAR = {
    "fft": (0,),
    "cumsum": (0,),
    "gather": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
    "triangular_solve": (1,),
}

# These call the program that is held in this parameter.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
