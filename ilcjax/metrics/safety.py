"""What *safe* means. The pick, the maps, `tune`, `verify` and `step` all ask this module.

A design is safe on a plant if

1. the status is ok, so that a loop is shown to be stable and no figure is withheld;
2. ‖M‖₂ < 1; or ‖M‖₂ is 1 to nine digits and the simulated error falls, as it would not with a gain
   of zero;
3. |Q(1 − L·G)| is not above 1 at any frequency at which the plant was measured. If it is, the
   measurements *refute* the design, whatever the model that was fitted to them says;
4. it is *robust*, if the plant has an error band: the bound on ‖M‖₂ over that band is below 1.

Whoever judges a table must first have asked for the columns in `with_evidence`.
"""

from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from ilcjax.analysis.results import Need
from ilcjax.core.status import Status
from ilcjax.metrics.columns import Columns, needs_of
from ilcjax.metrics.verdicts import tests_passed, with_verdicts

ERRORS = ("error_initial", "error_final")  # the columns that tell slow learning from none
_LEAST_FALL = 0.999  # the error must fall by a thousandth, which round-off alone cannot do


class Requirement(NamedTuple):
    """How `tune` may vary the second condition. The others always hold.

    Attributes:
        margin: ‖M‖₂, and its bound over a band, must be below 1 − margin.
        allows_marginal: Whether a norm of 1 will do if the error falls.
        allows_transient: Whether any design that converges will do.
    """

    margin: float = 0.0
    allows_marginal: bool = True
    allows_transient: bool = False


_USUAL = Requirement()


def with_band(wanted: Sequence[str], taken: Container[str] = ()) -> tuple[str, ...]:
    """These columns, and the bound over the band. Beside verdicts alone it is only a verdict too.

    A name that is `taken` by a parameter cannot be a column's.
    """
    has_verdicts = {"monotonic", "robust"} & set(wanted) and "robust_norm2" not in wanted
    is_verdict = has_verdicts and Need.NORM not in needs_of(wanted) and "robust" not in taken
    return tuple(dict.fromkeys([*wanted, "robust" if is_verdict else "robust_norm2"]))


def with_evidence(
    wanted: Sequence[str], has_measured_response: bool, simulates: bool, has_band: bool = False
) -> tuple[str, ...]:
    """These columns, those that `safe` is read from, and any that can veto a design."""
    evidence = ["measured_bound"] if has_measured_response else []
    if has_band or "robust" in wanted:
        evidence.append("robust_norm2")
    if "safe" in wanted:
        evidence += ["norm2", "monotonic", *(ERRORS if simulates else ())]
    return tuple(dict.fromkeys([*wanted, *evidence]))


def is_safe(table: Columns, requirement: Requirement = _USUAL) -> np.ndarray:
    """Which rows are safe. A row is not, if the table lacks the columns that would show it."""
    return passes_on_model(table, requirement) & ~is_refuted(table)


def passes_on_model(table: Columns, requirement: Requirement = _USUAL) -> np.ndarray:
    """Which rows meet every condition but the third."""
    passed, nowhere = tests_passed(with_verdicts(table)), np.zeros(table["status"].shape, bool)
    passes = passed.get("monotonic", nowhere)
    if requirement.margin:
        passes = passes & (table["norm2"] < 1 - requirement.margin)
    elif requirement.allows_marginal and set(ERRORS) <= set(table):
        learns = table["error_final"] < _LEAST_FALL * table["error_initial"]
        passes = passes | (passed.get("never_grows", nowhere) & learns)
    if requirement.allows_transient:
        passes = passes | passed.get("converges", nowhere)
    if "robust_norm2" in table:
        passes = passes & (table["robust_norm2"] < 1 - requirement.margin)
    return np.asarray(passes & passed.get("robust", True) & (table["status"] == Status.OK))


def is_only_not_robust(table: Columns) -> np.ndarray:
    """Which rows fail the fourth condition, though nothing grows on the plant itself."""
    passed, nowhere = tests_passed(with_verdicts(table)), np.zeros(table["status"].shape, bool)
    nominal = passed.get("never_grows", passed.get("monotonic", nowhere))
    return np.asarray(nominal & ~passed.get("robust", ~nowhere) & (table["status"] == Status.OK))


def is_refuted(table: Columns) -> np.ndarray:
    """Which rows fail the third condition."""
    if "measured_bound" not in table:
        return np.zeros(table["status"].shape, bool)
    return (table["status"] == Status.OK) & ~tests_passed(with_verdicts(table))["measured_test"]


def is_only_refuted(table: Columns) -> np.ndarray:
    """Which rows the measurements refute, though the table shows no failure on the model.

    Such a row also fails on any band that covers the measurements, but that says less.
    """
    passed, refuted = tests_passed(with_verdicts(table)), is_refuted(table)
    for test in ("never_grows", "monotonic", "converges"):
        if test in passed:
            return np.asarray(refuted & passed[test])
    return refuted


def needs_errors(table: Columns) -> np.ndarray:
    """Which rows only their trials can decide, since their norm is 1."""
    passed, nowhere = tests_passed(with_verdicts(table)), np.zeros(table["status"].shape, bool)
    marginal = passed.get("never_grows", nowhere) & ~passed.get("monotonic", nowhere)
    return np.asarray(marginal & (table["status"] == Status.OK))


def worst_gain(table: Columns) -> np.ndarray:
    """The largest of ‖M‖₂, its bound over a band, and the peak on the measured response.

    A margin is 1 minus this.
    """
    on_model = np.maximum(table["norm2"], table.get("robust_norm2", 0))
    return np.maximum(on_model, table.get("measured_bound", 0))
