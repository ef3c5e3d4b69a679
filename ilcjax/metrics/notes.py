"""What a reader must know about a problem to read its figures rightly."""

import numpy as np

from ilcjax.plants import degree
from ilcjax.plants.base import Window
from ilcjax.problem.definition import Problem, assumptions
from ilcjax.problem.lifting import LiftedProblem

SLOW_LEARNING = (
    "‖M‖₂ is within 1e-10 of 1, and below it by the law's structure. Some components, mostly at "
    "frequencies where the plant hardly responds, learn too slowly to matter."
)


def structural_notes(lifted: LiftedProblem) -> list[str]:
    """These hold for every sample, so they can be read while tracing."""
    notes = []
    if lifted.input_limits is not None or lifted.rule.is_constrained:
        notes.append(
            "Convergence figures describe the unconstrained law; the limits act in trials only."
        )
    if lifted.domain == "error" and (lifted.Q is not None or lifted.rule.leaks):
        notes.append(
            'The error map leaves out the Q-filter and input weight; domain = "input" has them.'
        )
    if not lifted.plant.linear:
        notes.append("Convergence figures are local to the trajectory of the initial input.")
    if lifted.window.shift < lifted.window.degree:
        notes.append(
            "The shift is below a plant's relative degree: no input reaches its first outputs."
        )
    return notes


def assumed(problem: Problem, window: Window) -> list[str]:
    """For a problem of plain numbers: what had to be assumed of its plant, model and shift."""
    return assumptions(problem) + _shift_notes(problem, window)


def _shift_notes(problem: Problem, window: Window) -> list[str]:
    """Whether the default shift is in doubt, and why."""
    if problem.shift is not None:
        return []
    taps = problem.plant.first_response(window)
    if taps is None:
        return []
    shift = window.shift
    residue = np.abs(taps[:shift]).max(initial=0)
    skipped = (
        f"The shift is {shift}, because the response before that ({residue:.2g}) is no more than "
        "round-off beside what follows."
    )
    return [skipped] * bool(residue) + degree.doubt(taps[shift:], shift)


def task_notes(lifted: LiftedProblem) -> list[str]:
    """For a problem of plain numbers: what in the task the plant cannot do."""
    if lifted.fault.code:
        return []
    target = lifted.reference - lifted.offset if lifted.has_reference else None
    return lifted.plant.task_notes(lifted.initial_input, target)
