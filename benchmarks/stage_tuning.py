"""The stage's gain, cutoff and lead, tuned and verified, against Nelder–Mead over dense matrices.

That peer would run for most of an hour. So it is led along the same path by our own norms, which
agree with the dense ones, and its time is its count of norms times a dense norm's measured time.
"""

from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import scipy.optimize

import ilcjax as ilc
from benchmarks import look_ahead_peers, timing
from benchmarks.timing import difference, duration, ratio

HORIZON = 2000
GAINS, CUTOFFS, LEADS = (0.2, 1.4), (30.0, 300.0), (2, 4, 6, 8, 10, 12)
_MOST_EVALUATIONS = 400
_PENALTY = 30


class _Stop(Exception):
    pass


def row() -> list[str]:
    study = ilc.load_study("stage")
    free = {"gain": ilc.tunable(*GAINS), "cutoff": ilc.tunable(*CUTOFFS), "lead": ilc.choose(LEADS)}

    def tuned_and_verified() -> ilc.Tuning:
        result = ilc.tune(study.build, study.parameters | free, draws=study.draws)
        assert result.parameters is not None
        assert ilc.verify(study.build, study.parameters | result.parameters).safe
        return result

    (first, result), (again, _) = (timing.clock(tuned_and_verified) for _ in range(2))
    count, best = _nelder_mead(study, 1.01 * result.objective)
    table = _sweep(study, result.nearest)
    samples = list(table[list(look_ahead_peers.STAGE_AXES)].itertuples(index=False, name=None))
    dense = timing.peer(partial(look_ahead_peers.stage_dense, HORIZON, False), samples, runs=1)
    taken = count * len(samples) * dense.seconds
    outcome = f"{duration(taken)} ({ratio(taken, first)}), for {count} designs"
    return [
        "3, of the stage",
        duration(first),
        duration(again),
        f"{result.objective:.3g}",
        outcome if best <= 1.01 * result.objective else f"not in {outcome}: at {best:.3g}",
        "",
        "",
        difference(result.norm2, dense.answers[:, 0].max()),
    ]


def _sweep(study: ilc.Study, design: dict[str, float]) -> pd.DataFrame:
    axes = study.parameters | {name: [value] for name, value in design.items()}
    return ilc.sweep(study.build, axes, draws=study.draws, metrics=["norm2", "error_final"])


def _nelder_mead(study: ilc.Study, goal: float) -> tuple[int, float]:
    """How many designs it tries, and its best. It need only be safe on the draws."""
    known: dict[tuple[float, ...], float] = {}
    best = np.inf

    def merit(unit: np.ndarray) -> float:
        nonlocal best
        design = {
            "gain": np.interp(unit[0], (0, 1), GAINS),
            "cutoff": np.exp(np.interp(unit[1], (0, 1), np.log(CUTOFFS))),
            "lead": LEADS[round(unit[2] * (len(LEADS) - 1))],
        }
        if (key := tuple(design.values())) not in known:
            norm, error = _sweep(study, design)[["norm2", "error_final"]].max()
            known[key] = np.log(error) + _PENALTY * max(norm - 1, 0)
            best = min(best, error) if norm < 1 else best
        if best <= goal or len(known) >= _MOST_EVALUATIONS:
            raise _Stop
        return known[key]

    point = np.full(3, 0.5)
    with suppress(_Stop):
        for _ in range(_MOST_EVALUATIONS):  # it starts again whenever its simplex collapses
            simplex = point + np.vstack([np.zeros(3), np.diag(np.where(point > 0.5, -0.25, 0.25))])
            point = scipy.optimize.minimize(
                merit,
                point,
                method="Nelder-Mead",
                bounds=[(0, 1)] * 3,
                options={"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-3},
            ).x
    return len(known), best
