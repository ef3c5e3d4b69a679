"""A sweep's table on disk: one Parquet part per finished chunk, joined when all are there."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from ilcjax.engine import cluster, tables
from ilcjax.engine.folder import PARTS, Folder
from ilcjax.engine.job import Job, Progress, spans_of
from ilcjax.files.writing import atomically, remove_leftovers
from ilcjax.metrics.column import Columns

if TYPE_CHECKING:
    from distributed import Client

SAMPLES = "samples.parquet"


def fill(
    folder: Folder, job: Job, client: "Client | None", progress: Progress, resumed: Progress
) -> None:
    """Compute the chunks that the folder lacks, and join them into the table."""
    size, directory = job.space.size, folder.path / PARTS
    if _row_count(folder.path / SAMPLES) == size:
        resumed(size)
    else:
        chunk_rows = folder.record.get("chunk_rows") or job.chunk_rows
        folder.record |= {
            "chunk_rows": chunk_rows,
            "rows": size,
            "shift": job.template.shift,
            "space": job.space.description(),
            "finished": False,
        }
        folder.save()
        directory.mkdir(exist_ok=True)
        remove_leftovers(directory)
        done = {
            start
            for file in parts(folder.path)
            for start in [int(file.stem.removeprefix("part-"))]
            if _row_count(file) == min(chunk_rows, size - start)
        }
        resumed(sum(min(chunk_rows, size - start) for start in done))
        spans = spans_of(size, chunk_rows, done)
        results = (
            cluster.chunks(job, client, spans, progress) if client else job.chunks(spans, progress)
        )
        for span, table in results:
            with atomically(_part(folder.path, span.start)) as file:
                arrow = tables.to_arrow(table, job.space.labels)
                with _writer(file, arrow.schema) as writer:
                    writer.write_table(arrow)
        _join(folder.path, spans_of(size, chunk_rows))
    folder.record["finished"] = True
    folder.save()
    for part in parts(folder.path):
        part.unlink()
    if directory.exists() and not any(directory.iterdir()):
        directory.rmdir()


def parts(path: Path) -> list[Path]:
    return sorted((path / PARTS).glob("part-" + "[0-9]" * 12 + ".parquet"))


def row_groups(path: Path) -> Iterator[pa.Table]:
    """The finished table, a chunk at a time."""
    with _open(path / SAMPLES) as file:
        for index in range(file.num_row_groups):
            yield file.read_row_group(index, use_threads=False)


def batches(path: Path, labels: tables.Labels) -> Iterator[Columns]:
    return (tables.from_arrow(table, labels) for table in row_groups(path))


def export_csv(path: Path, labels: tables.Labels) -> None:
    schema = pq.read_schema(path / SAMPLES)
    # Our own words need no quotes, but the names of a user's cases may.
    quoting = "needed" if labels else "none"
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
    cells = {name: [_as_text_cell(label) for label in labels[name]] for name in labels}
    with atomically(path / "samples.csv") as file:
        file.write((",".join(schema.names) + "\n").encode())
        for table in row_groups(path):
            for name, column in tables.from_arrow(table.select(list(labels)), labels).items():
                text = pa.DictionaryArray.from_arrays(column, cells[name])
                table = table.set_column(schema.get_field_index(name), name, text)
            pyarrow.csv.write_csv(tables.spelled_out(table), file, options)


def _as_text_cell(label: str) -> str:
    """A spreadsheet would run a name such as "=A1" as a formula. One such as "-20 C" is safe."""
    return f"'{label}" if re.match(r"[=@]|[+-](?![\w .%°]*$)", label) else label


def _part(path: Path, start: int) -> Path:
    return path / PARTS / f"part-{start:012d}.parquet"


def _writer(file: IO[bytes], schema: pa.Schema) -> pq.ParquetWriter:
    """Without Arrow's schema in the file, a dictionary of words is read back as plain strings."""
    words = [field.name for field in schema if pa.types.is_dictionary(field.type)]
    return pq.ParquetWriter(
        file, schema, use_dictionary=words, compression="snappy", store_schema=False
    )


def _open(file: Path) -> pq.ParquetFile:
    metadata = pq.read_metadata(file)
    words = [column.name for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
    return pq.ParquetFile(file, metadata=metadata, read_dictionary=words)


def _row_count(file: Path) -> int | None:
    try:
        return int(pq.read_metadata(file).num_rows)
    except (OSError, pa.ArrowInvalid):
        return None


def _join(path: Path, spans: Iterator[range]) -> None:
    with _open(_part(path, 0)) as first:
        schema = first.schema_arrow
    with atomically(path / SAMPLES) as file, _writer(file, schema) as writer:
        for span in spans:
            with _open(_part(path, span.start)) as part:
                writer.write_table(part.read(use_threads=False))
