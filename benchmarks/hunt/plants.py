"""Random plants of the kinds that engineers have. Time is counted in samples.

Each function takes a generator, and gives the plant's data by name. Its sizes are fixed, so that
one compilation serves them all.
"""

import numpy as np
import scipy.linalg
import scipy.signal
from numpy.random import Generator

Data = dict[str, np.ndarray]

LONGEST_DELAY = 3


def between(random: Generator, low: float, high: float, size: int | None = None) -> np.ndarray:
    """Even in the logarithm."""
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def modes(random: Generator, count: int = 2, channels: int = 1, slowest: float = 1e-3) -> Data:
    """A continuous structure: lightly damped, often sampled fast, with a rigid body or without.

    Sensors are not where the actuators are, so zeros fall outside the circle too.
    """
    speeds = np.sort(between(random, 1, 20, count)) * between(random, slowest, 0.1)
    dampings = between(random, 2e-3, 0.7, count)
    stiffness = speeds**2 * np.where(np.arange(count), 1, random.random() > 0.25)
    blocks = [[[0, 1], [-k, -2 * z * w]] for k, z, w in zip(stiffness, dampings, speeds)]
    B, C = np.zeros((2 * count, channels)), np.zeros((channels, 2 * count))
    B[1::2] = np.eye(count, channels) + 0.4 * random.normal(size=(count, channels))
    seen = np.eye(channels, count) + 0.4 * random.normal(size=(channels, count))
    C[:, random.integers(2) :: 2] = seen
    return {"A": scipy.linalg.block_diag(*blocks), "B": B * between(random, 1e-3, 1e3), "C": C}


def sampled(data: Data) -> Data:
    A, B, *_ = scipy.signal.cont2discrete((data["A"], data["B"], data["C"], 0), 1)
    return data | {"A": A, "B": B}


def lags(random: Generator, order: int = 2, channels: int = 1, radius: float = 0.99) -> Data:
    """A discrete system with any poles up to this radius, and inputs in different units."""
    A = random.normal(size=(order, order))
    A *= random.uniform(0.3, radius) / np.abs(np.linalg.eigvals(A)).max()
    B = random.normal(size=(order, channels)) * between(random, 1 / 30, 30, channels)
    return {"A": A, "B": B, "C": random.normal(size=(channels, order))}


def badly_scaled(random: Generator) -> Data:
    """Sampled modes, in states that are mixed and have wild units."""
    data = sampled(modes(random, slowest=1e-2))
    left, _, right = np.linalg.svd(random.normal(size=(4, 4)))
    mixing = left * between(random, 1, 1e3) ** np.linspace(0, 1, 4) @ right
    basis = between(random, 1e-6, 1e6, 4)[:, None] * mixing
    back = np.linalg.inv(mixing) / (basis[:, 0] / mixing[:, 0])
    return {"A": basis @ data["A"] @ back, "B": basis @ data["B"], "C": data["C"] @ back}


def polynomials(random: Generator, count: int = 3) -> Data:
    """Sampled modes, multiplied out."""
    data = sampled(modes(random, count, slowest=5e-3))
    den = np.poly(data["A"])
    taps = [data["C"] @ np.linalg.matrix_power(data["A"], k) @ data["B"] for k in range(2 * count)]
    return {"num": np.convolve(den, np.ravel(taps))[: 2 * count], "den": den}


def cancelled(random: Generator) -> Data:
    """A pole near the circle or outside it, which a zero all but cancels."""
    pole, other = random.uniform(0.95, 1.08), random.uniform(-0.5, 0.9)
    zero = pole * (1 + between(random, 1e-17, 1e-4))
    return {"num": np.array([1, -zero]), "den": np.poly([pole, other])}


def measured(random: Generator, count: int = 48) -> Data:
    """An impulse response with noise, from lag 1."""
    data = sampled(modes(random, slowest=0.05))
    taps = [data["C"] @ np.linalg.matrix_power(data["A"], k) @ data["B"] for k in range(count)]
    taps = np.ravel(taps) * np.exp(-5 * np.arange(count) / count)
    return {"g": taps + 1e-3 * np.abs(taps).max() * random.normal(size=count)}


def varying(random: Generator, order: int = 3, channels: int = 2) -> Data:
    """A(n) = A + sin(n/7)·swing."""
    data = lags(random, order, channels, 0.9)
    return data | {"swing": 0.1 * random.normal(size=(order, order))}


def circuit(random: Generator) -> Data:
    """A descriptor plant: two floating capacitors in series. Its E is exactly singular."""
    first, second = 2.0 ** -random.integers(4, 34), 2.0**-8
    a, b = np.outer([1, -1, 0], [1, -1, 0]), np.outer([0, 1, -1], [0, 1, -1])
    E, leaks = first * a + second * b, random.uniform(0.02, 0.6, 3)
    A = E - leaks[0] * first * a - leaks[1] * second * b - leaks[2] * second * np.diag([0, 0, 1])
    return {"E": E, "A": A, "B": first * np.eye(3, 1)}


def resonance(random: Generator, delayed: bool = False) -> Data:
    """A continuous mode with a gain of 1 at rest, as a closed loop is, and a gain for its law."""
    speed, damping = between(random, 0.03, 0.8), between(random, 0.02, 0.7)
    data = {"A": [[0, 1], [-(speed**2), -2 * damping * speed]], "B": [[0], [1]]}
    data |= {"C": [[speed**2, 0]], "gain": [[between(random, 0.03, 1.5)]]}
    if delayed:
        data["delay"] = random.uniform(0, LONGEST_DELAY)
    return {name: np.array(value, float) for name, value in data.items()}


def delayed_modes(random: Generator) -> Data:
    """Modes whose input arrives within the first sample."""
    return modes(random) | {"delay": np.array(random.uniform(0, 1))}


def servo(random: Generator, digital: bool = False) -> Data:
    """A mass with a flexible mode, and a PID controller (Ak, Bk, Ck, Dk). Some loops are unstable.

    A digital controller is sampled by Tustin's method, and its output is delayed.
    """
    crossover = between(random, 0.008, 0.15)
    mode, damping = crossover * between(random, 3, 20), between(random, 0.008, 0.1)
    A = scipy.linalg.block_diag([[0, 1], [0, 0]], [[0, 1], [-(mode**2), -2 * damping * mode]])
    data = {"A": A, "B": np.array([[0.0], [1], [0], [1]])}
    data["C"] = np.array([[1, 0, random.uniform(-0.3, 0.3), 0]])
    gain = between(random, 0.6, 1.5) * 3 * crossover**2
    controller = scipy.signal.zpk2ss([-crossover / 5, -crossover / 3], [0, -3 * crossover], gain)
    if digital:
        controller = scipy.signal.cont2discrete(controller, 1, "bilinear")[:4]
        data |= {
            "delay": np.array(random.uniform(0, LONGEST_DELAY)),
            "gain": between(random, 0.1, 1.5, 1)[None],
        }
    return data | dict(zip(("Ak", "Bk", "Ck", "Dk"), controller))


def zeros(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Those of a square discrete system with an invertible C·B, and one at 0 for each channel."""
    return np.linalg.eigvals(A - B @ np.linalg.solve(C @ B, C @ A))


def invertible(random: Generator, order: int = 4, channels: int = 1, exact: bool = True) -> Data:
    """A model with zeros on either side of the circle, but not near it, and a plant like it."""
    while True:
        data = lags(random, order, channels, 0.95)
        sizes = np.abs(zeros(**data))
        if np.abs(sizes - 1).min() > 0.05 and sizes.max() < 30:
            break
    data["gain"] = np.array(random.uniform(0.1, 2.2))
    if exact:
        return data
    return data | {"model": data["A"], "A": data["A"] * (1 - between(random, 1e-3, 0.3))}
