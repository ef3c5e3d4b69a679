"""The whole command, from start-up to the written table, and a cluster's load on its client."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import ilcjax as ilc
from benchmarks import peers, timing
from benchmarks.timing import difference, duration, ratio
from ilcjax.cluster.client import start

HEADER = ("Work", "Time", "Peak memory", "Against banded", "Difference")
_CHECKED, _RUNS = 4000, 5
_STUDY = """
horizon = 200
[parameters]
gain = {{ linspace = [0.5, 12, {gains}] }}
plant = {{ linspace = [0.9, 0.97, {plants}] }}
[plant]
type = "state-space"
A = [[1, 0.02], [-0.04, "plant"]]
B = [0, 0.02]
C = [0, 1]
[law]
type = "d"
gain = "gain"
"""
# A child's peak memory starts from its parent's, so a small process stands in between.
_LAUNCHER = (
    "import resource, subprocess, sys, time; start = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
# The command, which then notes the CPU time of its own threads, without that of its workers.
_CLIENT = (
    "import atexit, pathlib, runpy, time;"
    "atexit.register(lambda: pathlib.Path('seconds').write_text(str(time.process_time())));"
    "runpy.run_module('ilcjax', run_name='__main__')"
)


def rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as name:
        yield from _large(Path(name))
        yield from _client(Path(name))
        yield from _small(Path(name))


def _large(folder: Path) -> Iterator[list[str]]:
    workers = ("--workers", str(timing.CORES))
    banded = None
    for work, plants, flags in (
        ("10⁶ samples, first run", 1000, ()),
        ("10⁶ samples, compiled code cached", 1000, ()),
        ("10⁷ samples", 10_000, ()),
        ("10⁶ samples, `--workers`", 1000, workers),
        ("4·10⁶ samples, `--workers`", 4000, workers),
    ):
        (folder / "study.toml").write_text(_STUDY.format(gains=1000, plants=plants))
        seconds, peak = sweep_command(folder, "study.toml", "--no-report", *flags)
        timed, agreement = _banded(folder)
        if banded is None:
            banded = timed
            yield [f"Banded, 10⁶ samples, from {_CHECKED}", duration(banded * 1e6), "", "", ""]
        yield [work, duration(seconds), peak, ratio(banded * 1000 * plants, seconds), agreement]
    seconds, peak = _python(folder, str(Path(__file__).with_name("large_tuning.py")))
    yield ["Tuning 1,000 plants × 100 trials × N = 1000", duration(seconds), peak, "", ""]


def _client(folder: Path, gains: tuple[int, int] = (1000, 9000)) -> Iterator[list[str]]:
    """The CPU time that each further sample costs a cluster's client, scheduler and workers.

    It is the difference between two sizes, which leaves out starting and compiling. Only the gains
    differ, so regions.csv is as long for both.
    """
    from distributed import Client

    plants, spent = 1000, []
    with start(timing.CORES) as cluster, Client(cluster, set_as_default=False) as client:
        for count in (gains[0], *gains):  # the first run compiles
            (folder / "study.toml").write_text(_STUDY.format(gains=count, plants=plants))
            shutil.rmtree(folder / "results", ignore_errors=True)
            flags = ("--no-report", "-o", "results", "--scheduler", cluster.scheduler_address)
            before = time.process_time(), sum(client.run(time.process_time).values())
            _python(folder, "-c", _CLIENT, "sweep", "study.toml", *flags)
            after = time.process_time(), sum(client.run(time.process_time).values())
            spent.append([float((folder / "seconds").read_text()), *np.subtract(after, before)])
    each = np.subtract(spent[2], spent[1]) / ((gains[1] - gains[0]) * plants)
    for who, seconds in zip(("client", "scheduler", "workers"), each):
        yield [f"CPU time for a sample, a cluster's {who}", duration(seconds), "", "", ""]


def _small(folder: Path) -> Iterator[list[str]]:
    def typical(run: Callable[..., tuple[float, str]], *arguments: str) -> list[str]:
        run(folder, *arguments)
        seconds, peak = sorted(run(folder, *arguments) for _ in range(_RUNS))[_RUNS // 2]
        return [duration(seconds), peak, ""]

    yield ["`ilcjax --help`", *typical(_python, "-m", "ilcjax", "--help"), ""]
    yield ['`python -c "import jax"`, for scale', *typical(_python, "-c", "import jax"), ""]
    (folder / "study.toml").write_text(_STUDY.format(gains=32, plants=32))
    for work, arguments in (
        ("A small study again, with its report", ["study.toml"]),
        ("A small study again, `--no-report`", ["study.toml", "--no-report"]),
        ("`li-ruan-2` again, with its report", ["li-ruan-2"]),
        ("`li-ruan-2` again, `--no-report`", ["li-ruan-2", "--no-report"]),
    ):
        yield [work, *typical(sweep_command, *arguments), _banded(folder)[1]]


def _python(folder: Path, *arguments: str) -> tuple[float, str]:
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, *arguments]
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
    seconds, peak = subprocess.check_output(command, cwd=folder, env=environment).split()
    return float(seconds), f"{int(peak) / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB"


def sweep_command(folder: Path, *arguments: str) -> tuple[float, str]:
    """Every sample is computed afresh."""
    shutil.rmtree(folder / "results", ignore_errors=True)
    return _python(folder, "-m", "ilcjax", "sweep", *arguments, "-o", "results")


def _banded(folder: Path) -> tuple[float, str]:
    """The peer's time a sample on some of the last sweep's rows, and how far the answers differ.

    It runs once, as the command did.
    """
    sample = timing.spread(ilc.open_results(folder / "results").samples(), _CHECKED)
    cases = [(2, 1, 200, *row) for row in sample.iloc[:, :2].to_numpy()]
    banded = timing.peer(peers.banded, cases, runs=1)
    return banded.seconds, difference(sample.norm2, banded.answers)
