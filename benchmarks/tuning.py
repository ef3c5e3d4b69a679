"""The time to reach one objective, compiling included."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import ilcjax as ilc
from benchmarks import peers, problems, timing, tuning_peers
from benchmarks.timing import difference, duration, ratio
from benchmarks.tuning_peers import BOUNDS, HORIZON, PLANTS, START, TRIALS

_METHODS = ("Nelder–Mead", "Differential evolution")
_PATIENCE = 10
HEADER = ("Tuned values", "ilcjax", "Its objective", *_METHODS, "Difference")


def build(gains: Any, plant: Any) -> ilc.Problem:
    law = ilc.laws.pd(gains[0], gains[1]) if len(gains) == 2 else ilc.laws.d(gains)
    task: dict[str, Any] = {"reference": peers.reference(HORIZON), "trials": TRIALS}
    return ilc.Problem(problems.example_2(plant), law, HORIZON, **task)


def rows() -> Iterator[list[str]]:
    for size in (2, HORIZON):
        parameters = {"gains": ilc.tunable(*BOUNDS, np.full(size, START)), "plant": PLANTS}
        seconds, result = timing.clock(partial(ilc.tune, build, parameters, monotonic=False))
        goal = 1.01 * result.objective
        race = partial(tuning_peers.race, size=size, goal=goal, seconds=_PATIENCE * seconds)
        outcomes = [
            f"{duration(taken)} ({ratio(taken, seconds)})"
            if best <= goal
            else f"not in {duration(taken)} (> {ratio(taken, seconds)}): at {best:.3g}"
            for taken, best in timing.pool().map(race, _METHODS)
        ]
        check = tuning_peers.worst_final_error(
            result.parameters["gains"], tuning_peers.plant_spectra()
        )
        yield [
            str(size),
            duration(seconds),
            f"{result.objective:.3g}",
            *outcomes,
            difference(result.objective, check),
        ]
