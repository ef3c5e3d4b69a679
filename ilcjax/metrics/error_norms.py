"""‖e‖₂ by trial, for a batch."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis.blocks import in_blocks
from ilcjax.analysis.lanes import Matrix, across_lanes
from ilcjax.laws.base import Rule
from ilcjax.laws.two_dimensional import StateFeedbackRule
from ilcjax.matrices import signal_norm
from ilcjax.operators import Causal
from ilcjax.problem import Setup
from ilcjax.trials import require_trials, run_trials

_LANES = 32
_UNROLLED_SIZE = 7


def error_norms(setup: Setup) -> Array:
    if (M := _exact_error_map(setup)) is not None:
        first = _first_error(setup)
        size = signal_norm(first)
        kernel = partial(_iterate, require_trials(setup))
        norms = across_lanes(kernel, _LANES)(first / jnp.where(size > 0, size, 1), *M.matrices)
        return size * jnp.concatenate([jnp.ones(1, size.dtype), norms])

    def simulated(setup: Setup) -> Array:
        if _is_plain(setup) and setup.rule.follows_error_map:
            return _by_map(setup)
        return run_trials(setup, lambda trial: signal_norm(trial.e))[1]

    # Users' functions may close over the batch, which a block cannot be cut from.
    return simulated(setup) if setup.has_functions else in_blocks(simulated, _LANES)(setup)


def _is_plain(setup: Setup) -> bool:
    extras = (setup.Q, setup.noise, setup.input_limits)
    return all(extra is None for extra in extras) and not setup.has_functions


def _first_error(setup: Setup) -> Array:
    return setup.reference - setup.offset - setup.plant.output(setup.initial_input)


def _by_map(setup: Setup) -> Array:
    M, count = setup.iteration_map("error"), require_trials(setup) + 1
    return jax.lax.scan(
        lambda e, _: (M.apply(e), signal_norm(e)), _first_error(setup), length=count
    )[1]


def _exact_error_map(setup: Setup) -> Causal | None:
    """M, where e⁺ = M·e holds exactly and M is one recursion: a pass per trial, and no input."""
    if not _is_plain(setup) or type(setup.rule) not in (Rule, StateFeedbackRule):
        return None
    M = setup.iteration_map("error")
    return M if isinstance(M, Causal) and M.order else None


def _iterate(trials: int, error: Array, *system: Array) -> Array:
    order, channels, lanes = system[1].shape[-3:]
    unrolled = order + channels <= _UNROLLED_SIZE
    matrices = [Matrix.of(matrix, unrolled) for matrix in system]
    varying = [entry if raw.ndim == 4 else None for entry, raw in zip(matrices, system)]
    rest = Matrix.of(jnp.zeros((order, 1, lanes), error.dtype), unrolled)

    def step(x: Matrix, current: Any) -> tuple[Matrix, Matrix]:
        e, now = current
        A, B, C, D = (old if new is None else new for new, old in zip(now, matrices))
        return A @ x + B @ e, C @ x + D @ e

    def add_squares(total: Array, e: Matrix) -> tuple[Array, None]:
        return sum((row[0] * row[0] for row in e.data), total), None

    def trial(e: Matrix, _: None) -> tuple[Matrix, Array]:
        e = jax.lax.scan(step, rest, (e, varying))[1]
        return e, jnp.sqrt(jax.lax.scan(add_squares, jnp.zeros(lanes, error.dtype), e)[0])

    return jax.lax.scan(trial, Matrix.of(error[:, :, None], unrolled), length=trials)[1]
