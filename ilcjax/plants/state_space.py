"""State-space plants, time-invariant or time-varying, and the checks of their matrices.

A plant that was fitted to measurements is a `FittedStateSpace`. It keeps the response that the data
showed, so that a design can be tested against the data as well as the model.
"""

import dataclasses
from dataclasses import KW_ONLY
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ilcjax.core import size_limits
from ilcjax.core.aliases import Numbers, NumericArray, Scalar, Setting
from ilcjax.core.checks import as_array, as_setting, during, schedule
from ilcjax.core.errors import InputError, shorten
from ilcjax.core.pytrees import is_traced, pytree, static
from ilcjax.plants.base import LiftedPlant, MeasuredResponse, Realisation, Window
from ilcjax.plants.measurement import ModelWithData, band_around
from ilcjax.plants.sampled import SampledPlant, Sampling, as_sampling
from ilcjax.plants.weights import DataBand

_Array = TypeVar("_Array", np.ndarray, Array)

_FEWEST_POINTS = 3  # that show a scatter; only an edited model file has fewer
_FITTED = "The model was fitted to measurements, so it is only an estimate of the machine."
_NO_RESPONSE = (
    "a matrix of the fitted model is replaced, so no design can be tested on the measured response"
)
_REPEATED_MOVE = (
    "the model was fitted to one repeated move, and may only imitate that move, so a design can "
    "diverge whatever the model says; fit it again with a trial of noise or a chirp"
)


@pytree
class StateSpace(SampledPlant):
    """What `state_space` returns."""

    A: Setting
    B: Setting
    C: Setting
    D: Setting | None
    x0: NumericArray | None
    dt: float | None = static()
    continuous: bool = static()
    sampling: Sampling

    @property
    def undelayed_degree(self) -> int:
        B, C = self.B, self.C
        if not is_zero(self.D):
            return 0
        if self.continuous or not (isinstance(B, np.ndarray) and isinstance(C, np.ndarray)):
            return 1
        # Where constant vectors B and C share no state, CB is zero whatever A is.
        vectors = max(B.ndim, C.ndim) < 3 and B.size == C.size == max(B.shape, default=1)
        return 2 if vectors and not np.any(B.ravel() * C.ravel()) else 1

    def as_given(self, span: int, dtype: DTypeLike, dt: float | None) -> Realisation:
        A = square_matrix(self.A, "A", span, dtype)
        order = A.shape[-1]
        B = matrix(self.B, "B", order, None, span, dtype)
        C = matrix(self.C, "C", None, order, span, dtype)
        outputs, inputs = C.shape[-2], B.shape[-1]
        direct = self.D
        if direct is None or _is_single_zero(direct):
            direct = np.zeros((outputs, inputs))
        D = matrix(direct, "D", outputs, inputs, span, dtype)
        return Realisation((A, B, C, D), state(self.x0, order, dtype), self.continuous)


def state_space(
    A: Setting,
    B: Setting,
    C: Setting,
    D: Setting | None = None,
    x0: Numbers | None = None,
    *,
    dt: float | None = None,
    continuous: bool = False,
    delay: Scalar = 0,
    method: str | None = None,
    prewarp: Scalar | None = None,
) -> StateSpace:
    """A linear plant in state-space form, time-invariant or time-varying.

        x(n+1) = A x(n) + B u(n − delay)
        y(n)   = C x(n) + D u(n − delay)

    A time-varying matrix is a function of the sample index n, written with `jax.numpy`, or an
    array with time as its first axis, whose last entry holds from then on.

    Args:
        A: Shape (states, states).
        B: Shape (states, inputs), or a flat list for one input.
        C: Shape (outputs, states), or a flat list for one output.
        D: Shape (outputs, inputs); zero by default.
        x0: The state at the start of every trial, of shape (states,); zero by default.
        dt: The sample time.
        continuous: Whether A and B give dx/dt. They are then sampled at `dt`.
        delay: A delay of the input, in samples. For a continuous plant under a hold it may be
            fractional or traced, and is sampled exactly.
        method: How a continuous plant is sampled: "zoh", a zero-order hold, or "tustin". By default
            it is held. With a method it is sampled by itself, even in a loop.
        prewarp: The frequency at which "tustin" is exact, in cycles per unit of time.

    Returns:
        The plant.

    Examples:
        The lifted matrix holds CB, CAB, … down each column.

        >>> import ilcjax as ilc
        >>> plant = ilc.state_space(A=0.5, B=1, C=2)
        >>> ilc.lift(plant, horizon=3).dense().tolist()
        [[2.0, 0.0, 0.0], [1.0, 2.0, 0.0], [0.5, 1.0, 2.0]]
    """
    A, B, C = (as_setting(value, key) for value, key in zip((A, B, C), "ABC"))
    D = None if D is None else as_setting(D, "D")
    x0 = None if x0 is None else as_array(x0, "x0")
    dt, continuous = as_sample_time(dt), bool(continuous)
    sampling = as_sampling(continuous, dt, delay, method, prewarp)
    return StateSpace(A, B, C, D, x0, dt, continuous, sampling)


def is_zero(setting: Setting | None) -> bool:
    """Whether it is absent, or known to hold only zeros."""
    if setting is None:
        return True
    return not (callable(setting) or is_traced(setting) or np.asarray(setting).any())


def _is_single_zero(setting: Setting) -> bool:
    """Whether it is the constant 0, which stands for a zero matrix of any shape."""
    return is_zero(setting) and np.asarray(setting).size == 1


def as_sample_time(dt: Numbers | None) -> float | None:
    """A user's sample time, checked and as a plain number."""
    if dt is None:
        return None
    if is_traced(dt):
        raise InputError("must be a constant", "dt")
    value = as_array(dt, "dt")
    if value.size != 1 or value.item() <= 0:
        raise InputError(f"must be a positive number, not {shorten(dt)}", "dt")
    return float(value.item())


def sample_times_differ(first: float, second: float) -> bool:
    """Whether they differ within six digits, as a file may hold either in single precision."""
    return abs(first - second) > 1e-6 * second


def require_same_sample_time(own: float | None, dt: float | None, key: str = "") -> None:
    if own and dt and sample_times_differ(own, dt):
        raise InputError(f"its sample time Ts is {own:.7g}, but dt is {dt:.7g}", key)


def matrix(
    setting: Setting, key: str, rows: int | None, columns: int | None, span: int, dtype: DTypeLike
) -> NumericArray:
    """A setting as one matrix, or as one for each n < span. Constants stay in NumPy.

    `rows` and `columns` are checked, unless they are None.
    """

    def shaped(value: _Array) -> _Array:
        if value.ndim < 2:
            as_column = rows not in (None, 1) or columns == 1
            return value.reshape((-1, 1) if as_column else (1, -1))
        return value

    result: NumericArray
    if callable(setting) or is_traced(setting):
        result = during(schedule(setting, shaped, span, dtype), 0, span)
    else:
        result = shaped(np.asarray(setting, dtype))
        if result.ndim == 3 and len(result):
            result = result[np.minimum(np.arange(span), len(result) - 1)]
    found = result.shape[-2:]
    if result.ndim > 3 or 0 in result.shape:
        raise InputError(f"must be a matrix, not an array of shape {result.shape}", key)
    if (rows or found[0], columns or found[1]) != found:
        wanted = [f"{n} {word}" for n, word in ((rows, "rows"), (columns, "columns")) if n]
        raise InputError(f"has shape {found[0]}×{found[1]}, but needs {' and '.join(wanted)}", key)
    return result


def square_matrix(setting: Setting, key: str, span: int, dtype: DTypeLike) -> NumericArray:
    result = matrix(setting, key, None, None, span, dtype)
    rows, columns = result.shape[-2:]
    if rows != columns:
        raise InputError(f"has shape {rows}×{columns}, but must be square", key)
    size_limits.require_within(rows, size_limits.ORDER, "the order", key)
    return result


def state(x0: NumericArray | None, order: int, dtype: DTypeLike) -> Array | None:
    """The initial state as a vector, with its size checked."""
    if x0 is None:
        return None
    if x0.size != order:
        raise InputError(f"has shape {x0.shape}, but the plant has {order} states", "x0")
    return jnp.asarray(x0, dtype).reshape(order)


@pytree
class LiftedFit(LiftedPlant):
    """A lifted plant that carries the measurements that it was fitted to, if it still has them."""

    _: KW_ONLY
    fitted_to: MeasuredResponse | None

    @property
    def measured(self) -> MeasuredResponse | None:
        return self.fitted_to


@pytree
class _StoredResponse:
    """`MeasuredResponse` in real numbers, as a plant's leaves set its dtype and get gradients."""

    angles: NumericArray
    real: NumericArray
    imaginary: NumericArray
    shown: NumericArray


@pytree
class FittedStateSpace(StateSpace):
    """What `as_fitted` returns."""

    evidence: _StoredResponse | None
    band: DataBand | None
    repeated_move: bool = static()

    @property
    def data_band(self) -> DataBand | None:
        return self.band

    @property
    def is_fitted(self) -> bool:
        return True

    @property
    def notes(self) -> tuple[str, ...]:
        return (*super().notes, _FITTED)

    @property
    def warnings(self) -> tuple[str, ...]:
        warnings = []
        if self.evidence is None:
            warnings.append(_NO_RESPONSE)
        if self.repeated_move:
            warnings.append(_REPEATED_MOVE)
        return tuple(warnings)

    def lift(self, window: Window) -> LiftedPlant:
        lifted, response, measured = super().lift(window), self.evidence, None
        if response is not None:
            angles, real, imaginary = (
                jnp.asarray(part, window.dtype)
                for part in (response.angles, response.real, response.imaginary)
            )
            values = (real + 1j * imaginary) * jnp.exp(1j * window.shift * angles)[:, None, None]
            measured = MeasuredResponse(angles, values, jnp.asarray(response.shown) > 0.5)
        return LiftedFit(lifted.G, lifted.free, lifted.fault, fitted_to=measured)


def as_fitted(
    plant: StateSpace,
    response: tuple[np.ndarray, np.ndarray, np.ndarray, bool, np.ndarray | None],
    is_changed: bool = False,
) -> FittedStateSpace:
    """The same plant, marked as a fit.

    Args:
        plant: The fitted model. If it has been given a delay, the response gets that delay too.
        response: The frequencies in Hz, the complex values as (points, outputs, inputs), whether
            each stands clear of the noise, whether they come from one repeated move, and their
            standard deviations if those are known.
        is_changed: Whether a matrix was replaced. It is then not the system that was measured.

    Returns:
        A plant that is lifted with that response, and has the error band that it gives.
    """
    frequencies, values, shown, repeated_move, deviations = response
    evidence, band, delay = None, None, plant.sampling.delay.whole
    if not (is_changed or plant.continuous) and plant.dt and len(frequencies) >= _FEWEST_POINTS:
        # A delay changes no size, so the band is that of the model without it.
        bare = dataclasses.replace(plant, x0=None)
        A, B, C, D = map(np.asarray, bare.as_given(1, float, plant.dt).matrices)
        band = band_around(
            ModelWithData(A, B, C, D, plant.dt, frequencies, values, deviations, shown)
        )
    if not (is_changed or plant.continuous or delay is None):
        angles = np.minimum(2 * np.pi * frequencies * (plant.dt or 1.0), np.pi)
        values = values * np.exp(-1j * delay * angles)[:, None, None]
        evidence = _StoredResponse(angles, values.real, values.imag, shown.astype(float))
    parts = {field.name: getattr(plant, field.name) for field in dataclasses.fields(plant)}
    return FittedStateSpace(**parts, evidence=evidence, band=band, repeated_move=repeated_move)
