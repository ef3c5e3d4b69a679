"""What a column's heading or a variable's name says: its kind, its unit and its channel.

A unit is never guessed from the values. A frequency is in Hz unless its heading says otherwise, a
magnitude is plain unless it says dB, and a phase must say whether it is in degrees or radians.
"""

import re
from typing import NamedTuple

import numpy as np

_HERTZ = {"hz": 1.0, "hertz": 1.0, "khz": 1e3, "rad/s": 0.5 / np.pi, "rpm": 1 / 60}
_HERTZ |= {"millihertz": 1e-3, "megahertz": 1e6, "ghz": 1e9}
_CASED_UNITS = {"mHz": "millihertz", "MHz": "megahertz"}  # in lower case they would be one word
# The sign itself, those that look like it, and what a wrong encoding makes of it.
DEGREE_SIGN = "\u00c2?[°\u00ba\u02da]|\ufffd|\u00ef\u00bf\u00bd"
# An export in ASCII has another sign in the brackets of "Phase (°)".
_DEGREE_SIGNS = re.compile(rf"{DEGREE_SIGN}|(?<=[(\[])\*(?=[)\]])")
_LEVELS = {"v", "mv", "vpp", "mvpp", "vp", "vpk", "vrms", "mvrms", "dbm", "dbv"}
# The words that name each kind of column. If a heading has several kinds, the first here wins.
KINDS = {
    "coherence": "coherence coh coher kohärenz gamma γ",
    "deviation": "std stdev stddev deviation sigma σ variance",
    "ignored": "uncertainty snr weight tg",
    "real": "re real realteil",
    "imaginary": "im imag imaginary imaginärteil",
    "phase": "phase phases ph pha phi angle ang arg",
    "magnitude": "mag magn magnitude amplitude amp ampl gain abs modulus betrag",
    "frequency": "freq freqs frequency frequencies frequenz omega ω",
}
DEGREES, RADIANS = {"deg", "degs", "degree", "degrees", "°"}, {"rad", "rads", "radian", "radians"}
_ANGULAR = {"w", "omega", "ω", "angular"}
_PER_SECOND = re.compile(r"rad(?:ian)?s?[ _]*(?:/|per|p|_)[ _]*s(?:ec(?:ond)?)?(?![a-z])|rad s-1")
OUTPUT = re.compile(r"(?<![a-z])(?:y|out|output)[ _]?(\d+)")
INPUT = re.compile(r"(?<![a-z])(?:u|in|input)[ _]?(\d+)")
_TWO_INDICES = re.compile(r"(?<!\d)(?:(\d)(\d)|(\d+)[,_ ]+(\d+))(?!\d)")
FORMS = (("real", "imaginary"), ("magnitude", "phase"))
_UNIT_WORD = r"[kKmMG]Hz|dB(?:[mV](?![a-z]))?|(?<![A-Za-z])mV(?:pp|rms)?"  # these are not split
_NO_NAMES = {*" ".join(KINDS.values()).split(), *DEGREES, *RADIANS, "db"}
NOISE_KINDS = ("deviation", "coherence")  # the first is used if a file has both

Channel = tuple[int, int] | None


class Heading(NamedTuple):
    """What a column's heading or a variable's name says about its content.

    Attributes:
        kind: A key of `KINDS`, or empty if the heading names none.
        words: Its words in lower case, with its units.
        channel: The numbers of its output and its input as they are written, or None.
        trace: The rest of its name, as "channel 2" is of "Channel 2 Phase (deg)".
        is_quotient: Whether its unit is one over another, as in "deg/V".
    """

    kind: str
    words: frozenset[str]
    channel: Channel
    trace: str = ""
    is_quotient: bool = False

    @property
    def states_hertz(self) -> bool:
        return not self.words.isdisjoint(_HERTZ)

    @property
    def is_level(self) -> bool:
        """Whether its unit is that of one signal, as Vpp is, and not that of a ratio."""
        return bool(self.words & _LEVELS) and not self.is_quotient

    @property
    def hertz(self) -> float | None:
        """A frequency's unit in Hz, or None if the heading leaves the unit unclear."""
        stated = [size for unit, size in _HERTZ.items() if unit in self.words]
        # "mhz" could be mHz or MHz, as the words are in lower case.
        if stated or self.words & {"mhz", "sample", "normalized", *_ANGULAR, *RADIANS}:
            return stated[0] if len(stated) == 1 else None
        return 1.0

    @property
    def is_bare_omega(self) -> bool:
        return bool(self.words) and self.words <= _ANGULAR

    @property
    def radians(self) -> float | None:
        """A phase's unit in radians, or None if it is not stated."""
        if self.words & DEGREES:
            return np.pi / 180
        return 1.0 if self.words & RADIANS else None


def read_heading(title: str) -> Heading:
    """Return what a heading such as "Phase G12 (deg)" says."""
    text = _DEGREE_SIGNS.sub("°", title).replace("%", " percent ")
    text = re.sub(_UNIT_WORD, lambda unit: f" {_CASED_UNITS.get(unit[0], unit[0].lower())} ", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()  # "FreqHz" is two words
    words = frozenset(re.findall(r"rad/s(?![a-z])|°|[^\W\d_]+", _PER_SECOND.sub(" rad/s ", text)))
    name = re.findall(r"[^\W_]+", re.sub(r"[(\[].*?[)\]]", " ", text))
    trace = " ".join(word for word in name if word not in _NO_NAMES)
    is_quotient = bool(re.search(r"[(\[][^)\]]*/", text))
    return Heading(_kind(text, words), words, _channel(text), trace, is_quotient)


def _kind(text: str, words: frozenset[str]) -> str:
    named = [kind for kind, names in KINDS.items() if words & set(names.split())]
    if named and named[0] in (*NOISE_KINDS, "ignored"):
        return named[0]
    # A magnitude's unit may hold an angle or a speed, and "dB re 1 V" is no real part.
    if words & {"db", "dbm", "dbv"} or re.search(r"\|.+\|", text):
        return "magnitude"
    if "magnitude" in named and "phase" in named:
        # In "Trace 2: Gain: Phase (°)" the last word says what is given of the gain.
        return (
            "phase" if re.search(r"^\W*ph|phase\W*(?:(?:°|deg|rad)\w*\W*)?$", text) else "magnitude"
        )
    if named:
        return named[0]
    if words & set(_HERTZ) or words in ({"f"}, {"w"}):
        return "frequency"
    return "phase" if words & (DEGREES | RADIANS) or "∠" in text else ""


def _channel(text: str) -> tuple[int, int] | None:
    """Return the output and the input in a heading such as "y1/u2" or "G12", or None."""
    output, source = OUTPUT.search(text), INPUT.search(text)
    if output or source:
        return int(output[1]) if output else 1, int(source[1]) if source else 1
    match = _TWO_INDICES.search(re.sub(r"20\W*log\W*10", "", text))
    if match:
        first, second = filter(None, match.groups())
        return int(first), int(second)
    return None
