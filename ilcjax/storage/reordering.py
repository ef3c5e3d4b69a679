"""Putting chunks that were computed along one axis into the order of the table's rows.

Each chunk has a few rows from all over the table. So its results are spread into temporary files, a
fixed number of bytes for each row, and those are then read in order. Only one chunk is in memory.
"""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa

from ilcjax.engine.space import Space, spans_of
from ilcjax.metrics.columns import COUNTS
from ilcjax.storage.arrow import from_arrow, to_arrow

GROUP_ROWS = 65_536


def in_row_order(
    chunks: Iterator[pa.Table], space: Space, along: str, scratch: Path
) -> Iterator[pa.Table]:
    """Yield the table in groups of rows.

    Args:
        chunks: All its rows, with the axis `along` fastest.
        space: The sweep's space, from which the parameters' columns are made again.
        along: That axis.
        scratch: A folder for the temporary files.

    Yields:
        The groups, in order.
    """
    files: dict[str, IO[bytes]] = {}
    types: dict[str, np.dtype] = {}
    start = 0
    with ExitStack() as stack:
        for chunk in chunks:
            rows = space.rows_in(range(start, start + len(chunk)), along)
            start += len(chunk)
            order = np.argsort(rows, kind="stable")
            rows = rows[order]
            runs = np.flatnonzero(np.diff(rows, prepend=-2) != 1)
            pieces = list(zip(rows[runs].tolist(), runs.tolist(), [*runs[1:].tolist(), len(rows)]))
            for name, column in from_arrow(chunk, space.labels).items():
                if name not in space.swept:
                    if name in COUNTS:  # a missing one was read as NaN
                        column = np.nan_to_num(column, nan=-1).astype(np.int64)
                    if name not in files:
                        files[name] = stack.enter_context(tempfile.TemporaryFile(dir=scratch))
                    content, width = column[order].tobytes(), column.itemsize
                    for row, first, end in pieces:
                        files[name].seek(row * width)
                        files[name].write(content[first * width : end * width])
                types[name] = column.dtype
        for file in files.values():
            file.seek(0)
        for span in spans_of(space.size, GROUP_ROWS):
            table = space.values(space.rows_in(span))
            for name, file in files.items():
                table[name] = np.frombuffer(
                    file.read(len(span) * types[name].itemsize), types[name]
                )
            yield to_arrow({name: table[name].astype(types[name]) for name in types}, space.labels)
