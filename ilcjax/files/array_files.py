"""Reading the named arrays in MATLAB, Octave, NumPy, HDF5, JSON, Parquet and TDMS files.

A format is recognised by the file's first bytes, and only JSON and old MATLAB files by the suffix.
`read_variables` gives one flat dictionary, in which a struct's fields are named "struct.field" and
the elements of a struct array or a cell array "name(1)", "name(2)", … Parquet and TDMS hold ordered
columns, which `read_columns` gives as a list. `matlab_objects` opens the objects in a .mat file.

A file is only data: nothing is unpickled, and no link to another file is followed. The unpacked
size of sparse matrices, ranges, .npz archives, HDF5 datasets and Parquet tables is checked
beforehand.
"""

import json
import logging
import math
import re
import zipfile
from collections import deque
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np

from ilcjax.core import size_limits
from ilcjax.core.errors import InputError
from ilcjax.files.clocks import DEFAULT_STEP, sample_time_kind
from ilcjax.files.matlab_objects import OBJECT, System, read_objects
from ilcjax.files.reading import TYPOGRAPHY, decode, parsing

if TYPE_CHECKING:
    import h5py


# These bound the time spent on parts that are seldom signals: the elements that are read of a cell
# array or a struct array, and the characters of a text.
_MOST_CELLS = 10_000
_LONGEST_TEXT = 1000
_START_BYTES = 1040  # HDF5's signature may follow a header of 512 or 1,024 bytes
EXPORT_ADVICE = (
    "holds a MATLAB object that cannot be read as a model. Export its matrices: "
    "[A,B,C,D,Ts] = ssdata(sys); save('plant.mat','A','B','C','D','Ts')"
)

Variables = dict[str, object]  # a value is whatever the file holds, until `as_real` checks it


class Channel(NamedTuple):
    """An array with time along one axis, and the labels that pick it. The first is its name.

    In a list of channels, a clock stands before the signals that it times.
    """

    labels: list[str]
    values: np.ndarray


def _require_small(size: int) -> None:
    size_limits.require_within(size, size_limits.DATA_BYTES, "its unpacked size in bytes")


def _struct_array(fields: dict[str, object]) -> tuple[dict[str, object], ...]:
    """Return a dict for each element, given a tuple of all the elements' values for each field."""
    return tuple(dict(zip(fields, element)) for element in zip(*fields.values()))  # type: ignore[call-overload]


def read_variables(file: IO[bytes], suffix: str) -> Variables | None:
    """Read all the variables of an array file.

    Args:
        file: The open file, which is left at its start.
        suffix: The file name's suffix, in lower case.

    Returns:
        The variables by name, or None if the file is in none of these formats.
    """
    file.seek(0)
    start = file.read(_START_BYTES)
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
            return _with_objects(_flattened(_read_hdf5(file, is_matlab), ""), file, True)
    if _is_octave_text(start):
        with parsing("Octave's text format"):
            return _flattened(_read_octave(decode(file.read())), "")
    if start.startswith(b"Octave-1-"):
        raise InputError("is in Octave's binary format; save it with -v7 instead")
    if start.startswith(b"\x1f\x8b"):
        raise InputError("is compressed with gzip; unpack it first")
    if start.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in start[:20]):
        with parsing("a MATLAB file"):
            return _with_objects(_from_mat(file), file, False)
    if suffix == ".json":
        with parsing("JSON"):
            content = json.loads(decode(file.read()).translate(TYPOGRAPHY))
            return _flattened(_json_columns(content), "")
    return None


def as_real(value: object, name: str) -> np.ndarray:
    """Return a variable as an array of floats, or refuse it under its `name`."""
    if value is OBJECT or isinstance(value, System):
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
    """Return the sample time in a variable such as Ts, dt or the rate fs.

    Args:
        variables: The file's variables.
        lenient: Whether to pass over a Ts, dt or fs that is not one number, and not refuse it.

    Returns:
        The sample time in seconds, 0 for a continuous system, or None if none is stated.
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
    if isinstance(value, list) and len(value) != 1:
        return False
    array = np.asarray(value)
    return array.size == 1 and array.dtype.kind in "fiu"


def _from_npz(file: IO[bytes]) -> Variables | None:
    """Return the arrays of an .npz file, or None for another zip archive such as a workbook."""
    with parsing(".npz (pickled data is never loaded)"):
        entries = zipfile.ZipFile(file).infolist()
        _require_small(sum(entry.file_size for entry in entries))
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
            _require_small(8 * value.shape[0] * value.shape[1])
            return value.toarray()  # type: ignore[union-attr]
        if value is None or not (value.dtype.names or value.dtype.kind == "O"):
            return value
        elements = np.ravel(value, order="F")[:_MOST_CELLS]
        if fields := value.dtype.names:
            return tuple({name: unpacked(one[name]) for name in fields} for one in elements)
        return tuple(map(unpacked, elements))

    loaded = scipy.io.loadmat(file)
    return _flattened({k: unpacked(v) for k, v in loaded.items() if not k.startswith("__")}, "")


def _with_objects(variables: Variables, file: IO[bytes], is_hdf5: bool) -> Variables:
    """Return a MATLAB file's variables, with the content of those objects that can be read."""
    plain = {name: value for name, value in variables.items() if value is not OBJECT}
    if len(plain) == len(variables):
        return variables
    try:
        with parsing("MATLAB objects"):
            if is_hdf5:
                _require_own_data(file)
            opened = _flattened(read_objects(file), "")
    except InputError:  # the plain arrays may be all that is wanted
        return variables
    added = {k: v for k, v in opened.items() if k not in plain and v is not None}
    return plain | added if added else variables


def _json_columns(content: object) -> object:
    """Turn a JSON list of records, or pandas' {column: {row: value}}, into a list per column."""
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
    """Return nested dicts and tuples as one dict, with each value under its full name."""
    if isinstance(value, tuple):
        parts = {
            f"{name}({number})" if len(value) > 1 else name: entry
            for number, entry in enumerate(value, 1)
        }
    elif isinstance(value, dict):
        parts = {f"{name}.{key}" if name else key: entry for key, entry in value.items()}
    else:
        return {name: value}
    variables: Variables = {}
    for key, entry in parts.items():
        variables |= _flattened(entry, key)
    return variables


# Parquet and TDMS


def read_columns(file: IO[bytes]) -> list[Channel] | None:
    """Return the columns of a Parquet or TDMS file, or None if the file is neither."""
    mark = file.read(4)
    file.seek(0)
    if mark == b"PAR1":
        with parsing("Parquet"):
            return _from_parquet(file)
    if mark == b"TDSm":
        with parsing("TDMS"):
            return _from_tdms(file)
    return None


def _from_parquet(file: IO[bytes]) -> list[Channel]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    source = pq.ParquetFile(file, page_checksum_verification=True)
    _require_small(8 * source.metadata.num_rows * source.metadata.num_columns)
    table, channels = source.read().flatten(), list[Channel]()
    for name, column in zip(table.column_names, table.columns):
        if pa.types.is_decimal(column.type):
            column = column.cast(pa.float64())
        values = column.to_numpy()
        if pa.types.is_nested(column.type):
            values = np.stack(values)
        # pandas stores its index last, and calls one without a name __index_level_0__.
        is_index = name.startswith("__index_level_")
        position = 0 if is_index else len(channels)
        channels.insert(position, Channel([] if is_index else [name], values))
    return channels


def _from_tdms(file: IO[bytes]) -> list[Channel]:
    """Return each channel, after a clock made from its waveform's increment if it has one."""
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    log_manager.set_level(logging.ERROR)
    source, channels = TdmsFile.read(file), []
    if source.file_status.incomplete_final_segment:
        raise InputError("is cut short: its last segment is incomplete")
    for group in source.groups():
        for channel in group.channels():
            values, properties = channel[:], channel.properties
            if "wf_increment" in properties and properties.get("wf_xunit_string", "s") == "s":
                steps = properties["wf_increment"] * np.arange(len(values))
                labels = ["time", DEFAULT_STEP] if properties["wf_increment"] == 1 else ["time"]
                channels.append(Channel(labels, properties.get("wf_start_offset", 0.0) + steps))
            channels.append(Channel([channel.name, f"{group.name}/{channel.name}"], values))
    return channels


# HDF5: MATLAB's v7.3, Octave's, and plain files

_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_SPARSE_PARTS = ("data", "ir", "jc")  # MATLAB's names for the values, rows and column starts


def _read_hdf5(file: IO[bytes], is_matlab: bool) -> object:
    """Return an HDF5 file's content, with groups as dicts, and cell and struct arrays as tuples.

    MATLAB and Octave store arrays by columns, so theirs are transposed, and no others are. An
    attribute that gives a sample time becomes a variable of its group or dataset.
    """
    import h5py

    def unpacked(node: "h5py.Group | h5py.Dataset", by_columns: bool) -> object:
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        by_columns = by_columns or bool(kind) or "OCTAVE_NEW_FORMAT" in node.attrs
        if "MATLAB_sparse" in node.attrs:
            return _sparse(node)
        if kind and not kind.startswith((*_NUMERIC_CLASSES, "char", "cell", "struct")):
            return OBJECT
        if "OCTAVE_EMPTY_MATRIX" in node.attrs:
            return np.zeros((0, 0))
        if isinstance(node, h5py.Group):
            # Links are not followed, as they can lead to other files.
            own = [k for k in node if isinstance(node.get(k, getlink=True), h5py.HardLink)]
            fields = {k: unpacked(node[k], by_columns) for k in own if not k.startswith("#")}
            if "OCTAVE_NEW_FORMAT" in node.attrs:
                return _from_octave(node["type"][()].decode(), fields["value"])
            if fields and not any("MATLAB_class" in node[k].attrs for k in fields) and kind:
                return _struct_array(fields)  # in which the fields have no class of their own
            for key in [key for key, value in fields.items() if isinstance(value, np.ndarray)]:
                fields |= {f"{key}.{name}": step for name, step in _sample_time(node[key]).items()}
            return _sample_time(node) | fields
        if node.external or node.is_virtual:
            raise InputError("keeps its data in other files")
        _require_small(node.nbytes)
        if node.attrs.get("MATLAB_empty"):  # such a matrix is stored as its size
            return np.zeros((0, 0))
        if h5py.check_ref_dtype(node.dtype):
            references = np.ravel(node[()])[:_MOST_CELLS]
            return tuple(unpacked(node.file[reference], True) for reference in references)
        if kind == "char":
            return "".join(map(chr, np.ravel(node[()])[:_LONGEST_TEXT]))
        if node.dtype.names == ("real", "imag"):
            values = np.asarray(node["real"] + 1j * node["imag"])
        elif node.dtype.names:
            return _sample_time(node) | {name: node[name] for name in node.dtype.names}
        else:
            values = _scaled(np.asarray(node[()]), node)
        return values.T if by_columns else values

    with h5py.File(file, "r") as root:
        return unpacked(root, is_matlab)


def _require_own_data(file: IO[bytes]) -> None:
    """Check the hidden groups too, which hold the objects, before a library reads all of them."""
    import h5py

    links: dict[str, object] = {}
    with h5py.File(file, "r") as root:
        root.visititems_links(links.__setitem__)
        if not all(isinstance(link, h5py.HardLink) for link in links.values()):
            raise InputError("keeps its data in other files")
        datasets = [node for name in links if isinstance(node := root[name], h5py.Dataset)]
        if any(node.external or node.is_virtual for node in datasets):
            raise InputError("keeps its data in other files")
        _require_small(sum(node.nbytes for node in datasets))


def _sample_time(node: "h5py.Group | h5py.Dataset") -> dict[str, object]:
    """Return the attributes whose names are those of a sample time or a rate."""
    return {name: node.attrs[name] for name in node.attrs if sample_time_kind(name)}


def _scaled(stored: np.ndarray, node: "h5py.Dataset") -> np.ndarray:
    """Apply netCDF's attributes: stored·scale_factor + add_offset, with NaN for _FillValue."""
    if stored.dtype.kind not in "fiu":
        return stored
    values = stored
    if "scale_factor" in node.attrs or "add_offset" in node.attrs:
        scale, offset = node.attrs.get("scale_factor", 1), node.attrs.get("add_offset", 0)
        values = stored.astype(float) * scale + offset
    if "_FillValue" in node.attrs:
        values = np.where(stored == node.attrs["_FillValue"], np.nan, values)
    return values


def _from_octave(kind: str, value: object) -> object:
    """Rebuild a value from Octave's HDF5, which has text as numbers, and other types as groups."""
    if isinstance(value, np.ndarray) and kind.endswith("string"):
        return value.astype(np.uint8).tobytes()[:_LONGEST_TEXT].decode(errors="replace")
    if not isinstance(value, dict):
        return value
    if kind.endswith("range"):
        return _range_values(*(float(value[key]) for key in ("base", "limit", "increment")))
    if kind.startswith("sparse"):
        parts = (np.ravel(value[key]) for key in ("data", "ridx", "cidx"))
        return _dense((int(value["nr"]), int(value["nc"])), *parts)
    if kind == "cell":  # its elements are _0, _1, …, with leading zeros
        return tuple(value[key] for key in sorted(value) if key != "dims")
    if kind == "struct":
        return _struct_array(value)
    return value


def _sparse(node: "h5py.Group") -> np.ndarray:
    shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
    return _dense(shape, *(node[key][()] if key in node else np.empty(0) for key in _SPARSE_PARTS))


def _dense(shape: tuple[int, int], *by_columns: np.ndarray) -> np.ndarray:
    """Return a sparse matrix as an array, given its values, their rows, and the column starts."""
    import scipy.sparse

    _require_small(8 * shape[0] * shape[1])
    if not by_columns[0].size:
        return np.zeros(shape)
    matrix = scipy.sparse.csc_array(by_columns, shape)
    matrix.check_format()
    return np.asarray(matrix.toarray())


# Octave's text format

_KEYWORD = re.compile(r"[#%] ([\w ]+): ?(.*)")


def _is_octave_text(start: bytes) -> bool:
    return bool(re.match(rb"(?:[#%] Created by Octave.*\s+)?[#%] name: .*\s+[#%] type: ", start))


def _read_octave(text: str) -> dict[str, object]:
    """Return the variables in Octave's text format, which is the default of its `save`.

    Each variable has lines such as "# name: y", "# type: matrix" and "# rows: 3", and then its
    numbers. A struct becomes a dict, and a cell array or a struct array a tuple.
    """
    lines = deque(text.split("\n"))
    variables = {}
    while _skip_to_keyword(lines):
        name, value = _octave_variable(lines)
        variables[name] = value
    return variables


def _range_values(base: float, limit: float, step: float) -> np.ndarray:
    """Return the values of base:step:limit, as Octave saves a range by these three numbers."""
    count = int((limit - base) / step + 1 + 1e-9)  # round-off must not lose the last value
    size_limits.require_within(8 * count, size_limits.DATA_BYTES, "its size in bytes")
    return base + step * np.arange(count)


def _octave_variable(lines: deque[str]) -> tuple[str, object]:
    """Consume one variable's lines, and return its name and value."""
    name, kind = _keyword(lines, "name"), _keyword(lines, "type").removeprefix("global ")
    if kind in ("string", "sq_string", "null_string", "null_sq_string"):
        return name, _octave_text(lines)
    if kind.endswith("range"):
        return name, _range_values(*_octave_numbers(lines)[:3].real)
    entries = int(_keyword(lines, "nnz")) if kind.startswith("sparse") else None
    shape, by_columns = _octave_shape(lines)
    if kind == "cell":
        return name, tuple(_octave_variable(lines)[1] for _ in range(math.prod(shape)))
    if kind in ("scalar struct", "struct"):
        fields = dict(_octave_variable(lines) for _ in range(int(_keyword(lines, "length"))))
        if kind == "scalar struct":
            return name, fields
        return name, _struct_array(fields)
    if not re.search(r"(?:scalar|matrix|bool)$", kind) or "permutation" in kind:
        raise InputError(f"is an Octave {kind}, which cannot be read; save plain arrays", name)
    size_limits.require_within(
        8 * math.prod(shape), size_limits.DATA_BYTES, "its size in bytes", name
    )
    numbers = _octave_numbers(lines)
    if entries is not None:
        matrix = np.zeros(shape, numbers.dtype)
        rows, columns, values = numbers.reshape(-1, 3).T
        matrix[rows.real.astype(int) - 1, columns.real.astype(int) - 1] = values
        return name, matrix
    if "diagonal" in kind:
        matrix = np.zeros(shape, numbers.dtype)
        np.fill_diagonal(matrix, numbers)
        return name, matrix
    return name, numbers.reshape(shape, order="F" if by_columns else "C")


def _octave_shape(lines: deque[str]) -> tuple[tuple[int, ...], bool]:
    """Consume a variable's shape, and return it with whether the numbers follow by columns."""
    if _next_keyword(lines) == "ndims":
        lines.popleft()
        return tuple(map(int, lines.popleft().split())), True
    if _next_keyword(lines) == "rows":
        return (int(_keyword(lines, "rows")), int(_keyword(lines, "columns"))), False
    return (1, 1), False


def _octave_text(lines: deque[str]) -> str:
    if _next_keyword(lines) != "elements":
        _octave_shape(lines)
        return lines.popleft()
    pieces = []
    for _ in range(int(_keyword(lines, "elements"))):
        length, piece = int(_keyword(lines, "length")), lines.popleft()
        while len(piece.encode()) < length:
            piece += "\n" + lines.popleft()
        pieces.append(piece)
    return "\n".join(pieces)


def _octave_numbers(lines: deque[str]) -> np.ndarray:
    words = []
    while lines and not _next_keyword(lines):
        line = lines.popleft()
        if not line.startswith(("#", "%")):
            words += line.split()
    if any(word.startswith("(") for word in words):
        return np.array([complex(*map(float, word.strip("()").split(","))) for word in words])
    return np.array(["nan" if word == "NA" else word for word in words], float)


def _next_keyword(lines: deque[str]) -> str:
    match = _KEYWORD.fullmatch(lines[0]) if lines else None
    return match[1] if match else ""


def _skip_to_keyword(lines: deque[str]) -> bool:
    while lines and (not lines[0].strip() or lines[0][2:].startswith("Created by")):
        lines.popleft()
    return bool(lines)


def _keyword(lines: deque[str], expected: str) -> str:
    """Consume a line "# keyword: value" with the expected keyword, and return its value."""
    if not _skip_to_keyword(lines) or _next_keyword(lines) != expected:
        raise ValueError(
            f"'# {expected}:' should come before {lines[0][:30] if lines else 'the end'}"
        )
    return lines.popleft().partition(":")[2].strip()
