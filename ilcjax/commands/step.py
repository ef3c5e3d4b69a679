"""ilcjax step: compute a real machine's next input from the logs of its last trial.

A model-free law needs extra experiments first. With --probe the command writes their inputs and no
next input, and with --probed it takes their logs. Both calls take the same --repeats.
"""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ilcjax.api.stepping import ChangeTooLarge, Reading, kept_in, require_small_change, step
from ilcjax.commands import common
from ilcjax.commands.common import column_list, named_as_flags
from ilcjax.core.errors import InputError, located, shorten
from ilcjax.files import signal_writing
from ilcjax.files.writing import (
    is_standard_output,
    numbered,
    require_file_name,
    require_no_input,
)
from ilcjax.findings.step import Step
from ilcjax.lab.history import is_own_file
from ilcjax.lab.logs import Given
from ilcjax.problem.definition import Problem
from ilcjax.report.answer import Answer
from ilcjax.report.answers.step import add_progress, step_answer
from ilcjax.study.loading import Study, design_parameters, source_of, space_of
from ilcjax.study.syntax import parse

CHANGE_TOO_LARGE = 1  # the exit status
_FLAGS = ("applied", "measured", "error", "repeats", "probed", "history")


def execute(arguments: Namespace) -> int:
    """Run the command, and return its exit status."""
    output = Path(arguments.output)
    with located("-o"):
        require_file_name(arguments.output)
        signal_writing.require_signal_suffix(output)
    if arguments.history and is_own_file(Path(arguments.history), output):
        raise InputError("is a file of the history; choose another name", "-o", str(output))
    messages = sys.stderr if is_standard_output(output) else sys.stdout
    with _collected_warnings() as warned, common.opened_study(arguments) as study:
        source = source_of(study)
        for text in source.warnings:
            warnings.warn(text, stacklevel=1)
        problems = common.nominal_design(study).problems()
        problem = next(iter(problems.values()))
        with named_as_flags(_FLAGS):
            found, probes = _stepped(problems, arguments)
        inputs = dict(zip(numbered(output, len(probes)), probes)) or {output: found.signals.next}
        logs = [arguments.applied, *_runs(arguments), *(arguments.probed or ())]
        with located("-o"):
            require_no_input(filter(Path.is_file, inputs), [*logs, *source.inputs])
            signal_writing.require_replaceable(output, inputs, "u")
        refusal = _refusal(found, list(inputs.values()), problem)
    answer = Answer([]) if probes else step_answer(found, [], problem.max_change)
    answer.warnings += warned
    if refusal:
        answer.verdict.append("Refused, as the input would change too much.")
        common.show(answer, messages)
        print(f"ilcjax: refused: {source.label}: {refusal}; nothing was written", file=sys.stderr)
        return CHANGE_TOO_LARGE
    history = None if probes else arguments.history
    files = {path: signal_writing.encoded(path, "u", u, problem.dt) for path, u in inputs.items()}
    design = {} if history is None else _design(study)
    keeping = kept_in(history, found, warned, source.record, design, files)
    try:
        with named_as_flags(_FLAGS), keeping as (of_history, logbook):
            answer.warnings += of_history
            if output.exists() and not output.is_file():
                # A pipe or a device may feed the machine at once, so the warnings cannot wait.
                common.show_warnings(answer.warnings)
                answer.warnings.clear()
        for path, u in inputs.items():
            answer.verdict.append(_written(path, u, found.signals.u if probes else None))
        answer.verdict += common.design_named(study)
        if found.fails_check:
            answer.verdict.append("This design is not shown to be safe: read the warnings first.")
        if len(probes) > 1:
            answer.notes.append("Apply each, and give their logs to --probed in this order.")
        if probes and arguments.repeats:
            answer.notes.append(
                "Give the same --repeats with --probed: the experiment uses their mean."
            )
        if logbook:
            again = ", in place of the same logs' earlier step" if logbook.is_repeat else ""
            trial = len(logbook.entries) - 1
            answer.verdict.append(f"Kept as trial {trial} in {logbook.path}{again}.")
        if not probes:
            add_progress(answer, found, logbook)
    finally:  # an input may have been written before an error, and must not go without warnings
        if answer.verdict:
            common.show(answer, messages)
        else:
            common.show_warnings(answer.warnings)
    return 0


def _design(study: Study) -> dict[str, str]:
    """Return the keys of the law and the filter, and the values of the design's parameters."""
    tables = parse(common.study_text(study))
    design: dict[str, str] = {}
    for name in ("law", "filter"):
        if isinstance(table := tables.get(name), dict):
            design |= {f"{name}.{key}": shorten(value) for key, value in table.items()}
    return design | {name: str(space_of(study).nominal[name]) for name in design_parameters(study)}


def _refusal(found: Step, inputs: list[np.ndarray], problem: Problem) -> str:
    """Return why one of these inputs is too far from the last trial's, or else an empty text."""
    try:
        for u in inputs:
            require_small_change(found.signals.u, u, problem.max_change)
    except ChangeTooLarge as error:
        return str(error)
    return ""


def _written(path: Path, u: np.ndarray, probed_trial: np.ndarray | None) -> str:
    """Describe an input. One for an extra experiment comes with the trial's own input."""
    extent = f"{len(u)} rows, from {u.min():.6g} to {u.max():.6g}"
    if probed_trial is None:
        return f"Wrote the next input to {path}: {extent}."
    distance = f"up to {np.abs(u - probed_trial).max():.4g} from the trial's"
    return f"Wrote the extra experiment's input to {path}: {extent}, {distance}."


def _stepped(problems: dict[str, Problem], arguments: Namespace) -> tuple[Step, list[np.ndarray]]:
    """Return the step, and with --probe the extra experiments' inputs, which then replace it."""
    probes, probed = [], list(arguments.probed or ())

    def experiment(u: np.ndarray, _: np.ndarray) -> Given:
        probes.append(u)
        if len(probes) <= len(probed):
            return probed[len(probes) - 1]
        # No experiment depends on another's result, so any log can stand in for one not yet run.
        return arguments.measured or arguments.error

    given = {name: getattr(arguments, name) for name in ("applied", "measured", "error")}
    columns, applied_columns = map(column_list, (arguments.columns, arguments.applied_columns))
    reading = Reading(
        columns, applied_columns, arguments.sheet, arguments.start, arguments.resample
    )
    is_probing = arguments.probe or probed
    found = step(
        problems,
        given,
        reading,
        experiment if is_probing else None,
        arguments.repeats or (),
        arguments.probe,
    )
    if is_probing and not probes:
        raise InputError("this law needs no extra experiment", "--probe")
    if probed and len(probed) != len(probes):
        cause = f"needs {len(probes)} logs, one for each pair of an input and an output"
        raise InputError(f"{cause}, but has {len(probed)}", "--probed")
    logs = [*_runs(arguments), *probed]
    for twice in {log for log in logs if logs.count(log) > 1}:
        warnings.warn(f"{twice}: is given twice, but each experiment has its own log", stacklevel=1)
    return found, probes if arguments.probe else []


def _runs(arguments: Namespace) -> list[str]:
    """Return the trial's logs of the output or the error."""
    return [arguments.measured or arguments.error, *(arguments.repeats or ())]


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Keep warnings from being shown. After the block the list holds each of them once."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        yield texts
    texts += dict.fromkeys(str(w.message) for w in raised if issubclass(w.category, UserWarning))
