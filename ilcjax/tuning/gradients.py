"""The gradient of a column's logarithm by the tuned values, by reverse-mode differentiation.

The final error and the largest input are differentiated through the trials. The spectral radius of
a causal map is that of its diagonal blocks. ‖M‖₂ is found by a search, which has no useful
derivative. But if v is the top right singular vector of M(x₀), then

    ‖M(x)‖₂ ≥ ‖M(x)·v‖₂ for all x, with equality at x₀.

So the two sides have the same gradient at x₀, and it is the right one that is differentiated, with
v held fixed. Where the top singular value is repeated, that gives a subgradient. The bound over
an error band is treated likewise, at its best scaling; see `analysis/robust.py`.

A peak over frequency is differentiated as many functions; see `frequencies.py`.

Rows go through in small batches of one size, so each gradient is compiled once, and memory does not
grow with the number of rows.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis.norm import methods
from ilcjax.analysis.norm.two_norm import top_right_vector
from ilcjax.analysis.radius.methods import block_radius
from ilcjax.core.matrices import signal_norm
from ilcjax.engine import reuse
from ilcjax.engine.job import Job
from ilcjax.engine.reuse import Code
from ilcjax.engine.space import Values
from ilcjax.engine.template import Structure, padded
from ilcjax.metrics.expected_error import expected_final_error
from ilcjax.metrics.frequency_response import measured_peak
from ilcjax.metrics.robustness import differentiable_robust_norm2
from ilcjax.problem.lifting import LiftedProblem
from ilcjax.problem.trials import run_trials
from ilcjax.tuning.bounds import TUNED
from ilcjax.tuning.frequencies import stretch_gains

# A working set has only a few rows, so a batch is small: a larger one would be mostly padding, and
# would leave threads idle. Cheap rows go in larger batches, to share the overhead of a call.
_BATCH, _CHEAP_BATCH, _ACCELERATOR_BATCH = 4, 8, 32
_CHEAP_SECONDS = 1e-4  # for one row

TINY = 1e-300  # keeps the logarithm of zero finite

LogsAndGradients = tuple[np.ndarray, np.ndarray]  # of shapes (rows,) and (rows, tuned values)
GainsAndGradients = tuple[np.ndarray, np.ndarray]  # (stretches,) and (stretches, tuned values)


class Gradients:
    """Compiles and runs the gradients of a job's columns, once for each of its structures.

    Args:
        job: Its parameters include the vector `TUNED`.
        pool: The threads on which to compile and run.
    """

    def __init__(self, job: Job, pool: Executor) -> None:
        self._job, self._pool = job, pool
        self._codes: dict[tuple[str, Structure], Future[Code[LogsAndGradients]]] = {}
        self._stretch_codes: dict[Structure, Code[GainsAndGradients]] = {}
        self._batch = _CHEAP_BATCH if job.seconds_per_row < _CHEAP_SECONDS else _BATCH
        if job.on_accelerator:
            self._batch = _ACCELERATOR_BATCH

    def exist_for(self, column: str) -> bool:
        """Whether a column has a gradient here. Those of the others are found by differences."""
        return column != "rho" or self._job.is_causal

    def prepare(self, columns: Iterable[str]) -> None:
        """Start to compile these columns' gradients, without waiting."""
        for column, structure in itertools.product(
            filter(self.exist_for, columns), self._job.kernels
        ):
            if (column, structure) not in self._codes:
                self._codes[column, structure] = self._pool.submit(self._compile, column, structure)

    def submit(
        self, column: str, values: Values, norms: np.ndarray
    ) -> Callable[[], LogsAndGradients]:
        """Start to compute a column's logarithm and its gradient.

        Args:
            column: Its name.
            values: The job's parameters, with an entry for each row.
            norms: ‖M‖₂ of each row, from which the singular vector is found. Other columns use only
                its length.

        Returns:
            A function that waits for the result. A row with a fault has an infinite logarithm, and
            a gradient that could not be computed is not finite.
        """
        self.prepare([column])
        traced, batch = {name: values[name] for name in self._job.template.traced}, self._batch

        def work(code: Code[LogsAndGradients], rows: np.ndarray) -> LogsAndGradients:
            return code(padded(traced, rows, batch), norms[np.resize(rows, batch)])

        tasks = [
            (rows, self._pool.submit(work, self._codes[column, structure].result(), rows))
            for structure, group in self._job.template.groups(values, len(norms))
            for rows in np.split(group, range(batch, len(group), batch))
        ]

        def finish() -> LogsAndGradients:
            logs, gradients = np.zeros(len(norms)), np.zeros(values[TUNED].shape)
            for rows, task in tasks:
                logs[rows], gradients[rows] = (part[: len(rows)] for part in task.result())
            logs = np.where(np.isnan(logs), np.inf, logs)
            # A value of exactly zero is a minimum, and an infinite one has no direction of descent.
            gradients[(logs <= np.log(2 * TINY)) | (logs == np.inf)] = 0
            return logs, gradients

        return finish

    def over_frequency(self, values: Values) -> list[GainsAndGradients]:
        """Compute the highest gain in each stretch of frequencies, and its gradient.

        A row's frequencies are a batch in themselves, so the rows go one by one.

        Args:
            values: The job's parameters, with an entry for each row.

        Returns:
            A pair for each row. Rows may differ in their number of stretches.
        """
        template, tasks = self._job.template, {}
        for structure, rows in template.groups(values, len(values[TUNED])):
            if structure not in self._stretch_codes:
                self._stretch_codes[structure] = self._compile_stretches(structure)
            for row in rows:
                one = {name: np.asarray(values[name][row], float) for name in template.traced}
                tasks[row] = self._pool.submit(self._stretch_codes[structure], one)
        return [tasks[row].result() for row in sorted(tasks)]

    def _compile_stretches(self, structure: Structure) -> Code[GainsAndGradients]:
        template = self._job.template

        def of_row(values: Values) -> GainsAndGradients:
            def lifted_at(vector: Array) -> LiftedProblem:
                return template.lifted(structure, values | {TUNED: vector})

            return cast(GainsAndGradients, stretch_gains(lifted_at, jnp.asarray(values[TUNED])))

        nominal = {name: np.array(x, float) for name, x in template.traced_nominal.items()}
        key = self._job.kernels[structure].traced.fingerprint, template.traced, "stretch gains"
        return reuse.for_calls(math.inf, key, of_row, nominal)  # any search repays compiling it

    def _compile(self, column: str, structure: Structure) -> Code[LogsAndGradients]:
        template, batch = self._job.template, self._batch

        def log_and_gradient(values: Values, norm: Array) -> LogsAndGradients:
            def logarithm(vector: Array) -> Array:
                lifted = template.lifted(structure, values | {TUNED: vector})
                value = jnp.log(_DIFFERENTIABLE[column](lifted, norm) + TINY)
                return jnp.where(lifted.fault.code == 0, value, jnp.inf)

            return cast(LogsAndGradients, jax.value_and_grad(logarithm)(values[TUNED]))

        nominal = template.traced_nominal.items()
        values = {name: np.repeat(np.array([value], float), batch, 0) for name, value in nominal}
        return self._job.kernels[structure].code_like_its_own(
            f"{batch} gradients of {column}",
            jax.vmap(log_and_gradient),
            values,
            np.zeros(batch),
        )


def _final_error(lifted: LiftedProblem, _: Array) -> Array:
    return run_trials(lifted, lambda trial: signal_norm(trial.e))[1][-1]


def _largest_input(lifted: LiftedProblem, _: Array) -> Array:
    return run_trials(lifted, lambda trial: jnp.abs(trial.u).max())[1].max()


def _norm2(lifted: LiftedProblem, known: Array) -> Array:
    """‖M·v‖₂, where v is the top right singular vector and is held fixed."""
    M = lifted.iteration_map()
    v = top_right_vector(jax.lax.stop_gradient(M), known, methods.choose(M))
    return signal_norm(M.apply(v))


_DIFFERENTIABLE: dict[str, Callable[[LiftedProblem, Array], Array]] = {
    "error_final": _final_error,
    "expected_final": lambda lifted, _: expected_final_error(lifted),
    "input_max": _largest_input,
    "measured_bound": lambda lifted, _: measured_peak(lifted),
    "norm2": _norm2,
    "robust_norm2": lambda lifted, _: differentiable_robust_norm2(lifted),
    "rho": lambda lifted, _: block_radius(lifted.iteration_map().diagonal()),
}
