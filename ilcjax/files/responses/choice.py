"""Choosing one response among the columns or variables of a file."""

import warnings

from ilcjax.core.errors import InputError, shorten
from ilcjax.files.responses.headings import DEGREES, FORMS, NOISE_KINDS
from ilcjax.files.responses.parts import Part


def chosen_parts(parts: dict[int, Part], picked: list[int]) -> dict[int, Part]:
    """Return the columns that the user picked. Their order says what their headings do not."""
    if len(picked) < 3 or len(set(picked)) < len(picked):
        raise InputError("needs three different columns: the frequency, and then the two parts")
    axis, first, second, *others = picked
    if parts[axis].heading.kind not in ("", "frequency"):
        raise InputError(f"must start with the frequency, not with {shorten(parts[axis].title)}")
    if parts[first].heading.kind == "magnitude" and parts[second].heading.words & DEGREES:
        phase = parts[second].heading._replace(kind="phase")  # as in "Gain (Degree)"
        parts = parts | {second: parts[second]._replace(heading=phase)}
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
