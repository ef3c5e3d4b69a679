"""The regions around a tuned point."""

import numpy as np

from ilcjax.engine import parameters
from ilcjax.engine.space import Space
from ilcjax.report.chart import Mark
from ilcjax.report.summary import Summary
from ilcjax.tuning.landscape import Landscape

_SECONDS = 3.0
_ROWS = 6


def around(landscape: Landscape, point: np.ndarray) -> tuple[Summary, Mark, str]:
    """A sweep of the first two tuned values over their bounds, on the rows that are worst there."""
    box, size = landscape.box, landscape.space.size
    heights = landscape.heights(point[None], np.arange(size))
    worst = [np.argsort(part[0])[-_ROWS // 2 :] for part in heights]
    rows = np.arange(size) if size <= _ROWS else np.unique(worst)
    causal = all(kernel.plan.causal for kernel in landscape.job.kernels.values())
    job = landscape.job_for(
        ("rho", "norm2", "region") if causal else ("converges", "norm2", "region"), small=False
    )
    shown = min(len(point), 2)
    count = int(
        np.clip(
            (_SECONDS / job.seconds_per_row / len(rows)) ** (1 / shown),
            12,
            800 if shown == 1 else 100,
        )
    )
    axes = {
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
    text = (
        ""
        if size <= _ROWS
        else f"Drawn for the {len(rows)} of {size:,} samples that are worst at the marked point."
    )
    text += " The other tuned values are held there." if len(point) > shown else ""
    mark = Mark("tuned", dict(zip(box.labels, point.tolist())))
    return Summary(Space(axes, len(rows), 0), axes, [chunk]), mark, text
