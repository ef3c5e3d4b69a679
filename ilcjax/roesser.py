"""The two-dimensional view of learning, after Li, Ho and Chow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax import laws
from ilcjax.core import size_limits
from ilcjax.core.checks import as_array, as_count
from ilcjax.core.errors import InputError
from ilcjax.core.pytrees import float_type, pytree
from ilcjax.core.schedules import as_setting, during
from ilcjax.operators import Causal
from ilcjax.operators.causal import run_system
from ilcjax.plants.state_space import state_space
from ilcjax.problem.definition import Problem
from ilcjax.problem.lifting import lift_problem
from ilcjax.problem.trials import simulate

__all__ = ["Identified", "Roesser", "identify", "model", "of_problem"]


@pytree
class Roesser:
    """η(t+1, k) = A1·η + A2·e and e(t, k+1) = A3·η + A4·e, along time t and trials k."""

    A1: Array
    A2: Array
    A3: Array
    A4: Array

    def simulate(self, e0: Any, trials: int, eta0: Any = None) -> tuple[Array, Array]:
        """η(t, k) and e(t, k) for k = 0 … trials, each of shape (trials + 1, N, size).

        The boundaries are e0 = e(·, 0) and eta0 = η(0, ·): zero, one vector, or one per trial.
        """
        count, order = as_count(trials, "trials", size_limits.TRIALS) + 1, self.A1.shape[-1]
        dtype = self.A1.dtype
        e = jnp.asarray(e0, dtype).reshape(len(e0), -1)
        if e.shape[1] != self.A4.shape[-1]:
            raise InputError(f"has {e.shape[1]} channels, but needs {self.A4.shape[-1]}", "e0")
        starts = jnp.broadcast_to(jnp.asarray(0 if eta0 is None else eta0, dtype), (count, order))
        A1, A2, A3, A4 = (during(m, 0, len(e)) for m in (self.A1, self.A2, self.A3, self.A4))
        states = (A1, A2, jnp.eye(order, dtype=dtype), jnp.zeros((order, e.shape[1]), dtype))

        def step(e: Array, start: Array) -> tuple[Array, Any]:
            return run_system((A1, A2, A3, A4), e, start), (run_system(states, e, start), e)

        return jax.lax.scan(step, e, starts)[1]


def model(A1: Any, A2: Any, A3: Any, A4: Any, horizon: int) -> Roesser:
    """Equation (1). Each matrix is constant, a function of t, or has a leading time axis."""
    system = state_space(A1, A2, A3, A4)
    matrices = system.realise(horizon, float_type(system), None).matrices
    return Roesser(*map(jnp.asarray, matrices))


def of_problem(problem: Problem) -> Roesser:
    """Equation (21): the model of a problem's error, with η the state's change between trials."""
    M = lift_problem(problem).iteration_map("error")
    if not isinstance(M, Causal):
        raise InputError("a Roesser model needs a causal law on a state-space plant")
    return Roesser(*M.matrices)


class Identified(NamedTuple):
    """θ(0 … N−1), and the 2-norm of the output's misfit after each update."""

    theta: Array
    misfit: Array


def identify(
    A: Any, B: Any, C: Any, u: Any, y: Any, *, x0: Any = None, updates: int = 1, law: Any = None
) -> Identified:
    """Find θ(t) in x(t+1) = A(u,t)·x + B(u,t)·θ(t), y(t) = C(u,t)·x: equations (32) and (33).

    θ is learned as if it were an input, with the measured y(1 … N) as the reference. `u` is the
    known input from t = 0. A, B and C are matrices or functions of (u(t), t). The default law is
    deadbeat, which needs one update.
    """
    u, y = jnp.asarray(as_array(u, "u")), as_array(y, "y")

    def along(matrix: Any, key: str) -> Any:
        if not callable(matrix):
            return as_setting(matrix, key)
        return lambda t: matrix(u[jnp.minimum(t.astype(int), len(u) - 1)], t)

    if len(u) not in (len(y), len(y) + 1):
        raise InputError(f"has {len(u)} samples, but y has {len(y)}", "u")
    plant = state_space(along(A, "A"), along(B, "B"), along(C, "C"), x0=x0)
    task: dict[str, Any] = {"reference": y, "trials": updates, "shift": 1}
    trials = simulate(Problem(plant, law or laws.deadbeat(), len(y), **task))
    return Identified(trials.inputs[-1], jnp.sqrt((trials.errors**2).sum((1, 2))))
