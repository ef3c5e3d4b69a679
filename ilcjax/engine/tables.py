"""Between the engine's columns of codes and Arrow tables of words."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ilcjax.core.status import STATUS_WORDS
from ilcjax.metrics.column import Columns, Row
from ilcjax.metrics.columns import COLUMNS

WORDS: dict[str, Sequence[str]] = {
    name: column.words for name, column in COLUMNS.items() if column.words
} | {"status": STATUS_WORDS}
_COUNTS = {name for name, column in COLUMNS.items() if column.kind == "count"}


def to_arrow(table: Columns) -> pa.Table:
    """Columns of words are dictionaries, and a missing count is null."""
    arrays = {}
    for name, column in table.items():
        if name in WORDS:
            arrays[name] = pa.DictionaryArray.from_arrays(column, WORDS[name])
        elif name != "detail":
            arrays[name] = pa.array(column, mask=column < 0 if name in _COUNTS else None)
    return pa.table(arrays)


def spelled_out(table: pa.Table) -> pa.Table:
    """With plain strings in place of dictionaries."""
    fields = [
        (field.name, pa.string() if pa.types.is_dictionary(field.type) else field.type)
        for field in table.schema
    ]
    return table.cast(pa.schema(fields))


def from_arrow(table: pa.Table) -> Columns:
    """A missing number becomes NaN."""
    return {
        name: _codes(column.combine_chunks(), WORDS[name]) if name in WORDS else column.to_numpy()
        for name, column in zip(table.column_names, table.columns)
    }


def first_row(table: Columns) -> Row:
    """With words for codes, and None for a missing count."""
    return dict(to_arrow(table).slice(0, 1).to_pylist()[0])


def _codes(array: pa.Array, words: Sequence[str]) -> np.ndarray:
    array = array.dictionary_encode()
    codes = np.array([words.index(word) for word in array.dictionary.to_pylist()], np.int8)
    return codes[array.indices.to_numpy()]
