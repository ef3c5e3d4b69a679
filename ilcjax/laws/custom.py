"""Users' own laws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.core.errors import InputError
from ilcjax.core.matrices import mm
from ilcjax.core.pytrees import pytree
from ilcjax.laws.base import Context, Law, Rule, Trial, as_limits, finite
from ilcjax.operators import Dense, Operator
from ilcjax.operators.base import require_dense


@pytree
class Linear(Law):
    design: Any

    def init(self, context: Context) -> Rule:
        horizon, outputs, inputs = context.model.G.shape
        L = self.design(context.model.G)
        if not isinstance(L, Operator) or L.shape != (horizon, inputs, outputs):
            raise InputError(f"must return an operator of shape {(horizon, inputs, outputs)}")
        return Rule(L, finite(L))


def linear(design: Callable[[Operator], Operator], *, input_limits: Any = None) -> Law:
    """u += L·e, where `design` makes the operator L from the model's G. It keeps the fast paths."""
    return Linear(as_limits(input_limits, "input_limits"), jax.tree_util.Partial(design))


@pytree
class FunctionRule(Rule):
    function: Any = None
    retention: Any = None

    @property
    def leaks(self) -> bool:
        return True

    @property
    def adds_learned_error(self) -> bool:
        return False

    @property
    def calls_users_code(self) -> bool:
        return True

    def update(self, trial: Trial) -> Array:
        return self.function(trial.u, trial.e).astype(trial.u.dtype)

    def input_map(self, G: Operator) -> Operator:
        return Dense(self.retention - mm(self.L.dense(), G.dense()), G.shape[0])


@pytree
class Function(Law):
    function: Any

    def init(self, context: Context) -> Rule:
        G = context.model.G
        horizon, outputs, inputs = require_dense(G), *G.shape[1:]
        u, e = (jnp.zeros((horizon, channels), G.dtype) for channels in (inputs, outputs))
        if jax.eval_shape(self.function, u, e).shape != u.shape:
            raise InputError(f"must return the next input, of shape {u.shape}")
        retention, L = (
            part.reshape(u.size, -1).astype(G.dtype)
            for part in jax.jacfwd(self.function, (0, 1))(u, e)
        )
        return FunctionRule(Dense(L, horizon), finite(L), False, self.function, retention)


def custom(update: Callable[[Array, Array], Array], *, input_limits: Any = None) -> Law:
    """u⁺ = update(u, e), for any JAX function of signals of shape (N, channels).

    Its iteration map is its dense Jacobian at u = e = 0, so it is local if `update` is nonlinear.
    """
    return Function(as_limits(input_limits, "input_limits"), jax.tree_util.Partial(update))
