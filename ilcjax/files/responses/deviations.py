"""The standard deviation of a response, from the columns or variables that state its noise.

They may give it directly, or give the coherence γ², from which the deviation after n averages is
|G|·√((1 − γ²)/(n·γ²)).
"""

import warnings

import numpy as np

from ilcjax.core.errors import InputError, shorten
from ilcjax.files.responses.headings import (
    DEGREES,
    FORMS,
    INPUT,
    KINDS,
    NOISE_KINDS,
    OUTPUT,
    Channel,
    Heading,
)
from ilcjax.files.responses.parts import Part, in_radians

_LEAST_COHERENCE, _MOST_COHERENCE = 1e-6, 1.001  # a file may round it to 0, or to just above 1
# A file does not say how many averages its coherence is from. The scatter of its points shows that,
# if there are enough of them, but smoothing could fake any number.
_FEWEST_POINTS, _MOST_AVERAGES = 20, 100


def stated_deviations(
    parts: list[Part], frequencies: np.ndarray, values: np.ndarray, channels: list[Channel]
) -> np.ndarray | None:
    """Return the deviation of each value, from the columns that state it or a coherence."""
    for kind in NOISE_KINDS:
        stated = [part for part in parts if part.heading.kind == kind]
        found = [_of_channel(stated, channel, len(channels)) for channel in channels]
        if all(found):
            columns = values.reshape(len(values), -1).T
            each = [_deviation(own, frequencies, column) for own, column in zip(found, columns)]
            if all(column is not None for column in each):
                return np.array(each).T.reshape(values.shape)
        if stated:
            cause = f"does not give one {kind} for each channel, so it was not used"
            warnings.warn(f"{shorten(stated[0].title)} {cause}", stacklevel=2)
    return None


def _of_channel(stated: list[Part], channel: Channel, count: int) -> list[Part]:
    """Return a channel's own columns, or else those of its output, or else those for all."""
    if count == 1 or channel is None:
        return stated
    own = [part for part in stated if part.heading.channel == channel]
    of_output = [
        part
        for part in stated
        if part.heading.channel == (channel[0], 1)
        and OUTPUT.search(part.title.lower())
        and not INPUT.search(part.title.lower())
    ]
    return own or of_output or [part for part in stated if part.heading.channel is None]


def _deviation(parts: list[Part], frequencies: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """Return one channel's deviation, or None if these columns do not settle it.

    A cell without a number gets the largest relative deviation of the others.
    """
    sizes = np.abs(values)
    if parts[0].heading.kind == "coherence":
        if len(parts) > 1:
            return None
        found = _from_coherence(parts[0], frequencies, values)
    else:
        components = [_component(part.heading) for part in parts]
        if sorted(components) not in (
            [""],
            *([kind] for form in FORMS for kind in form),
            *map(sorted, FORMS),
        ):
            return None
        variances = [_as_deviation(part, sizes) ** 2 for part in parts]
        # The two components of a complex noise are taken to be equally large.
        found = np.sqrt(np.mean(variances, axis=0) * (2 if components[0] else 1))
    known = np.isfinite(found)
    if not known.any():
        return None
    worst = np.max(found[known] / sizes[known], where=sizes[known] > 0, initial=0)
    return np.where(known, found, worst * sizes)


def _component(heading: Heading) -> str:
    """Return the part that a deviation is of, as in "Phase std", or "" for the complex value."""
    if "db" in heading.words:
        return "magnitude"
    named = [kind for form in FORMS for kind in form if heading.words & set(KINDS[kind].split())]
    return named[0] if named else "phase" if heading.words & DEGREES else ""


def _as_deviation(part: Part, sizes: np.ndarray) -> np.ndarray:
    """Return a stated deviation in the response's own unit."""
    words = part.heading.words
    if np.any(part.numbers < 0):
        raise InputError(f"{shorten(part.title)} has negative values, which no deviation has")
    numbers = np.sqrt(part.numbers) if "variance" in words else part.numbers
    if "db" in words:
        return sizes * (10 ** (numbers / 20) - 1)
    if _component(part.heading) == "phase":
        return sizes * in_radians(part._replace(numbers=numbers))
    if "percent" in words:
        return sizes * numbers / 100
    return sizes * numbers if words & {"relative", "rel"} else numbers


def _from_coherence(part: Part, frequencies: np.ndarray, values: np.ndarray) -> np.ndarray:
    coherence = part.numbers / 100 if "percent" in part.heading.words else part.numbers
    if "db" in part.heading.words:
        coherence = 10 ** (coherence / 10)
    if np.any((coherence < 0) | (coherence > _MOST_COHERENCE)):
        raise InputError(f"{shorten(part.title)} must lie from 0 to 1; if it is in %, add '(%)'")
    coherence = np.clip(coherence, _LEAST_COHERENCE, 1)
    of_one = np.abs(values) * np.sqrt((1 - coherence) / coherence)
    # Second differences leave the noise. They skip a point, as a window correlates neighbours.
    rising = np.argsort(frequencies)
    g, variances = values[rising], of_one[rising] ** 2
    expected = variances[:-4] + 4 * variances[2:-2] + variances[4:]
    ratios = (np.abs(g[:-4] - 2 * g[2:-2] + g[4:]) ** 2 / expected)[expected > 0]
    if len(ratios) < _FEWEST_POINTS:
        return of_one
    # The median of a complex noise's power is ln 2 of its mean.
    return of_one * np.sqrt(np.clip(np.median(ratios) / np.log(2), 1 / _MOST_AVERAGES, 1))
