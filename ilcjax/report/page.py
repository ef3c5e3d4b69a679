"""report.html: one page that needs no other file and no network."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2

from ilcjax.metrics import columns
from ilcjax.report.chart import Chart
from ilcjax.report.design_view import packed
from ilcjax.report.phrases import Sentence
from ilcjax.report.pictures import Picture
from ilcjax.report.tables import cell_text

_HOVER_COLUMNS = 3


class PagePart(NamedTuple):
    """A heading, with a paragraph, pictures and a table under it.

    Attributes:
        marked: The positions of the rows to stress.
        sentences: Those of the answer that belong here, and not at the top of the page.
        explorer: The data of a map with controls, which takes the pictures' place if scripts run.
    """

    title: str
    text: str = ""
    pictures: Sequence[Picture] = ()
    header: Sequence[str] = ()
    rows: Iterable[Sequence[object]] = ()
    marked: Sequence[int] = ()
    sentences: Sequence[Sentence] = ()
    explorer: Mapping[str, object] | None = None


class Report(NamedTuple):
    """A page's parts, and the pictures that are files too.

    Attributes:
        mapped: The chart whose map can be hovered.
        tiles: The labels and values of the few figures that head the page.
    """

    parts: list[PagePart]
    files: dict[str, Picture]
    mapped: Chart | None = None
    tiles: Sequence[tuple[str, str]] = ()


def render(title: str, answer: list[Sentence], report: Report, record: Mapping[str, object]) -> str:
    """`record` is the command's entry in the manifest."""
    moved = {line for part in report.parts for line in part.sentences}
    return _template("page.html").render(
        title=title,
        answer=[line for line in answer if line not in moved],
        parts=report.parts,
        tiles=report.tiles,
        record=record,
        cells=report.mapped and _hover_cells(report.mapped),
    )


def fragment(answer: list[Sentence], parts: list[PagePart]) -> str:
    """The same content without a page around it, for a notebook."""
    return _template("content.html").render(answer=answer, parts=parts)


def _hover_cells(chart: Chart) -> dict[str, object]:
    """The map's cells, as the page's script reads them."""
    raster = chart.raster
    shown = sorted(columns.named(raster.worst), key=lambda c: not (c.threshold or c.scores))
    return {
        "axes": [
            {"name": a.name, "low": a.low.tolist(), "high": a.high.tolist()} for a in raster.axes
        ],
        "words": chart.classes,
        "regions": packed(raster.regions, "u1") if chart.classes else None,
        "columns": [[c.label, packed(raster.worst[c.name], "<f4")] for c in shown[:_HOVER_COLUMNS]],
    }


def _template(name: str) -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    return environment.get_template(name, globals={"cell": cell_text})
