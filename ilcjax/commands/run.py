"""ilcjax run"""

import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from ilcjax.api.progress import announce
from ilcjax.api.single import forecast, frequency_view, run
from ilcjax.commands import common
from ilcjax.core.errors import ConvergenceWarning
from ilcjax.files.writing import channel_columns, write_columns, write_json
from ilcjax.metrics.history import History
from ilcjax.report.frequency_answer import limiting_frequency
from ilcjax.report.phrases import Sentence

_MARGINS = ("crossover", "phase_margin", "peak_sensitivity", "peak_sensitivity_frequency")


def execute(arguments: Namespace) -> int:
    with common.opened_study(arguments) as study:
        problems = common.nominal_problems(study)
        case, problem = next(iter(problems.items()))
        announce("This run", forecast(problem, study.analysis["metrics"]), common.FEWER_COLUMNS)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the answer repeats it
            result = run(problem, study.analysis["metrics"])
        answer = [Sentence(f"On {case}:")] * bool(case) + result._answer
        if frequencies := frequency_view(problems):
            answer.append(limiting_frequency(frequencies))
        if problem.trials is None:
            advice = "No update was simulated: set trials and a task.reference for that."
            answer.append(Sentence(advice, "stressed"))
        with common.result_folder(arguments, study) as folder:
            folder.save()
            folder.clear()
            extras: dict[str, object] = {
                "shift": result.shift,
                "domain": result.domain,
                "notes": result.notes,
            }
            if result.coefficients:
                extras["theta"] = result.coefficients
            if result.margins:
                extras |= dict(zip(_MARGINS, result.margins))
            write_json(folder.path / "summary.json", result.metrics | extras)
            if result.history:
                _write_tables(folder.path, result.history)
            if not arguments.no_report:
                from ilcjax.report import reports

                report = reports.of_run(result.metrics, result.history, result.dt, frequencies)
                common.write_report(folder, study.title, answer, report)
            common.conclude(folder, answer)
    return 0


def _write_tables(path: Path, history: History) -> None:
    norms = {name: getattr(history, name) for name in ("error_norm", "error_max", "input_norm")}
    write_columns(path / "trials.csv", {"trial": np.arange(len(history.error_norm))} | norms)
    signals = {
        "u": history.u,
        "y": history.y,
        "reference": history.reference,
        "error": history.errors[-1],
    }
    signals |= {} if history.states is None else {"x": history.states}
    columns = {"n": np.arange(len(history.u))}
    for name, signal in signals.items():
        columns |= channel_columns(name, np.asarray(signal))
    write_columns(path / "signals.csv", columns)
