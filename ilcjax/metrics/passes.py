"""The passes that a batch goes through: a fast one for all rows, then careful ones for a few."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from ilcjax import limits
from ilcjax.analysis import look_ahead, methods
from ilcjax.analysis.methods import Method
from ilcjax.analysis.radius import dense_pair
from ilcjax.analysis.tolerances import MARGINAL, tolerances
from ilcjax.metrics import spectral, verdicts
from ilcjax.metrics.figures import figures
from ilcjax.metrics.spectral import Route
from ilcjax.metrics.verdicts import Columns
from ilcjax.operators import Operator
from ilcjax.problem import Setup

Pass = Literal["single", "double", "norms", "powers", "matrix"]
PER_ROW: tuple[Pass, ...] = ("norms", "powers", "matrix")
# Runs a pass on a batch's rows: None for all, or one if PER_ROW. The number is that row's rate.
Call = Callable[[Pass, Any, float], Any]


class Plan(NamedTuple):
    """`second_method` is for a norm that the first one could not confirm."""

    wanted: tuple[str, ...]
    single: bool
    horizon: int
    causal: bool
    route: Route
    may_form_matrix: bool
    second_method: Method | None


def plan_for(setup: Setup, M: Operator, wanted: tuple[str, ...], single: bool) -> Plan:
    fits = M.shape[0] * M.shape[1] <= limits.EIGENVALUE_SIZE
    route = spectral.route(setup, M, wanted)
    return Plan(wanted, single, M.shape[0], M.causal, route, fits, methods.second_opinion(M))


def run_pass(setup: Setup, rate: Array, plan: Plan, which: Pass) -> Any:
    if which not in PER_ROW:
        return figures(setup, plan.wanted, single=which == "single")
    M = setup.iteration_map()
    if which == "norms":
        return spectral.norms(M, plan.route, plan.wanted, plan.second_method)
    return dense_pair(M) if which == "matrix" else look_ahead.verdict_by_powers(M, rate)


def measure(plan: Plan, call: Call) -> Columns:
    first = call("single" if plan.single else "double", None, 0.0)
    found = {name: np.array(values) for name, values in first.items()}

    def redo(which: Pass, rows: Any) -> None:
        for name, values in call(which, rows, 0.0).items():
            if name in found:
                found[name][rows] = values

    if plan.single and (rows := np.flatnonzero(verdicts.doubtful(found, True))).size:
        redo("double", rows)
    if plan.second_method:
        for row in np.flatnonzero(verdicts.doubtful(found, False)):
            redo("norms", row)
    if plan.route == "norm":
        found["rho"] = found["norm2"]
    if plan.route in ("norm", "fourier", "host") and "rho_bound" in plan.wanted:
        above = found["norm2"] * (1 + tolerances(np.float32 if plan.single else float).confirmation)
        found["rho_bound"] = np.fmin(found.get("rho_bound", np.nan), above)
    if plan.route in ("fourier", "host"):
        _settle_radii(plan, found, call)
    return verdicts.conclude(found, plan.wanted) | {"detail": found["detail"]}


def _settle_radii(plan: Plan, found: Columns, call: Call) -> None:
    """Look again at the rows that lack a verdict, or a radius that was asked for."""
    count, sound = len(found["fault"]), found["fault"] == 0
    rho = found.setdefault("rho", np.full(count, np.nan))
    proof = found.setdefault("proof", np.zeros(count, np.int8))
    proof[found["margin"] > 0] = 1

    def undecided() -> np.ndarray:
        wanted = bool(spectral.CONVERGENCE & set(plan.wanted))
        return sound & wanted & (proof == 0) & ~(np.abs(rho - 1) <= MARGINAL)

    if plan.route == "fourier":
        for row in np.flatnonzero(undecided()):
            proof[row] = call("powers", row, found["rate"][row])
        # An eigenvalue inside the circle is the radius only if nothing can lie outside.
        rho[(rho < 1 - MARGINAL) & (proof <= 0)] = np.nan
    lacking = np.isnan(rho) & ("rho" in plan.wanted)
    with_bound = plan.route == "host" and "rho_bound" in plan.wanted
    rows = np.flatnonzero(undecided() | (sound & (lacking | with_bound)))
    for row in rows if plan.may_form_matrix else ():
        from ilcjax.analysis import dense_radius  # SciPy is slow to import

        matrix, twin = call("matrix", row, 0.0)
        rho[row], verdict = dense_radius.trusted_radius(matrix, twin, plan.horizon, not proof[row])
        proof[row] = proof[row] or verdict
        if with_bound:
            bound = dense_radius.weighted_norm(matrix, twin, plan.horizon)
            found["rho_bound"][row] = np.fmin(found["rho_bound"][row], bound)
