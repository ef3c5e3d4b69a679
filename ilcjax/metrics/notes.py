"""What a reader must know about a problem to read its figures rightly."""

import numpy as np

from ilcjax.plants import degree
from ilcjax.plants.base import Window
from ilcjax.plants.descriptor import LiftedDescriptor
from ilcjax.problem import Problem, Setup

_CONSISTENT = 1e-9
SLOW_LEARNING = (
    "‖M‖₂ is within 1e-10 of 1, and below it by the law's structure. Some components, mostly at "
    "frequencies where the plant hardly responds, learn too slowly to matter."
)


def structural_notes(setup: Setup) -> list[str]:
    """These hold for every sample, so they can be read while tracing."""
    notes = []
    if setup.input_limits is not None or getattr(setup.rule, "bounds", None) is not None:
        notes.append(
            "Convergence figures describe the unconstrained law; the limits act in trials only."
        )
    if setup.domain == "error" and (setup.Q is not None or setup.rule.leaks):
        notes.append(
            'The error map leaves out the Q-filter and input weight; domain = "input" has them.'
        )
    if not setup.plant.linear:
        notes.append("Convergence figures are local to the trajectory of the initial input.")
    if setup.window.shift < setup.window.degree:
        notes.append(
            "The shift is below a plant's relative degree: no input reaches its first outputs."
        )
    return notes


def shift_notes(problem: Problem, window: Window) -> list[str]:
    """For a problem of plain numbers: whether the default shift is in doubt, and why."""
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


def descriptor_notes(setup: Setup) -> list[str]:
    """Tian's conditions (2) and (3), for a setup of plain numbers."""
    plant = setup.plant
    if not isinstance(plant, LiftedDescriptor) or setup.fault.code:
        return []
    notes = []
    dynamic, start = np.asarray(plant.dynamic), np.asarray(plant.start)
    if plant.x0 is not None:
        given, forced = (
            np.asarray(plant.x0),
            np.asarray(plant.states(plant.output(setup.initial_input)))[0],
        )
        if np.abs(given - forced).max() > _CONSISTENT * np.abs([given, forced]).max():
            notes.append(
                "x0 is inconsistent with the algebraic equations: under the initial input they "
                f"force x(0) = {np.array2string(forced, precision=4)}, which is used instead."
            )
    if setup.has_reference:
        target = np.asarray(setup.reference - setup.offset)
        _, _, C, D = (np.asarray(matrix) for matrix in plant.G.matrices)  # type: ignore[attr-defined]
        states = np.concatenate([start[None], target[:-1] @ dynamic])[..., None]
        needed = target[..., None] - C @ states
        missed = np.abs(needed - D @ np.linalg.pinv(D) @ needed).max((1, 2))
        if (
            steps := np.flatnonzero(missed > _CONSISTENT * np.abs([needed[..., 0], target]).max())
        ).size:
            notes.append(
                f"No input can produce this reference: it is unreachable from step n = {steps[0]}, "
                "so the error cannot fall to zero."
            )
    return notes
