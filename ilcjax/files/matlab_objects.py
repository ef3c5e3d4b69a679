"""The MATLAB objects that hold signals or linear systems, as mat-io reads them.

mat-io gives each object's saved properties as plain data, and runs nothing from the file. MathWorks
does not document those properties, so an object that lacks any that we expect stays unread.

- A `timeseries` becomes Simulink's "Structure with time". A `Dataset` or a `SimulationOutput`
  becomes a struct of its signals.
- An `ss`, `tf`, `zpk` or `frd` becomes a `System`. That is no array, so a workspace may hold one
  beside its logs.
"""

import dataclasses
import shutil
import tempfile
from collections import Counter
from pathlib import Path
from typing import IO

import numpy as np

from ilcjax.core.errors import InputError

OBJECT = object()  # stands for a MATLAB object whose content cannot be read
_SECONDS = {"nanoseconds": 1e-9, "microseconds": 1e-6, "milliseconds": 1e-3, "seconds": 1.0}
_SECONDS |= {"minutes": 60.0, "hours": 3600.0, "days": 86_400.0}
_SYSTEM_DATA = {
    "ss": ("a", "b", "c", "d", "e"),
    "tf": ("num", "den"),
    "zpk": ("z", "p", "k"),
    "frd": ("Frequency", "Response"),
}
# Objects may refer to one another, so that a small file could unfold without end.
_MOST_VALUES = 100_000

_Properties = dict[str, object]


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """A linear system of MATLAB's Control System Toolbox.

    Attributes:
        kind: "ss", "tf", "zpk" or "frd".
        data: Its arrays, by the names in `_SYSTEM_DATA`. Those of a "tf", and the zeros and poles
            of a "zpk", have an array for each output and input. Frequencies are in rad/s, whatever
            unit MATLAB shows them in.
        sample_time: 0 for a continuous system, and None for a discrete one that states none.
        delays: Its "Input", "Output", "IO" or "Internal" delays, in seconds or in samples.
        time_unit: Such as "seconds".
    """

    kind: str
    data: dict[str, np.ndarray]
    sample_time: float | None
    delays: dict[str, np.ndarray]
    time_unit: str

    def require_seconds(self) -> None:
        if self.time_unit != "seconds":
            raise InputError("does not count time in seconds; save chgTimeUnit(sys,'seconds')")


def read_objects(file: IO[bytes]) -> object:
    """Read a .mat file with its objects.

    Args:
        file: The open file.

    Returns:
        Its variables, with structs as dicts, and cell and struct arrays as tuples.
    """
    import matio

    with tempfile.TemporaryDirectory() as folder:  # mat-io takes only a path
        path = Path(folder, "copy.mat")
        file.seek(0)
        with path.open("wb") as copy:
            shutil.copyfileobj(file, copy)
        loaded = matio.load_from_mat(path, raw_data=True)
    unpacker = _Unpacker()
    return {k: unpacker.unpacked(v) for k, v in loaded.items() if not k.startswith("__")}


class _Unpacker:
    """Turns mat-io's values into plain ones, up to a limit on their number."""

    def __init__(self) -> None:
        self._count = 0

    def unpacked(self, value: object) -> object:
        self._count += 1
        if self._count > _MOST_VALUES:
            return OBJECT
        if hasattr(value, "properties"):
            try:
                return self._object(value)
            except (LookupError, TypeError, ValueError):
                return OBJECT
        if not isinstance(value, np.ndarray):
            return None
        if value.dtype.names and hasattr(value, "classname"):  # a class of the old kind
            return OBJECT
        if not value.dtype.hasobject:
            return value
        elements = np.ravel(value, order="F")[:_MOST_VALUES]
        if fields := value.dtype.names:
            return tuple({name: self.unpacked(one[name]) for name in fields} for one in elements)
        return tuple(map(self.unpacked, elements))

    def _object(self, value: object) -> object:
        kind, own = getattr(value, "classname", ""), _properties(value)
        if kind == "timeseries":
            return _timeseries(own)
        if kind in _SYSTEM_DATA:
            return _system(kind, own)
        if kind == "Simulink.SimulationOutput":
            return self.unpacked(own["Data"])
        if kind == "Simulink.SimulationData.Dataset":
            return self._dataset(own)
        if kind == "Simulink.SimulationData.Signal":
            return self._signal(own["Values"])
        return OBJECT

    def _dataset(self, own: _Properties) -> object:
        """Return the elements by name, or by their number where the name does not tell."""
        storage = _properties(own.get("Storage", own))
        elements = [_properties(one) for one in np.ravel(np.asarray(storage["Elements"], object))]
        names = [_signal_name(element) for element in elements]
        counts, found = Counter(names), {}
        for number, (name, element) in enumerate(zip(names, elements), 1):
            key = name if name and counts[name] == 1 else f"{name or 'signal'}({number})"
            is_series = "TimeInfo" in element
            found[key] = _timeseries(element) if is_series else self._signal(element.get("Values"))
        return found

    def _signal(self, values: object) -> object:
        """Return a signal's `timeseries`, or those of a bus. Any other form stays unread."""
        if isinstance(values, np.ndarray) and values.dtype.names and values.size == 1:
            fields = {name: self._signal(field) for name, field in _properties(values).items()}
            return fields if any(field is not OBJECT for field in fields.values()) else OBJECT
        return self.unpacked(values) if hasattr(values, "properties") else OBJECT


def _properties(value: object) -> _Properties:
    """Return the properties of one object, or the fields of one struct."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: value.flat[0][name] for name in value.dtype.names}
    found = value if isinstance(value, dict) else getattr(value, "properties", None)
    if not isinstance(found, dict):
        raise TypeError("is neither one object nor one struct")
    # A class that saves itself in its own way keeps a struct under this name.
    return found | _properties(found["any"]) if "any" in found else found


def _text(value: object) -> str:
    is_text = isinstance(value, np.ndarray) and value.dtype.kind == "U"
    return "".join(np.ravel(np.asarray(value)).tolist()) if is_text else ""


def _numbers(value: object) -> np.ndarray:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiubc":
        raise TypeError("is no array of numbers")
    return np.asarray(value)


def _signal_name(element: _Properties) -> str:
    """Return the name of a signal, or else that of the block which logged it."""
    name = _text(element.get("Name")) or _text(element.get("PropagatedName"))
    if not name and "BlockPath" in element:
        paths = np.ravel(np.asarray(_properties(element["BlockPath"]).get("path"), object))
        name = _text(paths[-1]).rpartition("/")[2] if len(paths) else ""
    return " ".join(name.strip("<>").replace(".", "_").split())


def _timeseries(own: _Properties) -> dict[str, object]:
    """Return a `timeseries` as a "Structure with time", with its times in seconds."""
    data, is_time_first = _numbers(own["Data_"]), _numbers(own["IsTimeFirst_"]).item()
    if not data.size and hasattr(own.get("Storage_"), "properties"):  # as To File writes it
        storage = _properties(own["Storage_"])
        data, is_time_first = _numbers(storage["Data"]), _numbers(storage["IsTimeStorageFirst"])
    info = _properties(own["TimeInfo"])
    times = _numbers(info["Time_"]).ravel()
    if not times.size:  # even times are kept as a start and a step
        start, step, count = (_numbers(info[k]).item() for k in ("Start_", "Increment_", "Length"))
        if count > data.size:
            raise ValueError("has more times than values")
        times = start + step * np.arange(int(count))
    if len(times) == 1:  # MATLAB drops a last axis of length 1
        data = data.reshape(1, -1)
    elif not is_time_first:
        data = np.moveaxis(data, -1, 0)
    if len(data) != len(times):
        raise ValueError("has not one sample for each time")
    name = _text(own.get("Name")).strip("<>")
    signals = {"values": data.squeeze(), "label": "" if name == "unnamed" else name}
    return {"time": times * _SECONDS[_text(info["Units"]) or "seconds"], "signals": signals}


def _system(kind: str, own: _Properties) -> System:
    saved = _properties(own["Data_"])
    data = {}
    for name in _SYSTEM_DATA[kind]:
        value = saved[name]
        value = value.toarray() if hasattr(value, "toarray") else value
        if name in ("num", "den", "z", "p"):
            cells = np.asarray(value)
            data[name] = np.empty(cells.shape, object)
            for i, j in np.ndindex(cells.shape):
                data[name][i, j] = _numbers(cells[i, j]).ravel()
        else:
            data[name] = _numbers(value)
    if kind == "frd" and _text(saved.get("FreqUnits")) not in ("", "rad/s"):
        raise ValueError("is of a release that did not keep frequencies in rad/s")
    delays = {name: _numbers(value) for name, value in _properties(saved["Delay"]).items()}
    sample_time, unit = float(_numbers(saved["Ts"]).item()), own.get("TimeUnit_", np.empty(0))
    if not (sample_time == -1 or 0 <= sample_time < np.inf):
        raise ValueError("has no valid sample time")
    is_default = isinstance(unit, np.ndarray) and not unit.size
    stated = None if sample_time == -1 else sample_time
    return System(kind, data, stated, delays, "seconds" if is_default else _text(unit))
