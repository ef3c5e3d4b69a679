"""Joining columns or variables, by what their headings say, into complex values."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np

from ilcjax.core.errors import InputError, shorten
from ilcjax.files.responses.headings import FORMS, Channel, Heading

EXAMPLE = "'Frequency (Hz), Real, Imaginary' or 'Frequency (Hz), Magnitude (dB), Phase (deg)'"
# Several frequency columns must agree to this relative tolerance, which allows for printed digits.
_SAME_FREQUENCY = 1e-3


class Part(NamedTuple):
    """A table's column or a file's variable, with what its title says."""

    title: str
    heading: Heading
    numbers: np.ndarray


def are_same_frequencies(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=_SAME_FREQUENCY, atol=0)


def in_hertz(numbers: np.ndarray, heading: Heading, title: str) -> np.ndarray:
    if heading.is_bare_omega:
        warnings.warn(f"{shorten(title)} states no unit; it was taken as rad/s", stacklevel=2)
        return numbers / (2 * np.pi)
    if heading.hertz is None:
        raise InputError(
            f"{shorten(title)} does not say whether it is in Hz or rad/s; "
            "name it 'frequency_hz' or 'omega_rad_s'"
        )
    return numbers * heading.hertz


def by_channel(parts: list[Part]) -> tuple[np.ndarray, list[Channel]]:
    """Return the response as (points, outputs, inputs), and the headings' indices row by row."""
    parts = [part for part in parts if any(part.heading.kind in form for form in FORMS)]
    channels = {part.heading.channel for part in parts}
    if len(parts) <= 2 and len(channels - {None}) <= 1:
        return as_complex(parts)[:, None, None], [None]
    if None in channels and len(channels) > 1:
        title = next(part.title for part in parts if part.heading.channel is None)
        cause = f"column {shorten(title)} does not name its channel, as 'Real G12' does"
        raise InputError(f"{cause}; name it so, or choose with `columns`")
    found = {
        channel or (1, 1): as_complex([part for part in parts if part.heading.channel == channel])
        for channel in channels
    }
    outputs = sorted({i for i, _ in found})
    inputs = sorted({j for _, j in found})
    for i, j in itertools.product(outputs, inputs):
        if (i, j) not in found:
            cause = f"has several channels, but none for output {i} and input {j}"
            raise InputError(f"{cause}; add it, or choose with `columns`")
    values = np.array([[found[i, j] for j in inputs] for i in outputs]).transpose(2, 0, 1)
    return values, list(itertools.product(outputs, inputs))


def as_complex(parts: list[Part]) -> np.ndarray:
    """Return one response from its real and imaginary parts, or else its magnitude and phase."""
    for form in FORMS:
        firsts, seconds = ([part for part in parts if part.heading.kind == kind] for kind in form)
        if not (firsts and seconds):
            continue
        if len(firsts) > 1 or len(seconds) > 1:
            each = dict.fromkeys(shorten(part.title, 40) for part in firsts + seconds)
            titles = ", ".join(list(each)[:6])
            raise InputError(
                f"has several responses ({titles}); choose one with `columns`, or name each one's "
                "output and input, as in 'Real G12' or 'Real y1/u2'"
            )
        (first,), (second,) = firsts, seconds
        if form[0] == "real":
            return first.numbers + 1j * second.numbers
        return _magnitude(first) * np.exp(1j * in_radians(second))
    raise InputError(
        "does not name real and imaginary parts, or a magnitude and a phase; "
        f"name them as in {EXAMPLE}, or choose with `columns`"
    )


def _magnitude(part: Part) -> np.ndarray:
    if part.heading.words & {"db", "dbm", "dbv"}:
        return 10 ** (part.numbers / 20)
    if np.any(part.numbers < 0):
        raise InputError(f"{shorten(part.title)} has negative values; if it is in dB, add '(dB)'")
    return part.numbers / 100 if "percent" in part.heading.words else part.numbers


def in_radians(part: Part) -> np.ndarray:
    if part.heading.radians is None:
        cause = "does not say whether it is in degrees or radians; add '(deg)' or '(rad)'"
        raise InputError(f"{shorten(part.title)} {cause}")
    return part.numbers * part.heading.radians
