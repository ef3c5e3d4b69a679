"""Between the engine's columns of codes and Arrow tables of words.

Arrays go by way of their buffers: `pa.array` imports pandas, and a cast imports `pyarrow.compute`,
which together would take longer than a small sweep.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ilcjax.core.status import STATUS_WORDS
from ilcjax.metrics import columns
from ilcjax.metrics.verdicts import Columns

WORDS: dict[str, Sequence[str]] = {"region": columns.REGIONS, "status": STATUS_WORDS}


def to_arrow(table: Columns) -> pa.Table:
    """Columns of words are dictionaries."""
    arrays = {}
    for name, column in table.items():
        if name in WORDS:
            arrays[name] = pa.DictionaryArray.from_arrays(_numbers(column), _words(name))
        elif name != "detail":
            arrays[name] = _numbers(column, column >= 0 if name in columns.COUNTS else None)
    return pa.Table.from_arrays(list(arrays.values()), list(arrays))


def spelled_out(table: pa.Table) -> pa.Table:
    fields = [(f.name, pa.string() if f.name in WORDS else f.type) for f in table.schema]
    return table.cast(pa.schema(fields))


def from_arrow(table: pa.Table) -> Columns:
    """A missing number becomes NaN."""
    found = {}
    for name, column in zip(table.column_names, table.columns):
        array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        found[name] = _codes(array, WORDS[name]) if name in WORDS else _values(array)
    return found


def to_python(table: Columns, row: int = 0) -> dict[str, object]:
    """One row, with words for codes and None for a missing count."""
    found: dict[str, object] = {}
    for name, column in table.items():
        value = column[row].item()
        if name in WORDS:
            found[name] = WORDS[name][value]
        elif name != "detail":
            found[name] = None if name in columns.COUNTS and value < 0 else value
    return found


def _codes(array: pa.Array, words: Sequence[str]) -> np.ndarray:
    if not pa.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    codes = np.array([words.index(word) for word in array.dictionary.to_pylist()], np.int8)
    return codes[_values(array.indices)]


def _values(array: pa.Array) -> np.ndarray:
    valid, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))

    def flags(buffer: pa.Buffer) -> np.ndarray:
        return np.unpackbits(np.frombuffer(buffer, np.uint8), bitorder="little")[rows].view(bool)

    if array.type == pa.bool_():
        values = flags(data)
    else:
        gapless = pa.Array.from_buffers(array.type, len(array), [None, data], offset=array.offset)
        values = np.from_dlpack(gapless)
    return np.where(flags(valid), values, np.nan) if array.null_count else values


def _numbers(values: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    def buffer(array: np.ndarray) -> pa.Buffer:
        packed = np.packbits(array, bitorder="little") if array.dtype == bool else array
        return pa.py_buffer(np.ascontiguousarray(packed))

    buffers = [None if valid is None else buffer(valid), buffer(values)]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _words(name: str) -> pa.Array:
    words = WORDS[name]
    offsets = np.cumsum([0, *map(len, words)], dtype=np.int32)
    return pa.StringArray.from_buffers(
        len(words), *map(pa.py_buffer, (offsets, "".join(words).encode()))
    )
