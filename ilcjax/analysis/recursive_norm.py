"""‖M‖₂ by bisection on a bounded-real test, and its side of 1 by a single test.

This joins the tests (`bounded_real.py`) to their first bounds (`brackets.py`), runs them on a batch
(`lanes.py`), and confirms what they find:

- "chandrasekhar" by twins, where an estimate of round-off calls for them (`confirmation.py`).
- "riccati" and "gram" always, by a *mirror*: the transpose of a twin of the map. It should have the
  same norm, and reaches it through other rounding errors.
- "schur" is confirmed by the caller.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis import bounded_real, brackets, confirmation, methods
from ilcjax.analysis.bounded_real import System
from ilcjax.analysis.confirmation import Test
from ilcjax.analysis.lanes import across_lanes
from ilcjax.analysis.methods import Method
from ilcjax.analysis.tolerances import MARGINAL, tolerances
from ilcjax.core.twins import twin
from ilcjax.operators import Operator, semiseparable


def norm(M: Operator, method: Method) -> Array:
    """‖M‖₂, or NaN if it is not confirmed. For "schur" the caller prunes and confirms."""
    return _on_lanes(partial(_bisect, method, M.shape[0]), M, method)


def margin(M: Operator, method: Method) -> Array:
    """Positive if ‖M‖₂ < 1, and NaN if that cannot be confirmed. Not for "schur"."""
    return _on_lanes(partial(_margin, method, M.shape[0]), M, method)


def schur_margin(M: Operator, level: Array) -> Array:
    """Positive if ‖M‖₂ is below the level."""
    return _on_lanes(partial(bounded_real.schur, horizon=M.shape[0]), M, "schur", level)


def _on_lanes(kernel: Callable[..., Array], M: Operator, method: Method, *more: Array) -> Array:
    return across_lanes(kernel, methods.group_size(M, method))(*_arrays(M, method), *more)


def _margin(method: Method, horizon: int, *arrays: Array) -> Array:
    """One test at 1. Where that is in doubt, the confirmed norm decides."""
    system, mirror, test = arrays[:4], arrays[4:], _test(method, horizon)
    dtype, lanes = arrays[0].dtype, arrays[0].shape[-1]
    level = jnp.full(lanes, tolerances(dtype).just_below_one, dtype)
    found = test(system, level)
    if mirror:
        sizes = (_BRACKETS[method](part, horizon)[1] for part in (system, mirror))
        sure = ((found > 0) == (test(mirror, level) > 0)) & _same_size(*sizes)
        return jnp.where(sure, found, jnp.nan)
    sure = confirmation.side_is_sure(test, system, found, confirmation.round_off(system, horizon))

    def by_norm() -> Array:
        return jnp.where(sure, found, level - _bisect(method, horizon, *system, propose=False))

    return jax.lax.cond(sure.all(), lambda: found, by_norm)


def _bisect(method: Method, horizon: int, *arrays: Array, propose: bool = True) -> Array:
    """The norm in each lane, from the result of `_arrays`.

    With `propose`, a small system is first bisected with the much cheaper `doubling` test. If that
    was right, the true test is needed only twice.
    """
    system, mirror = arrays[:4], arrays[4:]
    limits, test = tolerances(system[0].dtype), _test(method, horizon)
    width, one = limits.width, limits.just_below_one
    least, most = _BRACKETS[method](system, horizon)
    start = (least * (1 - width), most * (1 + width))
    # The verdicts test just below and just above 1. Probing there first makes the value agree.
    guesses: list[Array | float] = [one, 1 + MARGINAL]
    propose = propose and method == "chandrasekhar"
    if propose and len(system[0]) <= 2 and system[3].shape[:2] == (1, 1):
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


_BRACKETS: dict[Method, Callable[[System, int], brackets.Bracket]] = {
    "chandrasekhar": brackets.of_constant,
    "schur": lambda system, _: brackets.of_taps(system[0]),
    "riccati": brackets.of_varying,
    "gram": brackets.of_gram,
}


def _test(method: Method, horizon: int) -> Test:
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
        parts, other = semiseparable.split(M), semiseparable.split(twin(M, 0).refactorised())
        grams = semiseparable.multiply(parts.T, parts), semiseparable.multiply(other, other.T)
        return *grams[0].lower.matrices, *grams[1].lower.matrices
    if method == "schur":
        return (M.impulse_response(min(M.tap_count, M.shape[0])),)
    system = M.pruned().state_space()
    assert system is not None, f"{method} needs a state-space map"
    if method == "chandrasekhar":
        return system.matrices
    return *system.matrices, *twin(system, 0).dual().matrices
