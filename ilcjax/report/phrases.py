"""Numbers, lists and units in words, for the answers, the tables and the plots alike."""

import tomllib
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ilcjax.engine.space import Space
from ilcjax.findings.frequencies import FrequencyView

MEANINGS = {
    "monotonic": "converges, and every trial is nearer to the limit than the one before",
    "asymptotic": "converges, but may move away from its limit first",
    "marginal": "on the edge: rho is 1 to nine digits, so some components may never be learned",
    "divergent": "in the long run the error grows without bound",
    "unknown": "could not be shown to converge or to diverge",
}
# What the iteration map acts on, by its domain.
MAPPED_SIGNALS = {"error": "the error", "input": "the input's distance from its limit"}
ANY_FREQUENCY_UNIT = "cycles per unit of time"  # true whether or not there is a sample time

# The keys of a study that hold a frequency, as (table, key).
_FREQUENCY_KEYS = (
    ("filter", "cutoff"),
    ("plant", "prewarp"),
    ("model", "prewarp"),
    ("controller", "prewarp"),
)
# At a pole on the unit circle, round-off leaves a finite gain of about 1e16 times the usual one.
# A resonance would need a damping ratio below about 1e-10 to stand this far above the median.
_POLE_RATIO = 1e10
_MOST_ENTRIES = 64  # a longer array is a signal and not a list of taps, so only its ends are shown
_FLOAT_DIGITS = 17  # enough to tell any two float64 numbers apart


def assignments(values: Mapping[str, object], digits: int = 4) -> str:
    """Write values as in "gain = 0.5, taps = [0, 1, -0.5]". `--set` reads such a list."""

    def text(value: object) -> str:
        if isinstance(value, str):
            return value
        if np.ndim(value) == 0:  # type: ignore[arg-type]
            value = np.asarray(value).item()
        if isinstance(value, bool):
            return str(value).lower()
        if isinstance(value, int | float):
            return number(value, digits if value % 1 else max(digits, 6))
        array = np.asarray(value)
        if array.size > _MOST_ENTRIES or array.dtype == object:
            return " ".join(np.array2string(array, precision=4, threshold=8).split())
        return f"[{', '.join(map(text, array))}]"

    return ", ".join(f"{name} = {text(value)}" for name, value in values.items())


def at_values(values: Mapping[str, object], digits: int = 4) -> str:
    """Write values as in " at gain = 0.5", to follow a clause. No values give an empty text."""
    return f" at {assignments(values, digits)}" if values else ""


def number(value: float, digits: int) -> str:
    """Round a number, but never to 1, as verdicts depend on which side of 1 a figure lies."""
    while value != 1 and f"{value:.{digits}g}" == "1":
        digits += 1
    return f"{value:.{digits}g}"


def distinct(values: Sequence[float], digits: int = 4) -> list[str]:
    """Write values with the fewest digits, from `digits` up, that keep different ones apart."""

    def text(value: float) -> str:
        if value % 1 == 0 and abs(value) < 1e6:
            return f"{value:.0f}"
        rounded = float(f"{value:.{digits}g}")
        return f"{rounded:.{max(digits, 6)}g}"  # 1230, and not 1.23e+03

    while len(set(map(text, values))) < len(set(values)) and digits < _FLOAT_DIGITS:
        digits += 1
    return list(map(text, values))


def counted(count: int, noun: str) -> str:
    """Write a count as in "1 sample" or "2,000 samples"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(words: Sequence[str]) -> str:
    """Join words as in "a, b and c"."""
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def capitalised(text: str) -> str:
    """Raise the first letter. Unlike `str.capitalize`, it leaves the others as they are."""
    return text[:1].upper() + text[1:]


def percent(count: int, total: int) -> str:
    """Write a share, without rounding it to 0% or 100%."""
    share = 100 * count / total
    if share < 0.1:
        return "under 0.1%"
    return "over 99.9%" if 99.9 < share < 100 else f"{share:.3g}%"


def share(ratio: float) -> str:
    """Write a ratio as a percentage of three digits."""
    return f"{float(f'{100 * ratio:.3g}'):,g}%"


def uncertainty(space: Space, grids: Iterable[str] = ()) -> str:
    """Name what a design is tried on, as in "all 3 plants and 20 draws".

    `grids` names further axes to count. The text is empty if there is just one plant.
    """
    nouns = {name: "horizons" if name == "horizon" else f"values of {name}" for name in grids}
    counts = [f"{space.grids[name].count:,} {noun}" for name, noun in nouns.items()]
    counts += [counted(axis.count, name) for name, axis in space.cases.items() if axis.count > 1]
    if space.randoms and space.draws > 1:
        counts.append(counted(space.draws, "draw"))
    one_draw = bool(space.randoms) and space.draws == 1
    if not counts:
        return "one random draw" if one_draw else ""
    is_pair = len(counts) == 1 and counts[0].startswith("2 ")
    every = f"both {counts[0].removeprefix('2 ')}" if is_pair else f"all {listed(counts)}"
    return f"{every} with one random draw" if one_draw else every


def frequency(value: float, dt: float | None) -> str:
    """Write a frequency to three digits, with its unit."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,g} {frequency_unit(dt)}"


def frequency_unit(dt: float | None) -> str:
    """Return the unit of frequency. A sample time is taken to be in seconds."""
    return "Hz" if dt else "cycles per sample"


def frequency_units(study_text: str, unit: str) -> dict[str, str]:
    """Give `unit` to each parameter and column that is known to be a frequency.

    A parameter is known to be one if it is the whole value of a key such as the filter's `cutoff`.
    Inside an expression it could be in any unit.
    """
    units = {"frequency_peak": unit}
    try:
        tables = tomllib.loads(study_text)
    except tomllib.TOMLDecodeError:  # the text in a manifest may have been edited
        return units
    for name, key in _FREQUENCY_KEYS:
        table = tables.get(name)
        if isinstance(table, dict) and isinstance(table.get(key), str):
            units[table[key].strip()] = unit
    return units


def with_unit(label: str, unit: str | None) -> str:
    """Label an axis as in "cutoff (Hz)"."""
    return f"{label} ({unit})" if unit else label


def gain_label(view: FrequencyView) -> str:
    """Return the formula of the iteration map's gain over frequency."""
    return "|Q(1 − L·G)|" if view.filtered else "|1 − L·G|"


def is_unbounded(view: FrequencyView) -> bool:
    """Whether the peak gain is at a pole on the unit circle, so that its size is only round-off."""
    peak = view.peak
    usual = max(float(np.nanmedian(peak.curve.gains)), 1.0)
    return not peak.curve.measured and peak.gain > _POLE_RATIO * usual


def peak_gain(view: FrequencyView) -> str:
    """Write the peak gain over frequency."""
    return "unbounded" if is_unbounded(view) else number(view.peak.gain, 3)
