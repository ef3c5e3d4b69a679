"""The best safe design of a sweep, and the Pareto front of error against margin."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ilcjax.core.status import Status
from ilcjax.engine.space import Values
from ilcjax.findings import designs
from ilcjax.findings.designs import NOT_MONOTONIC, Designs, blocks
from ilcjax.findings.summary import Summary
from ilcjax.metrics.columns import FINAL_ERRORS, Columns
from ilcjax.metrics.safety import ERRORS, worst_gain

_FIGURES = (
    *("norm2", *ERRORS, "error_max", "input_max", "frequency_bound", "measured_bound"),
    *("robust_norm2", "robust_frequency_bound", "expected_final"),
)

# Computes the figures that the table lacks, from the parameters' values and their number of rows.
Evaluate = Callable[[Values, int], Columns]

_STEPS = 4096  # of the margin; a long front keeps its best design in each
_OTHERS = 2000  # safe designs that are drawn behind the front
# An alternative to the pick is named if it has at most 10% more error, and twice the margin.
_HARDLY_MORE, _FAR_MORE = 1.1, 2.0


class TrialShape(NamedTuple):
    """The size of a trial, for converting norms to RMS values. `horizon` is None if it is swept."""

    trials: int | None
    horizon: int | None
    channels: int


class Pick(NamedTuple):
    """The safe design whose worst `score`, a column's name, is least.

    Attributes:
        worst: By column, the largest value on any of its samples.
        rms: The same for the initial and final errors, as RMS values.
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
        """1 minus the largest of the norm, its bound over a band, and the measured peak."""
        if "norm2" not in self.worst:
            return None
        gain = worst_gain({name: np.array(value) for name, value in self.worst.items()})
        return max(1 - float(gain), 0.0)


def pick_of(summary: Summary, shape: TrialShape, further: Evaluate | None = None) -> Pick | None:
    """None if no design is safe, or if the gains are random draws and so no designs."""
    designs, index = summary.designs, summary.designs.best
    if index is None or summary.gains_are_drawn:
        return None
    values = designs.values(index)
    worst: dict[str, float] = {}
    rms: dict[str, float] = {}
    limiting: dict[str, float] = {}
    limit = -np.inf
    chunks = (chunk for _, chunk in _samples_of(summary, np.array([index])))
    if further:
        chunks = (chunk for _, chunk in _completed(summary, np.array([index]), further))
    for chunk in chunks:
        for name in _FIGURES:
            if name in chunk and name not in summary.space.swept:
                worst[name] = float(np.max(chunk[name], initial=worst.get(name, -np.inf)))
        for name in {*ERRORS, *FINAL_ERRORS} & set(worst):
            size = shape.channels * (shape.horizon or chunk["horizon"])
            rms[name] = float(np.max(chunk[name] / np.sqrt(size), initial=rms.get(name, 0.0)))
        badness = chunk.get(designs.score or "error_final", chunk["status"])
        if "norm2" in chunk:
            badness = worst_gain(chunk)
        row = int(badness.argmax())
        if not limiting or badness[row] > limit:
            limit = badness[row]
            limiting = {name: chunk[name][row].item() for name in summary.space.swept}
    worst, rms = ({n: v for n, v in found.items() if np.isfinite(v)} for found in (worst, rms))
    monotonic = not designs.flaws[index] & NOT_MONOTONIC
    return Pick(values, designs.score, monotonic, worst, rms, limiting, _edges(summary, values))


def rank_safe_designs(summary: Summary, further: Evaluate) -> None:
    """Add the figures that choose among the safe designs, to a summary that has only verdicts."""
    designs = summary.designs
    for group, chunk in _completed(summary, designs.safe_indices(), further):
        designs.add(group, summary.space.results_in(chunk))


def bound_safe_designs(summary: Summary, score: str, further: Evaluate, most_rows: float) -> None:
    """Find the best safe design by branch and bound, for a summary that has only verdicts.

    A design's score on one sample is a lower bound on its worst. So all are tried on one sample,
    and only the most promising on every sample. Their worst sample is the next that the others are
    tried on, until no other could be better. The others keep their lower bounds as their scores.

    Args:
        summary: Its designs get their scores, unless that would take too many rows.
        score: The column to minimise.
        further: Computes that column.
        most_rows: How many rows it may compute.
    """
    designs = summary.designs
    samples = summary.space.with_parameters(**designs.values(0))
    safe = designs.safe_indices()
    bounds, contenders = np.zeros(len(safe)), np.arange(len(safe))

    def raise_bounds(which: np.ndarray, rows: np.ndarray) -> int:
        """Try these designs on these samples, and return the sample with the highest score."""
        highest = -np.inf, 0
        for block in blocks(len(which) * len(rows)):
            own, at = np.divmod(np.arange(block.start, block.stop), len(rows))
            values = samples.values(rows[at]) | designs.columns(safe[which[own]])
            table = further(values, len(own))
            is_known = (table["status"] == Status.OK) & ~np.isnan(table[score])
            scores = np.where(is_known, table[score], np.inf)
            np.maximum.at(bounds, which[own], scores)
            highest = max(highest, (scores.max(), int(rows[at[scores.argmax()]])))
        return highest[1]

    best, sample, screened, at_once = np.inf, 0, set(), 1
    while contenders.size:
        is_new = sample not in screened
        most_rows -= is_new * contenders.size + min(at_once, contenders.size) * samples.size
        if most_rows < 0:
            return
        if is_new:
            raise_bounds(contenders, np.array([sample]))
            screened.add(sample)
        first, contenders = np.split(contenders[np.argsort(bounds[contenders])], [at_once])
        sample = raise_bounds(first, np.arange(samples.size))
        best, at_once = min(best, bounds[first].min()), 2 * at_once
        contenders = contenders[(bounds[contenders] <= best) & np.isfinite(bounds[contenders])]
    designs.bound(safe, score, bounds)


def _samples_of(summary: Summary, indices: np.ndarray) -> Iterator[tuple[np.ndarray, Columns]]:
    """The rows of these designs, with the design of each."""
    left = summary.samples_per_design * len(indices)
    for positions, chunk in summary.reread(indices):
        own = designs.flat_index(summary.space, positions, summary.design, len(chunk["status"]))
        rows = np.flatnonzero(np.isin(own, indices))
        if rows.size:
            yield own[rows], {name: column[rows] for name, column in chunk.items()}
        if not (left := left - rows.size):
            return


def _completed(
    summary: Summary, indices: np.ndarray, further: Evaluate
) -> Iterator[tuple[np.ndarray, Columns]]:
    """As `_samples_of`, with the further columns too."""
    for group, chunk in _samples_of(summary, indices):
        values = {name: chunk[name].astype(float) for name in summary.space.swept}
        yield group, further(values, len(group)) | chunk


def _edges(summary: Summary, values: dict[str, float]) -> dict[str, str]:
    found = {}
    for name, grid in summary.designs.grids.items():
        low, high = designs.at_ranks(grid, np.array([0, grid.count - 1]))
        if low < high and values[name] in (low, high):
            found[name] = "lowest" if values[name] == low else "highest"
    return found


class Trade(NamedTuple):
    """The trade between error and margin. Both attributes hold indices of designs.

    Attributes:
        front: Those that no other beats in both error and margin. The pick is first, and the
            margin rises.
        others: The safe designs, or an even sample of them.
    """

    front: np.ndarray
    others: np.ndarray

    def roomier(self, designs: Designs) -> int | None:
        """A design with far more margin than the pick, and hardly more error."""
        errors, margins = designs.scores[self.front], 1 - designs.norms[self.front]
        fits = (errors < _HARDLY_MORE * errors[0]) & (margins > _FAR_MORE * max(margins[0], 1e-9))
        return int(self.front[fits][-1]) if fits.any() else None


def trade_of(designs: Designs) -> Trade | None:
    """Find the Pareto front. None unless several designs are safe, and have errors and norms."""
    if designs.score not in FINAL_ERRORS or not designs.has_norms or designs.safe_count < 2:
        return None
    if np.isinf(designs.norms[designs.leader]):  # monotonic, but with its norm withheld
        return None
    parts = list(blocks(designs.count))
    least = min(designs.norms[block][designs.safe(block)].min(initial=np.inf) for block in parts)
    edges = np.linspace(least, designs.norms[designs.leader], _STEPS)
    front, others, stride = np.zeros(0, np.int64), [], -(-designs.safe_count // _OTHERS)
    for block in parts:
        safe = block.start + np.flatnonzero(designs.safe(block))
        others.append(safe[::stride].copy())
        found = np.concatenate([front, safe])
        found = found[np.lexsort((designs.norms[found], designs.scores[found]))]
        # In order of rising error, a design counts if its margin is a step above all before it.
        steps = np.searchsorted(edges, designs.norms[found])
        front = found[steps < np.minimum.accumulate(np.append(_STEPS + 1, steps))[:-1]]
    return Trade(front, np.concatenate(others))
