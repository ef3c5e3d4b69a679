"""ilcjax tune"""

from argparse import Namespace

from ilcjax.api.batch import landscape_of, search
from ilcjax.commands import common
from ilcjax.files.writing import write_columns, write_json
from ilcjax.findings.tuning import of_tuning
from ilcjax.report.tuning_answer import tuning_answer
from ilcjax.study.loading import space_of
from ilcjax.tuning.outcome import Options

NO_FEASIBLE_GAIN = 1
_FILES = ("tuned.json", "nearest.json", "history.csv", "tuning.png", "tuned_map.png")
_RECORDED = ("feasible", "objective", "norm2", "rows", "failures", "fresh_rows", "fresh_failures")


def execute(arguments: Namespace) -> int:
    with common.opened_study(arguments) as study:
        options = Options(**study.tuning).checked()
        with (
            landscape_of(study.build, space_of(study), options, arguments.device) as landscape,
            common.result_folder(arguments, study, writes=_FILES) as folder,
        ):
            result, point = search(landscape, options, progress=True)
            # An unsafe gain never goes into the file that a script would load.
            name = "tuned.json" if result.feasible else "nearest.json"
            numbers = {key: getattr(result, key) for key in _RECORDED}
            write_json(folder.file(name), {"parameters": result.nearest} | numbers)
            write_columns(folder.file("history.csv"), result.history)
            findings = of_tuning(landscape, options, result, point, not arguments.no_report)
            answer = tuning_answer(findings)
            if not arguments.no_report:
                from ilcjax.report import reports

                report = reports.of_tuning(findings, study.title)
                common.write_report(folder, study.title, answer, report)
            common.conclude(folder, answer)
    return 0 if result.feasible else NO_FEASIBLE_GAIN
