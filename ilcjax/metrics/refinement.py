"""The passes that a batch goes through: a fast one for all rows, then careful ones for a few."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, NamedTuple

import numpy as np

from ilcjax.analysis import look_ahead, methods
from ilcjax.analysis.methods import Method
from ilcjax.analysis.radius import dense_pair, reported_radius
from ilcjax.analysis.tolerances import MARGINAL, tolerances
from ilcjax.core import machine, size_limits
from ilcjax.metrics import spectral, verdicts
from ilcjax.metrics.first_pass import figures
from ilcjax.metrics.spectral import Route
from ilcjax.metrics.verdicts import Columns
from ilcjax.operators import Operator
from ilcjax.problem.lifting import LiftedProblem

Pass = Literal["single", "double", "norms", "weighted", "explore", "matrix"]
PER_ROW: tuple[Pass, ...] = ("norms", "weighted", "explore", "matrix")
_QUICK_MATRIX = 500  # up to this size the dense solver is quicker than counting
# Runs a pass on a batch's rows: None for all, or one if PER_ROW.
Call = Callable[[Pass, Any, "Probe"], Any]
Turn = Callable[[], AbstractContextManager[object]]


class Probe(NamedTuple):
    """Where a pass for one row is to look: at which weight, and how near to which point."""

    rate: float | np.ndarray = 0.0
    focus: complex | np.ndarray = 0j
    reach: float | np.ndarray = 0.0

    def arrays(self) -> "Probe":
        rate, reach = np.asarray(self.rate, float), np.asarray(self.reach, float)
        return Probe(rate, np.asarray(self.focus, complex), reach)


class Plan(NamedTuple):
    """`second_method` is for a norm that the first one could not confirm."""

    wanted: tuple[str, ...]
    single: bool
    horizon: int
    size: int
    causal: bool
    route: Route
    second_method: Method | None

    @property
    def may_form_matrix(self) -> bool:
        return self.size <= size_limits.EIGENVALUE_SIZE


def plan_for(lifted: LiftedProblem, M: Operator, wanted: tuple[str, ...], single: bool) -> Plan:
    horizon, channels, _ = M.shape
    route, second = spectral.route(lifted, M, wanted), methods.second_opinion(M)
    return Plan(wanted, single, horizon, horizon * channels, M.causal, route, second)


def run_pass(lifted: LiftedProblem, probe: Any, plan: Plan, which: Pass) -> Any:
    if which not in PER_ROW:
        return figures(lifted, plan.wanted, single=which == "single")
    M = lifted.iteration_map()
    if which == "norms":
        assert plan.second_method
        return spectral.second_opinion(M, plan.route, plan.wanted, plan.second_method)
    if which == "weighted":
        return look_ahead.weighted(M, probe.rate)
    return look_ahead.explore(M, *probe) if which == "explore" else dense_pair(M)


def measure(plan: Plan, call: Call, turn: Turn = nullcontext) -> Columns:
    """`turn` is entered for work that is mostly Python's."""
    first = call("single" if plan.single else "double", None, Probe())
    found = {name: np.array(values) for name, values in first.items()}

    def redo(which: Pass, rows: Any) -> None:
        if which == "double" and "undetermined" in found:
            found["undetermined"][rows] = False  # in float64 it may not be asked
        for name, values in call(which, rows, Probe()).items():
            if name in found:
                found[name][rows] = values

    if plan.single and (rows := np.flatnonzero(verdicts.doubtful(found, True))).size:
        redo("double", rows)
    if plan.second_method:
        for row in np.flatnonzero(verdicts.doubtful(found, False)):
            redo("norms", row)
    if "shrinks" in found:
        verdicts.apply_theorem(found)
    if plan.route == "norm":
        found["rho"] = found["norm2"]
    if plan.route in ("norm", "fourier", "host") and "rho_bound" in plan.wanted:
        above = found["norm2"] * (1 + tolerances(np.float32 if plan.single else float).confirmation)
        found["rho_bound"] = np.fmin(found.get("rho_bound", np.nan), above)
    if plan.route in ("fourier", "host"):
        _settle_radii(plan, found, call, turn)
    return verdicts.conclude(found, plan.wanted) | {"detail": found["detail"]}


def _settle_radii(plan: Plan, found: Columns, call: Call, turn: Turn) -> None:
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
        lacking = undecided & bool(spectral.CONVERGENCE & set(plan.wanted))
        lacking |= np.isnan(rho) & ("rho" in plan.wanted)
        lacking |= plan.route == "host" and "rho_bound" in plan.wanted
        for row in np.flatnonzero(sound & lacking).tolist():
            with turn() if way is _by_counting else nullcontext():
                way(plan, found, call, row)
    # An eigenvalue inside the circle is the radius only if nothing can lie outside.
    rho[(rho < 1 - MARGINAL) & (proof <= 0)] = np.nan


def _by_counting(plan: Plan, found: Columns, call: Call, row: int) -> None:
    from ilcjax.analysis import careful_radius  # SciPy is slow to import

    bound, value, error, rate, proof = (
        found[name][row] for name in ("rho_bound", "eigenvalue", "error", "rate", "proof")
    )
    known = careful_radius.settle(
        careful_radius.Known(bound, value, error, not np.isnan(found["rho"][row]), rate, proof),
        lambda rate: call("weighted", row, Probe(rate)),
        lambda *where: call("explore", row, Probe(*where)),
        with_radius="rho" in plan.wanted,
    )
    found["proof"][row] = known.proof
    found["rho"][row] = reported_radius(known.eigenvalue, known.error, known.outermost, np)
    if not plan.may_form_matrix:
        machine.release_free_memory()


def _by_matrix(plan: Plan, found: Columns, call: Call, row: int) -> None:
    from ilcjax.analysis import dense_radius  # SciPy is slow to import

    matrix, twin = call("matrix", row, Probe())
    value, verdict = dense_radius.trusted_radius(
        matrix, twin, plan.horizon, not found["proof"][row]
    )
    found["rho"][row] = found["rho"][row] if np.isnan(value) else value
    found["proof"][row] = found["proof"][row] or verdict
    if plan.route == "host" and "rho_bound" in plan.wanted:
        bound = dense_radius.weighted_norm(matrix, twin, plan.horizon)
        found["rho_bound"][row] = np.fmin(found["rho_bound"][row], bound)
