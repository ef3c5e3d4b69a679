"""Local descent. Each start is a generator that yields a point and is sent its merit and gradient.

So the starts can be evaluated together, as one batch, while each takes its own steps.
"""

from collections.abc import Callable, Generator
from functools import cache
from typing import TYPE_CHECKING

import jax
import numpy as np

if TYPE_CHECKING:
    import optax

Descent = Generator[np.ndarray, tuple[float, np.ndarray], np.ndarray]
Merit = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MEMORY = 30
_TRIES = 24
_PATIENCE = 4
_FIRST_STEP = 0.05


def descend(descents: list[Descent], merit: Merit) -> np.ndarray:
    """Where each start ends."""
    asked = {index: next(descent) for index, descent in enumerate(descents)}
    ends = {}
    while asked:
        answers = zip(list(asked), zip(*merit(np.stack(list(asked.values())))))
        for index, answer in answers:
            try:
                asked[index] = descents[index].send(answer)
            except StopIteration as finished:
                ends[index] = finished.value
                del asked[index]
    return np.stack([ends[index] for index in range(len(descents))])


@cache
def _direction() -> tuple[jax.stages.Wrapped, jax.stages.Wrapped]:
    import optax  # slow to import, and sweeps do not need it

    transform = optax.scale_by_lbfgs(_MEMORY)
    return jax.jit(transform.init), jax.jit(transform.update)


def quasi_newton(point: np.ndarray, steps: int, tolerance: float) -> Descent:
    """L-BFGS with a weak Wolfe line search, which needs no learning rate.

    The strong condition cannot be met at a kink, and a worst case or a largest singular value is
    usually least at one (Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods").
    """
    init, update = _direction()
    value, gradient = yield point
    state, fresh, stalled = init(point), True, 0
    for _ in range(steps):
        if not (np.isfinite(value) and gradient.any()):
            break
        direction, state = update(gradient, state, point)
        direction = -(
            _FIRST_STEP * gradient / np.linalg.norm(gradient) if fresh else np.asarray(direction)
        )
        found = yield from _line_search(point, value, gradient, direction)
        if found is None:
            if fresh:
                break
            state, fresh, stalled = init(point), True, stalled + 1
        else:
            stalled = stalled + 1 if value - found[1] < tolerance else 0
            (point, value, gradient), fresh = found, False
        if stalled >= _PATIENCE:
            break
    return point


def _line_search(
    point: np.ndarray, value: float, gradient: np.ndarray, direction: np.ndarray
) -> Generator[np.ndarray, tuple[float, np.ndarray], tuple[np.ndarray, float, np.ndarray] | None]:
    slope, reach = gradient @ direction, np.abs(direction).max()
    if not slope < 0:
        return None
    short, long, length, found = 0.0, np.inf, min(1.0, 1 / reach), None
    for _ in range(_TRIES):
        trial = point + length * direction
        new_value, new_gradient = yield trial
        if new_value <= value + 1e-4 * length * slope:
            short, found = length, (trial, new_value, new_gradient)
            if new_gradient @ direction >= 0.9 * slope:
                break
        else:
            long = length
        length = 3 * length if long == np.inf else (short + long) / 2 if short else long / 3
        if not 1e-11 < (length - short) * reach < np.pi:
            break
    return found


def with_optimiser(
    optimiser: "optax.GradientTransformation", point: np.ndarray, steps: int, merit: Merit
) -> Descent:
    """A user's optax optimiser. A step out of the safe set is halved until it is back inside."""
    import optax

    optimiser = optax.with_extra_args_support(optimiser)
    value, gradient = yield point
    state, best, value_fn = optimiser.init(point), (value, point), _as_jax_function(merit)
    for _ in range(steps):
        if not np.isfinite(value):
            break
        # Without jit a line search runs in Python, where it can call back into the merit.
        with jax.disable_jit():
            step, state = optimiser.update(
                gradient, state, point, value=value, grad=gradient, value_fn=value_fn
            )
        for halving in range(_TRIES):
            trial = point + np.nan_to_num(step) / 2**halving
            value, gradient = yield trial
            if np.isfinite(value):
                point = trial
                break
        if value < best[0]:
            best = (value, point)
    return best[1]


def _as_jax_function(merit: Merit) -> Callable[[jax.Array], jax.Array]:
    def evaluate(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        with jax.disable_jit(False):
            values, gradients = merit(np.asarray(point)[None])
        return jax.numpy.asarray(values[0]), jax.numpy.asarray(gradients[0])

    function = jax.custom_vjp(lambda point: evaluate(point)[0])
    function.defvjp(evaluate, lambda gradient, scale: (scale * gradient,))
    return function
