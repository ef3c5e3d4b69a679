"""‖M‖₂, the test ‖M‖₂ < 1, and the norm's exact derivative."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis import bounded_real, brackets, dense_norm, look_ahead, methods
from ilcjax.analysis.blocks import in_blocks
from ilcjax.analysis.lanes import across_lanes
from ilcjax.analysis.methods import Method
from ilcjax.analysis.singular_vector import top_right_vector
from ilcjax.analysis.tolerances import tolerances
from ilcjax.errors import require_choice
from ilcjax.matrices import singular_values
from ilcjax.operators import Causal, Convolution, Operator, semiseparable
from ilcjax.operators.convolution import impulse_response


def norm2(M: Operator, method: Method | None = None) -> Array:
    """The induced 2-norm of an operator, to 1e-8 relative in float64.

    It is NaN, or infinite, if it overflows or cannot be confirmed; `method="dense"` may then
    succeed. Its derivative is uᵀ(∂M)v at the top singular pair, finite at repeated values.
    """
    if method is not None:
        require_choice(method, {"dense", *methods.costs(M)}, "method")
    return _differentiable_norm(M, method or methods.choose(M))


def monotonic(M: Operator, method: Method | None = None) -> Array:
    """Whether ‖M‖₂ < 1, by one test: about 30 times cheaper than the norm."""
    return contraction_margin(M, method) > 0


@partial(jax.jit, static_argnames="method")
def contraction_margin(M: Operator, method: Method | None = None) -> Array:
    """Positive if ‖M‖₂ < 1, at most zero if not, NaN if the test broke down."""
    M = jax.lax.stop_gradient(M)
    gamma = tolerances(M.dtype).just_below_one
    method = method or methods.choose(M, tests=1)
    if isinstance(M, Causal) and not M.order:
        return gamma - _gain_norm(M)
    if method == "dense":
        return dense_norm.margin(M, gamma)
    if method == "fourier":
        return 1 - in_blocks(partial(look_ahead.norm, sharp=False), 1)(M)
    test = _test(method, M.shape[0])

    def kernel(*arrays: Array) -> Array:
        level = jnp.full(arrays[0].shape[-1], gamma, M.dtype)
        margin = test(arrays[:4], level)
        if len(arrays) <= 4:
            return margin
        return jnp.where((margin > 0) == (test(arrays[4:], level) > 0), margin, jnp.nan)

    return across_lanes(kernel, methods.block_size(M, method))(*_arrays(M, method))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _differentiable_norm(M: Operator, method: Method) -> Array:
    return _norm(M, method)


@_differentiable_norm.defjvp
def _norm_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value = _differentiable_norm(primals[0], method)
    M, level = jax.lax.stop_gradient((primals[0], value))
    v = top_right_vector(M, level, method)
    image = M.apply(v)
    u = jnp.where(level > 0, image / jnp.linalg.norm(image), 0)
    return value, jax.jvp(lambda operator: (u * operator.apply(v)).sum(), primals, tangents)[1]


@partial(jax.jit, static_argnames="method")
def _norm(M: Operator, method: Method) -> Array:
    one = tolerances(M.dtype).just_below_one
    if isinstance(M, Causal) and not M.order:
        value = _gain_norm(M)
    elif method == "dense":
        value = dense_norm.largest_singular_value(M, one)
    elif method == "fourier":
        value = in_blocks(look_ahead.norm, 1)(M)
    else:
        kernel = partial(_bisect, method, M.shape[0])
        value = across_lanes(kernel, methods.block_size(M, method))(*_arrays(M, method))
    return jnp.where((one <= value) & (value < 1), 1, value)


def _bisect(method: Method, horizon: int, *arrays: Array) -> Array:
    system, mirror = arrays[:4], arrays[4:]
    dtype = system[0].dtype
    test, width = _test(method, horizon), tolerances(dtype).width
    least, most = _BRACKETS[method](system, horizon)
    start = (least * (1 - width), most * (1 + width))
    # Probing at 1 first keeps the value on the side that `monotonic` finds.
    guesses: list[Any] = [tolerances(dtype).just_below_one]
    if method == "chandrasekhar" and system[1].shape[0] <= 2 and system[3].shape[:2] == (1, 1):
        proposal = partial(bounded_real.doubling, system, horizon=horizon)
        guesses = [*brackets.bisect(proposal, start, width, guesses), *guesses]
    low, high = brackets.bisect(partial(test, system), start, width, guesses)
    one = tolerances(dtype).just_below_one
    value = jnp.where((low < one) & (one < high), high, low + (high - low) / 2)
    if not mirror:
        return jnp.where(jnp.isfinite(start[1]), value, jnp.inf)
    slack = tolerances(dtype).confirmation * jnp.array([-1, 1], dtype)
    below, above = jax.lax.map(lambda change: test(mirror, value * (1 + change)), slack)
    # Round-off can pass those two tests by chance, but not make two Frobenius norms agree too.
    twin = _BRACKETS[method](mirror, horizon)[1]
    agrees = jnp.abs(twin - most) <= tolerances(dtype).confirmation / 25 * most
    return jnp.where(((below <= 0) & (above > 0) & agrees) | (value == 0), value, jnp.nan)


_BRACKETS: dict[Method, Callable[[Any, int], brackets.Bracket]] = {
    "chandrasekhar": brackets.of_constant,
    "schur": lambda system, _: brackets.of_taps(system[0]),
    "riccati": brackets.of_varying,
    "gram": brackets.of_gram,
}


def _test(method: Method, horizon: int) -> Callable[[Any, Array], Array]:
    if method == "schur":
        return lambda system, gamma: bounded_real.schur(system[0], gamma, horizon)
    if method == "chandrasekhar":
        return partial(bounded_real.chandrasekhar, horizon=horizon)
    return partial(bounded_real.riccati, horizon=horizon, gram=method == "gram")


def _arrays(M: Operator, method: Method) -> tuple[Array, ...]:
    """What the method's test reads, followed by the same for Mᵀ where it needs confirming."""
    if method == "gram":
        parts = semiseparable.split(M)
        grams = semiseparable.multiply(parts.T, parts), semiseparable.multiply(parts, parts.T)
        return *grams[0].lower.matrices, *grams[1].lower.matrices
    if isinstance(M, Convolution):
        return (M.taps[: M.horizon],)
    M = M.pruned()
    if method == "schur":
        return (impulse_response(M),)
    assert isinstance(M, Causal)
    return M.matrices if method == "chandrasekhar" else (*M.matrices, *M.dual().matrices)


def _gain_norm(M: Causal) -> Array:
    if M.shape[1:] == (1, 1):
        return jnp.abs(M.D).max()
    return singular_values(M.D).max()
