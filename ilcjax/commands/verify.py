"""ilcjax verify: search the whole uncertainty for the plant on which one design is least safe."""

import dataclasses
from argparse import Namespace
from functools import partial

from ilcjax.api.verifying import design_job, search, verification_findings
from ilcjax.commands import common
from ilcjax.files.writing import write_json
from ilcjax.report.answers.verification import MODEL_FILE, PLANT_FILE, verification_answer
from ilcjax.storage.folder import Folder
from ilcjax.study.loading import Study, design_parameters, source_of, space_of
from ilcjax.verification.outcome import Verification

NOT_SAFE = 1  # the exit status
_PICTURES = ("verified_frequency.png", "verified_tolerance.png", "verified_band.png")
_FILES = ("verified.json", PLANT_FILE, MODEL_FILE, *_PICTURES)


def execute(arguments: Namespace) -> int:
    """Run the command, and return its exit status."""
    with common.opened_study(arguments) as study:
        design = common.nominal_design(study)
        with (
            design_job(design, arguments.device) as job,
            common.result_folder(arguments, study, writes=_FILES) as folder,
        ):
            evidence = search(job, design.held, True, partial(common.load_report, arguments))
            shown, held = _roles(study)
            findings = verification_findings(job, evidence, shown, held)
            answer = common.with_study_warnings(study, verification_answer(findings))
            record = _record(findings.verification, folder) | {"warnings": answer.warnings}
            write_json(folder.file("verified.json"), record)
            if not arguments.no_report:
                from ilcjax.report import contents

                report = contents.of_verification(findings)
                common.write_report(folder, study.title, answer, report)
            common.conclude(folder, answer)
    return 0 if evidence.verification.safe else NOT_SAFE


def _record(verification: Verification, folder: Folder) -> dict[str, object]:
    """Return the content of verified.json, and write the model files that it names."""
    plant = verification.reached_plant
    record = dataclasses.asdict(dataclasses.replace(verification, reached_plant=None))
    if plant is not None:
        plant.save(folder.file(PLANT_FILE), plant.model and folder.file(MODEL_FILE))
        record["reached_plant"] = {
            "file": PLANT_FILE,
            "model_file": plant.model and MODEL_FILE,
            "closed_loop": plant.closed_loop,
            "unstable": plant.unstable,
        }
    return record


def _roles(study: Study) -> tuple[set[str], list[str]]:
    """Return the parameters to print as the design, and the grids that describe the plant."""
    space, settings = space_of(study), source_of(study).settings
    chosen = design_parameters(study)
    held = [name for name, grid in space.grids.items() if name not in chosen and grid.count > 1]
    shown = {*study.gains, *space.grids, *space.tunables, *settings} - {*source_of(study).unread}
    return shown, [name for name in held if name not in source_of(study).unread]
