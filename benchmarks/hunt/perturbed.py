"""Random problems with an error band, and what dense plants of that band reach.

No ilcjax is used here. A plant of the band is the nominal one's Toeplitz matrix, changed by that
of W·Δ. Any loop is then closed on those matrices.
"""

import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal
from numpy.random import Generator
from threadpoolctl import threadpool_limits

from benchmarks.hunt import oracle, plants
from benchmarks.hunt.oracle import Design
from benchmarks.hunt.plants import Data, between

TABLE = np.array([0, 0.05, 0.1, 0.12, 0.14, 0.3, 0.5]), np.array([1, 1, 1.5, 6, 1.5, 3, 5]) / 20
# These two are wide where the nominal map is small, so that the proof needs its filters F and H.
WALL = np.array([0, 0.2, 0.24, 0.5]), np.array([0.02, 0.02, 1, 1.5])
SHELF = np.array([0, 0.02, 0.05, 0.5]), np.array([0.5, 0.5, 0.02, 0.02])
TABLES = {"table": TABLE, "wall": WALL, "shelf": SHELF}
_POINTS = 2**14  # round the unit circle
_ALIASING = 1e-5  # W is made smaller by this share, as its taps come from a finite grid
_RANDOM_FILTERS, _ALL_PASSES, _SEARCH_STEPS = 10, 40, 80


class BandFamily(NamedTuple):
    """`kind` and `of` are the keys of `[uncertainty]`. W is in "z", in "s", or in `TABLES`."""

    name: str
    plant: Callable[[Generator], Data]
    design: Design
    kind: str = "relative"
    form: str = "z"
    shift: int = 1
    of: str = "plant"


class Reached(NamedTuple):
    """‖M‖₂ of the nominal plant, and the largest that was found in the band.

    That is infinite if the loop's gain around Δ reaches 1, as some Δ then makes it unstable.
    """

    nominal: float
    worst: float


def lag(random: Generator, outputs: int = 1, inputs: int = 1, loop: bool = False) -> Data:
    """A plant that a simple law can learn, in any unit, with a stabilising controller or none."""
    order, unit = max(outputs, inputs) + 1, between(random, 1e-4, 1e4)
    A, B = plants.lags(random, order, radius=0.75)["A"], random.normal(size=(order, inputs))
    C = np.eye(outputs, inputs) @ np.linalg.pinv(B) + 0.1 * random.normal(size=(outputs, order))
    data = {"A": A, "B": B * unit, "C": C}
    if not loop:
        return data
    z, each = np.exp(1j * np.linspace(0, np.pi, 200)), np.eye(inputs)
    Ak, Ck, Dk = (
        random.uniform(0, 0.8) * each,
        0.3 * each,
        each + 0.2 * random.normal(size=each.shape),
    )
    around = _response((A, B * unit, C, 0), z) @ _response((Ak, each, Ck, Dk), z)
    share = random.uniform(0.3, 0.95) / np.linalg.norm(around, 2, (1, 2)).max()
    return data | {"Ak": Ak, "Bk": each, "Ck": share * Ck, "Dk": share * Dk}


def mode(random: Generator) -> Data:
    return plants.sampled(plants.resonance(random))


def servo(random: Generator) -> Data:
    data = plants.sampled(plants.servo(random, digital=True))
    return {name: value for name, value in data.items() if name not in ("delay", "gain")}


_LOOP, _TWO = partial(lag, loop=True), partial(lag, outputs=2, inputs=2)
_TWO_LOOPS = partial(_TWO, loop=True)
FAMILIES = (
    BandFamily("Band, causal PD", lag, Design(70, "pd")),
    BandFamily("Band in s, mode, lead and filter", mode, Design(60, "d", 2, True), form="s"),
    BandFamily("Band from a table, shift 3", mode, Design(45, "d", 0, True), form="table", shift=3),
    BandFamily("Band with a shelf, filter", lag, Design(40, "d", 1, True), form="shelf"),
    BandFamily("Band with a shelf, causal", lag, Design(40, "pd"), form="shelf"),
    BandFamily("Band with a shelf, gradient", lag, Design(31, "gradient"), form="shelf", shift=2),
    BandFamily("Band with a wall, 2 channels", _TWO, Design(20, "d", 0, True), form="wall"),
    BandFamily("Band, absolute, shift 0", lag, Design(31, "d", 1, True), "absolute", shift=0),
    BandFamily("Band, absolute, norm-optimal", lag, Design(30, "norm-optimal"), "absolute"),
    BandFamily(
        "Band, 2 channels, filtfilt", _TWO, Design(24, "d", 0, True, padding="filtfilt"), form="s"
    ),
    BandFamily("Band, 3 channels, causal", partial(lag, outputs=3, inputs=3), Design(16, "d")),
    BandFamily("Band, more inputs, gradient", partial(lag, inputs=2), Design(24, "gradient")),
    BandFamily("Band in a servo loop", servo, Design(60, "d", 3, True, inject="reference")),
    BandFamily("Band in a loop, causal", _LOOP, Design(40, "d", inject="input")),
    BandFamily("Band in a loop, absolute", _LOOP, Design(31, "d", inject="reference"), "absolute"),
    BandFamily("Band in a loop, 2 channels", _TWO_LOOPS, Design(20, "d", 0, True, inject="input")),
    BandFamily("Band of a loop", _LOOP, Design(40, "pd", 0, True, inject="input"), of="loop"),
)


def sample(family: BandFamily, index: int) -> Data:
    random = np.random.default_rng([zlib.crc32(family.name.encode()), index])
    data = {name: np.asarray(value, float) for name, value in family.plant(random).items()}
    P, K = _matrices(family, data)
    G = _window(family, data, _closed(family, P, K))
    size, gain = np.linalg.norm(G, 2), random.uniform(0.2, 1.5)
    if family.design.law == "gradient":
        data["gain"] = gain / size**2
    else:
        data["gain"] = gain / size * np.eye(data["B"].shape[1], len(data["C"]))
    unit = np.linalg.norm(P, 2) if family.kind == "absolute" else 1
    data |= {
        "kd": random.uniform(0, 0.5),
        "weight": size**2 * between(random, 1e-3, 1),
        "cutoff": between(random, 0.02, 0.35),
        "level": unit * between(random, 0.01, 0.4),
        "corner": between(random, 0.2, 6),
    }
    return {name: np.asarray(value, float) for name, value in data.items()}


def sample_and_reached(family: BandFamily, index: int) -> tuple[Data, Reached]:
    with threadpool_limits(1):
        data = sample(family, index)
        return data, reached(family, data)


def reached(family: BandFamily, data: Data) -> Reached:
    """Try random filters and all-passes as Δ, and then search from the worst all-pass."""
    design, (P, K), random = family.design, _matrices(family, data), np.random.default_rng(0)
    outputs, inputs = len(data["C"]), data["B"].shape[1]
    length, rows = len(P) // outputs, inputs if family.kind == "relative" else outputs
    nominal = _closed(family, P, K)
    L = _learning(design, data, _window(family, data, nominal))
    Q = np.kron(oracle.q_filter(design, data), np.eye(inputs)) if design.filtered else None
    W = _minimum_phase(_size(family, data, 2 * np.pi * np.fft.rfftfreq(_POINTS)))[:length]

    def norm(taps: np.ndarray) -> float:
        error = _toeplitz(scipy.signal.lfilter(W, 1, taps, axis=0))
        old = P if family.of == "plant" else nominal
        new = old + (old @ error if family.kind == "relative" else error)
        G = _window(family, data, _closed(family, new, K) if family.of == "plant" else new)
        M = np.eye(len(G)) - G @ L if Q is None else Q - Q @ L @ G
        return float(scipy.linalg.svdvals(M)[0])

    def of_all_pass(x: np.ndarray) -> float:
        last = np.tanh(x[0])
        den = [1, np.cos(x[1]) * (1 + last), last]
        U, _, V = np.linalg.svd(x[2:].reshape(rows, inputs), full_matrices=False)
        return norm(
            scipy.signal.lfilter(den[::-1], den, np.eye(1, length)[0])[:, None, None] * (U @ V)
        )

    def of_random_filter() -> float:
        taps = random.normal(size=(length, rows, inputs))
        taps[random.integers(1, 6) :] = 0
        # Five taps cannot rise by a thousandth between so many frequencies.
        return norm(taps / np.linalg.norm(np.fft.rfft(taps, 512, 0), 2, (1, 2)).max() / 1.001)

    alone = norm(np.zeros((length, rows, inputs)))
    if K is not None and family.of == "plant" and _loop_gain(family, data) >= 1:
        return Reached(alone, np.inf)
    start = max(2 * random.normal(size=(_ALL_PASSES, 2 + rows * inputs)), key=of_all_pass)
    simplex = start + 0.5 * np.eye(len(start) + 1, len(start))
    options = {"maxfev": _SEARCH_STEPS * rows, "initial_simplex": simplex}
    found = scipy.optimize.minimize(
        lambda x: -of_all_pass(x), start, method="Nelder-Mead", options=options
    )
    return Reached(
        alone, max(alone, -found.fun, *(of_random_filter() for _ in range(_RANDOM_FILTERS)))
    )


def _size(family: BandFamily, data: Data, omega: np.ndarray) -> np.ndarray:
    if family.form in TABLES:
        return np.interp(omega / (2 * np.pi), *TABLES[family.form])
    s = 1j * omega if family.form == "s" else np.exp(1j * omega) - 1
    return np.abs(weight(family, data, s))


def weight(family: BandFamily, data: Data, s: np.ndarray) -> np.ndarray:
    """W, where s stands for z − 1 if it is a function of z. Its zero may be outside the circle."""
    return data["level"] * (1 + s / data["corner"]) / (1 + s / (3 if family.form == "s" else 1.3))


def _minimum_phase(sizes: np.ndarray) -> np.ndarray:
    """The causal taps that have these sizes and the least lag, by folding the cepstrum."""
    cepstrum = np.fft.irfft(np.log(sizes))
    cepstrum[1 : _POINTS // 2] *= 2
    cepstrum[_POINTS // 2 + 1 :] = 0
    return np.fft.irfft(np.exp(np.fft.rfft(cepstrum))) * (1 - _ALIASING)


def _loop_gain(family: BandFamily, data: Data) -> float:
    omega = np.geomspace(1e-3, np.pi, 1000)
    P, K = (_response(system, np.exp(1j * omega)) for system in _systems(data))
    KS = K @ np.linalg.inv(np.eye(P.shape[1]) + P @ K)
    gains = np.linalg.norm(KS @ P if family.kind == "relative" else KS, 2, (1, 2))
    return float((gains * _size(family, data, omega)).max())


def _learning(design: Design, data: Data, model: np.ndarray) -> np.ndarray:
    if design.law == "gradient":
        return data["gain"] * model.T
    if design.law == "norm-optimal":
        return np.linalg.solve(model.T @ model + data["weight"] * np.eye(model.shape[1]), model.T)
    return oracle.proportional(design, data)


def _systems(data: Data) -> list[tuple[np.ndarray, ...]]:
    """The plant's (A, B, C, D), and then the controller's if there is one."""
    plant = data["A"], data["B"], data["C"], 0 * data["C"] @ data["B"]
    return [plant, tuple(data[name + "k"] for name in "ABCD")] if "Ak" in data else [plant]


def _matrices(family: BandFamily, data: Data) -> tuple[np.ndarray, np.ndarray | None]:
    """Those of the plant and the controller, up to the last sample that is judged."""
    lags = range(family.design.horizon + family.shift - 1)
    P, *K = (
        _toeplitz(np.array([D, *(C @ np.linalg.matrix_power(A, lag) @ B for lag in lags)]))
        for A, B, C, D in _systems(data)
    )
    return P, K[0] if K else None


def _closed(family: BandFamily, P: np.ndarray, K: np.ndarray | None) -> np.ndarray:
    if K is None:
        return P
    return np.linalg.solve(np.eye(len(P)) + P @ K, P if family.design.inject == "input" else P @ K)


def _window(family: BandFamily, data: Data, path: np.ndarray) -> np.ndarray:
    return path[family.shift * len(data["C"]) :, : family.design.horizon * data["B"].shape[1]]


def _toeplitz(taps: np.ndarray) -> np.ndarray:
    lags = np.subtract.outer(np.arange(len(taps)), np.arange(len(taps)))
    blocks = np.where((lags >= 0)[..., None, None], taps[np.maximum(lags, 0)], 0)
    return blocks.transpose(0, 2, 1, 3).reshape(len(taps) * taps.shape[1], -1)


def _response(system: tuple[np.ndarray | int, ...], z: np.ndarray) -> np.ndarray:
    A, B, C, D = map(np.asarray, system)
    return C @ np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, B[None]) + D
