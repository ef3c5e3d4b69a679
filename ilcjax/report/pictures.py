"""Plots as PNG images, for a page or a file."""

import base64
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np
from matplotlib.axes import Axes

from ilcjax.findings.frequencies import FrequencyView
from ilcjax.metrics.history import History
from ilcjax.report import curves, lines, maps, style
from ilcjax.report.chart import Chart, Panel
from ilcjax.report.frequency_answer import gain_label
from ilcjax.report.phrases import assignments

ERRORS_CAPTION = "The error by trial"


class Hover(TypedDict):
    """Where a panel's axes and its cells' edges lie, as shares of the picture's two sides."""

    panel: int
    box: list[float]
    edges: list[list[float]]


class Picture(NamedTuple):
    png: bytes
    caption: str = ""
    hover: Hover | None = None
    width: int = 640  # at most, on a page

    @property
    def source(self) -> str:
        """For an <img> that needs no file."""
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


def of_file(file: Path) -> Picture:
    return Picture(file.read_bytes(), file.stem)


def of_plot(plot: lines.Plot, caption: str) -> Picture:
    return Picture(style.png(curves.plot_figure(plot)), caption)


def of_gains(view: FrequencyView) -> Picture:
    design = f", at {assignments(view.design)}" if view.design else ""
    caption = f"{gain_label(view)}: what one trial multiplies the error by{design}"
    return Picture(style.png(curves.gains_figure(view)), caption)


def of_map(chart: Chart, title: str) -> tuple[Picture, list[Picture]]:
    """The whole map, and each panel by itself, so that they stack on a phone."""
    if len(chart.panels) == 1:
        only = _of_panel(chart, chart.panels[0], title)
        return only, [only]
    whole = Picture(style.png(maps.map_figure(chart, title, chart.panels)[0]))
    return whole, [_of_panel(chart, panel, "") for panel in chart.panels]


def of_trials(history: History, dt: float | None) -> dict[str, Picture]:
    """By the name of each one's file."""
    return {
        "errors.png": of_plot(lines.errors({"": history.error_norm}), ERRORS_CAPTION),
        "spectra.png": of_plot(lines.spectra(history, dt), "The error's spectrum by trial"),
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
