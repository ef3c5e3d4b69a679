"""Non-causal maps: a zero-phase filter with a lead, and norm-optimal weights on the mirror."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import ilcjax as ilc
from benchmarks import peers, problems, timing
from benchmarks.timing import difference, duration, ratio

HEADER = (
    "Work",
    "Columns",
    "ilcjax",
    "Compile",
    "Dense",
    "Ratio",
    "Difference in `norm2`",
    "`rho`",
)
_DATA = Path(__file__).parents[2] / "shared" / "data"


def rows() -> Iterator[list[str]]:
    for horizon, with_rho, gains in (
        (200, False, 256),
        (1000, False, 16),
        (200, True, 16),
        (1000, True, 1),
    ):

        def filtered(gain: Any, lead: int, cutoff: Any, horizon: int = horizon) -> ilc.Problem:
            q_filter = ilc.filters.butterworth(2, cutoff)
            return ilc.Problem(
                problems.example_2(0.94), ilc.laws.d(gain, lead), horizon, filter=q_filter
            )

        axes = {
            "gain": ilc.linspace(4, 12, gains),
            "lead": [0, 1, 2, 3],
            "cutoff": ilc.geomspace(0.02, 0.2, 4),
        }
        name = f"gain × lead × cutoff, N = {horizon}"
        yield _row(
            name, filtered, axes, peers.filtered, horizon, with_rho, 160 if horizon == 200 else 16
        )
    if not _DATA.is_dir():
        yield ["The mirror is skipped: its models are not beside the checkout", *[""] * 7]
        return
    plant, model = (ilc.read_plant(_DATA / f"mirror_{level}mV.mat") for level in (300, 100))

    def mirror(change: Any, weight: Any) -> ilc.Problem:
        return ilc.Problem(
            plant, ilc.laws.norm_optimal(change, input_weight=weight), 200, model=model
        )

    for with_rho, side in ((False, 12), (True, 4)):
        axes = {"change": ilc.geomspace(1, 100, side), "weight": ilc.geomspace(0.01, 1, side)}
        yield _row(
            "the mirror's weights, N = 200",
            mirror,
            axes,
            peers.mirror,
            str(_DATA),
            with_rho,
            min(side**2, 40),
        )


def _row(
    name: str, build: Any, axes: dict[str, Any], peer: Any, setting: Any, with_rho: bool, count: int
) -> list[str]:
    ours = timing.sweep(
        build, axes, None if with_rho else ["norm2", "monotonic"], repeats=2 - with_rho
    )
    sample = timing.spread(ours.answers, count)
    dense = timing.peer(
        peer, [(setting, with_rho, *row) for row in sample[list(axes)].itertuples(index=False)]
    )
    radii = ""
    if with_rho:
        apart = (np.abs(sample.rho / dense.answers[:, 1] - 1) > 1e-6).sum()
        radii = f"of {len(sample)}: {apart} differ, {sample.rho.isna().sum()} withheld"
    return [
        name,
        "default, with `rho`" if with_rho else "`norm2`, `monotonic`",
        *map(duration, (ours.seconds, ours.compile_seconds, dense.seconds)),
        ratio(dense.seconds, ours.seconds),
        difference(sample.norm2, dense.answers[:, 0]),
        radii,
    ]
