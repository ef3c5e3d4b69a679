"""Looking over the whole box of uncertainty for plants on which a design fails."""

import numpy as np

from ilcjax.metrics.column import Columns
from ilcjax.tuning.descent import Visit
from ilcjax.tuning.landscape import Landscape
from ilcjax.tuning.working_set import OBJECTIVE
from ilcjax.verification.search import BAND_POINTS, QUICK, BoxSearch, Effort, Found

_PLANTS_AT_ONCE = 3
_LATEST = 16  # of the added plants, from which a search starts too
_THOROUGH_OPERATIONS = 7e9  # about three seconds of one core
_WORSE = 1e-6  # by which a plant must raise the largest norm, if that is the objective


class WorstPlants:
    """Adds such plants to a landscape's rows.

    Attributes:
        last: For each column that was searched, what the latest search found.
    """

    def __init__(self, landscape: Landscape) -> None:
        self._landscape = landscape
        self.last: dict[str, Found] = {}

    def add(self, visit: Visit) -> bool:
        """False if even a thorough search finds none."""
        landscape = self._landscape
        watched = {
            column: kind
            for kind, column in enumerate(landscape.columns)
            if column and (kind != OBJECTIVE or landscape.options.minimises_largest_norm)
        }
        for thorough in (False, True) if landscape.space.randoms else ():
            before = landscape.row_count
            for column, kind in watched.items():
                found = self.last[column] = self._worst(visit.design, kind, thorough)
                heights = landscape.heights_of(found.table)
                worse = heights.objective.max() > visit.objective + _WORSE
                if heights.excess.max() >= 0 or (
                    worse and landscape.options.minimises_largest_norm
                ):
                    landscape.add_rows(found.values, len(found.heights))
            if landscape.row_count > before:
                return True
        return False

    def _worst(self, design: np.ndarray, kind: int, thorough: bool) -> Found:
        landscape = self._landscape

        def height(table: Columns) -> np.ndarray:
            return np.exp(landscape.heights_of(table)[kind]) * landscape.limits[kind]

        search = BoxSearch(landscape.job, height)
        effort = thorough_effort(landscape, search, landscape.columns[kind]) if thorough else QUICK
        starts = landscape.plants(np.arange(landscape.space.size, landscape.row_count)[-_LATEST:])
        return search.worst(landscape.settings(design), effort, _PLANTS_AT_ONCE, starts)


def thorough_effort(landscape: Landscape, search: BoxSearch, column: str | None) -> Effort:
    """A grid of plants shares the time. Only a norm has frequency bands to follow."""
    effort = search.affordable(
        _THOROUGH_OPERATIONS * landscape.space.repeats / landscape.space.size
    )
    return effort._replace(bands=BAND_POINTS) if column == "norm2" else effort
