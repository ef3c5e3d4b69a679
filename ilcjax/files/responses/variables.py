"""Reading a response from an array file.

It has a vector of frequencies, and one complex array or a pair of real ones. If it has several
responses, each may have its own struct, with its own frequencies, unit and sample time.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from ilcjax.core.errors import InputError, located, shorten, suggest
from ilcjax.files.array_files import OBJECT, Variables, as_real, stated_sample_time
from ilcjax.files.matlab_objects import System
from ilcjax.files.matlab_systems import response_of
from ilcjax.files.responses.choice import chosen_parts
from ilcjax.files.responses.data import Response, checked_response, frequency_first
from ilcjax.files.responses.deviations import stated_deviations
from ilcjax.files.responses.headings import FORMS, NOISE_KINDS, Channel, read_heading
from ilcjax.files.responses.parts import Part, are_same_frequencies, as_complex, in_hertz

_OBJECT_ADVICE = (
    "holds a MATLAB object that cannot be read as a response. Export its data: "
    "[response,frequency] = frdata(chgFreqUnit(sys,'Hz')); save('frf.mat','frequency','response')"
)


def from_variables(
    variables: Variables, frequency_last: bool, columns: Sequence[str | int] | None
) -> Response:
    """Read a response from a file's variables.

    Args:
        variables: All of the file's variables.
        frequency_last: Whether frequency is the last axis of an array that fits either way.
        columns: The arrays that the user chose, or the positions of a lone matrix's columns.

    Returns:
        The response.
    """
    variables = _with_frd_opened(variables, columns)
    parts = _parts(variables)
    if columns:
        with located("columns"):
            chosen = _chosen(parts, columns)
        # The unit and the sample time in the struct of another response are not this one's.
        others = {_struct(p.title) for p in parts if np.iscomplexobj(p.numbers)}
        others -= {"", *(_struct(part.title) for part in chosen)}
        variables = {k: value for k, value in variables.items() if _struct(k) not in others}
        parts = chosen
    responses = [part for part in parts if np.iscomplexobj(part.numbers)]
    if len(responses) > 1:
        titles = ", ".join(part.title for part in responses[:12])
        raise InputError(f"holds several complex arrays ({titles}); choose one with `columns`")
    frequencies = _frequencies(parts, variables)
    if responses:
        name, _, values = responses[0]
    else:
        components = [part for part in parts if any(part.heading.kind in form for form in FORMS)]
        if len({part.numbers.shape for part in components}) != 1:
            raise _lack("a complex array with the response", variables)
        name, values = components[0].title, as_complex(components)
    values = frequency_first(values, len(frequencies), frequency_last, name)
    deviations = _deviations(parts, frequencies, values, frequency_last)
    sample_time = stated_sample_time(variables) or None
    return checked_response(frequencies, values, sample_time, None, deviations)


def _with_frd_opened(variables: Variables, columns: Sequence[str | int] | None) -> Variables:
    """Return the variables of the `frd` that is meant, as a struct, or else all of the file's."""
    systems = {k: v for k, v in variables.items() if isinstance(v, System) and v.kind == "frd"}
    arrays = {k: v for k, v in variables.items() if isinstance(v, np.ndarray) and v.size > 1}
    kinds = {read_heading(name.rpartition(".")[2]).kind for name in arrays}
    has_values = any(map(np.iscomplexobj, arrays.values())) or kinds & {"imaginary", "phase"}
    has_arrays = bool(has_values) and "frequency" in kinds  # they are then what was exported
    meant = list(systems)
    if columns:
        named = [name for name in systems if name in columns]
        meant = named or [k for k in systems if any(k.endswith(f".{name}") for name in columns)]
        if systems and not meant and len(columns) == 1 and not has_arrays:
            cause = f"has no frd {shorten(columns[0])}; {suggest(columns[0], systems)}"
            raise InputError(cause, "columns")
    elif has_arrays:
        meant = []
    if len(meant) > 1:
        listed = ", ".join(meant[:12])
        raise InputError(f"holds several frd objects ({listed}); choose one with `columns`")
    if not meant:
        return variables
    with located(meant[0]):
        return {f"{meant[0]}.{k}": value for k, value in response_of(systems[meant[0]]).items()}


def _struct(name: str) -> str:
    return name.rpartition(".")[0]


def _parts(variables: Variables) -> list[Part]:
    arrays = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiuc" and value.size > 1
    }
    for name, value in variables.items():
        if isinstance(value, list) and not all(isinstance(entry, str) for entry in value):
            arrays[name] = as_real(value, name)
    if not arrays and any(v is OBJECT or isinstance(v, System) for v in variables.values()):
        raise InputError(_OBJECT_ADVICE)
    return [Part(k, read_heading(k.rpartition(".")[2]), v) for k, v in arrays.items()]


def _lack(what: str, variables: Variables) -> InputError:
    found = ", ".join(list(variables)[:12]) or "nothing"
    return InputError(f"needs {what}, but has {found}; to read others, choose with `columns`")


def _frequencies(parts: list[Part], variables: Variables) -> np.ndarray:
    """Return the frequencies in Hz."""
    vectors = [p for p in parts if np.isrealobj(p.numbers) and p.numbers.squeeze().ndim == 1]
    axes = [part for part in vectors if part.heading.kind == "frequency"]
    axes = [part for part in axes if part.heading.hertz] or axes  # prefer those with a clear unit
    if not axes and len(vectors) == 1 and len(parts) == 2 and not vectors[0].heading.kind:
        axes = vectors
        warnings.warn(f"{shorten(axes[0].title)} was taken as frequencies in Hz", stacklevel=2)
    if not axes:
        raise _lack("a vector named 'frequency', in Hz", variables)
    frequencies = [_stated_hertz(part, variables) for part in axes]
    for part, other in zip(axes, frequencies):
        if not are_same_frequencies(other, frequencies[0]):
            cause = f"its frequencies '{axes[0].title}' and '{part.title}' differ"
            raise InputError(f"{cause}; choose with `columns`")
    return frequencies[0]


def _stated_hertz(part: Part, variables: Variables) -> np.ndarray:
    """Return frequencies in Hz, by the unit in their name or in MATLAB's FrequencyUnit."""
    heading = part.heading
    for name, value in variables.items():
        if name.rpartition(".")[2].lower().replace("_", "") in ("frequencyunit", "frequnit"):
            unit = "".join(map(str, np.ravel(np.asarray(value))))
            heading = read_heading(unit.replace("TimeUnit", "s"))
            if heading.kind != "frequency":
                raise InputError(f"must be 'Hz' or 'rad/s', not {shorten(unit)}", name)
            if _struct(name) == _struct(part.title):
                break
    return in_hertz(part.numbers.ravel().astype(float), heading, part.title)


def _deviations(
    parts: list[Part], frequencies: np.ndarray, values: np.ndarray, frequency_last: bool
) -> np.ndarray | None:
    """Return the deviations, from an array with a number for each frequency or for each value."""
    noise: list[Part] = []
    channels: list[Channel] = [(i, j) for i, j in np.ndindex(values.shape[1:])]
    for part in parts:
        is_noise = part.heading.kind in NOISE_KINDS and np.isrealobj(part.numbers)
        if is_noise and part.numbers.size in (len(values), values.size):
            numbers = frequency_first(part.numbers, len(values), frequency_last, part.title)
            each = np.broadcast_to(numbers, values.shape).reshape(len(values), -1).T
            noise += [
                Part(part.title, part.heading._replace(channel=channel), column)
                for channel, column in zip(channels, each.astype(float))
            ]
    return stated_deviations(noise, frequencies, values, channels)


def _chosen(parts: list[Part], names: Sequence[str | int]) -> list[Part]:
    """Return the arrays that the user named. One complex array may stand for both parts."""
    if all(isinstance(name, int) for name in names):
        return _chosen_columns(parts, [int(name) for name in names])
    picked = [_index(parts, str(name)) for name in names]
    response = next((parts[j] for j in picked if np.iscomplexobj(parts[j].numbers)), None)
    if response is None:
        return list(chosen_parts(parts, picked).values())
    beside = [part for part in parts if _struct(part.title) == _struct(response.title)]
    chosen = [parts[j] for j in picked]
    if chosen[0] is response:
        axes = [part for part in beside if part.heading.kind == "frequency"]
        chosen += axes or [part for part in parts if part.heading.kind == "frequency"]
    else:
        chosen[0] = chosen[0]._replace(heading=chosen[0].heading._replace(kind="frequency"))
    is_alone = sum(np.iscomplexobj(part.numbers) for part in beside) == 1
    if is_alone and not any(part.heading.kind in NOISE_KINDS for part in chosen):
        chosen += [part for part in beside if part.heading.kind in NOISE_KINDS]
    return chosen


def _index(parts: list[Part], name: str) -> int:
    """Return the array of this name or field, or else the one complex array in such a struct."""
    titles = [part.title for part in parts]
    inside = [j for j, part in enumerate(parts) if np.iscomplexobj(part.numbers)]
    found = (
        [j for j, title in enumerate(titles) if title == name]
        or [j for j, title in enumerate(titles) if title.endswith(f".{name}")]
        or [j for j in inside if f".{_struct(titles[j])}".endswith(f".{name}")]
    )
    if len(found) > 1:
        listed = ", ".join(titles[j] for j in found[:6])
        raise InputError(f"has several arrays named {shorten(name)}; name one of {listed}")
    if not found:
        raise InputError(f"has no single array {shorten(name)}; {suggest(name, titles)}")
    return found[0]


def _chosen_columns(parts: list[Part], positions: list[int]) -> list[Part]:
    """Return columns of the file's one matrix, as those of a table without a header."""
    if len(parts) != 1 or parts[0].numbers.ndim != 2 or np.iscomplexobj(parts[0].numbers):
        titles = ", ".join(part.title for part in parts[:12])
        raise InputError(f"has arrays, which are chosen by name and not by position: {titles}")
    columns = [Part(f"column {j}", read_heading(""), c) for j, c in enumerate(parts[0].numbers.T)]
    for position in positions:
        if not 0 <= position < len(columns):
            raise InputError(f"has no column {position}; columns count from 0")
    return list(chosen_parts(columns, positions).values())
