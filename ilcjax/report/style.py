"""The look shared by all plots. Figures are made without pyplot, so no screen is needed."""

import io
import warnings
from typing import Any

from matplotlib.figure import Figure

from ilcjax.metrics.columns import REGIONS

# Okabe and Ito's colours, chosen to differ in lightness too, so that they survive grey print.
COLOURS = dict(zip(REGIONS, ("#0072B2", "#A6D8F3", "#F0E442", "#E69F00", "#999999")))
LINE_COLOURS = COLOURS | {"asymptotic": "#56B4E9", "marginal": "#CC79A7", "divergent": "#D55E00"}
DPI = 150


def figure(width: float = 6.4, height: float = 4.4) -> Figure:
    return Figure(figsize=(width, height), dpi=DPI, layout="constrained")


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def literal(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return "".join(char if char.isprintable() else " " for char in text).replace("$", r"\$")


def png(drawing: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a glyph that the font lacks, or an empty log axis
        drawing.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
