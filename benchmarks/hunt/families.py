"""The kinds of problem that are hunted through: plants × laws × filters × channels × horizons."""

import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.hunt import oracle, plants
from benchmarks.hunt.oracle import Design
from benchmarks.hunt.plants import Data, between


class Family(NamedTuple):
    name: str
    plant: Callable[[Generator], Data]
    design: Design
    precision: str = "float64"


_SLOW_MODES = partial(plants.modes, slowest=0.02)
_WRONG_INVERTIBLE = partial(plants.invertible, exact=False)
FAMILIES = (
    Family("One mode, D", partial(plants.modes, count=1), Design(200, "d", continuous=True)),
    Family("Four modes, PD", partial(plants.modes, count=4), Design(240, "pd", continuous=True)),
    Family(
        "Modes, 2 channels, D",
        partial(plants.modes, count=3, channels=2),
        Design(90, "d", continuous=True),
    ),
    Family("Bad basis, D", plants.badly_scaled, Design(200, "d")),
    Family("Bad basis, D, float32", plants.badly_scaled, Design(200, "d"), "float32"),
    Family("Polynomials of order 6, D", plants.polynomials, Design(240, "d")),
    Family("Polynomials of order 8, PD", partial(plants.polynomials, count=4), Design(200, "pd")),
    Family("Nearly cancelled pole, D", plants.cancelled, Design(300, "d")),
    Family("Impulse response, PD", plants.measured, Design(150, "pd")),
    Family("Time-varying, 2 channels, D", plants.varying, Design(60, "d")),
    Family("Descriptor, D", plants.circuit, Design(60, "d")),
    Family("2 channels, gradient", partial(plants.lags, channels=2), Design(70, "gradient")),
    Family("Time-varying, 2 channels, gradient", plants.varying, Design(60, "gradient")),
    Family(
        "Six modes, norm-optimal",
        partial(plants.modes, count=6),
        Design(120, "norm-optimal", continuous=True),
    ),
    Family(
        "Unstable, norm-optimal",
        partial(plants.lags, order=3, radius=1.12),
        Design(90, "norm-optimal"),
    ),
    Family("Impulse response, inverse", plants.measured, Design(80, "inverse")),
    Family("Modes, lead and filter", _SLOW_MODES, Design(121, "d", 3, True, continuous=True)),
    Family(
        "Polynomials, PD and filter",
        partial(plants.polynomials, count=2),
        Design(100, "pd", 1, True),
    ),
    Family(
        "Wrong model, gradient and filter",
        partial(plants.lags, order=3),
        Design(80, "gradient", 0, True, True),
    ),
    Family(
        "Wrong model, 2 channels, norm-optimal",
        partial(plants.lags, order=3, channels=2),
        Design(41, "norm-optimal", wrong_model=True),
    ),
    Family(
        "Loop in continuous time, PD",
        plants.servo,
        Design(200, "pd", continuous=True, inject="input"),
    ),
    Family(
        "Loop with a delay, lead and filtfilt",
        partial(plants.servo, digital=True),
        Design(61, "d", 3, True, continuous=True, padding="filtfilt", inject="reference"),
    ),
    Family("Fractional delay, D", plants.delayed_modes, Design(150, "d", continuous=True)),
    Family(
        "Fractional delay, lead and filter",
        partial(plants.resonance, delayed=True),
        Design(100, "d", 3, True, continuous=True),
    ),
    Family(
        "Padding even, lead",
        plants.resonance,
        Design(120, "d", 4, True, continuous=True, padding="even"),
    ),
    Family(
        "Padding filtfilt, 2 channels, gradient",
        partial(plants.lags, order=3, channels=2),
        Design(60, "gradient", filtered=True, padding="filtfilt"),
    ),
    Family("ZPETC", plants.invertible, Design(70, "zpetc")),
    Family("ZPETC, wrong model and filter", _WRONG_INVERTIBLE, Design(80, "zpetc", 0, True, True)),
    Family(
        "Stable inversion, 2 channels",
        partial(plants.invertible, channels=2),
        Design(45, "stable-inverse"),
    ),
    Family(
        "Stable inversion, wrong model and filter",
        _WRONG_INVERTIBLE,
        Design(80, "stable-inverse", 0, True, True),
    ),
    Family(
        "Basis functions, wrong model",
        _SLOW_MODES,
        Design(150, "basis", wrong_model=True, continuous=True),
    ),
    Family(
        "Limits, norm-optimal",
        _SLOW_MODES,
        Design(47, "norm-optimal", continuous=True, limited=True),
    ),
    Family(
        "Limits, wrong model, 2 channels, deadbeat",
        partial(plants.lags, order=3, channels=2),
        Design(30, "deadbeat", wrong_model=True, limited=True),
    ),
    Family(
        "Limits, lead and filter",
        plants.resonance,
        Design(80, "d", 2, True, continuous=True, limited=True),
    ),
)


def sample(family: Family, index: int) -> Data:
    """One problem's numbers. The gains are drawn near the edge of what is safe."""
    random = np.random.default_rng([zlib.crc32(family.name.encode()), index])
    data, design = family.plant(random), family.design
    G = oracle.lifted(design, data).astype(float)
    size = np.linalg.norm(G, 2)
    if design.law in ("d", "pd") and "gain" not in data:
        first = G[: len(G) // design.horizon, : G.shape[1] // design.horizon]
        turn = np.linalg.pinv(first)
        least, most = 0.3 / size / np.linalg.norm(turn, 2), 3
        reach = between(random, least, 10 * least if random.random() < 0.6 else max(most, least))
        data |= {"gain": turn * reach, "kd": between(random, 0.1, 30)}
        if design.law == "pd":
            data["gain"] /= 1 + data["kd"] * random.random()
    elif design.law == "gradient":
        data["gain"] = random.uniform(0.05, 2.4) / size**2
    elif "gain" not in data:
        lightest = 1e-6 if design.wrong_model or design.limited else 1e-14
        data["weight"] = size**2 * between(random, lightest, 1)
        data["gain"] = random.uniform(0.2, 2.3) if design.law == "inverse" else 1.0
    if design.filtered:
        data["cutoff"] = between(random, 0.01, 0.35)
    if design.wrong_model and "model" not in data:
        data["model"] = data["A"] * (1 - between(random, 1e-3, 0.3))
    if design.limited:
        data |= _limits(random, size)
    return {name: np.asarray(value, float) for name, value in data.items()}


def _limits(random: Generator, gain: float) -> Data:
    """Limits that often bind. Those on the output are a range, or a band about the reference."""
    on_input = np.array([-1, 1]) * between(random, 0.3, 100, 2) / gain
    on_input = np.where(random.random(2) < 0.35, on_input * np.inf, on_input)
    follows = random.random() < 0.3
    top = between(random, 0.02, 0.5) if follows else random.uniform(0.6, 1.05)
    on_output = np.array([-between(random, 0.02, 0.5), top])
    return {"input_limits": on_input, "output_limits": on_output, "follows": np.array(follows)}


def sample_and_truth(family: Family, index: int) -> tuple[Data, oracle.Truth]:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        data = sample(family, index)
        return data, oracle.truth(family.design, data)
