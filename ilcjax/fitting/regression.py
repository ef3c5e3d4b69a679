"""What the fit needs to know of its data, whether they are spectral lines or samples in time."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d

from ilcjax.fitting.pairs import Pair

EXACT = 1e-20  # a squared relative error that is as good as none
NEIGHBOURS = 15  # lines over which the noise is averaged


class Timing(NamedTuple):
    """The input waits `delay` samples, and then drives a model of relative degree `degree`."""

    delay: int = 0
    degree: int = 0

    def silent_states(self, outputs: int) -> int:
        """How many of the first rows of B are zero."""
        return max(self.degree - 1, 0) * outputs


class Design(NamedTuple):
    """The linear problem `targets ≈ coefficients @ regressors`, for one pair (A, C).

    The last axis of both runs over the equations. Those marked `unseen` hold no data: they ask for
    a small response where nothing was measured.
    """

    regressors: np.ndarray
    targets: np.ndarray
    unseen: np.ndarray
    states: np.ndarray  # whatever `sensitivities` can use again


class Candidate(NamedTuple):
    """A model with the best B and D for its pair. The data are scaled to a norm of 1."""

    pair: Pair
    timing: Timing
    coefficients: np.ndarray
    residual: np.ndarray  # of the equations that hold data
    error: float  # the residual's sum of squares
    excess: float  # the same of the unseen equations
    leverage: np.ndarray  # how closely B and D follow each equation that holds data, from 0 to 1

    @property
    def order(self) -> int:
        return len(self.pair.A)

    @property
    def cost(self) -> float:
        return self.error * (1 + self.excess) ** 2 + EXACT


class Regression(ABC):
    """Data, as equations for a model.

    Attributes:
        outputs: The model's number of outputs.
        inputs: Its number of inputs.
        count: The number of real equations that hold data.
        angles: Rising frequencies that stand for the data, in radians per sample.
        weights: How much an error in the response matters at each.
    """

    outputs: int
    inputs: int
    count: int
    angles: np.ndarray
    weights: np.ndarray

    @abstractmethod
    def design(self, pair: Pair, timing: Timing) -> Design:
        """The linear problem for B and D."""

    @abstractmethod
    def sensitivities(
        self, model: Candidate, design: Design, signal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The effect of feeding each output of `signal` into each state, and then each output.

        Returns:
            The effects, of shape ((states + outputs)·outputs, targets, equations). And a constant
            of shape (states, outputs) that was taken off the states' responses, to centre them.
        """

    @abstractmethod
    def input_matrices(self, model: Candidate) -> tuple[np.ndarray, np.ndarray]:
        """B and D."""

    @abstractmethod
    def power(self, residual: np.ndarray) -> np.ndarray:
        """A residual's sum of squares at each of `angles`."""

    @abstractmethod
    def noise(self, residual: np.ndarray) -> np.ndarray:
        """The variance of one equation at each of `angles`, as a residual shows it."""

    def noise_left(self, model: Candidate) -> np.ndarray | float:
        """The share of the noise's power that is still in the residual, at each of `angles`."""
        return max(self.count - self.unknowns(model.order, model.timing), 1) / self.count

    def unknowns(self, order: int, timing: Timing) -> int:
        """How many numbers a model of this shape is free to choose."""
        channels = self.outputs * self.inputs
        return order * (self.outputs + self.inputs) + (1 - timing.degree) * channels

    def unpacked(self, free: np.ndarray, model: Candidate) -> tuple[np.ndarray, np.ndarray]:
        """B and D from their entries that are not zero, which `free` has in a row per input."""
        both = np.zeros((model.order + self.outputs, self.inputs))
        first = model.timing.silent_states(self.outputs)
        both[first : first + free.shape[1]] = free.T
        return both[: model.order], both[model.order :]


def averaged(power: np.ndarray) -> np.ndarray:
    return convolve1d(power, np.full(NEIGHBOURS, 1 / NEIGHBOURS), mode="mirror")
