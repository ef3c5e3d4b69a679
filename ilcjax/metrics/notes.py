"""What a reader must know about a problem to read its figures rightly.

A note only informs. A warning bears on a verdict, and is a clause without a final full stop.
"""

from collections.abc import Iterable

import jax
import numpy as np

from ilcjax.plants import degree
from ilcjax.plants.base import Plant, Window
from ilcjax.problem.definition import Problem, assumptions, band_of
from ilcjax.problem.lifting import LiftedProblem

SLOW_LEARNING = (
    "‖M‖₂ is within 1e-10 of 1, and below it by the law's structure. Some components, mostly at "
    "frequencies where the plant hardly responds, learn too slowly to matter."
)
# What a verdict may rest on, in the words of the JSON files.
FIT, OWN_MODEL = "fit", "own-model"

_UNSTABLE_PLANT = (
    "the plant is unstable and has no controller, so its output can run away in any trial, "
    "whatever the law; if the machine runs under feedback, give that controller"
)
_MEASUREMENTS_UNUSED = (
    "this law has no frequency response, so it could not be tested on the measured response, and "
    "is judged on the fitted model alone"
)
_BAND_FROM_DATA = (
    "The error band comes from the data: it covers the fit's misfit and three standard deviations "
    "of the noise, and is wide where nothing was measured. [uncertainty] replaces it, and "
    "relative = 0 there switches it off."
)
_NO_BAND = (
    "the error band from the data cannot go with this {part}, so it is left out, and the verdict "
    "rests on the fit alone"
)
# Round-off can move a fourfold pole at z = 1 this far. A pole that is nearer to the circle counts
# as unstable only if it grows by a tenth within the trial.
_CLEARLY_OUTSIDE, _VISIBLE_GROWTH = 1 + 2e-4, 1.1
# A model counts as the plant itself if so many Markov parameters agree to this relative tolerance.
_COMPARED_LAGS, _SAME_RESPONSE = 200, 1e-6


def structural_notes(lifted: LiftedProblem) -> list[str]:
    """Notes that hold for every sample. Only the problem's shapes are read."""
    notes = []
    if lifted.input_limits is not None or lifted.rule.is_constrained:
        notes.append(
            "Convergence figures describe the unconstrained law; the limits act in trials only."
        )
    if lifted.domain == "error" and (lifted.Q is not None or lifted.rule.has_leakage):
        notes.append(
            'The error map leaves out the Q-filter and input weight; domain = "input" has them.'
        )
    if lifted.band and lifted.band.is_from_data:
        notes.append(_BAND_FROM_DATA)
    if not lifted.plant.linear:
        notes.append("Convergence figures are local to the trajectory of the initial input.")
    if lifted.window.shift < lifted.window.degree:
        notes.append(
            "The shift is below a plant's relative degree: no input reaches its first outputs."
        )
    return notes


def structural_warnings(lifted: LiftedProblem, has_frequency_response: bool) -> list[str]:
    """Warnings that hold for every sample, likewise."""
    return [_MEASUREMENTS_UNUSED] if lifted.plant.measured and not has_frequency_response else []


def plant_warnings(problem: Problem, window: Window) -> list[str]:
    """Warnings about the plant, of a problem whose numbers are not traced."""
    unstable = [_UNSTABLE_PLANT] if _is_unstable(problem.plant, window) else []
    unbanded = []
    if problem.plant.is_fitted and problem.uncertainty is None and band_of(problem) is None:
        unbanded = [_NO_BAND.format(part="plant" if problem.law.allows_band else "law")]
    return [*problem.plant.warnings, *unstable, *unbanded]


def rests_on(problems: Iterable[tuple[Problem, Window]]) -> tuple[str, ...]:
    """Why a verdict on these samples may not hold on the machine, however sure it is of the model.

    A law that is designed on the very plant that it is checked on always looks good. An error band
    is a real check, but only around one plant: over several, each still has a law of its own.
    """
    samples = list(problems)
    found = [FIT] if any(problem.plant.is_fitted for problem, _ in samples) else []
    is_checked = all(
        band_of(one) and _is_same(one.plant, samples[0][0].plant) for one, _ in samples
    )
    if not is_checked and all(_knows_its_plant(*sample) for sample in samples):
        found.append(OWN_MODEL)
    return tuple(found)


def _is_unstable(plant: Plant, window: Window) -> bool:
    if plant.linear_form is None or plant.is_measured:
        return False
    system = plant.linear_form.discrete(window.span, window.dtype)
    A = np.asarray(system.matrices[0])
    # An unstable loop has a status of its own.
    if system.fault.code or A.ndim > 2 or not A.size or not np.isfinite(A).all():
        return False
    radius = np.abs(np.linalg.eigvals(A)).max()
    return bool(radius > min(_CLEARLY_OUTSIDE, _VISIBLE_GROWTH ** (1 / window.span)))


def _knows_its_plant(problem: Problem, window: Window) -> bool:
    """Whether a model-based law is designed on the very plant that it is checked on."""
    if not problem.law.is_model_based or problem.plant.is_absent:
        return False
    if problem.model is None:
        return True
    longer = window._replace(shift=window.shift + min(window.horizon, _COMPARED_LAGS))
    plant, model = (system.first_response(longer) for system in (problem.plant, problem.model))
    if plant is not None and model is not None:
        lags = min(len(plant), len(model))
        return _are_alike(plant[:lags], model[:lags])
    return _is_same(problem.plant, problem.model)


def _is_same(first: Plant, second: Plant) -> bool:
    (ours, form), (theirs, other) = map(jax.tree.flatten, (first, second))
    return str(form) == str(other) and all(map(_are_alike, ours, theirs))


def _are_alike(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if np.shape(ours) != np.shape(theirs):
        return False
    with np.errstate(all="ignore"):
        difference = np.abs(np.subtract(ours, theirs)).max(initial=0)
        return bool(difference <= _SAME_RESPONSE * np.abs(ours).max(initial=0))


def assumed(problem: Problem, window: Window) -> list[str]:
    """For a problem of plain numbers: what had to be assumed of its plant, model and shift."""
    return assumptions(problem) + _shift_notes(problem, window)


def _shift_notes(problem: Problem, window: Window) -> list[str]:
    """Notes on the default shift, where the relative degree is not clear-cut."""
    if problem.shift is not None:
        return []
    taps = problem.plant.first_response(window)
    if taps is None:
        return []
    shift = window.shift
    largest_skipped = np.abs(taps[:shift]).max(initial=0)
    skipped = (
        f"The shift is {shift}, because the response before that ({largest_skipped:.2g}) is no "
        "more than round-off beside what follows."
    )
    notes = [skipped] if largest_skipped else []
    return notes + degree.degree_warnings(taps[shift:], shift)


def task_notes(lifted: LiftedProblem) -> list[str]:
    """For a problem of plain numbers: what in the task the plant cannot do."""
    if lifted.fault.code:
        return []
    target = lifted.reference - lifted.offset if lifted.has_reference else None
    return lifted.plant.task_notes(lifted.initial_input, target)
