"""report.html: one page that needs no other file and no network."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np

from ilcjax.findings.summary import Summary
from ilcjax.metrics import columns
from ilcjax.metrics.regions import REGIONS
from ilcjax.report.phrases import Sentence
from ilcjax.report.pictures import Picture

_HOVER_COLUMNS = 3


class PagePart(NamedTuple):
    """A heading, with a paragraph, pictures and a table under it."""

    title: str
    text: str = ""
    pictures: Sequence[Picture] = ()
    header: Sequence[str] = ()
    rows: Iterable[Sequence[object]] = ()


class Report(NamedTuple):
    """A page's parts, the pictures that are files too, and the sweep whose map can be hovered."""

    parts: list[PagePart]
    files: dict[str, Picture]
    mapped: Summary | None = None


def render(title: str, answer: list[Sentence], report: Report, record: Mapping[str, object]) -> str:
    """`record` is the command's entry in the manifest."""
    cells = report.mapped and _hover_cells(report.mapped)
    return _template("page.html").render(
        title=title, answer=answer, parts=report.parts, record=record, cells=cells, cell=_cell
    )


def fragment(answer: list[Sentence], parts: list[PagePart]) -> str:
    """The same content without a page around it, for a notebook."""
    return _template("content.html").render(answer=answer, parts=parts, cell=_cell)


def _hover_cells(summary: Summary) -> dict[str, object]:
    """The map's cells, as the page's script reads them."""
    raster = summary.raster
    shown = sorted(columns.named(raster.worst), key=lambda c: not (c.threshold or c.scores))

    def packed(values: np.ndarray, dtype: str) -> str:
        with np.errstate(over="ignore"):
            return base64.b64encode(values.astype(dtype).tobytes()).decode()

    return {
        "axes": [
            {"name": a.name, "low": a.low.tolist(), "high": a.high.tolist()} for a in raster.axes
        ],
        "words": REGIONS,
        "regions": packed(raster.regions, "u1") if "region" in summary.known else None,
        "columns": [[c.name, packed(raster.worst[c.name], "<f4")] for c in shown[:_HOVER_COLUMNS]],
    }


def _template(name: str) -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template(name)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:.6g}"
    return "" if value is None else str(value)
