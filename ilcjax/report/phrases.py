"""What the answers are made of, for the terminal and the page alike."""

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

import numpy as np

from ilcjax.engine.space import Space

MEANINGS = {
    "monotonic": "converges, and every trial is nearer to the limit than the one before",
    "asymptotic": "converges, but may move away from its limit first",
    "marginal": "on the edge: rho is 1 to nine digits, so some components may never be learned",
    "divergent": "does not converge",
    "unknown": "could not be shown to converge or to diverge",
}


class Sentence(NamedTuple):
    """A line of an answer. A page highlights all but plain ones; a warning also goes to stderr."""

    text: str
    tone: Literal["plain", "stressed", "warning"] = "plain"


def plain(texts: Iterable[str]) -> list[Sentence]:
    return [Sentence(text) for text in texts]


def warning(text: str) -> Sentence:
    return Sentence(f"Warning: {text}", "warning")


def assignments(values: Mapping[str, object], digits: int = 4) -> str:
    """As in "gain = 0.5, lead = 3"."""

    def text(value: object) -> str:
        if isinstance(value, str):
            return value
        if isinstance(value, bool):
            return str(value).lower()
        if isinstance(value, int | float):
            return number(value, digits if value % 1 else max(digits, 6))
        return " ".join(np.array2string(np.asarray(value), precision=4, threshold=8).split())

    return ", ".join(f"{name} = {text(value)}" for name, value in values.items())


def number(value: float, digits: int) -> str:
    """Which side of 1 a number lies on is its meaning, so rounding must not hide that."""
    while value != 1 and f"{value:.{digits}g}" == "1":
        digits += 1
    return f"{value:.{digits}g}"


def frequency(value: float, dt: float | None) -> str:
    return f"{float(f'{value:.3g}'):,g} {frequency_unit(dt)}"


def frequency_unit(dt: float | None) -> str:
    return "Hz" if dt else "cycles per sample"


def uncertainty(space: Space) -> str:
    """As in "all 3 plants and 20 draws". It is empty if there is nothing of the kind."""
    counts = [f"{axis.count:,} {name}s" for name, axis in space.cases.items() if axis.count > 1]
    counts += [f"{space.draws:,} draws"] * bool(space.randoms)
    if len(counts) == 1 and counts[0].startswith("2 "):
        return f"both {counts[0].removeprefix('2 ')}"
    return f"all {' and '.join(counts)}" if counts else ""


def percent(count: int, total: int) -> str:
    share = 100 * count / total
    return "under 0.1%" if share < 0.1 else "over 99.9%" if 99.9 < share < 100 else f"{share:.3g}%"
