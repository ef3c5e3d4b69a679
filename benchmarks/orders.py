"""‖M‖₂ across orders, channels and horizons, against the faster of banded and dense."""

from collections.abc import Iterator
from functools import partial

import jax

import ilcjax as ilc
from benchmarks import peers, problems, timing
from benchmarks.timing import difference, duration, ratio

_ORDERS = (1, 4, 8, 16, 24, 32)
_LARGEST_DENSE = 1000
_SAMPLES = 4
HEADER = (
    "Channels, N",
    *(f"Order {order}" for order in _ORDERS),
    "Longest compile",
    "Difference",
)


def rows() -> Iterator[list[str]]:
    for channels in (1, 3):
        for horizon in (50, 100, 200, 1000, 5000):
            yield _row(channels, horizon)
    problem = problems.d_law(2, 1, 1_000_000)(8.0, 0.94)
    runs = [timing.clock(lambda: ilc.analyse(problem, ["norm2"])) for _ in range(timing.RUNS)]
    best = min(seconds for seconds, _ in runs)
    banded = timing.peer(peers.banded, [(2, 1, 1_000_000, 8.0, 0.94)])
    yield [
        "1, 1,000,000",
        f"order 2 takes {duration(best)}: {ratio(banded.seconds, best)} b",
        *[""] * (len(_ORDERS) - 1),
        duration(runs[0][0] - best),
        difference([runs[0][1]["norm2"]], banded.answers),
    ]
    yield _high_order()


def _high_order() -> list[str]:
    """No band keeps its digits at this order, so a shorter trial checks the same method."""
    times = []
    for horizon in (10_000, 100_000):
        analyse = partial(ilc.analyse, problems.d_law(200, 1, horizon)(0.5, 0.9), ["norm2"])
        runs = [timing.clock(analyse)[0] for _ in range(timing.RUNS)]
        times.append(min(runs))
    with jax.enable_x64(True):
        M = ilc.iteration_map(problems.d_law(200, 1, _LARGEST_DENSE)(0.5, 0.9))
        found = float(ilc.norm2(M, "chandrasekhar"))
    return [
        "1, 10,000 and 100,000",
        f"order 200 takes {duration(times[0])} and {duration(times[1])}",
        *[""] * (len(_ORDERS) - 1),
        duration(runs[0] - times[1]),
        difference([found], [peers.eigh(200, 1, _LARGEST_DENSE, 0.5, 0.9)]),
    ]


def _row(channels: int, horizon: int) -> list[str]:
    ratios, compiles, found, expected = [], [], [], []
    for order in _ORDERS:
        guess = horizon * (10 + order**2 * channels + 20 * channels**3) * 3e-9
        side = max(int((1 / guess) ** 0.5) // 4 * 4, 8)
        ours = timing.sweep(
            problems.d_law(order, channels, horizon),
            problems.axes(order, channels, min(side, 256)),
            ["norm2"],
        )
        with_dense = horizon * channels <= _LARGEST_DENSE
        # Where the band alone checks the answers, slow poles would cost its polynomials digits.
        table = ours.answers if with_dense else ours.answers.query("plant < 0.75")
        sample = timing.spread(table, max(_SAMPLES, 2000 // (horizon * channels**2)))
        cases = [(order, channels, horizon, r.gain, r.plant) for r in sample.itertuples()]
        timed = {"b": timing.peer(peers.banded, cases)}
        if with_dense:
            timed["d"] = timing.peer(peers.eigh, cases)
        fastest = min(timed, key=lambda name: timed[name].seconds)
        ratios.append(f"{ratio(timed[fastest].seconds, ours.seconds)} {fastest}")
        compiles.append(ours.compile_seconds)
        found += list(sample.norm2)
        expected += list(timed["d" if with_dense else "b"].answers)
    return [
        f"{channels}, {horizon}",
        *ratios,
        duration(max(compiles)),
        difference(found, expected),
    ]
