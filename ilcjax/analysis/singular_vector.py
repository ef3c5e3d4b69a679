"""The top right singular vector, which the norm's derivative needs.

Once M is scaled to a norm just below 1, I − MᵀM is nearly singular along that vector. So a few
solves with it turn almost any start into the vector. This is inverse iteration.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis import look_ahead
from ilcjax.analysis.batching import in_groups
from ilcjax.analysis.methods import Method
from ilcjax.core.matrices import mm, mt
from ilcjax.operators import Operator, semiseparable
from ilcjax.operators.riccati import factorise, factorise_weighted

_ITERATIONS = 4


@partial(jax.jit, static_argnames="method")
def top_right_vector(M: Operator, norm: Array, method: Method) -> Array:
    """The unit input that M magnifies most, of shape (N, inputs), given M's norm.

    At a repeated singular value, it is any unit vector of that value's subspace.
    """
    horizon, _, inputs = M.shape
    above = jnp.where(norm > 0, norm, 1) * (1 + (5e-9 if M.dtype == np.float64 else 1e-3))
    if method == "fourier":
        return in_groups(lambda pair: look_ahead.top_right_vector(*pair), 1)((M, above))
    solve = _solver(M.scaled(1 / above), method)

    def iterate(_: int, v: Array) -> Array:
        solved = solve(v)
        return solved / jnp.linalg.norm(solved)

    start = np.random.default_rng(0).normal(size=(horizon, inputs))
    return jax.lax.fori_loop(0, _ITERATIONS, iterate, jnp.asarray(start, M.dtype))


def _solver(M: Operator, method: Method) -> Callable[[Array], Array]:
    """v ↦ (I − MᵀM)⁻¹v"""
    _, outputs, inputs = M.shape
    unit = jnp.eye(inputs, dtype=M.dtype)
    if method != "dense" and (system := M.state_space()):
        system = system.pruned()
        factor = factorise_weighted(system, -jnp.eye(outputs, dtype=M.dtype), unit)
        return partial(factor.solve, system)
    if method == "gram":
        parts = semiseparable.split(M)
        gram = semiseparable.multiply(parts.T, parts).lower
        nothing = jnp.zeros((gram.order, gram.order), M.dtype)
        return partial(factorise(gram, nothing, -mt(gram.C), unit - gram.D).solve, gram)
    matrix = M.dense()
    shifted = jnp.eye(matrix.shape[1], dtype=M.dtype) - mm(matrix.T, matrix)
    cholesky = jax.scipy.linalg.cho_factor(shifted)
    return lambda v: jax.scipy.linalg.cho_solve(cholesky, v.ravel()).reshape(v.shape)
