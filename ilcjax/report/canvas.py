"""Each kind of picture, from plain numbers to a PNG. Nothing here may import JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ilcjax.report import curves, maps, style
from ilcjax.report.chart import Chart, Panel
from ilcjax.report.painters import Painting, Subject


def _whole_map(chart: Chart, title: str) -> Figure:
    return maps.map_figure(chart, title, chart.panels)[0]


def _panel(chart: Chart, panel: Panel, title: str) -> Painting:
    drawing, (ax,) = maps.map_figure(chart, title, [panel])
    png = style.png(drawing)
    hover = None if chart.scatter else _hover_layout(chart, ax, panel.facet)
    return Painting(png, ax.get_title().capitalize() or "The whole sweep", hover)


def _hover_layout(chart: Chart, ax: Any, panel: int) -> dict[str, Any]:
    """Where the cells' edges lie in a drawn figure, as shares of its width and height."""
    to_figure = ax.figure.transFigure.inverted()
    box = ax.get_position()
    edges = []
    for side, axis in enumerate(chart.raster.axes[:2]):
        points = np.tile([ax.get_xlim()[1], ax.get_ylim()[1]], (axis.size + 1, 1))
        points[:, side] = axis.edges
        edges.append(to_figure.transform(ax.transData.transform(points))[:, side].round(5).tolist())
    return {"panel": panel, "box": [box.x0, box.x1, box.y0, box.y1], "edges": edges}


def _painted(figure: Callable[..., Figure]) -> Callable[..., Painting]:
    return lambda *arguments: Painting(style.png(figure(*arguments)))


SUBJECTS: dict[Subject, Callable[..., Painting]] = {
    "map": _painted(_whole_map),
    "panel": _panel,
    "plot": _painted(curves.plot_figure),
    "signals": _painted(curves.signals_figure),
}


def warm_up() -> None:
    """Load the fonts and the modules that matplotlib leaves until they are first used."""
    drawing = style.figure(2, 1.5)
    drawing.add_subplot(xticks=[0], yticks=[]).contour(np.eye(2), [0.5])
    style.png(drawing)
