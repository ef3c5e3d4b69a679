"""‖e‖₂ by trial, for a batch."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis.batching import in_groups
from ilcjax.analysis.lanes import Matrix, across_lanes
from ilcjax.core.matrices import signal_norm
from ilcjax.core.placement import on_cpu
from ilcjax.core.scans import scan_steps
from ilcjax.operators import Causal
from ilcjax.problem.lifting import LiftedProblem
from ilcjax.problem.trials import require_trials, run_trials

LANES = 32
_UNROLLED_SIZE = 7
# A trial's error at step n needs the last trial's only up to step n. So a chain of trials can go
# along together, and the errors between them are never stored.
_CHAINED_ON_CPU, _CHAINED_ON_GPU = 2, 5
_CHAINED_SIZE = 4

_Chain = list[tuple[Matrix, Array]]  # each trial's state, and its sum of squared errors


def error_norms(lifted: LiftedProblem) -> Array:
    """Of shape (trials + 1,). Where the error follows a map, the map is applied and no input."""
    if (M := _exact_error_map(lifted)) is not None:
        first = _first_error(lifted)
        size = signal_norm(first)
        kernel = partial(_iterate, require_trials(lifted))
        norms = across_lanes(kernel, LANES)(first / jnp.where(size > 0, size, 1), *M.matrices)
        return size * jnp.concatenate([jnp.ones(1, size.dtype), norms])

    def simulated(lifted: LiftedProblem) -> Array:
        if _is_plain(lifted) and lifted.rule.follows_error_map:
            return _by_map(lifted)
        return run_trials(lifted, lambda trial: signal_norm(trial.e))[1]

    # Users' functions may close over the batch, which a block cannot be cut from.
    return simulated(lifted) if lifted.has_functions else in_groups(simulated, LANES)(lifted)


def _is_plain(lifted: LiftedProblem) -> bool:
    extras = (lifted.Q, lifted.noise, lifted.input_limits)
    return all(extra is None for extra in extras) and not lifted.has_functions


def _first_error(lifted: LiftedProblem) -> Array:
    return lifted.reference - lifted.offset - lifted.plant.output(lifted.initial_input)


def _by_map(lifted: LiftedProblem) -> Array:
    M, count = lifted.iteration_map("error"), require_trials(lifted) + 1
    return jax.lax.scan(
        lambda e, _: (M.apply(e), signal_norm(e)), _first_error(lifted), length=count
    )[1]


def _exact_error_map(lifted: LiftedProblem) -> Causal | None:
    """M, where e⁺ = M·e holds exactly and M is one recursion: a pass per trial, and no input."""
    if not _is_plain(lifted) or not lifted.rule.adds_learned_error:
        return None
    M = lifted.iteration_map("error").state_space()
    return M if M and M.order else None


def _iterate(trials: int, error: Array, *system: Array) -> Array:
    order, channels, lanes = system[1].shape[-3:]
    unrolled = order + channels <= _UNROLLED_SIZE
    matrices = [Matrix.of(matrix, unrolled) for matrix in system]
    varying = [entry if raw.ndim == 4 else None for entry, raw in zip(matrices, system)]
    rest = Matrix.of(jnp.zeros((order, 1, lanes), error.dtype), unrolled)

    longest = _CHAINED_ON_CPU if on_cpu() else _CHAINED_ON_GPU
    chained = min(longest, max(trials, 1)) if order + channels <= _CHAINED_SIZE else 1
    products = chained * (order + channels) ** 2 if unrolled else None

    def step(chain: _Chain, current: tuple[Matrix, list[Matrix | None]]) -> tuple[_Chain, Matrix]:
        e, now = current
        A, B, C, D = (old if new is None else new for new, old in zip(now, matrices))
        following = []
        for x, total in chain:
            x, e = A @ x + B @ e, C @ x + D @ e
            following.append((x, sum((row[0] * row[0] for row in e.data), total)))
        return following, e

    def some_trials(e: Matrix, _: None) -> tuple[Matrix, Array]:
        start = [(rest, jnp.zeros(lanes, error.dtype))] * chained
        chain, e = scan_steps(step, start, (e, varying), len(error), products)
        return e, jnp.sqrt(jnp.stack([total for _, total in chain]))

    first = Matrix.of(error[:, :, None], unrolled)
    norms = jax.lax.scan(some_trials, first, length=-(-trials // chained))[1]
    return norms.reshape(-1, lanes)[:trials]
