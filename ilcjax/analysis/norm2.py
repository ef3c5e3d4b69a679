"""‖M‖₂, the test ‖M‖₂ < 1, and the norm's exact derivative."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis import bounded_real, brackets, confirmation, dense_norm, look_ahead, methods
from ilcjax.analysis.blocks import in_blocks
from ilcjax.analysis.lanes import across_lanes
from ilcjax.analysis.methods import Method
from ilcjax.analysis.singular_vector import top_right_vector
from ilcjax.analysis.tolerances import MARGINAL, tolerances
from ilcjax.errors import require_choice
from ilcjax.matrices import singular_values
from ilcjax.operators import Causal, Convolution, Operator, semiseparable
from ilcjax.operators.convolution import impulse_response
from ilcjax.operators.uncertainty import uncertainty
from ilcjax.twins import twin


def norm2(M: Operator, method: Method | None = None) -> Array:
    """The induced 2-norm of an operator, to 1e-8 relative in float64.

    It is infinite if it overflows, and NaN if it cannot be confirmed; `method="dense"` may then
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
    """Positive if ‖M‖₂ < 1, at most zero if not, NaN if that cannot be confirmed."""
    M = jax.lax.stop_gradient(M)
    gamma = tolerances(M.dtype).just_below_one
    method = method or methods.choose(M, tests=1)
    if isinstance(M, Causal) and not M.order:
        return gamma - _gain_norm(M)
    if method == "fourier":
        return 1 - in_blocks(partial(look_ahead.norm, sharp=False), 1)(M)
    if method not in ("dense", "schur"):
        kernel = partial(_margin, method, M.shape[0])
        return across_lanes(kernel, methods.block_size(M, method))(*_arrays(M, method))

    def test(level: Array) -> Array:
        if method == "dense":
            return dense_norm.margin(M, level)
        schur = partial(bounded_real.schur, horizon=M.shape[0])
        return across_lanes(schur, methods.block_size(M, method))(*_arrays(M, method), level)

    doubt = uncertainty(M)
    levels = jnp.stack([jnp.clip(1 - 2 * doubt, 0.5, gamma), gamma + 2 * doubt])
    # A norm within a small doubt of 1 counts as 1, and then the first test decides alone.
    alone = doubt <= tolerances(M.dtype).confirmation

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, margins = state
        return index + 1, margins.at[index].set(test(levels[index]))

    low, high = jax.lax.while_loop(
        lambda state: (state[0] == 0) | ((state[0] == 1) & ~alone & ~(state[1][0] > 0)),
        step,
        (jnp.array(0), jnp.zeros(2, M.dtype)),
    )[1]
    sure = alone | ((low > 0) & (doubt < 0.25)) | ((low <= 0) & (high <= 0))
    return jnp.where(jnp.isfinite(doubt), jnp.where(sure, low, jnp.nan), -1)


def _margin(method: Method, horizon: int, *arrays: Array) -> Array:
    """One test at 1. Where that is in doubt, the confirmed norm decides."""
    system, mirror, test = arrays[:4], arrays[4:], _test(method, horizon)
    level = jnp.full(
        arrays[0].shape[-1], tolerances(arrays[0].dtype).just_below_one, arrays[0].dtype
    )
    margin = test(system, level)
    if mirror:
        sizes = (_BRACKETS[method](part, horizon)[1] for part in (system, mirror))
        sure = ((margin > 0) == (test(mirror, level) > 0)) & _same_size(*sizes)
        return jnp.where(sure, margin, jnp.nan)
    doubt = confirmation.round_off(system, horizon)
    sure = confirmation.side_is_sure(test, system, margin, doubt)

    def by_norm() -> Array:
        return jnp.where(sure, margin, level - _bisect(method, horizon, *system, propose=False))

    return jax.lax.cond(sure.all(), lambda: margin, by_norm)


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
    if isinstance(M, Causal) and not M.order:
        return near_one_as_one(_gain_norm(M))

    def unconfirmed(M: Operator) -> Array:
        if method == "dense":
            return dense_norm.largest_singular_value(M, tolerances(M.dtype).just_below_one)
        if method == "fourier":
            return in_blocks(look_ahead.norm, 1)(M)
        kernel = partial(_bisect, method, M.shape[0])
        return across_lanes(kernel, methods.block_size(M, method))(*_arrays(M, method))

    # The other methods confirm their own results.
    needs_twins = method in ("dense", "schur")
    return near_one_as_one(confirmation.by_twins(unconfirmed, M) if needs_twins else unconfirmed(M))


def near_one_as_one(value: Array) -> Array:
    """A norm so near to 1 that it could be on either side is given as 1."""
    near = (tolerances(value.dtype).just_below_one <= value) & (value <= 1 + MARGINAL)
    return jnp.where(near, 1, value)


def _bisect(method: Method, horizon: int, *arrays: Array, propose: bool = True) -> Array:
    system, mirror = arrays[:4], arrays[4:]
    limits, test = tolerances(system[0].dtype), _test(method, horizon)
    width, one = limits.width, limits.just_below_one
    least, most = _BRACKETS[method](system, horizon)
    start = (least * (1 - width), most * (1 + width))
    # Probing first at the two edges of 1 keeps the value on the sides that the verdicts find.
    guesses: list[Array | float] = [one, 1 + MARGINAL]
    small = system[1].shape[0] <= 2 and system[3].shape[:2] == (1, 1) if system[1:] else False
    if propose and method == "chandrasekhar" and small:
        proposal = partial(bounded_real.doubling, system, horizon=horizon)
        guesses = [*brackets.bisect(proposal, start, width, guesses), *guesses]
    low, high = brackets.bisect(partial(test, system), start, width, guesses)
    value = jnp.where((low < one) & (one < high), high, low + (high - low) / 2)
    if not mirror:
        value = jnp.where(jnp.isfinite(start[1]), value, jnp.inf)
        if method == "schur":
            return value
        return confirmation.confirmed(test, system, value, confirmation.round_off(system, horizon))
    slack = limits.confirmation * jnp.array([-1, 1], value.dtype)
    below, above = jax.lax.map(lambda change: test(mirror, value * (1 + change)), slack)
    agrees = (below <= 0) & (above > 0) & _same_size(most, _BRACKETS[method](mirror, horizon)[1])
    return jnp.where(agrees | (value == 0), value, jnp.nan)


def _same_size(own: Array, mirror: Array) -> Array:
    """Round-off can pass a mirror's tests by chance, but not make two Frobenius norms agree too."""
    return jnp.abs(mirror - own) <= tolerances(own.dtype).confirmation / 25 * own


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
    """What the method's test reads, followed by the same for a mirror where it needs one.

    The mirror is the transpose of a twin. A symmetric map's own transpose would only repeat its
    rounding errors.
    """
    if method == "gram":
        parts, other = semiseparable.split(M), semiseparable.split(twin(M, 0))
        grams = semiseparable.multiply(parts.T, parts), semiseparable.multiply(other, other.T)
        return *grams[0].lower.matrices, *grams[1].lower.matrices
    if isinstance(M, Convolution):
        return (M.taps[: M.horizon],)
    M = M.pruned()
    if method == "schur":
        return (impulse_response(M),)
    assert isinstance(M, Causal)
    return M.matrices if method == "chandrasekhar" else (*M.matrices, *twin(M, 0).dual().matrices)


def _gain_norm(M: Causal) -> Array:
    if M.shape[1:] == (1, 1):
        return jnp.abs(M.D).max()
    return singular_values(M.D).max()
