"""What every plant offers: its relative degree, and itself lifted over one trial."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core.pytrees import pytree
from ilcjax.core.status import NO_FAULT, Fault
from ilcjax.operators import Operator

NO_RESPONSE = 10**9
NO_SAMPLE_TIME = (
    "A continuous system has no dt, so it is sampled once in each unit of time; set dt."
)


class Window(NamedTuple):
    """A trial applies u(0 … horizon−1) and is judged on y(shift … shift+horizon−1).

    The plant's Markov parameters before `degree` are taken as zero.
    """

    horizon: int
    shift: int
    degree: int
    dtype: Any

    @property
    def span(self) -> int:
        return self.horizon + self.shift


@pytree
class LiftedPlant:
    """y = G·u + free over the judged window."""

    G: Operator
    free: Array
    fault: Fault = NO_FAULT

    def output(self, u: Array) -> Array:
        return self.G.apply(u) + self.free

    def about(self, u: Array) -> "LiftedPlant":
        """The linearisation along the trajectory of this input."""
        return self

    @property
    def linear(self) -> bool:
        return True

    @property
    def output_is_state(self) -> bool:
        """Whether the whole state is judged, which few inputs cannot steer to every reference."""
        return False

    def states(self, y: Array) -> Array | None:
        """x(0 … N−1), if the judged output gives it."""
        return None

    def task_notes(self, u: Array, target: Array | None) -> list[str]:
        """What in the task this plant cannot do, given its first input and the wanted output.

        Only a plant whose output is its state has any, and it needs plain numbers for them.
        """
        return []

    def judged(self, signal: Array) -> Array:
        """The judged part of an output-like signal that starts at n = 0."""
        return signal[len(signal) - self.G.shape[0] :]

    def offset(self, reference: Array, disturbance: Array) -> Array:
        """What the task's signals, which start at n = 0, add to the judged output."""
        return self.judged(disturbance)


class Plant:
    """A plant holds its data as given. All arithmetic waits for `lift`, which knows the dtype."""

    @property
    def sample_time(self) -> float | None:
        return getattr(self, "dt", None)

    @property
    def least_degree(self) -> int:
        """A lower bound on the relative degree that holds for any values of the data."""
        return 0

    @property
    def excess(self) -> int:
        """The same before sampling, and negative for an improper system."""
        return self.least_degree

    @property
    def notes(self) -> tuple[str, ...]:
        """What had to be assumed of it, in sentences for the user."""
        return ()

    def degree(self, horizon: int, dtype: Any) -> Any:
        """The relative degree, or NO_RESPONSE. An int where constants decide it, else an array."""
        raise NotImplementedError

    def first_response(self, window: Window) -> np.ndarray | None:
        """A constant plant's Markov parameters, from lag 0 to a little past the shift."""
        return None

    def lift(self, window: Window) -> LiftedPlant:
        raise NotImplementedError


def no_output(G: Operator) -> Array:
    return jnp.zeros(G.shape[:2], G.dtype)
