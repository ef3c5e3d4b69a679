"""A column's logarithm, and its derivatives with respect to the tuned numbers.

Rows go through in small fixed batches, so memory does not grow with their number.
"""

import itertools
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis import methods
from ilcjax.analysis.radius import block_radius
from ilcjax.analysis.singular_vector import top_right_vector
from ilcjax.core.matrices import signal_norm
from ilcjax.engine.compiled import Compiled
from ilcjax.engine.job import Job
from ilcjax.engine.space import Values
from ilcjax.engine.template import Structure, padded
from ilcjax.metrics.frequency_response import highest_on_lines
from ilcjax.problem.lifting import LiftedProblem
from ilcjax.problem.trials import run_trials
from ilcjax.tuning.box import TUNED

_TINY = 1e-300
_BATCH, _CHEAP_BATCH, _CHEAP_SECONDS = 4, 8, 1e-4
_ACCELERATOR_BATCH = 32

Tangents = tuple[np.ndarray, np.ndarray]  # the logarithm on each row, and its slopes


class Slopes:
    """Each column's derivative is compiled once for each of a job's structures."""

    def __init__(self, job: Job, pool: Executor) -> None:
        self._job, self._pool = job, pool
        self._codes: dict[tuple[str, Structure], Future[Compiled[Tangents]]] = {}
        self._batch = _CHEAP_BATCH if job.seconds_per_row < _CHEAP_SECONDS else _BATCH
        self._batch = _ACCELERATOR_BATCH if job.on_accelerator else self._batch

    def exist_for(self, column: str) -> bool:
        """The radius of a map that looks ahead comes from a search, which has no derivative."""
        return column != "rho" or self._job.is_causal

    def prepare(self, columns: Iterable[str]) -> None:
        """Start to compile, without waiting."""
        for column, structure in itertools.product(columns, self._job.kernels):
            if (column, structure) not in self._codes:
                self._codes[column, structure] = self._pool.submit(self._compile, column, structure)

    def start(self, column: str, values: Values, norms: np.ndarray) -> Callable[[], Tangents]:
        """Call the result to wait for it. Only `norm2` reads `norms`, its own value on each row.

        A derivative that could not be computed is not finite.
        """
        self.prepare([column])
        traced, batch = {name: values[name] for name in self._job.template.traced}, self._batch

        def work(code: Compiled[Tangents], rows: np.ndarray) -> Tangents:
            return code(padded(traced, rows, batch), norms[np.resize(rows, batch)])

        tasks = [
            (rows, self._pool.submit(work, self._codes[column, structure].result(), rows))
            for structure, group in self._job.template.groups(values, len(norms))
            for rows in np.split(group, range(batch, len(group), batch))
        ]

        def finish() -> Tangents:
            logs, slopes = np.zeros(len(norms)), np.zeros(values[TUNED].shape)
            for rows, task in tasks:
                logs[rows], slopes[rows] = (part[: len(rows)] for part in task.result())
            logs = np.where(np.isnan(logs), np.inf, logs)
            # A value of exactly zero is a minimum, and a row with a fault has no way down.
            slopes[(logs <= np.log(2 * _TINY)) | (logs == np.inf)] = 0
            return logs, slopes

        return finish

    def _compile(self, column: str, structure: Structure) -> Compiled[Tangents]:
        template, batch = self._job.template, self._batch

        def tangent(values: Values, norm: Array) -> Tangents:
            def logarithm(vector: Array) -> Array:
                lifted = template.lifted(structure, values | {TUNED: vector})
                value = jnp.log(_DIFFERENTIABLE[column](lifted, norm) + _TINY)
                return jnp.where(lifted.fault.code == 0, value, jnp.inf)

            return cast(Tangents, jax.value_and_grad(logarithm)(values[TUNED]))

        nominal = template.traced_nominal.items()
        values = {name: np.repeat(np.array([value], float), batch, 0) for name, value in nominal}
        return self._job.kernels[structure].remembered(
            f"{batch} tangents of {column}",
            self._job.devices[0],
            jax.vmap(tangent),
            values,
            np.zeros(batch),
        )


def _final_error(lifted: LiftedProblem, _: Array) -> Array:
    return run_trials(lifted, lambda trial: signal_norm(trial.e))[1][-1]


def _largest_input(lifted: LiftedProblem, _: Array) -> Array:
    return run_trials(lifted, lambda trial: jnp.abs(trial.u).max())[1].max()


def _norm2(lifted: LiftedProblem, known: Array) -> Array:
    """‖M·v‖ at the top singular vector has the norm's value and derivative, without a search."""
    M = lifted.iteration_map()
    return signal_norm(
        M.apply(top_right_vector(jax.lax.stop_gradient(M), known, methods.choose(M)))
    )


_DIFFERENTIABLE: dict[str, Callable[[LiftedProblem, Array], Array]] = {
    "error_final": _final_error,
    "input_max": _largest_input,
    "measured_bound": lambda lifted, _: highest_on_lines(lifted),
    "norm2": _norm2,
    "rho": lambda lifted, _: block_radius(lifted.iteration_map().diagonal()),
}
