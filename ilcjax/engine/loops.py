"""Sweeping a controller around a measured plant.

Such a loop is closed and fitted in NumPy, so it cannot be traced. The template builds each one from
plain values instead, and a kernel selects among the fitted loops by the row's values.
"""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ilcjax.core.aliases import Scalar
from ilcjax.core.errors import InputError
from ilcjax.core.pytrees import is_traced
from ilcjax.engine.space import Space
from ilcjax.plants.base import Plant
from ilcjax.plants.measured import MeasuredChoice, MeasuredPlant, PendingLoop, TracedController
from ilcjax.problem.definition import Problem

Fixed = tuple[tuple[str, float], ...]  # the plain values of some axes, by name

# A geometric grid's value may differ in its last digit, by whether NumPy computes it in a vector.
_SAME_VALUE = 1e-14
_NUMBER = re.compile(r"\d[\d.,e+-]*")


def is_pending(problem: Problem) -> bool:
    """Whether a traced controller is around a measured plant, in any part of the problem."""

    def is_loop(part: object) -> bool:
        return isinstance(part, PendingLoop)

    parts = (problem.plant, problem.model, problem.law, problem.filter)
    return any(map(is_loop, jax.tree.leaves(parts, is_loop)))


def has_measured_loop(problem: Problem) -> bool:
    """Whether it has any controller around a measured plant, traced or not."""
    systems = (problem.plant, problem.model)
    is_closed = any(isinstance(one, MeasuredPlant) and one.loop for one in systems)
    return is_closed or is_pending(problem)


def _meets_pending(attempt: Callable[[], Problem]) -> bool:
    """Whether building this problem puts a traced controller around a measured plant."""
    try:
        return is_pending(attempt())
    except TracedController:  # the user's function has used the loop
        return True


def axes_of(
    space: Space, plain: Iterable[str], attempt: Callable[[Iterable[str]], Problem]
) -> tuple[str, ...]:
    """The grids on which such a controller depends.

    Args:
        space: The sweep.
        plain: The axes that may be given plain values.
        attempt: Builds the problem with the given axes plain, and the others traced.

    Returns:
        Their names.

    Raises:
        InputError: If it also depends on a parameter that is on no grid.
    """
    listed = set(plain)
    if _meets_pending(lambda: attempt(listed)):
        raise InputError(
            "cannot be random or tuned around a measured plant, as each loop needs a fit of its "
            "own; give its values as a grid, such as { choose = [...] }",
            "controller",
        )

    def decides(name: str) -> bool:
        try:
            return _meets_pending(lambda: attempt(listed - {name}))
        except Exception:  # it decides a shape, or the user's function needs it in Python
            return False

    return tuple(name for name in space.grids if name in listed and decides(name))


def on_grid(points: np.ndarray, value: float) -> float:
    """The grid's own value, for one that may differ from it by round-off."""
    nearest = float(points[np.abs(points - value).argmin()])
    return nearest if abs(nearest - value) <= _SAME_VALUE * abs(nearest) else value


def with_loops(
    problem: Problem, members: Mapping[Fixed, Problem], values: Mapping[str, Scalar]
) -> Problem:
    """The traced problem, with the fitted loops of the member that has these values.

    A row that is no member's gets the status `invalid`.
    """
    points = np.array([[value for _, value in member] for member in members], float)
    row = jnp.array([values[name] for name, _ in next(iter(members))], float)
    distances = jnp.abs(row - points)
    matches = (distances <= _SAME_VALUE * np.abs(points)).all(1)
    nearest = jnp.where(matches, distances.sum(1), jnp.inf).argmin()
    position = jnp.where(matches.any(), nearest, -1)
    for name in ("plant", "model"):
        if isinstance(getattr(problem, name), PendingLoop | MeasuredChoice):
            options: Sequence[MeasuredPlant] = [getattr(one, name) for one in members.values()]
            chosen: Plant = MeasuredChoice(dict(enumerate(options)), position)
            if len(options) == 1 or not is_traced(position):
                chosen = options[0 if len(options) == 1 else int(position)]
            problem = dataclasses.replace(problem, **{name: chosen})  # type: ignore[arg-type]
    return problem


def summarised(said: Iterable[tuple[Fixed, str]], count: int, capital: bool = False) -> list[str]:
    """What is said of `count` controllers, with one text for all that differ only in numbers.

    Args:
        said: Pairs of a controller's values and a note or warning on its loop.
        count: How many controllers there are.
        capital: Whether the texts are sentences, and not clauses.

    Returns:
        The texts. Each names its controller, unless it holds for all as it is.
    """
    if count <= 1:
        return list(dict.fromkeys(text for _, text in said))
    kinds: dict[str, dict[Fixed, dict[str, None]]] = {}
    for controller, text in said:
        kinds.setdefault(_NUMBER.sub("", text), {}).setdefault(controller, {})[text] = None
    found: list[str] = []
    for kind in kinds.values():
        (controller, texts), *others = kind.items()
        if len(kind) == count and all(own == texts for _, own in others):
            found += texts
            continue
        values = ", ".join(f"{name} = {value:g}" for name, value in controller)
        likewise = f" (and likewise under {len(others)} more)" if others else ""
        start = f"{'Under' if capital else 'under'} the controller with {values}{likewise}"
        found += [f"{start}, {text[0].lower()}{text[1:]}" for text in texts]
    return found
