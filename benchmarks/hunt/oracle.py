"""The true figures, from lifted matrices formed in extended precision. No ilcjax is used here.

NumPy's `longdouble` has three more digits than float64 on x86, and on some machines none.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal

from benchmarks.hunt import limits
from benchmarks.hunt.plants import Data, zeros

LONG = np.longdouble
_FREQUENCIES = 2048  # enough for an inverse's response to die away, as no zero is near the circle
_CLEAR_RADIUS = 1e-6  # a loop with a pole nearer to the circle may get either status


class Design(NamedTuple):
    """`law` is a study's type of law, and `inject` is set for a feedback loop.

    A `limited` design is judged by its trials, and any other by its iteration map.
    """

    horizon: int
    law: str
    lead: int = 0
    filtered: bool = False
    wrong_model: bool = False
    continuous: bool = False
    padding: str = "none"
    inject: str | None = None
    limited: bool = False


class Truth(NamedTuple):
    """What ilcjax should find. A figure that is not known is NaN, and such a status is empty.

    `spread` is the change of the norm, or of the last trial's `error`, when the data's last digits
    change.
    """

    norm: float
    rho: float
    spread: float
    status: str = "ok"
    error: float = np.nan


def truth(design: Design, data: Data) -> Truth:
    if design.limited:
        (status, error), (_, again) = (_trials(design, d) for d in (data, _rounded_again(data, 1)))
        spread = abs(again - error) / max(error, 1) if status == "ok" else 0
        return Truth(np.nan, np.nan, spread, status, error)
    if design.inject:
        radius = np.abs(np.linalg.eigvals(_discrete(design, data)[0].astype(float))).max()
        if radius > 1 - _CLEAR_RADIUS:
            return Truth(np.nan, np.nan, 0, "unstable-loop" if radius > 1 + _CLEAR_RADIUS else "")
    with np.errstate(all="ignore"):
        # A few entries of an E decide its condition, so one draw of their changes may cancel.
        copies = [_rounded_again(data, seed) for seed in range(1, 5 if "E" in data else 2)]
        M, *others = (iteration_map(design, copy) for copy in (data, *copies))
        if not np.isfinite([M, *others]).all():
            return Truth(np.inf, np.nan, np.inf)
        norm, *changed = (scipy.linalg.svdvals(matrix)[0] for matrix in (M, *others))
        spread = np.abs(np.array(changed) - norm).max() / max(norm, 1e-4)
        channels = len(M) // design.horizon
        if design.law in ("d", "pd") and not (design.lead or design.filtered):
            starts = range(0, len(M), channels)
            blocks = [M[k : k + channels, k : k + channels] for k in starts]
            return Truth(norm, np.abs(np.linalg.eigvals(blocks)).max(), spread)
        if np.abs(M - M.T).max() <= 1e-14 * norm:
            return Truth(norm, norm, spread)
        rho, again = _gelfand(M), _gelfand(others[0].T)
        return Truth(norm, rho if abs(again / rho - 1) < 1e-10 else np.nan, spread)


def lifted(design: Design, data: Data) -> np.ndarray:
    """G, judged from the first sample on."""
    horizon = design.horizon
    if "swing" in data:
        return _lifted_varying(data, horizon)
    taps = _markov(design, data)
    lags = np.subtract.outer(np.arange(horizon), np.arange(horizon))
    blocks = np.where((lags >= 0)[..., None, None], taps[np.maximum(lags, 0)], 0)
    return blocks.transpose(0, 2, 1, 3).reshape(horizon * taps.shape[1], -1)


def iteration_map(design: Design, data: Data) -> np.ndarray:
    """Once G is exact to its last digit, float64 loses nothing that matters."""
    G, horizon = lifted(design, data).astype(float), design.horizon
    model = G
    if design.wrong_model:
        model = lifted(design, data | {"A": data["model"]}).astype(float)
    on_input = design.filtered or len(G) > G.shape[1]
    if design.law == "basis":
        return _on_coefficients(G, model, data["weight"])
    if design.law in ("d", "pd"):
        L = proportional(design, data)
    elif design.law in ("zpetc", "stable-inverse"):
        L = data["gain"] * _inverting(design, data.get("model", data["A"]), data["B"], data["C"])
    elif design.law == "gradient":
        L = data["gain"] * model.T
    else:
        left, values, right = np.linalg.svd(model)
        shares = data["gain"] * values / (values**2 + data["weight"])
        if not (design.wrong_model or on_input):
            return (left * (1 - shares * values)) @ left.T
        L = (right.T * shares) @ left.T
    M = np.eye(len(L)) - L @ G if on_input else np.eye(len(G)) - G @ L
    if not design.filtered:
        return M
    return np.kron(q_filter(design, data), np.eye(len(M) // horizon)) @ M


def _trials(design: Design, data: Data) -> tuple[str, float]:
    """The status of a law under limits, and its last trial's ‖e‖₂."""
    if design.law == "deadbeat":
        return "ok", limits.deadbeat_error(design.horizon, data)
    G = lifted(design, data).astype(float)
    if design.law == "norm-optimal":
        return limits.optimal_error(G, data)
    return "ok", limits.clipped_error(G, proportional(design, data), q_filter(design, data), data)


def proportional(design: Design, data: Data) -> np.ndarray:
    taps = np.eye(design.horizon, k=design.lead)
    if design.law == "pd":
        taps = taps + data["kd"] * (taps - np.eye(design.horizon, k=design.lead - 1))
    return np.kron(taps, data["gain"])


def _inverting(design: Design, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """L from its values round the unit circle, which its definition gives with no factorising."""
    A, B, C = (matrix.astype(float) for matrix in (A, B, C))
    z = np.exp(2j * np.pi * np.arange(_FREQUENCIES) / _FREQUENCIES)[:, None, None]
    response = np.linalg.inv(z * C @ np.linalg.solve(z * np.eye(len(A)) - A, B[None]))
    if design.law == "zpetc":
        for zero in zeros(A, B, C):
            if abs(zero) > 1:
                response *= np.abs((z - zero) / (1 - zero)) ** 2
    taps, steps = scipy.fft.ifft(response, axis=0).real, np.arange(design.horizon)
    blocks = taps[np.subtract.outer(steps, steps)]  # a negative lag is read from the end
    return blocks.transpose(0, 2, 1, 3).reshape(design.horizon * len(C), -1)


def _on_coefficients(G: np.ndarray, model: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For the reference's position, velocity and acceleration, in an orthonormal basis of them."""
    r = limits.reference(len(G), 1)[:, 0]
    inside = (r[2:] - r[:-2]) / 2, r[2:] - 2 * r[1:-1] + r[:-2]
    U = np.linalg.qr(np.column_stack([r[:-1], *(np.append(x[0], x) for x in inside)]))[0]
    stacked = np.vstack([model @ U, np.sqrt(weight) * np.eye(3)])
    return np.eye(3) - np.linalg.lstsq(stacked, np.vstack([G @ U, np.zeros((3, 3))]))[0]


def q_filter(design: Design, data: Data) -> np.ndarray:
    """Q, by the definition of its padding."""
    num, den = _butterworth(LONG(data["cutoff"]))
    unit = np.eye(design.horizon)
    if design.padding == "filtfilt":
        return scipy.signal.filtfilt(*(np.float64(x / den[0]) for x in (num, den)), unit, 0)
    if design.padding == "even":
        halves = np.pi * np.arange(design.horizon) / design.horizon / 2
        gains = 1 / (1 + (np.tan(halves) / np.tan(np.pi * data["cutoff"])) ** 4)
        cosines = scipy.fft.dct(unit, norm="ortho", axis=0)
        return cosines.T * gains @ cosines
    F = scipy.signal.lfilter(num, den, unit.astype(LONG), 0).astype(float)
    return F.T @ F


def _markov(design: Design, data: Data) -> np.ndarray:
    data = {name: np.asarray(value, LONG) for name, value in data.items()}
    impulse = np.eye(1, design.horizon, dtype=LONG)[0]
    if "g" in data or "num" in data:
        ratio = data.get("num", data.get("g")), data.get("den", np.ones(2, LONG) * [1, 0])
        return scipy.signal.lfilter(*ratio, impulse)[:, None, None]
    if "E" in data:
        A, B, C, D = _explicit(data)
        taps = [D]
    else:
        (A, B, C), taps = _discrete(design, data), []
    while len(taps) < design.horizon:
        taps, B = [*taps, C @ B], A @ B
    return np.array(taps)


def _discrete(design: Design, data: Data) -> tuple[np.ndarray, ...]:
    """(A, B, C) from the learned signal. A loop with no delay is closed before it is sampled."""
    A, B, C = (np.asarray(data[name], LONG) for name in "ABC")
    if "delay" in data:
        A, B, C = _delayed(A, B, C, LONG(data["delay"]))
    if design.inject:
        Ak, Bk, Ck, Dk = (np.asarray(data[name], LONG) for name in ("Ak", "Bk", "Ck", "Dk"))
        A = np.block([[A - B @ Dk @ C, B @ Ck], [-Bk @ C, Ak]])
        B = np.vstack([B @ Dk, Bk] if design.inject == "reference" else [B, 0 * Bk])
        C = np.hstack([C, 0 * Ck])
    return (*_held(A, B), C) if design.continuous and "delay" not in data else (A, B, C)


def _delayed(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, delay: np.longdouble
) -> tuple[np.ndarray, ...]:
    """A continuous system with one input, sampled. Its last states are the earlier inputs."""
    order, whole = len(A), int(delay)
    (following, driven), rest = _held(A, B), 1 - (delay - whole)
    newer = _held(A * rest, B * rest)[1]
    # The columns stand for u(n), u(n − 1), …, u(n − whole − 1).
    inputs = np.vstack([np.zeros((order, whole + 2), LONG), np.eye(whole + 1, whole + 2)])
    inputs[:order, whole:] = np.hstack([newer, driven - newer])
    A = np.hstack([np.pad(following, [(0, whole + 1), (0, 0)]), inputs[:, 1:]])
    return A, inputs[:, :1], np.pad(C, [(0, 0), (0, whole + 1)])


def _held(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = len(A)
    X = np.pad(np.hstack([A, B]), [(0, B.shape[1]), (0, 0)]) / 2**30
    change = X + X @ X / 2 + X @ X @ X / 6
    for _ in range(30):
        change = 2 * change + change @ change
    return np.eye(order) + change[:order, :order], change[:order, order:]


def _explicit(data: Data) -> tuple[np.ndarray, ...]:
    """For the circuit, whose E has the null vector (1, 1, 1)."""
    E, A, B = data["E"], data["A"], data["B"]
    null = np.ones((3, 1), LONG)
    C, D = (-null @ (null.T @ X) / (null.T @ A @ null) for X in (A, B))
    dynamic = np.eye(3) - null @ null.T / 3
    plane = np.array([[2, 0], [-1, 1], [-1, -1]], LONG)
    (a, b), (c, d) = plane.T @ E @ plane
    inverse = plane @ np.array([[d, -b], [-c, a]]) @ plane.T / (a * d - b * c)
    following, driven = inverse @ (A + A @ C) @ dynamic, inverse @ (B + A @ D)
    return following, driven, following + C @ dynamic, driven + D


def _lifted_varying(data: Data, horizon: int) -> np.ndarray:
    A, B, C, swing = (np.asarray(data[name], LONG) for name in ("A", "B", "C", "swing"))
    inputs = B.shape[1]
    states, rows = np.zeros((len(A), horizon * inputs), LONG), []
    for n in range(horizon):
        states = (A + np.sin(LONG(n) / 7) * swing) @ states
        states[:, n * inputs : (n + 1) * inputs] = B
        rows.append(C @ states)
    return np.vstack(rows)


def _butterworth(cutoff: np.longdouble) -> tuple[np.ndarray, np.ndarray]:
    k, root = np.tan(4 * np.arctan(LONG(1)) * cutoff), np.sqrt(LONG(2))
    den = np.array([1 + root * k + k * k, 2 * k * k - 2, 1 - root * k + k * k])
    return k * k * np.array([1, 2, 1]), den


def _rounded_again(data: Data, seed: int) -> Data:
    """A plant's data, each number moved by up to one unit in its last place."""
    random = np.random.default_rng(seed)
    return data | {
        name: data[name]
        * (1 + np.finfo(float).eps * random.uniform(-1, 1, data[name].shape).astype(LONG))
        for name in ("E", "A", "B", "C", "num", "den", "g")
        if name in data
    }


def _gelfand(matrix: np.ndarray) -> float:
    """‖Mᵏ‖^(1/k) at k = 2⁴⁴. Unlike an eigensolver, products keep each entry's own digits."""
    power, log_radius = matrix, 0.0
    for count in range(44):
        size = np.abs(power).max()
        power = np.where(np.abs(power) > 1e-150 * size, power / size, 0)
        power, log_radius = power @ power, log_radius + np.log(size) / 2**count
    return float(np.exp(log_radius))
