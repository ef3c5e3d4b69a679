"""The pair (A, C) of a model, which holds its poles. Given the pair, B and D enter linearly.

A pair is kept *output-normal*: AᵀA + CᵀC = I. The responses of its states are then orthonormal,
even where poles repeat or crowd near z = 1, which ruins polynomials and partial fractions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

Margin = Callable[[np.ndarray], np.ndarray]
"""The least distance from the unit circle that a pole may have, as a function of its angle."""

_NEAREST = 1e-6  # a pole nearer the circle than this is scaled as if it were this far inside


class Pair(NamedTuple):
    A: np.ndarray
    C: np.ndarray


def state_responses(pair: Pair, angles: np.ndarray) -> np.ndarray:
    """C·(zI − A)⁻¹ at z = exp(j·angle), with shape (states, outputs, lines)."""
    T, U = scipy.linalg.schur(pair.A, "complex")
    z, rotated = np.exp(1j * angles), pair.C @ U
    solved = np.empty((len(T), len(rotated), len(z)), complex)
    flat = solved.reshape(len(T), -1)
    distances = z - np.diag(T)[:, None]
    distances[distances == 0] = 1e-16
    for i in range(len(T)):
        earlier = (T[:i, i] @ flat[:i]).reshape(solved.shape[1:])
        np.divide(rotated[:, i, None] + earlier, distances[i], out=solved[i])
    return (U.conj() @ flat).reshape(solved.shape)


def from_poles(poles: np.ndarray) -> Pair:
    """A pair with one output: a chain of all-pass sections. Complex poles come with conjugates."""
    A, C, through = np.zeros((len(poles), len(poles))), np.zeros((1, len(poles))), np.zeros(0)
    gain, start = 1.0, 0
    for pole in poles[poles.imag >= 0]:
        section = _section(pole)
        end = start + len(section) - 1
        A[start:end, start:end] = section[:-1, :-1]
        A[:start, start:end] = np.outer(through, section[-1, :-1])
        C[0, start:end] = gain * section[-1, :-1]
        through = np.concatenate([through * section[-1, -1], section[:-1, -1]])
        gain, start = gain * section[-1, -1], end
    return Pair(A, C)


def _section(pole: complex) -> np.ndarray:
    """The matrix [[A, B], [C, D]] of an all-pass filter, which is orthogonal.

    A pole on or outside the circle has none, so it borrows B, C and D from one inside.
    """
    radius = abs(pole)
    inner = pole if radius < 1 - _NEAREST else pole / radius * min(1 / radius, 1 - _NEAREST)
    if pole.imag == 0:
        side = np.sqrt(1 - inner.real**2)
        return np.array([[pole.real, side], [side, -inner.real]])
    product = abs(inner) ** 2
    cosine = 2 * inner.real / (1 + product)
    sine = abs(1 - inner) * abs(1 + inner) / (1 + product)
    side = np.sqrt(1 - product**2)
    section = np.array(
        [
            [cosine, -product * sine, side * sine],
            [sine, product * cosine, -side * cosine],
            [0, side, product],
        ]
    )
    if inner != pole:
        section[:2, :2] *= radius / abs(inner)
    return section


def side_by_side(*pairs: Pair) -> Pair:
    """The pair of the sum of models."""
    return Pair(
        scipy.linalg.block_diag(*(pair.A for pair in pairs)), np.hstack([pair.C for pair in pairs])
    )


def normalised(pair: Pair, margin: Margin | None) -> Pair:
    """The output-normal form. With a margin, unstable poles are first mirrored into the circle."""
    if len(pair.C) == 1:
        poles = np.linalg.eigvals(pair.A).astype(complex)
        poles = poles if margin is None else poles * _shrinking(poles, margin)
        return from_poles(poles[np.argsort(np.abs(poles), kind="stable")])
    A, U = scipy.linalg.schur(pair.A)
    starts = [i for i in range(len(A)) if i == 0 or A[i, i - 1] == 0]
    radius = 0.0
    for block in map(slice, starts, [*starts[1:], len(A)]):
        pole = np.linalg.eigvals(A[block, block])[:1]
        factor = 1.0 if margin is None else _shrinking(pole, margin)[0]
        A[block, block] *= factor
        radius = max(radius, factor * abs(pole[0]))
    scale = 1.0 if radius < 1 - _NEAREST else radius * (1 + 1e-3)
    root = _gramian_root(A / scale, pair.C @ U)
    rows = np.vstack([root @ A, pair.C @ U])
    rows = scipy.linalg.solve_triangular(root, rows.T, trans="T").T
    return Pair(rows[: len(A)], rows[len(A) :])


def _shrinking(poles: np.ndarray, margin: Margin) -> np.ndarray:
    radii = np.maximum(np.abs(poles), 1e-100)
    return np.minimum(np.minimum(radii, 1 / radii), 1 - margin(np.abs(np.angle(poles)))) / radii


def _gramian_root(A: np.ndarray, C: np.ndarray) -> np.ndarray:
    """A triangular R with RᵀR = Σ (CAᵏ)ᵀ·CAᵏ. Each pass doubles the number of terms."""
    root = np.vstack([C, 1e-9 * np.abs(C).max() * np.eye(len(A))])  # invertible, whatever C sees
    for _ in range(40):
        root, A = np.linalg.qr(np.vstack([root, root @ A]), "r"), A @ A
        if np.abs(A).max() < 1e-6:
            break
    return root


def staircase(pair: Pair, steps: int) -> Pair:
    """Rotate the states so that C, CA, … (`steps` of them) see only the first steps·outputs.

    A B that is zero in those states then gives Markov parameters that are exactly zero.
    """
    A, C = pair.A.copy(), pair.C.copy()
    outputs = len(C)
    for start in range(0, steps * outputs, outputs):
        rows = A[start - outputs : start] if start else C
        rotation = np.linalg.qr(rows[:, start:].T, "complete")[0]
        A[:, start:], C[:, start:] = A[:, start:] @ rotation, C[:, start:] @ rotation
        A[start:] = rotation.T @ A[start:]
        rows[:, start + outputs :] = 0
    return Pair(A, C)


def truncated(
    pair: Pair, B: np.ndarray, order: int, angles: np.ndarray, weights: np.ndarray
) -> Pair:
    """Balanced truncation, with the two Gramians summed over these weighted lines alone."""
    roots = []
    for side in (pair, Pair(pair.A.T, B.T)):
        states = state_responses(side, angles) * np.sqrt(weights)
        roots.append(np.linalg.qr(states.view(float).reshape(len(B), -1).T, "r"))
    left, _, right = np.linalg.svd(roots[0] @ roots[1].T)
    seen = np.linalg.qr(roots[0].T @ left[:, :order])[0]
    reached = np.linalg.qr(roots[1].T @ right[:order].T)[0]
    A = np.linalg.lstsq(seen.T @ reached, seen.T @ pair.A @ reached)[0]
    return Pair(A, pair.C @ reached)
