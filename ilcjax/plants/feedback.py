"""A plant under negative unity feedback."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.core import size_limits
from ilcjax.core.errors import InputError, located, require_choice
from ilcjax.core.matrices import block, eigenvalues, inverse, mm
from ilcjax.core.pytrees import all_finite, pytree, static
from ilcjax.core.status import Fault, Status, fault_if
from ilcjax.operators.causal import run_system, series
from ilcjax.plants.base import LiftedPlant, Window
from ilcjax.plants.foreign import as_plant
from ilcjax.plants.realisation import (
    LinearPlant,
    Realisation,
    lift_realisation,
    on_each_channel,
)
from ilcjax.plants.state_space import as_sample_time, sample_times_differ

# A cancelled double pole at 1 is computed to about this accuracy.
_UNSTABLE_RADIUS = 1 + 1e-7
_HELD_CONTROLLER = (
    "The loop has a delay or a discrete plant, so its continuous controller is sampled by itself, "
    "with a zero-order hold. That adds lag, and can make a notch much shallower; give the "
    "controller in z, as it is built."
)


@pytree
class LiftedLoop(LiftedPlant):
    tracking: Any = None  # the matrices from the loop's reference to its output

    def offset(self, reference: Array, disturbance: Array) -> Array:
        return self.judged(run_system(self.tracking, reference - disturbance) + disturbance)


@pytree
class Feedback(LinearPlant):
    plant: LinearPlant
    controller: LinearPlant
    inject: str = static()
    dt: float | None = static()

    @property
    def least_degree(self) -> int:
        path = [self.plant] if self.inject == "input" else [self.plant, self.controller]
        if self._joined_first:
            return int(sum(part.excess for part in path) > 0)
        return max(0, sum(min(part.least_degree, part.excess) for part in path))

    @property
    def notes(self) -> tuple[str, ...]:
        timed = (replace(part, dt=self.dt) for part in (self.plant, self.controller))  # type: ignore[type-var]
        notes = tuple(dict.fromkeys(note for part in timed for note in part.notes))
        return notes + (_HELD_CONTROLLER,) * (
            self.controller.needs_sampling and not self._joined_first
        )

    @property
    def _joined_first(self) -> bool:
        parts = (self.plant, self.controller)
        return all(getattr(p, "continuous", False) and not getattr(p, "delay", 0) for p in parts)

    def realise(self, span: int, dtype: Any, dt: float | None) -> Realisation:
        return self._loop(span, dtype)[0]

    def lift(self, window: Window) -> LiftedPlant:
        learned, tracking = self._loop(window.span, window.dtype)
        lifted = lift_realisation(learned, window)
        return LiftedLoop(lifted.G, lifted.free, lifted.fault, tracking)

    def _loop(self, span: int, dtype: Any) -> tuple[Realisation, Any]:
        """The sampled loop from the learned signal, and from the reference."""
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
        if not (plant.continuous and controller.continuous) or plant.delay or controller.delay:
            plant = _delayed(plant.sampled(self.dt))
            with located("controller"):
                controller = _delayed(controller.sampled(self.dt))
        loop = _close(plant, controller).sampled(self.dt)
        A, B, C, D = loop.matrices
        size_limits.require_within(A.shape[-1], size_limits.ORDER, "the loop's order", "controller")
        fault = loop.fault
        if A.ndim == 2 and A.shape[-1]:
            radius = jnp.abs(eigenvalues(jax.lax.stop_gradient(A))).max()
            fault = fault.otherwise(fault_if(radius > _UNSTABLE_RADIUS, Status.UNSTABLE_LOOP))
        tracking = (A, B[..., inputs:], C, D[..., inputs:])
        direct = (A, B[..., :inputs], C, D[..., :inputs])
        learned = direct if self.inject == "input" else tracking
        return Realisation(learned, loop.x0, fault=fault), tracking


def feedback(
    plant: Any, controller: Any, *, inject: str = "input", dt: float | None = None
) -> Feedback:
    """Close a negative unity feedback loop, which follows the task's reference.

    The learned signal is added to the plant's "input" or to the loop's "reference". Two continuous
    systems without delay are joined first and then sampled; otherwise each is sampled by itself.
    """
    parts = {"plant": as_plant(plant), "controller": as_plant(controller, key="controller")}
    times = {part.sample_time for part in parts.values()} | {as_sample_time(dt)}
    known = sorted(time for time in times if time is not None)
    if known and sample_times_differ(known[0], known[-1]):
        cause = f"the sample times differ: {known[0]:.7g} and {known[-1]:.7g}"
        raise InputError(cause, "controller")
    linear = [part for part in parts.values() if isinstance(part, LinearPlant)]
    if len(linear) < 2:
        raise InputError("a loop cannot hold a descriptor or nonlinear system", "controller")
    require_choice(inject, ("input", "reference"), "inject")
    return Feedback(linear[0], linear[1], inject, known[0] if known else None)


def _delayed(system: Realisation) -> Realisation:
    """The input delay as states."""
    if not system.delay:
        return system
    D = system.matrices[3]
    inputs = D.shape[-1]
    order = system.delay * inputs
    size_limits.require_within(
        order, size_limits.ORDER, "in a loop, the delay times the inputs", "delay"
    )
    if system.polynomial:
        raise InputError("an improper controller cannot have a delay; divide it by z instead")
    line = (
        jnp.eye(order, k=-inputs, dtype=D.dtype),
        jnp.eye(order, inputs, dtype=D.dtype),
        jnp.eye(inputs, order, order - inputs, dtype=D.dtype),
        jnp.zeros((inputs, inputs), D.dtype),
    )
    x0 = None if system.x0 is None else jnp.pad(system.x0, (0, order))
    return system._replace(matrices=series(system.matrices, line), x0=x0, delay=0)


def _close(plant: Realisation, controller: Realisation) -> Realisation:
    """The loop whose inputs are the plant's own and then the reference."""
    A, B, C, D = (jnp.asarray(matrix) for matrix in plant.matrices)
    Ac, Bc, Cc, Dc = (jnp.asarray(matrix) for matrix in controller.matrices)
    Be, De, improper = mm(B, Dc), mm(D, Dc), jnp.array(False)
    # sʲ·P(s) is (A, AʲB, C, CAʲ⁻¹B) if the earlier Markov parameters vanish.
    power, markov, scale = B, D, jnp.zeros_like(D)
    for term in controller.polynomial:
        improper |= (jnp.abs(mm(markov, term)) > 1e-12 * mm(scale, jnp.abs(term))).any()
        markov, scale, power = mm(C, power), mm(jnp.abs(C), jnp.abs(power)), mm(A, power)
        Be, De = Be + mm(power, term), De + mm(markov, term)
    outputs = D.shape[-2]
    unit = jnp.eye(outputs, dtype=D.dtype)
    sensitivity = inverse(unit + De)
    C_open, B_error = block([[C, mm(D, Cc)]]), block([[Be], [Bc]])
    C_loop, D_loop = mm(sensitivity, C_open), mm(sensitivity, block([[D, De]]))
    nothing = jnp.zeros((Ac.shape[-1], B.shape[-1]), D.dtype)
    matrices = (
        block([[A, mm(B, Cc)], [None, Ac]]) - mm(B_error, C_loop),
        block([[block([[B], [nothing]]), B_error]]) - mm(B_error, D_loop),
        C_loop,
        D_loop,
    )
    x0 = None
    if plant.x0 is not None or controller.x0 is not None:
        pairs = ((plant.x0, A), (controller.x0, Ac))
        x0 = jnp.concatenate(
            [jnp.zeros(a.shape[-1], a.dtype) if x is None else x for x, a in pairs]
        )
    improper |= all_finite(De) & ~all_finite(sensitivity)
    fault: Fault = plant.fault.otherwise(fault_if(improper, Status.IMPROPER))
    return Realisation(matrices, x0, plant.continuous, fault=fault)
