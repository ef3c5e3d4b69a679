"""The command line: its flags, and the exit status of each kind of failure.

Nothing heavy is imported until a command runs, so that --help answers at once.
"""

import argparse
import atexit
import gc
import importlib
import os
import sys
import warnings
from typing import NoReturn

from ilcjax.core.activity import narrated
from ilcjax.core.console import use_stand_ins
from ilcjax.core.errors import InputError
from ilcjax.version import __version__

# Exit statuses. A command returns 1 itself for an unfavourable result, such as "not safe".
BAD_INPUT, SYSTEM_FAILURE = 2, 3
INTERRUPTED, CLOSED_OUTPUT = 130, 141  # as a shell reports SIGINT and SIGPIPE: 128 + the signal
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_BAD_PATH_ERRORS = (
    PermissionError,
    FileNotFoundError,
    NotADirectoryError,
    IsADirectoryError,
    FileExistsError,
)


class _Parser(argparse.ArgumentParser):
    """A parser whose errors take one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    """Return the parser of all the commands."""
    root = _Parser(
        prog="ilcjax",
        description="Which learning gains converge, and which is best?",
        allow_abbrev=False,
    )
    root.add_argument("--version", action="version", version=f"ilcjax {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def without_study(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    def command(name: str, summary: str, folder: bool = True) -> argparse.ArgumentParser:
        sub = without_study(name, summary)
        sub.set_defaults(metrics=None)
        sub.add_argument("study", metavar="STUDY", help="a TOML file, or a bundled study's name")
        sub.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="make a parameter constant",
        )
        sub.add_argument("--device", choices=("cpu", "gpu"), help="default: JAX's own choice")
        if folder:
            sub.add_argument("-o", "--output", metavar="DIR", help="default: named after the study")
            sub.add_argument(
                "--overwrite", action="store_true", help="replace results that are there"
            )
            sub.add_argument("--no-report", action="store_true", help="skip the plots and the page")
        return sub

    sweep = command("sweep", "map where learning converges, and where it does so monotonically")
    sweep.add_argument("--csv", action="store_true", help="also write samples.csv")
    cluster = sweep.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, metavar="N", help="start a local Dask cluster")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="join a Dask cluster")
    run = command("run", "analyse and simulate one sample, at the nominal values")
    for sub in (sweep, run):
        sub.add_argument("--metrics", metavar="A,B,C", help="the columns, in place of the study's")
    command("tune", "find the best gains among the safe ones")
    command("verify", "search the whole uncertainty for the worst plant of one design")
    _add_step_flags(command("step", "compute the next input for a real machine", folder=False))
    summary = "fit a stable state-space model to a frequency response, or to logged trials"
    _add_fit_flags(without_study("fit", summary))
    summary = "write a multisine, as the input of an experiment"
    _add_excite_flags(without_study("excite", summary))
    summary = "estimate a frequency response and its standard deviation from experiments"
    _add_frf_flags(without_study("frf", summary))
    example = commands.add_parser("example", help="list the bundled studies, or write one here")
    example.add_argument("name", nargs="?", metavar="NAME")
    return root


def _add_cut_flags(command: argparse.ArgumentParser, several: bool) -> None:
    """Add the flags that take a trial from a log, for a command that reads one or `several`."""
    meaning = "the time of u(0) in a longer log: seconds, or a time of day"
    command.add_argument(
        "--start",
        action="append" if several else "store",
        metavar="T",
        help=f"{meaning}; give one for all the logs, or one for each" if several else meaning,
    )
    command.add_argument(
        "--resample", action="store_true", help="interpolate a log with other time steps"
    )


def _add_step_flags(step: argparse.ArgumentParser) -> None:
    step.add_argument("--applied", required=True, metavar="FILE", help="the last trial's input")
    log = step.add_mutually_exclusive_group(required=True)
    log.add_argument("--measured", metavar="FILE", help="the last trial's output")
    log.add_argument("--error", metavar="FILE", help="its error, the reference less the output")
    step.add_argument(
        "--repeats",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="further logs of the same trial, which are averaged and give the noise floor",
    )
    step.add_argument("--applied-columns", metavar="A,B", help="the columns of the applied log")
    step.add_argument("--columns", metavar="A,B", help="the columns of the measured log")
    step.add_argument("--sheet", metavar="NAME", help="the worksheet of a measured workbook")
    _add_cut_flags(step, several=False)
    step.add_argument("--history", metavar="DIR", help="keep every trial, and plot the errors")
    step.add_argument(
        "-o",
        "--output",
        default="next.csv",
        metavar="FILE",
        help="its suffix names the format; default: next.csv",
    )
    extra = step.add_mutually_exclusive_group()
    extra.add_argument(
        "--probe", action="store_true", help="model-free law: write its extra experiments' inputs"
    )
    extra.add_argument(
        "--probed",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="model-free law: those experiments' logs, in order",
    )


def _add_fit_flags(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("--response", metavar="FILE", help="a measured frequency response")
    for flag, side in (("--applied", "input"), ("--measured", "output")):
        fit.add_argument(
            flag, action="append", metavar="FILE", help=f"a trial's {side}; repeat it for more"
        )
    fit.add_argument("--dt", type=float, help="the sample time, if the files do not state it")
    fit.add_argument("--order", type=int, metavar="N", help="the number of states; default: chosen")
    fit.add_argument(
        "--relative",
        action=argparse.BooleanOptionalAction,
        help="fit each point's relative error; default: where that adds little to the misfit",
    )
    fit.add_argument("--applied-columns", metavar="A,B", help="the columns of the applied logs")
    fit.add_argument(
        "--columns",
        metavar="A,B",
        help="the columns of the measured logs; or a response's frequency and two parts, as F,A,B",
    )
    fit.add_argument("--sheet", metavar="NAME", help="the worksheet of a workbook")
    _add_cut_flags(fit, several=True)
    fit.add_argument(
        "-o",
        "--output",
        default="model.mat",
        metavar="FILE",
        help="a .mat, .npz or .json file; default: model.mat",
    )


def _add_excite_flags(excite: argparse.ArgumentParser) -> None:
    for flag, kind, name, meaning in (
        ("--dt", float, "DT", "the sample time"),
        ("--period", int, "N", "the number of samples in a period"),
        ("--periods", int, "P", "the number of periods"),
        ("--amplitude", float, "A", "the peak"),
    ):
        excite.add_argument(flag, type=kind, required=True, metavar=name, help=meaning)
    excite.add_argument(
        "--band",
        type=float,
        nargs=2,
        required=True,
        metavar=("LOW", "HIGH"),
        help="in Hz, with both ends included",
    )
    excite.add_argument(
        "--inputs", type=int, default=1, metavar="M", help="write M experiments, for M inputs"
    )
    excite.add_argument("--seed", type=int, default=0, help="another one gives other phases")
    excite.add_argument(
        "-o",
        "--output",
        default="excitation.csv",
        metavar="FILE",
        help="its suffix names the format; default: excitation.csv",
    )


def _add_frf_flags(frf: argparse.ArgumentParser) -> None:
    for flag, meaning in (
        ("--applied", "an experiment's excitation"),
        ("--measured", "its output"),
        ("--actuator", "in closed loop, its plant's whole input, for the open plant's response"),
    ):
        frf.add_argument(
            flag,
            action="extend",
            nargs="+",
            required=flag != "--actuator",
            metavar="FILE",
            help=f"{meaning}; repeat it for more",
        )
    frf.add_argument("--dt", type=float, help="the sample time, if the files do not state it")
    frf.add_argument(
        "--period", type=int, metavar="N", help="in samples; without it, Welch's method is used"
    )
    frf.add_argument(
        "--segment", type=int, metavar="N", help="the samples in Welch's segments; default: chosen"
    )
    frf.add_argument("--applied-columns", metavar="A,B", help="the columns of the applied logs")
    frf.add_argument("--columns", metavar="A,B", help="the columns of the measured logs")
    frf.add_argument("--actuator-columns", metavar="A,B", help="the columns of the actuator's logs")
    frf.add_argument("--sheet", metavar="NAME", help="the worksheet of a workbook")
    _add_cut_flags(frf, several=True)
    frf.add_argument(
        "-o",
        "--output",
        default="response.csv",
        metavar="FILE",
        help="a .csv, .tsv, .mat or .npz file; default: response.csv",
    )


def main(argv: list[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    use_stand_ins()
    if argv is None:
        _collect_garbage_seldom()
    arguments = parser().parse_args(argv)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}.\n"
    try:
        with narrated(argv is None):
            command = importlib.import_module(f"ilcjax.commands.{arguments.command}")
            return int(command.execute(arguments))
    except InputError as error:
        return _fail(f"error: {error}", BAD_INPUT)
    except KeyboardInterrupt:
        return _fail(f"interrupted{_resuming(arguments)}", INTERRUPTED)
    except OSError as error:
        if isinstance(error, BrokenPipeError) and not error.filename:  # as in `ilcjax … | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return CLOSED_OUTPUT
        cause = str(error)
        if error.filename and error.strerror:
            cause = f"{error.filename}: {error.strerror}"
        if isinstance(error, _BAD_PATH_ERRORS):
            return _fail(f"error: {cause}", BAD_INPUT)
        return _fail(f"error: {cause}{_resuming(arguments)}", SYSTEM_FAILURE)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return _fail(
            "error: out of memory; shorten the horizon or ask for fewer metrics", SYSTEM_FAILURE
        )


def _collect_garbage_seldom() -> None:
    """Importing and tracing make many objects and little garbage, so most searches are wasted."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # nor is there any need to search as the process ends


def _resuming(arguments: argparse.Namespace) -> str:
    if arguments.command == "sweep":
        return "; finished chunks are kept, and the same command resumes"
    return ""


def _fail(message: str, status: int) -> int:
    """Print a message on one line, without any control characters that a file's text had."""
    print("ilcjax: " + "".join(c if c.isprintable() else " " for c in message), file=sys.stderr)
    return status
