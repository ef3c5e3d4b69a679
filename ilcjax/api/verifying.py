"""`verify`, and the steps that it shares with the command of that name.

This module creates the jobs and shows the progress. The method is in `ilcjax.verification`.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from functools import partial

from ilcjax.api.progress import announce, progress_bar
from ilcjax.api.running import warn_of
from ilcjax.core.activity import narrated
from ilcjax.engine.job import Job
from ilcjax.engine.nominal import NominalDesign
from ilcjax.engine.space import Space
from ilcjax.execution import eager
from ilcjax.findings.frequencies import FrequencyView
from ilcjax.findings.verification import VerificationFindings, of_verification
from ilcjax.metrics import safety
from ilcjax.metrics.columns import Columns
from ilcjax.problem.definition import Problem
from ilcjax.report.answers.verification import verification_answer
from ilcjax.verification.outcome import Evidence, Verification, examine, expected_samples


def verify(
    build: Callable[..., Problem],
    parameters: Mapping[str, object],
    *,
    draws: int = 100,
    seed: int = 0,
    device: str | None = None,
    progress: bool = False,
) -> Verification:
    """Search the whole uncertainty for the plant on which one design has the largest ‖M‖₂.

    The random parameters span a box, which reaches ±3 standard deviations for a `normal` one. It is
    searched on every plant and case. If M is affine in each random parameter, the box's corners
    decide, and a safe design is proven to be safe. That is never claimed of a fitted plant, or of a
    law that is designed on each plant that it is checked on. A measured response can refute a
    design.

    An error band is proved on each plant that is tried, which gives `robust_norm2`. The worst
    plant's band is also searched for a concrete `reached_plant`, whose norm is `reached_norm2`.

    Args:
        build: Makes a `Problem`, as for `sweep`.
        parameters: As for `sweep`. Grids, `choose` axes and tunables take their nominal values.
        draws: The fewest random draws to back the failure rate, up to 65,536. More are taken if
            they are cheap.
        seed: Picks the draws and the search's points.
        device: "cpu" or "gpu". By default, JAX's own choice.
        progress: Whether to show a progress bar, and to say so if the wait will be long.

    Returns:
        The worst plant, whether the design is safe, and on what grounds.

    Examples:
        A static plant whose gain is from 1 to 3 has ‖M‖₂ = |1 − gain·b|.

        >>> import ilcjax as ilc
        >>> def build(gain, b):
        ...     return ilc.Problem(ilc.transfer_function([b]), ilc.laws.d(gain), horizon=5)
        >>> found = ilc.verify(build, {"gain": 0.6, "b": ilc.uniform(1, 3)})
        >>> found.safe, found.outcome, round(found.norm2, 6), found.parameters
        (True, 'proof', 0.8, {'b': 3.0})
    """
    with eager.in_numpy_float64():
        design = NominalDesign.of(build, Space.of(parameters, draws, seed))
    with narrated(progress), design_job(design, device) as job:
        evidence = search(job, design.held, progress)
        findings = verification_findings(job, evidence, (), ())
    warned = verification_answer(findings).warnings
    warn_of(job.circumstances, warned)
    return dataclasses.replace(findings.verification, warnings=tuple(warned))


def design_job(design: NominalDesign, device: str | None) -> Job:
    """Create the job that computes ‖M‖₂ of one design, over its uncertain parameters.

    Args:
        design: The design, and the space of its uncertainty.
        device: As for `verify`.

    Returns:
        The job, which has not been entered.
    """
    with eager.in_numpy_float64():
        build = design.build_over_uncertainty()
    return Job(build, design.space, ("norm2",), device=device)


def search(
    job: Job,
    design: dict[str, object],
    progress: bool,
    meanwhile: Callable[[], None] = lambda: None,
) -> Evidence:
    """Verify a design, with a progress bar.

    Args:
        job: From `design_job`, and entered.
        design: The values at which the design's parameters are held.
        progress: As for `verify`.
        meanwhile: Other work, which is done while the compiler runs.

    Returns:
        The verification, with all the plants that it rests on.
    """
    samples = expected_samples(job)
    if progress:
        announce("Unless the corners decide, this search", job.forecast(samples))
    with progress_bar("Verifying", samples, progress) as bar:
        simulate = partial(_errors, job) if job.template.simulates else None
        return examine(job, design, simulate, bar.advance, meanwhile)


def _errors(job: Job, plants: Columns) -> Columns:
    """Simulate the trials of these plants, for their first and last errors."""
    values = {name: plants[name].astype(float) for name in job.space.swept}
    with job.with_columns(safety.ERRORS, len(plants["status"])) as trials:
        return trials.evaluate(values, len(plants["status"]))


def verification_findings(
    job: Job, evidence: Evidence, shown: Collection[str], held: Collection[str]
) -> VerificationFindings:
    """Gather what is reported of a verification.

    Args:
        job: The one that `search` was given.
        evidence: What `search` returned.
        shown: The parameters to print as the design.
        held: The plant's parameters that are on a grid, and so were not searched.

    Returns:
        The findings.
    """
    return of_verification(evidence, shown, held, _worst_over_frequency(job, evidence))


def _worst_over_frequency(job: Job, evidence: Evidence) -> FrequencyView | None:
    """The worst plant's gain over frequency.

    A measured response may show what its fit does not. So if there is one, the worst plant of every
    other scenario is included too.
    """
    samples, table, computed = evidence.samples, evidence.samples.table, []
    rows = [evidence.worst]
    if job.has_measured_response:
        own = samples.scenarios[evidence.worst]
        rows += [row for row in samples.worst_by_scenario() if samples.scenarios[row] != own]
    for row in rows:
        point = {name: table[name][row].item() for name in job.space.swept}
        if response := job.frequency_response(point):
            computed.append((job.space.case_name(point), response))
    abstract = job.first_kernel.abstract
    return FrequencyView.of(computed, {}, abstract.dt, abstract.filters_map)
