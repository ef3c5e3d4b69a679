"""The facts about a study's problem that every answer must state beside its figures."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp

from ilcjax.core.errors import InputError
from ilcjax.engine import loops
from ilcjax.engine.space import Point
from ilcjax.engine.template import ProblemTemplate, Structure
from ilcjax.metrics import notes
from ilcjax.plants.base import Window
from ilcjax.problem.definition import Problem

_UNEXAMINED = (
    "no sample could be built from plain numbers ({error}), so nothing is known of what had to be "
    "assumed, or of whether the plant is stable"
)
_OWN_SHIFTS = (
    "The fitted loops differ in relative degree, so each controller is judged at its own shift, "
    "from {least} to {most}. Set shift to judge them all alike."
)


class Circumstances(NamedTuple):
    """The facts, which are the same for every command on one study.

    Attributes:
        notes: Sentences for the user: what was assumed, and what the results leave out.
        has_measured_response: Whether the law is tested on a measured response.
        warnings: Clauses on what bears on a verdict.
        rests_on: As `metrics.notes.rests_on` gives it.
        assumed: Those of the notes that say what was assumed.
    """

    shift: int
    domain: str
    dt: float | None
    has_reference: bool
    notes: list[str]
    has_measured_response: bool = False
    warnings: Sequence[str] = ()
    rests_on: tuple[str, ...] = ()
    assumed: Sequence[str] = ()


class Assumptions(NamedTuple):
    """The part of `Circumstances` that needs a problem's numbers, and not only its shapes."""

    notes: list[str]
    warnings: list[str]
    rests_on: tuple[str, ...]


def assumptions_of(template: ProblemTemplate) -> Assumptions:
    """Examine the nominal samples and the first and last rows. JAX must be in float64."""
    nominal = template.nominal_samples()
    space, ends = template.space, []
    for row in sorted({0, space.size - 1}) if space.size > 1 else ():
        values = space.point(row)
        ends.append((template.structure_at(values), values))
    examined: list[tuple[Problem, Window]] = []
    found: list[tuple[loops.Fixed, str]] = []
    warned = [
        (template.controller_of(fixed), f"the status is invalid, as there is no model ({error})")
        for fixed, error in template.refusals.items()
    ]
    errors, controllers, shifts = [], {controller for controller, _ in warned}, set()
    for position, (structure, point) in enumerate([*nominal, *ends]):
        window = template.windows[structure]
        try:
            problem = plain_problem(template, structure, point)
            own_notes = notes.assumed(problem, window)
            own_warnings = notes.plant_warnings(problem, window)
        except InputError as error:  # a bad sample, which gets a status in its own row
            errors.append(error)
            continue
        values = template.nominal_point | dict(*structure.loops[:1])
        values |= {name: cast(float, value) for name, value in point.items()}
        controller = template.controller_of([*values.items(), *structure.fixed])
        controllers.add(controller)
        # Other rows' notes would only repeat the nominal ones, with other numbers.
        if position < len(nominal) or not examined:
            found += [(controller, note) for note in own_notes]
        warned += [(controller, clause) for clause in own_warnings]
        examined.append((problem, window))
        if not own_warnings:
            shifts.add(window.shift)
    sentences = loops.summarised(found, len(controllers), capital=True)
    warnings = loops.summarised(warned, len(controllers))
    if len(shifts) > 1:
        sentences.append(_OWN_SHIFTS.format(least=min(shifts), most=max(shifts)))
    if not examined:
        warnings.append(_UNEXAMINED.format(error=errors[0]))
    rests_on = notes.rests_on(examined)
    if template.fitted and notes.FIT not in rests_on:
        rests_on = (notes.FIT, *rests_on)
    return Assumptions(sentences, warnings, rests_on)


def plain_problem(template: ProblemTemplate, structure: Structure, point: Point) -> Problem:
    """Build one sample from plain numbers, or from JAX arrays if the user's function needs them."""
    if structure.is_refused:
        raise next(iter(template.refusals.values()))
    try:
        return template.problem(structure, point)
    except (AttributeError, TypeError, ArithmeticError):
        values = {**template.traced_nominal, **point}
        return template.problem(structure, {n: jnp.asarray(values[n]) for n in template.traced})
