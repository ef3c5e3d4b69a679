"""A plant under negative unity feedback.

The plant (A, B, C, D) and the controller (Ac, Bc, Cc, Dc) are first joined in series. With x the
states of both, v a signal added to the plant's input, and e = r − y the error,

    x⁺ = Aₒ·x + Bᵥ·v + Bₑ·e,    y = Cₒ·x + D·v + Dₑ·e,    where Dₑ = D·Dc.

Solving for y gives y = (I + Dₑ)⁻¹·(Cₒ·x + D·v + Dₑ·r), which is put into the first equation. So the
closed loop is one state-space system with two groups of inputs, v and r. The learned signal enters
by one of them. The task's reference always enters by r, and so adds an offset to every trial's
output.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ilcjax.core import size_limits
from ilcjax.core.aliases import StateMatrices
from ilcjax.core.errors import InputError, located, require_choice
from ilcjax.core.matrices import block, eigenvalues, inverse, mm
from ilcjax.core.pytrees import all_finite, is_traced, pytree, static
from ilcjax.core.status import Fault, Status, fault_if
from ilcjax.operators.simulation import run_system
from ilcjax.plants.base import (
    LiftedPlant,
    LinearPlant,
    LoopPaths,
    Margins,
    MeasuredResponse,
    Realisation,
    Window,
    as_operator,
    computed_once,
    lift_realisation,
    may_vary_with_time,
    needs_ranges,
    on_each_channel,
)
from ilcjax.plants.degree import Degree
from ilcjax.plants.foreign import System, as_plant
from ilcjax.plants.margins import of_loop
from ilcjax.plants.sampled import behind_chain
from ilcjax.plants.state_space import LiftedFit, as_sample_time, sample_times_differ
from ilcjax.plants.weights import DataBand

# A loop may keep a double pole at z = 1 that a zero cancels. Round-off moves it by up to 1e-7.
_UNSTABLE_RADIUS = 1 + 1e-7
# An integrator is infinite at 0 Hz, so for a measured point there the controller is evaluated here.
_LOWEST_ANGLE = 1e-6
# A Markov parameter below this share of the terms that it sums counts as zero.
_CANCELLED = 1e-12
_HELD_CONTROLLER = (
    "The loop has a delay or a sampled plant, so its continuous controller is sampled by itself, "
    "with a zero-order hold. That adds lag, and can make a notch much shallower; give the "
    'controller method = "tustin", or give it in z, as it is built.'
)


@pytree
class LiftedLoop(LiftedFit):
    """A lifted loop, which also follows the task's reference and rejects its disturbance."""

    _: KW_ONLY
    tracking: StateMatrices  # the matrices from the loop's reference to its output

    def offset(self, reference: Array, disturbance: Array) -> Array:
        return self.judged(run_system(self.tracking, reference - disturbance) + disturbance)


@pytree
class Feedback(LinearPlant):
    """What `feedback` returns."""

    plant: LinearPlant
    controller: LinearPlant
    inject: str = static()
    dt: float | None = static()

    @property
    def least_degree(self) -> int:
        path = [self.plant] if self.inject == "input" else [self.plant, self.controller]
        if self._is_closed_before_sampling:
            return int(sum(part.excess for part in path) > 0)
        return max(0, sum(min(part.least_degree, part.excess) for part in path))

    @property
    def notes(self) -> tuple[str, ...]:
        timed = (part.with_sample_time(self.dt) for part in (self.plant, self.controller))
        notes = tuple(dict.fromkeys(note for part in timed for note in part.notes))  # each once
        if self.controller.is_held_by_default and not self._is_closed_before_sampling:
            return (*notes, _HELD_CONTROLLER)
        return notes

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.plant.warnings

    @property
    def is_fitted(self) -> bool:
        return self.plant.is_fitted or self.controller.is_fitted

    @property
    def data_band(self) -> DataBand | None:
        # The band stays on the plant, so that the controller can be swept.
        band, controller = self.plant.data_band, self.controller
        if band is None or controller.excess < 0 or may_vary_with_time(controller):
            return None
        return None if isinstance(self.plant, Feedback) else replace(band, of="plant")

    @property
    def _is_closed_before_sampling(self) -> bool:
        """Whether the loop is closed in continuous time and then sampled as a whole."""
        return self.plant.is_rational_in_s and self.controller.is_rational_in_s

    @property
    def traced_delays(self) -> tuple[Array, ...]:
        return self.plant.traced_delays + self.controller.traced_delays

    def with_delay_ranges(self, ranges: Sequence[tuple[float, float]]) -> Self:
        if not needs_ranges(self, ranges):
            return self
        count = len(self.plant.traced_delays)
        plant = self.plant.with_delay_ranges(ranges[:count])
        controller = self.controller.with_delay_ranges(ranges[count:])
        return replace(self, plant=plant, controller=controller)

    def margins(self) -> Margins | None:
        if is_traced(self):
            return None
        with jax.enable_x64(True):
            plant, controller = self._parts(1, float)
            closed = np.asarray(_joined(plant, controller).matrices[0])
        matrices = (closed, *plant.matrices, *controller.matrices)
        if any(matrix.ndim > 2 or not np.isfinite(matrix).all() for matrix in matrices):
            return None
        return of_loop(plant, controller, closed, self.dt)

    def degree(self, horizon: int, dtype: DTypeLike) -> Degree:
        # Feedback keeps the plant's degree, whose first response may be too faint to be found here.
        if self.inject == "input" and self.plant.has_fractional_delay:
            return self.plant.with_sample_time(self.dt).degree(horizon, dtype)
        return super().degree(horizon, dtype)

    def realise(self, span: int, dtype: DTypeLike, dt: float | None) -> Realisation:
        return self._loop(span, dtype)[0]

    def lift(self, window: Window) -> LiftedPlant:
        learned, tracking = self._loop(window.span, window.dtype)
        lifted = lift_realisation(learned, window)
        measured = None
        if self.plant.is_fitted and lifted.G.constant:
            measured = self._closed_measured_response(window)
        return LiftedLoop(
            lifted.G, lifted.free, lifted.fault, fitted_to=measured, tracking=tracking
        )

    def loop_paths(self, span: int, dtype: DTypeLike) -> LoopPaths:
        plant, controller = self._parts(span, dtype)
        if plant.continuous:
            raise InputError(
                'is "plant", but this loop is closed before it is sampled, so it holds no sampled '
                'plant; give the controller a method, such as "tustin", or set of = "loop"'
            )
        if controller.polynomial:
            raise InputError('is "plant", which needs a proper controller; or set of = "loop"')

        def paths(first: Realisation, second: Realisation) -> list[Realisation]:
            A, B, C, D = _joined(first, second).matrices
            inputs = first.matrices[3].shape[-1]
            groups = slice(inputs), slice(inputs, None)
            return [Realisation((A, B[..., group], C, D[..., group])) for group in groups]

        # With their places exchanged, the loop's output is the controller's.
        (SP, T), (KS, T_input) = paths(plant, controller), paths(controller, plant)
        return LoopPaths(SP, T, KS, T_input, self.inject == "input")

    def _closed_measured_response(self, window: Window) -> MeasuredResponse | None:
        """The response that the plant was fitted to, with the loop closed at each frequency."""
        unshifted = window._replace(shift=0, degree=0)
        measured = self.plant.with_sample_time(self.dt).lift(unshifted).measured
        if measured is None:
            return None
        controller = self._parts(window.span, window.dtype)[1]
        z, P = jnp.exp(1j * jnp.maximum(measured.angles, _LOWEST_ANGLE)), measured.values
        K = as_operator(controller, window.span).response(z)
        loop = mm(P, K) * jnp.exp(-1j * controller.delay * measured.angles)[:, None, None]
        sensitivity = inverse(jnp.eye(P.shape[1], dtype=P.dtype) + loop)
        values = mm(sensitivity, P if self.inject == "input" else loop)
        values *= jnp.exp(1j * window.shift * measured.angles)[:, None, None]
        finite = jnp.isfinite(values).all((1, 2))
        values = jnp.where(finite[:, None, None], values, 0)
        return MeasuredResponse(measured.angles, values, measured.shown & finite)

    def _parts(self, span: int, dtype: DTypeLike) -> tuple[Realisation, Realisation]:
        """The plant and the controller as they are joined: both continuous, or both sampled."""
        plant = self.plant.realise(span, dtype, self.dt)
        if plant.polynomial:
            raise InputError("is improper: its numerator has a higher degree than its denominator")
        outputs, inputs = plant.matrices[3].shape[-2:]
        with located("controller"):
            controller = on_each_channel(self.controller.realise(span, dtype, self.dt), outputs)
            found = controller.matrices[3].shape[-2:]
            if found != (inputs, outputs):
                needed = f"{inputs}×{outputs} (the plant's inputs × outputs)"
                raise InputError(f"has shape {found[0]}×{found[1]}, but needs {needed}")
            if self._is_closed_before_sampling:
                return plant, controller
            controller = controller.sampled(self.dt)
        return plant.sampled(self.dt), controller

    @computed_once
    def _loop(self, span: int, dtype: DTypeLike) -> tuple[Realisation, StateMatrices]:
        """The sampled loop from the learned signal, and its matrices from the reference."""
        plant, controller = self._parts(span, dtype)
        inputs = plant.matrices[3].shape[-1]
        loop = _joined(plant, controller).sampled(self.dt)
        A, B, C, D = loop.matrices
        size_limits.require_within(A.shape[-1], size_limits.ORDER, "the loop's order", "controller")
        fault = loop.fault
        if A.ndim == 2 and A.shape[-1]:
            radius = jnp.abs(eigenvalues(jax.lax.stop_gradient(jnp.asarray(A)))).max()
            fault = fault.otherwise(fault_if(radius > _UNSTABLE_RADIUS, Status.UNSTABLE_LOOP))
        tracking = (A, B[..., inputs:], C, D[..., inputs:])
        direct = (A, B[..., :inputs], C, D[..., :inputs])
        learned = direct if self.inject == "input" else tracking
        return Realisation(learned, loop.x0, fault=fault), tracking


def feedback(
    plant: System, controller: System, *, inject: str = "input", dt: float | None = None
) -> LinearPlant:
    """A plant P and a controller K in a negative unity feedback loop.

    The loop follows the task's reference r, and the learned signal u is added at one of two places:

        y = P·(K·(r − y) + u)    with inject="input"
        y = P·K·(r + u − y)      with inject="reference"

    Two continuous systems with no delay and no `method` are joined first and then sampled.
    Otherwise each is sampled by itself, by its method or with a zero-order hold. A time-invariant
    loop that is unstable gets the status `unstable-loop`, and no verdict. The loop's `margins()`
    are its crossover, phase margin and peak sensitivity.

    Args:
        plant: A linear ilcjax, python-control or scipy.signal system.
        controller: Such a system from the plant's outputs to its inputs. A single-channel one acts
            on each channel. It may be improper, like an ideal PD controller, if P·K is proper.
        inject: Where the learned signal is added: "input" or "reference".
        dt: The sample time, if neither system has one. All that are given must agree.

    Returns:
        The closed loop, as a plant from u to y.

    Examples:
        A gain of 0.5 moves an integrator's pole from 1 to 0.5.

        >>> import ilcjax as ilc
        >>> loop = ilc.feedback(ilc.transfer_function([1], [1, -1]), ilc.transfer_function(0.5))
        >>> ilc.lift(loop, horizon=3).dense()[:, 0].tolist()
        [1.0, 0.5, 0.25]
    """
    parts = {"plant": as_plant(plant), "controller": as_plant(controller, key="controller")}
    times = {part.sample_time for part in parts.values()} | {as_sample_time(dt)}
    known = sorted(time for time in times if time is not None)
    if known and sample_times_differ(known[0], known[-1]):
        cause = f"the sample times differ: {known[0]:.7g} and {known[-1]:.7g}"
        raise InputError(cause, "controller")
    P, K = parts["plant"].linear_form, parts["controller"].linear_form
    if P is None or K is None:
        cause = "a loop cannot hold a descriptor or nonlinear system, unless it is a descriptor"
        raise InputError(f"{cause} with an output matrix C", "controller")
    require_choice(inject, ("input", "reference"), "inject")
    dt = known[0] if known else None
    return P.in_loop(K, inject, dt) or Feedback(P, K, inject, dt)


def _joined(plant: Realisation, controller: Realisation) -> Realisation:
    """As `_close`, for systems that may have delays."""
    plant = _delayed(plant)
    with located("controller"):
        controller = _delayed(controller)
    return _close(plant, controller)


def _delayed(system: Realisation) -> Realisation:
    """The same system with its input delay as extra states, which a loop can be closed around."""
    if not system.delay:
        return system
    order = system.delay * system.matrices[3].shape[-1]
    size_limits.require_within(
        order, size_limits.ORDER, "in a loop, the delay times the inputs", "delay"
    )
    if system.polynomial:
        raise InputError("an improper controller cannot have a delay; divide it by z instead")
    return behind_chain(system, system.delay, system.delay)._replace(delay=0)


def _close(plant: Realisation, controller: Realisation) -> Realisation:
    """The closed loop. Its inputs are a signal added to the plant's input, then the reference."""
    A, B, C, D = (jnp.asarray(matrix) for matrix in plant.matrices)
    Ac, Bc, Cc, Dc = (jnp.asarray(matrix) for matrix in controller.matrices)
    # Be and De take the error straight to the plant's state and output.
    Be, De, improper = mm(B, Dc), mm(D, Dc), jnp.array(False)
    # An improper controller's terms in sʲ have no state-space form, so the plant absorbs them:
    # sʲ·P(s) is (A, AʲB, C, CAʲ⁻¹B), provided that the earlier Markov parameters vanish.
    power, markov, scale = B, D, jnp.zeros_like(D)
    for term in controller.polynomial:
        improper |= (jnp.abs(mm(markov, term)) > _CANCELLED * mm(scale, jnp.abs(term))).any()
        markov, scale, power = mm(C, power), mm(jnp.abs(C), jnp.abs(power)), mm(A, power)
        Be, De = Be + mm(power, term), De + mm(markov, term)
    outputs = D.shape[-2]
    unit = jnp.eye(outputs, dtype=D.dtype)
    sensitivity = inverse(unit + De)
    C_open, B_error = block([[C, mm(D, Cc)]]), block([[Be], [Bc]])
    C_loop, D_loop = mm(sensitivity, C_open), mm(sensitivity, block([[D, De]]))
    zeros = jnp.zeros((Ac.shape[-1], B.shape[-1]), D.dtype)
    matrices = (
        block([[A, mm(B, Cc)], [None, Ac]]) - mm(B_error, C_loop),
        block([[block([[B], [zeros]]), B_error]]) - mm(B_error, D_loop),
        C_loop,
        D_loop,
    )
    x0 = None
    if plant.x0 is not None or controller.x0 is not None:
        pairs = ((plant.x0, A), (controller.x0, Ac))
        x0 = jnp.concatenate(
            [jnp.zeros(a.shape[-1], a.dtype) if x is None else x for x, a in pairs]
        )
    # If I + De is singular, the loop is ill-posed: its equations do not determine its output.
    improper |= all_finite(De) & ~all_finite(sensitivity)
    fault: Fault = plant.fault.otherwise(controller.fault)
    fault = fault.otherwise(fault_if(improper, Status.IMPROPER))
    return Realisation(matrices, x0, plant.continuous, fault=fault)
