"""Fine maps of the stage, whose verdicts come from convexity along the gain."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np

import ilcjax as ilc
from benchmarks import look_ahead_peers as peers
from benchmarks import timing
from benchmarks.scale import sweep_command
from benchmarks.timing import difference, duration, ratio
from ilcjax.analysis import convex
from ilcjax.engine.lines import Lines

HEADER = ("Work", "Samples", "Solved", "Time", "Compile", "Against", "Its time", "Ratio", "Differ")
_GAINS, _HORIZON, _DRAWS = np.linspace(0.2, 1.4, 256), 2000, 20
_PEER_SAMPLES, _PEER_DESIGNS = 40, 4
_PEER_ACCURACY = 1e-8
_LEFT_OUT = ("rho",), ("rho", "converges", "region")
_DEFAULT_COLUMNS = (
    *("rho", "converges", "norm2", "monotonic", "region"),
    *("error_initial", "error_final", "error_peak", "peak_trial", "trials_to_tolerance"),
)


@contextmanager
def searches() -> Iterator[set[Lines]]:
    """The searches along an axis that are run meanwhile."""
    used: set[Lines] = set()
    columns = Lines.columns

    def recorded(self: Lines, *arguments: object) -> object:
        used.add(self)
        return columns(self, *arguments)

    with mock.patch.object(Lines, "columns", recorded):
        yield used


def rows() -> Iterator[list[str]]:
    study = ilc.load_study("stage")
    axes = dict(study.parameters)
    with searches() as used:
        ours = timing.sweep(study.build, axes | {"gain": _GAINS}, ["monotonic"], 2, draws=_DRAWS)
    few = timing.sweep(study.build, axes | {"gain": _GAINS[::36]}, ["monotonic"], 2, draws=_DRAWS)
    table, solved = ours.answers, sum(search.solved for search in used) // 2
    seconds = ours.seconds * len(table)
    own = [f"{len(table):,}", f"{solved:,}", duration(seconds), duration(ours.compile_seconds)]

    def row(name: str, other: float, differ: str) -> list[str]:
        return [
            "`monotonic`, 256 gains",
            *own,
            name,
            duration(other),
            ratio(other, seconds),
            differ,
        ]

    shared = table[table.gain.isin(_GAINS[::36])].monotonic
    yield row("8 gains", few.seconds * len(few.answers), difference(shared, few.answers.monotonic))

    sample = timing.spread(table, _PEER_SAMPLES)
    cases = [(_HORIZON, False, *one) for one in sample[list(peers.STAGE_AXES)].to_numpy()]
    lanczos = timing.peer(peers.stage_krylov, cases, runs=1)
    known = ~np.isnan(lanczos.answers[:, 0])
    differ = difference(sample.monotonic[known], lanczos.answers[known, 0] < 1)
    yield row("Lanczos", lanczos.seconds * len(table), differ)

    verdicts = table.monotonic.to_numpy().reshape(len(_GAINS), -1, _DRAWS)
    lines = table[list(peers.STAGE_AXES[1:])].to_numpy()[: verdicts[0].size].reshape(-1, _DRAWS, 4)
    chosen = np.random.default_rng(0).permutation(len(lines))[:_PEER_DESIGNS]
    helped = timing.peer(_by_convexity, [(lines[design],) for design in chosen], runs=1)
    known = helped.answers != 0
    differ = difference(verdicts[:, chosen].transpose(1, 2, 0)[known], helped.answers[known] < 0)
    yield row("Lanczos with the same convexity", helped.seconds * len(lines), differ)

    with TemporaryDirectory() as first, TemporaryDirectory() as second:
        fine, peak = sweep_command(Path(first), "stage-fine")
        coarse, _ = sweep_command(Path(second), "stage")
    name = f"`ilcjax sweep stage-fine`, with compiling and the report, in {peak}"
    times = duration(fine), "", "`sweep stage`", duration(coarse), ratio(coarse, fine)
    yield [name, f"{len(_GAINS) * 6 * 64 * _DRAWS:,}", "", *times, ""]
    yield from (without(names, coarse) for names in _LEFT_OUT)


def without(left_out: tuple[str, ...], default_seconds: float) -> list[str]:
    """`sweep stage` without some default columns, to show how much of its time they take."""
    metrics = ",".join(name for name in _DEFAULT_COLUMNS if name not in left_out)
    with TemporaryDirectory() as folder:
        seconds, _ = sweep_command(Path(folder), "stage", "--metrics", metrics)
    times = duration(seconds), "", "`sweep stage`", duration(default_seconds)
    name = "`ilcjax sweep stage` without " + ", ".join(f"`{name}`" for name in left_out)
    return [name, "6,720", "6,720", *times, ratio(default_seconds, seconds), ""]


def _by_convexity(lines: np.ndarray) -> np.ndarray:
    """The signs of ‖M‖₂ − 1 for one design's plants. The first gives the others their guess."""

    def search(own: np.ndarray, guess: np.ndarray, step: int) -> np.ndarray:
        def bounds(which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            samples = np.c_[_GAINS[at], own[which]]
            norms = np.array([peers.stage_krylov(_HORIZON, False, *one)[0] for one in samples])
            return norms - 1 - _PEER_ACCURACY, norms - 1 + _PEER_ACCURACY

        return convex.signs(_GAINS, np.tile(guess, (len(own), 1)), bounds, len(_GAINS), step)

    first = search(lines[:1], np.array([0, len(_GAINS) - 1]), len(_GAINS))
    passes = np.flatnonzero(first < 0)
    return np.vstack([first, search(lines[1:], passes[[0, -1]] if passes.size else np.zeros(2), 1)])
