"""Named arrays from MATLAB, Octave, NumPy, HDF5 and JSON files. Nothing is unpickled."""

import json
import zipfile
from typing import IO

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.arrays.contents import MOST_ELEMENTS, OBJECT, require_small
from ilcjax.files.arrays.hdf5 import read_hdf5
from ilcjax.files.arrays.octave import is_octave_text, read_octave
from ilcjax.files.clock_names import sample_time_kind
from ilcjax.files.reading import TYPOGRAPHY, decode, parsing

# Whatever the file holds; `as_real` checks it. A struct's fields are named "struct.field", and the
# elements of a struct array or a cell array "name(1)", "name(2)", …
Variables = dict[str, object]

EXPORT_ADVICE = (
    "holds a MATLAB object, such as ss or tf, which only MATLAB can open. Export its matrices: "
    "[A,B,C,D,Ts] = ssdata(sys); save('plant.mat','A','B','C','D','Ts')"
)


def read_variables(file: IO[bytes], suffix: str) -> Variables | None:
    """None if the file is in none of these formats. It is left at its start."""
    file.seek(0)
    start = file.read(1040)
    file.seek(0)
    try:
        return _read(file, start, suffix)
    finally:
        file.seek(0)


def _read(file: IO[bytes], start: bytes, suffix: str) -> Variables | None:
    if start.startswith(b"\x93NUMPY"):
        with parsing(".npy (pickled data is never loaded)"):
            array = np.load(file, allow_pickle=False)
        return {name: array[name] for name in array.dtype.names or ()} or {"": array}
    if start.startswith(b"PK") and zipfile.is_zipfile(file):
        return _from_npz(file)
    if b"\x89HDF\r\n" in start:
        is_matlab = start.startswith(b"MATLAB") or suffix == ".mat"
        with parsing("a MATLAB v7.3 file" if is_matlab else "HDF5"):
            return _flattened(read_hdf5(file, is_matlab), "")
    if is_octave_text(start):
        with parsing("Octave's text format"):
            return _flattened(read_octave(decode(file.read())), "")
    if start.startswith(b"Octave-1-"):
        raise InputError("is in Octave's binary format; save it with -v7 instead")
    if start.startswith(b"\x1f\x8b"):
        raise InputError("is compressed with gzip; unpack it first")
    if start.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in start[:20]):
        with parsing("a MATLAB file"):
            return _from_mat(file)
    if suffix == ".json":
        with parsing("JSON"):
            return _flattened(
                _by_columns(json.loads(decode(file.read()).translate(TYPOGRAPHY))), ""
            )
    return None


def as_real(value: object, name: str) -> np.ndarray:
    if value is OBJECT:
        raise InputError(EXPORT_ADVICE, name)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c" and not array.imag.any():
            array = array.real
        if array.dtype.kind == "c":
            raise InputError("must hold real numbers, but is complex", name)
        if array.dtype.kind not in "fiub":
            raise ValueError
    except InputError:
        raise
    except ValueError:
        raise InputError("must hold real numbers, in rows of equal length", name) from None
    return array.astype(float)


def stated_sample_time(variables: Variables, lenient: bool = False) -> float | None:
    """From Ts, dt, the rate fs, or a longer name for them. It is 0 for a continuous system.

    If `lenient`, a variable of such a name that is not one number is passed over.
    """
    fields = {name: name.rpartition(".")[2].lower() for name in variables}
    rank = {"ts": 0, "dt": 1, "fs": 2}
    for name in sorted(variables, key=lambda name: rank.get(fields[name], len(rank))):
        kind, value = sample_time_kind(fields[name]), variables[name]
        if kind is None or value is None:
            continue
        # A longer name, such as sample_time, is as often that of a column.
        if (lenient or fields[name] not in rank) and not _is_one_number(value):
            continue
        number = as_real(value, name)
        if not number.size or (number == -1).all():  # −1 is MATLAB's "unspecified"
            continue
        if number.size != 1 or not 0 <= number.item() < np.inf:
            raise InputError("must be one positive number", name)
        return 1 / number.item() if kind == "rate" and number.item() else number.item()
    return None


def _is_one_number(value: object) -> bool:
    array = np.asarray(value, object if isinstance(value, list) and len(value) != 1 else None)
    return array.size == 1 and array.dtype.kind in "fiu"


def _from_npz(file: IO[bytes]) -> Variables | None:
    with parsing(".npz (pickled data is never loaded)"):
        entries = zipfile.ZipFile(file).infolist()
        require_small(sum(entry.file_size for entry in entries))
        if not all(entry.filename.endswith(".npy") for entry in entries):
            return None
        file.seek(0)
        return dict(np.load(file, allow_pickle=False))


def _from_mat(file: IO[bytes]) -> Variables:
    import scipy.io
    import scipy.sparse

    def unpacked(value: "np.ndarray | scipy.sparse.spmatrix") -> object:
        if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabObject):
            return OBJECT
        if scipy.sparse.issparse(value):
            require_small(8 * value.shape[0] * value.shape[1])
            return value.toarray()  # type: ignore[union-attr]
        if value is None or not (value.dtype.names or value.dtype.kind == "O"):
            return value
        elements = np.ravel(value, order="F")[:MOST_ELEMENTS]
        if fields := value.dtype.names:
            return tuple({name: unpacked(one[name]) for name in fields} for one in elements)
        return tuple(map(unpacked, elements))

    loaded = scipy.io.loadmat(file)
    return _flattened({k: unpacked(v) for k, v in loaded.items() if not k.startswith("__")}, "")


def _by_columns(content: object) -> object:
    """A JSON list of records, or pandas' {column: {row: value}}, as a list for each column."""
    if isinstance(content, dict) and all(isinstance(one, dict) for one in content.values()):
        rows = list(dict.fromkeys(row for column in content.values() for row in column))
        if len(rows) > 1 and all(row.isdecimal() and len(row) < 10 for row in rows):
            columns = {name: [one.get(row) for row in rows] for name, one in content.items()}
            return {"index": list(map(int, rows))} | columns
    if isinstance(content, list) and content and all(isinstance(one, dict) for one in content):
        keys = dict.fromkeys(key for record in content for key in record)
        return {key: [record.get(key, np.nan) for record in content] for key in keys}
    return content


def _flattened(value: object, name: str) -> Variables:
    """Nested dicts and tuples as one dict."""
    if isinstance(value, tuple):
        parts = {
            f"{name}({number})" if len(value) > 1 else name: entry
            for number, entry in enumerate(value, 1)
        }
    elif isinstance(value, dict):
        parts = {f"{name}.{key}" if name else key: entry for key, entry in value.items()}
    else:
        return {name: value}
    return {k: v for key, entry in parts.items() for k, v in _flattened(entry, key).items()}
