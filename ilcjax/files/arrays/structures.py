"""The signals among a file's variables, each under the names that a user would call it by."""

import re
from collections import Counter

import numpy as np

from ilcjax.files import clock_names
from ilcjax.files.arrays.contents import Channel
from ilcjax.files.arrays.variables import Variables, as_real
from ilcjax.files.text.instruments import trace_labels

# Simulink's "Structure with time", and a recording of dSPACE ControlDesk.
_SIMULINK = re.compile(r"(.*?)\.?signals(?:\((\d+)\))?\.values")
_DSPACE = re.compile(r"(.*?\.?)Y(?:\(\d+\))?\.Data")
_FILLERS = ("data", "values", "value", "signal", "samples")  # a field that does not name a signal


def channels_of(variables: Variables) -> list[Channel]:
    arrays = {}
    for key, value in variables.items():
        kind = getattr(value, "dtype", np.dtype("O")).kind
        if kind in "mM":
            arrays[key] = np.asarray(value)
        elif kind in "fiubc" or (isinstance(value, list) and not _is_text(value)):
            arrays[key] = as_real(value, key)
    arrays = {
        key: array
        for key, array in arrays.items()
        if (array.size > 1 or len(variables) == 1) and not key.endswith(".dimensions")
    }
    channels, clocks = [], set()
    for key in [key for key in arrays if _SIMULINK.fullmatch(key) or _DSPACE.fullmatch(key)]:
        labels, clock = _simulink(key, variables) or _dspace(key, variables)
        if clock in arrays:
            clocks.add(clock)
            channels.append(Channel(["time"], arrays[clock]))
        channels.append(Channel([*labels, key], arrays.pop(key)))
    rest = [key for key in arrays if key not in clocks]
    fields = Counter(key.rpartition(".")[2] for key in rest)
    holders = list(dict.fromkeys(key.rpartition(".")[0] for key in rest))
    if len(holders) > 1:  # each struct's clock must stand before its own signals
        rest.sort(key=lambda key: (holders.index(key.rpartition(".")[0]), not _is_clock(key)))
    return channels + [Channel(_labels(key, fields), arrays[key]) for key in rest]


def _simulink(key: str, variables: Variables) -> tuple[list[str], str] | None:
    """A signal's labels, and the key of its time."""
    if not (match := _SIMULINK.fullmatch(key)):
        return None
    holder, number = match[1], match[2] or ""
    labels = [_text(variables, key, "label"), holder.rpartition(".")[2] + number]
    return list(filter(None, labels)), f"{holder}.time".lstrip(".")


def _dspace(key: str, variables: Variables) -> tuple[list[str], str]:
    """The same. A recording with several rasters has an X for each."""
    holder = _DSPACE.sub(r"\1", key)
    labels = trace_labels(_text(variables, key, "Name"), _text(variables, key, "Path"))
    raster = np.ravel(variables.get(f"{key.removesuffix('Data')}XIndex", 1))[:1]  # type: ignore[call-overload]
    own = f"{holder}X({int(raster[0]) if raster.size else 1}).Data"
    return labels, own if own in variables else f"{holder}X.Data"


def _labels(key: str, fields: Counter[str]) -> list[str]:
    """The field's name, unless it is shared or says nothing: the struct's name then comes first."""
    holder, _, field = key.rpartition(".")
    if not holder:
        return [key] if key else []
    if _is_clock(key) or (fields[field] == 1 and field.lower() not in _FILLERS):
        return [field, key]
    return [key, field, holder.rpartition(".")[2]]


def _is_clock(key: str) -> bool:
    return clock_names.read([key.rpartition(".")[2]]).sure


def _text(variables: Variables, sibling: str, field: str) -> str:
    value = variables.get(f"{sibling.rpartition('.')[0]}.{field}", "")
    return "".join(part for part in np.ravel(np.asarray(value)).tolist() if isinstance(part, str))


def _is_text(values: list[object]) -> bool:
    return bool(values) and all(isinstance(value, str) for value in values)
