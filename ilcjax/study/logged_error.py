"""Reading `[task] initial_error` from a machine's log, with the checks that `step` makes of one."""

import warnings

import numpy as np

from ilcjax.files.selection import Cut
from ilcjax.files.signals import APPLIED_NAMES, ERROR_NAMES, MEASURED_NAMES, Log
from ilcjax.lab import logs
from ilcjax.study.section import Section


class LoggedError:
    """The file that a table names. It is read once the trial's samples are known."""

    def __init__(self, table: Section) -> None:
        table.allow(("file", "columns", "sheet", "start", "resample"))
        self._file = table.signal_file(*ERROR_NAMES)
        self._file.is_measured = True
        self._file.spelling = {"start": "`start`", "resample": "`resample = true`"}
        self._file.if_too_long = "`start` cuts the trial from a longer log"
        start = table.table.get("start")
        if start is not None and (isinstance(start, bool) or not isinstance(start, int | float)):
            start = table.typed("start", str)
        resample = table.typed("resample", bool, False)
        self._cut = Cut(start, resample) if start is not None or resample else None
        self._read: dict[tuple[tuple[int, ...], int], np.ndarray] = {}

    def samples(self, lengths: tuple[int, ...], channels: int) -> np.ndarray:
        """The error, as (rows, channels). `lengths` are N and N + shift."""
        if (lengths, channels) not in self._read:
            horizon, end = lengths
            frame = logs.Frame(horizon, end - horizon, self._file.dt or 1.0)
            log = logs.output_log(self._file, "", frame, channels, self._cut)
            for doubt in self._doubts(log, frame):
                warnings.warn(f"{self._file.path}: {doubt}", stacklevel=2)
            self._read[lengths, channels] = log.values
        return self._read[lengths, channels]

    def _doubts(self, log: Log, frame: logs.Frame) -> list[str]:
        """Signs that the log holds another signal, or other samples, than it is taken for."""
        is_aligned = self._cut is not None and self._cut.start is not None
        found = [] if is_aligned else logs.alignment_warnings(None, log, frame, "`start`")
        if log.stems and log.stems <= {*APPLIED_NAMES, *MEASURED_NAMES}:
            found.append(
                f"its heading '{log.names[0]}' suggests another signal, but task.initial_error "
                "is the reference less the output"
            )
        return found
