"""Building a table from the variables of an array file.

Each array becomes one column, or one for each of its channels, under every name that a user might
call it by. Simulink's "Structure with time" and dSPACE ControlDesk's recordings keep a signal's
name and clock in other fields, which are looked up. A table has one length, so arrays of other
lengths are left out, with a warning if one of them may have been the signal or its clock. Only
signals that were asked for and have their own clocks are padded to one length.
"""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence
from typing import IO

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files import array_files, cells, clocks
from ilcjax.files.array_files import (
    OBJECT,
    Channel,
    Variables,
    as_real,
    read_variables,
    stated_sample_time,
)
from ilcjax.files.table import StatedClock, Table
from ilcjax.files.text.instruments import trace_labels

# Simulink's "Structure with time", and a recording of dSPACE ControlDesk.
_SIMULINK = re.compile(r"(.*?)\.?signals(?:\((\d+)\))?\.values")
_DSPACE = re.compile(r"(.*?\.?)Y(?:\(\d+\))?\.Data")
_GENERIC_FIELDS = ("data", "values", "value", "signal", "samples")  # these name no signal
_SETTING_SIZE = 4  # an array with no more entries, beside a signal, is taken for a setting
_UNREADABLE = np.void(b"?")  # fills an array that stands for a list of anything but numbers
_OBJECT_ADVICE = (
    "holds a MATLAB object that cannot be read as a signal, such as a timetable. Export "
    "its arrays: t = log.Time; y = log.Data; save('log.mat','t','y')"
)


def _channels_of(variables: Variables) -> list[Channel]:
    """Return the numeric arrays as labelled channels, with each clock before its signals."""
    arrays = {}
    for key, value in variables.items():
        kind = getattr(value, "dtype", np.dtype("O")).kind
        if kind in "mMc":
            arrays[key] = np.asarray(value)
        elif kind in "fiub" or (isinstance(value, list) and not _is_text(value)):
            try:
                arrays[key] = as_real(value, key)
            except InputError:  # it is refused later, if it is needed
                arrays[key] = np.full(len(value) if isinstance(value, list) else 0, _UNREADABLE)
    arrays = {
        key: array
        for key, array in arrays.items()
        if (array.size > 1 or len(variables) == 1) and not key.endswith(".dimensions")
    }
    channels, clock_keys = [], set()
    for key in [key for key in arrays if _SIMULINK.fullmatch(key) or _DSPACE.fullmatch(key)]:
        labels, clock = _simulink(key, variables) or _dspace(key, variables)
        if clock in arrays:
            clock_keys.add(clock)
            channels.append(Channel(["time"], arrays[clock]))
        channels.append(Channel([*labels, key], arrays.pop(key)))
    rest = [key for key in arrays if key not in clock_keys]
    fields = Counter(key.rpartition(".")[2] for key in rest)
    structs = list(dict.fromkeys(key.rpartition(".")[0] for key in rest))
    if len(structs) > 1:  # each struct's clock must stand before its own signals
        rest.sort(key=lambda key: (structs.index(key.rpartition(".")[0]), not _is_clock(key)))
    return channels + [Channel(_labels(key, fields), arrays[key]) for key in rest]


def _simulink(key: str, variables: Variables) -> tuple[list[str], str] | None:
    """Return a Simulink signal's labels and the key of its clock, or None for another key."""
    match = _SIMULINK.fullmatch(key)
    if not match:
        return None
    struct, number = match[1], match[2] or ""
    labels = [_text(variables, key, "label"), struct.rpartition(".")[2] + number]
    return list(filter(None, labels)), f"{struct}.time".lstrip(".")


def _dspace(key: str, variables: Variables) -> tuple[list[str], str]:
    """Return a dSPACE trace's labels and the key of its clock, of which each raster has its own."""
    struct = _DSPACE.sub(r"\1", key)
    labels = trace_labels(_text(variables, key, "Name"), _text(variables, key, "Path"))
    raster = np.ravel(variables.get(f"{key.removesuffix('Data')}XIndex", 1))[:1]  # type: ignore[call-overload]
    own = f"{struct}X({int(raster[0]) if raster.size else 1}).Data"
    return labels, own if own in variables else f"{struct}X.Data"


def _labels(key: str, fields: Counter[str]) -> list[str]:
    """Return an array's labels: first its field's name, unless that is shared or generic."""
    struct, _, field = key.rpartition(".")
    if not struct:
        return [key] if key else []
    if _is_clock(key) or (fields[field] == 1 and field.lower() not in _GENERIC_FIELDS):
        return [field, key]
    return [key, field, struct.rpartition(".")[2]]


def _is_clock(key: str) -> bool:
    return clocks.read([key.rpartition(".")[2]]).sure


def _text(variables: Variables, sibling: str, field: str) -> str:
    """Return the text in another field of the struct that holds `sibling`, or an empty string."""
    value = variables.get(f"{sibling.rpartition('.')[0]}.{field}", "")
    return "".join(part for part in np.ravel(np.asarray(value)).tolist() if isinstance(part, str))


def _is_text(values: list[object]) -> bool:
    return bool(values) and all(isinstance(value, str) for value in values)


def read_table(
    file: IO[bytes], suffix: str, asked: Sequence[str | int], usual: tuple[str, ...]
) -> Table | None:
    """Read an array file as a table.

    Args:
        file: The open file.
        suffix: The file name's suffix, in lower case.
        asked: The columns that the user chose, if any.
        usual: The names to look for if the user chose none.

    Returns:
        A table of the arrays that are as long as the one so named, or else as the longest. It is
        None if the file is not an array file.
    """
    file.seek(0)
    channels, variables = array_files.read_columns(file), None
    if channels is None:
        variables = read_variables(file, suffix)
        if variables is None:
            return None
        channels = _channels_of(variables)
        if not channels and any(value is OBJECT for value in variables.values()):
            raise InputError(_OBJECT_ADVICE)
    table = _table(channels, [str(name).lower() for name in asked or usual], bool(asked))
    step = stated_sample_time(_applicable_settings(table, variables or {}), lenient=True)
    return dataclasses.replace(table, stated=StatedClock(None, step) if step else None)


def _applicable_settings(table: Table, variables: Variables) -> Variables:
    """Return the variables that give a sample time, except those of arrays that were left out."""
    height, width = table.values.shape
    is_kept = {
        name: height in value.shape or (table.variable is not None and width in value.shape)
        for name, value in variables.items()
        if isinstance(value, np.ndarray)
        and value.size > _SETTING_SIZE
        and value.dtype.kind in "fiu"
    }

    def applies(setting: str) -> bool:
        struct = setting.rpartition(".")[0]
        beside = [kept for name, kept in is_kept.items() if f"{name}.".startswith(f"{struct}.")]
        return any(beside) or not beside

    return {
        name: value
        for name, value in variables.items()
        if clocks.sample_time_kind(name.rpartition(".")[2])
        and applies(name)
        and _is_positive(value)
    }


def _is_positive(value: object) -> bool:
    """Return whether a variable is one positive number. A dT of −3 is no sample time."""
    try:
        number = as_real(value, "")
    except InputError:
        return False
    return number.size == 1 and 0 < number.item() < np.inf


def _table(channels: list[Channel], names: list[str], needs_all: bool) -> Table:
    """Return the table of the channels that have the length of those with these `names`.

    Unless it `needs_all` of the names, the first that is found will do.
    """
    channels = [channel for channel in channels if channel.values.size and not _is_words(channel)]
    channels = [Channel(labels, np.atleast_1d(values.squeeze())) for labels, values in channels]
    channels = _readable(channels, _picked(channels, names, needs_all))
    if not channels:
        raise InputError("holds no signal")
    if len(channels) == 1 and channels[0].values.ndim == 2:  # the caller may yet transpose it
        table = Table.of_array(channels[0].values.astype(float))
        return dataclasses.replace(table, variable="".join(channels[0].labels[:1]))
    picked = _picked(channels, names, needs_all)
    length = max(max(channel.values.shape) for channel in picked or channels)
    kept = [channel for channel in channels if length in channel.values.shape]
    columns = [column for channel in kept for column in _columns(channel, length)]
    shorter = {max(one.values.shape) for one in picked if length not in one.values.shape}
    for size in sorted(shorter):
        own = [channel for channel in channels if max(channel.values.shape) == size]
        if not (_has_clock(kept) and _has_clock(own[:1])):
            listed = ", ".join(channel.labels[0] for channel in picked)
            raise InputError(f"holds signals of different lengths ({listed})")
        columns += [column for channel in own for column in _columns(channel, size)]
    values, stamps = np.full((length, len(columns)), np.nan), dict[int, float]()
    for j, (_, column) in enumerate(columns):
        values[: len(column), j], resolution = _numbers(column)
        if resolution:
            stamps[j] = resolution
    table = Table.of_array(values, [labels for labels, _ in columns])
    has_clock = _has_clock(kept)
    warnings = []
    for labels, array in channels:
        size = max(array.shape)
        if size <= _SETTING_SIZE or size in (length, *shorter) or not labels:
            continue
        # A clock is not missed if another was kept, nor a signal if one was found by its name.
        is_replaced = has_clock if clocks.read(labels).sure else bool(picked)
        if not is_replaced:
            warnings.append(f"its '{labels[0]}' has {size} samples, not {length}, and was left out")
    return dataclasses.replace(table, stamps=stamps, warnings=warnings)


def _has_clock(channels: list[Channel]) -> bool:
    return any(clocks.read(channel.labels).sure for channel in channels)


def _picked(channels: list[Channel], names: list[str], needs_all: bool) -> list[Channel]:
    """Return the signals with these names. `y` stands for `y2` only where there is no `y`."""
    picked: list[Channel] = []
    for name in names:
        found = [channel for channel in channels if _is_named(channel, {name})]
        picked += [one for one in found if name in map(str.lower, one.labels)] or found
        if picked and not needs_all:
            break
    return picked


def _readable(channels: list[Channel], picked: list[Channel]) -> list[Channel]:
    """Return the channels that can be signals, and refuse any other that may be the one wanted."""
    readable, largest = [], max((channel.values.size for channel in channels), default=0)
    for channel in channels:
        labels, values = channel
        if picked:
            is_needed = any(channel is one for one in picked) or _has_clock([channel])
        else:
            is_needed = values.size > _SETTING_SIZE or values.size == largest
        try:
            if values.dtype.kind in "cV":
                values = as_real(values, "".join(labels[-1:]))
        except InputError:
            if is_needed:
                raise
            continue
        if values.ndim <= 2 or is_needed:
            readable.append(Channel(labels, values))
    return readable


def _is_named(channel: Channel, names: set[str]) -> bool:
    """Return whether a channel is a signal with one of these names, apart from a final number."""
    labels = {label.lower() for label in channel.labels}
    labels |= {label.rstrip("0123456789") for label in labels}
    stems = names | {re.sub(r"\d+$", "", name) for name in names if channel.values.ndim > 1}
    return bool(labels & stems) and not clocks.read(channel.labels).sure


def _is_words(channel: Channel) -> bool:
    """Return whether a channel holds text with no number or time in its first entries."""
    if channel.values.dtype.kind not in "OUS":
        return False
    texts = map(str, channel.values.ravel()[:100].tolist())
    return not any(cells.is_stamp(text) or cells.is_number(text) for text in texts)


def _columns(channel: Channel, length: int) -> list[Channel]:
    """Split a matrix into its channels, and put each one's number after every label."""
    labels, values = channel
    if values.ndim > 2:
        cause = f"has shape {values.shape}, but a signal has rows and columns"
        raise InputError(cause, "".join(labels[:1]))
    if values.ndim == 1:
        return [channel]
    columns = values.T if len(values) == length else values
    return [
        Channel([f"{label}{number}" for label in labels], column)
        for number, column in enumerate(columns, 1)
    ]


def _numbers(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a column as numbers, with its resolution if it holds times of day and otherwise 0."""
    if values.dtype.kind in "mM":
        midnight = values[0].astype("datetime64[D]") if values.dtype.kind == "M" else 0 * values[0]
        return (values - midnight) / np.timedelta64(1, "s"), 1e-9
    if values.dtype.kind not in "OUS":
        return values, 0.0
    texts = list(map(str, values.tolist()))
    if any(map(cells.is_stamp, texts[:100])):
        return cells.times_of_day(texts)
    is_plain = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?").fullmatch
    return np.array([float(text) if is_plain(text) else np.nan for text in texts]), 0.0
