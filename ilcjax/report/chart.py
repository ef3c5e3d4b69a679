"""What a map shows, and in which panels."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from ilcjax.findings.raster import Raster
from ilcjax.findings.summary import Summary
from ilcjax.metrics import columns
from ilcjax.metrics.regions import ASYMPTOTIC, DIVERGENT, MARGINAL, MONOTONIC, REGIONS

_SLIVER = 0.15  # a safe band narrower than this share of the axis gets a closer look


class Panel(NamedTuple):
    """One set of axes: a slice of the third axis, a closer look, or the share that is monotonic."""

    facet: int = 0
    zoom: tuple[float, float] | None = None
    share: bool = False


class Mark(NamedTuple):
    """A design, which has no value on a plant's axis; or a sample. Only a safe one gets a star."""

    label: str
    values: Mapping[str, float]
    symbol: Literal["*", "o", "X"] = "*"

    @classmethod
    def nominal(cls, summary: Summary) -> "Mark":
        return cls("nominal", summary.space.nominal_point, "o")


class Scatter(NamedTuple):
    """Some of the sweep's `rows`, for when there is no grid or the gains are drawn at random."""

    x: str
    y: str
    logarithmic: set[str]
    table: dict[str, np.ndarray]
    rows: int
    labels: Mapping[str, tuple[str, ...]]
    swept: set[str]

    @classmethod
    def of(cls, summary: Summary) -> "Scatter":
        """Over the first two swept parameters; if there are fewer, a result stands in."""
        table, swept = summary.scattered, summary.space.swept
        results = [column.name for column in columns.named(table) if column.kind == "number"]
        results.sort(key=lambda name: name != "norm2")
        names = [*dict.fromkeys([*summary.gains[:1], *swept, *results, "status"])]
        logarithmic = {n for n, axis in summary.space.randoms.items() if axis.kind == "loguniform"}
        return cls(
            names[0],
            names[:2][-1],
            logarithmic | {"norm2"},
            table,
            summary.rows,
            summary.space.labels,
            set(swept),
        )


class Chart(NamedTuple):
    """`classes` names the codes of the raster's counts, and is empty if there are no verdicts."""

    raster: Raster
    has_regions: bool
    classes: list[str]
    mark: Mark
    scatter: Scatter | None

    @classmethod
    def of(cls, summary: Summary, mark: Mark | None = None) -> "Chart":
        """By default it marks the pick, or without one the nominal values."""
        gridded = summary.raster.axes and (not summary.gains or summary.gain in summary.gains)
        if mark is None and summary.design and (best := summary.designs.best) is not None:
            mark = Mark("pick", summary.designs.values(best))
        mark = mark or Mark.nominal(summary)
        scatter = None if gridded else Scatter.of(summary)
        return cls(summary.raster, "region" in summary.known, _classes(summary), mark, scatter)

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


def _classes(summary: Summary) -> list[str]:
    """Without regions, each colour claims only what the table's verdicts show."""
    names, known = list(REGIONS), summary.known
    if "region" in known:
        return names
    fails = {
        "converges": "not shown to converge",
        "never_grows": "may grow",
        "monotonic": "not monotonic",
    }
    failing = [words for test, words in fails.items() if test in known]
    if not failing and "safe" in known:
        names[MONOTONIC], failing = "safe", ["not safe"]
    names[ASYMPTOTIC] = "converges, not monotonic" if "monotonic" in known else "converges"
    names[MARGINAL], names[DIVERGENT] = "never grows", "".join(failing[:1])
    return names if failing else []
