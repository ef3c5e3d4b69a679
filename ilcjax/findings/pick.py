"""The best safe design of a sweep, and how it does on its worst samples."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ilcjax.engine.job import Job
from ilcjax.findings import arrays
from ilcjax.findings.designs import NOT_MONOTONIC
from ilcjax.findings.summary import Summary
from ilcjax.metrics.column import Columns
from ilcjax.metrics.safety import ERRORS, worst_gain

_FIGURES = ("norm2", *ERRORS, "error_max", "input_max", "frequency_bound", "measured_bound")
# What may be spent on figures that the table lacks: about ten seconds, or a quarter of the sweep.
_LEAST_OPERATIONS, _SHARE_OF_SWEEP = 3e10, 0.25


class TrialShape(NamedTuple):
    """`horizon` is None if it is swept."""

    trials: int | None
    horizon: int | None
    channels: int

    @classmethod
    def of(cls, job: Job) -> "TrialShape":
        outline = job.first_kernel.outline
        horizon, channels = outline.reference.shape
        return cls(outline.trials, None if "horizon" in job.space.swept else horizon, channels)


class Pick(NamedTuple):
    """The safe design whose worst `score`, a column's name, is least.

    Attributes:
        worst: By column, the largest value on any of its samples.
        rms: The same for `error_initial` and `error_final`, as RMS values.
        limiting: Its sample with the largest norm, or without norms the one with the worst score.
        edges: "lowest" or "highest", for each of its values that is at an end of its grid.
    """

    values: dict[str, float]
    score: str | None
    monotonic: bool
    worst: dict[str, float]
    rms: dict[str, float]
    limiting: dict[str, float]
    edges: dict[str, str]

    @property
    def margin(self) -> float | None:
        """1 minus the worst norm, or minus the worst gain on the measured lines if that is more."""
        if "norm2" not in self.worst:
            return None
        return max(1 - max(self.worst["norm2"], self.worst.get("measured_bound", 0)), 0.0)


def pick_of(summary: Summary, shape: TrialShape, job: Job | None = None) -> Pick | None:
    """With a job, the norm and the errors are computed for this design if the table lacks them."""
    designs, index = summary.designs, summary.designs.best
    if index is None or summary.gains_are_drawn:
        return None
    values = designs.values(index)
    worst: dict[str, float] = {}
    rms: dict[str, float] = {}
    limiting: dict[str, float] = {}
    limit = -np.inf
    chunks = (chunk for _, chunk in _samples_of(summary, np.array([index])))
    if job and (further := _further_job(summary, job, design_count=1)):
        chunks = (chunk for _, chunk in _completed(summary, np.array([index]), further))
    for chunk in chunks:
        for name in (
            name for name in _FIGURES if name in chunk and name not in summary.space.swept
        ):
            worst[name] = float(np.max(chunk[name], initial=worst.get(name, -np.inf)))
        for name in set(ERRORS) & set(worst):
            size = shape.channels * (shape.horizon or chunk["horizon"])
            rms[name] = float(np.max(chunk[name] / np.sqrt(size), initial=rms.get(name, 0.0)))
        heights = chunk.get("error_final", chunk["status"])
        if "norm2" in chunk:
            heights = worst_gain(chunk)
        row = int(heights.argmax())
        if not limiting or heights[row] > limit:
            limit = heights[row]
            limiting = {name: chunk[name][row].item() for name in summary.space.swept}
    worst, rms = ({n: v for n, v in found.items() if np.isfinite(v)} for found in (worst, rms))
    monotonic = not designs.flaws[index] & NOT_MONOTONIC
    return Pick(values, designs.score, monotonic, worst, rms, limiting, _edges(summary, values))


def rank_safe_designs(summary: Summary, job: Job) -> None:
    """If the table has only verdicts, compute what is needed to choose among the safe designs."""
    designs = summary.designs
    if designs.score or designs.safe_count < 2:
        return
    if further := _further_job(summary, job, designs.safe_count):
        safe = [b.start + np.flatnonzero(designs.safe(b)) for b in arrays.blocks(designs.count)]
        for group, chunk in _completed(summary, np.concatenate(safe), further):
            designs.add(group, chunk)


def _samples_of(summary: Summary, indices: np.ndarray) -> Iterator[tuple[np.ndarray, Columns]]:
    """The rows of these designs, with the design of each."""
    left = summary.samples_per_design * len(indices)
    for positions, chunk in summary.reread():
        own = arrays.flat_index(summary.space, positions, summary.design, len(chunk["status"]))
        rows = np.flatnonzero(np.isin(own, indices))
        if rows.size:
            yield own[rows], {name: column[rows] for name, column in chunk.items()}
        if not (left := left - rows.size):
            return


def _further_job(summary: Summary, job: Job, design_count: int) -> Job | None:
    """For the figures that the table lacks. None if they would cost much beside the sweep."""
    simulates = job.template.simulates and job.first_kernel.outline.has_reference
    missing = [name for name in ("norm2", *ERRORS * simulates) if name not in summary.known]
    if not missing:
        return None
    build, space, _, _, device = job.recipe
    further = Job(build, space, missing, device=device)
    work = design_count * summary.samples_per_design * further.operations_per_row
    budget = max(_LEAST_OPERATIONS, _SHARE_OF_SWEEP * space.size * job.operations_per_row)
    return further if work <= budget else None


def _completed(
    summary: Summary, indices: np.ndarray, further: Job
) -> Iterator[tuple[np.ndarray, Columns]]:
    """As `_samples_of`, with the further job's columns too."""
    with further:
        for group, chunk in _samples_of(summary, indices):
            values = {name: chunk[name].astype(float) for name in summary.space.swept}
            yield group, further.evaluate(values, len(group)) | chunk


def _edges(summary: Summary, values: dict[str, float]) -> dict[str, str]:
    found = {}
    for name, grid in summary.designs.grids.items():
        low, high = arrays.at_ranks(grid, np.array([0, grid.count - 1]))
        if low < high and values[name] in (low, high):
            found[name] = "lowest" if values[name] == low else "highest"
    return found
