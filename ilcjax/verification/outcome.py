"""Verifying one design: which plants are analysed, and what may be claimed from them.

There are four outcomes.

- *Counterexample*: some plant that was analysed is not safe, by `ilcjax.metrics.safety`. It may be
  a plant of the error band, from `reached.py`.
- *Unproven*: the bound over the error band is not below 1, but no plant was found that fails.
- *Proof*: M is affine in each random parameter (`engine/affinity.py`), so the largest ‖M‖₂ is at a
  corner of the box, and every corner is safe. With an error band, M must be affine on each plant of
  the band.
- *Search*: there is no proof, but neither the search of `search.py` nor n independent random draws
  found an unsafe plant. If a share p of the plants were unsafe, all n draws would be safe with
  probability (1 − p)ⁿ. So with 95% confidence, p < 1 − 0.05^(1/n), which is about 3/n.
"""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from ilcjax.core.activity import doing
from ilcjax.core.aliases import Progress
from ilcjax.core.errors import InputError
from ilcjax.core.status import STATUS_WORDS, Status
from ilcjax.engine.affinity import not_shown_affine
from ilcjax.engine.circumstances import Circumstances, plain_problem
from ilcjax.engine.job import Job
from ilcjax.engine.space import Point, Space
from ilcjax.execution import eager
from ilcjax.metrics import safety
from ilcjax.metrics.columns import Columns
from ilcjax.metrics.verdicts import never_grows
from ilcjax.plants.uncertainty import Uncertainty
from ilcjax.problem.definition import band_of
from ilcjax.verification.reached import ReachedPlant, reach
from ilcjax.verification.search import BAND_POINTS, BoxSearch, Effort, PlantSamples, band_spectra

CONFIDENCE = 0.95
# About four seconds of one core, for the space-filling points, and again for the random draws.
_OPERATIONS = 1e10
_MOST_DRAWS = 2**16  # that a user can ask for; they rule out a failure rate above 5e-5
_CORNERS_PER_DRAW = 4  # so that a proof takes little longer than a search
# No sweep or tuning gets this far in the stream of draws, so no design was chosen to suit these.
_FIRST_FRESH_DRAW = 2**48

Outcome = Literal["counterexample", "unproven", "proof", "search"]
# Gives the first and last errors of the plants in a table. There is none without trials.
Simulate = Callable[[Columns], Columns]


@dataclasses.dataclass(frozen=True, eq=False)
class Verification:
    """What `verify` found.

    Attributes:
        safe: Whether every plant that was analysed has the status "ok" and ‖M‖₂ < 1, and no
            measured response refutes the design. A norm of 1 will do if the simulated error falls.
            With an error band, `robust_norm2` must be below 1 too.
        outcome: "counterexample" if a plant is not safe; "unproven" if only the bound over the band
            fails; "proof" if no plant in the box can be worse; "search" if no counterexample was
            found. A verdict that `rests_on` something is never a proof.
        norm2: ‖M‖₂ of the worst plant. It is NaN if that plant's norm is withheld.
        parameters: The worst plant's random parameters, and the names of its plant and case.
        status: The worst plant's, as in a sweep's column.
        design: The numbers at which the other parameters were held.
        samples: How many plants were analysed.
        draws: How many of them were independent random draws, each tried on every plant and case.
        failures: How many of those draws are not safe.
        failure_rate: After a search: with 95% confidence, a smaller share than this of the draws
            in the box are not safe. It is 0 if the corners decide, and None after a
            counterexample.
        share_outside: The probability that a draw lies outside the box, where nothing is claimed.
        measured_bound: The highest gain at any plant's measured frequency points, or None if no
            plant has any.
        shift: By how many samples the judged output follows the input.
        rests_on: Why the verdict may not hold on the machine: "fit" if a plant is fitted to
            measurements, and "own-model" if the law is designed on every plant it is checked on.
        warnings: Whatever else bears on the verdict, in words.
        robust_norm2: The worst plant's bound over its error band, or None if it has none.
        reached_norm2: ‖M‖₂ on `reached_plant`, so the band's worst lies between this and
            `robust_norm2`. It is infinite if the loop is unstable there.
        reached_plant: The worst that was found in the worst plant's band. Its `save(path)` writes a
            model file. It is None without a band, or if no plant of it could be analysed.
        searched: The random parameters whose ranges were only searched, and not proved.
        tolerated_error: The least over frequency of the relative model error up to which the gain
            stays below 1, on the worst plant. It is no proof on a finite trial. It is None without
            a frequency response, or if nothing is learned.
        tolerated_error_frequency: Where it is least, in cycles per unit of time.
    """

    safe: bool
    outcome: Outcome
    norm2: float
    parameters: dict[str, float | str]
    status: str
    design: dict[str, object]
    samples: int
    draws: int
    failures: int
    failure_rate: float | None
    share_outside: float
    measured_bound: float | None = None
    shift: int = 0
    rests_on: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    robust_norm2: float | None = None
    reached_norm2: float | None = None
    reached_plant: ReachedPlant | None = None
    searched: tuple[str, ...] = ()
    tolerated_error: float | None = None
    tolerated_error_frequency: float | None = None


class Subject(NamedTuple):
    """The trial and the error band of one plant, which a claim is about.

    Attributes:
        shape: (N, outputs, inputs).
        band: The error band, if there is one.
        band_in_loop: Whether it lies around a plant inside a feedback loop.
        band_from_data: Whether it is the plant's own, and not one that the user stated.
    """

    shape: tuple[int, int, int]
    band: Uncertainty | None
    band_in_loop: bool
    band_from_data: bool


class Evidence(NamedTuple):
    """What a verification rests on.

    Attributes:
        samples: Every plant that was analysed.
        worst: The index of the one that is reported.
        scans: The indices of the plants on the scans through it, a row for each parameter.
        not_affine: The parameters that stand in the way of a proof.
        corners_decide: Whether the largest norm of the box is known to be at a corner.
        complete: Whether no plant of the study can be worse than those that were analysed.
        simulates: Whether the problem sets a number of trials.
        subject: The worst plant's.
    """

    verification: Verification
    samples: PlantSamples
    worst: int
    scans: np.ndarray
    not_affine: list[str]
    corners_decide: bool
    complete: bool
    space: Space
    circumstances: Circumstances
    simulates: bool
    subject: Subject


def _search_for(job: Job) -> tuple[BoxSearch, Effort]:
    search = BoxSearch(job, _largest_gain)
    return search, search.affordable(_OPERATIONS)._replace(band_points=BAND_POINTS)


def expected_samples(job: Job) -> int:
    """Estimate the work of a verification that finds no proof, for its progress bar.

    Args:
        job: As for `examine`.

    Returns:
        Roughly how many plants will be analysed.
    """
    search, effort = _search_for(job)
    scenarios, dimension = job.space.repeats // job.space.draws, search.box.dimension
    points = 2 * effort.draws + min(job.space.draws, _MOST_DRAWS)
    # Allow six iterations an ascent, each with a gradient and three trial steps, and two scans.
    ascents = effort.starts * 6 * (2 * dimension + 3)
    scans = 2 * dimension * effort.scan_points
    return scenarios * points + ascents + scans if dimension else scenarios


def examine(
    job: Job,
    design: dict[str, object],
    simulate: Simulate | None,
    progress: Progress,
    meanwhile: Callable[[], None],
) -> Evidence:
    """Prove a design safe on the box, or else search the box for a counterexample.

    Args:
        job: An entered job that computes `norm2`, with the design's values as constants.
        design: Those values, for the record.
        simulate: Runs the trials of plants whose norm is 1. None if the problem sets no trials.
        progress: Is told how many more plants have been analysed.
        meanwhile: Other work, which is done while the compiler runs.

    Returns:
        The verification, with all the plants that it rests on.
    """
    search, effort = _search_for(job)
    box, samples = search.box, PlantSamples(search, {}, progress)
    # That M is affine says nothing of the gain at the measured frequency points.
    not_affine = (
        box.names if job.has_measured_response else not_shown_affine(job.template, box.names)
    )
    corners_decide = not not_affine and 2**box.dimension <= _CORNERS_PER_DRAW * effort.draws
    corners = job.space.repeats // job.space.draws * 2**box.dimension
    job.expect(corners if corners_decide else expected_samples(job), job.small_batch)
    job.prepare()
    if not corners_decide:
        band_spectra(job)
    circumstances = job.circumstances
    meanwhile()
    proven, drawn = False, np.empty((0, 0), int)
    if corners_decide:
        samples.add_in_every_scenario(box.corners(2**box.dimension, 0))
        # The trials are left out here. A norm below 1 at the corners holds between them too, but
        # an error that falls at the corners need not fall between them.
        proven = not box.dimension or bool(safety.is_safe(samples.table).all())
    if box.dimension and not proven:
        job.expect(expected_samples(job), job.small_batch)
        count = max(effort.draws, min(job.space.draws, _MOST_DRAWS))
        fresh = box.draws(np.arange(count) + _FIRST_FRESH_DRAW, job.space.seed)
        drawn = samples.add_in_every_scenario(fresh)
    if not corners_decide:
        # A sweep's own draws are included, so that the worst plant here is at least as bad.
        swept = np.arange(min(job.space.draws, effort.draws))
        samples.add_in_every_scenario(box.draws(swept, job.space.seed))
        samples.explore(effort)
    job.refuse_if_all_faulty(np.unique(samples.table["status"]).tolist())
    worst, scans, safe = _worst_with_scans(simulate, samples, effort.scan_points)

    table, draws = samples.table, drawn.shape[1]
    outcome: Outcome = "search"
    rate = 0.0 if proven else 1 - (1 - CONFIDENCE) ** (1 / max(draws, 1))
    point = {name: table[name][worst].item() for name in job.space.swept}
    reached_norm, reached_plant = None, None
    if job.has_band and table["status"][worst] == Status.OK:
        reached_norm, reached_plant = _reached(job, point, table["norm2"][worst]) or (None, None)
    if reached_norm is not None and not never_grows(np.array(reached_norm)):
        safe[worst], outcome = False, "counterexample"
    elif not safe.all() and _fails_only_on_band(table)[worst]:
        outcome = "unproven"
    elif not safe.all():
        outcome = "counterexample"
    elif proven and not circumstances.rests_on:
        outcome = "proof"
    verification = Verification(
        safe=bool(safe.all()),
        outcome=outcome,
        norm2=float(table["norm2"][worst]),
        parameters=job.space.labelled(point),
        status=STATUS_WORDS[table["status"][worst]],
        design={name: value for name, value in design.items() if _is_numeric(value)},
        samples=samples.count,
        draws=draws,
        failures=int((~safe[drawn]).any(0).sum()),
        failure_rate=rate if safe.all() else None,
        share_outside=box.share_outside,
        measured_bound=_measured_peak(table),
        shift=circumstances.shift,
        rests_on=circumstances.rests_on,
        robust_norm2=float(table["robust_norm2"][worst]) if job.has_band else None,
        reached_norm2=reached_norm,
        reached_plant=reached_plant,
        searched=() if proven else tuple(box.names),
    )
    return Evidence(
        verification,
        samples,
        worst,
        scans,
        not_affine,
        corners_decide,
        proven,
        job.space,
        circumstances,
        job.template.simulates,
        _subject(job, point),
    )


@doing("Searching the error band")
def _reached(job: Job, point: Point, norm: float) -> tuple[float, ReachedPlant] | None:
    structure = job.template.structure_at(point)
    with eager.in_numpy_float64():
        problem = plain_problem(job.template, structure, point)
        return reach(problem, job.template.windows[structure], float(norm))


def _subject(job: Job, point: Point) -> Subject:
    structure, band, is_stated = job.template.structure_at(point), None, True
    lifted = job.kernels[structure].abstract
    if lifted.band is not None:
        # A plant whose numbers are refused has a status that says so.
        with eager.in_numpy_float64(), suppress(InputError):
            problem = plain_problem(job.template, structure, point)
            band, is_stated = band_of(problem), problem.uncertainty is not None
    in_loop = lifted.band is not None and lifted.band.feedback is not None
    return Subject(lifted.plant.G.shape, band, in_loop, band is not None and not is_stated)


def _fails_only_on_band(table: Columns) -> np.ndarray:
    return safety.is_only_not_robust(table) & ~safety.is_refuted(table)


def _measured_peak(table: Columns) -> float | None:
    if "measured_bound" not in table:
        return None
    bounds = np.where(table["status"] == Status.OK, table["measured_bound"], np.nan)
    return float(np.fmax.reduce(bounds))


def _is_numeric(value: object) -> bool:
    return isinstance(value, int | float | np.number | np.ndarray | list | tuple | dict)


def _largest_gain(table: Columns) -> np.ndarray:
    """The search's objective, which is `safety.worst_gain`.

    It is −∞ for a plant without a norm. Such a plant is a counterexample anyway, and +∞ would end
    the ascent towards a plant that shows how large the norm can be.
    """
    return np.where(np.isnan(table["norm2"]), -np.inf, safety.worst_gain(table))


def _worst_with_scans(
    simulate: Simulate | None, samples: PlantSamples, count: int
) -> tuple[int, np.ndarray, np.ndarray]:
    """The worst plant, the scans through it, and which of all the plants are safe."""
    safe = _safe_plants(simulate, samples.table)
    while True:
        worst, was_safe = _worst(samples.table, safe), safe.all()
        scans = samples.scan_through(worst, count)
        added = {name: column[len(safe) :] for name, column in samples.table.items()}
        safe = np.concatenate([safe, _safe_plants(simulate, added)])
        if safe.all() == was_safe:  # or else the scans have found the first counterexample
            return _worst(samples.table, safe), scans, safe


def _safe_plants(simulate: Simulate | None, table: Columns) -> np.ndarray:
    """Ask `safety.is_safe` of each plant, after simulating those for which it needs the trials."""
    safe, marginal = safety.is_safe(table), safety.needs_errors(table)
    if marginal.any() and simulate:
        found = simulate({name: column[marginal] for name, column in table.items()})
        safe[marginal] = safety.is_safe(found | {"norm2": table["norm2"][marginal]})
    return safe


def _worst(table: Columns, safe: np.ndarray) -> int:
    """The index of the unsafe plant with the largest gain, or else of the largest norm."""
    if safe.all():
        return int(table.get("robust_norm2", table["norm2"]).argmax())
    # A plant that fails by itself says more than a bound that does.
    certain = ~safe & ~_fails_only_on_band(table)
    unsafe = np.flatnonzero(certain if certain.any() else ~safe)
    return int(unsafe[_largest_gain(table)[unsafe].argmax()])
