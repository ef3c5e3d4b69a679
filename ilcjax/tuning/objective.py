"""The optimisation problem of a tuning: its objective and constraints, for any designs and plants.

With x a design and p a plant, the problem is to

    minimise    the largest or the mean over p of   log(final error, ‖M‖₂ or frequency_bound)
    subject to  safety:     log(‖M‖₂ / (1 − margin)) < 0,  or log ρ(M) < 0 if not `monotonic`
                input:      log(max |u| / input_max) < 0,  if that is limited
                measured:   log(max |Q(1 − L·G)| / (1 + ε)) < 0,  over any measured frequency points

for every p, where ε is `MARGINAL`. All four are logarithms, because the final error can span twenty
orders of magnitude within one study. All are +∞ on a plant with a fault. With an error band, the
peak over frequency and the norm in the constraint are the worst in that band.

The constraints only give an optimiser something continuous to follow. What is safe is defined by
`ilcjax.metrics.safety`. It is asked here on which side of zero a norm lies, and whether a measured
response refutes the design, and `outcome.py` asks it for the verdict.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import NamedTuple, Self

import numpy as np

from ilcjax.analysis.tolerances import MARGINAL
from ilcjax.core import size_limits
from ilcjax.core.aliases import NumericArray
from ilcjax.core.errors import InputError
from ilcjax.core.process import one_blas_thread
from ilcjax.core.status import Status
from ilcjax.engine.job import Job
from ilcjax.engine.parameters import Supplied
from ilcjax.engine.space import Space, Values
from ilcjax.engine.template import Build
from ilcjax.metrics import safety
from ilcjax.metrics.columns import Columns, NeedsTrials
from ilcjax.problem.definition import Problem
from ilcjax.tuning.bounds import TUNED, Bounds
from ilcjax.tuning.gradients import TINY, GainsAndGradients, Gradients
from ilcjax.tuning.options import Options

JobFactory = Callable[[Build, Space, tuple[str, ...]], Job]

OBJECTIVE, SAFETY, INPUT, MEASURED = KINDS = range(4)  # the positions in `FunctionValues`

# The largest value of the safety constraint on a safe row. A safe norm can round to 1, or be 1, if
# some components of the error hardly learn. Such a row must still count as strictly feasible.
BARELY_FEASIBLE = -1e-10
_PAIRS_AT_ONCE = 8192  # of a design and a row, in one call of a job; it bounds the memory
_ROWS_OVER_FREQUENCY = 64  # likewise, where each has a gradient at many frequencies


class FunctionValues(NamedTuple):
    """The objective and the three constraints, as arrays of one shape.

    A constraint holds where it is negative. One that does not apply is −1.
    """

    objective: np.ndarray
    safety: np.ndarray
    input: np.ndarray
    measured: np.ndarray

    @property
    def violation(self) -> np.ndarray:
        """The largest of the constraints."""
        return np.maximum(np.maximum(self.safety, self.input), self.measured)

    def of_design(self, index: int) -> "FunctionValues":
        """One design's values, from arrays of shape (designs, rows)."""
        return FunctionValues(*(values[index] for values in self))


class TuningProblem:
    """Evaluates designs on plants. Use it in a `with` block, which holds its threads.

    A design is one vector: the tuned numbers, and then a value of each `choose` parameter.
    A row is a plant: first those of the sweep, and then those that `add_rows` was given.

    Args:
        build: The user's function of parameters.
        space: All its parameters, the tuned and the chosen ones included.
        options: What is asked for.
        new_job: Creates a job from a function, a space and the names of columns.

    Attributes:
        bounds: Those of the tuned numbers.
        choices: The values of the `choose` parameters, with a row for each combination.
        space: The sweep of the other parameters.
        row_count: The number of rows, the added ones included.
        safety_column: The column to keep below 1: ‖M‖₂ if `monotonic`, else the spectral radius
            where that is cheap, else none. With an error band it is the bound over that band.
        accepts_marginal: Whether a norm of 1 is safe too, where the error falls.
        job: It computes the columns that the objective and constraints need, but for a peak over
            frequency, which comes from `over_frequency`.
        verdict_job: It computes those that a result is judged by. It may be `job` itself.
        gradients: Those of the columns. They exist only inside the `with` block.
        is_relaxed: Whether the constraints are set aside, as they are inside `relaxed`.
    """

    def __init__(self, build: Build, space: Space, options: Options, new_job: JobFactory) -> None:
        if not (space.tunables or space.choices):
            cause = "none is marked for tuning; give one as { tune = [low, high] }"
            raise InputError(f"{cause}, or as {{ choose = [...] }}", "parameters")
        self.bounds = bounds = Bounds(space.tunables)

        def flattened(**values: NumericArray) -> Problem:
            vector = values.pop(TUNED)
            return build(**values, **bounds.unpack(vector))

        others = {name: p for name, p in space.parameters.items() if name not in space.tunables}
        supplied = Supplied(bounds.nominal, (bounds.low, bounds.high))
        self._whole = Space(others | {TUNED: supplied}, space.draws, space.seed)
        plants = {name: p for name, p in others.items() if name not in space.choices}
        self.space = Space(plants, space.draws, space.seed)
        what = "for tuning, the number of samples"
        size_limits.require_within(space.size, size_limits.TUNING_SAMPLES, what, "parameters")
        combinations = Space(dict(space.choices), 1, 0)
        self.choice_names = list(space.choices)
        columns = list(combinations.values(np.arange(combinations.size)).values())
        self.choices = np.unique(np.reshape(columns, (-1, combinations.size)).T, axis=0)

        self._build, self._new_job, self.options = flattened, new_job, options
        self._added = self.space.values(np.arange(0))
        self.row_count = self.space.size
        self.safety_column: str | None = "norm2"
        self.accepts_marginal = False
        self.is_relaxed = False
        self._first_job: Job | None = None
        if options.monotonic and not options.minimises_peak_gain:
            self.job = self.verdict_job = self._job_with(self.expected_rows, "norm2")
        else:
            self.verdict_job = self._judging_job()
            if not options.monotonic:
                self.safety_column = "rho" if self.verdict_job.is_causal else None
            self.job = self._job_with(self.expected_rows, self.safety_column)
        kernels = self.job.kernels.values()
        if options.minimises_peak_gain and not all(k.has_frequency_response for k in kernels):
            cause = '"frequency-bound" needs a time-invariant plant, law and filter'
            raise InputError(f'{cause}; use "norm2" or "final-error"', "tune.objective")
        if self.job.has_band:
            self.options = self.options._replace(has_band=True)
            # The bound over the band is never below ‖M‖₂, and safety needs it in any case.
            self.safety_column = "robust_norm2"
            if not options.monotonic:
                self.job = self._job_with(self.expected_rows, "norm2")
            if options.minimises_peak_gain:
                self.verdict_job = self._judging_job()
        self._stack = ExitStack()

    @property
    def columns(self) -> tuple[str, str | None, str | None, str | None]:
        """The column behind each of the `FunctionValues`, or None if it does not apply."""
        if self.is_relaxed:
            return self.options.column, None, None, None
        inputs = "input_max" if self.options.input_max else None
        measured = "measured_bound" if self.job.has_measured_response else None
        return self.options.column, self.safety_column, inputs, measured

    @property
    def limits(self) -> tuple[float, float, float, float]:
        """What each of those columns is divided by, before its logarithm is taken."""
        return 1.0, 1 - self.options.margin, self.options.input_max or 1.0, 1 + MARGINAL

    @property
    def requirement(self) -> safety.Requirement:
        """The options, as `ilcjax.metrics.safety` takes them."""
        options = self.options
        return safety.Requirement(options.margin, self.accepts_marginal, not options.monotonic)

    @property
    def scored_rows(self) -> int:
        """How many rows, from the first, count in the objective.

        An added plant only has to be safe, unless the objective is the largest norm of the box.
        """
        return self.row_count if self.options.minimises_largest_norm else self.space.size

    @property
    def labels(self) -> list[str]:
        """A name for each entry of a design."""
        return [*self.bounds.labels, *self.choice_names]

    @property
    def expected_rows(self) -> int:
        """Roughly how many rows a search will analyse, with a gradient counted as two."""
        options, size, values = self.options, self.space.size, self.bounds.size
        starts = max(options.starts, len(self.choices))
        working_set = size if options.over == "mean" else min(size, 6)
        coarse_sweep = 500 * min(size, 3)
        checks = (5 * starts + 10) * size
        steps = min(options.steps, 20) + values if values else 0
        on_the_box = 4000 if self.space.randoms else 0
        return coarse_sweep + checks + 3 * (starts + 3) * steps * working_set + on_the_box

    def job_for(self, metrics: tuple[str, ...], rows: float) -> Job:
        """A job over this problem's designs and plants.

        Args:
            metrics: The columns that it is to compute.
            rows: About how many it will be given in all, a few at a time.

        Returns:
            The job, which has not been entered.
        """
        if self._first_job is None:
            job = self._first_job = self._new_job(self._build, self._whole, metrics)
        else:
            job = self._first_job.with_columns(metrics, rows)
        job.expect(rows, job.small_batch)
        return job

    def __enter__(self) -> Self:
        self._stack.enter_context(self.job)
        self._stack.enter_context(one_blas_thread())  # the descent's matrices are small
        pool = ThreadPoolExecutor(self.job.threads)
        self.gradients = Gradients(self.job, pool)
        # What is needed later compiles while the coarse sweep runs.
        if self.bounds.size and not self.options.minimises_peak_gain:
            self.gradients.prepare(name for name in self.columns if name)
        if self.verdict_job is not self.job:
            self._stack.enter_context(self.verdict_job)
            design = np.append(self.bounds.nominal, self.choices[0])
            pool.submit(self.table, design[None], np.arange(1), self.verdict_job)
        self._stack.callback(pool.shutdown, cancel_futures=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @contextmanager
    def relaxed(self) -> Iterator[None]:
        """Set the constraints aside inside the block, so that only the objective is computed."""
        self.is_relaxed = True
        try:
            yield
        finally:
            self.is_relaxed = False

    def constrain_radius(self) -> None:
        """From now on keep the spectral radius below 1, however much it costs."""
        self.safety_column = "rho"
        self.job = self._stack.enter_context(self._job_with(self.expected_rows, self.safety_column))

    def add_rows(self, plants: Values, count: int) -> None:
        """Append `count` plants to the rows, from a column for each swept parameter."""
        self._added = {name: np.append(old, plants[name]) for name, old in self._added.items()}
        self.row_count += count

    def plants(self, rows: np.ndarray) -> Values:
        """The swept parameters of these rows."""
        size = self.space.size
        values = self.space.values(np.minimum(rows, size - 1))
        for name, column in values.items():
            column[rows >= size] = self._added[name][rows[rows >= size] - size]
        return values

    def parameters(self, designs: np.ndarray) -> Values:
        """The job's parameters for one design, or for an array of them."""
        size = self.bounds.size
        chosen = {name: designs[..., size + i] for i, name in enumerate(self.choice_names)}
        return chosen | {TUNED: designs[..., :size]}

    def table(self, designs: np.ndarray, rows: np.ndarray, job: Job | None = None) -> Columns:
        """Analyse each design on each row.

        Args:
            designs: A row for each.
            rows: The indices of the plants.
            job: The one to use in place of `self.job`.

        Returns:
            The job's columns, as arrays of shape (designs, rows).
        """
        parts = []
        count = len(designs) * len(rows)
        for start in range(0, count, _PAIRS_AT_ONCE):
            design, row = np.divmod(np.arange(start, min(start + _PAIRS_AT_ONCE, count)), len(rows))
            parts.append(self.paired_table(designs[design], self.plants(rows[row]), job))
        return {
            name: np.concatenate([p[name] for p in parts]).reshape(len(designs), -1)
            for name in parts[0]
        }

    def paired_table(self, designs: np.ndarray, plants: Values, job: Job | None = None) -> Columns:
        """Analyse each design on its own plant.

        Args:
            designs: A row for each.
            plants: The swept parameters, with an entry for each design.
            job: The one to use in place of `self.job`.

        Returns:
            The job's columns.
        """
        table = (job or self.job).evaluate(plants | self.parameters(designs), len(designs))
        del table[TUNED]
        return table

    def evaluate(self, designs: np.ndarray, rows: np.ndarray) -> FunctionValues:
        """The objective and constraints of each design on each row, of shape (designs, rows)."""
        if not self.options.minimises_peak_gain:
            return self.function_values(self.table(designs, rows))
        peaks = np.array([[g.max() for g, _ in self.over_frequency(x, rows)] for x in designs])
        objective = np.where(np.isnan(peaks), np.inf, np.log(np.fmax(peaks, TINY)))
        if self.is_relaxed:
            met = np.where(objective < np.inf, -1.0, np.inf)
            return FunctionValues(objective, met, met, met)
        return self.function_values(self.table(designs, rows))._replace(objective=objective)

    def over_frequency(self, design: np.ndarray, rows: np.ndarray) -> Iterator[GainsAndGradients]:
        """For each row, a design's highest gain in each stretch of frequencies, with gradients."""
        for start in range(0, len(rows), _ROWS_OVER_FREQUENCY):
            some = rows[start : start + _ROWS_OVER_FREQUENCY]
            parameters = self.parameters(np.tile(design, (len(some), 1)))
            yield from self.gradients.over_frequency(self.plants(some) | parameters)

    def function_values(self, table: Columns) -> FunctionValues:
        """The objective and constraints of rows that have been analysed.

        Args:
            table: The columns of `self.job`. An objective that is not among them is −1.

        Returns:
            Arrays of the columns' shape.
        """
        # An overflow in one column leaves the others usable, and they may lead out of it.
        usable = (table["status"] == Status.OK) | (table["status"] == Status.OVERFLOW)

        def log_ratio(name: str | None, limit: float) -> np.ndarray:
            given = table.get(name or "")
            ratio = np.full(usable.shape, np.exp(-1)) if given is None else given / limit
            return np.where(usable & ~np.isnan(ratio), np.log(np.fmax(ratio, TINY)), np.inf)

        objective, on_model, inputs, measured = map(log_ratio, self.columns, self.limits)
        # Where a ratio and the rule of safety disagree, the rule decides.
        if self.safety_column in ("norm2", "robust_norm2"):
            on_model = np.where(
                safety.passes_on_model(table, self.requirement),
                np.minimum(on_model, BARELY_FEASIBLE),
                np.maximum(on_model, 0),
            )
        measured = np.where(safety.is_refuted(table), np.maximum(measured, 0), measured)
        return FunctionValues(objective, on_model, inputs, measured)

    def _judging_job(self) -> Job:
        """A job that judges the result on the rows, and on as many fresh draws."""
        converges = None if self.options.monotonic else "converges"
        return self._job_with(2 * self.space.size, self.options.column, "norm2", converges)

    def _job_with(self, rows: float, *more: str | None) -> Job:
        """A job for the objective, for the input if that is limited, and for these columns."""
        objective = None if self.options.minimises_peak_gain else self.options.column
        inputs = "input_max" if self.options.input_max else None
        errors = safety.ERRORS if self.options.minimises_error else ()
        try:
            names = tuple(name for name in (objective, *errors, inputs, *more) if name)
            # Even with no constraint to compute, a job must find the plants that have a fault.
            job = self.job_for(tuple(dict.fromkeys(names)) or ("norm2",), rows)
        except NeedsTrials:
            user = 'the objective "final-error"' if errors else "tune.input_max"
            raise InputError(f"is not set, but {user} needs it", "trials") from None
        if errors and job.expected and not self.options.has_noise:  # only a job shows the noise
            self.options = self.options._replace(has_noise=True)
            return self._job_with(rows, *more)
        return job
