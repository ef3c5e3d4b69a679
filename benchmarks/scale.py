"""The whole command, from start-up to the written table."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import ilcjax as ilc
from benchmarks import peers, timing
from benchmarks.timing import difference, duration, ratio

HEADER = ("Work", "Time", "Peak memory", "Against dense", "Target")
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


def rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def python(*arguments: str) -> tuple[float, str]:
            command = [sys.executable, "-c", _LAUNCHER, sys.executable, *arguments]
            environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
            seconds, peak = subprocess.check_output(command, cwd=folder, env=environment).split()
            return float(
                seconds
            ), f"{int(peak) / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB"

        def sweep(gains: int, plants: int, *flags: str) -> tuple[float, str]:
            (folder / "study.toml").write_text(_STUDY.format(gains=gains, plants=plants))
            return python("-m", "ilcjax", "sweep", "study.toml", "--overwrite", *flags)

        cold, warm = (sweep(1000, 1000, "--no-report") for _ in range(2))
        sample = timing.spread(ilc.open_results(folder / "study").samples(), 400)
        dense = timing.peer(
            peers.eigh, [(2, 1, 200, row.gain, row.plant) for row in sample.itertuples()]
        )
        agreement = difference(sample.norm2, dense.answers)

        def against(work: str, samples: float, result: tuple[float, str], target: str) -> list[str]:
            return [
                work,
                duration(result[0]),
                result[1],
                ratio(dense.seconds * samples, result[0]),
                target,
            ]

        yield [
            f"Dense, 10⁶ samples, from 400 (difference {agreement})",
            duration(dense.seconds * 1e6),
            "",
            "",
            "",
        ]
        yield against("10⁶ samples, first run", 1e6, cold, "60×")
        yield against("10⁶ samples, compiled code cached", 1e6, warm, "60×, aim 150×")
        yield against(
            "10⁷ samples", 1e7, sweep(1000, 10_000, "--no-report"), "1 GB, and 1.2 × that of 10⁶"
        )
        workers = ("--no-report", "--workers", str(timing.CORES))
        yield against("10⁶ samples, `--workers`", 1e6, sweep(1000, 1000, *workers), "")
        yield against("4·10⁶ samples, `--workers`", 4e6, sweep(1000, 4000, *workers), "")
        sweep(32, 32)
        for work, run, target in (
            ("`ilcjax --help`", lambda: python("-m", "ilcjax", "--help"), "0.3 s"),
            ("A small study again, `--no-report`", lambda: sweep(32, 32, "--no-report"), "3 s"),
            ("A small study again, with its report", lambda: sweep(32, 32), "3 s"),
            ('`python -c "import jax"`, for scale', lambda: python("-c", "import jax"), ""),
        ):
            seconds, peak = min(run() for _ in range(2))
            yield [work, duration(seconds), peak, "", target]
        seconds, peak = python(str(Path(__file__).with_name("large_tuning.py")))
        yield ["Tuning 1,000 plants × 100 trials × N = 1000", duration(seconds), peak, "", "2 GB"]
