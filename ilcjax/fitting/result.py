"""A fitted model."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ilcjax.fitting.pairs import Pair, state_responses

Doubt = Literal["unstable", "integrating"]


@dataclass(frozen=True, eq=False)
class Fit:
    """x(n+1) = A·x(n) + B·u(n) and y(n) = C·x(n) + D·u(n), at the sample time `dt`.

    `misfit` is the norm of the error, as a share of the data's. The Markov parameters before lag
    `degree` are exactly zero. `doubt` says if the data look like those of no stable system.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dt: float
    misfit: float
    degree: int
    doubt: Doubt | None = None

    @property
    def matrices(self) -> dict[str, np.ndarray]:
        return {"A": self.A, "B": self.B, "C": self.C, "D": self.D}

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self.A)

    @property
    def resonances(self) -> np.ndarray:
        """The rising frequencies, in Hz, of the modes with a damping ratio below 0.2."""
        poles = self.poles
        rates = np.log(poles[poles.imag > 0])
        return np.sort(rates.imag[-rates.real < 0.2 * np.abs(rates)]) / (2 * np.pi * self.dt)

    def response(self, frequencies: ArrayLike) -> np.ndarray:
        """At frequencies in Hz, with shape (lines, outputs, inputs)."""
        angles = 2 * np.pi * self.dt * np.ravel(np.asarray(frequencies, float))
        states = state_responses(Pair(self.A, self.C), angles)
        return states.transpose(2, 1, 0) @ self.B + self.D
