"""The few further samples that turn a sweep's summary into its answer.

A table may hold verdicts alone, and its grid is coarse. So the best design's figures and the ends
of the safe intervals are computed afterwards, within a budget that is small beside the sweep.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ilcjax.core.activity import doing
from ilcjax.core.errors import InputError
from ilcjax.engine.circumstances import plain_problem
from ilcjax.engine.job import Job
from ilcjax.engine.space import Point
from ilcjax.execution import eager
from ilcjax.findings.frequencies import FrequencyView
from ilcjax.findings.intervals import USUAL_PROBES, Slice, nominal_slice, robust_slice
from ilcjax.findings.pick import (
    Evaluate,
    TrialShape,
    bound_safe_designs,
    pick_of,
    rank_safe_designs,
    trade_of,
)
from ilcjax.findings.summary import Summary
from ilcjax.findings.sweep import Example, SweepFindings
from ilcjax.metrics.safety import ERRORS
from ilcjax.plants.base import Margins

_CURVES = 20  # samples in a plot over frequency
# The budget for figures that the table lacks: about ten seconds, or a quarter of the sweep.
_PICK_OPERATIONS, _PICK_SHARE = 3e10, 0.25
# The budget for refining the intervals' ends: two seconds, or a tenth of the sweep.
_SLICE_SECONDS, _SLICE_SHARE = 2.0, 0.1


@doing("Working out the best design and the intervals")
def sweep_findings(summary: Summary, job: Job, with_pictures: bool) -> SweepFindings:
    """Complete a sweep's summary with the pick, the gains' intervals and what the report draws."""
    designs = summary.designs
    if not designs.score and designs.safe_count > 1:
        with _further_columns(summary, job, designs.safe_count) as further:
            if further:
                rank_safe_designs(summary, further)
        if not designs.score:
            _branch_and_bound(summary, job)
    slices = _slices(summary, job) if summary.gain and summary.tests else []
    typical = summary.typical_samples() if with_pictures else {}
    examples = [Example(region, at, job.history(at)) for region, at in typical.items()]
    shape, pick = _trial_shape(job), None
    if designs.best is not None and not summary.gains_are_drawn:
        with _further_columns(summary, job, design_count=1) as further:
            pick = pick_of(summary, shape, further)
    design = designs.values(designs.leader)
    worst = pick.limiting if pick else job.template.nominal_point | design
    frequencies = (
        over_frequency(job, design, worst) if with_pictures or job.has_measured_response else None
    )
    return SweepFindings(
        summary,
        job.circumstances,
        slices,
        examples,
        shape,
        pick,
        trade_of(designs),
        frequencies,
        job.edge_notes(worst),
        _margins(job, worst),
    )


def expected_rows(job: Job) -> int:
    """About how many of the job's rows `sweep_findings` will take, if a gain is on a grid."""
    rows = USUAL_PROBES * job.space.repeats
    return rows if rows <= _spare_rows(job) else 0


def _spare_rows(job: Job) -> float:
    return max(_SLICE_SECONDS / job.seconds_per_row, _SLICE_SHARE * job.space.size)


def _slices(summary: Summary, job: Job) -> list[Slice]:
    is_whole = summary.gain in job.template.plain
    nominal = nominal_slice(
        summary, job.evaluate, job.template.nominal_point, _spare_rows(job), is_whole
    )
    robust = robust_slice(summary)
    return [nominal, robust] if robust.every else [nominal]


@contextmanager
def _further_columns(summary: Summary, job: Job, design_count: int) -> Iterator[Evaluate | None]:
    """Computes the norm and the errors. None if the table has them, or they would cost too much."""
    figures = ["norm2", *ERRORS] if _simulates(job) else ["norm2"]
    if job.has_band:
        figures.append("robust_norm2")
    missing = [name for name in figures if name not in summary.known]
    if "error_final" in missing:
        missing += job.expected
    if not missing:
        yield None
        return
    rows = design_count * summary.samples_per_design
    with job.with_columns(missing, rows) as further:
        yield further.evaluate if rows <= _affordable_rows(job, further) else None


def _branch_and_bound(summary: Summary, job: Job) -> None:
    """Pick with far fewer rows than ranking every safe design would take."""
    score = "norm2"
    if _simulates(job):
        score = "expected_final" if job.expected else "error_final"
    with job.with_columns([score], summary.designs.safe_count, vetoes=False) as further:
        bound_safe_designs(summary, score, further.evaluate, _affordable_rows(job, further))


def _simulates(job: Job) -> bool:
    return job.template.simulates and job.first_kernel.abstract.has_reference


def _affordable_rows(job: Job, further: Job) -> float:
    budget = max(_PICK_OPERATIONS, _PICK_SHARE * job.space.size * job.operations_per_row)
    return budget / further.operations_per_row


def _trial_shape(job: Job) -> TrialShape:
    problem = job.first_kernel.abstract
    horizon, channels = problem.reference.shape
    return TrialShape(problem.trials, None if "horizon" in job.space.swept else horizon, channels)


def _margins(job: Job, point: Point) -> Margins | None:
    with eager.in_numpy_float64():
        try:
            return plain_problem(
                job.template, job.template.structure_at(point), point
            ).plant.margins()
        except InputError:  # the sample has a status that says why
            return None


def over_frequency(
    job: Job, design: dict[str, float], worst: dict[str, float], supplied: Point | None = None
) -> FrequencyView | None:
    """One design on its worst sample, on every case, and on a few samples from all the others."""
    rest = job.space.with_parameters(**design)
    firsts = np.arange(0, rest.repeats, rest.draws)
    rows = np.union1d(firsts, rest.spread(max(_CURVES - len(firsts), 2)))
    values = rest.values(rows)
    points = [{name: values[name][i].item() for name in values} | design for i in range(len(rows))]
    if worst not in points:
        points.append(worst)
    computed = [
        (job.space.case_name(point), curve)
        for point in points
        if (curve := job.frequency_response({**point, **(supplied or {})}))
    ]
    abstract = job.first_kernel.abstract
    return FrequencyView.of(computed, design, abstract.dt, abstract.filters_map)
