"""From a batch to its columns: a fast pass over all rows, then careful work on the doubtful few.

This module decides what to compute, and runs in plain Python. The engine compiles each
`Computation` on first use, so a sweep pays only for those that its rows turn out to need.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from jax import Array

from ilcjax.analysis import look_ahead
from ilcjax.analysis.radius import dense_pair, reported_radius
from ilcjax.analysis.tolerances import MARGINAL, tolerances
from ilcjax.core import machine
from ilcjax.metrics import spectral, verdicts
from ilcjax.metrics.column import Columns
from ilcjax.metrics.first_pass import first_pass
from ilcjax.metrics.plan import Need, Plan
from ilcjax.metrics.sample import TrialSizes
from ilcjax.problem.lifting import LiftedProblem

# The first pass in either precision takes a batch. The others take one row.
OnBatch = Literal["single", "double"]
OnRow = Literal["second_norm", "weighted_form", "eigenvalue_search", "dense_matrix"]
Computation = OnBatch | OnRow

_QUICK_MATRIX = 500  # up to this size the dense solver is quicker than counting


class Probe(NamedTuple):
    """Where to look: with sample n weighted by exp(rate·n), and within `reach` of `focus`."""

    rate: float | np.ndarray = 0.0
    focus: complex | np.ndarray = 0j
    reach: float | np.ndarray = 0.0

    def arrays(self) -> tuple[np.ndarray, ...]:
        return tuple(np.asarray(value, kind) for value, kind in zip(self, (float, complex, float)))


class Host(NamedTuple):
    """How the engine shares out the work on single rows.

    Attributes:
        map: As Python's own. It may spread the rows over several cores.
        turn: It is entered for work that is mostly Python's, which cannot run side by side.
    """

    map: Callable[[Callable[[int], None], list[int]], Iterable[None]] = map
    turn: Callable[[], AbstractContextManager[object]] = nullcontext

    def each(self, work: Callable[[int], None], wanted: np.ndarray) -> None:
        """Do the work on each row that is wanted, and wait for it."""
        list(self.map(work, np.flatnonzero(wanted).tolist()))


class Runner(NamedTuple):
    """How the engine runs a computation on a batch's rows.

    Attributes:
        on_batch: On some rows, or with None on all of them.
        on_row: On one row.
        host: Where the work on single rows goes.
    """

    on_batch: Callable[[OnBatch, np.ndarray | None], Columns]
    on_row: Callable[[OnRow, int, Probe], Columns]
    host: Host = Host()


def compute(
    which: Computation, plan: Plan, lifted: LiftedProblem, *more: Array
) -> dict[str, Array]:
    """One computation on one sample, as a pure JAX function.

    `more` is the probe. For the first pass it may be the `TrialSizes`, if they are known already.
    """
    if which in ("single", "double"):
        return first_pass(lifted, plan, which == "single", TrialSizes(*more) if more else None)
    M = lifted.iteration_map()
    if which == "second_norm":
        return spectral.second_opinion(M, plan)
    if which == "weighted_form":
        return look_ahead.weighted(M, more[0])._asdict()
    if which == "eigenvalue_search":
        return dict(zip(("value", "error", "energies"), look_ahead.explore(M, *more)))
    return dict(zip(("matrix", "twin"), dense_pair(M)))


def settled_columns(plan: Plan, runner: Runner) -> Columns:
    """The wanted columns of a batch, with `status` and the `detail` that its explanation quotes."""
    first = runner.on_batch("single" if plan.single else "double", None)
    found = {name: np.array(values) for name, values in first.items()}

    def replace(rows: np.ndarray | int, better: Columns) -> None:
        for name in better.keys() & found.keys():
            found[name][rows] = better[name]

    if plan.single and (rows := np.flatnonzero(verdicts.doubtful(found, single=True))).size:
        replace(rows, runner.on_batch("double", rows))
    if plan.second_method:
        runner.host.each(
            lambda row: replace(row, runner.on_row("second_norm", row, Probe())),
            verdicts.doubtful(found, single=False),
        )
    if "shrinks" in found:
        verdicts.apply_theorem(found)
    if plan.route == "norm":
        found["rho"] = found["norm2"]
    if plan.route != "diagonal" and Need.RADIUS_BOUND in plan.needs:
        above = found["norm2"] * (1 + tolerances(np.float32 if plan.single else float).confirmation)
        found["rho_bound"] = np.fmin(found.get("rho_bound", np.nan), above)
    if plan.route in ("fourier", "dense"):
        _settle_radii(plan, found, runner)
    return verdicts.conclude(found, plan.wanted) | {"detail": found["detail"]}


def _settle_radii(plan: Plan, found: Columns, runner: Runner) -> None:
    """Look again at the rows that lack a verdict, or a radius that was asked for."""
    count, sound = len(found["fault"]), found["fault"] == 0
    rho = found.setdefault("rho", np.full(count, np.nan))
    proof = found.setdefault("proof", np.zeros(count, np.int8))
    proof[found["margin"] > 0] = 1
    ways = [_by_matrix] * plan.may_form_matrix
    if plan.route == "fourier":
        ways.insert(len(ways) if plan.size <= _QUICK_MATRIX else 0, _by_counting)
    for way in ways:
        undecided = (proof == 0) & ~(np.abs(rho - 1) <= MARGINAL)
        lacking = undecided & (Need.RADIUS_SIDE in plan.needs)
        lacking |= np.isnan(rho) & (Need.RADIUS in plan.needs)
        lacking |= plan.route == "dense" and Need.RADIUS_BOUND in plan.needs
        runner.host.each(partial(way, plan, found, runner), sound & lacking)
    # An eigenvalue inside the circle is the radius only if nothing can lie outside.
    rho[(rho < 1 - MARGINAL) & (proof <= 0)] = np.nan


def _by_counting(plan: Plan, found: Columns, runner: Runner, row: int) -> None:
    """Count the eigenvalues outside a circle, with no lifted matrix."""
    from ilcjax.analysis import careful_radius  # SciPy is slow to import

    def weighted(rate: float) -> look_ahead.Weighted:
        return look_ahead.Weighted(**runner.on_row("weighted_form", row, Probe(rate)))  # type: ignore[arg-type]

    def explore(
        rate: float, focus: complex, reach: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        seen = runner.on_row("eigenvalue_search", row, Probe(rate, focus, reach))
        return seen["value"], seen["error"], seen["energies"]

    bound, value, error, rate, proof = (
        found[name][row] for name in ("rho_bound", "eigenvalue", "error", "rate", "proof")
    )
    known = careful_radius.Known(bound, value, error, not np.isnan(found["rho"][row]), rate, proof)
    with runner.host.turn():
        known = careful_radius.settle(known, weighted, explore, Need.RADIUS in plan.needs)
    found["proof"][row] = known.proof
    found["rho"][row] = reported_radius(known.eigenvalue, known.error, known.outermost, np)
    if not plan.may_form_matrix:
        machine.release_free_memory()


def _by_matrix(plan: Plan, found: Columns, runner: Runner, row: int) -> None:
    from ilcjax.analysis import dense_radius  # SciPy is slow to import

    pair = runner.on_row("dense_matrix", row, Probe())
    matrix, twin = pair["matrix"], pair["twin"]
    value, verdict = dense_radius.trusted_radius(
        matrix, twin, plan.horizon, not found["proof"][row]
    )
    found["rho"][row] = found["rho"][row] if np.isnan(value) else value
    found["proof"][row] = found["proof"][row] or verdict
    if plan.route == "dense" and Need.RADIUS_BOUND in plan.needs:
        bound = dense_radius.weighted_norm(matrix, twin, plan.horizon)
        found["rho_bound"][row] = np.fmin(found["rho_bound"][row], bound)
