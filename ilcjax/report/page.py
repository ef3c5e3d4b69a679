"""report.html: one page that needs no other file and no network."""

import base64
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ilcjax.metrics.columns import REGIONS
from ilcjax.report import svg
from ilcjax.report.lines import Plot
from ilcjax.report.painters import Painting
from ilcjax.report.summary import Summary

_HOVER_FIGURES = 3


@dataclasses.dataclass
class Picture:
    """`painting` waits for it to be drawn."""

    painting: Callable[[], Painting]
    label: str = ""
    kind: str = "png"

    @classmethod
    def from_file(cls, file: Path) -> "Picture":
        return cls(lambda: Painting(file.read_bytes()), file.stem)

    @classmethod
    def sketch(cls, plot: Plot, caption: str) -> "Picture":
        """For a page alone. A picture that is also a file is ordered from the painters."""
        painting = Painting(svg.render(plot).encode())
        return cls(lambda: painting, caption, "svg+xml")

    @property
    def image(self) -> bytes:
        return self.painting().image

    @property
    def caption(self) -> str:
        return self.label or self.painting().caption

    @property
    def hover(self) -> dict[str, Any] | None:
        return self.painting().hover

    @property
    def source(self) -> str:
        return f"data:image/{self.kind};base64," + base64.b64encode(self.image).decode()


@dataclasses.dataclass
class PagePart:
    title: str
    text: str = ""
    pictures: Sequence[Picture] = ()
    header: Sequence[str] = ()
    rows: Iterable[Sequence[Any]] = ()


def render(
    title: str,
    answer: list[str],
    sections: list[PagePart],
    record: dict[str, Any],
    cells: Any = None,
) -> str:
    template = _template("page.html")
    return template.render(
        title=title, answer=answer, sections=sections, record=record, cells=cells, cell=_cell
    )


def fragment(answer: list[str], sections: list[PagePart]) -> str:
    """The same content without a page around it, for a notebook."""
    return _template("content.html").render(answer=answer, sections=sections, cell=_cell)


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


def _template(name: str) -> Any:
    import jinja2  # not sooner, so that the pictures are ordered first

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template(name)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:.6g}"
    return "" if value is None else str(value)
