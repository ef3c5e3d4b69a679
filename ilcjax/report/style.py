"""The look shared by all plots. Figures are made without pyplot, so no screen is needed."""

import io
import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from ilcjax.report.fonts import add_fallbacks

DPI = 150


def figure(width: float, height: float, top: float = 0.15, bottom: float = 0.55) -> Figure:
    """Sizes are in inches. Fixed margins draw in a third of the time of an automatic layout."""
    drawing = Figure(figsize=(width, height), dpi=DPI)
    margins = {"left": 0.9 / width, "right": 1 - 0.3 / width, "bottom": bottom / height}
    drawing.subplots_adjust(**margins, top=1 - top / height, wspace=0.27, hspace=0.3)
    return drawing


def log_scale(ax: Axes, side: str) -> None:
    """Plain labels, as typesetting powers of ten takes longer than the rest of the plot."""
    getattr(ax, f"set_{side}scale")("log")
    axis = getattr(ax, f"{side}axis")
    low, high = np.log10(np.maximum(axis.get_view_interval(), 1e-300))
    steps = (1.0,) if high - low > 2.5 else (1.0, 2.0, 5.0)
    axis.set_major_locator(
        LogLocator(subs=steps, numticks=7) if high - low > 0.8 else MaxNLocator(6)
    )
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def literal(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return "".join(char if char.isprintable() else " " for char in text).replace("$", r"\$")


def png(drawing: Figure) -> bytes:
    add_fallbacks(drawing)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty log axis, or a glyph that was warned of
        drawing.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
