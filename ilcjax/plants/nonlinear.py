"""Nonlinear plants, linearised along a trajectory by automatic differentiation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.core import size_limits
from ilcjax.core.checks import as_array, as_count
from ilcjax.core.errors import InputError
from ilcjax.core.pytrees import pytree, static
from ilcjax.plants import degree as relative_degree
from ilcjax.plants.base import LiftedPlant, Plant, Window
from ilcjax.plants.realisation import Realisation, lift_realisation
from ilcjax.plants.state_space import as_sample_time


@pytree
class Nonlinear(Plant):
    f: Any
    h: Any
    x0: Any
    inputs: int = static()
    dt: float | None = static()

    def trajectory(self, u: Array) -> tuple[Array, Array]:
        """The states and outputs from n = 0."""

        def step(x: Array, current: Any) -> tuple[Array, Any]:
            return self._next(x, *current), (x, self._output(x, *current))

        return jax.lax.scan(step, jnp.asarray(self.x0, u.dtype), (u, jnp.arange(len(u))))[1]

    def jacobians(self, u: Array) -> tuple[Array, ...]:
        points = (self.trajectory(u)[0], u, jnp.arange(len(u)))
        (A, B), (C, D) = (
            jax.vmap(jax.jacfwd(function, (0, 1)))(*points)
            for function in (self._next, self._output)
        )
        return A, B, C, D

    def degree(self, horizon: int, dtype: Any) -> Any:
        # At rest a Jacobian can vanish by accident, so the probe moves a little.
        wiggle = 1e-3 * jnp.cos(jnp.arange((horizon + 1) * self.inputs, dtype=dtype))
        return relative_degree.of_matrices(self.jacobians(wiggle.reshape(-1, self.inputs)), horizon)

    def lift(self, window: Window) -> LiftedPlant:
        return _linearised(self, window, jnp.zeros((window.horizon, self.inputs), window.dtype))

    def _next(self, x: Array, u: Array, n: Array) -> Array:
        following = jnp.asarray(self.f(x, u, n), x.dtype)
        if following.size != x.size:
            raise InputError(f"returns {following.size} states, but x0 has {x.size}", "f")
        return following.reshape(x.shape)

    def _output(self, x: Array, u: Array, n: Array) -> Array:
        return jnp.asarray(self.h(x, u, n), x.dtype).reshape(-1)


@pytree
class LiftedNonlinear(LiftedPlant):
    plant: Any = None
    window: Any = static(default=None)

    @property
    def linear(self) -> bool:
        return False

    def output(self, u: Array) -> Array:
        return self.judged(self.plant.trajectory(_extended(u, self.window))[1])

    def about(self, u: Array) -> LiftedPlant:
        return _linearised(self.plant, self.window, u)


def nonlinear(
    f: Callable[..., Any],
    h: Callable[..., Any],
    x0: Any,
    *,
    inputs: int = 1,
    dt: float | None = None,
) -> Nonlinear:
    """x(n+1) = f(x, u, n), y(n) = h(x, u, n), for JAX functions of one-dimensional arrays.

    Model-based laws use its linearisation along each trial. Convergence figures are local: they
    describe the linearisation along the trajectory of the problem's initial input.
    """
    if not (callable(f) and callable(h)):
        raise InputError("f and h must be functions of (x, u, n)")
    inputs = as_count(inputs, "inputs", size_limits.ORDER, least=1)
    f, h = jax.tree_util.Partial(f), jax.tree_util.Partial(h)
    return Nonlinear(f, h, as_array(x0, "x0").reshape(-1), inputs, as_sample_time(dt))


def _linearised(plant: Nonlinear, window: Window, u: Array) -> LiftedNonlinear:
    local = lift_realisation(Realisation(plant.jacobians(_extended(u, window))), window)
    lifted = LiftedNonlinear(local.G, local.free, local.fault, plant, window)
    return replace(lifted, free=lifted.output(u) - local.G.apply(u))


def _extended(u: Array, window: Window) -> Array:
    return jnp.pad(u, [(0, window.shift), (0, 0)])
