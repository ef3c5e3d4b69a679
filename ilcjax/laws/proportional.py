"""Laws that need no model: gains on the error and its difference, and learning filters."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from ilcjax import operators
from ilcjax.core import size_limits
from ilcjax.core.checks import NOT_A_GRID, NeedsConstant, as_count
from ilcjax.core.errors import InputError
from ilcjax.core.pytrees import is_traced, pytree, static
from ilcjax.core.schedules import as_setting
from ilcjax.laws.base import Context, Law, Rule, as_limits, finite, gain_matrix
from ilcjax.operators import Operator
from ilcjax.operators.algebra import any_lead
from ilcjax.plants import transfer_function as plant_forms
from ilcjax.plants.foreign import as_plant
from ilcjax.plants.realisation import LinearPlant, as_operator, on_each_channel


@pytree
class Proportional(Law):
    """A plain lead is the one entry of `span`. A traced one is `steps`."""

    gains: dict[str, Any]
    steps: Array | None
    span: range | None = static()

    @property
    def lead(self) -> int | Array:
        return self._leads[0] if self.steps is None else self.steps

    def with_leads(self, span: range) -> Law:
        return self if self.steps is None else replace(self, span=span)

    @property
    def _leads(self) -> range:
        if self.span is None:
            raise NeedsConstant(NOT_A_GRID, "lead")
        return self.span

    def init(self, context: Context) -> Rule:
        G = context.model.G
        horizon, outputs, inputs = G.shape
        gains = {key: gain_matrix(v, key, inputs, outputs, G) for key, v in self.gains.items()}

        def tap(matrix: Any, back: int = 0) -> Operator:
            span = range(self._leads.start - back, self._leads.stop - back)
            if self.steps is None:
                ahead = operators.lead(span[0], outputs, horizon, G.dtype)
            else:
                ahead = any_lead(self.steps - back, span, outputs, horizon, G.dtype)
            return operators.gain(matrix, horizon) @ ahead

        if "gain" in gains:
            return Rule(tap(gains["gain"]), finite(gains))
        kp, kd = gains["kp"], gains["kd"]
        now = kp + kd if kp.ndim == kd.ndim else kp.reshape(-1, inputs, outputs) + kd
        return Rule(tap(now) + tap(-kd, back=1), finite(gains))


def d(gain: Any, lead: int = 0, *, input_limits: Any = None) -> Law:
    """u(n) += gain·e[n + lead]: the D-type law of Li and Ruan."""
    gains = {"gain": as_setting(gain, "gain")}
    return Proportional(as_limits(input_limits, "input_limits"), gains, *_lead(lead))


def pd(kp: Any, kd: Any, lead: int = 0, *, input_limits: Any = None) -> Law:
    """u(n) += kp·e[n + lead] + kd·(e[n + lead] − e[n + lead − 1])"""
    gains = {"kp": as_setting(kp, "kp"), "kd": as_setting(kd, "kd")}
    return Proportional(as_limits(input_limits, "input_limits"), gains, *_lead(lead))


@pytree
class Filtering(Law):
    system: LinearPlant

    def init(self, context: Context) -> Rule:
        horizon, outputs, inputs = context.model.G.shape
        L = lifted_filter(self.system, horizon, inputs, outputs, context.model.G.dtype, context.dt)
        return Rule(L, finite(L))


def transfer_function(
    num: Any, den: Any = None, *, continuous: bool = False, input_limits: Any = None
) -> Law:
    """u += L(z)·e. L may be improper, and then looks ahead.

    It is given as to `ilcjax.transfer_function`, or as a python-control or SciPy system.
    """
    return Filtering(as_limits(input_limits, "input_limits"), as_system(num, den, continuous))


def as_system(num: Any, den: Any, continuous: bool) -> LinearPlant:
    if not hasattr(num, "dt"):
        return plant_forms.transfer_function(num, den, continuous=continuous)
    system = as_plant(num, key="tf")
    if not isinstance(system, LinearPlant):
        raise InputError("must be a linear system", "tf")
    return system


def lifted_filter(
    system: LinearPlant, horizon: int, rows: int, columns: int, dtype: Any, dt: float | None
) -> Operator:
    dt = system.sample_time or dt
    realisation = on_each_channel(system.realise(horizon, dtype, dt), columns).sampled(dt)
    operator = as_operator(realisation, horizon)
    if operator.shape[1:] != (rows, columns):
        found = "×".join(map(str, operator.shape[1:]))
        raise InputError(f"has shape {found}, but this plant needs {rows}×{columns}", "tf")
    if realisation.delay:
        return operators.lead(-realisation.delay, rows, horizon, dtype) @ operator
    return operator


def _lead(lead: int | Array) -> tuple[Array | None, range | None]:
    if is_traced(lead) and jnp.ndim(lead) == 0:
        return jnp.asarray(lead), None
    steps = as_count(lead, "lead", size_limits.SHIFT, least=-size_limits.SHIFT)
    return None, range(steps, steps + 1)
