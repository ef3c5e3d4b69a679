"""ilcjax verify"""

import dataclasses
from argparse import Namespace
from typing import cast

from ilcjax.api.verifying import design_job, search
from ilcjax.commands import common
from ilcjax.files.writing import write_json
from ilcjax.findings.verification import of_verification
from ilcjax.report.verification_answer import verification_answer
from ilcjax.study.loading import Study, space_of
from ilcjax.study.roles import design_parameters

NOT_SAFE = 1
_FILES = ("verified.json", "verified_frequency.png")


def execute(arguments: Namespace) -> int:
    with (
        common.opened_study(arguments) as study,
        design_job(study.build, space_of(study), arguments.device) as (job, design),
        common.result_folder(arguments, study, writes=_FILES) as folder,
    ):
        evidence = search(job, design, progress=True)
        write_json(folder.file("verified.json"), dataclasses.asdict(evidence.verification))
        findings = of_verification(job, evidence, *_roles(study), not arguments.no_report)
        answer = verification_answer(findings)
        if not arguments.no_report:
            from ilcjax.report import verification_report

            report = verification_report.of_verification(findings)
            common.write_report(folder, study.title, answer, report)
        common.conclude(folder, answer)
    return 0 if evidence.verification.safe else NOT_SAFE


def _roles(study: Study) -> tuple[set[str], list[str]]:
    """The parameters to print as the design, and the grids that describe the plant."""
    space, settings = space_of(study), cast(dict[str, object], study._record["set"])
    chosen = design_parameters(study)
    held = [name for name, grid in space.grids.items() if name not in chosen and grid.count > 1]
    return {*study.gains, *space.grids, *space.tunables, *settings}, held
