"""The columns over an error band, as multiples of `norm2`'s time, and against dense SciPy."""

from collections.abc import Callable, Iterator
from functools import partial

from jax import Array

import ilcjax as ilc
from benchmarks import band_peers, timing
from benchmarks.band_peers import DT, WORK, Work, controller, plant, weight
from benchmarks.peers import modes
from benchmarks.timing import difference, duration, ratio

HEADER = (
    "Work",
    "`norm2`",
    "`robust_norm2`",
    "`robust`",
    "With `robust_frequency_bound`",
    "Compile `norm2`",
    "Compile `robust_norm2`",
    "Dense",
    "Against dense",
    "Difference",
)
_COLUMNS = ("robust_norm2", "robust", "robust_frequency_bound")


def rows(works: tuple[Work, ...] = WORK) -> Iterator[list[str]]:
    for work in works:
        axes = {"gain": ilc.linspace(0.3, 1, work.side), "x": ilc.linspace(0.5, 0.9, work.side)}
        # With a band, every sweep computes the bound. So the norm is timed without one.
        nominal = timing.sweep(_build(work, has_band=False), axes, ["norm2"])
        bound, flag = (timing.sweep(_build(work), axes, [name]) for name in _COLUMNS[:2])
        both = timing.sweep(_build(work), axes, [_COLUMNS[0], _COLUMNS[2]])
        sample = timing.spread(bound.answers, timing.CORES)
        cases = [(row.gain, row.x) for row in sample.itertuples()]
        dense = timing.peer(partial(band_peers.bound, work), cases, runs=1)
        times = bound.seconds, flag.seconds, both.seconds
        yield [
            work.name,
            duration(nominal.seconds),
            *(ratio(seconds, nominal.seconds) for seconds in times),
            *map(duration, (nominal.compile_seconds, bound.compile_seconds, dense.seconds)),
            ratio(dense.seconds, bound.seconds),
            difference(sample.robust_norm2, dense.answers),
        ]


def _build(work: Work, has_band: bool = True) -> Callable[[Array, Array], ilc.Problem]:
    def build(gain: Array, x: Array) -> ilc.Problem:
        if work.of:
            P = ilc.transfer_function(*plant(x), continuous=True, dt=DT)
            K = ilc.transfer_function(*controller(), continuous=True, method="tustin")
            system = ilc.feedback(P, K, inject="reference")
        else:
            A, B, C = modes(2 * work.channels + 2, work.channels)
            system = ilc.state_space(x * A, B, C, dt=DT)
        band = ilc.uncertainty(relative=ilc.transfer_function(*weight()), of=work.of or "plant")
        return ilc.Problem(
            system,
            ilc.laws.d(gain, lead=work.lead),
            work.horizon,
            filter=ilc.filters.butterworth(2, work.cutoff) if work.cutoff else None,
            shift=1,
            uncertainty=band if has_band else None,
        )

    return build
