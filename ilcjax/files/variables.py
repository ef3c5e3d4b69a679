"""Named arrays from .mat, .npz, .npy and .json files. Nothing is unpickled."""

import io
import json
import zipfile
from typing import TYPE_CHECKING

import numpy as np

from ilcjax.core import size_limits
from ilcjax.core.errors import InputError
from ilcjax.files.reading import TYPOGRAPHY, decode, parsing

if TYPE_CHECKING:
    import h5py

# Whatever the file holds; `as_real` checks it. A struct's fields are named "struct.field".
Variables = dict[str, object]

OBJECT = object()  # stands for a MATLAB object, whose content cannot be read
EXPORT_ADVICE = (
    "holds a MATLAB object, such as ss or tf, which only MATLAB can open. Export its matrices: "
    "[A,B,C,D,Ts] = ssdata(sys); save('plant.mat','A','B','C','D','Ts')"
)
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


def read_variables(content: bytes, suffix: str) -> Variables | None:
    """None if the content is in none of these formats."""
    if content.startswith(b"\x93NUMPY"):
        with parsing(".npy (pickled data is never loaded)"):
            array = np.load(io.BytesIO(content), allow_pickle=False)
        return {name: array[name] for name in array.dtype.names or ()} or {"": array}
    if content.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(content)):
        return _from_npz(content)
    if b"\x89HDF\r\n" in content[:1040]:
        with parsing("a MATLAB v7.3 file"):
            return _from_hdf5(content)
    if content.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in content[:20]):
        with parsing("a MATLAB file"):
            return _from_mat(content)
    if suffix == ".json":
        with parsing("JSON"):
            return _flattened(json.loads(decode(content).translate(TYPOGRAPHY)), "")
    return None


def as_real(value: object, name: str) -> np.ndarray:
    if value is OBJECT:
        raise InputError(EXPORT_ADVICE, name)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c" and not array.imag.any():
            array = array.real
        if array.dtype.kind not in "fiub":
            raise ValueError
    except ValueError:
        raise InputError("must hold real numbers, in rows of equal length", name) from None
    return array.astype(float)


def stated_sample_time(variables: Variables) -> float | None:
    """From Ts, dt or the rate fs. It is 0 for a continuous system, as in MATLAB."""
    for wanted in ("ts", "dt", "fs"):
        for name, value in variables.items():
            if name.rpartition(".")[2].lower() != wanted or value is None:
                continue
            number = as_real(value, name)
            if not number.size or (number == -1).all():  # −1 is MATLAB's "unspecified"
                continue
            if number.size != 1 or not 0 <= number.item() < np.inf:
                raise InputError("must be one positive number", name)
            return 1 / number.item() if wanted == "fs" and number.item() else number.item()
    return None


def _from_npz(content: bytes) -> Variables | None:
    with parsing(".npz (pickled data is never loaded)"):
        entries = zipfile.ZipFile(io.BytesIO(content)).infolist()
        _require_small(sum(entry.file_size for entry in entries))
        if not all(entry.filename.endswith(".npy") for entry in entries):
            return None
        return dict(np.load(io.BytesIO(content), allow_pickle=False))


def _from_mat(content: bytes) -> Variables:
    import scipy.io
    import scipy.sparse

    def unpacked(value: "np.ndarray | scipy.sparse.spmatrix") -> object:
        if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabObject):
            return OBJECT
        if scipy.sparse.issparse(value):
            _require_small(8 * value.shape[0] * value.shape[1])
            return value.toarray()  # type: ignore[union-attr]
        if value.dtype.names and value.size == 1:
            return {name: unpacked(value[name].item()) for name in value.dtype.names}
        return value

    loaded = scipy.io.loadmat(io.BytesIO(content))
    return _flattened({k: unpacked(v) for k, v in loaded.items() if not k.startswith("__")}, "")


def _from_hdf5(content: bytes) -> Variables:
    import h5py
    import scipy.sparse

    def unpacked(node: "h5py.Group | h5py.Dataset") -> object:
        kind = node.attrs.get(
            "MATLAB_class", "struct" if isinstance(node, h5py.Group) else "double"
        )
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            _require_small(8 * shape[0] * shape[1])
            if "data" not in node:
                return np.zeros(shape)
            matrix = scipy.sparse.csc_array(
                (node["data"][()], node["ir"][()], node["jc"][()]), shape
            )
            matrix.check_format()
            return matrix.toarray()
        if kind == "struct" and isinstance(node, h5py.Group):
            # Links are not followed, as they can lead to other files.
            own = [k for k in node if isinstance(node.get(k, getlink=True), h5py.HardLink)]
            return {name: unpacked(node[name]) for name in own if not name.startswith("#")}
        is_word = kind == "char" and isinstance(node, h5py.Dataset) and node.size < 100
        if not (is_word or kind.startswith(_NUMERIC_CLASSES)):
            return kind if kind in ("char", "cell") else OBJECT
        if node.external or node.is_virtual:
            raise InputError("keeps its data in other files")
        if is_word:
            return "".join(map(chr, np.ravel(node[()])))
        _require_small(node.nbytes)
        # MATLAB stores by columns, complex numbers as pairs, and an empty matrix as its size.
        if node.dtype.names == ("real", "imag"):
            return np.asarray(node["real"] + 1j * node["imag"]).T
        return np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else np.asarray(node[()]).T

    with h5py.File(io.BytesIO(content), "r") as file:
        return _flattened(unpacked(file), "")


def _flattened(value: object, name: str) -> Variables:
    """Nested dicts as one, with their keys joined by dots."""
    if not isinstance(value, dict):
        return {name: value}
    prefix = f"{name}." if name else ""
    return {
        k: v for key, entry in value.items() for k, v in _flattened(entry, prefix + key).items()
    }


def _require_small(size: int) -> None:
    size_limits.require_within(size, size_limits.DATA_BYTES, "its unpacked size in bytes")
