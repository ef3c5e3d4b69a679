"""ilcjax sweep"""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from ilcjax.api.progress import announce, progress_bar
from ilcjax.commands import common
from ilcjax.core.errors import InputError
from ilcjax.engine import cluster, store
from ilcjax.engine.folder import Folder
from ilcjax.engine.job import Job
from ilcjax.files.writing import write_csv
from ilcjax.metrics.notes import task_notes
from ilcjax.report import page, regions, sections, wording
from ilcjax.report.summary import Summary
from ilcjax.study.loading import Study, space_of


def execute(arguments: Namespace) -> int:
    with (
        common.opened_study(arguments) as study,
        Job(study.build, space_of(study), device=arguments.device, **study.analysis) as job,
        cluster.connect(arguments.scheduler, arguments.workers) as client,
    ):
        if arguments.overwrite:  # a study that cannot run must not cost the results that are there
            job.evaluate(job.space.values(np.arange(1)), 1)
        with common.result_folder(arguments, study) as folder:
            summary = _compute(folder, study, job, client)
            report = None if arguments.no_report else _start_report(folder, study, job, summary)
            write_csv(folder.path / "regions.csv", regions.header(summary), regions.rows(summary))
            if arguments.csv:
                store.export_csv(folder.path)
            count, *findings = wording.sweep_answer(summary, job)
            answer = [f"{count} {_conventions(job)}", *findings, *_notes(job)]
            if report:
                report(answer)
            common.conclude(folder, answer)
    return 0


def _compute(folder: Folder, study: Study, job: Job, client: Any) -> Summary:
    def resumed(rows: int) -> None:
        if rows:
            print(f"Resuming: {rows:,} of {job.space.size:,} samples are already done.")
            bar.reach(rows)
        seconds = job.forecast(job.space.size - rows, cluster.cores(client))
        announce("This sweep", seconds, common.FEWER_COLUMNS)

    folder.record["gains"] = study.gains
    try:
        with progress_bar("Sweeping", job.space.size) as bar:
            store.fill(folder, job, client, bar.advance, resumed)
        summary = Summary(job.space, study.gains, store.batches(folder.path))
        job.refuse_if_all_faulty(np.flatnonzero(summary.status_counts).tolist())
    except InputError:
        folder.abandon()
        raise
    return summary


def _conventions(job: Job) -> str:
    return f"Judged at shift {job.template.shift}, on the {job.first_kernel.domain} map."


def _notes(job: Job) -> list[str]:
    notes = job.assumptions() + [note for kernel in job.kernels.values() for note in kernel.notes]
    if any(kernel.is_descriptor for kernel in job.kernels.values()):
        notes += task_notes(job.template.lifted_at({}))
    return list(dict.fromkeys(notes))


def _start_report(
    folder: Folder, study: Study, job: Job, summary: Summary
) -> Callable[[list[str]], None]:
    """Orders the pictures. The result takes the answer, and writes the report."""
    whole_map, panels = sections.map_pictures(summary.chart(), study.title)
    examples = sections.example_sections(summary, job)

    def finish(answer: list[str]) -> None:
        parts = [sections.map_section(summary, panels), sections.region_section(summary), *examples]
        common.write_page(folder, study, answer, parts, page.hover_cells(summary))
        common.write_picture(folder, "map.png", whole_map.image)

    return finish
