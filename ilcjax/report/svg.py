"""A plot of lines as SVG, for a page. Matplotlib takes longer over one than a small sweep takes."""

import html
import math

import numpy as np

from ilcjax.report.lines import Line, Plot

_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 640, 90, 610, 15, 325
_LEGEND, _ROW = 390, 19
_MOST_POINTS = 2 * (_RIGHT - _LEFT)
_DASHES = ("none", "7 3", "2 3", "7 3 2 3")


def render(plot: Plot) -> str:
    values = np.concatenate([line.y for line in plot.lines])
    exponents = np.log10(values[np.isfinite(values)] if np.isfinite(values).any() else [1.0])
    margin = max(np.ptp(exponents) / 20, 0.01)
    low, high = exponents.min() - margin, exponents.max() + margin
    end = max(line.x[-1] for line in plot.lines) or 1

    def across(x: np.ndarray) -> np.ndarray:
        return _LEFT + 10 + x / end * (_RIGHT - _LEFT - 20)

    def down(y: np.ndarray) -> np.ndarray:
        return _BOTTOM - (np.log10(y) - low) / (high - low) * (_BOTTOM - _TOP)

    parts = []
    x_ticks, y_ticks = _even_ticks(0, end, plot.counts_trials), _log_ticks(low, high)
    for tick, x in zip(x_ticks, across(x_ticks)):
        parts += [_path(f"M{x:.1f} {_TOP}V{_BOTTOM}", "#ddd"), _text(x, _BOTTOM + 20, f"{tick:g}")]
    for tick, y in zip(y_ticks, down(y_ticks)):
        label = _text(_LEFT - 7, y + 5, f"{tick:g}", "end")
        parts += [_path(f"M{_LEFT} {y:.1f}H{_RIGHT}", "#ddd"), label]
    parts += [
        _path(f"M{_LEFT} {_TOP}H{_RIGHT}V{_BOTTOM}H{_LEFT}Z", "black"),
        _text((_LEFT + _RIGHT) / 2, _BOTTOM + 42, plot.x_label),
        f'<g transform="rotate(-90)">{_text(-(_TOP + _BOTTOM) / 2, 20, plot.y_label)}</g>',
    ]
    columns = 1 if plot.counts_trials else len(plot.lines)
    for index, line in enumerate(plot.lines):
        row, column = divmod(index, columns)
        x, y = _LEFT + column * (_RIGHT - _LEFT) / columns, _LEGEND + row * _ROW
        steps, sizes = _thinned(line)
        course = f"{_course(across(steps), down(sizes))}M{x:.0f} {y - 5}h24"
        dashes = _DASHES[row % len(_DASHES)]
        parts += [_path(course, line.colour, 2, dashes), _text(x + 30, y, line.label, "start")]
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{y + 10}" '
        f'viewBox="0 0 {_WIDTH} {y + 10}" font-family="sans-serif" font-size="14">'
        f'<rect width="100%" height="100%" fill="white"/>{"".join(parts)}</svg>'
    )


def _thinned(line: Line) -> tuple[np.ndarray, np.ndarray]:
    """A long line keeps the least and the largest value in each pixel's width."""
    if len(line.x) <= _MOST_POINTS:
        return line.x, line.y
    starts = np.linspace(0, len(line.x) - 1, _MOST_POINTS // 2).astype(int)
    extremes = [pick.reduceat(line.y, starts) for pick in (np.fmin, np.fmax)]
    return np.repeat(line.x[starts], 2), np.stack(extremes, 1).ravel()


def _course(x: np.ndarray, y: np.ndarray) -> str:
    """The pen lifts over NaN, and a point by itself still leaves a dot."""
    lifted = np.isnan(np.append(np.nan, y[:-1]))
    return "".join(
        f"M{a:.1f} {b:.1f}h0" if starts else f"L{a:.1f} {b:.1f}"
        for a, b, starts in zip(x.tolist(), y.tolist(), lifted.tolist())
        if not math.isnan(b)
    )


def _even_ticks(low: float, high: float, whole: bool = False) -> np.ndarray:
    least = max((high - low) / 7, int(whole))
    unit = 10.0 ** math.floor(math.log10(least))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= least)
    return step * np.arange(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)


def _log_ticks(low: float, high: float) -> np.ndarray:
    """Between two powers of ten."""
    if high - low > 2.5:
        return 10.0 ** _even_ticks(low, high, whole=True)
    if high - low < 0.8:
        return _even_ticks(10**low, 10**high)
    ticks = np.outer(10.0 ** np.arange(math.floor(low), high), [1, 2, 5]).ravel()
    return ticks[(ticks >= 10**low) & (ticks <= 10**high)]


def _path(course: str, colour: str, width: int = 1, dashes: str = "none") -> str:
    return (
        f'<path d="{course}" fill="none" stroke="{colour}" stroke-width="{width}" '
        f'stroke-dasharray="{dashes}" stroke-linecap="round" stroke-linejoin="round"/>'
    )


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{html.escape(text)}</text>'
