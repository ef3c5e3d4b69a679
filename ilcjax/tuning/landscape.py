"""The objective and the safety of any gains on any rows, with their derivatives.

Both come as logarithms: within one study the final error can span twenty orders of magnitude.
Rows go through in small fixed batches, so memory does not grow with their number.
"""

from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis import methods
from ilcjax.analysis.radius import block_radius
from ilcjax.analysis.singular_vector import top_right_vector
from ilcjax.core.aliases import NumericArray
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import signal_norm
from ilcjax.core.status import Status
from ilcjax.engine.compiled import Compiled
from ilcjax.engine.job import Job
from ilcjax.engine.parameters import Supplied
from ilcjax.engine.space import Space, Values
from ilcjax.engine.template import Build, Structure, padded
from ilcjax.metrics.column import Columns
from ilcjax.metrics.columns import NeedsTrials
from ilcjax.metrics.verdicts import is_safe
from ilcjax.problem.definition import Problem
from ilcjax.problem.lifting import LiftedProblem
from ilcjax.problem.trials import run_trials
from ilcjax.tuning.box import Box

TUNED = "tuned values"
# The safety of a safe row whose norm is all but 1. That norm belongs to components that hardly
# learn, so it says nothing of how near the edge is.
FLAT = -1e-10
_TINY = 1e-300
_BATCH = 32
_GRADIENT_BATCH = 8
_PAIRS_AT_ONCE = 8192


class Heights(NamedTuple):
    """Logarithms, of shape (points, rows). A row is safe where `safety` is negative."""

    objective: np.ndarray
    safety: np.ndarray


class Landscape:
    """What the search moves over. A point is all the tuned values as one vector.

    Attributes:
        box: The bounds on that vector.
        space: The rows on which each point is judged: the sweep of the other parameters.
        objective: The name of the column to minimise.
        safety: The column to keep below 1: ‖M‖₂ if `monotonic`, else the spectral radius where
            that is cheap, else none.
        accepts_marginal: Whether a norm of 1 is safe too, where the error falls.
    """

    def __init__(
        self, build: Build, space: Space, objective: str, monotonic: bool, device: str | None
    ) -> None:
        self.box = box = Box(space.tunables)

        def flattened(**values: NumericArray) -> Problem:
            vector = values.pop(TUNED)
            return build(**values, **box.unpack(vector))

        others = {name: p for name, p in space.parameters.items() if name not in space.tunables}
        self.space = Space(
            others | {TUNED: Supplied(box.nominal, (box.low, box.high))}, space.draws, space.seed
        )
        self._build, self._device = flattened, device
        self.objective = objective
        self.safety = "norm2" if monotonic else None
        self.accepts_marginal = False
        self.scores = (self.objective, *["error_initial"] * (objective == "error_final"))
        try:
            self.job = self.job_for((*self.scores, self.safety or self.objective))
        except NeedsTrials:
            cause = 'is not set, but the objective "final-error" needs it'
            raise InputError(cause, "trials") from None
        if not monotonic and self.job.is_causal:
            self.safety = "rho"
            self.job = self.job_for((self.objective, "rho"))
        self._stack = ExitStack()

    def job_for(self, metrics: tuple[str, ...], small: bool = True) -> Job:
        """A descent asks for few rows at a time, so its batches are small."""
        job = Job(self._build, self.space, metrics, device=self._device)
        if small and job.devices[0].platform == "cpu":
            for kernel in job.kernels.values():
                kernel.batch = min(kernel.batch, _BATCH)
        return job

    def __enter__(self) -> Self:
        self._stack.enter_context(self.job)
        self._pool = ThreadPoolExecutor(self.job.threads)
        self._stack.callback(self._pool.shutdown, cancel_futures=True)
        # The derivative compiles while the coarse sweep runs.
        self._derivatives: dict[Structure, Future[Compiled[Array]]] = {
            structure: self._pool.submit(self._compile, structure) for structure in self.job.kernels
        }
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def table(
        self,
        points: np.ndarray,
        rows: np.ndarray,
        job: Job | None = None,
        space: Space | None = None,
    ) -> Columns:
        """The exact analysis of each point on each row, as arrays of shape (points, rows)."""
        parts = []
        count = len(points) * len(rows)
        for start in range(0, count, _PAIRS_AT_ONCE):
            point, row = np.divmod(np.arange(start, min(start + _PAIRS_AT_ONCE, count)), len(rows))
            values = (space or self.space).values(rows[row]) | {TUNED: points[point]}
            parts.append((job or self.job).evaluate(values, len(point)))
            del parts[-1][TUNED]
        return {
            name: np.concatenate([p[name] for p in parts]).reshape(len(points), -1)
            for name in parts[0]
        }

    def passes(self, table: Columns) -> np.ndarray:
        """Which rows count as monotonic."""
        return is_safe(table) if self.accepts_marginal else table["norm2"] < 1

    def heights(self, points: np.ndarray, rows: np.ndarray) -> Heights:
        """A row that overflows or has a fault is infinitely high, and spoils no other."""
        table = self.table(points, rows)
        usable = (table["status"] == Status.OK) | (table["status"] == Status.OVERFLOW)

        def logarithm(name: str | None) -> np.ndarray:
            values = table[name] if name else np.full(usable.shape, np.exp(-1))
            return np.where(usable & ~np.isnan(values), np.log(np.fmax(values, _TINY)), np.inf)

        safety = logarithm(self.safety)
        if self.safety == "norm2":
            safety = np.where(usable & self.passes(table), np.minimum(safety, FLAT), safety)
        return Heights(logarithm(self.objective), safety)

    def gradient(
        self, points: np.ndarray, rows: np.ndarray, at: Heights, weights: Heights
    ) -> np.ndarray:
        """Of the weighted sum of each point's heights. Rows without weight cost nothing."""
        point, row = np.nonzero((weights.objective != 0) | (weights.safety != 0))
        total = np.zeros_like(points)
        if not len(point):
            return total
        values = self.space.values(rows[row]) | {TUNED: points[point]}
        norms = at.objective if self.objective == "norm2" else at.safety
        extra = {"norm": np.exp(norms[point, row])} | {
            k: w[point, row] for k, w in weights._asdict().items()
        }
        traced = {name: values[name] for name in self.job.template.traced}

        def work(code: Compiled[Array], pairs: np.ndarray) -> np.ndarray:
            slopes = code(*(padded(part, pairs, _GRADIENT_BATCH) for part in (traced, extra)))
            return np.nan_to_num(slopes[: len(pairs)], posinf=0, neginf=0)

        tasks = [
            (pairs, self._pool.submit(work, self._derivatives[structure].result(), pairs))
            for structure, group in self.job.template.groups(values, len(point))
            for pairs in np.split(group, range(_GRADIENT_BATCH, len(group), _GRADIENT_BATCH))
        ]
        for pairs, task in tasks:
            np.add.at(total, point[pairs], task.result())
        return total

    def _compile(self, structure: Structure) -> Compiled[Array]:
        template, device = self.job.template, self.job.devices[0]

        def slope(values: Values, extra: Values) -> Array:
            def weighted(vector: Array) -> Array:
                lifted = template.lifted(structure, values | {TUNED: vector})
                names = {self.objective, self.safety} - {None}
                logs = {
                    name: jnp.log(_DIFFERENTIABLE[str(name)](lifted, extra["norm"]) + _TINY)
                    for name in sorted(names, key=str)
                }
                return extra["objective"] * logs[self.objective] + extra["safety"] * logs.get(
                    self.safety, 0
                )

            return jax.grad(weighted)(values[TUNED])

        nominal = template.traced_nominal.items()
        values = {name: np.repeat([value], _GRADIENT_BATCH, 0) for name, value in nominal}
        extra = dict.fromkeys(("norm", *Heights._fields), np.zeros(_GRADIENT_BATCH))
        return Compiled(device, jax.vmap(slope), values, extra)


def _final_error(lifted: LiftedProblem, _: Array) -> Array:
    return run_trials(lifted, lambda trial: signal_norm(trial.e))[1][-1]


def _norm2(lifted: LiftedProblem, known: Array) -> Array:
    """‖M·v‖ at the top singular vector has the norm's value and derivative, without a bisection."""
    M = lifted.iteration_map()
    return signal_norm(
        M.apply(top_right_vector(jax.lax.stop_gradient(M), known, methods.choose(M)))
    )


_DIFFERENTIABLE = {
    "error_final": _final_error,
    "norm2": _norm2,
    "rho": lambda lifted, _: block_radius(lifted.iteration_map().diagonal()),
}
