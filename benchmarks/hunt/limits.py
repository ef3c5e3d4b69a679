"""The true trials of a law under limits, in NumPy and SciPy. No ilcjax is used here."""

import numpy as np
import scipy.linalg
import scipy.optimize

from benchmarks.hunt.plants import Data

TRIALS = 3
_CLEAR_MARGIN = 1e-6  # limits that are met or missed by less than this may get either status
_LARGEST_INPUT = 1e6  # without a bound, the linear programme may fail on a plant that undershoots


def reference(horizon: int, channels: int) -> np.ndarray:
    """A smooth move out and back, from n = 0 to N. Later channels are quicker."""
    angles = np.pi * np.arange(horizon + 1) / (horizon + 3)
    return np.sin(np.outer(angles, np.arange(1, channels + 1))) ** 2


def clipped_error(G: np.ndarray, L: np.ndarray, Q: np.ndarray, data: Data) -> float:
    """The last ‖e‖₂ of u⁺ = clip(Q·(u + L·e)), for one channel."""
    wanted, u = reference(len(G), 1)[1:, 0], np.zeros(len(G))
    for _ in range(TRIALS):
        u = np.clip(Q @ (u + L @ (wanted - G @ u)), *data["input_limits"])
    return float(np.linalg.norm(wanted - G @ u))


def deadbeat_error(horizon: int, data: Data) -> float:
    """The last ‖e‖₂ with state feedback. The plant is run one clipped sample at a time."""
    A, B, C = (data[name].astype(float) for name in "ABC")
    K2 = np.linalg.inv(C @ B)
    K1, wanted = -K2 @ C @ data["model"], reference(horizon, len(C))
    u, x = np.zeros((horizon, len(C))), np.zeros((horizon + 1, len(A)))
    for _ in range(TRIALS):
        last, e = x.copy(), wanted - x @ C.T
        for n in range(horizon):
            u[n] = np.clip(u[n] + K1 @ (x[n] - last[n]) + K2 @ e[n + 1], *data["input_limits"])
            x[n + 1] = A @ x[n] + B @ u[n]
    return float(np.linalg.norm((wanted - x @ C.T)[1:]))


def optimal_error(G: np.ndarray, data: Data) -> tuple[str, float]:
    """The status and the last ‖e‖₂ of the norm-optimal law. The status is empty if in doubt."""
    size, unit, scale = len(G), np.eye(len(G)), np.linalg.norm(G, 2)
    G, wanted = G / scale, reference(size, 1)[1:, 0]
    low, high = (wanted * data["follows"] + limit for limit in data["output_limits"])
    least, most = data["input_limits"] * scale
    margin = _widest_margin(G, low, high, max(least, -_LARGEST_INPUT), min(most, _LARGEST_INPUT))
    if not margin > _CLEAR_MARGIN:
        refuted = margin < -_CLEAR_MARGIN and max(-least, most) <= _LARGEST_INPUT
        return "infeasible-limits" if refuted else "", np.nan
    rows = np.vstack([G, -G, unit, -unit])
    floor = np.concatenate([low, -high, np.full(size, least), np.full(size, -most)])
    rows, floor = rows[np.isfinite(floor)], floor[np.isfinite(floor)]
    u, root = np.zeros(size), np.sqrt(data["weight"]) / scale
    for _ in range(TRIALS):
        u = _least_squares(np.vstack([G, root * unit]), np.append(wanted, root * u), rows, floor)
    return "ok", float(np.linalg.norm(wanted - G @ u))


def _widest_margin(
    G: np.ndarray, low: np.ndarray, high: np.ndarray, least: float, most: float
) -> float:
    """How far inside its limits the output can be kept, by a linear programme. NaN if it fails."""
    ones = np.ones((len(G), 1))
    found = scipy.optimize.linprog(
        np.append(np.zeros(len(G)), -1),
        np.block([[G, ones], [-G, ones]]),
        np.append(high, -low),
        bounds=[(least, most)] * len(G) + [(None, None)],
    )
    return -found.fun if found.success else np.nan


def _least_squares(A: np.ndarray, b: np.ndarray, rows: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The x with rows·x ≥ floor that minimises ‖A·x − b‖.

    In z = R·x − Qᵀb it is the shortest z within the limits, whose dual is a non-negative least
    squares problem. That is solved by an active set, so it shares nothing with ilcjax's method.
    """
    Q, R = np.linalg.qr(A)
    free = scipy.linalg.solve_triangular(R, Q.T @ b)
    dual = np.vstack([scipy.linalg.solve_triangular(R, rows.T, trans=1), floor - rows @ free])
    dual /= np.linalg.norm(dual, axis=0)
    last = np.eye(len(dual))[-1]
    residual = dual @ scipy.optimize.nnls(dual, last, maxiter=100 * len(rows))[0] - last
    return free + scipy.linalg.solve_triangular(R, -residual[:-1] / residual[-1])
