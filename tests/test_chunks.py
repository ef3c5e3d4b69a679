"""Chunks that are encoded and tallied apart, and then joined and merged."""

import io
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ilcjax as ilc
from ilcjax.core import process
from ilcjax.engine.parameters import Cases
from ilcjax.engine.space import Space, spans_of
from ilcjax.findings import tally
from ilcjax.findings.designs import UNSAFE
from ilcjax.findings.summary import StoredTable, Summary
from ilcjax.findings.tally import FAILS
from ilcjax.metrics.columns import ASYMPTOTIC, DIVERGENT, MONOTONIC
from ilcjax.storage import joining, table, threads, thrift
from ilcjax.storage.arrow import to_arrow


def pieces(count, rows, columns=1):
    rng = np.random.default_rng(0)
    return [
        to_arrow(
            {f"x{i}": rng.normal(size=rows) for i in range(columns)}
            | {"monotonic": rng.random(rows) < 0.5, "status": rng.integers(3, size=rows)}
        ).append_column("count", pa.array(np.arange(rows), mask=rng.random(rows) < 0.3))
        for _ in range(count)
    ]


def written(tables, **options):
    content = io.BytesIO()
    with pq.ParquetWriter(content, tables[0].schema, store_schema=False, **options) as writer:
        for one in tables:
            writer.write_table(one)
    return content.getvalue()


# A list of 15 or more has a longer header, and 200,000 rows take several pages.
@pytest.mark.parametrize(
    ("count", "rows", "columns"),
    [(1, 1, 1), (14, 3, 11), (15, 3, 12), (130, 9, 1), (2, 200_000, 1)],
)
def test_joined_files_are_what_pyarrow_would_write_whole(tmp_path, count, rows, columns):
    tables = pieces(count, rows, columns)
    found = b"".join(joining.joined((written([one]) for one in tables), tmp_path))
    expected = written(tables)
    ours, theirs = (pq.ParquetFile(io.BytesIO(content)) for content in (found, expected))
    assert ours.read().equals(theirs.read()) and ours.metadata.num_rows == count * rows
    for index in range(count):  # with the places of the pages, and their statistics
        assert (
            ours.metadata.row_group(index).to_dict() == theirs.metadata.row_group(index).to_dict()
        )


def test_files_of_several_groups_and_with_page_indexes_are_joined(tmp_path):
    tables = pieces(4, 50)
    files = [written(tables[:3], write_page_index=True), written(tables[3:], compression="none")]
    found = pq.ParquetFile(io.BytesIO(b"".join(joining.joined(files, tmp_path))))
    assert found.read().equals(pq.read_table(io.BytesIO(written(tables))))
    assert not found.metadata.row_group(1).column(0).has_offset_index


def test_a_part_of_another_form_is_encoded_again_and_other_columns_are_refused(tmp_path):
    rows = pa.table({"lead": pa.array([1, 2], pa.uint32())})
    files = [table.encoded(rows), written([rows])]
    pages, footer = joining._split(files[1])
    del footer[7]  # the columns' sort orders, which old writers leave out
    ending = thrift.encoded(footer)
    files[1] = b"PAR1" + pages + ending + len(ending).to_bytes(4, "little") + b"PAR1"
    with pytest.raises(ValueError, match="different columns"):
        list(joining.joined(files, tmp_path))
    found = b"".join(joining.joined(table._in_one_form(iter(files)), tmp_path))
    assert pq.read_table(io.BytesIO(found))["lead"].to_pylist() == [1, 2, 1, 2]
    files[1] = table.encoded(rows.rename_columns(["gain"]))
    with pytest.raises(ValueError, match="different columns"):
        list(joining.joined(table._in_one_form(iter(files)), tmp_path))


def test_thrift_by_hand():
    """Field 1 is −3, 2 is true, 40 a list of two flags, and 41 the text "ab"."""
    content = b"\x15\x05" + b"\x11" + b"\x09\x50\x21\x01\x02" + b"\x18\x02ab" + b"\x00"
    found = thrift.decoded(content)
    assert list(found) == [1, 2, 40, 41] and thrift.integer(found, 1) == -3
    assert thrift.encoded(found) == content


@pytest.mark.parametrize(("rows", "ahead"), [(100, 1), (65_536, 3)])
def test_threads_keep_the_order_and_hold_few_chunks(monkeypatch, rows, ahead):
    monkeypatch.setattr(process, "cores", lambda: 3)
    items = iter(range(20))
    results = threads.side_by_side(str, items, rows)
    assert next(results) == "0" and next(items) == ahead
    assert list(results) == [str(item) for item in range(1, 20) if item != ahead]


@pytest.mark.parametrize("along", [None, "gain"])
@pytest.mark.parametrize("chunk_rows", [7, 200])
def test_tallies_in_any_order_give_what_pandas_finds(monkeypatch, along, chunk_rows):
    monkeypatch.setattr(tally, "_SCATTERED", 12)
    grids = {"lead": [0, 1, 2], "gain": ilc.linspace(1, 2, 10), "mass": [1, 2]}
    space = Space.of(grids | {"case": Cases(("warm", "cold")), "b": ilc.uniform(0, 1)}, 3)
    rng, columns = np.random.default_rng(1), space.values(np.arange(space.size))
    # Few values, so that the largest growth is tied.
    norm = rng.choice([0.5, 0.7, 0.9, 3.0, np.nan], space.size, p=[0.5, 0.35, 0.07, 0.07, 0.01])
    region = np.where(norm < 1, MONOTONIC, rng.choice([ASYMPTOTIC, DIVERGENT], space.size))
    columns |= {"norm2": norm, "region": region, "status": np.zeros(space.size, np.int8)}
    summary = Summary(space, ["gain", "lead"], [columns], awaits_tallies=True)
    spans = list(spans_of(space.size, chunk_rows))
    for index in rng.permutation(len(spans)):
        rows = space.rows_in(spans[index], along)
        chunk = {name: column[rows] for name, column in columns.items()}
        own = tally.tally_of(space, summary.layout, rows, chunk)
        summary.merge(pickle.loads(pickle.dumps(own)))

    frame = pd.DataFrame(columns).assign(fails=region != MONOTONIC)
    points = frame.groupby(["lead", "mass", "gain"]).fails.any()
    assert list(summary.failures.ravel() & FAILS["monotonic"] > 0) == list(points)
    counts = pd.crosstab([frame.lead, frame.mass], frame.region)
    assert summary.line_counts[:, counts.columns].tolist() == counts.to_numpy().tolist()
    assert list(summary.unsafe_by_case) == list(frame.groupby("case").fails.sum())
    designs = frame.fillna(np.inf).groupby(["gain", "lead"])
    assert list(summary.designs.norms) == list(summary.designs.scores) == list(designs.norm2.max())
    assert list(summary.designs.flaws & UNSAFE > 0) == list(designs.fails.any())
    first = frame[frame.region == ASYMPTOTIC].norm2.idxmax()
    assert summary.transient.growth == 3 and summary.rows == space.size
    assert {name: summary.transient.row[name] for name in space.swept} == space.point(first)
    kept = np.union1d(space.spread(12), frame.drop_duplicates("region").index)
    for name, column in columns.items():
        np.testing.assert_array_equal(summary.scattered[name], column[kept])


@pytest.mark.parametrize("design", [["lead", "gain"], ["gain", "lead"], ["gain"], []])
def test_rereading_for_some_designs_starts_at_their_first_row(tmp_path, design):
    grids = {"lead": [0, 1, 2], "mass": [1, 2], "gain": [1, 2, 3, 4]}
    space = Space.of(grids | {"b": ilc.uniform(0, 1)}, 3)
    frame = pd.DataFrame(space.values(np.arange(space.size)))
    rows = to_arrow({**frame, "status": np.zeros(space.size, np.int8)})
    pq.write_table(rows, tmp_path / "t.parquet", row_group_size=5)
    read = partial(table.batches, tmp_path / "t.parquet", {})
    summary = Summary(space, design, StoredTable(read))
    own = frame.groupby(design).ngroup() if design else pd.Series(0, frame.index)
    for last in range(summary.designs.count):
        indices = np.unique([last // 2, last])
        positions, chunks = zip(*summary.reread(indices))
        expected = frame[own.isin(indices).idxmax() :]
        assert [x for chunk in chunks for x in chunk["b"]] == list(expected.b)
        assert [at for one in positions for at in one["lead"]] == list(expected.lead)
