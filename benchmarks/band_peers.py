"""The bound over a relative band, from dense matrices in SciPy. No JAX is imported here."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal

from benchmarks import peers

DT = 5e-4


class Work(NamedTuple):
    """`of` is set for the stage. A sweep has `side` gains, and as many plants."""

    name: str
    horizon: int
    side: int
    channels: int = 1
    lead: int = 0
    cutoff: float | None = None
    of: str | None = None


WORK = (
    Work("Causal, order 4, N = 500", 500, 40),
    Work("Causal, 3 channels, order 8, N = 300", 300, 16, channels=3),
    Work("The stage, with the band on its loop, N = 1000", 1000, 12, 1, 10, 80, "loop"),
    Work("The stage, with the band on its plant, N = 1000", 1000, 12, 1, 10, 80, "plant"),
)


def weight() -> tuple[np.ndarray, np.ndarray]:
    """In z: 10% at low frequencies, rising from 30 Hz."""
    return scipy.signal.bilinear([0.1 / (60 * np.pi), 0.1], [1 / (1000 * np.pi), 1], 1 / DT)


def bound(work: Work, gain: float, x: float) -> float:
    """The least bound over the scaling q, where each q takes one symmetric eigenvalue problem."""
    unit, each = np.eye(work.horizon), np.eye(work.channels)
    W = scipy.signal.lfilter(*weight(), unit, axis=0)
    if not work.of:
        G = peers.toeplitz(peers.markov(2 * work.channels + 2, work.channels, work.horizon, x))
        return _two_blocks((np.eye(len(G)) - gain * G).T, gain * (np.kron(W, each) @ G).T)
    loop = _open_loop(x, np.eye(work.horizon + 1))
    T = np.linalg.solve(np.eye(len(loop)) + loop, loop)
    G, T = T[1:, :-1], T[:-1, :-1]
    F = scipy.signal.lfilter(*scipy.signal.butter(2, work.cutoff, fs=1 / DT), unit, axis=0)
    learned = F.T @ F @ (gain * np.eye(work.horizon, k=work.lead)) @ G
    A = F.T @ F - learned
    if work.of == "loop":
        return _two_blocks(A, learned @ W)
    y, z = np.hstack([A, -learned @ (unit - T) @ W]), np.hstack([unit, -T @ W])
    yy, zz = y.T @ y, z.T @ z

    def gamma(q: float) -> float:
        try:
            return _top(yy, np.diag(np.repeat([1, q], work.horizon)) - q * zz)
        except np.linalg.LinAlgError:  # this q proves nothing
            return 100 + q

    return float(scipy.optimize.minimize_scalar(gamma, bounds=(0, 1), options={"xatol": 1e-3}).fun)


def _two_blocks(A: np.ndarray, B: np.ndarray) -> float:
    first, second = A @ A.T, B @ B.T
    found = scipy.optimize.minimize_scalar(
        lambda q: _top(first / (1 - q) + second / q), bounds=(0, 1), options={"xatol": 1e-3}
    )
    return float(found.fun)


def _top(gram: np.ndarray, metric: np.ndarray | None = None) -> float:
    return float(scipy.linalg.eigvalsh(gram, metric, subset_by_index=[len(gram) - 1] * 2)[0] ** 0.5)


def _open_loop(x: float, signals: np.ndarray) -> np.ndarray:
    for ratio, method in ((plant(x), "zoh"), (controller(), "bilinear")):
        num, den, _ = scipy.signal.cont2discrete(ratio, DT, method)
        signals = scipy.signal.lfilter(np.ravel(num), den, signals, axis=0)
    return signals


def plant(x: float) -> tuple[list[float], list[float]]:
    """The stage's numerator and denominator in s. Its mode is at 150 Hz if x is 0.7."""
    w = 2 * np.pi * (115 + 50 * x)
    return [0.12, 0.008 * w, 0.2 * w**2], [1, 0.04 * w, w**2, 0, 0]


def controller() -> tuple[np.ndarray, np.ndarray]:
    """Those of its PID controller with a notch."""
    w = 2 * np.pi
    num = np.polymul(np.poly([-4 * w, -6.7 * w]), [1, 15 * w, (150 * w) ** 2])
    return 26000 * 80 / 6.7 * num, np.polymul([1, 80 * w, 0], [1, 180 * w, (150 * w) ** 2])
