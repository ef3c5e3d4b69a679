"""Verifying one design over the whole uncertainty."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from ilcjax.api.progress import announce, progress_bar
from ilcjax.api.single import warn_of_assumptions
from ilcjax.core.errors import ConvergenceWarning
from ilcjax.engine import devices
from ilcjax.engine.job import Job
from ilcjax.engine.space import Space
from ilcjax.findings.verification import worst_over_frequency
from ilcjax.problem.definition import Problem
from ilcjax.report.frequency_answer import doubts_of_the_fit
from ilcjax.verification.outcome import (
    Evidence,
    Verification,
    examine,
    expected_samples,
    held_values,
)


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
    decide, and a safe design is proven to be safe.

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
    with design_job(build, Space.of(parameters, draws, seed), device) as (job, design):
        warn_of_assumptions(job.assumptions())
        evidence = search(job, design, progress)
        view = worst_over_frequency(job, evidence) if job.template.measured else None
    for doubt in doubts_of_the_fit(view, evidence.verification.safe) if view else ():
        warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
    return evidence.verification


@contextmanager
def design_job(
    build: Callable[..., Problem], space: Space, device: str | None
) -> Iterator[tuple[Job, dict[str, object]]]:
    """A job over the uncertainty alone, and the values at which it holds everything else."""
    with devices.float64_on(devices.local_devices(device)[0]):
        design = held_values(build, space)
    with Job(build, space.with_parameters(**design), ("norm2",), device=device) as job:
        yield job, design


def search(job: Job, design: dict[str, object], progress: bool) -> Evidence:
    samples = expected_samples(job)
    if progress:
        announce("Unless the corners decide, this search", job.forecast(samples))
    with progress_bar("Verifying", samples, progress) as bar:
        return examine(job, design, bar.advance)
