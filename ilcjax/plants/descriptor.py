"""Singular (descriptor) plants, after Tian, Liu, Dai and Zhang.

Projectors stand in for the paper's partition, so that any singular E works, shapes do not depend
on its rank, and states stay in the user's coordinates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core.checks import as_array
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import inverse, mm, mt, singular_values
from ilcjax.core.pytrees import all_finite, pytree, static
from ilcjax.core.schedules import as_setting, during
from ilcjax.core.status import Status, fault_if
from ilcjax.core.twins import with_twins
from ilcjax.operators import Causal
from ilcjax.operators.causal import run_system
from ilcjax.operators.uncertainty import relative_change
from ilcjax.plants.base import LiftedPlant, Plant, Window
from ilcjax.plants.state_space import as_sample_time, matrix, square_matrix, state

_CONSISTENT = 1e-9


@pytree
class LiftedDescriptor(LiftedPlant):
    """Judged on x₁(n+1) + x₂(n), where x₁ = dynamic·x and x₂ is the rest of the state."""

    dynamic: Any = None
    start: Any = None
    x0: Any = None

    @property
    def output_is_state(self) -> bool:
        return True

    def judged(self, signal: Array) -> Array:
        return signal[:-1] + mm(signal[1:] - signal[:-1], self.dynamic)

    def states(self, y: Array) -> Array:
        """x(0 … N−1), from the judged output."""
        return y + mm(jnp.concatenate([self.start[None], y[:-1]]) - y, self.dynamic)

    def task_notes(self, u: Array, target: Array | None) -> list[str]:
        """The paper's conditions (2) and (3)."""
        return self._start_notes(u) + ([] if target is None else self._reach_notes(target))

    def _start_notes(self, u: Array) -> list[str]:
        if self.x0 is None:
            return []
        given, forced = np.asarray(self.x0), np.asarray(self.states(self.output(u)))[0]
        if not np.abs(given - forced).max() > _CONSISTENT * np.abs([given, forced]).max():
            return []
        return [
            "x0 is inconsistent with the algebraic equations: under the initial input they "
            f"force x(0) = {np.array2string(forced, precision=4)}, which is used instead."
        ]

    def _reach_notes(self, target: Array) -> list[str]:
        assert isinstance(self.G, Causal)
        wanted, dynamic, start = (np.asarray(x) for x in (target, self.dynamic, self.start))
        C, D = np.asarray(self.G.C), np.asarray(self.G.D)
        states = np.concatenate([start[None], wanted[:-1] @ dynamic])[..., None]
        needed = wanted[..., None] - C @ states
        missed = np.abs(needed - D @ np.linalg.pinv(D) @ needed).max((1, 2))
        steps = np.flatnonzero(missed > _CONSISTENT * np.abs([needed[..., 0], wanted]).max())
        return [
            f"No input can produce this reference: it is unreachable from step n = {step}, "
            "so the error cannot fall to zero."
            for step in steps[:1]
        ]


class Decomposition(NamedTuple):
    """x₁(n+1) = A x₁ + B u and x₂(n) = C x₁ + D u."""

    matrices: tuple[Array, Array, Array, Array]
    dynamic: Array
    solvable: Array


@pytree
class Descriptor(Plant):
    E: Any
    A: Any
    B: Any
    x0: Any
    dt: float | None = static()

    @property
    def least_degree(self) -> int:
        return 1

    def degree(self, horizon: int, dtype: Any) -> Any:
        return 1

    def matrices(self, span: int, dtype: Any) -> tuple[Any, Any, Any]:
        E = square_matrix(self.E, "E", span, dtype)
        order = E.shape[-1]
        if E.ndim == 3:
            raise InputError("must not vary with time", "E")
        A = matrix(self.A, "A", order, order, span, dtype)
        return E, A, matrix(self.B, "B", order, None, span, dtype)

    def lift(self, window: Window) -> LiftedPlant:
        if window.shift != 1:
            raise InputError("a descriptor plant is judged on x1(n+1) and x2(n); set no shift")
        horizon, dtype = window.horizon, window.dtype
        E, A, B = (jnp.asarray(m) for m in self.matrices(horizon, dtype))
        parts = decompose(E, A, B)
        G, dynamic, solvable = _judged(parts, horizon), parts.dynamic, parts.solvable
        x0 = state(self.x0, len(E), dtype)
        start = jnp.zeros(len(E), dtype) if x0 is None else mm(dynamic, x0[:, None])[:, 0]
        free = run_system(G.matrices, jnp.zeros((horizon, G.shape[2]), dtype), start)
        fault = (
            fault_if(~all_finite(E, A, B, x0), Status.INVALID)
            .otherwise(fault_if(~solvable & ~is_regular(E, A), Status.IRREGULAR_PENCIL))
            .otherwise(fault_if(~solvable, Status.SINGULAR_A22))
            .otherwise(fault_if(~_is_determined(G, (E, A, B)), Status.ILL_CONDITIONED))
        )
        return LiftedDescriptor(G, free, fault, dynamic, start, x0)


def descriptor(E: Any, A: Any, B: Any, x0: Any = None, *, dt: float | None = None) -> Descriptor:
    """E x(n+1) = A x(n) + B u(n), with any singular E. The output is the state.

    x₁ is the part of the state in E's row space and x₂ the part in its null space. A trial is
    judged on x₁(n+1) + x₂(n). Only x0's dynamic part is free: the equations fix x₂(0).
    """
    x0 = None if x0 is None else as_array(x0, "x0")
    E, A, B = (as_setting(value, key) for value, key in zip((E, A, B), "EAB"))
    return Descriptor(E, A, B, x0, as_sample_time(dt))


def decompose(E: Array, A: Array, B: Array) -> Decomposition:
    unit = jnp.eye(len(E), dtype=E.dtype)
    E_inverse = jnp.linalg.pinv(E, rtol=_tolerance(E))
    left, values, right = jnp.linalg.svd(jax.lax.stop_gradient(E))
    right = right * (values > _tolerance(E) * values[0])[:, None]
    turn = mm(left, right)
    # Products with E's inverse would lose cond(E) digits, so they only lend their derivatives.
    dynamic = _with_slope(mm(right.T, right), mm(E_inverse, E))
    algebraic = unit - _with_slope(mm(turn, turn.T), mm(E, E_inverse))
    scale = _size(mm(algebraic, A))
    scale = jnp.where(scale > _tolerance(E) * _size(A), scale, _size(A))
    # E maps the dynamic states, and A22 the others, onto complementary subspaces.
    joined = mm(unit - algebraic, turn, dynamic) + mm(algebraic, A, unit - dynamic) / scale
    solve = -mm(unit - dynamic, inverse(joined), algebraic) / scale
    C, D = mm(solve, A, dynamic), mm(solve, B)
    matrices = (mm(E_inverse, A, dynamic + C), mm(E_inverse, B + mm(A, D)), C, D)
    smallest = singular_values(jax.lax.stop_gradient(joined))[..., -1]
    return Decomposition(matrices, dynamic, (smallest > _tolerance(E)).all())


def _with_slope(value: Array, other: Array) -> Array:
    return value + (other - jax.lax.stop_gradient(other))


def _is_determined(G: Causal, data: tuple[Array, Array, Array]) -> Array:
    """An ill-conditioned E can make the last digits of the data decide the response."""

    def change(copy: tuple[Array, Array, Array]) -> Array:
        return relative_change(G, _judged(decompose(*copy), G.horizon))

    changes = jax.lax.map(change, with_twins(jax.lax.stop_gradient(data), short_too=True))
    return ~(changes > float(jnp.finfo(G.dtype).eps) ** 0.575).any()


def _judged(parts: Decomposition, horizon: int) -> Causal:
    A1, B1, C2, D2 = parts.matrices
    return Causal(A1, B1, A1 + C2, B1 + D2, horizon)


def basis(projector: Array, size: int) -> Array:
    """Orthonormal rows that span a projector's range, by Gram–Schmidt on the states in order."""
    rows = [jnp.zeros((0, len(projector)), projector.dtype)]
    for _ in range(size):
        weights = jnp.diagonal(projector)
        first = jnp.argmax(weights > 1e-6)
        rows.append(projector[first][None] / jnp.sqrt(weights[first]))
        projector = projector - mm(mt(rows[-1]), rows[-1])
    return jnp.concatenate(rows)


def is_regular(E: Array, A: Array) -> Array:
    """A regular pencil is singular at few points, and these three are arbitrary."""
    E, A = jax.lax.stop_gradient((E, during(A, 0, 1).reshape(E.shape)))
    points = np.array([0.7310, -1.3717, 2.4191], E.dtype)[:, None, None]
    pencils = points * (E / _size(E))[None] - (A / _size(A))[None]
    return (singular_values(pencils)[:, -1] > _tolerance(E)).any()


def _tolerance(E: Array) -> float:
    return 100 * len(E) * float(jnp.finfo(E.dtype).eps)


def _size(matrix: Array) -> Array:
    largest = jax.lax.stop_gradient(jnp.abs(matrix).max())
    return jnp.where(largest > 0, largest, 1)
