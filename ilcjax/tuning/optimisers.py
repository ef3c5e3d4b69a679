"""Descending with a user's optax optimiser, in place of the default method.

Such an optimiser knows no limits. So it is given the objective plus a barrier, a penalty that rises
steeply at the edge of the safe set, and the barrier is weakened in stages.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from ilcjax.core.errors import InputError, shorten
from ilcjax.tuning.minimax import Descent, Pieces

if TYPE_CHECKING:
    import optax

Merit = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The barrier's weight and the softness of the maximum, both relative to the objective.
SOFTNESS = (1e-2, 1e-3, 1e-4, 1e-6)
_HALVINGS = 24
_NEAREST = -1e-8  # nearer to a limit, the slope of a barrier is round-off
_TRIAL_STEPS = 3


def with_optimiser(
    optimiser: "optax.GradientTransformation",
    point: np.ndarray,
    steps: int,
    stages: tuple[float, ...],
    pieces_at: Callable[[np.ndarray], Pieces],
) -> Descent:
    """From a safe point. A step out of the safe set is halved until it is back inside."""
    for softness in stages:

        def merit(point: np.ndarray, softness: float = softness) -> tuple[float, np.ndarray]:
            return _with_barrier(pieces_at(point), softness)

        value, gradient = _with_barrier((yield point), softness)
        state, best = optimiser.init(point), (value, point)
        for _ in range(steps):
            if not np.isfinite(value):
                break
            step, state = _update(optimiser, state, point, value, gradient, merit)
            for halving in range(_HALVINGS):
                trial = point + np.nan_to_num(step) / 2**halving
                value, gradient = _with_barrier((yield trial), softness)
                if np.isfinite(value):
                    point = trial
                    break
            if value < best[0]:
                best = (value, point)
        point = best[1]
    return point


def require_usable(optimiser: "optax.GradientTransformation", size: int) -> None:
    """Try it on a bowl whose floor, like a logarithm's, lies below zero."""
    if not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
        cause = f"must be an optax optimiser, such as optax.adam(0.01), not {shorten(optimiser)}"
        raise InputError(cause, "optimizer")

    def bowl(point: np.ndarray) -> tuple[float, np.ndarray]:
        return 10 * (point @ point - size) - 1, 20 * point

    point = np.ones(size)
    try:
        state = optimiser.init(point)
        for _ in range(_TRIAL_STEPS):  # a schedule may start from zero
            step, state = _update(optimiser, state, point, *bowl(point), bowl)
            if (along := float(np.reshape(step, size) @ point)) != 0:
                break
    except Exception as error:
        said = (str(error).strip().splitlines() or [""])[0][:160]
        cause = "needs more than one vector's value and gradient, which is all that tune gives it"
        raise InputError(f"{cause} ({type(error).__name__}: {said})", "optimizer") from None
    if not along <= 0:
        cause = (
            "does not step downhill on a test function with negative values; it may lack "
            "optax.scale_by_learning_rate, or assume that the least value is 0"
        )
        raise InputError(cause, "optimizer")


def _update(
    optimiser: "optax.GradientTransformation",
    state: "optax.OptState",
    point: np.ndarray,
    value: float,
    gradient: np.ndarray,
    merit: Merit,
) -> tuple[np.ndarray, "optax.OptState"]:
    import optax  # slow to import, and nothing else needs it

    extra = {"value": value, "grad": gradient, "value_fn": _as_jax_function(merit)}
    # Without jit a line search runs in Python, where it can call back into the merit.
    with jax.disable_jit():
        step, state = optax.with_extra_args_support(optimiser).update(
            gradient, state, point, **extra
        )
    return np.asarray(step), state


def _with_barrier(pieces: Pieces, softness: float) -> tuple[float, np.ndarray]:
    objective, limits = pieces.values[~pieces.limits], pieces.values[pieces.limits]
    if not ((limits < 0).all() and np.isfinite(objective).all()):
        return np.inf, np.zeros(pieces.slopes.shape[1])
    weights = np.exp((objective - objective.max()) / softness)
    share, held = softness / max(len(limits), 1), np.minimum(limits, _NEAREST)
    value = objective.max() + softness * np.log(weights.sum()) + share * np.log1p(-1 / held).sum()
    repulsion = np.where(limits < _NEAREST, share / (held * (held - 1)), 0)
    slope = weights / weights.sum() @ pieces.slopes[~pieces.limits]
    return value, slope + repulsion @ pieces.slopes[pieces.limits]


def _as_jax_function(merit: Merit) -> Callable[[jax.Array], jax.Array]:
    def evaluate(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        with jax.disable_jit(False):
            value, gradient = merit(np.asarray(point))
        return jax.numpy.asarray(value), jax.numpy.asarray(gradient)

    function = jax.custom_vjp(lambda point: evaluate(point)[0])
    function.defvjp(evaluate, lambda gradient, scale: (scale * gradient,))
    return function
