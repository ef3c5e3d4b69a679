"""Simulating trials, and the main kernels' arithmetic beside the machine's peak."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import ilcjax as ilc
from benchmarks import peers, problems, timing
from benchmarks.timing import difference, duration, ratio

HEADER = ("Work", "ilcjax", "Compile", "Peer", "Ratio", "Difference")
_HORIZON, _TRIALS = 200, 100


def rows() -> Iterator[list[str]]:
    def build(gain: Any, plant: Any) -> ilc.Problem:
        task: dict[str, Any] = {"reference": peers.reference(_HORIZON), "trials": _TRIALS}
        return ilc.Problem(problems.example_2(plant), ilc.laws.d(gain), _HORIZON, **task)

    axes = {"gain": ilc.linspace(0.5, 3, 256), "plant": ilc.linspace(0.9, 0.97, 256)}
    ours = timing.sweep(build, axes, ["error_final"])
    sample = timing.spread(ours.answers, 400)
    loop = timing.peer(
        peers.lfilter_trials, [(_HORIZON, _TRIALS, r.gain, r.plant) for r in sample.itertuples()]
    )
    for name, peer, table in (
        ("`lfilter` loop", loop, sample),
        ("Numba loop", _numba(ours.answers), ours.answers),
    ):
        if peer:
            times = map(duration, (ours.seconds, ours.compile_seconds, peer.seconds))
            figures = ratio(peer.seconds, ours.seconds), difference(table.error_final, peer.answers)
            yield [f"100 trials, order 2, N = 200, against a {name}", *times, *figures]

    matrix = np.ones((2000, 2000))
    peak = 2 * 2000**3 / min(timing.clock(lambda: matrix @ matrix)[0] for _ in range(4)) / 1e9

    def arithmetic(name: str, flops: float, timed: timing.Timed) -> list[str]:
        rate = flops / timed.seconds / 1e9
        return [
            f"{name}, against `dgemm`",
            f"{rate:.1f} Gflop/s",
            "",
            f"{peak:.0f} Gflop/s",
            f"{rate / peak:.0%}",
            "",
        ]

    yield arithmetic("Trial kernel", 17 * _HORIZON * _TRIALS, ours)
    for order, side in ((2, 512), (8, 192)):
        timed = timing.sweep(
            problems.d_law(order, 1, 2000), problems.axes(order, 1, side), ["monotonic"]
        )
        yield arithmetic(
            f"Chandrasekhar test, order {order}", 2000 * (2 * order**2 + 5 * order + 2), timed
        )


def _numba(table: Any) -> timing.Timed | None:
    try:
        import numba
    except ImportError:
        return None
    a12, a21, b = peers.A12, peers.A21, peers.B2

    @numba.njit(parallel=True, fastmath=True)
    def final_errors(gains: Any, plants: Any, r: Any) -> Any:
        norms = np.empty((len(gains), _TRIALS + 1))
        for sample in numba.prange(len(gains)):
            u, gain, a22 = np.zeros(len(r)), gains[sample], plants[sample]
            for trial in range(_TRIALS + 1):
                x1 = x2 = total = 0.0
                for n in range(len(r)):
                    x1, x2 = x1 + a12 * x2, a21 * x1 + a22 * x2 + b * u[n]
                    e = r[n] - x2
                    u[n] += gain * e
                    total += e * e
                norms[sample, trial] = np.sqrt(total)
        return norms[:, -1]

    arguments = (table.gain.to_numpy(), table.plant.to_numpy(), peers.reference(_HORIZON))
    runs = [timing.clock(lambda: final_errors(*arguments)) for _ in range(timing.RUNS)]
    return timing.Timed(min(seconds for seconds, _ in runs) / len(table), runs[0][1])
