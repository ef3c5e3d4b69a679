"""Plants known by a measured frequency response.

A trial can only be simulated on a model, so a stable one is fitted to the response. The measured
points stay with the lifted plant, for the z-domain test.

Under a controller K, the loop is closed at each frequency point: with S = (I + P·K)⁻¹, the learned
signal reaches the output by S·P or S·P·K. It is this closed loop that is fitted, because the plant
alone may be an integrator, which no stable model fits. A stable fit says nothing of whether the
loop is stable, so `loop_stability.py` judges that.

A sweep over several measured plants traces a `MeasuredChoice`, so that they can share its code. A
traced controller gives a `PendingLoop`, which the sweep replaces by a choice among fitted loops.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import TYPE_CHECKING, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from ilcjax.core import size_limits
from ilcjax.core.aliases import StateMatrices
from ilcjax.core.checks import NeedsConstant, as_array, as_count
from ilcjax.core.errors import InputError, located
from ilcjax.core.pytrees import Selectable, is_traced, one_of, pytree, static
from ilcjax.core.status import Fault, Status, fault_if
from ilcjax.execution.eager import constants_at_once
from ilcjax.operators.simulation import run_system
from ilcjax.plants.base import (
    LiftedPlant,
    LinearPlant,
    LoopPaths,
    Margins,
    MeasuredResponse,
    Realisation,
    Window,
    lift_realisation,
    on_each_channel,
)
from ilcjax.plants.degree import Degree
from ilcjax.plants.loop_stability import Stability, stability
from ilcjax.plants.margins import margins_from_response
from ilcjax.plants.measurement import (
    FrequencyData,
    SampledController,
    chosen_band,
    held,
    measured_band,
    relative_fit,
    stable_fit,
)
from ilcjax.plants.state_space import LiftedFit, as_sample_time
from ilcjax.plants.weights import DataBand

if TYPE_CHECKING:
    from ilcjax.fitting import Fit


_POOR_FIT = 0.1  # a misfit that draws a note
_USELESS_FIT = 0.25  # one that is refused, unless the user has set the order
# Two solves with the fitted model at one point, as timed at orders from 4 to 30. The overhead of
# the calls counts as so many more states.
_POINT_SECONDS, _POINT_OVERHEAD = 7e-8, 5
_LOOP_ASSUMED = (
    "The loop's stability is judged from the measured response. That assumes that the plant has no "
    "resonance or unstable pole that leaves no trace in it."
)
_HELD_CONTROLLER = (
    "The controller is sampled with a zero-order hold; give it a method, or give it in z."
)


@pytree
class LiftedMeasurement(LiftedFit):
    """A lifted measured plant. In a loop, `sensitivity` takes the reference to the error."""

    _: KW_ONLY
    sensitivity: StateMatrices | None

    def offset(self, reference: Array, disturbance: Array) -> Array:
        if self.sensitivity is None:
            return self.judged(disturbance)
        return self.judged(reference - run_system(self.sensitivity, reference - disturbance))


class Loop(NamedTuple):
    """A measured plant's loop, at each frequency point.

    Attributes:
        plant: The plant's sampled response.
        controller: The sampled controller.
        open: The plant times the controller.
        learned: The response from the learned signal to the output.
        held_by_default: Whether the controller is continuous, and was given no method.
        at_input: Whether the learned signal is added to the plant's input.
    """

    plant: FrequencyData
    controller: SampledController
    open: FrequencyData
    learned: FrequencyData
    held_by_default: bool
    at_input: bool


class Form(NamedTuple):
    """What measured plants must have in common to share compiled code.

    Attributes:
        order: The fitted model's.
        degree: Its relative degree.
        shape: The response's, (points, outputs, inputs).
        is_loop: Whether there is a controller.
    """

    order: int
    degree: int
    shape: tuple[int, ...]
    is_loop: bool

    @property
    def response_seconds(self) -> float:
        """About how long one core takes to test a design on the measured points."""
        return _POINT_SECONDS * self.shape[0] * (self.order + _POINT_OVERHEAD) ** 2


class _Numbers(NamedTuple):
    """All that a measured plant is lifted from."""

    system: Realisation
    measured: MeasuredResponse
    sensitivity: StateMatrices | None

    def lifted(self, window: Window) -> LiftedMeasurement:
        plant = lift_realisation(self.system, window)
        measured = MeasuredResponse(*map(jnp.asarray, self.measured))
        return LiftedMeasurement(
            plant.G, plant.free, plant.fault, fitted_to=measured, sensitivity=self.sensitivity
        )


@pytree
class MeasuredPlant(LinearPlant, Selectable):
    """What `frequency_response` returns, and what `feedback` makes of it.

    The attributes are that function's arguments, and the `loop` if there is one.
    """

    response: FrequencyData = static()
    order: int | None = static()
    dt: float | None = static()
    continuous: bool = static(default=False)
    unstable_poles: int | None = static(default=None)
    stable_loop: bool = static(default=False)
    loop: Loop | None = static(default=None)

    @classmethod
    def selected(cls, options: Sequence[Self], position: Array) -> LinearPlant:
        if all(option is options[0] for option in options):
            return options[0]
        if len({(option.dt, option.response.values.shape[1:]) for option in options}) > 1:
            raise TypeError("the plants differ in their sample times or channels")
        return MeasuredChoice(dict(enumerate(options)), position)

    @property
    def form(self) -> Form:
        fit = self._fit()
        return Form(fit.order, fit.degree, self._learned().values.shape, self.loop is not None)

    @property
    def is_measured(self) -> bool:
        return True

    @property
    def data_band(self) -> DataBand:
        return measured_band(self._learned(), self._fit())

    @property
    def least_degree(self) -> int:
        return self._fit().degree

    @property
    def notes(self) -> tuple[str, ...]:
        fit, what = self._fit(), "closed loop" if self.loop else "response"
        note = (
            f"A stable model of order {fit.order} was fitted to the measured {what}, and misses "
            f"its {len(self._learned().frequencies):,} frequency points by {_percent(fit.misfit)}. "
            "frequency_bound and frequency_peak come from the data, and the rest from the model."
        )
        if fit.misfit > _POOR_FIT and self._stability().status != Status.UNSTABLE_LOOP:
            note += " That is a poor fit: check dt and the frequencies' unit, or set order."
        notes = [note]
        if self.loop and self._stability().status == Status.OK:
            notes.append(_LOOP_ASSUMED)
        if self.loop and self.loop.held_by_default:
            notes.append(_HELD_CONTROLLER)
        return tuple(notes)

    @property
    def warnings(self) -> tuple[str, ...]:
        status, cause = self._stability()
        if status == Status.UNSTABLE_LOOP:
            return (f"the measured loop is unstable: {cause}",)
        if status == Status.OK:
            return ()
        uncertain = f"these data do not show whether the loop is stable: {cause}"
        if self.stable_loop:
            return (f"{uncertain}. It is taken as stable, as stable_loop says",)
        return (
            f"{uncertain}. Measure there again with more points or less noise; or, if this loop is "
            "known to run stably, set stable_loop = true for the plant",
        )

    def degree(self, horizon: int, dtype: DTypeLike) -> Degree:
        return self.least_degree

    def margins(self) -> Margins | None:
        if self.loop is None:
            return None
        return margins_from_response(self.loop.open.frequencies, self.loop.open.values)

    def realise(self, span: int, dtype: DTypeLike, dt: float | None) -> Realisation:
        fit, status = self._fit(dt), self._stability().status
        if status == Status.UNCERTAIN_LOOP and self.stable_loop:
            status = Status.OK
        if (fit.instability or self.unstable_poles) and not self.loop:
            raise InputError(
                f"the measured response looks {fit.instability or 'unstable'}, so no stable "
                "model suits it; give the [controller] under which it runs"
            )
        if fit.misfit > _USELESS_FIT and status == Status.OK and self.order is None:
            raise InputError(
                f"the best stable model misses it by {_percent(fit.misfit)}; check dt, the "
                "frequencies' unit and the phase's sign, or set order to go on with a poor fit"
            )
        return Realisation(_matrices(fit, dtype), fault=Fault(jnp.asarray(int(status))))

    def lift(self, window: Window) -> LiftedPlant:
        return self._numbers(window).lifted(window)

    def in_loop(self, controller: LinearPlant, inject: str, dt: float | None) -> LinearPlant:
        if is_traced(controller):
            return PendingLoop(self, controller, dt)
        return _in_loops([self], controller, inject, dt)[0]

    def loop_paths(self, span: int, dtype: DTypeLike) -> LoopPaths | None:
        if self.loop is None:
            return None
        frequencies, dt = self.loop.open.frequencies, self._fit().dt
        P = self.loop.plant.values[np.isin(self.loop.plant.frequencies, frequencies)]
        K = self.loop.controller.response(2 * np.pi * dt * frequencies)
        S = self.loop.open.sensitivity()

        def fitted(values: np.ndarray) -> Realisation:
            fit = stable_fit(FrequencyData(frequencies, values), dt, self.order)
            return Realisation(_matrices(fit, dtype))

        # The plant alone has no stable model, so each path is fitted by itself.
        paths = S.values @ P, S.values @ P @ K, K @ S.values, K @ S.values @ P
        SP, T, KS, T_input = map(fitted, paths)
        return LoopPaths(SP, T, KS, T_input, self.loop.at_input)

    def _numbers(self, window: Window) -> _Numbers:
        system, data = self.discrete(window.span, window.dtype), self._learned()
        angles = np.minimum(2 * np.pi * data.frequencies * self._fit().dt, np.pi)
        shifted = data.values * np.exp(1j * window.shift * angles)[:, None, None]
        measured = MeasuredResponse(
            cast(Array, angles.astype(window.dtype)),
            cast(Array, shifted.astype(np.result_type(window.dtype, 1j))),
            cast(Array, np.ones(len(angles), bool)),
        )
        sensitivity = None
        if self.loop:
            # The error is a small difference, so it is fitted itself, and not the output.
            fit = relative_fit(self.loop.open.sensitivity(), self._fit().dt, self.order)
            sensitivity = _matrices(fit, window.dtype)
        return _Numbers(system, measured, sensitivity)

    def _closed(
        self, sampled: SampledController, held_by_default: bool, inject: str, dt: float
    ) -> Self:
        plant = self._sampled(dt)
        K = sampled.response(2 * np.pi * dt * plant.frequencies)
        usable = np.isfinite(K).all((1, 2))  # an integrator is infinite at 0 Hz
        frequencies, P, K = plant.frequencies[usable], plant.values[usable], K[usable]
        deviations = None if plant.deviations is None else plant.deviations[usable]
        kept = FrequencyData(frequencies, P, deviations)
        open_loop = FrequencyData(frequencies, P @ K, kept.deviations_of(np.eye(P.shape[1]), K))
        S = open_loop.sensitivity().values
        values = S @ (P if inject == "input" else open_loop.values)
        # An error δP changes S·P by S·δP·(I − K·S·P), and S·P·K by S·δP·K·S.
        after = np.eye(P.shape[2]) - K @ values if inject == "input" else K @ S
        learned = FrequencyData(frequencies, values, kept.deviations_of(S, after))
        loop = Loop(plant, sampled, open_loop, learned, held_by_default, inject == "input")
        return replace(self, dt=dt, loop=loop)

    def _sampled(self, dt: float) -> FrequencyData:
        return held(self.response, dt) if self.continuous else self.response

    def _learned(self, dt: float | None = None) -> FrequencyData:
        """The measured response from the learned signal to the output."""
        return self.loop.learned if self.loop else self._sampled(_required(self.dt or dt))

    def _fit(self, dt: float | None = None) -> "Fit":
        return stable_fit(self._learned(dt), _required(self.dt or dt), self.order)

    def _stability(self) -> Stability:
        if self.loop is None:
            return Stability(Status.OK)
        dt = self._fit().dt  # the fit also checks the data
        return stability(self.loop.plant, self.loop.controller, dt, self.unstable_poles)


@pytree
class MeasuredChoice(LinearPlant):
    """The measured plant at a traced position.

    Each option is closed, fitted and judged by itself, in NumPy. Only the resulting numbers are
    selected, and so it can be lifted only once the options are all of one `Form`.

    Attributes:
        options: By their positions. They have one sample time, and the same channels.
    """

    options: dict[int, MeasuredPlant]
    position: Array

    @property
    def dt(self) -> float | None:  # type: ignore[override]
        return next(iter(self.options.values())).dt

    @property
    def is_measured(self) -> bool:
        return True

    @property
    def data_band(self) -> DataBand:
        return chosen_band({at: one.data_band for at, one in self.options.items()}, self.position)

    @property
    def least_degree(self) -> int:
        return self._alike()[0].least_degree

    def among(self, positions: Sequence[int]) -> Self:
        """A copy with fewer options.

        Args:
            positions: Those to keep. A sample at any other gets the status `invalid`.

        Returns:
            The narrower choice.
        """
        return replace(self, options={position: self.options[position] for position in positions})

    def with_sample_time(self, dt: float | None) -> Self:
        return self._with([plant.with_sample_time(dt) for plant in self.options.values()])

    def in_loop(self, controller: LinearPlant, inject: str, dt: float | None) -> LinearPlant:
        if is_traced(controller):
            return PendingLoop(self, controller, dt)
        return self._with(_in_loops(list(self.options.values()), controller, inject, dt))

    def degree(self, horizon: int, dtype: DTypeLike) -> Degree:
        return self.least_degree

    def realise(self, span: int, dtype: DTypeLike, dt: float | None) -> Realisation:
        systems = [plant.realise(span, dtype, dt) for plant in self._alike()]
        return self._checked(one_of(systems, self._matches().argmax()))

    def lift(self, window: Window) -> LiftedPlant:
        options = [plant._numbers(window) for plant in self._alike()]
        # The sensitivities' orders may differ. They are only simulated, so idle states do no harm.
        if orders := [len(one.sensitivity[0]) for one in options if one.sensitivity]:
            options = [_with_sensitivity_of_order(one, max(orders)) for one in options]
        numbers = one_of(options, self._matches().argmax())
        return numbers._replace(system=self._checked(numbers.system)).lifted(window)

    def loop_paths(self, span: int, dtype: DTypeLike) -> LoopPaths | None:
        paths = [plant.loop_paths(span, dtype) for plant in self._alike()]
        return one_of(paths, self._matches().argmax())

    def _with(self, plants: Sequence[MeasuredPlant]) -> Self:
        return replace(self, options=dict(zip(self.options, plants, strict=True)))

    def _alike(self) -> list[MeasuredPlant]:
        if len({plant.form for plant in self.options.values()}) > 1:
            raise TypeError("the plants differ in form")
        return list(self.options.values())

    def _matches(self) -> Array:
        return jnp.asarray(list(self.options)) == self.position

    def _checked(self, system: Realisation) -> Realisation:
        """The system, with a fault if the position is no option's, as it is then another's."""
        unknown = fault_if(~self._matches().any(), Status.INVALID)
        return system._replace(fault=unknown.otherwise(system.fault))


class TracedController(NeedsConstant):
    """A loop around a measured plant was needed, but its controller is traced."""


@pytree
class PendingLoop(LinearPlant):
    """A measured plant under a traced controller. It only marks the place of the fitted loop."""

    plant: LinearPlant
    controller: LinearPlant
    dt: float | None = static()

    @property
    def is_measured(self) -> bool:
        return True

    def realise(self, span: int, dtype: DTypeLike, dt: float | None) -> Realisation:
        raise TracedController(
            "its controller cannot be traced, as each loop around a measured plant needs a fit of "
            "its own; give the controller's values to `sweep` as a grid"
        )


def frequency_response(
    frequencies: ArrayLike,
    values: ArrayLike,
    *,
    dt: float | None = None,
    order: int | None = None,
    continuous: bool = False,
    unstable_poles: int | None = None,
    stable_loop: bool = False,
    std: ArrayLike | None = None,
) -> MeasuredPlant:
    """A plant given by its measured frequency response, G(exp(2πj·f·dt)) at each frequency f.

    The columns `frequency_bound` and `frequency_peak` are taken over the measured points. All
    others come from a stable model that is fitted to them, and a note gives its misfit. Under
    `feedback` the loop is closed at each point and then fitted, so the controller can be swept
    on a grid, but cannot be random or tuned. Such a loop gets the status `unstable-loop` if the
    data show that it is unstable, and `uncertain-loop` if they do not show whether it is.

    Args:
        frequencies: In cycles per unit of time, of shape (points,), up to the Nyquist frequency.
        values: The complex response, of shape (points,) or (points, outputs, inputs).
        dt: The sample time. It may be left to the `Problem`.
        order: The fitted model's number of states. By default it is chosen.
        continuous: Whether the response is the analogue plant's, G(2πj·f). A zero-order hold is
            then added, and the frequencies may go on above the Nyquist frequency.
        unstable_poles: How many unstable poles the plant has, without its integrators. By default
            it has those that the data show.
        stable_loop: Whether the loop is known to be stable. That settles it only where the data
            do not.
        std: The standard deviation of each complex value, as `frf` gives it. Noisy points then
            count less in the fit.

    Returns:
        The plant.

    Examples:
        >>> import ilcjax as ilc
        >>> import numpy as np
        >>> hertz = np.linspace(1, 50, 40)
        >>> z = np.exp(2j * np.pi * hertz * 0.01)
        >>> plant = ilc.frequency_response(hertz, 1 / (z - 0.5), dt=0.01)
        >>> np.round(ilc.lift(plant, horizon=3).dense()[:, 0], 3).tolist()
        [1.0, 0.5, 0.25]
    """
    if is_traced(frequencies, values):
        raise NeedsConstant("must be constants; sweep several responses with `cases`", "values")
    try:
        hertz, response = np.asarray(frequencies, float), np.asarray(values, complex)
    except (TypeError, ValueError):
        raise InputError("must hold numbers, in rows of equal length", "values") from None
    response = response[:, None, None] if response.ndim == 1 else response
    if hertz.ndim != 1 or response.ndim != 3 or len(response) != len(hertz):
        cause = f"has shape {response.shape}, but needs an entry or a matrix for each frequency"
        raise InputError(cause, "values")
    order = None if order is None else as_count(order, "order", size_limits.ORDER)
    if unstable_poles is not None:
        unstable_poles = as_count(unstable_poles, "unstable_poles", size_limits.ORDER)
    rising = np.argsort(hertz)  # the fit checks the rest
    deviations = None
    if std is not None:
        deviations = np.asarray(as_array(std, "std", float))
        if deviations.size != response.size or np.any(deviations < 0):
            raise InputError("needs a number for each value, and none may be negative", "std")
        deviations = deviations.reshape(response.shape)[rising]
    return MeasuredPlant(
        FrequencyData(hertz[rising], response[rising], deviations),
        order,
        as_sample_time(dt),
        bool(continuous),
        unstable_poles,
        bool(stable_loop),
    )


def _in_loops(
    plants: Sequence[MeasuredPlant], controller: LinearPlant, inject: str, dt: float | None
) -> list[MeasuredPlant]:
    """Each of these plants, which have the same channels, under the controller."""
    if controller.is_measured or any(plant.loop for plant in plants):
        raise InputError("a measured plant takes one controller, given as a model", "controller")
    dt = _required(dt)
    with located("controller"):
        sampled = _sampled_controller(controller, plants[0].response.values.shape[1:], dt)
    return [plant._closed(sampled, controller.is_held_by_default, inject, dt) for plant in plants]


def _with_sensitivity_of_order(numbers: _Numbers, order: int) -> _Numbers:
    assert numbers.sensitivity is not None
    A, B, C, D = numbers.sensitivity
    more, none = (0, order - len(A)), (0, 0)
    padded = np.pad(A, more), np.pad(B, [more, none]), np.pad(C, [none, more]), D
    return numbers._replace(sensitivity=padded)


def _sampled_controller(
    controller: LinearPlant, shape: tuple[int, ...], dt: float
) -> SampledController:
    """The controller in NumPy, sampled, for a plant whose shape is (outputs, inputs)."""
    with jax.enable_x64(True), constants_at_once():
        system = on_each_channel(controller.realise(1, float, dt), shape[0]).sampled(dt)
    A, B, C, D = map(np.asarray, system.matrices)
    if max(matrix.ndim for matrix in (A, B, C, D)) > 2:
        raise InputError("must not vary with time around a measured plant")
    if shape[::-1] != D.shape:
        needed = f"{shape[1]}×{shape[0]} (the plant's inputs × outputs)"
        raise InputError(f"has shape {D.shape[0]}×{D.shape[1]}, but needs {needed}")
    polynomial = np.reshape([np.asarray(term) for term in system.polynomial], (-1, *D.shape))
    return SampledController(A, B, C, D, polynomial, system.delay)


def _matrices(fit: "Fit", dtype: DTypeLike) -> StateMatrices:
    A, B, C, D = (np.asarray(matrix, dtype) for matrix in (fit.A, fit.B, fit.C, fit.D))
    return A, B, C, D


def _required(dt: float | None) -> float:
    if dt is None:
        raise InputError("a measured response needs the sample time; set dt")
    return dt


def _percent(share: float) -> str:
    if share < 1e-4:
        return "under 0.01%"
    return f"{100 * share:.2g}%".replace("1e+02", "100")
