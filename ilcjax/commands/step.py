"""ilcjax step"""

import sys
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from ilcjax.api.stepping import step
from ilcjax.commands import common
from ilcjax.core.errors import ConvergenceWarning, InputError, located
from ilcjax.files.signals import SignalFile
from ilcjax.files.writing import channel_columns, write_columns
from ilcjax.report.run_answer import of_coefficients


class _ProbeWanted(Exception):
    """Carries the extra experiment's input out of the update."""


def execute(arguments: Namespace) -> int:
    output = Path(arguments.output)
    with warnings.catch_warnings(record=True) as raised, common.opened_study(arguments) as study:
        warnings.simplefilter("always", ConvergenceWarning)
        given = {name: getattr(arguments, name) for name in ("applied", "measured", "probed")}
        paths = {name: Path(path) for name, path in given.items() if path}
        for path in (*paths.values(), *study._inputs):
            if output.exists() and path.exists() and output.samefile(path):
                raise InputError(
                    "is one of this command's own inputs; choose another name", "-o", str(output)
                )
        problem = common.nominal_problem(study)
        files = {}
        for name, path in paths.items():
            usual = ("u", "input") if name == "applied" else ("y", "output")
            with located(f"--{name}"):
                files[name] = SignalFile.open(path, dt=problem.dt or 1.0, usual_names=usual)

        def experiment(u: np.ndarray) -> SignalFile:
            if arguments.probe and u.shape[1] == 1:
                raise _ProbeWanted(u)
            if "probed" not in files or u.shape[1] > 1:
                cause = "needs an extra experiment for each pair of channels; step it from Python"
                raise InputError(cause, "law.type")
            return files.pop("probed")

        probing = arguments.probe or arguments.probed
        try:
            u, theta = step(
                problem, files["applied"], files["measured"], experiment if probing else None
            )
            if arguments.probe or "probed" in files:
                raise InputError("this law needs no extra experiment", "--probe")
        except _ProbeWanted as wanted:
            u, theta = wanted.args[0], None
    for warning in raised:
        if issubclass(warning.category, UserWarning):
            print(f"Warning: {warning.message}.", file=sys.stderr)
    output.parent.mkdir(parents=True, exist_ok=True)
    write_columns(output, channel_columns("u", u))
    what = "the extra experiment's input" if arguments.probe else "the next input"
    print(f"Wrote {what} to {output}: {len(u)} rows, from {u.min():.6g} to {u.max():.6g}.")
    if theta:
        print(of_coefficients(theta))
    return 0
