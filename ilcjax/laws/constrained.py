"""The norm-optimal update under limits, by Mehrotra's interior-point method.

The barrier only adds to the diagonal of the weights, so each Newton step is the same Riccati
recursion as the unconstrained law, linear in the horizon.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax import operators
from ilcjax.operators.least_squares import LeastSquares, least_squares

_ITERATIONS = 80


class _Point(NamedTuple):
    change: Array
    slack: Array  # to the lower limits and to the upper: (2, N, outputs + inputs)
    dual: Array


class _Programme(NamedTuple):
    """Minimise ½vᵀWv − pullᵀv over v = [G·change; change], with sign·v ≥ floor where `present`."""

    cost: LeastSquares
    pull: Array
    floor: Array
    present: Array

    def spread(self, change: Array) -> Array:
        return jnp.concatenate([self.cost.model.apply(change), change], 1)

    def weigh(self, v: Array) -> Array:
        horizon, outputs, _ = self.cost.model.shape
        on_output = operators.gain(self.cost.output_weight, horizon).apply(v[:, :outputs])
        on_input = operators.gain(self.cost.input_weight, horizon).apply(v[:, outputs:])
        return jnp.concatenate([on_output, on_input], 1)

    def residuals(self, point: _Point) -> tuple[Array, Array]:
        v = self.spread(point.change)
        force = self.pull - self.weigh(v) + point.dual[0] - point.dual[1]
        return force, jnp.where(self.present, _both(v) - self.floor - point.slack, 0)

    def solver(self, point: _Point) -> LeastSquares:
        outputs = self.cost.model.shape[1]
        barrier = (point.dual / point.slack).sum(0)
        weights = [
            weight.reshape(-1, *weight.shape[-2:]) + jax.vmap(jnp.diag)(extra)
            for weight, extra in (
                (self.cost.output_weight, barrier[:, :outputs]),
                (self.cost.input_weight, barrier[:, outputs:]),
            )
        ]
        return least_squares(self.cost.model, weights[0], weights[1])

    def newton(self, solver: LeastSquares, point: _Point, target: Array) -> _Point:
        force, violation = self.residuals(point)
        push = (target - point.dual * (point.slack + violation)) / point.slack
        push = jnp.where(self.present, push, 0)
        change = solver.apply(force + push[0] - push[1])
        moved = jnp.where(self.present, _both(self.spread(change)), 0)
        return _Point(change, moved + violation, push - point.dual / point.slack * moved)


@jax.jit
def minimise(cost: LeastSquares, pull: Array, low: Array, high: Array) -> Array:
    """The change of input, with low ≤ [G·change; change] ≤ high. NaN if there is none."""
    floor = jnp.stack([low, -high])
    present = jnp.isfinite(floor)
    programme = _Programme(cost, pull, jnp.where(present, floor, 0), present)
    frozen = jax.lax.stop_gradient(programme)
    point, solved = _iterate(frozen)
    # A Newton step of length zero carries the solution's derivative.
    nudge = programme.newton(frozen.solver(point), point, point.slack * point.dual).change
    return jnp.where(solved, point.change + nudge - jax.lax.stop_gradient(nudge), jnp.nan)


def _iterate(programme: _Programme) -> tuple[_Point, Array]:
    present = programme.present
    precision = float(jnp.finfo(programme.pull.dtype).eps)
    free = programme.spread(programme.cost.apply(programme.pull))
    distance = jnp.where(present, _both(free) - programme.floor, 0)
    # Each channel starts at its own scale, so that units do not matter.
    size = jnp.maximum(jnp.abs(free).max(0), jnp.abs(distance).max((0, 1)))[None]
    size = jnp.broadcast_to(jnp.where(size > 0, size, 1), free.shape)
    energy = jnp.abs(programme.weigh(size) * size).max()
    outputs = programme.cost.model.shape[1]
    slack = jnp.stack([size, size])
    start = _Point(free[:, outputs:], slack, jnp.where(present, energy / slack, 0))

    def gap(point: _Point) -> Array:
        return (point.slack * point.dual).sum() / jnp.maximum(present.sum(), 1).astype(size.dtype)

    def error(point: _Point) -> Array:
        violation = jnp.abs(programme.residuals(point)[1] / slack).max()
        return jnp.maximum(violation, (gap(point) / energy) ** 0.6)

    def advance(point: _Point, step: _Point, caution: float) -> _Point:
        rates = jnp.where(present, jnp.minimum(step.slack / point.slack, step.dual / point.dual), 0)
        length = caution / jnp.maximum(-rates.min(), caution)
        return jax.tree.map(lambda value, change: value + length * change, point, step)

    def improve(carry: Any) -> Any:
        count, point, _, best, least = carry
        solver = programme.solver(point)
        predictor = programme.newton(solver, point, jnp.zeros_like(point.slack))
        centring = (gap(advance(point, predictor, 1.0)) / gap(point)) ** 3
        target = centring * gap(point) - predictor.slack * predictor.dual
        point = advance(point, programme.newton(solver, point, target), 0.995)
        now = error(point)
        best = jax.tree.map(lambda new, old: jnp.where(now < least, new, old), point, best)
        return count + 1, point, now, best, jnp.fmin(now, least)

    def unfinished(carry: Any) -> Array:
        return (carry[0] < _ITERATIONS) & (carry[2] > precision**0.75)

    first = error(start)
    *_, best, least = jax.lax.while_loop(unfinished, improve, (0, start, first, start, first))
    return best, least < precision**0.4


def _both(v: Array) -> Array:
    return jnp.stack([v, -v])
