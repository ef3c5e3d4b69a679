"""What the logs of trials have in common."""

from collections.abc import Sequence

from ilcjax.core.errors import InputError
from ilcjax.files.signals import SignalFile

APPLIED_NAMES, MEASURED_NAMES = ("u", "input"), ("y", "output")
ERROR_NAMES = ("error", "e")


def logged_sample_time(files: Sequence[SignalFile], dt: float | None) -> float | None:
    """`dt`, or else the one that the files state. Their time columns must then agree with it."""
    for file in files:
        own = file.stated_sample_time()
        if own and dt and abs(own - dt) > 1e-6 * dt:
            raise InputError(f"its sample time Ts is {own:.7g}, but dt is {dt:.7g}", file=file.path)
        dt = dt or own
    dt = dt or next(filter(None, (file.time_step() for file in files)), None)
    for file in files:
        file.dt = dt
    return dt
