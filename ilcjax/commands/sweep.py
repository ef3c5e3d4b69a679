"""ilcjax sweep: analyse every sample of a study, pick the best safe design, and map the rest."""

from argparse import Namespace
from functools import partial

import numpy as np

from ilcjax.api.sweep_findings import sweep_findings
from ilcjax.api.sweeping import study_job, sweep_into
from ilcjax.cluster.client import connect
from ilcjax.commands import common
from ilcjax.files.writing import write_csv, write_json
from ilcjax.findings.sweep import SweepFindings
from ilcjax.report import tables
from ilcjax.report.answers.sweep import Origin, best_record, sweep_answer, verified_values
from ilcjax.storage.table import SAMPLES, export_csv
from ilcjax.study.loading import (
    Study,
    design_parameters,
    shift_with,
    source_of,
    space_of,
)

_PICTURES = ("designs.png", "trade.png", "map.png", "pick_frequency.png", "pick_tolerance.png")
_FILES = (SAMPLES, "regions.csv", "best.json", *_PICTURES)


def execute(arguments: Namespace) -> int:
    """Run the command, and return its exit status."""
    device = arguments.device
    on_cluster = arguments.scheduler is not None or arguments.workers is not None
    with (
        common.opened_study(arguments, on_cluster) as study,
        study_job(study, device, on_cluster) as job,
        connect(arguments.scheduler, arguments.workers, device) as client,
    ):
        if arguments.overwrite:
            # Try one row first, so that a faulty study does not wipe an unfinished sweep's chunks.
            job.of_rows(np.arange(1))
        writes = (*_FILES, "samples.csv") if arguments.csv else _FILES
        with common.result_folder(arguments, study, writes) as folder:
            table, summary = sweep_into(
                folder,
                study,
                job,
                client,
                common.FEWER_COLUMNS,
                partial(common.load_report, arguments),
            )
            write_csv(folder.file("regions.csv"), tables.header(summary), tables.rows(summary))
            if arguments.csv:
                export_csv(table, folder.file("samples.csv"), job.space.labels)
            findings = sweep_findings(summary, job, with_pictures=not arguments.no_report)
            origin = _origin(arguments, study, findings)
            answer = common.with_study_warnings(study, sweep_answer(findings, origin))
            if findings.pick:
                record = best_record(findings, findings.pick, origin, answer.warnings)
                write_json(folder.file("best.json"), record)
            if not arguments.no_report:
                from ilcjax.report import contents

                report = contents.of_sweep(findings, study.title, common.study_text(study))
                common.write_report(folder, study.title, answer, report)
            common.conclude(folder, answer)
    return 0


def _origin(arguments: Namespace, study: Study, findings: SweepFindings) -> Origin:
    """Describe the sweep's command, with its shift if the pick alone would have another."""
    space, settings = space_of(study), source_of(study).settings
    fixed = [name for name in design_parameters(study) if name not in space.swept]
    origin = Origin(str(arguments.study), settings, {name: space.nominal[name] for name in fixed})
    values = verified_values(findings.summary, findings.pick) if findings.pick else {}
    deciding = tuple(
        (name, values[name]) for name in source_of(study).shift_parameters if name in values
    )
    shift = findings.circumstances.shift
    if deciding and shift_with(study, deciding) != shift:
        return origin._replace(shift=shift)
    return origin
