"""Between the engine's columns of codes and Arrow tables of words."""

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
            arrays[name] = pa.array(_WORDS[name]).take(pa.array(column))
        elif name != "detail":
            arrays[name] = pa.array(column, mask=column < 0 if name in columns.COUNTS else None)
    return pa.table(arrays)


def from_arrow(table: pa.Table | pa.RecordBatch) -> Columns:
    import pyarrow.compute as pc

    found = {}
    for name, column in zip(table.column_names, table.columns):
        if name in _WORDS:
            column = pc.index_in(column.cast(pa.string()), pa.array(_WORDS[name]))
        found[name] = np.asarray(column.to_numpy(zero_copy_only=False))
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
