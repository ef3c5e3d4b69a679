"""A user's function from parameters to a problem, and what its samples have in common."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ilcjax import limits
from ilcjax.arrays import NeedsConstant, is_traced
from ilcjax.engine.space import Space, Values
from ilcjax.errors import InputError
from ilcjax.plants.base import NO_RESPONSE, Window
from ilcjax.problem import Problem, Setup, choose_window, prepare, relative_degree

Build = Callable[..., Problem]
Structure = tuple[int, ...]

_PROBED_ROWS = 65_536
_PROBE_BATCH = 1024
_NEEDS_CONSTANT = (
    NeedsConstant,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.TracerArrayConversionError,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """`static` names the axes that decide shapes, such as a lead or the horizon.

    Each combination of their values is a structure, and is compiled apart.
    """

    build: Build
    space: Space
    static: tuple[str, ...]
    simulates: bool
    windows: dict[Structure, Window]

    @classmethod
    def of(cls, build: Build, space: Space) -> "Family":
        family = cls(build, space, *_inspect(build, space), {})
        grids = [np.unique(space.grids[name].all()).astype(int).tolist() for name in family.static]
        what = f"the number of combinations of {', '.join(family.static)}"
        limits.require_within(math.prod(map(len, grids)), limits.STRUCTURES, what, "parameters")
        windows = {structure: family._window(structure) for structure in itertools.product(*grids)}
        shift = min(window.shift for window in windows.values())
        family.windows.update({key: w._replace(shift=shift) for key, w in windows.items()})
        return family

    @property
    def shift(self) -> int:
        return next(iter(self.windows.values())).shift

    @property
    def traced(self) -> tuple[str, ...]:
        return tuple(name for name in self.space.varying if name not in self.static)

    @property
    def nominal(self) -> dict[str, Any]:
        """A static axis takes its grid value nearest to the nominal one."""
        values = self.space.nominal
        for name in self.static:
            points = self.space.grids[name].all()
            values[name] = int(points[np.abs(points - values[name]).argmin()])
        return values

    def problem(self, structure: Structure, values: dict[str, Any]) -> Problem:
        return _built(self.build, self.space.nominal | values | dict(zip(self.static, structure)))

    def setup(self, structure: Structure, values: dict[str, Any]) -> Setup:
        return prepare(self.problem(structure, values), self.windows[structure])

    def setup_at(self, values: dict[str, Any]) -> Setup:
        """For plain numbers."""
        values = self.nominal | values
        return self.setup(tuple(int(values[name]) for name in self.static), values)

    def groups(self, values: Values, count: int) -> Iterator[tuple[Structure, np.ndarray]]:
        """The rows of each structure."""
        if not self.static:
            yield (), np.arange(count)
            return
        keys, inverse = np.unique(
            [values[name] for name in self.static], axis=1, return_inverse=True
        )
        for index, key in enumerate(keys.T):
            yield tuple(int(value) for value in key), np.flatnonzero(inverse.ravel() == index)

    def _window(self, structure: Structure) -> Window:
        seen: dict[str, Any] = {}

        def degree(values: Values) -> Any:
            problem = self.problem(structure, values)
            seen.update(
                problem=problem, degree=relative_degree(problem.plant, problem.horizon, float)
            )
            return jnp.asarray(seen["degree"])

        jax.eval_shape(degree, {name: self.space.nominal[name] for name in self.traced})
        found = seen["degree"]
        if is_traced(found):
            fixed = dict(zip(self.static, structure))
            space = self.space.with_parameters(**fixed)
            found = _least_degree(degree, space.values(space.spread(_PROBED_ROWS)))
            if found >= NO_RESPONSE:
                self.problem(structure, {})  # with plain numbers, a NaN is refused by its key
        problem = seen["problem"]
        return choose_window(problem.horizon, problem.shift, found, np.float64)


def padded(values: Values, rows: np.ndarray, size: int) -> Values:
    """These rows, repeated to fill a batch."""
    return {name: column[np.resize(rows, size)] for name, column in values.items()}


def _least_degree(degree: Callable[[Values], Any], values: Values) -> int:
    if not values:
        return int(jax.jit(degree)({}))
    count = len(next(iter(values.values())))
    size = min(count, _PROBE_BATCH)
    least = jax.jit(lambda batch: jax.lax.map(degree, batch).min())
    batches = (np.arange(start, min(start + size, count)) for start in range(0, count, size))
    return min(int(least(padded(values, rows, size))) for rows in batches)


def _built(build: Build, values: dict[str, Any]) -> Problem:
    problem = build(**values)
    if not isinstance(problem, Problem):
        raise InputError(f"the function must return a Problem, not {type(problem).__name__}")
    return problem


def _inspect(build: Build, space: Space) -> tuple[tuple[str, ...], bool]:
    """The whole-number grids that the function cannot trace, and whether it sets `trials`."""
    trials = []
    whole = {
        name: int(grid.all()[0])
        for name, grid in space.grids.items()
        if grid.count <= limits.STRUCTURES and not np.any(grid.all() % 1)
    }

    def attempt(static: list[str]) -> None:
        fixed = space.nominal | {name: whole[name] for name in static}
        names = [name for name in space.varying if name not in static]
        traced = {name: space.nominal[name] for name in names}
        jax.eval_shape(lambda values: trials.append(_built(build, fixed | values).trials), traced)

    static = list(whole)
    try:
        attempt(static)
    except _NEEDS_CONSTANT[1:] as error:
        cause = "the function needs a swept parameter's value in Python; use jax.numpy on it"
        raise InputError(f"{cause} ({type(error).__name__})") from error
    for name in whole:
        try:
            attempt([other for other in static if other != name])
            static.remove(name)
        except _NEEDS_CONSTANT:
            pass
    return tuple(static), trials[0] is not None
