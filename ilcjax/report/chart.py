"""What a map shows, as plain numbers that can be sent to the process that draws it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ilcjax.metrics.columns import MONOTONIC
from ilcjax.report.raster import Raster

_SLIVER = 0.15


class Panel(NamedTuple):
    """One set of axes: a slice of the third axis, a closer look, or the share that is monotonic."""

    facet: int = 0
    zoom: tuple[float, float] | None = None
    share: bool = False


class Mark(NamedTuple):
    label: str
    values: Mapping[str, float]


class Scatter(NamedTuple):
    """Some of the sweep's `rows`, for when there is no grid or the gains are drawn at random."""

    x: str
    y: str
    logarithmic: set[str]
    table: dict[str, np.ndarray]
    rows: int


class Chart(NamedTuple):
    raster: Raster
    has_regions: bool
    mark: Mark
    scatter: Scatter | None

    @property
    def panels(self) -> list[Panel]:
        if self.scatter:
            return [Panel()]
        found = [Panel(index) for index in range(self.raster.shape[0])]
        if len(found) > 1 or not self.has_regions:
            return found
        x = self.raster.axes[0]
        safe = np.flatnonzero(self.raster.counts[0, :, :, MONOTONIC].any(0))
        if safe.size and safe[-1] - safe[0] < _SLIVER * x.size and x.size > 30:
            margin = max((safe[-1] - safe[0]) // 2, 3)
            ends = np.clip([safe[0] - margin, safe[-1] + margin + 1], 0, x.size)
            found.append(Panel(zoom=tuple(x.edges[ends])))
        return [*found, Panel(share=True)] if self.raster.hidden else found
