"""What the answers are made of, for the terminal and the page alike."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ilcjax.engine.circumstances import Circumstances
from ilcjax.engine.space import Space
from ilcjax.findings.frequencies import FrequencyView
from ilcjax.metrics.notes import FIT, OWN_MODEL

MEANINGS = {
    "monotonic": "converges, and every trial is nearer to the limit than the one before",
    "asymptotic": "converges, but may move away from its limit first",
    "marginal": "on the edge: rho is 1 to nine digits, so some components may never be learned",
    "divergent": "does not converge",
    "unknown": "could not be shown to converge or to diverge",
}
_WATCH = "watch the first trials on the machine, with step's --history and max_change"
_CAVEATS = {
    (FIT,): (
        "That rests on a fitted model, and the machine may do what the measurements did not show; "
        f"{_WATCH}."
    ),
    (OWN_MODEL,): (
        "The law was checked only against the model that it is designed on, where it always looks "
        "good; next, give it a fixed [model], and let the plant differ from that."
    ),
    (FIT, OWN_MODEL): (
        "That rests on a fitted model, and the law was checked only against the model that it is "
        "designed on and the data behind it; next, check it on a second measurement, with the "
        f"first as its [model], and {_WATCH}."
    ),
}


class Sentence(NamedTuple):
    """A line of an answer. A page highlights all but plain ones; a warning also goes to stderr."""

    text: str
    tone: Literal["plain", "stressed", "warning"] = "plain"


def plain(texts: Iterable[str]) -> list[Sentence]:
    return [Sentence(text) for text in texts]


def warning(text: str) -> Sentence:
    return Sentence(f"Warning: {text}", "warning")


def as_warnings(clauses: Iterable[str]) -> list[Sentence]:
    return [warning(clause if clause.endswith("?") else f"{clause}.") for clause in clauses]


def warnings_in(answer: Iterable[Sentence]) -> list[str]:
    """An answer's warnings as clauses again, for a JSON file or for Python's `warnings`."""
    texts = (sentence.text for sentence in answer if sentence.text.startswith("Warning: "))
    return [text.removeprefix("Warning: ").removesuffix(".") for text in texts]


def with_caveat(verdict: str, rests_on: tuple[str, ...], view: FrequencyView | None) -> str:
    """A favourable verdict, with why it may not hold on the machine and what to do next."""
    if view is not None and view.learns_unmeasured:
        verdict += " But it learns at frequencies that the data do not show, and may diverge there."
    return f"{verdict} {_CAVEATS[rests_on]}" if rests_on else verdict


def of_circumstances(given: Circumstances) -> list[Sentence]:
    return as_warnings(given.warnings) + plain(given.notes)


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


def distinct(values: Sequence[float], digits: int = 4) -> list[str]:
    """With the fewest digits, from `digits` up, that keep different values apart."""

    def text(value: float) -> str:
        is_whole = value % 1 == 0 and abs(value) < 1e6
        return f"{value:.0f}" if is_whole else f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"

    while len(set(map(text, values))) < len(set(values)) and digits < 17:
        digits += 1
    return list(map(text, values))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(words: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def frequency(value: float, dt: float | None) -> str:
    return f"{float(f'{value:.3g}'):,g} {frequency_unit(dt)}"


def frequency_unit(dt: float | None) -> str:
    return "Hz" if dt else "cycles per sample"


def uncertainty(space: Space, grids: Iterable[str] = ()) -> str:
    """As in "all 3 plants and 20 draws", with these grid axes too. It is empty for one plant."""
    nouns = {name: "horizons" if name == "horizon" else f"values of {name}" for name in grids}
    counts = [f"{space.grids[name].count:,} {noun}" for name, noun in nouns.items()]
    counts += [counted(axis.count, name) for name, axis in space.cases.items() if axis.count > 1]
    counts += [counted(space.draws, "draw")] * (bool(space.randoms) and space.draws > 1)
    one_draw = bool(space.randoms) and space.draws == 1
    if not counts:
        return "one random draw" * one_draw
    is_pair = len(counts) == 1 and counts[0].startswith("2 ")
    every = f"both {counts[0].removeprefix('2 ')}" if is_pair else f"all {listed(counts)}"
    return every + " with one random draw" * one_draw


def percent(count: int, total: int) -> str:
    share = 100 * count / total
    return "under 0.1%" if share < 0.1 else "over 99.9%" if 99.9 < share < 100 else f"{share:.3g}%"
