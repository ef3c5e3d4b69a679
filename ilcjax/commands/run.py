"""ilcjax run: analyse and simulate a study's one nominal sample."""

from argparse import Namespace

import numpy as np

from ilcjax.api.progress import announce
from ilcjax.api.running import forecast, frequency_view, lift_checked, run_findings, run_notes
from ilcjax.commands import common
from ilcjax.files.writing import channel_columns, write_columns, write_json
from ilcjax.metrics.history import History
from ilcjax.problem.definition import Problem
from ilcjax.report.answer import Answer, Suggestion
from ilcjax.report.answers.entries import verify_command
from ilcjax.report.answers.run import RunFindings, run_answer
from ilcjax.report.phrases import assignments
from ilcjax.storage.folder import Folder
from ilcjax.study.loading import Study, design_parameters, source_of, space_of

_FILES = ("summary.json", "frequency.png")
_TRIAL_FILES = ("trials.csv", "signals.csv", "errors.png", "signals.png", "spectra.png")
_MARGINS = ("crossover", "phase_margin", "peak_sensitivity", "peak_sensitivity_frequency")


def execute(arguments: Namespace) -> int:
    """Run the command, and return its exit status."""
    with common.opened_study(arguments) as study:
        problems = common.nominal_design(study).problems()
        first = next(iter(problems.values()))
        is_simulated = first.reference is not None or first.initial_error is not None
        writes = (*_FILES, *_TRIAL_FILES) if is_simulated else _FILES
        with common.result_folder(arguments, study, writes) as folder:
            _run(arguments, study, problems, folder)
    return 0


def _run(arguments: Namespace, study: Study, problems: dict[str, Problem], folder: Folder) -> None:
    """Analyse the first of the plants and cases. The gain over frequency covers them all."""
    case, problem = next(iter(problems.items()))
    lifted = lift_checked(problem)
    announce("This run", forecast(lifted, study.analysis["metrics"]), common.FEWER_COLUMNS)
    findings = run_findings(problem, lifted, study.analysis["metrics"])
    frequencies = frequency_view(problems, lifted)
    answer = run_answer(findings, frequencies, case)
    _name_the_sample(answer, study, case)
    if problem.trials is None:
        needed = "trials" if findings.history else "trials and a task.reference"
        answer.notes.insert(0, f"No update was simulated: set {needed} for that.")
    if not answer.unfavourable and (space_of(study).randoms or len(problems) > 1):
        command = verify_command(str(arguments.study), source_of(study).settings)
        answer.suggestion = Suggestion("Other plants may do worse. To search them all", command)
    answer = common.with_study_warnings(study, answer)
    write_json(folder.file("summary.json"), _summary(findings, answer))
    if findings.history:
        _write_tables(folder, findings.history)
    if not arguments.no_report:
        from ilcjax.report import contents

        report = contents.of_run(findings.row, findings.history, findings.dt, frequencies)
        common.write_report(folder, study.title, answer, report)
    common.conclude(folder, answer)


def _name_the_sample(answer: Answer, study: Study, case: str) -> None:
    """Add the design to the verdict, and the values of whatever else the study varies."""
    space, source = space_of(study), source_of(study)
    chosen = design_parameters(study)
    varied = {*space.grids, *space.randoms, *space.tunables, *source.settings}
    varied -= {*chosen, *space.cases, *source.unread}
    answer.verdict += common.design_named(study)
    others = {name: value for name, value in space.nominal.items() if name in varied}
    if sample := ", ".join(filter(None, (case, assignments(others, 6)))):
        answer.verdict.append(f"This is one sample: {sample}.")


def _summary(findings: RunFindings, answer: Answer) -> dict[str, object]:
    """Return what summary.json holds."""
    summary: dict[str, object] = {
        **findings.row,
        "shift": findings.shift,
        "domain": findings.domain,
        "notes": run_notes(findings),
        "rests_on": findings.rests_on,
        "warnings": answer.warnings,
    }
    if findings.coefficients:
        summary["theta"] = findings.coefficients
    if findings.margins:
        summary |= dict(zip(_MARGINS, findings.margins))
    return summary


def _write_tables(folder: Folder, history: History) -> None:
    norms = {name: getattr(history, name) for name in ("error_norm", "error_max", "input_norm")}
    write_columns(folder.file("trials.csv"), {"trial": np.arange(len(history.error_norm))} | norms)
    signals = {
        "u": history.u,
        "y": history.y,
        "reference": history.reference,
        "error": history.errors[-1],
    }
    if history.states is not None:
        signals["x"] = history.states
    columns = {"n": np.arange(len(history.u))}
    for name, signal in signals.items():
        columns |= channel_columns(name, np.asarray(signal))
    write_columns(folder.file("signals.csv"), columns)
