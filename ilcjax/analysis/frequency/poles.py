"""The poles of a time-invariant operator's transfer function, and how far round-off may move them.

The poles of a sum or product are among those of its parts, so each kind of operator has a rule that
collects them. The list may hold poles that zeros cancel. `peak.py` tells which of those on the unit
circle do.
"""

from functools import singledispatch
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ilcjax.core.matrices import block, eigenvalues, inverse, mm
from ilcjax.core.perturbation import perturbed
from ilcjax.operators import Causal, Convolution, Operator
from ilcjax.operators.algebra import Adjoint, Product, Reciprocal, Sum, parts
from ilcjax.operators.initial_state import Reversed, WithInitialState
from ilcjax.operators.least_squares import LeastSquares, state_space_of
from ilcjax.operators.longer import Padded

# A pole's error is taken as this many times its change in one perturbed copy, which may be lucky.
_ERROR_SAFETY = 30
_SHIFT = -2.718  # any point that is unlikely to be a pole


class Poles(NamedTuple):
    """A list of poles. `|` joins two. A transposed part has those of the part itself.

    Attributes:
        values: The poles.
        errors: A generous estimate of each one's error.
        taps: How many further poles lie at zero or infinity.
        unknown: The optimal laws on long impulse responses, whose own poles are not listed.
    """

    values: Array
    errors: Array
    taps: int = 0
    unknown: tuple[LeastSquares, ...] = ()

    def __or__(self, other: "Poles") -> "Poles":
        values, errors = (jnp.concatenate(pair) for pair in zip(self[:2], other[:2]))
        return Poles(values, errors, self.taps + other.taps, self.unknown + other.unknown)


@singledispatch
def poles_of(M: Operator) -> Poles:
    """The poles of all a time-invariant operator's parts, whether or not zeros cancel them.

    Each kind of operator registers its own rule. This default serves a user's own operator, which
    may hold ours.
    """
    found = _no_poles(M)
    for part in parts(M)[1:]:
        found |= poles_of(part)
    return found


@poles_of.register
def _of_recursion(M: Causal) -> Poles:
    if not M.order:
        return _no_poles(M)
    A = jnp.asarray(M.pruned().A)
    values, others = eigenvalues(A), eigenvalues(perturbed(A, 0).T)
    moved = jnp.abs(values[:, None] - others[None]).min(1)
    return Poles(values, _ERROR_SAFETY * (moved + jnp.finfo(M.dtype).eps))


@poles_of.register
def _of_taps(M: Convolution) -> Poles:
    if M.uncut:
        return poles_of(M.uncut)
    return _no_poles(M)._replace(taps=len(M.taps) * min(M.shape[1:]))


@poles_of.register
def _of_reciprocal(M: Reciprocal) -> Poles:
    if taps := M.inner.convolution():
        return poles_of(taps.shift_register().inverse())
    # The poles are the zeros of a sum or product, which are not known. A placeholder outside the
    # circle, with a large error, makes the caller withhold its answer.
    none = _no_poles(M)
    return Poles(jnp.full(1, 2, none.values.dtype), jnp.full(1, 0.5, M.dtype))


@poles_of.register
def _of_wrapper(M: Adjoint | Padded | Reversed | WithInitialState) -> Poles:  # type: ignore[type-arg]
    return poles_of(M.inner)


@poles_of.register
def _of_pair(M: Product | Sum) -> Poles:
    right = poles_of(M.right)
    return (right if isinstance(M, Product) and M.mirrored else poles_of(M.left)) | right


@poles_of.register
def _of_solver(M: LeastSquares) -> Poles:
    system, own = state_space_of(M.model), poles_of(M.model)
    if system is None or M.model.untruncated() is not M.model:
        return own | own._replace(unknown=(M,))
    return own | _of_optimal_loop(system, M)


def _no_poles(M: Operator) -> Poles:
    return Poles(jnp.zeros(0, jnp.result_type(M.dtype, 1j)), jnp.zeros(0, M.dtype))


def _of_optimal_loop(system: Causal, solver: LeastSquares) -> Poles:
    """The closed-loop poles of an optimal law, which are the zeros of its Hessian H(z).

    The optimality conditions are now·w(n) = later·w(n + 1), for w = (state, costate, input). Their
    roots come in pairs z and 1/z, and each is given as the one inside the circle. `later` is
    singular, so the roots are found by shift and invert: each is shift + 1/μ, for an eigenvalue μ
    of (now − shift·later)⁻¹·later.
    """
    A, B, C, D = (jnp.asarray(matrix) for matrix in system.matrices)
    order, inputs = B.shape
    if not order:
        return poles_of(system)
    # The poles do not depend on the input's unit or the cost's, but their accuracy does.
    q, r, unit = solver.output_weight, solver.input_weight, jnp.eye(order, dtype=A.dtype)
    scale = jnp.abs(B).max()
    B, D, r = B / scale, D / scale, r / scale**2
    size = jnp.abs(mm(C.T, q, C)).max() + jnp.abs(mm(D.T, q, D)).max()
    q, r, zeros = q / size, r / size, jnp.zeros((inputs, inputs), A.dtype)
    now = block(
        [
            [A, None, B],
            [mm(C.T, q, C), -unit, mm(C.T, q, D)],
            [mm(D.T, q, C), None, mm(D.T, q, D) + r],
        ]
    )
    later = block([[unit, None, None], [None, -A.T, None], [None, -B.T, zeros]])
    reciprocals = eigenvalues(jnp.nan_to_num(mm(inverse(now - _SHIFT * later), later)))
    roots = _SHIFT + 1 / reciprocals
    values = jnp.where(jnp.abs(roots) > 1, 1 / roots, roots)
    values = jnp.where(jnp.isfinite(values), values, 0)
    return Poles(values, jnp.full(len(values), _ERROR_SAFETY * jnp.finfo(A.dtype).eps, A.dtype))
