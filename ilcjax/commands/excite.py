"""`ilcjax excite`: write a multisine, or one for each experiment on a plant with several inputs."""

import sys
from argparse import Namespace
from pathlib import Path

from ilcjax.api.measuring import excitation
from ilcjax.commands.common import named_as_flags, show_warnings
from ilcjax.core.errors import InputError, located
from ilcjax.files import signal_writing
from ilcjax.files.writing import deliver_together, is_standard_output, numbered, require_file_name
from ilcjax.fitting.multisine import crest_factor

_FLAGS = ("dt", "period", "periods", "band", "amplitude", "inputs", "seed")


def execute(arguments: Namespace) -> int:
    """Run the command, and return its exit status."""
    output = Path(arguments.output)
    with located("-o"):
        require_file_name(arguments.output)
        signal_writing.require_signal_suffix(output)
    with named_as_flags(_FLAGS):
        signals, hertz, warned = excitation(*(getattr(arguments, flag) for flag in _FLAGS))
    paths = numbered(output, len(signals))
    if len(paths) > 1 and output.exists() and not output.is_file():
        raise InputError("cannot take several experiments; name a file", "-o", str(output))
    inputs = dict(zip(paths, signals))
    with located("-o"):
        signal_writing.require_replaceable(output, inputs, "u")
    deliver_together(
        {path: signal_writing.encoded(path, "u", u, arguments.dt) for path, u in inputs.items()}
    )
    rows = signals.shape[1]
    lines = f"{len(hertz):,} lines from {hertz[0]:.6g} to {hertz[-1]:.6g} Hz"
    if len(hertz) == 1:
        lines = f"one line, at {hertz[0]:.6g} Hz"
    print(
        f"Wrote {'the input' if len(paths) == 1 else 'the experiments'} to "
        f"{', '.join(map(str, paths))}: {rows:,} rows, which take {rows * arguments.dt:.6g} s.\n"
        f"The multisine has {lines}, a peak of {arguments.amplitude:.6g} and a crest factor of "
        f"{crest_factor(signals):.2f}.\n"
        f"Apply {'it' if len(paths) == 1 else 'each'}, and give the logs to "
        f"ilcjax frf --dt {arguments.dt} --period {arguments.period}.",
        file=sys.stderr if is_standard_output(output) else sys.stdout,
        flush=True,
    )
    show_warnings(warned)
    return 0
