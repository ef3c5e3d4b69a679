"""Plants known by a measured frequency response.

A trial can only be simulated on a model, so a stable one is fitted to the measured lines. The lines
themselves travel with the lifted plant, for the z-domain test. Under a controller, the loop is
closed line by line, and it is the closed loop that is fitted: the plant alone may be an integrator,
which no stable model fits.
"""

from dataclasses import KW_ONLY
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from ilcjax.core import size_limits
from ilcjax.core.checks import NeedsConstant, as_count
from ilcjax.core.errors import InputError, located
from ilcjax.core.placement import constants_at_once
from ilcjax.core.pytrees import is_traced, pytree, static
from ilcjax.core.status import Status, fault_if
from ilcjax.operators.simulation import run_system
from ilcjax.plants.base import Degree, LiftedPlant, MeasuredLines, StateMatrices, Window
from ilcjax.plants.margins import Margins, margins_from_lines
from ilcjax.plants.measured_lines import Lines, loop_is_unstable, relative_fit, stable_fit
from ilcjax.plants.realisation import LinearPlant, Realisation, lift_realisation, on_each_channel
from ilcjax.plants.state_space import as_sample_time

if TYPE_CHECKING:
    from ilcjax.fitting import Fit

_POOR_FIT = 0.1
_USELESS_FIT = 0.25


@pytree
class LiftedMeasurement(LiftedPlant):
    """In a loop, `sensitivity` takes the reference to the error."""

    _: KW_ONLY
    measured: MeasuredLines
    sensitivity: StateMatrices | None

    @property
    def lines(self) -> MeasuredLines:
        return self.measured

    def offset(self, reference: Array, disturbance: Array) -> Array:
        if self.sensitivity is None:
            return self.judged(disturbance)
        return self.judged(reference - run_system(self.sensitivity, reference - disturbance))


@pytree
class MeasuredPlant(LinearPlant):
    """What `frequency_response` returns, and what `feedback` makes of it.

    Attributes:
        response: From the learned signal to the output.
        open_loop: In a loop, the plant times the controller.
        inherited: The notes of that controller.
    """

    response: Lines = static()
    order: int | None = static()
    dt: float | None = static()
    open_loop: Lines | None = static(default=None)
    inherited: tuple[str, ...] = static(default=())

    @property
    def is_measured(self) -> bool:
        return True

    @property
    def least_degree(self) -> int:
        return self._fit().degree

    @property
    def notes(self) -> tuple[str, ...]:
        fit, what = self._fit(), "closed loop" if self.open_loop else "response"
        note = (
            f"A stable model of {fit.order} states was fitted to the measured {what}, and misses "
            f"its {len(self.response.frequencies):,} lines by {_percent(fit.misfit)}. "
            "frequency_bound and frequency_peak come from the lines, and the rest from the model."
        )
        if fit.misfit > _POOR_FIT:
            note += " That is a poor fit: check dt and the frequencies' unit, or set order."
        return (note, *self.inherited)

    def degree(self, horizon: int, dtype: DTypeLike) -> Degree:
        return self.least_degree

    def margins(self) -> Margins | None:
        loop = self.open_loop
        return margins_from_lines(loop.frequencies, loop.values) if loop else None

    def realise(self, span: int, dtype: DTypeLike, dt: float | None) -> Realisation:
        fit = self._fit(dt)
        unstable = bool(self.open_loop and loop_is_unstable(self.open_loop, fit.dt, self.order))
        if fit.doubt and not self.open_loop:
            raise InputError(
                f"the measured response looks {fit.doubt}, so no stable model suits it; give the "
                "[controller] under which it runs"
            )
        if fit.misfit > _USELESS_FIT and not unstable and self.order is None:
            raise InputError(
                f"the best stable model misses it by {_percent(fit.misfit)}; check dt, the "
                "frequencies' unit and the phase's sign, or set order to go on with a poor fit"
            )
        return Realisation(_matrices(fit, dtype), fault=fault_if(unstable, Status.UNSTABLE_LOOP))

    def lift(self, window: Window) -> LiftedPlant:
        lifted = lift_realisation(self.discrete(window.span, window.dtype), window)
        angles = np.minimum(2 * np.pi * self.response.frequencies * self._fit().dt, np.pi)
        shifted = self.response.values * np.exp(1j * window.shift * angles)[:, None, None]
        measured = MeasuredLines(
            jnp.asarray(angles, window.dtype),
            jnp.asarray(shifted, np.result_type(window.dtype, 1j)),
            jnp.ones(len(angles), bool),
        )
        sensitivity = None
        if loop := self.open_loop:
            # The error is a small difference, so it is fitted itself, and not the output.
            fit = relative_fit(loop.sensitivity(), self._fit().dt, self.order)
            sensitivity = _matrices(fit, window.dtype)
        return LiftedMeasurement(
            lifted.G, lifted.free, lifted.fault, measured=measured, sensitivity=sensitivity
        )

    def in_loop(self, controller: LinearPlant, inject: str, dt: float | None) -> LinearPlant:
        if self.open_loop or controller.is_measured:
            raise InputError(
                "a measured plant takes one controller, given as a model", "controller"
            )
        frequencies, P = self.response.frequencies, self.response.values
        with located("controller"):
            K = _at_lines(controller, frequencies, P.shape[1:], _required(dt))
        usable = np.isfinite(K).all((1, 2))  # an integrator is infinite at 0 Hz
        frequencies, P, K = frequencies[usable], P[usable], K[usable]
        loop = Lines(frequencies, P @ K)
        learned = loop.sensitivity().values @ (P if inject == "input" else loop.values)
        held = (
            "The controller is sampled with a zero-order hold; give it a method, or give it in z."
        )
        notes = (held,) * controller.is_held_by_default
        return MeasuredPlant(Lines(frequencies, learned), self.order, dt, loop, notes)

    def _fit(self, dt: float | None = None) -> "Fit":
        return stable_fit(self.response, _required(self.dt or dt), self.order)


def frequency_response(
    frequencies: ArrayLike, values: ArrayLike, *, dt: float | None = None, order: int | None = None
) -> MeasuredPlant:
    """A plant given by its measured frequency response, G(exp(2πj·f·dt)) at each frequency f.

    The columns `frequency_bound` and `frequency_peak` are taken over the measured lines. All others
    come from a stable model that is fitted to them, and a note gives its misfit. Under `feedback`
    the loop is closed line by line and then fitted, so the controller must not be swept.

    Args:
        frequencies: In cycles per unit of time, of shape (lines,), up to the Nyquist frequency.
        values: The complex response, of shape (lines,) or (lines, outputs, inputs).
        dt: The sample time. It may be left to the `Problem`.
        order: The fitted model's number of states. By default it is chosen.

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
        lines, response = np.asarray(frequencies, float), np.asarray(values, complex)
    except (TypeError, ValueError):
        raise InputError("must hold numbers, in rows of equal length", "values") from None
    response = response[:, None, None] if response.ndim == 1 else response
    if lines.ndim != 1 or response.ndim != 3 or len(response) != len(lines):
        cause = f"has shape {response.shape}, but needs an entry or a matrix for each frequency"
        raise InputError(cause, "values")
    order = None if order is None else as_count(order, "order", size_limits.ORDER)
    rising = np.argsort(lines)  # the fit checks the rest
    return MeasuredPlant(Lines(lines[rising], response[rising]), order, as_sample_time(dt))


def _at_lines(
    controller: LinearPlant, frequencies: np.ndarray, shape: tuple[int, ...], dt: float
) -> np.ndarray:
    """The sampled controller's response, for a plant with (outputs, inputs) of this shape."""
    if is_traced(controller):
        raise NeedsConstant(
            "cannot be swept or tuned around a measured plant, as each loop needs a fit of its "
            "own; use --set, or list a few controllers in [cases]"
        )
    with jax.enable_x64(True), constants_at_once():
        system = on_each_channel(controller.realise(1, float, dt), shape[0]).sampled(dt)
    A, B, C, D = map(np.asarray, system.matrices)
    if max(matrix.ndim for matrix in (A, B, C, D)) > 2:
        raise InputError("must not vary with time around a measured plant")
    if shape[::-1] != D.shape:
        needed = f"{shape[1]}×{shape[0]} (the plant's inputs × outputs)"
        raise InputError(f"has shape {D.shape[0]}×{D.shape[1]}, but needs {needed}")
    z = np.exp(2j * np.pi * dt * frequencies)[:, None, None]
    pencils = z * np.eye(len(A)) - A
    at_pole = (z == 1) & np.isclose(np.linalg.eigvals(A), 1).any()
    response = C @ np.linalg.solve(np.where(at_pole, np.eye(len(A)), pencils), B[None]) + D
    response += sum(np.asarray(term) * z**k for k, term in enumerate(system.polynomial, 1))
    return np.where(at_pole, np.inf, response / z**system.delay)


def _matrices(fit: "Fit", dtype: DTypeLike) -> StateMatrices:
    A, B, C, D = (np.asarray(matrix, dtype) for matrix in (fit.A, fit.B, fit.C, fit.D))
    return A, B, C, D


def _required(dt: float | None) -> float:
    if dt is None:
        raise InputError("a measured response needs the sample time; set dt")
    return dt


def _percent(share: float) -> str:
    return "under 0.01%" if share < 1e-4 else f"{100 * share:.2g}%".replace("1e+02", "100")
