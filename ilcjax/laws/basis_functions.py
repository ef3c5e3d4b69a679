"""Iterative learning control with basis functions: the input is u = Ψθ, and only θ is learned.

The columns of Ψ are signals over one trial, such as the reference's acceleration. The update is the
norm-optimal one within their span, with a weight w on the change of input:

    θ⁺ = θ + δ,    δ = argmin ‖e − G·Ψ·δ‖² + w·‖Ψ·δ‖².

In SI units the functions' sizes can differ by ten orders of magnitude. So the work is done in an
orthonormal basis, from the QR factorisation Ψ = U·R. The coordinates R·θ have the length ‖Ψθ‖, so
the iteration map in them is a small matrix whose ordinary 2-norm is the one wanted.

A second QR factorisation, [G·U; √w·I] = V·T, solves the least-squares problem without normal
equations. With V₁ the rows of V that belong to G·U, the step is

    R·δ = Kᵀe,    K = V₁·T⁻ᵀ.

So L = U·Kᵀ has low rank, and on a plant P the iteration map is I − Kᵀ·P·U. If P = G, then
TᵀT = (GU)ᵀGU + w·I makes that equal to w·T⁻¹T⁻ᵀ, in which nothing cancels.

For the method, and why it carries over to other references, see Bolder and Oomen, *Rational basis
functions in iterative learning control – with experimental verification on a motion system*. The
functions here are fixed signals, and not their rational ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from ilcjax import operators
from ilcjax.core import size_limits
from ilcjax.core.aliases import CheckedSetting, Limits, Numbers, NumericArray, Scalar, Setting
from ilcjax.core.checks import as_array, as_scalar, as_setting, on_grid, require_sign
from ilcjax.core.errors import InputError, require_choice, shorten
from ilcjax.core.matrices import mm, one_at_a_time
from ilcjax.core.perturbation import perturbed
from ilcjax.core.pytrees import is_traced, pytree, static
from ilcjax.core.status import Status, fault_if, fault_unless_finite
from ilcjax.laws.base import Context, Law, Rule, as_limits
from ilcjax.operators import Operator
from ilcjax.operators.constructors import LowRank, products

DERIVATIVES = ("position", "velocity", "acceleration", "jerk", "snap")

Functions: TypeAlias = Sequence[str | Setting] | Mapping[str, str | Setting] | NumericArray
"""A list of basis functions, a dict of them by name, or an array with one in each column."""

Coefficients: TypeAlias = Sequence[Numbers] | Mapping[str, Numbers] | NumericArray
"""θ: an entry for each function, in their order or by their names."""

# The coefficients of a k-th difference sum to 2ᵏ in size. So a difference counts as round-off if it
# is everywhere below this many times 2ᵏ·eps·max|reference|.
_DIFFERENCE_ROUND_OFF = 2
# A column counts as dependent if its part orthogonal to the earlier ones is below eps to this
# power, 1e-11 in float64, of its size. A lower power would refuse more sets of similar functions,
# and a higher one would leave fewer correct digits in θ.
_INDEPENDENCE_POWER = 0.7
# The iteration map is withheld unless it agrees with that on a perturbed copy of the plant to
# within eps to this power, which is half of the digits.
_AGREEMENT_POWER = 0.5


@pytree
class BasisFunction:
    """One basis function: a `setting` of the user's, or else a derivative of the reference."""

    setting: CheckedSetting | None
    name: str = static()
    derivative: int = static(default=0)

    def signals(self, like: Array, reference: Array | None, dt: float | None) -> Array:
        """Return its columns of Ψ, of shape (N, inputs, columns), for inputs shaped as `like`.

        A function with one value for each input makes one column. Any other makes one column for
        each input.
        """
        horizon, inputs = like.shape
        if self.setting is None:
            values = self._of_reference(reference, inputs)[:horizon] / (dt or 1) ** self.derivative
        else:
            values = self._sampled(self.setting, like)
            if values.shape[1] > 1:
                return values[:, :, None]
        return values[:, :, None] * jnp.eye(inputs, dtype=like.dtype)[None]

    def _of_reference(self, reference: Array | None, inputs: int) -> Array:
        """Differentiate the reference, in units of one sample."""
        if reference is None:
            raise self._error("is taken from task.reference, which is missing")
        if reference.shape[1] not in (1, inputs):
            raise self._error("needs a plant with one output, or with one for each input")
        if len(reference) <= self.derivative + self.derivative % 2:
            raise self._error("needs a longer trial")
        return _central_difference(reference, self.derivative)

    def _sampled(self, setting: CheckedSetting, like: Array) -> Array:
        """Evaluate the user's function at each step, to the shape (N, 1) or (N, inputs)."""
        horizon, inputs = like.shape
        if callable(setting):
            values = on_grid(setting, horizon, like.dtype)
        else:
            values = jnp.asarray(setting, like.dtype)
            # A list whose length suits both the inputs and the horizon is taken as a signal.
            is_per_input = values.shape == (inputs,) and inputs != horizon
            if values.ndim == 0 or is_per_input:
                values = jnp.broadcast_to(values, (horizon, *values.shape))
        if values.shape not in ((horizon,), (horizon, 1), (horizon, inputs)):
            raise self._error(
                f"has shape {values.shape}, but needs {horizon} rows, each of one number or of "
                f"one for each of {inputs} inputs"
            )
        return values.reshape(horizon, -1)

    def _error(self, cause: str) -> InputError:
        return InputError(f"{shorten(self.name)} {cause}", "functions")


def _as_functions(given: Functions) -> tuple[BasisFunction, ...]:
    """Check the user's functions. One without a name is called f0, f1, … by its position."""
    if isinstance(given, np.ndarray | Array) and given.ndim in (2, 3):
        given = [given[..., column] for column in range(given.shape[-1])]
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, list | tuple):
        pairs = [(f if isinstance(f, str) else f"f{index}", f) for index, f in enumerate(given)]
    else:
        raise InputError(f"must be a list of functions, not {shorten(given)}", "functions")
    if not pairs:
        raise InputError("is empty", "functions")
    functions = []
    for name, value in pairs:
        if isinstance(value, str):
            derivative = DERIVATIVES.index(require_choice(value, DERIVATIVES, "functions"))
            functions.append(BasisFunction(None, name, derivative))
        else:
            functions.append(BasisFunction(as_setting(value, "functions"), name))
    return tuple(functions)


def _central_difference(signal: Array, order: int) -> Array:
    """Return the shortest difference of this order that is centred on each sample.

    At the two ends, where that would reach outside the signal, the nearest value is repeated.
    """
    values = jnp.diff(signal, order, axis=0)
    if order % 2:
        values = (values[1:] + values[:-1]) / 2
    # A derivative that is only round-off is set to zero, or it would be normalised to a function.
    noise = _DIFFERENCE_ROUND_OFF * 2**order * jnp.finfo(signal.dtype).eps * jnp.abs(signal).max(0)
    values = jnp.where((jnp.abs(values).max(0) <= noise)[None], 0, values)
    half_width = (order + 1) // 2
    return jnp.pad(values, [(half_width, half_width), (0, 0)], mode="edge")


@pytree
class BasisRule(Rule):
    """The update u⁺ = u + U·Kᵀe. U is L's left factor, and K its right one.

    Attributes:
        R: The triangular factor in Ψ = U·R.
        exact_map: The iteration map w·T⁻¹T⁻ᵀ if the model is the plant, and otherwise None.
        names: The functions' names.
        widths: How many coefficients each function has.
    """

    L: LowRank
    _: KW_ONLY
    R: Array
    exact_map: Array | None
    names: tuple[str, ...] = static()
    widths: tuple[int, ...] = static()

    @property
    def coefficient_count(self) -> int:
        return sum(self.widths)

    @property
    def adds_learned_error(self) -> bool:
        # The update is u + L·e, but there is no error map that could replace a trial.
        return False

    def coefficients(self, u: Array) -> dict[str, Array]:
        U = self.L.left
        theta = _solve(self.R, products(U, jnp.asarray(u, U.dtype).reshape(*U.shape[:2], 1)))
        parts = jnp.split(theta, np.cumsum(self.widths)[:-1])
        return {name: part.squeeze() for name, part in zip(self.names, parts)}

    def error_map(self, G: Operator) -> Operator:
        raise InputError('a "basis" law has no error map: its map acts on the coefficients')

    def input_map(self, G: Operator) -> Operator:
        """The map of R·θ, as an operator on one sample with a channel for each coefficient."""
        if self.exact_map is not None:
            return operators.gain(self.exact_map, 1)
        loop_gain = self._loop_gain(G)
        # The analysis sees only this small matrix, and cannot perturb the plant behind it. So the
        # effect of the plant's round-off is estimated here.
        error_estimate = jnp.abs(self._loop_gain(perturbed(G, 0)) - loop_gain).max()
        tolerance = float(jnp.finfo(G.dtype).eps) ** _AGREEMENT_POWER * jnp.abs(loop_gain).max()
        confirmed = error_estimate <= tolerance
        unit = jnp.eye(len(loop_gain), dtype=G.dtype)
        return operators.gain(jnp.where(confirmed, unit - loop_gain, jnp.nan), 1)

    def asymptotic_error(self, G: Operator, first: Array) -> Array:
        # The steps stop when Kᵀe = 0, with e = first − G·U·total.
        step = products(self.L.right, first[..., None])
        total = one_at_a_time(jnp.linalg.solve, self._loop_gain(G), step)
        return first - G.apply(mm(self.L.left, total[None])[..., 0])

    def _loop_gain(self, G: Operator) -> Array:
        """Return the matrix Kᵀ·G·U."""
        return products(self.L.right, G.pruned().apply(self.L.left))


@pytree
class Basis(Law):
    """The `basis` law. `theta` holds each function's coefficients in trial 0, if they are given."""

    functions: tuple[BasisFunction, ...]
    change_weight: NumericArray
    theta: tuple[NumericArray, ...] | None

    def first_input(self, given: Array, reference: Array | None, dt: float | None) -> Array:
        for function, theta in zip(self.functions, self.theta or ()):
            signals = function.signals(given, reference, dt)
            if theta.shape not in ((), signals.shape[2:]):
                cause = f"{shorten(function.name)} has {signals.shape[2]} coefficients"
                raise InputError(f"{cause}, not {theta.size}", "theta")
            given = given + (signals * jnp.asarray(theta, given.dtype).reshape(1, 1, -1)).sum(2)
        return given

    @property
    def allows_band(self) -> bool:
        return False

    def init(self, context: Context) -> Rule:
        G = context.model.G
        horizon, outputs, inputs = G.shape
        like = jnp.zeros((horizon, inputs), G.dtype)
        parts = [
            function.signals(like, context.reference, context.dt) for function in self.functions
        ]
        widths = tuple(part.shape[2] for part in parts)
        count, weight = sum(widths), jnp.asarray(self.change_weight, G.dtype)
        most = min(like.size, size_limits.ORDER)
        size_limits.require_within(count, most, "the number of coefficients", "functions")
        Psi = jnp.concatenate(parts, 2).reshape(-1, count)
        U, R, dependent = _orthonormal(Psi)
        U = U.reshape(horizon, inputs, count)

        # The step minimises ‖(e, 0) − (G·U, √weight·I)·step‖.
        # The inner `where` keeps the derivative of the square root finite at a weight of zero.
        root = jnp.where(weight > 0, jnp.sqrt(jnp.where(weight > 0, weight, 1)), 0)
        unit = jnp.eye(count, dtype=G.dtype)
        stacked = jnp.concatenate([G.pruned().apply(U).reshape(-1, count), root * unit])
        V, T, unseen = _orthonormal(stacked)
        T_inverse = _solve(T, unit)
        L = LowRank(U, mm(V[:-count], T_inverse.T).reshape(horizon, outputs, count))

        fault = fault_if(~(weight >= 0), Status.INVALID).otherwise(fault_unless_finite(Psi, weight))
        # A fault's detail is the number of the first function to blame, counted from 1.
        function_numbers = np.repeat(np.arange(1, len(widths) + 1), widths)
        for flags, status in ((dependent, Status.DEPENDENT_BASIS), (unseen, Status.UNSEEN_BASIS)):
            first = jnp.asarray(function_numbers)[flags.argmax()]
            fault = fault.otherwise(fault_if(flags.any(), status, first))
        if not is_traced(fault) and fault.code == Status.DEPENDENT_BASIS:
            raise InputError(self._describe_dependence(int(fault.detail) - 1, parts), "functions")
        return BasisRule(
            L,
            fault.otherwise(fault_if(~jnp.isfinite(stacked).all(), Status.OVERFLOW)),
            R=R,
            exact_map=weight * mm(T_inverse, T_inverse.T) if context.exact else None,
            names=tuple(function.name for function in self.functions),
            widths=widths,
        )

    def _describe_dependence(self, index: int, parts: list[Array]) -> str:
        """Say why the function at this index adds nothing to those before it."""
        name, used = shorten(self.functions[index].name), np.asarray(parts[index]).any((0, 1))
        if used.all():
            return f"{name} is a combination of the functions before it; leave it out"
        where = f" on input {used.argmin()}" if len(used) > 1 else ""
        return f"{name} is zero throughout the trial{where}; leave it out"


def basis(
    functions: Functions,
    change_weight: Scalar = 0.0,
    *,
    theta: Coefficients | None = None,
    input_limits: Limits | None = None,
) -> Law:
    """Learning with basis functions: u = Ψθ, and θ⁺ = θ + δ.

    The step δ minimises ‖e − G·Ψ·δ‖² + change_weight·‖Ψ·δ‖². If the functions come from the
    reference, θ holds feedforward gains such as the mass, and serves for other references too.

    The iteration map acts on θ, measured by ‖Ψθ‖. It is small and has no time axis, so the columns
    that need one are refused, and so is a Q-filter. The error ends at what the functions cannot
    remove. Any other part of the task's initial input is kept as it is.

    Args:
        functions: A list, or a dict by name. Each is a function of n, a number, an array of N
            rows, or "position", "velocity", "acceleration", "jerk" or "snap". Those five are the
            reference's central differences about the input's own sample n, divided by powers of
            dt. With several inputs, each has its own coefficient, and takes its own channel of the
            reference. But a function with one value for each input has one coefficient for all.
        change_weight: One number, zero or more. A larger one learns more slowly. It is compared
            with the square of the model's gain.
        theta: The coefficients of trial 0, in the functions' order or by name; 0 by default. Ψθ is
            added to the task's initial input.
        input_limits: The pair (low, high) to which the new input is clipped.

    Returns:
        The law, for a `Problem`.

    Examples:
        The plant is y(n+1) = y(n) + 0.5·u(n), so a ramp needs twice its velocity:

        >>> import ilcjax as ilc
        >>> plant, law = ilc.state_space(1.0, 0.5, 1.0), ilc.laws.basis(["velocity"])
        >>> problem = ilc.Problem(plant, law, horizon=3, reference=lambda n: 3 * n, trials=1)
        >>> [round(u, 2) for u in ilc.simulate(problem).inputs[1, :, 0].tolist()]
        [6.0, 6.0, 6.0]
    """
    require_sign(change_weight, "change_weight")
    checked, weight = _as_functions(functions), as_scalar(change_weight, "change_weight")
    start = None if theta is None else _as_theta(theta, [function.name for function in checked])
    return Basis(as_limits(input_limits), checked, weight, start)


def _as_theta(theta: Coefficients, names: list[str]) -> tuple[NumericArray, ...]:
    """Check the initial coefficients, and put them in the functions' order."""
    if isinstance(theta, Mapping):
        for name in theta:
            require_choice(name, names, "theta")
        theta = [theta.get(name, 0.0) for name in names]
    is_list = isinstance(theta, list | tuple) or np.ndim(theta) > 0  # type: ignore[arg-type]
    if not is_list or len(theta) != len(names):
        raise InputError(f"must list one entry for each of the {len(names)} functions", "theta")
    return tuple(as_array(entry, "theta") for entry in theta)


def _orthonormal(columns: Array) -> tuple[Array, Array, Array]:
    """Factorise columns = Q·R, and flag each column that depends linearly on those before it."""
    sizes = jax.lax.stop_gradient(jnp.abs(columns).max(0, keepdims=True))
    sizes = jnp.where(sizes > 0, sizes, 1)
    both = one_at_a_time(lambda matrix: jnp.concatenate(jnp.linalg.qr(matrix)), columns / sizes)
    Q, R = both[: len(columns)], both[len(columns) :]
    least = float(jnp.finfo(R.dtype).eps) ** _INDEPENDENCE_POWER * jnp.abs(R).max(0)
    return Q, R * sizes, jnp.abs(jnp.diagonal(R)) <= least


def _solve(triangular: Array, columns: Array) -> Array:
    """Solve with an upper triangular matrix."""
    return one_at_a_time(lambda *pair: solve_triangular(*pair), triangular, columns)
