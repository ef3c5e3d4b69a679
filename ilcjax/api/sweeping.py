"""Sweeping a function of parameters, into memory or into a result folder."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ilcjax.api.progress import announce, progress_bar
from ilcjax.api.running import warn_of
from ilcjax.api.sweep_findings import expected_rows
from ilcjax.cluster.client import chunks, cores
from ilcjax.cluster.worker import Pack, Packed
from ilcjax.core import size_limits
from ilcjax.core.activity import narrated
from ilcjax.core.aliases import Progress
from ilcjax.core.errors import ConvergenceWarning, InputError
from ilcjax.engine.job import Job
from ilcjax.engine.space import Space, spans_of
from ilcjax.findings.summary import StoredTable, Summary
from ilcjax.findings.tally import Layout, Tally, tally_of
from ilcjax.metrics import safety
from ilcjax.metrics.columns import Columns
from ilcjax.problem.definition import Problem
from ilcjax.report.answers.frequency import refutation_warning
from ilcjax.storage.arrow import spelled_out, to_arrow
from ilcjax.storage.folder import Folder
from ilcjax.storage.table import EVIDENCE, SweepSource, as_part, batches, fill
from ilcjax.storage.threads import side_by_side
from ilcjax.study.loading import Study, design_parameters, space_of

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

# Unlike a command, a program tends to repeat a sweep, and compiled code then pays at fewer rows.
_MOST_INTERPRETED_ROWS = 1000


def sweep(
    build: Callable[..., Problem],
    parameters: Mapping[str, object],
    *,
    draws: int = 100,
    seed: int = 0,
    metrics: Iterable[str] | None = None,
    precision: str = "float64",
    device: str | None = None,
    client: "Client | None" = None,
    progress: bool = False,
) -> "pd.DataFrame":
    """Analyse `build(**values)` for every combination of the parameters.

    The rows are the product of the grid axes, with the first axis slowest, times the random draws.

    Args:
        build: Makes a `Problem` from the parameters. It is traced once and not called for each
            row, so it must use `jax.numpy` on its arguments, and no Python `if`. A grid of whole
            numbers that cannot be traced, such as a delay, is passed as plain ints.
        parameters: For each of its arguments a constant, a list of values, or an axis such as
            `linspace` or `uniform`.
        draws: How many times the random axes are drawn. Every grid point gets the same draws.
        seed: Picks the draws.
        metrics: The names of the columns wanted, as for `analyse`. Nothing else is computed, but
            for the test on a plant's measured response, which gives a warning if it fails.
        precision: With "float32" the values are less exact, and the verdicts are the same.
        device: "cpu" or "gpu". By default, all of JAX's local devices, or those of the workers.
        client: A `dask.distributed.Client`, to run on its workers.
        progress: Whether to show a progress bar, and to say so if the wait will be long.

    Returns:
        A row for each sample, with its swept parameters, the columns and `status`. A sample that
            cannot be analysed gets a status other than "ok", and does not stop the sweep.

    Examples:
        >>> import ilcjax as ilc
        >>> def build(gain, b):
        ...     return ilc.Problem(ilc.transfer_function([b], [1, -0.5]), ilc.laws.d(gain), 20)
        >>> ilc.sweep(build, {"gain": [1, 3], "b": [0.5, 1]}, metrics=["rho", "converges"])
           gain    b  rho  converges status
        0   1.0  0.5  0.5       True     ok
        1   1.0  1.0  0.0       True     ok
        2   3.0  0.5  0.5       True     ok
        3   3.0  1.0  2.0      False     ok
    """
    space = Space.of(parameters, draws, seed)
    what = "for a table in memory (`ilcjax sweep` streams to disk), the number of samples"
    size_limits.require_within(space.size, size_limits.SAMPLES_IN_MEMORY, what, "parameters")
    repeats = math.inf if space.size > _MOST_INTERPRETED_ROWS else 0
    with (
        narrated(progress),
        Job(
            build,
            space,
            metrics,
            precision,
            device,
            repeats,
            on_cluster=client is not None,
        ) as job,
        progress_bar("Sweeping", space.size, progress) as bar,
    ):
        warn_of(job.circumstances)
        if progress:
            announce("This sweep", job.forecast(space.size, cores(client), searched=True))
        spans = spans_of(space.size, job.chunk_rows)
        parts, statuses, refuted = {}, set(), 0
        pack = partial(_for_frame, set(job.wanted) - set(job.asked), job.has_measured_response)
        for span, packed in _computed(job, client, bar.advance, spans, pack, job.along):
            parts[span.start], own_statuses, own_refuted = packed
            statuses.update(own_statuses)
            refuted += own_refuted
        job.refuse_if_all_faulty(statuses)
    whole = pa.concat_tables(parts[start] for start in sorted(parts))
    if job.along:
        places = np.empty(space.size, np.int64)
        places[space.rows_in(range(space.size), job.along)] = np.arange(space.size)
        whole = whole.take(places)
    frame = spelled_out(whole).to_pandas()
    if refuted:
        monotonic = bool({"monotonic", "norm2", "region"} & set(job.asked))
        warnings.warn(refutation_warning(refuted, monotonic), ConvergenceWarning, stacklevel=2)
    frame.attrs = {"shift": job.template.shift, "space": space.description()}
    if refuted:
        frame.attrs["refuted"] = refuted
    return frame


def study_job(study: Study, device: str | None, on_cluster: bool) -> Job:
    """The job that sweeps a study, with the columns and precision of its [analysis]."""
    space, options = space_of(study), study.analysis
    job = Job(study.build, space, device=device, on_cluster=on_cluster, ranks=True, **options)
    if set(study.gains) & set(job.space.grids):
        job.expect_further(expected_rows(job))
    return job


def sweep_into(
    folder: Folder,
    study: Study,
    job: Job,
    client: "Client | None",
    advice: str,
    meanwhile: Callable[[], None],
) -> tuple[Path, Summary]:
    """Compute the rows that a folder lacks, and return the table's file with its summary.

    `advice` is shown if the wait will be long. `meanwhile` is done while the compiler runs.
    """

    def resumed(rows: int) -> None:
        if rows:
            print(f"Resuming: {rows:,} of {job.space.size:,} samples are already done.")
            bar.reach(rows)
        announce(
            "This sweep", job.forecast(job.space.size - rows, cores(client), searched=True), advice
        )
        if client is None and rows < job.space.size:
            job.prepare()
            meanwhile()

    def compute(spans: Iterator[range], along: str | None) -> Iterator[tuple[range, bytes]]:
        pack = partial(_for_folder, summary.layout)
        for span, (content, tally) in _computed(job, client, bar.advance, spans, pack, along):
            summary.merge(tally)
            yield span, content

    def recall(stored: Iterator[tuple[range, Columns]], along: str | None) -> None:
        def pack(space: Space, rows: np.ndarray, chunk: Columns) -> Tally:
            return tally_of(space, summary.layout, rows, chunk)

        for _, tally in _packed_here(job, stored, pack, along):
            summary.merge(tally)

    whole = StoredTable(lambda first: batches(table, job.space.labels, first))
    summary = Summary(job.space, study.gains, whole, design_parameters(study), awaits_tallies=True)
    folder.record["gains"] = list(study.gains)
    try:
        with progress_bar("Sweeping", job.space.size) as bar:
            evidence = tuple(name for name in EVIDENCE if name in job.wanted)
            source = SweepSource(
                job.space, job.template.shift, evidence, job.chunk_rows, compute, recall, job.along
            )
            table = fill(folder, source, resumed)
        job.refuse_if_all_faulty(np.flatnonzero(summary.status_counts).tolist())
    except InputError:
        folder.abandon()
        raise
    return table, summary


def _for_folder(
    layout: Layout, space: Space, rows: np.ndarray, chunk: Columns
) -> tuple[bytes, Tally]:
    """A chunk as a Parquet file, and its tally."""
    content, stored = as_part(chunk, space.labels)
    return content, tally_of(space, layout, rows, stored)


def _for_frame(
    unasked: set[str], is_measured: bool, space: Space, rows: np.ndarray, chunk: Columns
) -> tuple[pa.Table, list[int], int]:
    """A chunk's asked columns, its statuses, and how many rows only the measurements refute."""
    asked = {name: column for name, column in chunk.items() if name not in unasked}
    statuses = np.flatnonzero(np.bincount(chunk["status"])).tolist()
    refuted = int(safety.is_only_refuted(chunk).sum()) if is_measured else 0
    return to_arrow(asked, space.labels), statuses, refuted


def _computed(
    job: Job,
    client: "Client | None",
    progress: Progress,
    spans: Iterator[range],
    pack: Pack[Packed],
    along: str | None,
) -> Iterator[tuple[range, Packed]]:
    """Each span of rows, computed and packed by a cluster's workers or by this machine."""
    if client:
        return chunks(job, client, spans, progress, pack, along)
    return _packed_here(job, job.chunks(spans, progress, along), pack, along)


def _packed_here(
    job: Job, found: Iterator[tuple[range, Columns]], pack: Pack[Packed], along: str | None
) -> Iterator[tuple[range, Packed]]:
    def packed(chunk: tuple[range, Columns]) -> tuple[range, Packed]:
        span, table = chunk
        return span, pack(job.space, job.space.rows_in(span, along), table)

    return side_by_side(packed, found, job.chunk_rows)
