"""‖M‖₂ across orders, channels and horizons, against the faster of banded and dense."""

from collections.abc import Iterator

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


def _row(channels: int, horizon: int) -> list[str]:
    ratios, compiles, found, expected = [], [], [], []
    for order in _ORDERS:
        guess = horizon * (10 + order**2 * channels + 20 * channels**3) * 1e-8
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
