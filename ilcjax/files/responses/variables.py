"""Reading a response from an array file.

It has a vector of frequencies, and one complex array or a pair of real ones.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from ilcjax.core.errors import InputError, located, shorten, suggest
from ilcjax.files.array_files import OBJECT, Variables, as_real, stated_sample_time
from ilcjax.files.responses.choice import chosen_parts
from ilcjax.files.responses.data import Response, checked_response, frequency_first
from ilcjax.files.responses.deviations import stated_deviations
from ilcjax.files.responses.headings import FORMS, NOISE_KINDS, Channel, read_heading
from ilcjax.files.responses.parts import Part, are_same_frequencies, as_complex, in_hertz


def from_variables(
    variables: Variables, frequency_last: bool, columns: Sequence[str | int] | None
) -> Response:
    arrays = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiuc" and value.size > 1
    }
    arrays |= {k: as_real(v, k) for k, v in variables.items() if isinstance(v, list)}
    if not arrays and any(value is OBJECT for value in variables.values()):
        raise InputError(
            "holds a MATLAB object, such as frd, which only MATLAB can open. Export its data: "
            "[response,frequency] = frdata(chgFreqUnit(sys,'Hz')); "
            "save('frf.mat','frequency','response')"
        )
    parts = [Part(k, read_heading(k.rpartition(".")[2]), v) for k, v in arrays.items()]
    if columns:
        with located("columns"):
            parts = _chosen_variables(parts, columns)
    found = ", ".join(list(variables)[:12]) or "nothing"
    vectors = [p for p in parts if np.isrealobj(p.numbers) and p.numbers.squeeze().ndim == 1]
    axes = [part for part in vectors if part.heading.kind == "frequency"]
    axes = [part for part in axes if part.heading.hertz] or axes  # prefer those with a clear unit
    if not axes and len(vectors) == 1 and len(parts) == 2 and not vectors[0].heading.kind:
        axes = vectors
        warnings.warn(f"{shorten(axes[0].title)} was taken as frequencies in Hz", stacklevel=2)
    if not axes:
        raise InputError(f"needs a vector named 'frequency', in Hz; it has {found}")
    frequencies = [_stated_hertz(part, variables) for part in axes]
    for part, other in zip(axes, frequencies):
        if not are_same_frequencies(other, frequencies[0]):
            raise InputError(f"its frequencies '{axes[0].title}' and '{part.title}' differ")
    responses = [part for part in parts if np.iscomplexobj(part.numbers)]
    if len(responses) > 1:
        titles = ", ".join(part.title for part in responses)
        raise InputError(f"holds several complex arrays ({titles}); choose one with `columns`")
    if responses:
        name, _, values = responses[0]
    else:
        components = [part for part in parts if any(part.heading.kind in form for form in FORMS)]
        if len({part.numbers.shape for part in components}) != 1:
            raise InputError(f"needs a complex array with the response; it has {found}")
        name, values = components[0].title, as_complex(components)
    values = frequency_first(values, len(frequencies[0]), frequency_last, name)
    noise: list[Part] = []
    channels: list[Channel] = [(i, j) for i, j in np.ndindex(values.shape[1:])]
    for part in parts:
        if part.heading.kind in NOISE_KINDS and np.isrealobj(part.numbers):
            shape = (len(values), 1, 1) if part.numbers.size == len(values) else values.shape
            if part.numbers.size == np.prod(shape):
                numbers = frequency_first(part.numbers, len(values), frequency_last, part.title)
                each = np.broadcast_to(numbers, values.shape).reshape(len(values), -1).T
                noise += [
                    Part(part.title, part.heading._replace(channel=channel), column)
                    for channel, column in zip(channels, each.astype(float))
                ]
    deviations = stated_deviations(noise, frequencies[0], values, channels)
    sample_time = stated_sample_time(variables) or None
    return checked_response(frequencies[0], values, sample_time, None, deviations)


def _chosen_variables(parts: list[Part], names: Sequence[str | int]) -> list[Part]:
    """Return the variables that the user named. One complex array may stand for both parts."""
    titles = [part.title for part in parts]
    picked = []
    for name in names:
        found = [j for j, title in enumerate(titles) if name in (title, title.rpartition(".")[2])]
        if len(found) != 1:
            raise InputError(f"has no single array {shorten(name)}; {suggest(name, titles)}")
        picked += found
    if len(picked) > 1 and np.iscomplexobj(parts[picked[1]].numbers):
        axis, *others = (parts[j] for j in picked)
        return [axis._replace(heading=axis.heading._replace(kind="frequency")), *others]
    return list(chosen_parts(dict(enumerate(parts)), picked).values())


def _stated_hertz(part: Part, variables: Variables) -> np.ndarray:
    """Return frequencies in Hz, by the unit in their name or in MATLAB's FrequencyUnit."""
    heading = part.heading
    for name, value in variables.items():
        if name.rpartition(".")[2].lower().replace("_", "") in ("frequencyunit", "frequnit"):
            unit = "".join(map(str, np.ravel(np.asarray(value))))
            heading = read_heading(unit.replace("TimeUnit", "s"))
            if heading.kind != "frequency":
                raise InputError(f"must be 'Hz' or 'rad/s', not {shorten(unit)}", name)
    return in_hertz(part.numbers.ravel().astype(float), heading, part.title)
