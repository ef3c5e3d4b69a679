"""All that is reported of a sweep."""

from typing import NamedTuple

from ilcjax.engine.circumstances import Circumstances
from ilcjax.engine.job import Job
from ilcjax.findings.boundaries import nominal_slice
from ilcjax.findings.intervals import Slice, robust_slice
from ilcjax.findings.summary import Summary
from ilcjax.metrics.history import History


class Example(NamedTuple):
    """A sample from the middle of a region, with its trials."""

    region: str
    values: dict[str, float]
    history: History


class SweepFindings(NamedTuple):
    """`slices` say which gains pass: at the nominal plant, and then on all the uncertain ones."""

    summary: Summary
    circumstances: Circumstances
    slices: list[Slice]
    examples: list[Example]


def of_sweep(summary: Summary, job: Job, with_examples: bool) -> SweepFindings:
    """The job computes the few further samples that this takes."""
    slices = []
    if summary.gain and summary.tests:
        robust = robust_slice(summary)
        slices = [nominal_slice(summary, job)] + [robust] * bool(robust.every)
    typical = summary.typical_samples() if with_examples else {}
    examples = [Example(region, at, job.history(at)) for region, at in typical.items()]
    return SweepFindings(summary, job.circumstances(), slices, examples)
