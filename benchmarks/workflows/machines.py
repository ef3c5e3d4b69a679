"""Random machines, and noisy measurements of them. Nothing here uses ilcjax."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal

DT = 1e-3
NYQUIST = 0.5 / DT
LINE_COUNTS = (60, 200, 600)
LOG_LENGTH = 1500


class System(NamedTuple):
    """A discrete system with one input and one output."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    @property
    def radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.A)).max())

    def response(self, hertz: np.ndarray) -> np.ndarray:
        pencils = np.exp(2j * np.pi * DT * hertz)[:, None, None] * np.eye(len(self.A)) - self.A
        return (self.C @ np.linalg.solve(pencils, self.B[None]) + self.D)[:, 0, 0]

    def output(self, u: np.ndarray) -> np.ndarray:
        return scipy.signal.dlsim((*self, DT), u)[1][:, 0]

    def lifted(self, horizon: int, shift: int) -> np.ndarray:
        taps = self.output(np.eye(1, horizon + shift)[0])
        lags = shift + np.arange(horizon)[:, None] - np.arange(horizon)
        return np.where(lags >= 0, taps[np.maximum(lags, 0)], 0)


class Mode(NamedTuple):
    """It adds gain/(s² + 2·damping·ω·s + ω²) to the plant."""

    hertz: float
    damping: float
    gain: float

    @property
    def fraction(self) -> tuple[list[float], list[float]]:
        omega = 2 * np.pi * self.hertz
        return [self.gain], [1, 2 * self.damping * omega, omega**2]


@dataclasses.dataclass(frozen=True)
class Machine:
    """A rigid body and some modes, behind a delay and a hold, and perhaps under a controller."""

    kind: str
    body: tuple[list[float], list[float]]
    modes: tuple[Mode, ...]
    delay: float
    controller: System | None = None

    @property
    def plant(self) -> System:
        parts = [
            scipy.signal.tf2ss(*part) for part in (self.body, *(m.fraction for m in self.modes))
        ]
        A = scipy.linalg.block_diag(*(part[0] for part in parts))
        B, C = np.vstack([part[1] for part in parts]), np.hstack([part[2] for part in parts])
        return _sampled(A, B, C, self.delay)

    @property
    def learned(self) -> System:
        """From the learned signal to the output. In a loop it is added to the reference."""
        if self.controller is None:
            return self.plant
        (A, B, C, _), (Ak, Bk, Ck, Dk) = self.plant, self.controller
        return System(
            np.block([[A - B @ Dk @ C, B @ Ck], [-Bk @ C, Ak]]),
            np.vstack([B @ Dk, Bk]),
            np.hstack([C, np.zeros_like(Ck)]),
            np.zeros((1, 1)),
        )

    def without(self, mode: Mode) -> "Machine":
        return dataclasses.replace(self, modes=tuple(one for one in self.modes if one != mode))


class Response(NamedTuple):
    """`deviation` is that of the complex noise at each line."""

    hertz: np.ndarray
    values: np.ndarray
    deviation: np.ndarray


class Log(NamedTuple):
    """`deviation` is that of the noise in each measured sample."""

    applied: np.ndarray
    measured: np.ndarray
    deviation: float


def stable_machine(random: np.random.Generator) -> Machine:
    """A lag or a damped spring, with up to two resonances."""
    corner = 2 * np.pi * _log_uniform(random, 10, 60)
    if random.random() < 0.4:
        kind, body = "lag", ([corner], [1, corner])
    else:
        kind, body = "spring", ([corner**2], [1, 2 * random.uniform(0.2, 1) * corner, corner**2])
    return Machine(kind, body, _modes(random, body, 70), random.uniform(0, 1))


def loop(random: np.random.Generator) -> Machine:
    """Under a lead controller. About a third of these loops are unstable."""
    crossover = 2 * np.pi * _log_uniform(random, 12, 45)
    slow = crossover * random.uniform(0.1, 0.5)
    kind = random.choice(["mass", "damped mass", "spring", "levitated mass"])
    denominator = {
        "mass": [1, 0, 0],
        "damped mass": [1, slow, 0],
        "spring": [1, 0.2 * slow, slow**2],
        "levitated mass": [1, 0, -(slow**2)],
    }[kind]
    body = ([1.0], denominator)
    numerator, lag = [3 / crossover, 1], [1 / (3 * crossover), 1]
    if random.random() < 0.5:
        numerator, lag = np.polymul(numerator, [1, crossover / 5]), np.polymul(lag, [1, 0])
    gain = crossover**2 / 3
    if random.random() < 0.3:  # far too low or too high, or with the wrong sign
        gain *= random.choice([-1, _log_uniform(random, 0.05, 1), _log_uniform(random, 1, 10)])
    continuous = scipy.signal.tf2ss(gain * np.array(numerator), lag)
    controller = System(*scipy.signal.cont2discrete(continuous, DT, "bilinear")[:4])
    modes = _modes(random, body, 3 * crossover / (2 * np.pi))
    return Machine(str(kind), body, modes, random.uniform(0, 1), controller)


def measured_response(system: System, count: int, random: np.random.Generator) -> Response:
    """Even or logarithmic lines, with relative noise, a noise floor and sometimes leakage."""
    top = NYQUIST * (1 if random.random() < 0.5 else random.uniform(0.6, 0.95))
    even = random.random() < 0.5
    hertz = np.linspace(top / count, top, count) if even else np.geomspace(1, top, count)
    true = system.response(hertz)
    floor = _log_uniform(random, 1e-5, 1e-3) * np.abs(system.response(np.array([20.0]))[0])
    deviation = np.hypot(_log_uniform(random, 1e-3, 3e-2) * np.abs(true), floor)
    if even and random.random() < 0.4:  # leakage grows with the steepness of the response
        deviation[:2] += np.abs(np.diff(true[:3])) * [1, 0.2]
    noise = random.normal(size=count) + 1j * random.normal(size=count)
    return Response(hertz, true + deviation * noise / np.sqrt(2), deviation)


def logged_trial(system: System, signal: str, random: np.random.Generator) -> Log:
    """`signal` is "noise", "steps" or "moves"."""
    if signal == "noise":
        u = random.normal(size=LOG_LENGTH)
    else:
        u = np.repeat(random.normal(size=LOG_LENGTH // 100), 100)
    if signal == "moves":
        ramp = scipy.signal.windows.hann(int(random.integers(10, 60)))
        u = np.convolve(u, ramp / ramp.sum())[:LOG_LENGTH]
    y = system.output(u)
    deviation = _log_uniform(random, 1e-4, 3e-2) * y.std()
    return Log(u, y + deviation * random.normal(size=LOG_LENGTH), deviation)


def _modes(
    random: np.random.Generator, body: tuple[list[float], list[float]], lowest: float
) -> tuple[Mode, ...]:
    """Each has 2% to 60% of the body's gain at its frequency, apart from its resonance."""
    modes = []
    for _ in range(random.integers(3)):
        hertz = _log_uniform(random, lowest, 0.85 * NYQUIST)
        s = 2j * np.pi * hertz
        size = abs(s**2 * np.polyval(body[0], s) / np.polyval(body[1], s))
        gain = random.choice([-1, 1]) * _log_uniform(random, 0.02, 0.6) * size
        modes.append(Mode(hertz, _log_uniform(random, 0.004, 0.08), gain))
    return tuple(modes)


def _sampled(A: np.ndarray, B: np.ndarray, C: np.ndarray, delay: float) -> System:
    """Behind a hold and a delay of under one sample. The last state holds the previous input."""
    order = len(A)
    generator = np.block([[A, B], [np.zeros((1, order + 1))]]) * DT
    early, late = (scipy.linalg.expm(generator * share)[:order] for share in (delay, 1 - delay))
    return System(
        np.vstack([late[:, :order] @ early, np.zeros(order + 1)]),
        np.vstack([late[:, order:], 1]),
        np.hstack([C, [[0]]]),
        np.zeros((1, 1)),
    )


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
