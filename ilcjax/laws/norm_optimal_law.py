"""Norm-optimal learning. For a state-space model an update is linear in the horizon."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax import operators
from ilcjax.core.checks import require_sign
from ilcjax.core.matrices import above_zeros, below_zeros
from ilcjax.core.pytrees import is_traced, pytree, static
from ilcjax.core.schedules import as_setting
from ilcjax.core.status import Status, fault_if
from ilcjax.laws import constrained
from ilcjax.laws.base import (
    Context,
    Law,
    Rule,
    Trial,
    as_limits,
    finite,
    gain_matrix,
    is_scalar,
    limit_signals,
    unit,
)
from ilcjax.operators import Operator
from ilcjax.operators.least_squares import LeastSquares, least_squares


@pytree
class OptimalRule(Rule):
    solver: Any = None
    weights: Any = None  # on the error, the change and the input
    bounds: Any = None
    weighs_input: bool = static(default=False)
    exact: bool = static(default=False)

    @property
    def leaks(self) -> bool:
        return self.weighs_input

    @property
    def follows_error_map(self) -> bool:
        return self.symmetric and self.bounds is None and not self.leaks

    @property
    def adds_learned_error(self) -> bool:
        return False

    @property
    def is_constrained(self) -> bool:
        return self.bounds is not None

    def shrinks(self, G: Operator, is_contraction: Callable[[Operator], Array]) -> Array | bool:
        q, r, s = (weight[0, 0] for weight in self.weights)
        return (q > 0) & (r + s > 0)

    def error_map(self, G: Operator) -> Operator:
        if not self.symmetric:
            return super().error_map(G)
        # G·L as a product would cancel an unstable plant's growth only by round-off.
        q, r, s = self.weights
        pull = operators.gain(above_zeros(q, G.shape[2]), G.shape[0])
        return unit(G, G.shape[1]) - least_squares(G, q, r + s, predicts=True) @ pull

    def update(self, trial: Trial) -> Array:
        solver: LeastSquares = self.solver
        q, _, s = (operators.gain(weight, len(trial.u)) for weight in self.weights)
        pull = (q.apply(trial.e), -s.apply(trial.u))
        if self.bounds is None:
            return trial.u + solver.apply(jnp.concatenate(pull, 1))
        now = jnp.concatenate([trial.y, trial.u], 1)
        room = tuple(bound - now for bound in self.bounds)
        return trial.u + constrained.minimise(solver, jnp.concatenate(pull, 1), *room)

    def input_map(self, G: Operator) -> Operator:
        horizon, outputs, inputs = G.shape
        q, r, s = self.weights
        if self.exact:
            return self.solver @ operators.gain(below_zeros(r, outputs), horizon)
        measured = operators.gain(above_zeros(q, inputs), horizon) @ G
        stacked = measured + operators.gain(below_zeros(s, outputs), horizon)
        return unit(G, inputs) - self.solver @ stacked


@pytree
class NormOptimal(Law):
    output_limits: Any
    error_weight: Any
    change_weight: Any
    input_weight: Any
    weighs_input: bool = static()

    def init(self, context: Context) -> Rule:
        G = context.model.G
        horizon, outputs, inputs = G.shape
        settings = (self.error_weight, self.change_weight, self.input_weight)
        q, r, s = (
            gain_matrix(setting, f"{name}_weight", size, size, G)
            for setting, name, size in zip(
                settings, ("error", "change", "input"), (outputs, inputs, inputs)
            )
        )
        solver = least_squares(G, q, r + s)
        negative = jnp.stack([(jnp.diagonal(w, axis1=-2, axis2=-1) < 0).any() for w in (q, r, s)])
        fault = fault_if(negative.any(), Status.INVALID).otherwise(finite(q, r, s))
        bounds = None
        if self.input_limits is not None or self.output_limits is not None:
            on_y = limit_signals(self.output_limits, "output_limits", horizon, outputs, G.dtype)
            on_u = limit_signals(self.input_limits, "input_limits", horizon, inputs, G.dtype)
            bounds = tuple(jnp.concatenate(pair, 1) for pair in zip(on_y, on_u))
        L = solver @ operators.gain(above_zeros(q, inputs), horizon)
        scalars = all(map(is_scalar, settings))
        return OptimalRule(
            L,
            fault,
            symmetric=context.exact and scalars,
            solver=solver,
            weights=(q, r, s),
            bounds=bounds,
            weighs_input=self.weighs_input,
            exact=context.exact,
        )


def norm_optimal(
    change_weight: Any,
    *,
    error_weight: Any = 1.0,
    input_weight: Any = 0.0,
    input_limits: Any = None,
    output_limits: Any = None,
) -> Law:
    """Minimise error_weight‖e⁺‖² + change_weight‖u⁺ − u‖² + input_weight‖u⁺‖² on the model.

    A weight is a scalar or a symmetric matrix, constant or not. With limits, the constrained
    problem is solved; the output's limits hold for the model's prediction.
    """
    weights = {"error": error_weight, "change": change_weight, "input": input_weight}
    for name, value in weights.items():
        require_sign(value, f"{name}_weight")
    q, r, s = (as_setting(value, f"{name}_weight") for name, value in weights.items())
    leaks = callable(s) or is_traced(s) or bool(np.any(s))
    limits = as_limits(input_limits, "input_limits"), as_limits(output_limits, "output_limits")
    return NormOptimal(*limits, q, r, s, leaks)
