"""A sweep's table on disk, with one row for each sample.

Each finished chunk is stored at once as a part, so an interrupted sweep computes only the chunks
that it lacks. At the end the parts' bytes are joined in row order into `samples.parquet`, whose
checksum goes into the manifest. The table is written and read one row group at a time, so it need
not fit in memory.
"""

import errno
import hashlib
import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from ilcjax.core.aliases import Progress
from ilcjax.core.errors import InputError
from ilcjax.engine.space import Space, spans_of
from ilcjax.files.writing import atomically
from ilcjax.metrics.columns import Columns
from ilcjax.storage.arrow import Labels, from_arrow, spelled_out, to_arrow
from ilcjax.storage.folder import Folder
from ilcjax.storage.joining import form_of, joined
from ilcjax.storage.manifest import MANIFEST, Manifest, Record
from ilcjax.storage.parts import Parts
from ilcjax.storage.reordering import GROUP_ROWS, in_row_order
from ilcjax.storage.threads import side_by_side

SAMPLES = "samples.parquet"
EVIDENCE = {
    "measured_bound": "the test on the measured response",
    "robust_norm2": "the bound over the error band",
    "robust": "the verdict over the error band",
    "expected_final": "the expected error under noise",
}


class SweepSource(NamedTuple):
    """What storage needs to know of a sweep. Where its rows are computed is up to the caller.

    Attributes:
        space: The parameter space.
        shift: The output's shift, for the manifest.
        evidence: The columns that can veto or rank a design, which a stored table must have.
        chunk_rows: The size of a chunk, unless the folder holds parts of another size.
        compute: Given spans of rows, yields each with its file from `as_part`, in any order. Its
            second argument is the axis that is fastest in their numbering.
        recall: Is given the spans that are already stored, with their columns, and that axis.
        along: That axis, unless the folder holds parts in another order.
    """

    space: Space
    shift: int
    evidence: tuple[str, ...]
    chunk_rows: int
    compute: Callable[[Iterator[range], str | None], Iterator[tuple[range, bytes]]]
    recall: Callable[[Iterator[tuple[range, Columns]], str | None], None]
    along: str | None = None


def fill(folder: Folder, source: SweepSource, resumed: Progress) -> Path:
    """Compute the chunks that the folder lacks, and join them into one table.

    Args:
        folder: The open result folder.
        source: The sweep.
        resumed: Called once, with the number of rows that were already there.

    Returns:
        The table's path, which is valid until the folder is committed.
    """
    record, size, table = folder.record, source.space.size, folder.path / SAMPLES
    record |= {"rows": size, "shift": source.shift, "space": source.space.description()}
    was_joined = record["finished"] or "samples_sha256" in record
    is_intact = was_joined and SAMPLES in record["files"] and _is_intact(table, record)
    if is_intact and not _lacking(table, source):
        if "samples_sha256" not in record:
            record["samples_sha256"] = _checksum(table)
        folder.keep(record["files"] if record["finished"] else [SAMPLES])
        resumed(size)
        source.recall(_numbered(batches(table, source.space.labels)), None)
        return table
    if record["finished"]:
        fault = f"lacks {_lacking(table, source)}" if is_intact else "is damaged or missing"
        warnings.warn(f"{table} {fault}, so it is computed again", stacklevel=1)
    if record["finished"] or "chunk_rows" not in record:
        record["chunk_rows"] = source.chunk_rows
        record.pop("along", None)
        if source.along:
            record["along"] = source.along
    chunk_rows, along = record["chunk_rows"], record.get("along")
    if along not in (None, *source.space.grids):
        raise InputError("is not an axis of this study", "along", str(folder.path / MANIFEST))
    parts = folder.begin_parts()
    done = _intact_parts(parts, size, chunk_rows)
    done = {start for start in done if not _lacking(parts.file(start), source)}
    resumed(sum(min(chunk_rows, size - start) for start in done))

    def stored(start: int) -> tuple[range, Columns]:
        rows = _decoded(_read_part(parts, start))
        return range(start, start + len(rows)), from_arrow(rows, source.space.labels)

    source.recall(side_by_side(stored, sorted(done), chunk_rows), along)
    for span, content in source.compute(spans_of(size, chunk_rows, done), along):
        parts.write(span.start, content)
    contents: Iterator[bytes]
    contents = (_read_part(parts, span.start) for span in spans_of(size, chunk_rows))
    if along:
        groups = in_row_order(map(_decoded, contents), source.space, along, parts.directory)
        contents = side_by_side(encoded, groups, GROUP_ROWS)
    table, checksum = folder.file(SAMPLES), hashlib.sha256()
    with atomically(table) as file:
        for piece in joined(_in_one_form(contents), parts.directory):
            file.write(piece)
            checksum.update(piece)
    record["samples_sha256"] = checksum.hexdigest()
    return table


def as_part(chunk: Columns, labels: Labels) -> tuple[bytes, Columns]:
    """Return a chunk's Parquet file, and its columns as they will be read from that."""
    rows = to_arrow(chunk, labels)
    return encoded(rows), from_arrow(rows, labels)


def encoded(rows: pa.Table) -> bytes:
    """Return a chunk as a Parquet file."""
    content = io.BytesIO()
    with _writer(content, rows.schema) as writer:
        writer.write_table(rows)
    return content.getvalue()


def checked_files(path: Path, record: Record) -> list[Path]:
    """Return a stored sweep's table, or the parts that it has so far.

    A damaged table is refused, and damaged parts are left out with a warning.
    """
    parts, table = Parts.of(path, record), path / SAMPLES
    if record["finished"] or parts is None:
        if not table.exists():
            return []
        if not _is_intact(table, record):
            cause = "is damaged, or was changed; run the sweep again, which computes it anew"
            raise InputError(cause, file=str(table))
        return [table]
    starts = parts.starts()
    if "parts" in record:
        intact = [start for start in starts if parts.read(start) is not None]
    else:  # a record that does not name its subfolder has no checksums
        intact = [start for start in starts if _is_readable(parts.file(start))]
    if len(intact) < len(starts):
        _warn_of_parts(parts, len(starts) - len(intact), "left out")
    return [parts.file(start) for start in intact]


def finished_sweep(path: Path, first: int = 0) -> tuple[Space, list[str], Iterator[Columns]]:
    """Return a stored sweep's space, the names of its gains, and its chunks from row `first`."""
    record = Manifest.read(path).commands.get("sweep", {})
    files = checked_files(path, record) if record.get("finished") else []
    if not files:
        raise InputError("holds no finished sweep", file=str(path))
    space = _space(record, pq.read_metadata(files[0]).num_rows)
    if space is None:
        cause = "is missing or damaged; run the sweep again, which restores it"
        raise InputError(cause, "space", str(path / MANIFEST))
    return space, record.get("gains", []), batches(files[0], space.labels, first)


def _space(record: Record, rows: int) -> Space | None:
    """Return the recorded space, or None unless it has that many rows and numeric values."""
    with suppress(LookupError, TypeError, ValueError, AttributeError, ArithmeticError):
        space = Space.described(record["space"])
        nominals = [axis.get("nominal", 0) for axis in record["space"]["axes"].values()]
        numbers = [*nominals, *space.point(rows - 1).values()]
        if space.size == rows and all(isinstance(number, int | float) for number in numbers):
            return space
    return None


def row_groups(table: Path, first: int = 0) -> Iterator[pa.Table]:
    """Yield a Parquet file's row groups as Arrow tables, without the rows before `first`."""
    with _open(table) as file:
        for index in range(file.num_row_groups):
            rows = file.metadata.row_group(index).num_rows
            if first < rows:
                yield file.read_row_group(index, use_threads=False).slice(first)
            first = max(first - rows, 0)


def batches(table: Path, labels: Labels, first: int = 0) -> Iterator[Columns]:
    """Return an iterator over a table's row groups from row `first`, as the engine's columns."""
    return (from_arrow(group, labels) for group in row_groups(table, first))


def export_csv(source: Path, target: Path, labels: Labels) -> None:
    """Write the Parquet table `source` as CSV. `labels` has the names of the cases, by axis."""
    schema = pq.read_schema(source)
    # Our own words need no quotes, but the names of a user's cases may.
    quoting = "needed" if labels else "none"
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
    cells = {name: [_as_text_cell(label) for label in labels[name]] for name in labels}
    with atomically(target) as file:
        file.write((",".join(schema.names) + "\n").encode())
        for table in row_groups(source):
            for name, column in from_arrow(table.select(list(labels)), labels).items():
                text = pa.DictionaryArray.from_arrays(column, cells[name])
                table = table.set_column(schema.get_field_index(name), name, text)
            pyarrow.csv.write_csv(spelled_out(table), file, options)


def _as_text_cell(label: str) -> str:
    """Escape a name such as "=A1", which a spreadsheet would run. One such as "-20 C" is safe."""
    return f"'{label}" if re.match(r"[=@]|[+-](?![\w .%°]*$)", label) else label


def _writer(file: IO[bytes], schema: pa.Schema) -> pq.ParquetWriter:
    """Return a writer that omits Arrow's schema, so that other programs read words as strings."""
    words = [field.name for field in schema if pa.types.is_dictionary(field.type)]
    return pq.ParquetWriter(
        file, schema, use_dictionary=words, compression="snappy", store_schema=False
    )


def _open(file: Path | pa.BufferReader) -> pq.ParquetFile:
    """Open a Parquet file so that its columns of words are read as dictionaries."""
    metadata = pq.read_metadata(file)
    words = [column.name for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
    return pq.ParquetFile(file, metadata=metadata, read_dictionary=words)


def _checksum(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def _is_intact(table: Path, record: Record) -> bool:
    if "samples_sha256" not in record:
        return _is_readable(table, record.get("rows"))
    return table.is_file() and _checksum(table) == record["samples_sha256"]


def _lacking(file: Path, source: SweepSource) -> str:
    """Return in words the evidence that stored rows lack, or an empty string."""
    stored = pq.read_schema(file).names
    return " and ".join(EVIDENCE[name] for name in source.evidence if name not in stored)


def _is_readable(file: Path, rows: int | None = None) -> bool:
    """Return whether a file without a checksum decodes, and has `rows` rows if that is given."""
    try:
        found = 0
        for group in row_groups(file):
            group.validate(full=True)
            found += group.num_rows
    except (OSError, ValueError, pa.ArrowException):
        return False
    return rows in (None, found)


def _intact_parts(parts: Parts, size: int, chunk_rows: int) -> set[int]:
    """Return the first rows of the chunks that need not be computed again."""
    starts = parts.starts()
    intact = set()
    for start in starts:
        content = parts.read(start) if start % chunk_rows == 0 else None
        if content is None:
            continue
        if pq.read_metadata(pa.BufferReader(content)).num_rows == min(chunk_rows, size - start):
            intact.add(start)
    if len(intact) < len(starts):
        _warn_of_parts(parts, len(starts) - len(intact), "computed again")
    return intact


def _warn_of_parts(parts: Parts, count: int, outcome: str) -> None:
    which = f"{count:,} parts are damaged or have" if count > 1 else "1 part is damaged or has"
    outcome = f"{'they are' if count > 1 else 'it is'} {outcome}"
    warnings.warn(f"in {parts.directory}, {which} no checksum, so {outcome}", stacklevel=4)


def _read_part(parts: Parts, start: int) -> bytes:
    content = parts.read(start)
    if content is None:
        raise OSError(errno.EIO, "was damaged during the sweep", str(parts.file(start)))
    return content


def _decoded(content: bytes) -> pa.Table:
    with _open(pa.BufferReader(content)) as part:
        return part.read(use_threads=False)


def _numbered(chunks: Iterator[Columns]) -> Iterator[tuple[range, Columns]]:
    span = range(0)
    for chunk in chunks:
        span = range(span.stop, span.stop + len(chunk["status"]))
        yield span, chunk


def _in_one_form(contents: Iterator[bytes]) -> Iterator[bytes]:
    """Encode again any part that another release of pyarrow wrote in a way of its own."""
    first = encoded(_decoded(next(contents)))
    form = form_of(first)
    yield first
    for content in contents:
        yield content if form_of(content) == form else encoded(_decoded(content))
