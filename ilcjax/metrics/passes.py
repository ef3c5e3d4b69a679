"""The passes that a batch goes through: a fast one for all rows, then careful ones for a few."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from ilcjax import limits
from ilcjax.analysis.radius import dense_pair
from ilcjax.metrics import verdicts
from ilcjax.metrics.figures import figures, needs_eigenvalues
from ilcjax.metrics.verdicts import Columns
from ilcjax.operators import Operator
from ilcjax.problem import Setup

Pass = Literal["single", "double", "dense", "matrix"]
PER_ROW: tuple[Pass, ...] = ("dense", "matrix")


class Plan(NamedTuple):
    wanted: tuple[str, ...]
    single: bool
    horizon: int
    causal: bool
    may_form_matrix: bool
    needs_eigenvalues: bool


def plan_for(setup: Setup, M: Operator, wanted: tuple[str, ...], single: bool) -> Plan:
    fits = M.shape[0] * M.shape[1] <= limits.EIGENVALUE_SIZE
    on_host = fits and needs_eigenvalues(setup, M, wanted)
    return Plan(wanted, single, M.shape[0], M.causal, fits, on_host)


def run_pass(setup: Setup, wanted: tuple[str, ...], which: Pass) -> Any:
    if which == "matrix":
        return dense_pair(setup.iteration_map())
    return figures(setup, wanted, single=which == "single", dense=which == "dense")


def measure(plan: Plan, call: Callable[[Pass, Any], Any]) -> Columns:
    """`call(pass, rows)` runs a pass on the batch's rows: None for all, or one if PER_ROW."""
    found = {k: np.array(v) for k, v in call("single" if plan.single else "double", None).items()}

    def redo(which: Pass, rows: Any) -> None:
        for name, values in call(which, rows).items():
            if name in found:
                found[name][rows] = values

    if plan.single and (rows := np.flatnonzero(verdicts.doubtful(found, True))).size:
        redo("double", rows)
    if plan.may_form_matrix:
        for row in np.flatnonzero(verdicts.doubtful(found, False)):
            redo("dense", row)
    if plan.needs_eigenvalues:
        found |= _radii(plan, found, call)
    return verdicts.conclude(found, plan.wanted) | {"detail": found["detail"]}


def _radii(plan: Plan, found: Columns, call: Callable[[Pass, Any], Any]) -> Columns:
    from ilcjax.analysis.dense_radius import trusted_radius

    count = len(found["fault"])
    rho, proof = np.full(count, np.nan), np.zeros(count, np.int8)
    open_rows = (found["fault"] == 0) & ("rho" in plan.wanted or ~(found["margin"] > 0))
    for row in np.flatnonzero(open_rows):
        matrix, twin = call("matrix", row)
        rho[row], proof[row] = trusted_radius(
            matrix, twin, plan.horizon, not found["margin"][row] > 0
        )
    return {"rho": rho, "proof": proof}
