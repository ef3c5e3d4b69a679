"""The map of the safe designs, and the trade between their error and their margin.

A safe design is coloured by its worst score, and any other is grey. `DesignView` serves both the
picture and the page's script, design_map.js, so that the two show the same.
"""

import base64
import itertools
import textwrap
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ilcjax.findings.design_map import DesignMap, MapAxis
from ilcjax.findings.designs import (
    FAILS_ON_MODEL,
    NOT_CONVERGING,
    REFUTED,
    UNSAFE,
    Designs,
    only_refuted,
)
from ilcjax.findings.pick import Trade, TrialShape
from ilcjax.metrics.columns import FINAL_ERRORS
from ilcjax.report.phrases import assignments, distinct, listed, with_unit
from ilcjax.report.plots import style
from ilcjax.report.plots.style import (
    DESIGN_COLOURS,
    REFUTED_COLOUR,
    REFUTED_LABEL,
    SAFE_COLOUR,
    UNSAFE_COLOURS,
    draw_mark,
    literal,
)

# Safe designs on less than this share of an axis with more than so many cells get a closer look.
_NARROW_SHARE, _MANY_CELLS = 0.3, 30
_WIDE = 10  # a range of more than this factor gets a logarithmic scale
_ROUND_OFF = 1e-16  # relative to the highest score; a scale goes no lower
_MOST_PANELS = 6  # all the pairs of four axes
_MARKED_POINTS = 60  # with more points on a line, their markers would run together
_SHADES = LinearSegmentedColormap.from_list("designs", DESIGN_COLOURS)
_GREYS = ListedColormap(UNSAFE_COLOURS)


class Measure(NamedTuple):
    """What designs are ranked by. `factor` turns the score's column into it."""

    label: str
    factor: float

    @classmethod
    def of(cls, score: str | None, shape: TrialShape) -> "Measure":
        """Choose the measure for this column. An error is given as RMS if the horizon is fixed."""
        if score is None or score not in FINAL_ERRORS:
            return cls("worst ‖M‖₂" if score else "", 1.0)
        worst = "worst expected" if score == "expected_final" else "worst"
        if shape.horizon is None:
            return cls(f"{worst} final error, ‖e‖₂", 1.0)
        return cls(f"{worst} final RMS error", (shape.horizon * shape.channels) ** -0.5)


class Scale(NamedTuple):
    """The range of a colour bar or an axis."""

    low: float
    high: float
    logarithmic: bool

    @classmethod
    def of(cls, values: np.ndarray) -> "Scale":
        """Choose a scale that holds these values, none of which is negative."""
        low, high = float(values.min()), float(values.max())
        if high > _WIDE * low:
            low = max(float(values[values > 0].min()), _ROUND_OFF * high)
        if low == high:
            return cls(0.0, 2 * high or 1.0, False)
        return cls(low, high, high > _WIDE * low)


class DesignView(NamedTuple):
    """What the map of the designs shows.

    Attributes:
        picked: Whether the design at the axes' centres is the pick.
        unsafe: What to call a design that is not safe, if it converges and if it may not.
        units: Of the axes whose units are known, by name.
    """

    cells: DesignMap
    measure: Measure
    picked: bool
    unsafe: tuple[str, str]
    units: Mapping[str, str]

    @classmethod
    def of(
        cls,
        cells: DesignMap,
        shape: TrialShape,
        picked: bool,
        known: set[str],
        units: Mapping[str, str] | None = None,
    ) -> "DesignView":
        """Describe a map. `known` names the table's columns, which limit what can be claimed."""
        last = "diverges, or unknown" if "converges" in known else "not safe"
        unsafe = ("converges, not safe", last)
        measure = Measure.of(cells.score, shape)
        if cells.are_bounds:
            measure = measure._replace(label=f"{measure.label} (at least)")
        return cls(cells, measure, picked, unsafe, units or {})

    def label(self, axis: MapAxis) -> str:
        """Return an axis's name, with any unit."""
        return with_unit(axis.name, self.units.get(axis.name))

    @property
    def scale(self) -> Scale:
        """The range of the safe designs' scores."""
        designs = self.cells.designs_only
        return Scale.of(designs.scores[designs.safe] * self.measure.factor)

    @property
    def windows(self) -> dict[str, tuple[int, int]]:
        """For each axis, the first cell to show and the one past the last."""
        found = {axis.name: (0, axis.size) for axis in self.cells.axes}
        designs = self.cells.designs_only
        for axis, cells in zip(designs.axes, np.nonzero(designs.safe)):
            first, last = int(cells.min()), int(cells.max()) + 1
            if axis.size > _MANY_CELLS and last - first < _NARROW_SHARE * axis.size:
                room = max((last - first) // 3, 3)
                found[axis.name] = max(first - room, 0), min(last + room, axis.size)
        return found

    @property
    def thinning(self) -> str:
        """What was done to make a large grid fit. It is empty if nothing was."""
        merged = [
            f"{axis.points:,} values of {axis.name} in {axis.size} cells"
            for axis in self.cells.axes
            if axis.size < axis.points
        ]
        notes = [f"It is drawn only at {assignments(self.cells.held)}."] if self.cells.held else []
        if merged:
            notes.append(
                f"The grid is thinned to fit the page, with {listed(merged)}. A cell shows the "
                "worst of its designs, and is safe only if all of them are."
            )
        return " ".join(notes)

    def for_script(self) -> dict[str, object]:
        """Return the data that design_map.js reads. Its arrays are in C order."""
        cells, windows, axes = self.cells, self.windows, []
        for axis in cells.axes:
            ends = distinct([*axis.low.tolist(), *axis.high.tolist()])
            axes.append(
                {
                    "name": axis.name,
                    "label": self.label(axis),
                    "low": ends[: axis.size],
                    "high": ends[axis.size :],
                    "starts": axis.starts.tolist(),
                    "centre": axis.centre,
                    "window": windows[axis.name],
                }
            )
        flaws = cells.flaws | np.where(cells.safe, 0, UNSAFE)
        return {
            "axes": axes,
            "flaws": packed(flaws, "u1"),
            "scores": packed(cells.scores * self.measure.factor, "<f8"),
            "norms": None if cells.norms is None else packed(cells.norms, "<f8"),
            "bits": {
                "unsafe": UNSAFE,
                "notConverging": NOT_CONVERGING,
                "refuted": REFUTED,
                "failsOnModel": FAILS_ON_MODEL,
            },
            "refuted": REFUTED_LABEL,
            "label": self.measure.label,
            "scale": Scale.of(cells.scores[cells.safe] * self.measure.factor)._asdict(),
            "picked": self.picked,
            "colours": DESIGN_COLOURS if cells.score else [SAFE_COLOUR] * 2,
            "unsafe": list(zip(self.unsafe, UNSAFE_COLOURS)),
        }


def packed(values: np.ndarray, dtype: str) -> str:
    """Encode an array's bytes in base64, for a page's script."""
    with np.errstate(over="ignore"):
        return base64.b64encode(values.astype(dtype).tobytes()).decode()


def designs_figure(view: DesignView) -> Figure:
    """Draw a slice through the pick for each pair of axes, or a curve if there is only one axis."""
    cells, scale = view.cells.designs_only, view.scale
    pairs = list(itertools.combinations(range(len(cells.axes)), 2))[:_MOST_PANELS]
    across = min(len(pairs), 3) or 1
    down = -(-len(pairs) // across) or 1
    width = 6.4 if across == 1 else 4.4 * across
    drawing = style.figure(width, 1.35 + 3.5 * down, 0.4, 0.95)
    axes = [drawing.add_subplot(down, across, index + 1) for index in range(len(pairs) or 1)]
    shades = ScalarMappable(
        _norm(scale),
        _SHADES if cells.score else ListedColormap([SAFE_COLOUR]),
    )
    handles = [] if pairs else _curve(axes[0], view, cells)
    for ax, pair in zip(axes, pairs):
        handles += _plane(ax, view, cells, pair, shades)
    if pairs and cells.score:
        drawing.subplots_adjust(right=1 - 1.35 / width)
        box = drawing.subplotpars
        side = drawing.add_axes((1 - 1.15 / width, box.bottom, 0.18 / width, box.top - box.bottom))
        drawing.colorbar(shades, side, label=view.measure.label)
        if scale.logarithmic:
            style.log_scale(side, "y")
    elif pairs:
        handles.append(Patch(color=SAFE_COLOUR, label="safe"))
    entries = {handle.get_label(): handle for handle in handles}.values()
    drawing.legend(
        handles=entries,
        loc="lower center",
        ncols=2 if len(entries) > 3 and across == 1 else 4,
        frameon=False,
        fontsize=9,
    )
    return drawing


def trade_figure(designs: Designs, trade: Trade, measure: Measure, margin_label: str) -> Figure:
    """Draw each safe design's error against its margin, with the Pareto front as a line."""
    drawing = style.figure(6.4, 4.2)
    ax = drawing.add_subplot()
    margins, other_margins = (np.maximum(1 - designs.norms[rows], 0) for rows in trade)
    errors, other_errors = (designs.scores[rows] * measure.factor for rows in trade)
    scale = Scale.of(np.append(errors, other_errors))
    errors, other_errors = np.maximum(errors, scale.low), np.maximum(other_errors, scale.low)
    ax.plot(other_margins, other_errors, ".", color="#AAAAAA", label="safe designs")
    marker = "o" if len(errors) <= _MARKED_POINTS else ""
    ax.plot(
        margins,
        errors,
        color=SAFE_COLOUR,
        marker=marker,
        markersize=4,
        label="least error for its margin",
    )
    draw_mark(ax, margins[0], errors[0], "pick")
    ax.set(xlabel=f"{margin_label} (more is safer)", ylabel=measure.label)
    ax.set_xlim(left=min(ax.get_xlim()[0], 0))
    ax.ticklabel_format(scilimits=(-3, 4))
    if scale.logarithmic:
        style.log_scale(ax, "y")
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8, labelspacing=1, borderpad=0.8)  # with room for the star
    return drawing


def _plane(
    ax: Axes, view: DesignView, cells: DesignMap, pair: tuple[int, int], shades: ScalarMappable
) -> list[Artist]:
    x, y = (cells.axes[side] for side in pair)
    through = tuple(slice(None) if i in pair else a.centre for i, a in enumerate(cells.axes))
    safe, flaws, scores = (a[through].T for a in (cells.safe, cells.flaws, cells.scores))
    handles = _shade_unsafe(ax, view, x.starts, y.starts, safe, flaws)
    values = np.ma.masked_where(~safe, np.maximum(scores * view.measure.factor, view.scale.low))
    ax.pcolormesh(
        x.starts, y.starts, values, cmap=shades.cmap, norm=_norm(view.scale), rasterized=True
    )
    rows, columns = np.nonzero(only_refuted(cells.flaws)[through].T)
    handles += _cross_out(ax, _middles(x)[columns], _middles(y)[rows])
    for side, axis in (("x", x), ("y", y)):
        _label(ax, side, axis, view)
    held = {a.name: a.low[a.centre].item() for i, a in enumerate(cells.axes) if i not in pair}
    title = ", ".join(
        f"{assignments({name: value})} {view.units.get(name, '')}".rstrip()
        for name, value in (held | cells.held).items()
    )
    ax.set_title(literal(textwrap.shorten(title, 55)), fontsize=9)
    if view.picked:
        handles += draw_mark(ax, _centre(x), _centre(y), "pick")
    return handles


def _curve(ax: Axes, view: DesignView, cells: DesignMap) -> list[Artist]:
    (x,), scale = cells.axes, view.scale
    values = np.maximum(np.where(cells.safe, cells.scores * view.measure.factor, np.nan), scale.low)
    ax.plot(_middles(x), values, ".-", color=SAFE_COLOUR, label="safe")
    handles: list[Artist] = [*ax.lines]
    refuted = only_refuted(cells.flaws)
    promised = np.maximum(cells.scores[refuted] * view.measure.factor, scale.low)
    handles += _cross_out(ax, _middles(x)[refuted], promised)
    if view.picked:
        handles += draw_mark(ax, _centre(x), values[x.centre].item(), "pick")
    if scale.logarithmic:
        style.log_scale(ax, "y")
    else:
        ax.ticklabel_format(axis="y", scilimits=(-3, 4))
    ax.set(ylabel=view.measure.label, ylim=ax.get_ylim())
    ax.yaxis.set_visible(bool(cells.score))
    _label(ax, "x", x, view)
    heights = np.array(ax.get_ylim())
    return handles + _shade_unsafe(ax, view, x.starts, heights, cells.safe[None], cells.flaws[None])


def _cross_out(ax: Axes, x: np.ndarray, y: np.ndarray) -> list[Artist]:
    if not len(x):
        return []
    return [*ax.plot(x, y, "x", color=REFUTED_COLOUR, mew=2, ms=9, label=REFUTED_LABEL)]


def _shade_unsafe(
    ax: Axes, view: DesignView, x: np.ndarray, y: np.ndarray, safe: np.ndarray, flaws: np.ndarray
) -> list[Artist]:
    kinds = np.ma.masked_where(safe, (flaws & NOT_CONVERGING > 0).astype(int))
    ax.pcolormesh(x, y, kinds, cmap=_GREYS, vmin=0, vmax=1, rasterized=True, zorder=0)
    return [
        Patch(color=UNSAFE_COLOURS[kind], label=view.unsafe[kind])
        for kind in np.unique(kinds.compressed())
    ]


def _middles(axis: MapAxis) -> np.ndarray:
    return np.asarray((axis.starts[:-1] + axis.starts[1:]) / 2)


def _centre(axis: MapAxis) -> float:
    return float(_middles(axis)[axis.centre])


def _norm(scale: Scale) -> Normalize:
    return (LogNorm if scale.logarithmic else Normalize)(scale.low, scale.high, clip=True)


def _label(ax: Axes, side: str, axis: MapAxis, view: DesignView) -> None:
    """Label a side, along which the grid's values lie evenly, whatever their spacing."""
    first, stop = view.windows[axis.name]
    locator = MaxNLocator(8, integer=True, steps=[1, 2, 4, 5, 10])
    ticks = np.unique(np.round(locator.tick_values(first, stop - 1))).astype(int)
    ticks = ticks[(first <= ticks) & (ticks < stop)]
    places = axis.starts[ticks] + 0.5
    getattr(ax, f"set_{side}ticks")(places, distinct(axis.low[ticks].tolist(), 3))
    ax.set(**{f"{side}label": literal(view.label(axis)), f"{side}lim": axis.starts[[first, stop]]})
