"""The range of each traced delay in a sweep. A plant needs it to know how many states to keep."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ilcjax.engine.space import Space, Values
from ilcjax.problem.definition import Problem

Ranges = tuple[tuple[float, float], ...]  # the plant's, and then the model's

_ROWS = 4096


def traced_delays(problem: Problem) -> tuple[jax.Array, ...]:
    return problem.plant.traced_delays + (problem.model.traced_delays if problem.model else ())


def ranges_over(space: Space, problem_at: Callable[[Values], Problem]) -> Ranges:
    """Over the space's rows, and over the corners that fresh draws and tuning may come near."""
    drawn = space.values(np.resize(space.spread(_ROWS), _ROWS))
    corners, random = dict(drawn), np.random.default_rng(0)
    for name, (low, high) in space.ends.items():
        corners[name] = np.where(random.random((_ROWS, *np.shape(low))) < 0.5, low, high)
    values = {name: np.concatenate([drawn.get(name, c), c]) for name, c in corners.items()}
    delays = jax.jit(jax.vmap(lambda one: jnp.stack(traced_delays(problem_at(one)))))(values)
    usable = np.maximum(np.nan_to_num(delays, posinf=0), 0)  # the rest get the status `invalid`
    return tuple(zip(usable.min(0).tolist(), usable.max(0).tolist()))


def with_ranges(problem: Problem, ranges: Ranges) -> Problem:
    count = len(problem.plant.traced_delays)
    model = problem.model and problem.model.with_delay_ranges(ranges[count:])
    plant = problem.plant.with_delay_ranges(ranges[:count])
    return dataclasses.replace(problem, plant=plant, model=model)
