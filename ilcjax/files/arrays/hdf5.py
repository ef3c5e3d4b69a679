"""HDF5 files: MATLAB's v7.3, Octave's, and plain ones."""

from typing import IO, TYPE_CHECKING

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.arrays.contents import MOST_ELEMENTS, OBJECT, require_small
from ilcjax.files.arrays.octave import range_values
from ilcjax.files.clock_names import sample_time_kind

if TYPE_CHECKING:
    import h5py

_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_LONGEST_TEXT = 1000
_SPARSE_PARTS = ("data", "ir", "jc")


def read_hdf5(file: IO[bytes], is_matlab: bool) -> object:
    """Groups are dicts, and cells and struct arrays are tuples.

    MATLAB and Octave store by columns, so their arrays are transposed. No one else's are.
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
                return tuple(dict(zip(fields, one)) for one in zip(*fields.values()))  # type: ignore[call-overload]
            for key in [key for key, value in fields.items() if isinstance(value, np.ndarray)]:
                fields |= {f"{key}.{name}": step for name, step in _sample_time(node[key]).items()}
            return _sample_time(node) | fields
        if node.external or node.is_virtual:
            raise InputError("keeps its data in other files")
        require_small(node.nbytes)
        if node.attrs.get("MATLAB_empty"):  # such a matrix is stored as its size
            return np.zeros((0, 0))
        if h5py.check_ref_dtype(node.dtype):
            references = np.ravel(node[()])[:MOST_ELEMENTS]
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


def _sample_time(node: "h5py.Group | h5py.Dataset") -> dict[str, object]:
    return {name: node.attrs[name] for name in node.attrs if sample_time_kind(name)}


def _scaled(stored: np.ndarray, node: "h5py.Dataset") -> np.ndarray:
    """netCDF and its kin store counts, and say in attributes what they are worth."""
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
    """Octave stores text as numbers, and ranges, sparse matrices and cells as groups of parts."""
    if isinstance(value, np.ndarray) and kind.endswith("string"):
        return value.astype(np.uint8).tobytes()[:_LONGEST_TEXT].decode(errors="replace")
    if not isinstance(value, dict):
        return value
    if kind.endswith("range"):
        return range_values(*(float(value[key]) for key in ("base", "limit", "increment")))
    if kind.startswith("sparse"):
        parts = (np.ravel(value[key]) for key in ("data", "ridx", "cidx"))
        return _dense((int(value["nr"]), int(value["nc"])), *parts)
    if kind == "cell":  # its elements are _0, _1, …, with leading zeros
        return tuple(value[key] for key in sorted(value) if key != "dims")
    if kind == "struct":
        return tuple(dict(zip(value, one)) for one in zip(*value.values()))
    return value


def _sparse(node: "h5py.Group") -> np.ndarray:
    shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
    return _dense(shape, *(node[key][()] if key in node else np.empty(0) for key in _SPARSE_PARTS))


def _dense(shape: tuple[int, int], *by_columns: np.ndarray) -> np.ndarray:
    """From a sparse matrix's values, their rows, and where each column starts among them."""
    import scipy.sparse

    require_small(8 * shape[0] * shape[1])
    if not by_columns[0].size:
        return np.zeros(shape)
    matrix = scipy.sparse.csc_array(by_columns, shape)
    matrix.check_format()
    return np.asarray(matrix.toarray())
