"""The interface of every plant, and the lifting of a state-space system over one trial.

A `Plant` is a description. Its `lift` takes a `Window`, which says which samples a trial applies
and judges, and returns a `LiftedPlant`:

    y = G·u + free,    with u = u(0 … N−1) and y = y(d … d+N−1).

Here N is the horizon and d the shift. For a time-invariant system G is the block Toeplitz matrix of
the Markov parameters D, CB, CAB, …, with the one at lag d on its diagonal. It is kept as an
operator, and never formed.

A `LinearPlant` gives its matrices as a `Realisation`, which `lift_realisation` lifts.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from functools import wraps
from typing import NamedTuple, Self, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ilcjax import operators
from ilcjax.core.aliases import StateMatrices
from ilcjax.core.checks import during
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import mm
from ilcjax.core.pytrees import all_finite, is_traced, pytree, static
from ilcjax.core.status import NO_FAULT, Fault, Status, fault_if
from ilcjax.execution.eager import is_eager
from ilcjax.operators import Causal, Operator
from ilcjax.operators.simulation import run_system
from ilcjax.plants import degree as relative_degree
from ilcjax.plants.degree import Degree
from ilcjax.plants.discretisation import zero_order_hold
from ilcjax.plants.weights import DataBand

NO_SAMPLE_TIME = (
    "A continuous system has no dt, so it is sampled once in each unit of time; set dt."
)
_NO_PLANT = "is missing; only `step` can do without one"


P = TypeVar("P", bound="Plant")
T = TypeVar("T")
Realiser = Callable[[P, int, DTypeLike], T]


class Margins(NamedTuple):
    """How far a loop is from instability, with L = P·K and S = (I + L)⁻¹.

    Attributes:
        crossover: The frequency at which |L| = 1, in cycles per unit of time. Of several, it is
            the one whose phase margin is least in size. None if there is none, or if the loop has
            several outputs.
        phase_margin: The angle from −1 to L there, from −180 to 180 degrees. It is negative if
            less lag would take L to −1, as at a resonance it can be in a stable loop.
        peak_sensitivity: The largest |S|, or singular value of S, as a plain ratio.
        peak_frequency: Where that is reached, in cycles per unit of time. If S rises for ever, it
            is a frequency far above the loop's poles.
    """

    crossover: float | None
    phase_margin: float | None
    peak_sensitivity: float
    peak_frequency: float


class Window(NamedTuple):
    """The samples of a trial: it applies u(0 … horizon−1), and is judged on y from `shift` on.

    Attributes:
        horizon: The number of samples applied, and of samples judged.
        shift: The first judged sample.
        degree: The plant's Markov parameters before this lag are taken as zero.
        dtype: The floating type to compute in.
    """

    horizon: int
    shift: int
    degree: int
    dtype: DTypeLike

    @property
    def span(self) -> int:
        """The number of samples from n = 0 to the last one judged."""
        return self.horizon + self.shift


class MeasuredResponse(NamedTuple):
    """The measurements that a model was fitted to.

    Attributes:
        angles: Rising frequencies in radians per sample, of shape (points,).
        values: The response of G, with its shift, at z = exp(j·angles), as (points, outputs,
            inputs).
        shown: Whether each point stands clear of the noise. The others are evidence of nothing.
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
        """The judged output for this input."""
        return self.G.apply(u) + self.free

    def about(self, u: Array) -> "LiftedPlant":
        """The linearisation along the trajectory of this input."""
        return self

    @property
    def linear(self) -> bool:
        return True

    @property
    def measured(self) -> MeasuredResponse | None:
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
        """The excess of poles over zeros, with any delay. It is negative for an improper system."""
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
    def data_band(self) -> DataBand | None:
        """The error band that its measurements give it, which a `Problem` has by default.

        It is None without any. `data_band.weight` has its `frequencies` and `sizes`.
        """
        return None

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

    def loop_paths(self, span: int, dtype: DTypeLike) -> "LoopPaths | None":
        """The paths by which an error in the plant goes round its feedback loop.

        Args:
            span: The number of samples that are needed.
            dtype: The floating type to compute in.

        Returns:
            Four sampled systems, or None if there is no loop.

        Raises:
            InputError: If the loop is not known as a sampled plant and a sampled controller.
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
            (lags, outputs, inputs). None unless the plant is linear and time-invariant.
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


class Realisation(NamedTuple):
    """A linear system in state-space form.

    Attributes:
        matrices: A, B, C and D. One that varies with time has time as a leading axis.
        x0: The initial state, or None for zero.
        continuous: Whether A and B give dx/dt.
        delay: The input's delay, in samples.
        polynomial: For an improper system, the coefficients of s, s², … (or z, z², …).
        fault: Anything that went wrong with traced values, which cannot raise an error.
    """

    matrices: StateMatrices
    x0: Array | None = None
    continuous: bool = False
    delay: int = 0
    polynomial: tuple[Array, ...] = ()
    fault: Fault = NO_FAULT

    def sampled(self, dt: float | None) -> "Realisation":
        """The discrete system, by a zero-order hold if this one is continuous."""
        if not self.continuous:
            return self
        if self.polynomial:
            raise InputError(
                "an improper continuous system cannot be sampled by itself with a hold; "
                'a plant or controller can be with method = "tustin"'
            )
        A, B, C, D = self.matrices
        if A.shape[-1]:
            A, B = zero_order_hold(A, B, 1.0 if dt is None else dt)
        return self._replace(matrices=(A, B, C, D), continuous=False)


@pytree
class LoopPaths:
    """The closed-loop systems of a sampled plant P and controller K, with S = (I + P·K)⁻¹.

    Attributes:
        process_sensitivity: S·P.
        complementary: S·P·K.
        control_sensitivity: K·S.
        input_complementary: K·S·P.
        at_input: Whether the learned signal is added to the plant's input.
    """

    process_sensitivity: Realisation
    complementary: Realisation
    control_sensitivity: Realisation
    input_complementary: Realisation
    at_input: bool = static()


def computed_once(method: Realiser[P, T]) -> Realiser[P, T]:
    """Make a plant keep a method's result, as its degree, its lift and its notes all need that.

    A plant with a user's function of n keeps nothing, as that may change. Traced code never
    sees what is kept, so it does not depend on what ran before it.
    """
    kept: WeakKeyDictionary[P, dict[Hashable, T]] = WeakKeyDictionary()

    @wraps(method)
    def remembering(plant: P, span: int, dtype: DTypeLike) -> T:
        if not is_eager() or is_traced(plant) or _has_functions(plant):
            return method(plant, span, dtype)
        results, key = kept.setdefault(plant, {}), (span, jax.dtypes.canonicalize_dtype(dtype))
        if key not in results:
            results[key] = method(plant, span, dtype)
        return results[key]

    return remembering


def may_vary_with_time(plant: Plant) -> bool:
    """Whether it holds a function of n, or a matrix for each n. No traced value is read."""
    return _has_functions(plant) or any(np.ndim(leaf) > 2 for leaf in jax.tree.leaves(plant))


def _has_functions(plant: Plant) -> bool:
    return any(map(callable, jax.tree.leaves(plant, is_leaf=callable)))


class LinearPlant(Plant):
    """A plant with a state-space form. A subclass need only define `realise`."""

    @property
    def linear_form(self) -> Self:
        return self

    @property
    def is_rational_in_s(self) -> bool:
        """Whether it is continuous with no delay or method, so that a loop is closed unsampled."""
        return False

    @property
    def needs_sampling(self) -> bool:
        """Whether it is continuous, and more than a plain gain."""
        return False

    @property
    def is_held_by_default(self) -> bool:
        """Whether it needs sampling, and the user has not said how."""
        return self.needs_sampling

    @property
    def has_fractional_delay(self) -> bool:
        """Whether its delay may be other than a whole number of samples."""
        return False

    @property
    def notes(self) -> tuple[str, ...]:
        return (NO_SAMPLE_TIME,) if self.needs_sampling and self.sample_time is None else ()

    def in_loop(
        self, controller: "LinearPlant", inject: str, dt: float | None
    ) -> "LinearPlant | None":
        """The closed loop, if this plant has its own way to close one. See `feedback`."""
        return None

    def realise(self, span: int, dtype: DTypeLike, dt: float | None) -> Realisation:
        """The matrices over n < span.

        A continuous system stays continuous, unless it has a method or a fractional delay.
        """
        raise NotImplementedError

    @computed_once
    def discrete(self, span: int, dtype: DTypeLike) -> Realisation:
        """The matrices over n < span, sampled if need be."""
        system = self.realise(span, dtype, self.sample_time)
        if system.polynomial:
            raise InputError("is improper: its numerator has a higher degree than its denominator")
        return system.sampled(self.sample_time)

    def degree(self, horizon: int, dtype: DTypeLike) -> Degree:
        system = self.discrete(horizon + 1, dtype)
        return system.delay + relative_degree.of_matrices(system.matrices, horizon)

    def first_response(self, window: Window) -> np.ndarray | None:
        system = self.discrete(window.span, window.dtype)
        A, state, C, D = (np.asarray(matrix) for matrix in system.matrices)
        if max(matrix.ndim for matrix in (A, state, C, D)) > 2:
            return None
        # In NumPy, since `Causal.markov` would compile a program for these few products.
        taps = [0 * D] * system.delay + [D]
        with np.errstate(all="ignore"):
            while len(taps) < window.shift + relative_degree.LAGS_PAST_SHIFT:
                taps.append(C @ state)
                state = A @ state
        return np.array(taps)

    def lift(self, window: Window) -> LiftedPlant:
        return lift_realisation(self.discrete(window.span, window.dtype), window)


def lift_realisation(system: Realisation, window: Window) -> LiftedPlant:
    """Lift a discrete system. Its delay uses up part of the shift, and so adds no states."""
    horizon, shift, delay = window.horizon, window.shift, system.delay
    A, B, C, D = (jnp.asarray(matrix) for matrix in system.matrices)
    matrices = A, B, C, D
    G = _shifted(matrices, horizon, delay, max(shift - delay, 0), max(window.degree - delay, 0))
    if shift < delay:
        G = operators.lead(shift - delay, G.shape[1], horizon, window.dtype) @ G
    free = no_output(G)
    if system.x0 is not None:
        rest = jnp.zeros((window.span, G.shape[2]), window.dtype)
        free = run_system([during(m, 0, window.span) for m in matrices], rest, system.x0)[shift:]
    invalid = fault_if(~all_finite(matrices, system.x0), Status.INVALID)
    return LiftedPlant(G, free, system.fault.otherwise(invalid))


def _shifted(
    matrices: tuple[Array, Array, Array, Array], horizon: int, start: int, shift: int, degree: int
) -> Operator:
    """The operator from u(n) to y(n + shift), with no more states than the plant has.

    For time-invariant matrices and a shift of d,

        y(n + d) = C·Aᵈ·x(n) + C·Aᵈ⁻¹·B·u(n) + … + C·B·u(n + d − 1) + D·u(n + d).

    The first two terms are a causal system. Of the others, the last `degree` are zero, and any that
    remain are non-causal. Time-varying matrices are read from step `start` on.
    """

    def at(step: int) -> list[Array]:
        return [during(matrix, start + step, horizon) for matrix in matrices]

    # `row` grows into the factor of x(n). `input_terms` lists those of u(n + shift), …, u(n).
    row, input_terms = at(shift)[2], [at(shift)[3]]
    for step in reversed(range(shift)):
        A, B, _, _ = at(step)
        row, input_terms = mm(row, A), [*input_terms, mm(row, B)]
    A, B, _, _ = at(0)
    G: Operator = Causal(A, B, row, input_terms.pop(), horizon)
    input_terms = input_terms[degree:]
    if input_terms and all(term.ndim == 2 for term in input_terms):
        return G + operators.toeplitz(jnp.stack(input_terms), len(input_terms), horizon)
    for steps, term in enumerate(reversed(input_terms), 1):
        advance = operators.lead(steps, G.shape[2], horizon, G.dtype)
        G = G + operators.gain(term, horizon) @ advance
    return G


def on_each_channel(system: Realisation, channels: int) -> Realisation:
    """A single-channel system, repeated for each channel. Any other is returned as it is."""
    if channels == 1 or system.matrices[3].shape[-2:] != (1, 1):
        return system
    unit = jnp.eye(channels, dtype=system.matrices[3].dtype)
    A, B, C, D = (jnp.kron(unit, matrix) for matrix in system.matrices)
    return system._replace(
        matrices=(A, B, C, D),
        x0=None if system.x0 is None else jnp.tile(system.x0, channels),
        polynomial=tuple(jnp.kron(unit, term) for term in system.polynomial),
    )


def as_operator(system: Realisation, horizon: int) -> Operator:
    """The lifted matrix of a discrete system from rest. An improper one is non-causal."""
    A, B, C, D = map(jnp.asarray, system.matrices)
    operator = Causal(A, B, C, D, horizon)
    if system.polynomial:
        taps = jnp.stack(system.polynomial[::-1])
        return operator + operators.toeplitz(taps, len(taps), horizon)
    return operator


@pytree
class AbsentPlant(Plant):
    """The plant of a problem that has none. Such a problem can only be stepped from logs."""

    dt: float | None = static(default=None)

    @property
    def is_absent(self) -> bool:
        return True

    def degree(self, horizon: int, dtype: DTypeLike) -> Degree:
        raise InputError(_NO_PLANT)

    def lift(self, window: Window) -> LiftedPlant:
        raise InputError(_NO_PLANT)
