"""The one design that `run`, `step` and `verify` take from a study.

A law acts on e(n + shift), so the same gains at another shift are another law. A sweep judges all
its samples at the least relative degree of any of them, and so must every other command.
"""

import dataclasses
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.engine.parameters import Grid
from ilcjax.engine.space import Space
from ilcjax.engine.template import Build, ProblemTemplate
from ilcjax.problem.definition import Problem
from ilcjax.problem.scheme import own_window

_LONGEST_READ_GRID = 100_000  # so many of a grid's values decide whether all are whole numbers


class NominalDesign(NamedTuple):
    """A study with its grids and tunables held, and only its uncertainty left to vary.

    Attributes:
        space: The random parameters and the cases, with the `held` values as constants.
        held: The nominal value of each parameter that is not uncertain.
        shift: The whole study's, or None if it has only one sample.
    """

    build: Build
    space: Space
    held: dict[str, object]
    shift: int | None

    @classmethod
    def of(cls, build: Build, space: Space) -> "NominalDesign":
        """Hold the grids and tunables at their nominal values. JAX must be in float64."""
        held = _held_values(build, space)
        shift = least_shift(build, space) if space.swept else None
        return cls(build, space.with_parameters(**held), held, shift)

    def problems(self) -> dict[str, Problem]:
        """The nominal problem of each plant and case, by its name. The nominal case is first."""
        space, found = self.space, {}
        for row in range(0, space.repeats, space.draws):
            point = space.point(row)
            values = space.nominal | {name: point[name] for name in space.cases}
            found[space.case_name(point)] = at_shift(
                self.build(**space.arguments(values)), self.shift
            )
        return found

    def build_over_uncertainty(self) -> Build:
        """The function to sweep over `space`. It keeps the whole study's shift."""
        if self.shift is None or ProblemTemplate.shift_of(self.build, self.space) == self.shift:
            return self.build
        return lambda **values: dataclasses.replace(self.build(**values), shift=self.shift)


def least_shift(build: Build, space: Space) -> int | None:
    """The shift of a sweep of this space, or None if not even one problem of it has a shift.

    Some studies can be run but not swept, such as one with a random controller around a measured
    plant. For those it is the shift of as much as can be swept, with the rest at nominal values.
    """
    # A user's function may refuse the grids' other values in any way. A fault at the nominal ones
    # is raised again below.
    with suppress(Exception):
        return ProblemTemplate.shift_of(build, space)
    with suppress(InputError):
        space = space.with_parameters(**_held_values(build, space))
        return ProblemTemplate.shift_of(build, space)
    with suppress(InputError):
        nominal = {name: axis.nominal for name, axis in space.randoms.items()}
        return ProblemTemplate.shift_of(build, space.with_parameters(**nominal))
    return None


def at_shift(problem: Problem, shift: int | None) -> Problem:
    """The problem at this shift. A default shift is left unset, so that its notes stay."""
    if shift is None or problem.shift is not None or problem.plant.is_absent:
        return problem
    if own_window(problem.plant, problem.horizon, None, np.float64).shift == shift:
        return problem
    return dataclasses.replace(problem, shift=shift)


def _held_values(build: Build, space: Space) -> dict[str, object]:
    """The nominal value of each parameter that is not uncertain, as an int where it is whole."""
    held = {n: v for n, v in space.nominal.items() if n not in (*space.randoms, *space.cases)}
    whole = [name for name, grid in space.grids.items() if _is_whole(grid)]
    for name, value in held.items():
        if isinstance(value, np.ndarray) and not value.ndim:
            value = value.item()
        if name in whole and isinstance(value, float) and value.is_integer():
            value = int(value)
        held[name] = value
    between = [name for name in whole if isinstance(held[name], float)]
    if between and not _can_build(build, space.with_parameters(**held)):
        # A lead or a filter's order cannot lie between two of its values, but a gain can.
        nominal = ProblemTemplate.of(build, space).nominal_point
        held |= {name: nominal[name] for name in between}
    return held


def _is_whole(grid: Grid) -> bool:
    return not np.any(grid.at(np.arange(min(grid.count, _LONGEST_READ_GRID))) % 1)


def _can_build(build: Build, space: Space) -> bool:
    try:
        build(**space.arguments(space.nominal))
    except (InputError, TypeError, LookupError):  # a user's function may use it as an index
        return False
    return True
