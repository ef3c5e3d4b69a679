"""The true figures, from lifted matrices formed in extended precision. No ilcjax is used here.

NumPy's `longdouble` has three more digits than float64 on x86, and on some machines none.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal

from benchmarks.hunt.plants import Data

LONG = np.longdouble


class Design(NamedTuple):
    """`law` is "d", "pd", "gradient", "norm-optimal" or "inverse"."""

    horizon: int
    law: str
    lead: int = 0
    filtered: bool = False
    wrong_model: bool = False
    continuous: bool = False


class Truth(NamedTuple):
    """`spread` is the norm's change when the data's last digits change. `rho` may be NaN."""

    norm: float
    rho: float
    spread: float


def truth(design: Design, data: Data) -> Truth:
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
    if design.law in ("d", "pd"):
        taps = np.eye(horizon, k=design.lead)
        if design.law == "pd":
            taps = taps + data["kd"] * (taps - np.eye(horizon, k=design.lead - 1))
        L = np.kron(taps, data["gain"])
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
    sections = _butterworth(LONG(data["cutoff"]))
    F = scipy.signal.lfilter(*sections, np.eye(horizon, dtype=LONG), 0).astype(float)
    return np.kron(F.T @ F, np.eye(len(M) // horizon)) @ M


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
        A, B = _held(data["A"], data["B"]) if design.continuous else (data["A"], data["B"])
        C, taps = data["C"], []
    while len(taps) < design.horizon:
        taps, B = [*taps, C @ B], A @ B
    return np.array(taps)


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
