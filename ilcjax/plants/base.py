"""What every plant offers: its relative degree, and itself lifted over one trial."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ilcjax.core.aliases import NumericArray
from ilcjax.core.errors import InputError
from ilcjax.core.pytrees import pytree
from ilcjax.core.status import NO_FAULT, Fault
from ilcjax.operators import Operator
from ilcjax.plants.margins import Margins

if TYPE_CHECKING:
    from ilcjax.plants.realisation import LinearPlant

StateMatrices: TypeAlias = tuple[NumericArray, NumericArray, NumericArray, NumericArray]
"""(A, B, C, D). Each is one matrix, or has time as its first axis."""

Degree: TypeAlias = int | Array
"""A relative degree: an int where constants decide it, and otherwise a traced value."""

NO_RESPONSE = 10**9  # the relative degree of a plant whose output no input reaches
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
    dtype: DTypeLike

    @property
    def span(self) -> int:
        """The number of samples from n = 0 to the last one judged."""
        return self.horizon + self.shift


class MeasuredLines(NamedTuple):
    """The measurements that a model was fitted to.

    Attributes:
        angles: Rising frequencies in radians per sample, of shape (lines,).
        values: The lifted G, with its shift, at z = exp(j·angles), as (lines, outputs, inputs).
        shown: Whether each line stands clear of the noise. The others are evidence of nothing.
    """

    angles: Array
    values: Array
    shown: Array


@pytree
class LiftedPlant:
    """y = G·u + free over the judged window, where `free` is the output with no input."""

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
    def lines(self) -> MeasuredLines | None:
        """The measurements that G was fitted to, if it was."""
        return None

    @property
    def output_is_state(self) -> bool:
        """Whether the whole state is judged, which few inputs cannot steer to every reference."""
        return False

    @property
    def dynamic_projector(self) -> Array | None:
        """For a descriptor plant, the matrix that picks the dynamic part of its state."""
        return None

    def states(self, y: Array) -> Array | None:
        """x(0 … N−1), if the judged output gives it."""
        return None

    def task_notes(self, u: Array, target: Array | None) -> list[str]:
        """Sentences on what this plant cannot do, given its first input and the wanted output.

        The arguments must be plain numbers, not traced ones.
        """
        return []

    def judged(self, signal: Array) -> Array:
        """The judged part of an output-like signal that starts at n = 0."""
        return signal[len(signal) - self.G.shape[0] :]

    def offset(self, reference: Array, disturbance: Array) -> Array:
        """What the task's signals, which start at n = 0, add to the judged output."""
        return self.judged(disturbance)


class Plant:
    """A system to be controlled: the base class of every plant.

    Make one with `state_space`, `transfer_function`, `impulse_response`, `descriptor`,
    `nonlinear`, `feedback` or `read_plant`. Give it to `Problem`, or to `lift` for its matrix over
    one trial.

    A plant is immutable, and is a JAX pytree, so its numbers can be swept and differentiated. It
    holds them as given: sampling and all other arithmetic wait until it is lifted.

    Attributes:
        dt: The sample time, or None if none was given.

    Examples:
        >>> import ilcjax as ilc
        >>> plant = ilc.transfer_function([1], [1, -0.5, 0], dt=0.01)
        >>> isinstance(plant, ilc.Plant), plant.dt, plant.least_degree
        (True, 0.01, 2)
    """

    dt: float | None = None

    @property
    def sample_time(self) -> float | None:
        """The same as `dt`."""
        return self.dt

    @property
    def least_degree(self) -> int:
        """A lower bound on the relative degree that holds whatever values are swept."""
        return 0

    @property
    def excess(self) -> int:
        """As `least_degree`, but before sampling. It is negative for an improper system."""
        return self.least_degree

    @property
    def notes(self) -> tuple[str, ...]:
        """What had to be assumed of the plant, in sentences for the user."""
        return ()

    @property
    def warnings(self) -> tuple[str, ...]:
        """What in the plant bears on a verdict, in clauses. Its numbers must be plain."""
        return ()

    @property
    def is_absent(self) -> bool:
        """Whether it only marks the place of a plant that was not given."""
        return False

    @property
    def is_measured(self) -> bool:
        """Whether it is a measured frequency response, alone or in a loop."""
        return False

    @property
    def is_fitted(self) -> bool:
        """Whether its model was fitted to measurements, so that it only estimates the machine."""
        return self.is_measured

    @property
    def linear_form(self) -> "LinearPlant | None":
        """The plant as one that has matrices A, B, C and D, or None if it has no such form."""
        return None

    @property
    def traced_delays(self) -> tuple[Array, ...]:
        """The delays in it that are traced values. In a loop, the plant's comes first."""
        return ()

    def with_delay_ranges(self, ranges: Sequence[tuple[float, float]]) -> Self:
        """A copy that knows the range of each traced delay, as it must before it is lifted.

        A sweep does this itself. A delay that is negative, or outside its range, gets the status
        `invalid`. A plant without traced delays is returned as it is, whatever the ranges.

        Args:
            ranges: The pair (low, high) for each of `traced_delays`, in samples.

        Returns:
            A plant of the same type.
        """
        return self

    def margins(self) -> Margins | None:
        """The margins of a feedback loop, from L = P·K and S = (I + L)⁻¹.

        They are those of the loop as it is simulated: continuous if it is closed before it is
        sampled, and otherwise discrete. They do not tell whether the loop is stable.

        Returns:
            A named tuple of `crossover`, `phase_margin` in degrees, `peak_sensitivity` as a plain
            ratio, and `peak_frequency`. Frequencies are in cycles per unit of time. The first two
            are None if |L| never crosses 1, or there are several outputs. None in place of the
            tuple, unless the plant is a loop of plain numbers that does not vary with time.
        """
        return None

    def with_sample_time(self, dt: float | None) -> Self:
        """A copy with another sample time. A discrete plant is not resampled.

        Args:
            dt: The sample time.

        Returns:
            A plant of the same type.
        """
        return dataclasses.replace(self, dt=dt)  # type: ignore[type-var]

    def degree(self, horizon: int, dtype: DTypeLike) -> Degree:
        """The relative degree: the first lag at which the input reaches the output.

        Args:
            horizon: The length N of the trial over which a time-varying plant is examined.
            dtype: The floating type to compute in, which decides what counts as round-off.

        Returns:
            An int if constants decide it, and otherwise a traced value. It is 10⁹ or more if no
            input reaches the output.
        """
        raise NotImplementedError

    def first_response(self, window: Window) -> np.ndarray | None:
        """The start of the impulse response, which explains the choice of shift to the user.

        Args:
            window: The trial's horizon, shift and floating type.

        Returns:
            The Markov parameters from lag 0 to a little past the shift, of shape
            (lags, outputs, inputs). None unless the plant is linear and constant.
        """
        return None

    def lift(self, window: Window) -> LiftedPlant:
        """The plant over one whole trial, y = G·u + free.

        Args:
            window: The trial's horizon, shift and floating type.

        Returns:
            The operator G, and the output with no input, of shape (N, outputs).
        """
        raise NotImplementedError


def needs_ranges(plant: Plant, ranges: Sequence[tuple[float, float]]) -> bool:
    """Whether the plant has traced delays. If so, there must be a range for each."""
    count = len(plant.traced_delays)
    if count and count != len(ranges):
        raise InputError(f"has {len(ranges)} ranges, for {count} traced delays", "ranges")
    return count > 0


def no_output(G: Operator) -> Array:
    """Zeros in the shape of G's output."""
    return jnp.zeros(G.shape[:2], G.dtype)
