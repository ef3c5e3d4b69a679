"""‖M‖₂, the test ‖M‖₂ < 1, and the norm's exact derivative."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis import confirmation, dense_norm, look_ahead, methods, recursive_norm
from ilcjax.analysis.batching import in_groups
from ilcjax.analysis.methods import Method
from ilcjax.analysis.singular_vector import top_right_vector
from ilcjax.analysis.tolerances import MARGINAL, tolerances
from ilcjax.core.errors import require_choice
from ilcjax.core.matrices import singular_values
from ilcjax.operators import Causal, Operator

_CONFIRMED_BY_TWINS = ("dense", "schur")  # the other methods confirm their own results


def norm2(M: Operator, method: Method | None = None) -> Array:
    """The induced 2-norm, ‖M‖₂ = max ‖M·e‖₂/‖e‖₂: the lifted matrix's largest singular value.

    For an iteration map, it is the most that one trial can multiply the error's 2-norm by. It is
    accurate to 1e-8 relative in float64, and a value too near 1 to tell its side is given as 1.
    It can be differentiated: the derivative is uᵀ(∂M)v for the top singular vectors u and v, which
    is finite also where that singular value is repeated.

    Args:
        M: An operator.
        method: By default the quickest that applies. "dense" forms the lifted matrix. For a causal
            map there are "chandrasekhar" (constant, state-space), "schur" (constant) and "riccati"
            (time-varying, state-space). For one that looks ahead there are "fourier" (constant) and
            "gram" (made of state-space systems and taps).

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
    if method is not None:
        require_choice(method, {"dense", *methods.costs(M)}, "method")
    return _differentiable_norm(M, method or methods.choose(M))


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
    if method is not None:
        require_choice(method, {"dense", *methods.costs(M)}, "method")
    return contraction_margin(M, method) > 0


@partial(jax.jit, static_argnames="method")
def contraction_margin(M: Operator, method: Method | None = None) -> Array:
    """Positive if ‖M‖₂ < 1, at most zero if not, NaN if that cannot be confirmed."""
    M = jax.lax.stop_gradient(M)
    gamma = tolerances(M.dtype).just_below_one
    method = method or methods.choose(M, tests=1)
    if (system := M.state_space()) and not system.order:
        return gamma - _gain_norm(system)
    if method == "fourier":
        return 1 - in_groups(partial(look_ahead.norm, sharp=False), 1)(M)
    if method in _CONFIRMED_BY_TWINS:
        M = M.pruned()
        test = dense_norm.margin if method == "dense" else recursive_norm.schur_margin
        return confirmation.side_by_twins(test, M)
    return recursive_norm.margin(M, method)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _differentiable_norm(M: Operator, method: Method) -> Array:
    return _norm(M, method)


@_differentiable_norm.defjvp
def _norm_jvp(
    method: Method, primals: tuple[Operator], tangents: tuple[Operator]
) -> tuple[Array, Array]:
    """The derivative of uᵀ·M·v with the singular vectors held fixed, which is that of the norm."""
    value = _differentiable_norm(primals[0], method)
    M, level = jax.lax.stop_gradient((primals[0], value))
    v = top_right_vector(M, level, method)
    image = M.apply(v)
    u = jnp.where(level > 0, image / jnp.linalg.norm(image), 0)
    return value, jax.jvp(lambda operator: (u * operator.apply(v)).sum(), primals, tangents)[1]


@partial(jax.jit, static_argnames="method")
def _norm(M: Operator, method: Method) -> Array:
    if (system := M.state_space()) and not system.order:
        return near_one_as_one(_gain_norm(system))

    def unconfirmed(M: Operator) -> Array:
        if method == "dense":
            return dense_norm.largest_singular_value(M, tolerances(M.dtype).just_below_one)
        if method == "fourier":
            return in_groups(look_ahead.norm, 1)(M)
        return recursive_norm.norm(M, method)

    if method in _CONFIRMED_BY_TWINS:
        return near_one_as_one(confirmation.by_twins(unconfirmed, M.pruned()))
    return near_one_as_one(unconfirmed(M))


def near_one_as_one(value: Array) -> Array:
    """A norm so near to 1 that it could be on either side is given as 1."""
    near = (tolerances(value.dtype).just_below_one <= value) & (value <= 1 + MARGINAL)
    return jnp.where(near, 1, value)


def _gain_norm(M: Causal) -> Array:
    """A system without states is block diagonal, and has the norm of its largest block."""
    if M.shape[1:] == (1, 1):
        return jnp.abs(M.D).max()
    return singular_values(M.D).max()
