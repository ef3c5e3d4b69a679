"""One learning problem, and the operators and signals that it comes to."""

import dataclasses
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax import limits
from ilcjax.analysis.weighted import NORMS
from ilcjax.arrays import (
    as_array,
    as_count,
    float_type,
    is_traced,
    on_grid,
    pytree,
    require_sign,
    static,
)
from ilcjax.errors import InputError, located, require_choice
from ilcjax.filters import Filter
from ilcjax.laws.base import Context, Law, Rule, finite, limit_signals, scalar
from ilcjax.laws.custom import FunctionRule
from ilcjax.operators import Operator
from ilcjax.plants.base import NO_RESPONSE, Lifted, Plant, Window
from ilcjax.plants.descriptor import LiftedDescriptor
from ilcjax.plants.foreign import as_plant
from ilcjax.plants.state_space import as_sample_time, require_same_sample_time
from ilcjax.status import NO_FAULT, Fault, Status, fault_if


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A plant, a law and a task. Any number in it may be a traced value.

    Attributes:
        plant: The machine: an ilcjax, python-control or scipy.signal system.
        law: From `ilcjax.laws`.
        horizon: N. A trial applies u(0 … N−1) and is judged on y(shift … shift+N−1).
        model: What a model-based law believes. By default, the plant.
        filter: A Q-filter from `ilcjax.filters`.
        reference, initial_input, disturbance: Each a number, one per channel, a function of the
            sample index n, or an array of N rows (the window) or N + shift rows (from n = 0).
        noise: The standard deviation of measurement noise, drawn from `seed` in each trial.
        trials: The number of updates to simulate.
        tolerance: For `trials_to_tolerance`, relative to the initial error.
        shift: By default, the plant's relative degree.
        dt: The sample time, for a plant that has none of its own.
        domain: "error" or "input": which iteration map to analyse.
        lam, norm: λ, and the vector norm ("inf", "1" or "2"), for the λ-norm figures.
    """

    plant: Any
    law: Law
    horizon: int
    _: dataclasses.KW_ONLY
    model: Any = None
    filter: Filter | None = None
    reference: Any = None
    initial_input: Any = 0.0
    disturbance: Any = 0.0
    noise: Any = 0.0
    seed: int = 0
    trials: int | None = None
    tolerance: Any = 1e-3
    shift: int | None = None
    dt: float | None = None
    domain: str | None = None
    lam: Any = 0.5
    norm: str = "inf"

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        settle("plant", _timed(self.plant, as_sample_time(self.dt), "plant"))
        settle("dt", self.plant.sample_time)
        if self.model is not None:
            settle("model", _timed(self.model, self.dt, "model"))
        if not isinstance(self.law, Law):
            raise InputError(
                f"must come from ilcjax.laws, not be a {type(self.law).__name__}", "law"
            )
        if not isinstance(self.filter, Filter | None):
            raise InputError("must come from ilcjax.filters", "filter")
        settle("horizon", as_count(self.horizon, "horizon", limits.HORIZON, least=1))
        settle("seed", as_count(self.seed, "seed", 2**63 - 1))
        for name, limit in (("trials", limits.TRIALS), ("shift", limits.SHIFT + limits.DELAY)):
            if getattr(self, name) is not None:
                settle(name, as_count(getattr(self, name), name, limit))
        if self.domain is not None:
            require_choice(self.domain, ("error", "input"), "analysis.domain")
        require_choice(self.norm, NORMS, "analysis.norm")
        require_sign(self.noise, "task.noise")
        require_sign(self.tolerance, "task.tolerance", zero_allowed=False)
        if not is_traced(self.lam) and not 0 < scalar(self.lam, "analysis.lambda") < 1:
            raise InputError(f"must lie between 0 and 1, not {self.lam}", "analysis.lambda")


def assumptions(problem: Problem) -> list[str]:
    """What had to be assumed of the plant and the model, in sentences for the user."""
    systems = [system for system in (problem.plant, problem.model) if system is not None]
    return list(dict.fromkeys(note for system in systems for note in system.notes))


@pytree
class Setup:
    """A problem, lifted. Signals cover the judged window."""

    plant: Lifted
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
        return (
            not self.plant.linear
            or self.redesign is not None
            or isinstance(self.rule, FunctionRule)
        )

    def iteration_map(self, domain: str | None = None) -> Operator:
        if (domain or self.domain) == "error":
            return self.rule.error_map(self.plant.G)
        M = self.rule.input_map(self.plant.G)
        return M if self.Q is None else self.Q @ M


def relative_degree(plant: Plant, horizon: int, dtype: Any) -> Any:
    """An int if it comes out of the plant's constants, else a traced value."""
    with located("plant"):
        degree = plant.degree(horizon, dtype)
    return degree if is_traced(degree) else int(degree)


def own_window(plant: Plant, horizon: int, shift: int | None, dtype: Any) -> Window:
    """The window of one plant, the same inside jit as outside.

    If the plant's values are traced, its form and its constants must do. They give a lower bound
    on the degree, with which the lifted matrix is still exact.
    """
    with jax.ensure_compile_time_eval() if not is_traced(plant) else nullcontext():
        degree = relative_degree(plant, horizon, dtype)
    return choose_window(horizon, shift, plant.least_degree if is_traced(degree) else degree, dtype)


def choose_window(horizon: int, shift: int | None, degree: int, dtype: Any) -> Window:
    if degree >= NO_RESPONSE:
        raise InputError("its response is zero: no input reaches the output", "plant")
    shift = degree if shift is None else shift
    limits.require_within(
        shift - degree, limits.SHIFT, "the shift past the relative degree", "shift"
    )
    return Window(horizon, shift, degree, np.dtype(dtype))


def prepare(problem: Problem, window: Window | None = None, dtype: Any = None) -> Setup:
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
    needs_input = Q is not None or rule.leaks or isinstance(plant, LiftedDescriptor)
    return Setup(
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
    plant, horizon = as_plant(plant), as_count(horizon, "horizon", limits.HORIZON, least=1)
    return plant.lift(own_window(plant, horizon, shift, float_type(plant))).G


def iteration_map(problem: Problem) -> Operator:
    """M, which takes one trial's error (or input, in that domain) to the next one's."""
    return prepare(problem).iteration_map()


def _timed(system: Any, dt: float | None, key: str) -> Plant:
    plant: Any = as_plant(system, dt, key)
    require_same_sample_time(plant.sample_time, dt, key)
    return plant if plant.sample_time else dataclasses.replace(plant, dt=dt)


def _lift_model(problem: Problem, window: Window, plant: Lifted) -> Lifted:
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


def as_signal(value: Any, key: str, horizon: int, shift: int, channels: int, dtype: Any) -> Array:
    """A signal over n = 0 … horizon + shift − 1. A file gives its `samples` on request."""
    length = horizon + shift
    if hasattr(value, "samples"):
        with located(key):
            value = value.samples((horizon, length), channels)
    if callable(value):
        signal = on_grid(value, length, dtype).reshape(length, -1)
        # Before the window a formula such as 1/n need not be defined.
        signal = signal.at[:shift].set(jnp.nan_to_num(signal[:shift], posinf=0, neginf=0))
    else:
        signal = jnp.asarray(as_array(value, key), dtype)
        if signal.ndim == 0 or signal.shape == (channels,):
            signal = jnp.broadcast_to(signal, (length, channels))
        signal = signal.reshape(len(signal), -1)
        if len(signal) not in (horizon, length):
            rows = f"{horizon} or {length} (from n = 0)" if shift else f"{horizon}"
            raise InputError(f"has {len(signal)} rows, but needs {rows}, or one per channel", key)
        signal = jnp.pad(signal, [(length - len(signal), 0), (0, 0)])
    if signal.shape[1] != channels and not (callable(value) and signal.shape[1] == 1):
        raise InputError(f"has {signal.shape[1]} channels, but the plant has {channels}", key)
    return jnp.broadcast_to(signal, (length, channels))
