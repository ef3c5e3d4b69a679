"""Reading a long log, against NumPy's reader, which is told the layout and checks nothing."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import timing

HEADER = ("Work", "ilcjax", "`np.loadtxt`", "Time", "Memory", "Difference")
_LOGS = {
    "10⁶ rows of time and a signal, in 18 digits": (1_000_000, 1, "%.18e"),
    "3·10⁶ rows of time and a signal, in 3 decimals": (3_200_000, 1, "%.3f"),
    "5·10⁵ rows of time and 10 signals": (470_000, 10, "%.6f"),
}
_READERS = (
    ("from ilcjax import read_signal", "read_signal(path, dt=1e-3)"),
    ("import numpy as np", "np.loadtxt(path, delimiter=',', skiprows=1)[:, 1:]"),
)
# Each run is a new process, whose peak memory Linux gives in kB.
_RUN = """{0}
import re, sys, time
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
path, before, start = sys.argv[1], peak(), time.perf_counter()
signal = {1}
print([time.perf_counter() - start, (peak() - before) / 1000, float((signal**2).sum())])
"""


def rows() -> Iterator[tuple[str, ...]]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for work, (count, channels, digits) in _LOGS.items():
            signals = np.random.default_rng(0).normal(size=(count, channels))
            header = ",".join(["t", *(f"y{j + 1}" for j in range(channels))])
            table = np.c_[np.arange(count) / 1000, signals]
            np.savetxt(path, table, digits, ",", header=header, comments="")
            ours, theirs = (_best(reader, path) for reader in _READERS)
            yield (
                f"{path.stat().st_size / 1e6:.0f} MB: {work}",
                *(f"{timing.duration(side[0])}, {side[1]:.0f} MB" for side in (ours, theirs)),
                *(timing.ratio(ours[j], theirs[j]) for j in (0, 1)),
                timing.difference(ours[2], theirs[2]),
            )


def _best(reader: tuple[str, str], path: Path) -> list[float]:
    command = [sys.executable, "-c", _RUN.format(*reader), str(path)]
    return min(json.loads(subprocess.check_output(command)) for _ in range(timing.RUNS))
