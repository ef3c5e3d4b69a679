"""Norm-optimal learning on a two-link arm that carries a load its model does not know of.

Run it with `python -m ilcjax.examples.two_link_arm`.
"""

import jax.numpy as jnp
from jax import Array

import ilcjax as ilc

DT, HORIZON = 0.02, 100


def path(n: Array) -> Array:
    """The joint angles to follow, from hanging straight down."""
    return jnp.array([0.8, -0.6]) * jnp.sin(jnp.pi * n / HORIZON) ** 2


def arm(load: float | Array) -> ilc.Plant:
    """Links of unit length with unit masses at their ends, under PD control of each joint."""
    tip = 1 + load

    def f(x: Array, u: Array, n: Array) -> Array:
        q, v = x[:2], x[2:]  # the joints' angles and speeds
        c, s = tip * jnp.cos(q[1]), tip * jnp.sin(q[1])
        inertia = jnp.array([[1 + 2 * tip + 2 * c, tip + c], [tip + c, tip]])
        coriolis = s * jnp.array([-v[1] * (2 * v[0] + v[1]), v[0] ** 2])
        outer = tip * jnp.sin(q[0] + q[1])
        gravity = 9.81 * jnp.array([(1 + tip) * jnp.sin(q[0]) + outer, outer])
        torque = u + 60 * (path(n) - q) - 12 * v
        v = v + DT * jnp.linalg.solve(inertia, torque - coriolis - gravity)
        return jnp.concatenate([q + DT * v, v])

    return ilc.nonlinear(f, lambda x, u, n: x[:2], [0, 0, 0, 0], inputs=2, dt=DT)


def problem(load: float | Array = 0.3) -> ilc.Problem:
    """The arm carries `load` at its tip, and the law's model carries nothing."""
    law = ilc.laws.norm_optimal(change_weight=1e-5, input_weight=1e-9)
    return ilc.Problem(arm(load), law, HORIZON, model=arm(0.0), reference=path, trials=10)


if __name__ == "__main__":
    print(ilc.run(problem()))
