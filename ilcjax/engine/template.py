"""Which samples of a sweep can share compiled code, and what they have in common.

Compiled code has fixed shapes. So the user's function is traced here to find three things:

1. The axes that decide shapes, such as a filter's order. A grid of whole numbers is tried as a
   traced value, and is such an axis if that fails. Each combination of them is a `Structure`.
2. The least relative degree of any sample. It is the shift of all, so that their errors compare.
3. The range of each traced delay, from which a plant knows how many states to keep.

Leads and measured plants decide shapes too, yet several of them can share a structure. So can
the controllers around a measured plant (`loops.py`), though each has the shift of its own fit.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import cache, cached_property, partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from ilcjax.core import size_limits
from ilcjax.core.activity import doing
from ilcjax.core.checks import NOT_A_GRID
from ilcjax.core.errors import InputError, located
from ilcjax.core.pytrees import is_traced
from ilcjax.core.status import Fault, Status
from ilcjax.engine import loops
from ilcjax.engine.loops import Fixed
from ilcjax.engine.space import Point, Space, Values
from ilcjax.execution.eager import constants_at_once, outside_tracing
from ilcjax.metrics import frequency_response
from ilcjax.plants.base import Plant, Window
from ilcjax.plants.degree import NO_RESPONSE
from ilcjax.plants.measured import (
    Form,
    MeasuredChoice,
    MeasuredPlant,
    PendingLoop,
    TracedController,
)
from ilcjax.problem.definition import Problem, band_of, has_noise
from ilcjax.problem.lifting import LiftedProblem, lift_problem
from ilcjax.problem.scheme import choose_window, own_window, relative_degree

Ranges = tuple[tuple[float, float], ...]  # the plant's, and then the model's

_DELAY_ROWS = 4096  # the samples, and as many corners, over which a delay's range is found

Build = Callable[..., Problem]
Combination = tuple[float, ...]
T = TypeVar("T")

# The relative degree is probed on this many samples. One that has a lower degree still gets the
# status `wrong-shift`, and no wrong figure.
_PROBED_ROWS = 65_536
_PROBE_BATCH = 1024
# A longer grid is always traced. The margin lets too many structures be refused by that name.
_LONGEST_WHOLE_GRID = 100 * size_limits.STRUCTURES
# Shared code finds a measured plant's fitted response for each row, and its own code once for a
# batch. So it gets its own if that would save about the time that a kernel takes to make.
_KERNEL_SECONDS = 4.0
_NEEDS_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.TracerArrayConversionError,
)


def traced_delays(problem: Problem) -> tuple[jax.Array, ...]:
    return problem.plant.traced_delays + (problem.model.traced_delays if problem.model else ())


def ranges_over(space: Space, problem_at: Callable[[Values], Problem]) -> Ranges:
    """The range of each traced delay, over the rows and the corners of the random parameters."""
    drawn = space.values(np.resize(space.spread(_DELAY_ROWS), _DELAY_ROWS))
    corners, random = dict(drawn), np.random.default_rng(0)
    for name, (low, high) in space.ends.items():
        corners[name] = np.where(random.random((_DELAY_ROWS, *np.shape(low))) < 0.5, low, high)
    values = {name: np.concatenate([drawn.get(name, c), c]) for name, c in corners.items()}
    delays = jax.jit(jax.vmap(lambda one: jnp.stack(traced_delays(problem_at(one)))))(values)
    usable = np.maximum(np.nan_to_num(delays, posinf=0), 0)  # the rest get the status `invalid`
    return tuple(zip(usable.min(0).tolist(), usable.max(0).tolist()))


def with_ranges(problem: Problem, ranges: Ranges) -> Problem:
    count = len(problem.plant.traced_delays)
    model = problem.model and problem.model.with_delay_ranges(ranges[count:])
    plant = problem.plant.with_delay_ranges(ranges[:count])
    return dataclasses.replace(problem, plant=plant, model=model)


def _among(problem: Problem, positions: tuple[int, ...]) -> Problem:
    """The problem with only these of its measured plants to choose from."""
    plant, model = (
        system.among(positions) if isinstance(system, MeasuredChoice) else system
        for system in (problem.plant, problem.model)
    )
    return dataclasses.replace(problem, plant=cast(Plant, plant), model=model)


class Structure(NamedTuple):
    """A set of samples that one compiled program serves.

    `fixed` has the values of the axes that decide shapes. Where the lead is traced, `leads` holds
    all of its values. Where the choice of a measured plant is, `plants` holds their positions.
    Where a controller around it is too, `loops` has the values that choose each loop instead.
    A structure that `is_refused` stands in for the loops that no model fits, and is `invalid`.
    """

    fixed: Fixed
    leads: range | None = None
    plants: tuple[int, ...] = ()
    loops: tuple[Fixed, ...] = ()
    is_refused: bool = False


class _Axes(NamedTuple):
    """The kinds of axis, as `ProblemTemplate` describes them."""

    whole: tuple[str, ...]
    lead_axes: tuple[str, ...]
    plant_axis: str
    loop_axes: tuple[str, ...]
    shares_loops: bool


@dataclasses.dataclass(frozen=True, eq=False)
class ProblemTemplate:
    """A function that builds problems, and which of its samples can share compiled code.

    Most parameters are traced, so that one compilation serves all their values. A parameter that
    decides an array's shape cannot be, and each of its values needs a `Structure` of its own.

    Attributes:
        whole: The axes that must be whole numbers, such as a lead, a delay or the horizon.
        lead_axes: Those of them that only set the law's lead, which can be traced after all.
        plant_axis: The one of them that chooses a measured plant, which can be too. Or "".
        loop_axes: The grids of a controller around a measured plant. They need not be whole.
        shares_loops: Whether those can be traced too.
        simulates: Whether the problems set a number of trials.
        fitted: Whether some plant comes from measurements.
        banded: Whether some plant has an error band.
        noisy: Whether some problem has measurement noise.
        structures: For each combination of the `plain` axes' values.
        windows: For each structure. All have one shift, so that their errors can be compared,
            unless they differ in the loop axes.
        delay_ranges: For each structure that has traced delays, with its leads left out.
        refusals: Why no model fits a loop, by the values of the axes that decide it.
    """

    build: Build
    space: Space
    whole: tuple[str, ...]
    lead_axes: tuple[str, ...]
    plant_axis: str
    loop_axes: tuple[str, ...]
    shares_loops: bool
    simulates: bool
    fitted: bool
    banded: bool
    noisy: bool
    structures: dict[Combination, Structure]
    windows: dict[Structure, Window]
    delay_ranges: dict[Structure, Ranges]
    refusals: dict[Fixed, InputError] = dataclasses.field(default_factory=dict)
    _members: dict[Fixed, Problem] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, build: Build, space: Space) -> "ProblemTemplate":
        template, alike, windows = cls._by_shape(build, space)
        # The fit of an unstable loop has any degree, which must not set the others' shift.
        shifts: dict[Fixed, int] = {}
        for shape, window in windows.items():
            controller = template.controller_of(shape.fixed)
            shifts[controller] = min(window.shift, shifts.get(controller, window.shift))
        windows = {
            shape: window._replace(shift=shifts[template.controller_of(shape.fixed)])
            for shape, window in windows.items()
        }
        for structure, shapes in template._sharing(alike, windows).items():
            combinations = [combination for shape in shapes for combination in alike[shape]]
            template._add(structure, combinations, windows[shapes[0]])
        if template.refusals:
            structure, window = next(iter(template.windows.items()))
            stand_in = structure._replace(is_refused=True)
            template.windows[stand_in] = window
            for shape in alike.keys() - windows.keys():
                template.structures.update(dict.fromkeys(alike[shape], stand_in))
        return template

    @classmethod
    def shift_of(cls, build: Build, space: Space) -> int:
        """The shift, under the nominal controller, without the rest of the work of a template."""
        windows = cls._by_shape(build, space, holds_controller=True)[2]
        return min(window.shift for window in windows.values())

    @classmethod
    @doing("Tracing the study")
    def _by_shape(
        cls, build: Build, space: Space, holds_controller: bool = False
    ) -> tuple["ProblemTemplate", dict[Structure, list[Combination]], dict[Structure, Window]]:
        """An empty template, the combinations that differ only in their lead, and their windows."""
        axes, form = _inspect(build, space)
        if holds_controller and axes.loop_axes:
            held = {name: space.grids[name].nominal for name in axes.loop_axes}
            return cls._by_shape(build, space.with_parameters(**held))
        template = cls(
            build, space, *axes, form.trials is not None, False, False, False, {}, {}, {}
        )
        grids = [points.tolist() for points in template._points.values()]
        what = f"the number of combinations of {', '.join(template.plain)}"
        size_limits.require_within(
            math.prod(map(len, grids)), size_limits.STRUCTURES, what, "parameters"
        )
        alike: dict[Structure, list[Combination]] = {}
        for combination in itertools.product(*grids):
            shape = template._without_leads(zip(template.plain, combination))
            alike.setdefault(shape, []).append(combination)
        usable = template._fitted_loops(alike) if template.loop_axes else list(alike)
        if traced_delays(form):
            for structure in usable:
                template._bound_delays(structure)
        found = {structure: template._window(structure) for structure in usable}
        fitted = any(problem.plant.is_fitted for _, problem in found.values())
        banded = any(band_of(problem) for _, problem in found.values())
        windows = {structure: window for structure, (window, _) in found.items()}
        noisy = any(has_noise(problem) for _, problem in found.values())
        template = dataclasses.replace(template, fitted=fitted, banded=banded, noisy=noisy)
        return template, alike, windows

    @property
    def shift(self) -> int:
        """That of every sample, or the largest if controllers around a measured plant differ."""
        return max(window.shift for window in self.windows.values())

    @property
    def plain(self) -> tuple[str, ...]:
        """The axes that decide a structure, and so can take only the values on their grids."""
        return tuple(dict.fromkeys([*self.whole, *self.loop_axes]))

    @cached_property
    def _points(self) -> dict[str, np.ndarray]:
        """The distinct values of each of those."""
        return {
            name: np.unique(self.space.listed[name].all()).astype(
                int if name in self.whole else float
            )
            for name in self.plain
        }

    @property
    def _choosing(self) -> tuple[str, ...]:
        """The axes that only choose among measured plants or loops, and can be traced."""
        of_plant = (self.plant_axis,) if self.plant_axis else ()
        return (*of_plant, *self.loop_axes) if self.shares_loops else of_plant

    @property
    def traced(self) -> tuple[str, ...]:
        fixed = set(self.plain) - {*self.lead_axes, *self._choosing}
        return tuple(name for name in self.space.varying if name not in fixed)

    @property
    def traced_nominal(self) -> Point:
        return {name: self.space.varying[name].nominal for name in self.traced}

    @property
    def nominal_point(self) -> dict[str, float]:
        """The nominal values. A plain axis takes the nearest value on its grid."""
        values = self.space.nominal_point
        for name in self.plain:
            points = self.space.listed[name].all()
            nearest = points[np.abs(points - values[name]).argmin()]
            values[name] = int(nearest) if name in self.whole else float(nearest)
        return values

    @property
    def nominal(self) -> dict[str, object]:
        """The values of all parameters."""
        return self.space.nominal | self.nominal_point

    def measurements_tested(self) -> tuple[bool, bool]:
        """Whether the law is tested on a plant given as measurements, and on any fitted one."""
        if not self.fitted:
            return False, False
        measured = fitted = False
        for structure in self.windows:
            lifted = self._trace(partial(self.lifted, structure))
            M = jax.eval_shape(LiftedProblem.iteration_map, lifted)
            if frequency_response.tests_measured_response(lifted, M):
                measured, fitted = measured or lifted.given_as_response, True
        return measured, fitted

    def problem(self, structure: Structure, values: Point) -> Problem:
        if structure.plants:
            values = {self.plant_axis: structure.plants[0], **values}
        if structure.loops:
            values = {**dict(structure.loops[0]), **values}
        problem = _built(
            self.build, self.space, {**self.nominal, **values, **dict(structure.fixed)}
        )
        if loops.is_pending(problem):
            of_plants = [((self.plant_axis, plant),) for plant in structure.plants]
            own: Sequence[Fixed] = structure.loops or of_plants or [()]
            members = {one: self._member(structure.fixed + one) for one in own}
            problem = loops.with_loops(problem, members, values)
        elif structure.plants:
            problem = _among(problem, structure.plants)
        if ranges := self.delay_ranges.get(self._without_leads(structure.fixed)):
            problem = with_ranges(problem, ranges)
        if structure.leads is None:
            return problem
        return dataclasses.replace(problem, law=problem.law.with_leads(structure.leads))

    def lifted(self, structure: Structure, values: Point) -> LiftedProblem:
        lifted = lift_problem(self.problem(structure, values), self.windows[structure])
        if structure.is_refused:
            return dataclasses.replace(lifted, fault=Fault(jnp.asarray(int(Status.INVALID))))
        return lifted

    def structure_at(self, values: Point) -> Structure:
        combination = (
            int(values[name]) if name in self.whole else loops.on_grid(points, float(values[name]))
            for name, points in self._points.items()
        )
        return self.structures[tuple(combination)]

    def controller_of(self, values: Iterable[tuple[str, float]]) -> Fixed:
        """Those of these values that belong to a controller around a measured plant."""
        given = dict(values)
        return tuple((name, given[name]) for name in self.loop_axes)

    def lifted_at(self, point: Point) -> LiftedProblem:
        """Lift one sample of plain numbers. Axes that are not given take their nominal values."""
        return self.lifted(self.structure_at({**self.nominal_point, **point}), point)

    def nominal_samples(self) -> list[tuple[Structure, Point]]:
        """One of each structure, and one of each case."""
        samples: list[tuple[Structure, Point]] = []
        for structure in self.windows:
            of_plants = [(structure, {self.plant_axis: plant}) for plant in structure.plants]
            of_loops = [(structure, dict(loop)) for loop in structure.loops]
            if not structure.is_refused:
                samples += of_plants or of_loops or [(structure, {})]
        # Notes on the plants come in the order in which they are listed.
        samples.sort(key=lambda one: dict(one[0].fixed, **one[1]).get(self.plant_axis, 0))
        for name, axis in self.space.cases.items():
            points = [{name: case} for case in range(1, axis.count) if name not in self.whole]
            structure = self.structure_at(self.nominal_point)
            samples += [(structure, point) for point in points]
        return samples

    def groups(self, values: Values, count: int) -> Iterator[tuple[Structure, np.ndarray]]:
        """The rows of each structure."""
        known = list(self.windows)
        if len(known) == 1:
            yield known[0], np.arange(count)
            return
        keys, inverse = np.unique(
            [values[name] for name in self.plain], axis=1, return_inverse=True
        )
        places = [known.index(self.structure_at(dict(zip(self.plain, key)))) for key in keys.T]
        place_of_row = np.array(places)[inverse.ravel()]
        for place in sorted(set(places)):
            yield known[place], np.flatnonzero(place_of_row == place)

    def _without_leads(self, fixed: Iterable[tuple[str, float]]) -> Structure:
        return Structure(tuple(pair for pair in fixed if pair[0] not in self.lead_axes))

    def _member(self, fixed: Fixed) -> Problem:
        """The problem of plain numbers with these values, whose loop is closed."""
        key = tuple(sorted(self._without_leads(fixed).fixed))
        if key not in self._members:
            with outside_tracing():
                self._members[key] = _built(self.build, self.space, self.nominal | dict(key))
        return self._members[key]

    def _fitted_loops(self, shapes: Iterable[Structure]) -> list[Structure]:
        """Fit each shape's measured loops, and leave out those for which `run` would refuse."""
        usable = []
        for shape in shapes:
            try:
                problem = self._member(shape.fixed)
                for key in ("plant", "model"):
                    if isinstance(system := getattr(problem, key), MeasuredPlant):
                        with located(key):
                            system.lift(own_window(system, 1, None, np.float64))
                usable.append(shape)
            except InputError as error:
                self.refusals[shape.fixed] = error
        if not usable:
            raise next(iter(self.refusals.values()))
        return usable

    def _bound_delays(self, structure: Structure) -> None:
        space = self.space.with_parameters(**dict(structure.fixed))
        self.delay_ranges[structure] = ranges_over(space, partial(self.problem, structure))

    def _sharing(
        self, alike: dict[Structure, list[Combination]], windows: dict[Structure, Window]
    ) -> dict[Structure, list[Structure]]:
        """The structure that serves each group of shapes with measured plants of one form."""
        groups: dict[tuple[object, ...], list[Structure]] = {}
        for shape in windows:
            forms = self._forms_to_share(shape, self.space.size / len(windows))
            key = (self._without_plant(shape), forms, windows[shape]) if forms else shape
            groups.setdefault(key, []).append(shape)
        found: dict[Structure, list[Structure]] = {}
        for shapes in groups.values():
            serving, first = {shape: [shape] for shape in shapes}, shapes[0]
            if len(shapes) > 1:
                members = tuple(
                    tuple(pair for pair in shape.fixed if pair[0] in self._choosing)
                    for shape in shapes
                )
                shared = self._without_plant(first)
                if self.shares_loops:
                    shared = shared._replace(loops=members)
                else:
                    shared = shared._replace(plants=tuple(int(one[0][1]) for one in members))
                with suppress(Exception):  # a bad plant is then refused by itself
                    self._is_causal(self._at(shared, alike[first][0]), windows[first])
                    serving = {shared: shapes}
            found |= serving
        return found

    def _forms_to_share(self, shape: Structure, rows: float) -> tuple[Form, ...]:
        """The forms of its measured plant and model, or none if its rows repay their own code."""
        if not self._choosing:
            return ()
        problem = self._form(shape)
        systems = (problem.plant, problem.model)
        with suppress(InputError):  # it is raised again, with its key, when they are lifted
            forms = tuple(system.form for system in systems if isinstance(system, MeasuredPlant))
            if rows * sum(form.response_seconds for form in forms[:1]) < _KERNEL_SECONDS:
                return forms
        return ()

    def _without_plant(self, shape: Structure) -> Structure:
        fixed = tuple(pair for pair in shape.fixed if pair[0] not in self._choosing)
        return shape._replace(fixed=fixed)

    def _add(self, shape: Structure, combinations: list[Combination], window: Window) -> None:
        """Add one structure for these leads. Those with a causal map, far cheaper, stay apart."""
        own = {key: self._at(shape, key) for key in combinations}
        lead_of = cache(self._lead)
        leads = {key: lead_of(own[key]) if self.lead_axes else 0 for key in own}
        least = min(leads, key=leads.__getitem__)
        if self.lead_axes and leads[least] <= 0 and self._is_causal(own[least], window):
            leads = {key: lead for key, lead in leads.items() if lead > 0}
        if len({own[key] for key in leads}) > 1:
            shared = shape._replace(leads=range(min(leads.values()), max(leads.values()) + 1))
            with suppress(Exception):  # a user's function of n may need the lead in Python
                self._is_causal(shared, window)  # only to see that it can be traced
                own |= dict.fromkeys(leads, shared)
        self.structures.update(own)
        self.windows.update(dict.fromkeys(own.values(), window))

    def _at(self, shape: Structure, combination: Combination) -> Structure:
        """The shape with its leads fixed too, at this combination's."""
        own = shape._replace(fixed=tuple(zip(self.plain, combination)))
        return self._without_plant(own) if shape.plants or shape.loops else own

    def _lead(self, structure: Structure) -> int:
        with suppress(Exception):  # a bad sample, or a user's function that wants JAX's own arrays
            return int(self.problem(structure, {}).law.lead)  # plain numbers need no tracing
        return int(self._form(structure).law.lead)

    def _is_causal(self, structure: Structure, window: Window) -> bool:
        M = self._trace(
            lambda values: lift_problem(self.problem(structure, values), window).iteration_map()
        )
        return bool(M.causal)

    def _trace(self, function: Callable[[Values], T]) -> T:
        return jax.eval_shape(function, self.traced_nominal)

    def _degree_of_first_row(self, structure: Structure, space: Space) -> int | None:
        values = space.point(0)
        try:
            problem = self.problem(structure, values)
            return int(relative_degree(problem.plant, problem.horizon, float))
        except Exception:  # a bad sample, or a user's function that wants JAX's own arrays
            return None

    def _window(self, structure: Structure) -> tuple[Window, Problem]:
        """A structure's window at its least relative degree, and the form of its problems."""
        problem = self._form(structure)
        space = self.space.with_parameters(**dict(structure.fixed))
        found = problem.plant.least_degree
        # No sample lies below that bound, so one that meets it settles the matter.
        if not is_traced(problem.plant) or self._degree_of_first_row(structure, space) != found:
            found = self._least_degree(structure, space)
        window = choose_window(problem.horizon, problem.shift, found, np.float64)
        return window, problem

    def _form(self, structure: Structure) -> Problem:
        """The structure's problem as it is traced. Its traced numbers cannot be read."""
        seen = []
        self._trace(lambda values: seen.append(self.problem(structure, values)))
        return seen[0]

    def _least_degree(self, structure: Structure, space: Space) -> int:
        seen = []

        def degree(values: Values) -> jax.Array:
            problem = self.problem(structure, values)
            seen.append(relative_degree(problem.plant, problem.horizon, float))
            return jnp.asarray(seen[-1])

        self._trace(degree)
        if not is_traced(seen[0]):
            return int(seen[0])
        found = _least_over(degree, space.values(space.spread(_PROBED_ROWS)))
        if found >= NO_RESPONSE:
            self.problem(structure, {})  # with plain numbers, a NaN is refused by its key
        return found


def padded(values: Values, rows: np.ndarray, size: int) -> Values:
    """These rows, repeated to fill a batch."""
    return {name: column[np.resize(rows, size)] for name, column in values.items()}


def _least_over(degree: Callable[[Values], jax.Array], values: Values) -> int:
    if not values:
        return int(jax.jit(degree)({}))
    count = len(next(iter(values.values())))
    size = min(count, _PROBE_BATCH)
    least = jax.jit(lambda batch: jax.lax.map(degree, batch).min())
    batches = (np.arange(start, min(start + size, count)) for start in range(0, count, size))
    return min(int(least(padded(values, rows, size))) for rows in batches)


def _built(build: Build, space: Space, values: Mapping[str, object]) -> Problem:
    problem = build(**space.arguments(values))
    if not isinstance(problem, Problem):
        raise InputError(f"the function must return a Problem, not {type(problem).__name__}")
    return problem


def _inspect(build: Build, space: Space) -> tuple[_Axes, Problem]:
    """Find the kinds of a template's axes, and a problem."""
    grids = {
        name: int(grid.all()[0])
        for name, grid in space.listed.items()
        if grid.count <= _LONGEST_WHOLE_GRID and not np.any(grid.all() % 1)
    }

    firsts = {name: grid.at(np.arange(1)).item() for name, grid in space.grids.items()} | grids

    def attempt(plain: Iterable[str], at_once: bool = False) -> Problem:
        """The problem with these axes plain and the others traced. Only its form can be read.

        With `at_once`, what depends on no traced axis is a plain number too.
        """
        fixed, seen = {name: firsts[name] for name in plain}, []

        def look(values: Values) -> None:
            with constants_at_once() if at_once else nullcontext():
                seen.append(_built(build, space, space.nominal | values | fixed))

        jax.eval_shape(look, {name: space.nominal[name] for name in space.varying})
        return seen[0]

    loop_axes: tuple[str, ...] = ()
    try:
        problem = None
        with suppress(TracedController):
            problem = attempt(grids)
        if problem is None or loops.has_measured_loop(problem):
            is_closed = problem is not None and not loops.is_pending(problem)
            listed = grids if is_closed else firsts
            loop_axes = loops.axes_of(space, listed, partial(attempt, at_once=True))
            problem = attempt([*grids, *loop_axes])
    except _NEEDS_VALUE as error:
        cause = "the function needs a swept parameter's value in Python; use jax.numpy on it"
        raise InputError(f"{cause} ({type(error).__name__})") from error
    if is_traced(problem.law.lead):
        raise InputError(NOT_A_GRID, "law.lead")
    whole, lead_axes, plant_axis = list(grids), [], ""
    for name in grids:
        with suppress(Exception):  # whatever goes wrong with a traced value, a plain one serves
            traced = attempt({*whole, *loop_axes} - {name}, at_once=loops.is_pending(problem))
            if loops.is_pending(traced):
                continue
            if _chooses_measurements(traced):
                plant_axis = name if _can_share_plants(traced) else plant_axis
            elif is_traced(traced.law.lead):
                lead_axes.append(name)
            # A delay of whole samples could be traced, but is far cheaper when it is not.
            elif len(traced_delays(traced)) == len(traced_delays(problem)):
                whole.remove(name)
    shares_loops = False
    if loop_axes:
        with suppress(Exception):
            shares_loops = _can_share_plants(attempt(set(whole) - {*loop_axes, plant_axis}))
    return _Axes(tuple(whole), tuple(lead_axes), plant_axis, loop_axes, shares_loops), problem


def _can_share_plants(problem: Problem) -> bool:
    """Whether the choice of a measured plant can be traced, with no change to any other shape."""
    # A law that factorises a traced model is padded for the worst case, and is then another map.
    is_padded = problem.law.factorises_model and is_traced(problem.model or problem.plant)
    changes_shapes = is_padded or is_traced(problem.law.lead) or traced_delays(problem)
    return isinstance(problem.plant, MeasuredChoice | PendingLoop) and not changes_shapes


def _chooses_measurements(problem: Problem) -> bool:
    def is_choice(part: object) -> bool:
        return isinstance(part, MeasuredChoice)

    parts = (problem.plant, problem.model, problem.law, problem.filter)
    return any(map(is_choice, jax.tree.leaves(parts, is_choice)))
