"""From a batch to its columns: a fast pass over all rows, then more work on the unconfirmed few.

1. The first pass runs on the whole batch. Rows that float32 could not decide are redone in float64.
2. A row whose norm, or its bound over a band, is unconfirmed gets a second method's opinion.
3. A row whose spectral radius is unconfirmed gets the second pass of `analysis/radius/`.
4. `verdicts.conclude` draws the verdicts, and withholds whatever is still unconfirmed.

This module decides what to compute, and runs in plain Python. The engine compiles each
`Computation` on first use, so a sweep pays only for those that its rows turn out to need.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from jax import Array

from ilcjax.analysis.norm.dense import DENSE
from ilcjax.analysis.radius import methods, second_pass, weighted_form
from ilcjax.analysis.results import Need, Proof, Radius
from ilcjax.analysis.tolerances import tolerances
from ilcjax.core.status import Status
from ilcjax.metrics import robustness, safety, verdicts
from ilcjax.metrics.columns import Columns
from ilcjax.metrics.first_pass import RADIUS_FIELDS, RATE, first_pass, second_opinion
from ilcjax.metrics.plan import Plan
from ilcjax.metrics.sample import TrialSizes
from ilcjax.problem.lifting import LiftedProblem

# The first pass in either precision takes a batch. The others take one row.
OnBatch = Literal["single", "double"]
OnRow = Literal[
    "second_norm", "second_robust_norm", "weighted_form", "eigenvalue_search", "dense_matrix"
]
Computation = OnBatch | OnRow

RowMap = Callable[[Callable[[int], None], list[int]], Iterable[None]]
"""As Python's own `map`, over the numbers of rows. It may spread them over several cores."""


class Probe(NamedTuple):
    """Where to search for eigenvalues: within `reach` of `focus`, in the complex plane.

    Sample n is weighted by exp(rate·n), which keeps the eigenvalues but changes their conditioning.
    """

    rate: float | np.ndarray = 0.0
    focus: complex | np.ndarray = 0j
    reach: float | np.ndarray = 0.0

    def arrays(self) -> tuple[np.ndarray, ...]:
        return tuple(np.asarray(value, kind) for value, kind in zip(self, (float, complex, float)))


class Runner(NamedTuple):
    """How the engine runs a computation on a batch's rows.

    Attributes:
        on_batch: On some rows, or with None on all of them.
        on_row: On one row.
        map_rows: Shares out the work on single rows.
    """

    on_batch: Callable[[OnBatch, np.ndarray | None], Columns]
    on_row: Callable[[OnRow, int, Probe], Columns]
    map_rows: RowMap = map

    def for_each(self, work: Callable[[int], None], wanted: np.ndarray) -> None:
        """Do the work on each row that is wanted, and wait for it."""
        list(self.map_rows(work, np.flatnonzero(wanted).tolist()))


def compute(
    which: Computation, plan: Plan, lifted: LiftedProblem, *more: Array, rate: Array | None = None
) -> dict[str, Array]:
    """One computation on one sample, as a pure JAX function.

    `more` is the probe. For the first pass it may be the `TrialSizes`, if they are known already.
    `rate` is for the first pass alone.
    """
    if which in ("single", "double"):
        known = TrialSizes(*more) if more else None
        return first_pass(lifted, plan, which == "single", known, rate)
    if which == "second_robust_norm":
        return {"robust_norm2": robustness.robust_norm2(lifted, lambda _: DENSE)}
    M = lifted.iteration_map()
    if which == "second_norm":
        return second_opinion(M, plan)
    if which == "weighted_form":
        return weighted_form.weighted(M, more[0])._asdict()
    if which == "eigenvalue_search":
        return dict(zip(("value", "error", "energies"), weighted_form.explore(M, *more)))
    return dict(zip(("by_columns", "by_rows"), second_pass.dense_pair(M)))


def settled_columns(plan: Plan, runner: Runner) -> Columns:
    """The wanted columns of a batch, with `status` and the `detail` that its explanation quotes."""
    first = runner.on_batch("single" if plan.single else "double", None)
    found = {name: np.array(values) for name, values in first.items()}

    def replace(rows: np.ndarray | int, better: Columns) -> None:
        for name in better.keys() & found.keys():
            found[name][rows] = better[name]

    if plan.single:
        # An update under limits that was not solved in float32 may be solved in float64.
        unsolved = np.isin(found["fault"], (Status.SOLVER_FAILED, Status.INFEASIBLE_LIMITS))
        rows = np.flatnonzero(verdicts.unconfirmed(found, single=True) | unsolved)
        if rows.size:
            replace(rows, runner.on_batch("double", rows))
    if plan.second_method:
        runner.for_each(
            lambda row: replace(row, runner.on_row("second_norm", row, Probe())),
            verdicts.unconfirmed(found, single=False),
        )
    if plan.bounds_band and plan.may_form_matrix:
        runner.for_each(
            lambda row: replace(row, runner.on_row("second_robust_norm", row, Probe())),
            np.isnan(found["robust_norm2"]) & (found["fault"] == Status.OK),
        )
    if "shrinks" in found:
        verdicts.apply_theorem(found)
    if plan.radius_method:
        _settle_radii(plan, plan.radius_method, found, runner)
    table = verdicts.conclude(found, tuple(name for name in plan.wanted if name != "safe"))
    if "safe" in plan.wanted:
        table["safe"] = safety.is_safe(table)
    beside = {name: found[name] for name in ("detail", RATE) if name in found}
    return {name: table[name] for name in (*plan.wanted, "status")} | beside


def _settle_radii(plan: Plan, method: methods.RadiusMethod, found: Columns, runner: Runner) -> None:
    """Bound the radii by the confirmed norms, and run the second pass where that is not enough."""
    if method is methods.DIAGONAL:
        return
    if method is methods.SYMMETRIC:  # a second opinion or a theorem may have changed the norm
        found["rho"] = norm = found["norm2"]
        found["rho_status"] = np.select([norm < 1, norm > 1], [Proof.BELOW_ONE, Proof.ABOVE_ONE])
    if Need.RADIUS_BOUND in plan.needs:
        error = tolerances(np.float32 if plan.single else float).confirmation
        found["rho_bound"] = np.fmin(found["rho_bound"], found["norm2"] * (1 + error))
    if not method.has_second_pass:
        return
    found["rho_status"][found["norm_status"] == Proof.BELOW_ONE] = Proof.BELOW_ONE
    radii = Radius(**{field: found[name] for field, name in RADIUS_FIELDS.items()})
    with_value, with_verdict = Need.RADIUS in plan.needs, Need.RADIUS_TEST in plan.needs
    lacking = np.asarray(second_pass.is_lacking(radii, with_value)) & with_verdict
    if "is_probe" in found:  # all that is asked of such a row is the test at its given rate
        lacking &= ~found["is_probe"]
    with_bound = method is methods.DENSE and Need.RADIUS_BOUND in plan.needs

    def settle(row: int) -> None:
        M = _map_of(plan, runner, row)
        if lacking[row]:
            known = Radius(**{field: found[name][row] for field, name in RADIUS_FIELDS.items()})
            radius = second_pass.settle(known, M, with_value)
            found["rho"][row], found["rho_status"][row] = radius.value, radius.status
        if with_bound and M.matrices:
            from ilcjax.analysis.radius import dense  # SciPy is slow to import

            bound = dense.weighted_norm(*M.matrices(), plan.horizon)
            found["rho_bound"][row] = np.fmin(found["rho_bound"][row], bound)

    runner.for_each(settle, (found["fault"] == Status.OK) & (lacking | with_bound))


def _map_of(plan: Plan, runner: Runner, row: int) -> second_pass.Map:
    """One row's map, as the functions that the second pass calls."""

    @cache
    def matrices() -> tuple[np.ndarray, np.ndarray]:
        pair = runner.on_row("dense_matrix", row, Probe())
        return pair["by_columns"], pair["by_rows"]

    def weighted(rate: float) -> weighted_form.Weighted:
        return weighted_form.Weighted(**runner.on_row("weighted_form", row, Probe(rate)))  # type: ignore[arg-type]

    def explore(
        rate: float, focus: complex, reach: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        seen = runner.on_row("eigenvalue_search", row, Probe(rate, focus, reach))
        return seen["value"], seen["error"], seen["energies"]

    M = second_pass.Map(plan.horizon, plan.size, matrices if plan.may_form_matrix else None)
    if plan.radius_method is methods.FOURIER:
        return M._replace(weighted=weighted, explore=explore)
    return M
