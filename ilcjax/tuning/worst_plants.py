"""Looking over the whole box of uncertainty for plants on which a design fails."""

import numpy as np

from ilcjax.engine.job import Job
from ilcjax.engine.space import Values
from ilcjax.metrics.column import Columns
from ilcjax.tuning.descent import Visit
from ilcjax.tuning.landscape import Landscape
from ilcjax.tuning.working_set import OBJECTIVE
from ilcjax.verification.search import QUICK, BoxSearch, Found, Height

_PLANTS_AT_ONCE = 3
_LATEST = 16  # of the added plants, from which a search starts too
_THOROUGH_SECONDS = 3.0
_WORSE = 1e-6  # by which a plant must raise the largest norm, if that is the objective
_PLATEAU = -1e-4


class WorstPlants:
    """Adds such plants to a landscape's rows.

    Attributes:
        last: For each column that was searched, what the latest search found.
    """

    def __init__(self, landscape: Landscape) -> None:
        self._landscape = landscape
        self.last: dict[str, Found] = {}

    def add(self, visit: Visit, bolder: np.ndarray | None = None) -> bool:
        """False if even a thorough search finds none. `bolder` is an unsafe design nearby."""
        landscape = self._landscape
        watched = {
            column: kind
            for kind, column in enumerate(landscape.columns)
            if column and (kind != OBJECTIVE or landscape.options.minimises_largest_norm)
        }
        for thorough in (False, True) if landscape.space.randoms else ():
            before = landscape.row_count
            for column, kind in watched.items():
                found = self.last[column] = self._worst(visit.design, kind, thorough, bolder)
                heights = landscape.heights_of(found.table)
                worse = heights.objective.max() > visit.objective + _WORSE
                if heights.excess.max() >= 0 or (
                    worse and landscape.options.minimises_largest_norm
                ):
                    landscape.add_rows(found.values, len(found.heights))
            if landscape.row_count > before:
                return True
        return False

    def _worst(
        self, design: np.ndarray, kind: int, thorough: bool, bolder: np.ndarray | None
    ) -> Found:
        landscape = self._landscape

        def height(table: Columns) -> np.ndarray:
            return np.exp(landscape.heights_of(table)[kind])

        starts = landscape.plants(np.arange(landscape.space.size, landscape.row_count)[-_LATEST:])
        found = search_box(landscape, landscape.job, height, design, thorough, starts)
        # Where the norm is all but 1 on most plants, it hides the hills. Those of a bolder design
        # stand out, and lie in nearly the same places.
        if bolder is not None and thorough and np.median(np.log(height(found.tried))) > _PLATEAU:
            hills = search_box(landscape, landscape.job, height, bolder, False, starts).values
            again = search_box(landscape, landscape.job, height, design, False, hills)
            if again.heights[0] > found.heights[0]:
                return again._replace(tried=found.tried)
        return found


def search_box(
    landscape: Landscape,
    job: Job,
    height: Height,
    design: np.ndarray,
    thorough: bool,
    starts: Values | None = None,
) -> Found:
    search, space = BoxSearch(job, height), landscape.space
    effort = (
        search.affordable(_THOROUGH_SECONDS * space.repeats / space.size) if thorough else QUICK
    )
    return search.worst(landscape.settings(design), effort, _PLANTS_AT_ONCE, starts)
