"""‖M‖₂ across orders, channels and horizons, against the dense way."""

from collections.abc import Iterator

import ilcjax as ilc
from benchmarks import peers, problems, timing
from benchmarks.timing import difference, duration, ratio

_ORDERS = (1, 4, 8, 16, 24, 32)
_LARGEST_DENSE = 2100
HEADER = (
    "Channels, N",
    "Dense",
    *(f"Order {order}" for order in _ORDERS),
    "Longest compile",
    "Difference",
)


def rows() -> Iterator[list[str]]:
    for channels in (1, 3):
        for horizon in (50, 100, 200, 1000, 5000):
            yield _row(channels, horizon)
    problem = problems.d_law(2, 1, 1_000_000)(8.0, 0.94)
    first, again = (timing.clock(lambda: ilc.analyse(problem, ["norm2"])) for _ in range(2))
    summary = f"order 2 takes {duration(again[0])} (target 1 s)"
    yield [
        "1, 1,000,000",
        "",
        summary,
        *[""] * (len(_ORDERS) - 1),
        duration(first[0] - again[0]),
        difference([again[1]["norm2"]], [peers.banded(2, 1, 1_000_000, 8.0, 0.94)]),
    ]


def _row(channels: int, horizon: int) -> list[str]:
    """A smaller matrix stands in for one too large to time, so that ratio is a floor."""
    timed_horizon = min(horizon, _LARGEST_DENSE // channels)
    floor = "" if timed_horizon == horizon else "> "
    ratios, compiles, found, expected = [], [], [], []
    for order in _ORDERS:
        guess = horizon * (10 + order**2 * channels + 20 * channels**3) * 1e-8
        side = max(int((2 / guess) ** 0.5) // 4 * 4, 8)
        ours = timing.sweep(
            problems.d_law(order, channels, horizon),
            problems.axes(order, channels, min(side, 256)),
            ["norm2"],
        )
        sample = timing.spread(
            ours.answers, timing.CORES * max(1, 10_000 // (horizon * channels**2))
        )
        if not floor or order == _ORDERS[0]:
            dense = timing.peer(
                peers.eigh,
                [(order, channels, timed_horizon, r.gain, r.plant) for r in sample.itertuples()],
            )
        ratios.append(floor + ratio(dense.seconds, ours.seconds))
        compiles.append(ours.compile_seconds)
        if floor:
            sample = timing.spread(ours.answers.query("plant < 0.75"), timing.CORES)
            cases = [(order, channels, horizon, r.gain, r.plant) for r in sample.itertuples()]
        found += list(sample.norm2)
        expected += list(timing.peer(peers.banded, cases).answers if floor else dense.answers)
    return [
        f"{channels}, {horizon}",
        floor + duration(dense.seconds),
        *ratios,
        duration(max(compiles)),
        difference(found, expected),
    ]
