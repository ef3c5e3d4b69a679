"""`ilcjax tune`: tune a study, and write the design, the history and the page."""

from argparse import Namespace

from ilcjax.api.tuning import search, tuning_findings, tuning_problem
from ilcjax.commands import common
from ilcjax.files.writing import write_columns, write_json
from ilcjax.report.answers.tuning import tuning_answer
from ilcjax.study.loading import space_of
from ilcjax.tuning.options import Options

NO_FEASIBLE_GAIN = 1
_PICTURES = ("tuning.png", "tuned_map.png", "tuned_tolerance.png")
_FILES = ("tuned.json", "nearest.json", "history.csv", *_PICTURES)
# The attributes of a `Tuning` that go into the JSON file, in this order.
_RECORDED = (
    "feasible",
    "objective",
    "norm2",
    "rows",
    "failures",
    "fresh_rows",
    "fresh_failures",
    "limiting",
    "limiting_norm2",
    "box_plants",
    "input_max",
    "measured_bound",
    "robust_norm2",
    "shift",
    "rests_on",
    "unconstrained_objective",
)


def execute(arguments: Namespace) -> int:
    """Run the command.

    Args:
        arguments: Those of the command line.

    Returns:
        The exit status: 0, or `NO_FEASIBLE_GAIN`.

    Raises:
        KeyboardInterrupt: After Ctrl-C, once any safe design so far has been written.
    """
    with common.opened_study(arguments) as study:
        options = Options(**study.tuning).checked()
        with (
            tuning_problem(study.build, space_of(study), options, arguments.device) as problem,
            common.result_folder(arguments, study, writes=_FILES) as folder,
        ):
            outcome = search(problem, progress=True)
            result, interrupted = outcome.tuning, outcome.interrupted
            write_columns(folder.file("history.csv"), result.history)
            with_page = not (arguments.no_report or interrupted)
            try:
                findings = tuning_findings(problem, outcome, with_page)
                if with_page:
                    from ilcjax.report import contents

                    report = contents.of_tuning(findings, study.title, common.study_text(study))
                    answer = common.with_study_warnings(study, tuning_answer(findings))
                    common.write_report(folder, study.title, answer, report)
            except KeyboardInterrupt:  # the pictures are not worth losing the design for
                findings, interrupted = tuning_findings(problem, outcome, False), True
            answer = common.with_study_warnings(study, tuning_answer(findings))
            record: dict[str, object] = {"parameters": result.nearest}
            record |= {key: getattr(result, key) for key in _RECORDED}
            record |= {"interrupted": outcome.interrupted, "warnings": answer.warnings}
            # An unsafe gain never goes into the file that a script would load.
            write_json(folder.file("tuned.json" if result.feasible else "nearest.json"), record)
            common.conclude(folder, answer, finished=not interrupted)
    if interrupted:
        raise KeyboardInterrupt
    return 0 if result.feasible else NO_FEASIBLE_GAIN
