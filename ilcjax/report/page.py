"""report.html: one page that needs no other file and no network."""

import base64
import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ilcjax.metrics.columns import REGIONS
from ilcjax.report.summary import Summary

_HOVER_FIGURES = 3
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
)


@dataclasses.dataclass
class Picture:
    png: bytes
    caption: str
    hover: dict[str, Any] | None = None

    @property
    def source(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclasses.dataclass
class Section:
    title: str
    text: str = ""
    pictures: Sequence[Picture] = ()
    header: Sequence[str] = ()
    rows: Iterable[Sequence[Any]] = ()


def render(
    title: str,
    answer: list[str],
    sections: list[Section],
    record: dict[str, Any],
    cells: Any = None,
) -> str:
    template = _TEMPLATES.get_template("page.html")
    return template.render(
        title=title, answer=answer, sections=sections, record=record, cells=cells, cell=_cell
    )


def fragment(answer: list[str], sections: list[Section]) -> str:
    """The same content without a page around it, for a notebook."""
    return _TEMPLATES.get_template("content.html").render(
        answer=answer, sections=sections, cell=_cell
    )


def hover_cells(summary: Summary) -> dict[str, Any]:
    """The map's cells, as the page's script reads them."""
    raster = summary.raster
    preferred = ("rho", "norm2", "error_final", *raster.worst)
    names = [name for name in dict.fromkeys(preferred) if name in raster.worst][:_HOVER_FIGURES]

    def packed(values: np.ndarray, dtype: str) -> str:
        with np.errstate(over="ignore"):
            return base64.b64encode(values.astype(dtype).tobytes()).decode()

    return {
        "axes": [
            {"name": a.name, "low": a.low.tolist(), "high": a.high.tolist()} for a in raster.axes
        ],
        "words": REGIONS,
        "regions": packed(raster.regions, "u1") if "region" in summary.known else None,
        "figures": [[name, packed(raster.worst[name], "<f4")] for name in names],
    }


def hover_layout(summary: Summary, ax: Any, panel: int) -> dict[str, Any]:
    """Where the cells' edges lie in a drawn figure, as shares of its width and height."""
    to_figure = ax.figure.transFigure.inverted()
    box = ax.get_position()
    edges = []
    for side, axis in enumerate(summary.raster.axes[:2]):
        points = np.tile([ax.get_xlim()[1], ax.get_ylim()[1]], (axis.size + 1, 1))
        points[:, side] = axis.edges
        edges.append(to_figure.transform(ax.transData.transform(points))[:, side].round(5).tolist())
    return {"panel": panel, "box": [box.x0, box.x1, box.y0, box.y1], "edges": edges}


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:.6g}"
    return "" if value is None else str(value)
