"""Between the engine's columns of codes and Arrow tables of words.

Arrays are made from buffers, as `pa.array` imports pandas, which a command has no other use for.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ilcjax.metrics import columns
from ilcjax.metrics.verdicts import Columns
from ilcjax.status import STATUS_WORDS

_WORDS: dict[str, Sequence[str]] = {"region": columns.REGIONS, "status": STATUS_WORDS}


def to_arrow(table: Columns) -> pa.Table:
    arrays = {}
    for name, column in table.items():
        if name in _WORDS:
            arrays[name] = _words(name).take(_numbers(column))
        elif name != "detail":
            arrays[name] = _numbers(column, column >= 0 if name in columns.COUNTS else None)
    return pa.Table.from_arrays(list(arrays.values()), list(arrays))


def from_arrow(table: pa.Table) -> Columns:
    import pyarrow.compute as pc

    found = {}
    for name, column in zip(table.column_names, table.columns):
        if name in _WORDS:
            column = pc.index_in(column.cast(pa.string()), _words(name))
        array = column.combine_chunks()
        if array.null_count:
            array = pc.coalesce(array.cast(pa.float64()), _numbers(np.full(len(array), np.nan)))
        flags = array.type == pa.bool_()
        values = np.from_dlpack(array.cast(pa.uint8()) if flags else array)
        found[name] = values.astype(bool) if flags else values
    return found


def to_python(table: Columns, row: int = 0) -> dict[str, object]:
    """One row, with words for codes and None for a missing count."""
    found: dict[str, object] = {}
    for name, column in table.items():
        value = column[row].item()
        if name in _WORDS:
            found[name] = _WORDS[name][value]
        elif name != "detail":
            found[name] = None if name in columns.COUNTS and value < 0 else value
    return found


def _numbers(values: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    def buffer(array: np.ndarray) -> pa.Buffer:
        packed = np.packbits(array, bitorder="little") if array.dtype == bool else array
        return pa.py_buffer(np.ascontiguousarray(packed))

    buffers = [None if valid is None else buffer(valid), buffer(values)]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _words(name: str) -> pa.Array:
    words = _WORDS[name]
    offsets = np.cumsum([0, *map(len, words)], dtype=np.int32)
    return pa.StringArray.from_buffers(
        len(words), *map(pa.py_buffer, (offsets, "".join(words).encode()))
    )
