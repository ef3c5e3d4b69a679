"""All that is reported of a tuning."""

from typing import NamedTuple

import numpy as np

from ilcjax.engine import parameters
from ilcjax.engine.circumstances import Circumstances
from ilcjax.engine.space import Space
from ilcjax.findings.frequencies import FrequencyView
from ilcjax.findings.summary import Summary
from ilcjax.findings.sweep import over_frequency
from ilcjax.metrics.history import History
from ilcjax.tuning.landscape import TUNED, Landscape
from ilcjax.tuning.outcome import Options, Tuning

_MAP_SECONDS = 3.0
_MAP_ROWS = 6
_LEAST_POINTS, _MOST_POINTS = 12, {1: 800, 2: 100}  # along an axis, by the number of axes


class Surroundings(NamedTuple):
    """What the report draws.

    Attributes:
        summary: A sweep of the first two tuned values over their bounds. Its draws are the rows
            that are worst at the tuned point.
        point: Every tuned number, by its label.
        before, after: The trials of the worst row, at the nominal values and at the tuned ones.
    """

    summary: Summary
    point: dict[str, float]
    before: History
    after: History


class TuningFindings(NamedTuple):
    """`limiting_case` names the plant and case with the largest norm, if there are several."""

    tuning: Tuning
    options: Options
    circumstances: Circumstances
    surroundings: Surroundings | None
    limiting_case: str
    frequencies: FrequencyView | None


def of_tuning(
    landscape: Landscape, options: Options, tuning: Tuning, point: np.ndarray, with_map: bool
) -> TuningFindings:
    """`point` holds the tuned values as one vector."""
    job, box, surroundings = landscape.job, landscape.box, None
    if with_map:
        worst = job.space.unlabelled(tuning.worst)
        before, after = (job.history({**worst, TUNED: at}) for at in (box.nominal, point))
        labelled = dict(zip(box.labels, point.tolist()))
        surroundings = Surroundings(_sweep_around(landscape, point), labelled, before, after)
    space, limiting = job.space, job.space.unlabelled(tuning.limiting)
    case = space.case_name(limiting) if space.repeats > space.draws else ""
    frequencies = None
    if with_map or job.template.measured:
        frequencies = over_frequency(job, {}, limiting, {TUNED: point})
    return TuningFindings(tuning, options, job.circumstances(), surroundings, case, frequencies)


def _sweep_around(landscape: Landscape, point: np.ndarray) -> Summary:
    box, size = landscape.box, landscape.space.size
    heights = landscape.heights(point[None], np.arange(size))
    worst = [np.argsort(part[0])[-_MAP_ROWS // 2 :] for part in heights]
    rows = np.arange(size) if size <= _MAP_ROWS else np.unique(worst)
    radius = "rho" if landscape.job.is_causal else "converges"  # only then is its value cheap
    job = landscape.job_for((radius, "norm2", "region"), small=False)
    shown = min(len(point), 2)
    affordable = (_MAP_SECONDS / job.seconds_per_row / len(rows)) ** (1 / shown)
    count = int(np.clip(affordable, _LEAST_POINTS, _MOST_POINTS[shown]))
    axes: dict[str, object] = {
        box.labels[i]: (parameters.geomspace if box.logarithmic[i] else parameters.linspace)(
            box.low[i], box.high[i], count
        )
        for i in range(shown)
    }
    grid = Space(axes, 1, 0)
    values = grid.values(np.arange(grid.size))
    points = np.tile(point, (grid.size, 1))
    points[:, :shown] = np.stack(list(values.values()), 1)
    with job:
        table = landscape.table(points, rows, job)
    chunk = {name: table[name].ravel() for name in (*job.wanted, "status")}
    chunk |= {name: np.repeat(column, len(rows)) for name, column in values.items()}
    return Summary(Space(axes, len(rows), 0), axes, [chunk])
