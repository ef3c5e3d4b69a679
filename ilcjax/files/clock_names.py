"""What a column's heading says about its being a clock."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

Kind = Literal["time", "index"]

_TIME = re.compile(r"t|time|times|zeit|temps|tiempo|timestamp|secs?|seconds|tout")
_TIME_WORD = re.compile(
    r".*(?:time|zeit|stamp|stempel).*|elapsed|clock|temps|tiempo|tempo|epoch|millis|micros|"
    r"seconds?|date|datum"
)
_SCOPE_AXIS = re.compile(r"x (?:axis|value|ch\d)")
_UNIT_ALONE = re.compile(r"(?:^|[(\[])(?:[mµμun]?s|sec)[)\]]?$")
_INDEX = re.compile(r"n|idx|index|samples?|lag|no|nr|row|#|unnamed 0|index level 0")
_INDEX_WORD = re.compile(r"[kin]|step|seq|sequence|index|idx|samples?|cycle|frame|scan|counter|id")
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minutes"), 60.0),
}


class ClockName(NamedTuple):
    """A heading that is not `sure`, such as "T" or "Cycle time", may be a signal's too.

    `unit` is in seconds, and None if none is stated.
    """

    kind: Kind | None
    sure: bool = False
    unit: float | None = None


def read(labels: Sequence[str], is_first: bool = True) -> ClockName:
    """`is_first` says that it is the table's first column, where an index usually stands."""
    headings = [_words(label) for label in labels]
    units = [unit for words in headings if (unit := _unit(words))]
    unit = units[0] if units else None
    names = [_without_unit(label) for label in labels]
    # A capital T is as often a temperature or a torque.
    certain = [name for name, label in zip(names, labels) if name != "t" or "T" not in label]
    if any(map(_TIME.fullmatch, certain)):
        return ClockName("time", True, unit)
    if is_first and any(map(_INDEX.fullmatch, names)) and "N" not in labels:
        return ClockName("index", True)
    in_seconds = any(_UNIT_ALONE.search(label) for label in labels)
    if (
        "t" in names
        or in_seconds
        or any(map(_SCOPE_AXIS.fullmatch, map(" ".join, headings)))
        or any(_TIME_WORD.fullmatch(word) for words in headings for word in words)
    ):
        return ClockName("time", False, unit)
    if any(_INDEX_WORD.fullmatch(word) for words in headings[:1] for word in words[-1:]):
        return ClockName("index")
    return ClockName(None)


def sample_time_kind(name: str) -> Literal["step", "rate"] | None:
    """Whether a variable or a setting of this name gives the time step, or its inverse."""
    letters = re.sub(r"[ _]", "", name.lower())
    if re.fullmatch(r"ts|dt|deltat|timestep|sampl(?:e|ing)(?:time|interval|period)", letters):
        return "step"
    return "rate" if re.fullmatch(r"fs|sampl(?:e|ing)(?:rate|freq|frequency)", letters) else None


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit.lower())


def _words(label: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)  # "TimeUS" is two words
    return re.findall(r"[^\W_]+|#", spaced.lower())


def _unit(words: list[str]) -> float | None:
    return _SECONDS.get(words[-1]) if words else None


def _without_unit(label: str) -> str:
    words = _words(re.sub(r"(?<=\S)\s*[(\[].*", "", label))
    if len(words) > 1 and _unit(words):
        words = words[:-2] if words[-2] == "in" else words[:-1]
    return " ".join(words) + "'" * label.endswith("'")
