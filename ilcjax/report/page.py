"""Plots as PNG pictures, and their assembly into report.html or a notebook's view.

The page is one file that needs no other file and no network, so its pictures are embedded. The
templates escape all that they are given, so a user's title or name is never read as HTML.
"""

import base64
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypedDict

import jinja2
import numpy as np
from matplotlib.axes import Axes

from ilcjax.findings.frequencies import FrequencyView
from ilcjax.metrics import columns
from ilcjax.metrics.history import History
from ilcjax.report.answer import Answer, Line
from ilcjax.report.phrases import assignments, gain_label
from ilcjax.report.plots import curves, maps, style, tolerance
from ilcjax.report.plots.designs import packed
from ilcjax.report.plots.maps import Chart, Panel
from ilcjax.report.tables import cell_text

ERRORS_CAPTION = "The error by trial"
_HOVER_COLUMNS = 3  # each adds four bytes a cell to the page


class Hover(TypedDict):
    """Where a panel's axes and its cells' edges lie, as shares of the picture's two sides."""

    panel: int
    box: list[float]
    edges: list[list[float]]


class Picture(NamedTuple):
    """A PNG image with its caption."""

    png: bytes
    caption: str = ""
    hover: Hover | None = None
    width: int = 640  # the most pixels that it takes on a page

    @property
    def source(self) -> str:
        """The image as a data URL, for an <img> that needs no file."""
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


def of_file(file: Path) -> Picture:
    """Read a picture that a command has stored."""
    return Picture(file.read_bytes(), file.stem)


def of_plot(plot: curves.Plot, caption: str) -> Picture:
    """Draw errors or spectra."""
    return Picture(style.png(curves.plot_figure(plot)), caption)


def of_gains(view: FrequencyView) -> Picture:
    """Draw the gain over frequency."""
    design = f", at {assignments(view.design)}" if view.design else ""
    caption = f"{gain_label(view)}: what one trial multiplies the error by{design}"
    return Picture(style.png(curves.gains_figure(view)), caption)


def of_tolerance(view: FrequencyView) -> Picture:
    """Draw the tolerated model error. The view must have a `least_tolerance`."""
    caption = "The relative model error that the design tolerates at each frequency"
    return Picture(style.png(tolerance.tolerance_figure(view)), caption)


def of_map(chart: Chart, title: str) -> tuple[Picture, list[Picture]]:
    """Draw the whole map, and also each panel by itself, so that they can stack on a phone."""
    if len(chart.panels) == 1:
        only = _of_panel(chart, chart.panels[0], title)
        return only, [only]
    whole = Picture(style.png(maps.map_figure(chart, title, chart.panels)[0]))
    return whole, [_of_panel(chart, panel, "") for panel in chart.panels]


def of_trials(history: History, dt: float | None) -> dict[str, Picture]:
    """Draw the simulated trials. The pictures are keyed by the names of their files."""
    return {
        "errors.png": of_plot(curves.errors({"": history.error_norm}), ERRORS_CAPTION),
        "spectra.png": of_plot(curves.spectra(history, dt), "The error's spectrum by trial"),
        "signals.png": Picture(style.png(curves.signals_figure(history)), "The last trial"),
    }


def _of_panel(chart: Chart, panel: Panel, title: str) -> Picture:
    drawing, (ax,) = maps.map_figure(chart, title, [panel])
    png = style.png(drawing)
    hover = None if chart.scatter else _hover(chart, ax, panel.facet)
    return Picture(png, ax.get_title() or "The whole sweep", hover)


def _hover(chart: Chart, ax: Axes, panel: int) -> Hover:
    to_figure, box, edges = ax.figure.transFigure.inverted(), ax.get_position(), []
    for side, axis in enumerate(chart.raster.axes[:2]):
        points = np.tile([ax.get_xlim()[1], ax.get_ylim()[1]], (axis.size + 1, 1))
        points[:, side] = axis.edges
        edges.append(to_figure.transform(ax.transData.transform(points))[:, side].round(5).tolist())
    return {"panel": panel, "box": [box.x0, box.x1, box.y0, box.y1], "edges": edges}


class PagePart(NamedTuple):
    """A heading, with a paragraph, pictures and a table under it.

    Attributes:
        marked: The positions of the rows to stress.
        explorer: The data of a map with controls, which takes the pictures' place if scripts run.
        points: Sentences, which are shown as a list.
    """

    title: str
    text: str = ""
    pictures: Sequence[Picture] = ()
    header: Sequence[str] = ()
    rows: Iterable[Sequence[object]] = ()
    marked: Sequence[int] = ()
    explorer: Mapping[str, object] | None = None
    points: Sequence[str] = ()


class Report(NamedTuple):
    """A page's parts, and the pictures that are files too.

    Attributes:
        mapped: The chart whose map can be hovered.
    """

    parts: list[PagePart]
    files: dict[str, Picture]
    mapped: Chart | None = None


def render(title: str, answer: Answer, report: Report, record: Mapping[str, object]) -> str:
    """Return the whole page. `record` is the command's entry in the manifest."""
    return _template("page.html").render(
        title=title,
        answer=answer,
        parts=report.parts,
        record=record,
        cells=_hover_cells(report.mapped) if report.mapped else None,
    )


def fragment(answer: Answer, parts: list[PagePart]) -> str:
    """Return the same content without a page around it, for a notebook."""
    return _template("content.html").render(answer=answer, parts=parts)


def stored_fragment(answers: list[list[Line]], parts: list[PagePart]) -> str:
    """As `fragment`, for answers that a manifest holds as the lines that the terminal showed."""
    return _template("content.html").render(stored=answers, parts=parts)


def _hover_cells(chart: Chart) -> dict[str, object]:
    """Return the map's cells as the script in page.html reads them."""
    raster = chart.raster
    # The columns that decide a verdict or rank the designs come first.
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
