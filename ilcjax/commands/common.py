"""The steps that the commands share.

A command opens its study, writes into a result folder, and concludes by printing its answer. The
last functions translate between its flags and the Python arguments of the same names.
"""

import dataclasses
import importlib
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from ilcjax.core import devices
from ilcjax.core.activity import doing
from ilcjax.core.advice import OPTIONS, respelled
from ilcjax.core.errors import InputError, shorten
from ilcjax.engine import code_cache
from ilcjax.engine.nominal import NominalDesign
from ilcjax.execution import eager
from ilcjax.files.writing import atomically, write_text
from ilcjax.report.answer import Answer, Line, warning_sentence
from ilcjax.report.phrases import assignments
from ilcjax.storage.folder import Folder, open_folder
from ilcjax.storage.manifest import REPORT
from ilcjax.study.loading import (
    Study,
    design_parameters,
    naming,
    read_study,
    source_of,
    space_of,
    with_metrics,
    with_warnings,
)

if TYPE_CHECKING:
    from ilcjax.report.page import Report


FEWER_COLUMNS = "--metrics chooses the columns"  # the advice that goes with a long wait


@contextmanager
def opened_study(arguments: Namespace, on_cluster: bool = False) -> Iterator[Study]:
    """Load the study, with the changes that the flags make.

    Inside the block this thread's small calculations go to NumPy, in float64, and an error names
    the study. Only a job's batches go to the chosen device, which on a cluster is the workers'.
    """
    overrides = {}
    for setting in arguments.set:
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"needs name=value, not {shorten(setting)}", "--set")
        overrides[name.strip()] = value
    study, listed = _loaded(arguments.study, overrides), arguments.metrics
    if listed is not None:
        study = with_metrics(study, [name.strip() for name in listed.split(",") if name.strip()])
    if not on_cluster:
        devices.local_devices(arguments.device)  # to refuse a device that is not there
    with code_cache.in_users_folder(), eager.in_numpy_float64(), naming(study):
        try:
            yield study
        except InputError as error:
            if listed is None or error.key != "analysis.metrics":
                raise
            raise InputError(error.cause, "--metrics") from None


def _loaded(name: str, overrides: dict[str, str]) -> Study:
    """Read a study. What its files warn of joins its own warnings, so the answer has them all."""
    with warnings.catch_warnings(record=True) as raised, doing("Reading the study"):
        warnings.simplefilter("always", UserWarning)
        study = read_study(name, overrides)
    texts = [str(one.message) for one in raised if issubclass(one.category, UserWarning)]
    return with_warnings(study, texts)


def nominal_design(study: Study) -> NominalDesign:
    """Return the design that `run`, `verify` and `step` take.

    A random parameter that nothing reads is held too, so that no answer counts it as covered.
    """
    space = space_of(study)
    unread = {
        name: space.nominal[name] for name in source_of(study).unread if name in space.randoms
    }
    return NominalDesign.of(study.build, space.with_parameters(**unread))


def with_study_warnings(study: Study, answer: Answer) -> Answer:
    """Return the answer with the warnings that reading the study gave."""
    return dataclasses.replace(answer, warnings=[*answer.warnings, *source_of(study).warnings])


def design_named(study: Study) -> list[str]:
    """Return the sentence that names the nominal design, unless the study has none to choose."""
    design = {name: space_of(study).nominal[name] for name in design_parameters(study)}
    return [f"Design: {assignments(design, 6)}."] if design else []


def study_text(study: Study) -> str:
    """Return the content of the study's file."""
    return str(source_of(study).record["text"])


@contextmanager
def result_folder(arguments: Namespace, study: Study, writes: Iterable[str]) -> Iterator[Folder]:
    """Open the command's folder. `writes` names the files that it may write, but for its page."""
    names = {*writes, REPORT}
    if arguments.no_report:
        names = {name for name in names if name != REPORT and not name.endswith(".png")}
    path = Path(arguments.output or study.name)
    with open_folder(
        path,
        arguments.command,
        source_of(study).record,
        arguments.overwrite,
        source_of(study).inputs,
        names,
    ) as folder:
        yield folder


def load_report(arguments: Namespace) -> None:
    """Import matplotlib if it will be needed. That takes a second, which compiling can hide."""
    if not arguments.no_report:
        importlib.import_module("ilcjax.report.contents")


def write_report(folder: Folder, title: str, answer: Answer, report: "Report") -> None:
    """Write report.html, and the pictures that are files too."""
    from ilcjax.report import page  # matplotlib is slow to import, and --no-report needs none

    for name, picture in report.files.items():
        with atomically(folder.file(name)) as file:
            file.write(picture.png)
    write_text(folder.file(REPORT), page.render(title, answer, report, folder.record))


def conclude(folder: Folder, answer: Answer, finished: bool = True) -> None:
    """Record the answer in the manifest, put the files in place, and print it.

    Unfinished results go to a subfolder, if they would otherwise replace finished ones.
    """
    lines = answer.lines()
    folder.record["answer"] = [line.text for line in lines]
    folder.record["stressed"] = [i for i, line in enumerate(lines) if line.tone != "plain"]
    place = folder.commit(finished)
    remark = f", in place of the earlier {' and '.join(folder.replaced)}" if folder.replaced else ""
    if place != folder.path:
        remark = ", and the earlier finished ones are kept"
    where = f"{'Results' if finished else 'Unfinished results'} are in {place}{os.sep}{remark}"
    show(answer, sys.stdout, where)


def show(answer: Answer, stream: TextIO, closing: str = "") -> None:
    """Print an answer and any closing line to `stream`, and last its warnings to standard error."""

    def printed(text: str) -> str:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        return text.encode(encoding, getattr(stream, "errors", None) or "replace").decode(encoding)

    lines = dataclasses.replace(answer, warnings=[]).lines(printed)
    if closing:
        lines += [Line(""), Line(closing)]
    if answer.warnings:
        lines.append(Line(""))
    try:
        print("\n".join(line.text for line in lines), file=stream, flush=True)
    finally:  # a reader that has closed the pipe, as `head` does, must still get the warnings
        show_warnings(answer.warnings)


def show_warnings(clauses: Iterable[str]) -> None:
    """Print warnings to standard error."""
    for clause in clauses:
        print(warning_sentence(clause), file=sys.stderr, flush=True)


def column_list(listed: str | None) -> list[str | int] | None:
    """Read a flag's columns, given by name as in "a,b" or by position as in "1,2"."""
    names = [name.strip() for name in (listed or "").split(",") if name.strip()]
    return [int(name) if name.isdecimal() else name for name in names] or None


@contextmanager
def named_as_flags(arguments: Collection[str]) -> Iterator[None]:
    """Make an error about one of these Python arguments name its flag, in its advice too."""
    try:
        yield
    except InputError as error:
        argument, _, variable = error.key.partition(".")
        if argument not in arguments:
            raise
        cause = f"its '{variable}' {error.cause}" if variable else error.cause
        raise InputError(with_flags(cause), _flag(argument), error.file) from None


def with_flags(message: str) -> str:
    """Name the options in a message's advice by their flags, for a command that reads logs."""
    return respelled(message, {option: _flag(option) for option in OPTIONS})


def _flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")
