"""‖M‖₂ and its verdict, against every peer."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import peers, problems, timing
from benchmarks.timing import difference, duration, ratio

HEADER = (
    "Work",
    "ilcjax",
    "Compile",
    "Banded",
    "Dense",
    "SVD loop",
    "vmap SVD",
    "Lanczos (gave up)",
    "Against the fastest",
    "Difference",
)
# The metric, order, horizon, and the grid's side, which makes a sweep last about a second.
_CONSTANT = (
    ("norm2", 2, 200, 768),
    ("monotonic", 2, 200, 2048),
    ("norm2", 2, 2000, 384),
    ("norm2", 8, 200, 256),
    ("norm2", 8, 2000, 96),
)
_VARYING = ((200, 160), (2000, 48))
_TURNS = 7


def rows() -> Iterator[list[str]]:
    for metric, order, horizon, side in _CONSTANT:
        sweep = partial(
            timing.sweep, problems.d_law(order, 1, horizon), problems.axes(order, 1, side), [metric]
        )
        ours = sweep()
        sample = timing.spread(ours.answers, 200)
        cases = [(order, 1, horizon, row.gain, row.plant) for row in sample.itertuples()]
        few = cases if horizon <= 200 else cases[: timing.CORES]
        band = partial(timing.peer, peers.banded if metric == "norm2" else peers.banded_verdict)
        ours, banded = _in_turns(ours, sweep, partial(band, cases))
        dense = timing.peer(peers.eigh if metric == "norm2" else peers.cholesky, few)
        lanczos = timing.peer(peers.lanczos, cases[:40])
        times = [banded.seconds, dense.seconds, timing.peer(peers.svd, few).seconds, _vmap_svd(few)]
        found = sample[metric].to_numpy()
        yield [
            f"`{metric}`, order {order}, N = {horizon}",
            *map(duration, (ours.seconds, ours.compile_seconds, *times)),
            f"{duration(lanczos.seconds)} ({np.isnan(lanczos.answers).sum()} of 40)",
            ratio(min(*times, lanczos.seconds), ours.seconds),
            difference([*found, *found[: len(few)]], [*banded.answers, *dense.answers]),
        ]
    for horizon, side in _VARYING:
        sweep = partial(
            timing.sweep, problems.varying(horizon), problems.axes(2, 1, side), ["norm2"]
        )
        ours = sweep()
        sample = timing.spread(ours.answers, 200)
        cases = [(horizon, row.gain, row.plant) for row in sample.itertuples()]
        ours, banded = _in_turns(ours, sweep, partial(timing.peer, peers.varying_banded, cases))
        dense = timing.peer(peers.varying, cases if horizon <= 200 else cases[: timing.CORES])
        found = sample.norm2.to_numpy()
        yield [
            f"`norm2`, time-varying, order 2, N = {horizon}",
            *map(duration, (ours.seconds, ours.compile_seconds, banded.seconds, dense.seconds)),
            *[""] * 3,
            ratio(min(banded.seconds, dense.seconds), ours.seconds),
            difference([*found, *found[: len(dense.answers)]], [*banded.answers, *dense.answers]),
        ]


def _in_turns(
    first: timing.Timed, ours: Callable[..., timing.Timed], peer: Callable[..., timing.Timed]
) -> tuple[timing.Timed, timing.Timed]:
    """Each side's best. A machine's speed drifts, so the two take turns."""
    turns = [(ours(runs=1), peer(runs=1)) for _ in range(_TURNS)]
    best, rival = (min(side, key=lambda timed: timed.seconds) for side in zip(*turns))
    return first._replace(seconds=best.seconds), rival


def _vmap_svd(cases: list[Any]) -> float:
    with jax.enable_x64(True):
        matrices = jnp.asarray(np.stack([peers.error_map(*case) for case in cases[:64]]))
        code = jax.jit(jax.vmap(jnp.linalg.svdvals)).lower(matrices).compile()
        runs = [
            timing.clock(lambda: code(matrices).block_until_ready()) for _ in range(timing.RUNS)
        ]
        return min(seconds for seconds, _ in runs) / len(matrices)
