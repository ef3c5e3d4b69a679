"""‖M‖₂ and its verdict, against every peer."""

from collections.abc import Iterator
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
    "Dense",
    "SVD loop",
    "vmap SVD",
    "Lanczos (failed)",
    "Against dense",
    "Target",
    "Against the fastest",
    "Difference",
)
# The metric, order, horizon, the grid's side, and the target.
_CONSTANT = (
    ("norm2", 2, 200, 512, "100×"),
    ("monotonic", 2, 200, 2048, "500×"),
    ("norm2", 2, 2000, 320, "10,000×"),
    ("norm2", 8, 200, 128, "4×"),
    ("norm2", 8, 2000, 48, "200×"),
)
_VARYING = ((200, 160, "15×"), (2000, 96, "1,000×"))


def rows() -> Iterator[list[str]]:
    for metric, order, horizon, side, target in _CONSTANT:
        ours = timing.sweep(
            problems.d_law(order, 1, horizon), problems.axes(order, 1, side), [metric]
        )
        sample = timing.spread(ours.answers, 200)
        cases = [(order, 1, horizon, row.gain, row.plant) for row in sample.itertuples()]
        few = cases if horizon <= 200 else cases[: timing.CORES]
        dense = timing.peer(peers.eigh if metric == "norm2" else peers.cholesky, few)
        others = [
            timing.peer(peers.svd, few).seconds,
            _vmap_svd(few),
            (lanczos := timing.peer(peers.lanczos, cases[:40])).seconds,
        ]
        failed = f" ({np.isnan(lanczos.answers).sum()} of 40)"
        yield [
            f"`{metric}`, order {order}, N = {horizon}",
            duration(ours.seconds),
            duration(ours.compile_seconds),
            duration(dense.seconds),
            *map(duration, others[:2]),
            duration(others[2]) + failed,
            ratio(dense.seconds, ours.seconds),
            target,
            ratio(min(dense.seconds, *others), ours.seconds),
            difference(sample[metric][: len(few)], dense.answers),
        ]
    for horizon, side, target in _VARYING:
        ours = timing.sweep(problems.varying(horizon), problems.axes(2, 1, side), ["norm2"])
        sample = timing.spread(ours.answers, 200 if horizon <= 200 else timing.CORES)
        dense = timing.peer(
            peers.varying, [(horizon, row.gain, row.plant) for row in sample.itertuples()]
        )
        times = map(duration, (ours.seconds, ours.compile_seconds, dense.seconds))
        gain = ratio(dense.seconds, ours.seconds)
        yield [
            f"`norm2`, time-varying, order 2, N = {horizon}",
            *times,
            "",
            "",
            "",
            gain,
            target,
            gain,
            difference(sample.norm2, dense.answers),
        ]


def _vmap_svd(cases: list[Any]) -> float:
    with jax.enable_x64(True):
        matrices = jnp.asarray(np.stack([peers.error_map(*case) for case in cases[:64]]))
        code = jax.jit(jax.vmap(jnp.linalg.svdvals)).lower(matrices).compile()
        return timing.clock(lambda: code(matrices).block_until_ready())[0] / len(matrices)
