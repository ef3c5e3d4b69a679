"""Maps that look ahead: the bundled stage, and norm-optimal weights on the mirror."""

import multiprocessing
import resource
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from jax import Array

import ilcjax as ilc
from benchmarks import look_ahead_peers as peers
from benchmarks import timing
from benchmarks.scale import sweep_command
from benchmarks.timing import difference, duration, ratio

HEADER = (
    "Work",
    "ilcjax",
    "Compile",
    "Dense",
    "Against dense",
    "Krylov (gave up)",
    "Against Krylov",
    "Difference",
    "`rho`",
)
_DATA = Path(__file__).parents[2] / "shared" / "data"
_STAGE = ((200, 120), (1000, 16), (2000, 4))  # the horizon, and the dense peer's samples
_DRAWS = 20  # the whole study
_SLOW_RUNS = 2  # of each side, where one run takes minutes
_KRYLOV_SAMPLES = 40
_LONG = 20_000


def rows() -> Iterator[list[str]]:
    seconds_at = {}
    for metrics in (None, ["norm2"]):
        for horizon, count in _STAGE:
            runs = timing.RUNS if metrics or horizon < 1000 else _SLOW_RUNS
            ours = stage(horizon, _DRAWS, metrics, runs)
            seconds_at.setdefault(horizon, ours.seconds)
            sample = timing.spread(ours.answers, max(count, _KRYLOV_SAMPLES))
            cases = [(horizon, not metrics, *row) for row in _values(sample, peers.STAGE_AXES)]
            dense = timing.peer(peers.stage_dense, cases[:count], runs)
            krylov = timing.peer(peers.stage_krylov, cases[:_KRYLOV_SAMPLES], runs)
            if not metrics:
                dense.answers[:, 1] = timing.peer(peers.stage_radius, cases[:count], 1).answers
            columns = "`norm2`" if metrics else "default columns"
            yield _row(f"The stage, {columns}, N = {horizon}", ours, sample, dense, krylov)
    yield _long_row(seconds_at[2000])
    with TemporaryDirectory() as folder:
        seconds, peak = sweep_command(Path(folder), "stage")
    name = f"`ilcjax sweep stage`, all of it, with compiling and the report, in {peak}"
    yield [name, duration(seconds), *[""] * 7]
    if _DATA.is_dir():
        yield from (_mirror_row(*setting) for setting in ((200, 6, 8), (2000, 4, 2)))
    else:
        yield ["The mirror is skipped: its models are not beside the checkout", *[""] * 8]


def stage(
    horizon: int, draws: int, metrics: list[str] | None, runs: int = timing.RUNS
) -> timing.Timed:
    text = (files("ilcjax.examples") / "stage.toml").read_text()
    with TemporaryDirectory() as folder:
        path = Path(folder, "stage.toml")
        path.write_text(text.replace("horizon = 2000", f"horizon = {horizon}"))
        study = ilc.load_study(path)
    return timing.sweep(study.build, dict(study.parameters), metrics, runs, draws=draws)


def _long_row(short_seconds: float) -> list[str]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as alone:
        ours, megabytes = alone.submit(_long_trial).result()
    sample = timing.spread(ours.answers, 8)
    cases = [(_LONG, True, *row) for row in _values(sample, peers.STAGE_AXES)]
    cost = f"{ratio(ours.seconds, short_seconds)} the time at 2000, in {megabytes:.0f} MB"
    name = f"The stage, default columns, N = {_LONG:,}: {cost}"
    return _row(name, ours, sample, None, timing.peer(peers.stage_krylov, cases, _SLOW_RUNS))


def _long_trial() -> tuple[timing.Timed, float]:
    """In a process of its own, so that the peak memory is that of the long trial."""
    ours = stage(_LONG, 1, None, _SLOW_RUNS)
    status = Path("/proc/self/status")
    if status.exists():  # on Linux `ru_maxrss` would start from the parent's peak
        kilobytes = float(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        kilobytes /= 1e3 if sys.platform == "darwin" else 1
    return ours, kilobytes / 1e3


def _mirror_row(horizon: int, side: int, count: int) -> list[str]:
    plant, model = (ilc.read_plant(_DATA / f"mirror_{level}mV.mat") for level in (300, 100))

    def build(change: Array, weight: Array) -> ilc.Problem:
        law = ilc.laws.norm_optimal(change, input_weight=weight)
        return ilc.Problem(plant, law, horizon, model=model)

    axes = {"change": ilc.geomspace(1, 100, side), "weight": ilc.geomspace(0.01, 1, side)}
    ours = timing.sweep(build, axes, None, _SLOW_RUNS)
    sample = timing.spread(ours.answers, count)
    cases = [(str(_DATA), horizon, *row) for row in _values(sample, list(axes))]
    dense = timing.peer(peers.mirror_dense, cases, _SLOW_RUNS)
    return _row(f"The mirror, default columns, N = {horizon}", ours, sample, dense, None)


def _values(table: pd.DataFrame, names: Sequence[str]) -> list[list[float]]:
    return table[list(names)].to_numpy(float).tolist()


def _row(
    name: str,
    ours: timing.Timed,
    sample: pd.DataFrame,
    dense: timing.Timed | None,
    krylov: timing.Timed | None,
) -> list[str]:
    cells = [name, duration(ours.seconds), duration(ours.compile_seconds)]
    cells += [duration(dense.seconds), ratio(dense.seconds, ours.seconds)] if dense else ["", ""]
    if krylov:
        gave_up = np.isnan(krylov.answers[:, : 1 + ("rho" in sample)]).any(1)
        timed = f"{duration(krylov.seconds)} ({gave_up.sum()} of {len(gave_up)})"
        cells += [timed, ratio(krylov.seconds, ours.seconds)]
    else:
        cells += ["", ""]
    norms, radii, errors = next(peer for peer in (dense, krylov) if peer).answers.T
    sample = sample[: len(norms)]
    pairs = [(sample.norm2, norms)]
    pairs += [(sample.error_final, errors)] if "error_final" in sample and errors.any() else []
    cells.append(", ".join(difference(*pair) for pair in pairs))
    if "rho" not in sample:
        return [*cells, ""]
    same = (np.abs(sample.rho / radii - 1) < 1e-6).sum()
    table = ours.answers
    missing = f"{table.rho.isna().sum()} withheld and {(table.region == 'unknown').sum()} unknown"
    return [*cells, f"{same} of {np.isfinite(radii).sum()} agree; {missing} of {len(table):,}"]
