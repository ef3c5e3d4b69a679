"""HDF5 files: MATLAB's v7.3, Octave's, and plain ones."""

from typing import IO, TYPE_CHECKING

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.arrays.contents import MOST_ELEMENTS, OBJECT, require_small

if TYPE_CHECKING:
    import h5py

_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_LONGEST_TEXT = 1000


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
        if isinstance(node, h5py.Group):
            # Links are not followed, as they can lead to other files.
            own = [k for k in node if isinstance(node.get(k, getlink=True), h5py.HardLink)]
            fields = {k: unpacked(node[k], by_columns) for k in own if not k.startswith("#")}
            if "OCTAVE_NEW_FORMAT" in node.attrs:
                return fields["value"]
            if fields and not any("MATLAB_class" in node[k].attrs for k in fields) and kind:
                return tuple(dict(zip(fields, one)) for one in zip(*fields.values()))  # type: ignore[call-overload]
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
            values = np.asarray(node[()])
        return values.T if by_columns else values

    with h5py.File(file, "r") as root:
        return unpacked(root, is_matlab)


def _sample_time(node: "h5py.Group | h5py.Dataset") -> dict[str, object]:
    return {name: node.attrs[name] for name in node.attrs if name.lower() in ("ts", "dt", "fs")}


def _sparse(node: "h5py.Group") -> np.ndarray:
    import scipy.sparse

    shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
    require_small(8 * shape[0] * shape[1])
    if "data" not in node:
        return np.zeros(shape)
    matrix = scipy.sparse.csc_array((node["data"][()], node["ir"][()], node["jc"][()]), shape)
    matrix.check_format()
    return np.asarray(matrix.toarray())
