"""The quadratic model behind one step of a descent: its curvature, and its least point."""

import numpy as np

_MEMORY = 200
_RIDGE = 1e-13


class Curvature:
    """BFGS's inverse Hessian, as J·Jᵀ. It is kept as its steps, so its size is linear in theirs.

    This is the compact form of Byrd, Nocedal and Schnabel, "Representations of quasi-Newton
    matrices and their use in limited memory methods".

    Attributes:
        scale: The inverse curvature in directions that no step has explored.
    """

    def __init__(self, size: int, scale: float) -> None:
        self.scale = scale
        self._steps, self._changes = np.zeros((2, 0, size))
        self._undo = np.zeros((0, 0))  # the inverse of the upper triangle of steps·changesᵀ

    def whitened(self, slopes: np.ndarray) -> np.ndarray:
        """slopes·J, for a slope in each row."""
        along = slopes @ self._steps.T @ self._undo.T
        rest = slopes - along @ self._changes
        return np.hstack([self.scale**0.5 * rest, along / np.sqrt(self._undo.diagonal())])

    def step(self, whitened: np.ndarray) -> np.ndarray:
        """−J·whitened"""
        size = self._steps.shape[1]
        rest = self.scale**0.5 * whitened[:size]
        along = whitened[size:] / np.sqrt(self._undo.diagonal()) - self._changes @ rest
        return -rest - along @ self._undo @ self._steps

    def learn(self, step: np.ndarray, change: np.ndarray) -> None:
        """The slope changed by so much over this step. Their product must be positive."""
        product, count = step @ change, len(self._steps)
        if count < len(step):
            self.scale = product / (change @ change)
        undo = np.zeros((count + 1, count + 1))
        undo[:count, :count] = self._undo
        undo[:, count] = np.append(-self._undo @ (self._steps @ change), 1) / product
        self._undo = undo[-_MEMORY:, -_MEMORY:]
        self._steps = np.vstack([self._steps, step])[-_MEMORY:]
        self._changes = np.vstack([self._changes, change])[-_MEMORY:]


def multipliers(
    gram: np.ndarray, values: np.ndarray, groups: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """The w ≥ 0 that minimises wᵀ·gram·w/2 − values·w, where each group's w has a given total.

    It is the dual of minimising |d|²/2 plus the weighted sum of each group's largest plane. There
    are few planes, so an active set finds it in a few small solves.
    """
    member = (groups == np.arange(len(totals))[:, None]).astype(float)
    gram = gram + np.diag(_RIDGE * gram.diagonal() + 1e-300)
    weights = np.zeros(len(values))
    weights[np.where(member, values, -np.inf).argmax(1)] = totals
    active = weights > 0
    for _ in range(4 * len(values)):
        chosen = np.flatnonzero(active)
        count = len(chosen)
        system = np.zeros((count + len(totals),) * 2)
        system[:count, :count] = gram[chosen[:, None], chosen]
        system[count:, :count] = member[:, chosen]
        system[:count, count:] = member[:, chosen].T
        try:
            solution = np.linalg.solve(system, np.concatenate([values[chosen], totals]))
        except np.linalg.LinAlgError:
            break
        old, new = weights[chosen], solution[:count]
        if (new < 0).any():
            shares = np.where(new < 0, old / np.where(new < 0, old - new, 1), np.inf)
            weights[chosen] = np.maximum(old + shares.min() * (new - old), 0)
            weights[chosen[shares.argmin()]] = active[chosen[shares.argmin()]] = 0
            if not shares.min():
                break
            continue
        weights[chosen] = new
        excess = np.where(active, -np.inf, values - gram @ weights - solution[count:][groups])
        if not excess.max() > 1e-14:
            break
        active[excess.argmax()] = True
    return weights
