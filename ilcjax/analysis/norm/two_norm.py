"""‖M‖₂, the test ‖M‖₂ < 1, and the norm's exact derivative.

`methods.py` chooses how the norm is found. No search is differentiated. With u and v the top left
and right singular vectors, ‖M‖₂ = uᵀ·M·v, and that expression is stationary in both. So

    ∂‖M‖₂ = uᵀ·(∂M)·v,

where v comes from inverse iteration on MᵀM, and u = M·v/‖M·v‖.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis.norm import methods
from ilcjax.analysis.norm.base import VALUE_TESTS, NormMethod, ScaledNorms
from ilcjax.analysis.norm.methods import Method
from ilcjax.analysis.results import Norm, Proof
from ilcjax.analysis.tolerances import tolerances
from ilcjax.core.batching import in_groups
from ilcjax.core.errors import require_choice
from ilcjax.core.matrices import singular_values
from ilcjax.operators import Causal, Operator, gain

# The shift of inverse iteration lies this far above the norm, which is more than the norm's error.
_SHIFT_IN_FLOAT64, _SHIFT_IN_FLOAT32 = 5e-9, 1e-3


def norm2(M: Operator, method: Method | None = None) -> Array:
    """The induced 2-norm, ‖M‖₂ = max ‖M·e‖₂/‖e‖₂: the lifted matrix's largest singular value.

    For an iteration map, it is the most that one trial can multiply the error's 2-norm by. It is
    accurate to 1e-8 relative in float64, and a value that could be above or below 1 is given as 1.
    It can be differentiated: the derivative is uᵀ(∂M)v for the top singular vectors u and v, which
    is finite also where that singular value is repeated.

    Args:
        M: An operator.
        method: By default the quickest that applies. "dense" forms the lifted matrix. For a causal
            map there are "chandrasekhar" (time-invariant, state-space), "schur" (time-invariant)
            and "riccati" (time-varying, state-space). For a non-causal one there are "fourier"
            (time-invariant) and "gram" (made of state-space systems and taps).

    Returns:
        The norm, a scalar. It is infinite if it overflows. It is NaN if it cannot be confirmed, and
            `method="dense"` may then succeed.

    Raises:
        InputError: If the method does not apply to M.

    Examples:
        >>> import ilcjax as ilc
        >>> import numpy as np
        >>> M = ilc.operators.Convolution(np.array([[[0.5]], [[-0.25]]]), lead=0, horizon=3)
        >>> round(float(ilc.norm2(M)), 2)
        0.69
    """
    return _differentiable_norm(M, _named_or_chosen(M, method, VALUE_TESTS))


def monotonic(M: Operator, method: Method | None = None) -> Array:
    """Whether ‖M‖₂ < 1, so that the error's 2-norm falls in every trial, from any start.

    It takes one test, and so is 5 to 30 times cheaper than `norm2`.

    Args:
        M: An operator.
        method: As for `norm2`.

    Returns:
        A boolean scalar. It is false also where the answer cannot be confirmed.

    Examples:
        >>> import ilcjax as ilc
        >>> import numpy as np
        >>> M = ilc.operators.Convolution(np.array([[[0.5]], [[-0.25]]]), lead=0, horizon=3)
        >>> bool(ilc.monotonic(M)), bool(ilc.monotonic(2 * M))
        (True, False)
    """
    return test_by(M, _named_or_chosen(M, method, 1)).status == int(Proof.BELOW_ONE)


@partial(jax.jit, static_argnames="method")
def norm_by(M: Operator, method: NormMethod) -> Norm:
    """‖M‖₂ by this method. A map without states needs none."""
    if (system := M.state_space()) and not system.order:
        return Norm.from_value(_gain_norm(system))
    return method.norm(M)


@partial(jax.jit, static_argnames="method")
def test_by(M: Operator, method: NormMethod) -> Norm:
    """As `norm_by`, but it only compares the norm with 1."""
    M = jax.lax.stop_gradient(M)
    if (system := M.state_space()) and not system.order:
        return Norm.from_test(tolerances(M.dtype).just_below_one - _gain_norm(system))
    return method.test(M)


@partial(jax.jit, static_argnames="method")
def top_right_vector(M: Operator, norm: Array, method: NormMethod) -> Array:
    """The unit input that M magnifies most, of shape (N, inputs), given M's norm.

    At a repeated singular value, it is any unit vector of that value's subspace.
    """
    shift = _SHIFT_IN_FLOAT64 if M.dtype == np.float64 else _SHIFT_IN_FLOAT32
    return method.top_right_vector(M, jnp.where(norm > 0, norm, 1) * (1 + shift))


def scaled_norms(M: Operator, method: NormMethod, width: float, tests_first: bool) -> ScaledNorms:
    """Prepare to bound the norm of diag(left)·M·diag(right), for many scalings of the channels.

    Args:
        M: An operator.
        method: One that serves it.
        width: The share by which a bound may exceed the norm.
        tests_first: Whether `enough` itself will do as the bound, as one test may show.

    Returns:
        A function of `left`, `right` and a level `enough`. It gives the bound, or NaN if that
        cannot be confirmed. It also gives an input whose gain is within about `width` of the bound,
        but may give zeros if the bound is no more than `enough`.
    """
    horizon = M.shape[0]

    def vector_if_wanted(arguments: tuple[Operator, Array, Array]) -> Array:
        scaled, value, wanted = arguments
        zeros = jnp.zeros((horizon, M.shape[2]), M.dtype)
        return jax.lax.cond(wanted, lambda: top_right_vector(scaled, value, method), lambda: zeros)

    def from_scratch(left: Array, right: Array, enough: Array) -> tuple[Array, Array]:
        scaled = gain(jnp.diag(left), horizon) @ M @ gain(jnp.diag(right), horizon)
        value, limits = norm_by(scaled, method).value, tolerances(M.dtype)
        upper = value * (1 + limits.width + limits.confirmation)
        # A vector can cost twenty norms, so no sample waits for another's.
        return upper, in_groups(vector_if_wanted, 1)((scaled, value, upper > enough))

    return method.scaled_norms(M, width, tests_first) or from_scratch


def _named_or_chosen(M: Operator, name: Method | None, tests: int) -> NormMethod:
    if name is None:
        return methods.choose(M, tests)
    allowed = {"dense", *(method.name for method in methods.candidates(M))}
    return methods.METHODS[require_choice(name, allowed, "method")]


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _differentiable_norm(M: Operator, method: NormMethod) -> Array:
    return norm_by(M, method).value


@_differentiable_norm.defjvp
def _norm_jvp(
    method: NormMethod, primals: tuple[Operator], tangents: tuple[Operator]
) -> tuple[Array, Array]:
    """The derivative of uᵀ·M·v with the singular vectors held fixed, which is that of the norm."""
    value = _differentiable_norm(primals[0], method)
    M, level = jax.lax.stop_gradient((primals[0], value))
    v = top_right_vector(M, level, method)
    image = M.apply(v)
    u = jnp.where(level > 0, image / jnp.linalg.norm(image), 0)
    return value, jax.jvp(lambda operator: (u * operator.apply(v)).sum(), primals, tangents)[1]


def _gain_norm(M: Causal) -> Array:
    """The norm of a system without states, which is that of its largest diagonal block."""
    if M.shape[1:] == (1, 1):
        return jnp.abs(M.D).max()
    return singular_values(M.D).max()
