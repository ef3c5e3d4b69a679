"""`frequency_bound` on the bundled stage, against an even grid of frequencies in NumPy.

Each error is the largest relative one, against peaks that are refined in SciPy.
"""

from collections.abc import Iterator

from benchmarks import laws, timing
from benchmarks import look_ahead_peers as peers
from benchmarks.timing import difference, duration, ratio

HEADER = ("Work", "ilcjax", "Compile", "Grid", "Against the grid", "ilcjax's error", "Grid's error")
_HORIZON, _DRAWS = 2000, 200  # enough draws that tracing the study is a small part of the call
_POINTS = 4000
_TIMED, _CHECKED = 2000, 200  # samples
_PEERS = {"each sample by itself": False, "with each plant's response given": True}


def rows() -> Iterator[list[str]]:
    ours = laws.stage(_HORIZON, _DRAWS, ["frequency_bound"])
    sample = timing.spread(ours.answers, _TIMED)
    cases = sample[list(peers.STAGE_AXES)].to_numpy(float).tolist()
    exact = timing.peer(peers.stage_peak, cases[:_CHECKED], runs=1).answers
    for name, shared in _PEERS.items():
        grid = timing.peer(peers.stage_grid, [(_POINTS, shared, *case) for case in cases])
        yield [
            f"The stage, against {_POINTS:,} points, {name}",
            *map(duration, (ours.seconds, ours.compile_seconds, grid.seconds)),
            ratio(grid.seconds, ours.seconds),
            difference(sample.frequency_bound[:_CHECKED], exact),
            difference(grid.answers[:_CHECKED], exact),
        ]
