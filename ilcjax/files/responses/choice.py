"""Choosing one response among the columns or variables of a file.

An analyser exports more than the response: its drive level, its reference channel, and each trace
in several forms. `usual_parts` leaves those out where the headings make that certain, and
`chosen_parts` follows the user's choice. Both return the parts by their index among all.
"""

import re
import warnings

import numpy as np

from ilcjax.core.errors import InputError, shorten
from ilcjax.files.responses.headings import FORMS, NOISE_KINDS
from ilcjax.files.responses.parts import Part

_TRACE_NUMBER = re.compile(r"^tr(?:ace)? ?\d+")
_FLAT_DB = 0.5  # a reference channel within this of 0 dB changes the response by 6% at most


def usual_parts(every: list[Part]) -> dict[int, Part]:
    """Return the frequencies, the parts of the response, and its noise."""
    parts: dict[int, Part] = {}
    for j, part in enumerate(every):
        is_repeat = any(_are_same(part, earlier) for earlier in parts.values())
        if part.heading.kind not in ("", "ignored") and not is_repeat:
            parts[j] = part
    if _of_kind(parts, "real") and _of_kind(parts, "imaginary"):
        channels = {part.heading.channel for part in _of_kind(parts, "real").values()}
        polar = _of_kind(parts, "magnitude") | _of_kind(parts, "phase")
        spare = {j for j, part in polar.items() if part.heading.channel in (None, *channels)}
        return {j: part for j, part in parts.items() if j not in spare}
    magnitudes = _of_kind(parts, "magnitude")
    if len(magnitudes) > 1 and not _of_kind(parts, "phase"):
        parts |= {j: _as_phase(part) for j, part in magnitudes.items()}
    spare = _spare_magnitudes(parts)
    return {j: part for j, part in parts.items() if j not in spare}


def _are_same(one: Part, other: Part) -> bool:
    """Return whether a column repeats another, as each trace of one measurement does."""
    first, second = one.heading, other.heading
    return (
        first.kind in FORMS[0] + FORMS[1]
        and (first.kind, first.channel) == (second.kind, second.channel)
        and _TRACE_NUMBER.sub("", first.trace) == _TRACE_NUMBER.sub("", second.trace)
        and np.array_equal(one.numbers, other.numbers)
    )


def _of_kind(parts: dict[int, Part], kind: str) -> dict[int, Part]:
    return {j: part for j, part in parts.items() if part.heading.kind == kind}


def _as_phase(part: Part) -> Part:
    """Return a part as a phase if its unit is an angle, as in "Gain (Degree)"."""
    if part.heading.radians and not part.heading.is_quotient and "db" not in part.heading.words:
        return part._replace(heading=part.heading._replace(kind="phase"))
    return part


def _spare_magnitudes(parts: dict[int, Part]) -> set[int]:
    """Return the magnitudes beside a response that are a drive level or a reference channel."""
    magnitudes, phases = _of_kind(parts, "magnitude"), _of_kind(parts, "phase")
    ratios = {j: part for j, part in magnitudes.items() if not part.heading.is_level}
    if len(magnitudes) <= len(phases) or not ratios:
        return set()
    traces = {part.heading.trace for part in phases.values()}
    paired = {j: part for j, part in ratios.items() if part.heading.trace in traces}
    # Two magnitudes without a unit may be those of an input and an output, whose ratio is meant.
    are_gains = all(part.heading.words & {"db", "x", "percent"} for part in paired.values())
    if len(ratios) <= len(phases) or len(paired) != len(phases) or not are_gains or not paired:
        return set(magnitudes) - set(ratios)
    for part in (part for j, part in ratios.items() if j not in paired):
        if not np.all(np.abs(_in_decibels(part)) <= _FLAT_DB):
            own = shorten(next(iter(paired.values())).title)
            warnings.warn(
                f"{own} was taken as the whole gain, and was not divided by "
                f"{shorten(part.title)}; if that is right, choose with `columns`",
                stacklevel=2,
            )
    return set(magnitudes) - set(paired)


def _in_decibels(part: Part) -> np.ndarray:
    if "db" in part.heading.words:
        return part.numbers
    return 20 * np.log10(part.numbers / (100 if "percent" in part.heading.words else 1))


def chosen_parts(every: list[Part], picked: list[int]) -> dict[int, Part]:
    """Return the parts that the user picked. Their order says what their headings do not."""
    parts = dict(enumerate(every))
    axes = list(_of_kind(parts, "frequency"))
    is_pair = len(picked) == 2 and all(parts[j].heading.kind for j in picked)
    if is_pair and len(axes) == 1 and axes[0] not in picked:
        picked = [*axes, *picked]
    if len(picked) < 3 or len(set(picked)) < len(picked):
        raise InputError("needs three different columns: the frequency, and then the two parts")
    axis, first, second, *others = picked
    if parts[axis].heading.kind not in ("", "frequency"):
        raise InputError(f"must start with the frequency, not with {shorten(parts[axis].title)}")
    if parts[first].heading.kind == "magnitude" or not parts[second].heading.kind:
        parts[second] = _as_phase(parts[second])
    chosen = {j: parts[j] for j in picked}
    named = {parts[first].heading.kind, parts[second].heading.kind} - {""}
    form = next((form for form in FORMS if named <= set(form)), None)
    if form is None or (
        len(named) == 1 and parts[first].heading.kind == parts[second].heading.kind
    ):
        titles = f"{shorten(parts[first].title)} and {shorten(parts[second].title)}"
        raise InputError(f"{titles} are not real and imaginary parts, or a magnitude and a phase")
    if not named:
        titles = f"{shorten(parts[first].title)} and {shorten(parts[second].title)}"
        warnings.warn(f"{titles} were taken as the real and the imaginary part", stacklevel=2)
    unnamed = [j for j in (first, second) if not parts[j].heading.kind]
    kinds = {axis: "frequency"} | dict(zip(unnamed, [kind for kind in form if kind not in named]))
    for j in others:
        if not parts[j].heading.kind:
            raise InputError(f"{shorten(parts[j].title)} must be headed 'Std' or 'Coherence'")
    for j, kind in kinds.items():
        chosen[j] = parts[j]._replace(heading=parts[j].heading._replace(kind=kind))
    if len(others) > 1:  # several channels, which their headings place
        return chosen
    if not others:
        chosen |= _noise_beside(parts, first, second)
    return {j: p._replace(heading=p.heading._replace(channel=None)) for j, p in chosen.items()}


def _noise_beside(parts: dict[int, Part], first: int, second: int) -> dict[int, Part]:
    """Return the deviation or the coherence of the chosen pair, where it is clear which that is."""
    noise = {j: part for j, part in parts.items() if part.heading.kind in NOISE_KINDS}
    kinds = {parts[first].heading.kind, parts[second].heading.kind}
    if sum(part.heading.kind in kinds for part in parts.values()) == 2:  # the only response
        return noise
    channel = parts[first].heading.channel
    own = {j: part for j, part in noise.items() if channel and part.heading.channel == channel}
    if noise and not own:
        title = shorten(next(iter(noise.values())).title)
        message = f"{title} may belong to another response, so it was not used"
        warnings.warn(f"{message}; to use it, choose it as a fourth column", stacklevel=2)
    return own
