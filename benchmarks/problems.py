"""The peers' problems, for ilcjax."""

from typing import Any

import jax.numpy as jnp

import ilcjax as ilc
from benchmarks.peers import A12, A21, B2, modes


def example_2(a22: Any) -> Any:
    return ilc.state_space([[1, A12], [A21, a22]], [0, B2], [0, 1])


def d_law(order: int, channels: int, horizon: int) -> Any:
    def build(gain: Any, plant: Any) -> ilc.Problem:
        A, B, C = modes(order, channels)
        system = (
            example_2(plant) if (order, channels) == (2, 1) else ilc.state_space(plant * A, B, C)
        )
        return ilc.Problem(system, ilc.laws.d(gain), horizon)

    return build


def varying(horizon: int) -> Any:
    def build(gain: Any, plant: Any) -> ilc.Problem:
        def A(n: Any) -> Any:
            return [[1, A12], [A21, plant * (1 + 0.02 * jnp.sin(0.1 * n))]]

        return ilc.Problem(ilc.state_space(A, [0, B2], [0, 1]), ilc.laws.d(gain), horizon)

    return build


def axes(order: int, channels: int, side: int) -> dict[str, Any]:
    """Gains on both sides of the monotonic boundary, and plants."""
    if (order, channels) == (2, 1):
        return {"gain": ilc.linspace(0.5, 12, side), "plant": ilc.linspace(0.9, 0.97, side)}
    return {"gain": ilc.linspace(0.05, 1.2, side), "plant": ilc.linspace(0.5, 0.95, side)}
