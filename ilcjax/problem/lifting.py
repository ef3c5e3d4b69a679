"""From a problem to the operators and signals of one trial."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core import size_limits
from ilcjax.core.checks import as_count
from ilcjax.core.errors import InputError, located
from ilcjax.core.pytrees import float_type, is_traced, pytree, static
from ilcjax.core.status import NO_FAULT, Fault, Status, fault_if
from ilcjax.laws.base import Context, Rule, finite, limit_signals
from ilcjax.operators import Operator
from ilcjax.plants.base import LiftedPlant, Window
from ilcjax.plants.foreign import as_plant
from ilcjax.problem.definition import Problem
from ilcjax.problem.signals import as_signal
from ilcjax.problem.windows import own_window, relative_degree


@pytree
class LiftedProblem:
    """A problem, lifted. Signals cover the judged window."""

    plant: LiftedPlant
    rule: Rule
    Q: Operator | None
    reference: Array
    offset: Array
    initial_input: Array
    input_limits: Any
    noise: Array | None
    tolerance: Array
    lam: Array
    fault: Fault
    # A nonlinear model is linearised again in each trial, which takes the law and the model.
    redesign: Any
    window: Window = static()
    dt: float | None = static()
    domain: str = static()
    norm: str = static()
    trials: int | None = static()
    seed: int = static()
    has_reference: bool = static()

    @property
    def symmetric(self) -> bool:
        return self.rule.symmetric and self.Q is None

    @property
    def has_functions(self) -> bool:
        """Whether a trial calls a user's function, and not only operators."""
        return not self.plant.linear or self.redesign is not None or self.rule.calls_users_code

    def iteration_map(self, domain: str | None = None) -> Operator:
        if (domain or self.domain) == "error":
            return self.rule.error_map(self.plant.G)
        M = self.rule.input_map(self.plant.G)
        return M if self.Q is None else self.Q @ M


def lift_problem(
    problem: Problem, window: Window | None = None, dtype: Any = None
) -> LiftedProblem:
    """Lift a problem. A sweep passes the window that all its samples share."""
    described, fault = problem.plant, NO_FAULT
    if window is None:
        window = own_window(
            described, problem.horizon, problem.shift, dtype or float_type(described)
        )
    else:
        degree = relative_degree(described, problem.horizon, window.dtype)
        fault = fault_if(degree < window.degree, Status.WRONG_SHIFT, degree)
    dtype = window.dtype
    with located("plant"):
        plant = described.lift(window)
    horizon, outputs, inputs = plant.G.shape
    u = as_signal(problem.initial_input, "task.initial_input", horizon, 0, inputs, dtype)
    plant = plant.about(u)
    model = plant if problem.model is None else _lift_model(problem, window, plant).about(u)
    with located("law"):
        rule = problem.law.init(Context(model, plant, problem.dt))
        bounds = problem.law.input_limits
        bounds = bounds and limit_signals(bounds, "input_limits", horizon, inputs, dtype)
    with located("filter"):
        Q = problem.filter.operator(horizon, inputs, dtype, problem.dt) if problem.filter else None
    reference, disturbance = (
        as_signal(0.0 if value is None else value, key, horizon, window.shift, outputs, dtype)
        for key, value in (
            ("task.reference", problem.reference),
            ("task.disturbance", problem.disturbance),
        )
    )
    noise = None
    if is_traced(problem.noise) or np.any(problem.noise):
        noise = as_signal(problem.noise, "task.noise", horizon, 0, outputs, dtype)
    fault = (
        plant.fault.otherwise(fault)
        .otherwise(model.fault)
        .otherwise(finite(Q, reference, disturbance, u, noise))
        .otherwise(rule.fault)
    )
    needs_input = Q is not None or rule.leaks or plant.output_is_state
    return LiftedProblem(
        plant=plant,
        rule=rule,
        Q=Q,
        reference=plant.judged(reference),
        offset=plant.offset(reference, disturbance),
        initial_input=u,
        input_limits=bounds,
        noise=noise,
        tolerance=jnp.asarray(problem.tolerance, dtype),
        lam=jnp.asarray(problem.lam, dtype),
        fault=fault,
        redesign=None if model.linear else (problem.law, model),
        window=window,
        dt=problem.dt,
        domain=problem.domain or ("input" if needs_input or outputs > inputs else "error"),
        norm=problem.norm,
        trials=problem.trials,
        seed=problem.seed,
        has_reference=problem.reference is not None,
    )


def lift(plant: Any, horizon: int, shift: int | None = None) -> Operator:
    """The operator G from u(0 … N−1) to y(shift … shift+N−1), from rest."""
    plant, horizon = as_plant(plant), as_count(horizon, "horizon", size_limits.HORIZON, least=1)
    return plant.lift(own_window(plant, horizon, shift, float_type(plant))).G


def iteration_map(problem: Problem) -> Operator:
    """M, which takes one trial's error (or input, in that domain) to the next one's."""
    return lift_problem(problem).iteration_map()


def _lift_model(problem: Problem, window: Window, plant: LiftedPlant) -> LiftedPlant:
    with located("model"):
        own = problem.model.degree(window.horizon, window.dtype)
        if not is_traced(own):
            degree = min(int(own), window.degree)
        else:
            lower = problem.model.least_degree < problem.plant.least_degree
            degree = problem.model.least_degree if lower else window.degree
        model = problem.model.lift(window._replace(degree=degree))
        if model.G.shape != plant.G.shape:
            sizes = [
                "{} outputs and {} inputs".format(*side.G.shape[1:]) for side in (model, plant)
            ]
            raise InputError(f"has {sizes[0]}, but the plant has {sizes[1]}")
    # A model's loop may be unstable where the machine's is not; the analysis then judges.
    code, detail = model.fault
    fault = Fault(jnp.where(code == Status.UNSTABLE_LOOP, 0, code), detail)
    fault = fault.otherwise(fault_if(own < degree, Status.WRONG_SHIFT, own))
    return dataclasses.replace(model, fault=fault)
