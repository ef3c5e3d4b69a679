"""What a column of a frequency response holds, as its heading says."""

import re
from typing import NamedTuple

import numpy as np

_HERTZ = {"hz": 1.0, "hertz": 1.0, "khz": 1e3, "rad/s": 0.5 / np.pi, "rpm": 1 / 60}
_KINDS = {
    "ignored": "coherence coh coher gamma std stdev sigma variance uncertainty snr weight",
    "real": "re real realteil",
    "imaginary": "im imag imaginary imaginärteil",
    "phase": "phase phases ph pha phi angle ang arg",
    "magnitude": "mag magn magnitude amplitude amp ampl gain abs modulus betrag",
    "frequency": "freq freqs frequency frequencies frequenz omega ω",
}
_DEGREES, _RADIANS = {"deg", "degs", "degree", "degrees", "°"}, {"rad", "rads", "radian", "radians"}
_ANGULAR = {"w", "omega", "ω", "angular"}
_PER_SECOND = re.compile(r"rad(?:ian)?s?[ _]*(?:/|per|p|_)[ _]*s(?:ec(?:ond)?)?(?![a-z])|rad s-1")
_OUTPUT = re.compile(r"(?<![a-z])(?:y|out|output)[ _]?(\d+)")
_INPUT = re.compile(r"(?<![a-z])(?:u|in|input)[ _]?(\d+)")
_TWO_INDICES = re.compile(r"(?<!\d)(?:(\d)(\d)|(\d+)[,_ ]+(\d+))(?!\d)")


class Heading(NamedTuple):
    """`kind` is a key of `_KINDS`, or empty. `channel` is (output, input), as numbered there."""

    kind: str
    words: frozenset[str]
    channel: tuple[int, int] | None

    @property
    def hertz(self) -> float | None:
        """The size of a frequency's unit. None if the name suggests one that it does not state."""
        stated = [size for unit, size in _HERTZ.items() if unit in self.words]
        if stated or self.words & {"mhz", "sample", "normalized", *_ANGULAR, *_RADIANS}:
            return stated[0] if len(stated) == 1 else None
        return 1.0

    @property
    def is_bare_omega(self) -> bool:
        return bool(self.words) and self.words <= _ANGULAR

    @property
    def radians(self) -> float | None:
        """The size of a phase's unit, if it is stated."""
        if self.words & _DEGREES:
            return np.pi / 180
        return 1.0 if self.words & _RADIANS else None


def read_heading(title: str) -> Heading:
    text = re.sub(r"[kKmM]Hz|dB", lambda unit: f" {unit[0].lower()} ", title)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()  # "FreqHz" is two words
    words = frozenset(re.findall(r"rad/s(?![a-z])|°|[^\W\d_]+", _PER_SECOND.sub(" rad/s ", text)))
    return Heading(_kind(text, words), words, _channel(text))


def _kind(text: str, words: frozenset[str]) -> str:
    named = [kind for kind, names in _KINDS.items() if words & set(names.split())]
    if "ignored" in named:
        return "ignored"
    # A magnitude's unit may hold an angle or a speed, and "dB re 1 V" is no real part.
    if "db" in words or re.search(r"\|.+\|", text):
        return "magnitude"
    if "magnitude" in named and "phase" in named:
        return "phase" if re.match(r"\W*ph", text) else "magnitude"
    if named:
        return named[0]
    if words & set(_HERTZ) or words in ({"f"}, {"w"}):
        return "frequency"
    return "phase" if words & (_DEGREES | _RADIANS) or "∠" in text else ""


def _channel(text: str) -> tuple[int, int] | None:
    output, source = _OUTPUT.search(text), _INPUT.search(text)
    if output or source:
        return int(output[1]) if output else 1, int(source[1]) if source else 1
    if match := _TWO_INDICES.search(re.sub(r"20\W*log\W*10", "", text)):
        first, second = filter(None, match.groups())
        return int(first), int(second)
    return None
