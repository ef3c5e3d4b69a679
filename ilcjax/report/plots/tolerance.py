"""Plots of the model error that a design tolerates, and of the error band."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ilcjax.findings.frequencies import FrequencyView, Tolerance
from ilcjax.report.phrases import frequency, frequency_unit, share
from ilcjax.report.plots import style
from ilcjax.report.plots.style import CASE_COLOURS, LINE_COLOURS

# In percent. A Q-filter lets the tolerated error rise without bound, which would hide the rest.
_USUAL_TOP, _LOWEST = 1e4, 1e-4
_BAND_COLOUR = "#666666"


def tolerance_figure(view: FrequencyView) -> Figure:
    """Draw the tolerated relative error of G on each plant, above any error band."""
    least, drawing = view.least_tolerance, style.figure(6.4, 3.8)
    assert least is not None
    ax, colours = drawing.add_subplot(), _colours(view.tolerances, least.curve.case)
    sizes = [part for curve in view.tolerances for part in (curve.errors, curve.band)]
    drawn = 100 * np.concatenate([part for part in sizes if part is not None])
    positive = drawn[(drawn > 0) & np.isfinite(drawn)]
    foot = max(positive.min(initial=10) / 2, _LOWEST)
    top = min(3 * positive.max(initial=100), max(_USUAL_TOP, 3000 * least.error))

    def percent(values: np.ndarray) -> np.ndarray:
        return np.clip(100 * values, foot, 100 * top)

    for curve in view.tolerances:
        frequencies, colour = curve.frequencies, colours.get(curve.case, "grey")
        ax.plot(frequencies, percent(curve.errors), color=colour, linewidth=1.1, zorder=2.5)
        if (band := curve.band) is not None:
            ax.plot(frequencies, percent(band), color=_BAND_COLOUR, linewidth=0.6)
            ax.fill_between(frequencies, foot, percent(band), color="#DDDDDD", linewidth=0)
    handles: list[Artist] = [
        Line2D(
            [], [], color=colour, label=style.literal(f"tolerated on {case}".removesuffix(" on "))
        )
        for case, colour in colours.items()
    ]
    if any(curve.band is not None for curve in view.tolerances):
        handles += ax.fill([], [], facecolor="#DDDDDD", edgecolor=_BAND_COLOUR, label="error band")
    label = f"least: {share(least.error)} at {frequency(least.frequency, view.dt)}"
    mark = least.frequency, max(100 * least.error, foot)
    handles += ax.plot(*mark, "ko", markerfacecolor="none", label=label, clip_on=False, zorder=3)
    ax.set(ylabel="relative error of G (%)", ylim=(foot, top), yscale="log")
    _finish(ax, view)
    ax.legend(handles=handles, fontsize=8)
    return drawing


def band_figure(view: FrequencyView, is_relative: bool) -> Figure:
    """Draw the error band's own size |W| on each plant that has one."""
    drawing = style.figure(6.4, 3.8)
    curves = [curve for curve in view.tolerances if curve.sizes is not None]
    ax, colours = drawing.add_subplot(), _colours(curves, curves[0].case)
    for curve in curves:
        case, sizes = curve.case, curve.sizes
        assert sizes is not None
        label, colour = style.literal(case) if case in colours else "", colours.get(case, "grey")
        ax.plot(curve.frequencies, sizes * (100 if is_relative else 1), color=colour, label=label)
    ax.set(ylabel="|W| (%)" if is_relative else "|W|, in the plant's units", yscale="log")
    _finish(ax, view)
    if len(curves) > 1:
        ax.legend(fontsize=8)
    return drawing


def _colours(curves: Sequence[Tolerance], main_case: str) -> dict[str, str]:
    """A colour for each case, or for the main one alone if there are too many."""
    cases = list(dict.fromkeys(curve.case for curve in curves))
    if len(cases) > len(CASE_COLOURS):
        return {main_case: LINE_COLOURS["divergent"]}
    return dict(zip(cases, CASE_COLOURS))


def _finish(ax: Axes, view: FrequencyView) -> None:
    ax.set(xlabel=f"frequency ({frequency_unit(view.dt)})", xscale="log")
    style.log_scale(ax, "x")
    style.log_scale(ax, "y")
    ax.grid(alpha=0.3)
