"""The same sweeps on a GPU and on the host's cores: how far the tables differ, and their times.

A GPU may be at hand only briefly. So all answers are compared first, the likeliest to be slow last,
and the run stops by itself within nine minutes. Without a GPU, both sides are the CPU.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import ilcjax as ilc
from benchmarks import peers, problems, timing
from benchmarks.timing import duration, ratio

HEADER = ("Work", "Call", "Samples", "GPU", "CPU", "Ratio", "Difference", "Other verdicts")
_MOST_SECONDS = 520
_RUNS = 2  # after the first, of which the best counts
_VERDICTS = ("converges", "monotonic", "region", "status")
_COMPARED = ("norm2", "rho", "error_final")

Sweep = Callable[..., pd.DataFrame]


def _d_law(metric: str, order: int, horizon: int, side: int) -> Sweep:
    build, axes = problems.d_law(order, 1, horizon), problems.axes(order, 1, side)
    return partial(ilc.sweep, build, axes, metrics=[metric])


def _trials(side: int) -> Sweep:
    def build(gain: Any, plant: Any) -> ilc.Problem:
        task: dict[str, Any] = {"reference": peers.reference(200), "trials": 100}
        return ilc.Problem(problems.example_2(plant), ilc.laws.d(gain), 200, **task)

    axes = {"gain": ilc.linspace(0.5, 3, side), "plant": ilc.linspace(0.9, 0.97, side)}
    return partial(ilc.sweep, build, axes, metrics=["error_final"])


def _filtered_channels(horizon: int, side: int) -> Sweep:
    """Its Fourier form calls `eigh` on a tiny matrix for each frequency of each sample."""
    unfiltered = problems.d_law(8, 3, horizon)

    def build(gain: Any, plant: Any) -> ilc.Problem:
        return replace(unfiltered(gain, plant), filter=ilc.filters.butterworth(2, 0.1))

    return partial(ilc.sweep, build, problems.axes(8, 3, side), metrics=["norm2"])


def bundled(name: str, **options: Any) -> Sweep:
    study = ilc.load_study(name)
    settings = {"draws": study.draws, "seed": study.seed, **study.analysis, **options}
    return partial(ilc.sweep, study.build, study.parameters, **settings)


SWEEPS: dict[str, Callable[[], Sweep]] = {
    "`monotonic`, order 2, N = 200": partial(_d_law, "monotonic", 2, 200, 2048),
    "`norm2`, order 2, N = 200": partial(_d_law, "norm2", 2, 200, 2048),
    "`norm2`, order 2, N = 2000": partial(_d_law, "norm2", 2, 2000, 1024),
    "`norm2`, order 8, N = 200": partial(_d_law, "norm2", 8, 200, 512),
    "100 trials, order 2, N = 200": partial(_trials, 1024),
    "`li-ruan-2`": partial(bundled, "li-ruan-2"),
    "The stage, `norm2`": partial(bundled, "stage", metrics=["norm2"]),
    "3 channels and a filter, N = 200": partial(_filtered_channels, 200, 64),
    "`stage-fine`, 2 draws": partial(bundled, "stage-fine", draws=2),
    "The stage, default columns, 1 draw": partial(bundled, "stage", draws=1),
}
_SMALL_SWEEPS: dict[str, Callable[[], Sweep]] = {
    "`monotonic`, order 2, N = 50": partial(_d_law, "monotonic", 2, 50, 16),
    "3 channels and a filter, N = 20": partial(_filtered_channels, 20, 2),
}
SHORT = tuple(_SMALL_SWEEPS)


def rows(names: Iterable[str] = SWEEPS) -> Iterator[list[str]]:
    sides = "gpu" if jax.default_backend() == "gpu" else "cpu", "cpu"
    if sides[0] == "cpu":
        print("There is no GPU, so both sides are the CPU.", file=sys.stderr)
    alarm = threading.Timer(_MOST_SECONDS, _stop)
    alarm.daemon = True
    alarm.start()
    sweeps = {name: (SWEEPS | _SMALL_SWEEPS)[name]() for name in names}
    for call, runs in (("first", 1), ("compiled", _RUNS)):
        for name, sweep in sweeps.items():
            (ours, table), (theirs, other) = (_best(sweep, side, runs) for side in sides)
            times = duration(ours), duration(theirs), ratio(theirs, ours)
            yield [name, call, f"{len(table):,}", *times, *_differences(table, other)]
    alarm.cancel()


def _best(sweep: Sweep, device: str, runs: int) -> tuple[float, pd.DataFrame]:
    calls = [timing.clock(partial(sweep, device=device)) for _ in range(runs)]
    return min(seconds for seconds, _ in calls), calls[0][1]


def _stop() -> None:
    """Compiled code cannot be interrupted, so the process ends at once."""
    print(f"Stopped after {_MOST_SECONDS} s.", flush=True)
    os._exit(1)


def _differences(gpu: pd.DataFrame, cpu: pd.DataFrame) -> tuple[str, str]:
    """The largest relative difference in each column, and the rows with another verdict."""
    figures = []
    for name in gpu.columns.intersection(_COMPARED):
        # A value that is zero but for round-off has no digits to compare.
        scale = np.maximum(cpu[name].abs(), 1e-6 * cpu[name].median())
        figure = f"`{name}` {((gpu[name] - cpu[name]).abs() / scale).max():.0e}"
        if one_sided := (gpu[name].isna() != cpu[name].isna()).sum():
            figure += f" ({one_sided} withheld on one side)"
        figures.append(figure)
    verdicts = gpu.columns.intersection(_VERDICTS)
    other = (gpu[verdicts].astype(str) != cpu[verdicts].astype(str)).any(axis=1)
    return ", ".join(figures), f"{other.sum():,}"
