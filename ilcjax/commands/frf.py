"""`ilcjax frf`: write the frequency response that experiments show, and its Bode plot."""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from ilcjax.api.measuring import MeasuredLines, response_of
from ilcjax.commands.common import column_list, named_as_flags, show_warnings, with_flags
from ilcjax.core.activity import doing
from ilcjax.core.errors import InputError, located
from ilcjax.files.by_products import plot_beside
from ilcjax.files.responses import encoded_response, require_response_suffix
from ilcjax.files.writing import (
    deliver_together,
    is_standard_output,
    require_file_name,
    require_no_input,
)
from ilcjax.report.plots import bode, style

_ROLES = ("applied", "measured", "actuator")
_FLAGS = (*_ROLES, "dt", "period", "segment", "actuator_columns", "start")


def execute(arguments: Namespace) -> int:
    """Run the command, and return its exit status."""
    output = Path(arguments.output)
    logs = {role: getattr(arguments, role) for role in _ROLES}
    with located("-o"):
        require_file_name(arguments.output)
        require_response_suffix(output)
        require_no_input([output], [log for role in logs.values() for log in role or ()])
    listed = (arguments.applied_columns, arguments.columns, arguments.actuator_columns)
    columns = dict(zip(_ROLES, map(column_list, listed)))
    with named_as_flags(_FLAGS):
        try:
            found, warned = response_of(
                logs,
                columns,
                arguments.sheet,
                arguments.dt,
                arguments.period,
                arguments.segment,
                arguments.start,
                arguments.resample,
            )
        except InputError as error:  # a file may be at fault under no one flag
            raise InputError(with_flags(error.cause), error.key, error.file) from None
    wrote = f"Wrote the response to {output}"
    plots = {}
    # A pipe or a device has no place beside it.
    if (output.is_file() or not output.exists()) and not is_standard_output(output):
        with doing("Drawing the Bode plot"):
            drawing = bode.lines_figure(found.frequencies, found.values, found.std, found.coherence)
            plot, picture = plot_beside(output, style.png(drawing))
        plots[plot] = picture
        wrote += f", and its Bode plot to {plot}"
    deliver_together({output: encoded_response(output, found.response)}, plots)
    stream = sys.stderr if is_standard_output(output) else sys.stdout
    print(f"{wrote}.", *_described(found), sep="\n", file=stream, flush=True)
    show_warnings(warned)
    return 0


def _described(found: MeasuredLines) -> list[str]:
    hertz, (count, outputs, inputs) = found.frequencies, found.values.shape
    source = f"It is Welch's estimate, from {found.averages:,} overlapping segments."
    if found.method != "welch":
        source = f"It is from {found.averages:,} period{'s' if found.averages > 1 else ''}"
        dropped = sum(found.transient)
        source += f", and leaves out {dropped} for the transient." if dropped else "."
    shares = found.std / np.maximum(np.abs(found.values), np.finfo(float).tiny)
    return [
        f"It is {outputs}×{inputs}, with {count:,} line{'s' if count > 1 else ''} from "
        f"{hertz[0]:.4g} to {hertz[-1]:.4g} Hz, at dt = {found.dt:.6g}.",
        source,
        f"Its standard deviation, as a share of the response, is {bode.percent(np.median(shares))} "
        "at the median line.",
    ]
