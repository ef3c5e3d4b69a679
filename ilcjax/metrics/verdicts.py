"""From numbers to verdicts. A row gets a verdict only if confirmed numbers prove it.

Learning converges if ρ(M) < 1, and is monotonic if ‖M‖₂ < 1. As ρ ≤ ‖M‖₂, the second implies the
first. A number that could not be confirmed is NaN, and every comparison with NaN is false, so it
proves nothing either way: the region is then "unknown".

`with_verdicts` is the one rule. It serves fresh evidence (see `first_pass.py`) and stored tables
alike, which may hold any few of the columns.
"""

from collections.abc import Mapping

import numpy as np

from ilcjax.analysis import tolerances
from ilcjax.analysis.results import Need, Proof
from ilcjax.core.status import LOOP_FAULTS, Status
from ilcjax.metrics import columns
from ilcjax.metrics.columns import ASYMPTOTIC, DIVERGENT, MARGINAL, MONOTONIC, UNKNOWN, Columns

# A float32 norm that is nearer to 1 than this is computed again in float64.
_SINGLE_GAP = 1e-3
# An unstable loop or inverse still has true errors and norms, which show how bad it is.
_STILL_COMPUTED = (Status.OK, *LOOP_FAULTS, Status.UNSTABLE_INVERSE)


def with_verdicts(
    table: Columns, norm_status: np.ndarray | None = None, rho_status: np.ndarray | int = Proof.NONE
) -> Columns:
    """The table with those of `monotonic`, `converges` and `region` that follow from it.

    The two statuses are fresh evidence. They are not read from the table, where a user's
    parameter may have such a name.
    """
    found = dict(table)
    if "region" in found:
        monotonic = found.setdefault("monotonic", found["region"] == MONOTONIC)
        found.setdefault("converges", monotonic | (found["region"] == ASYMPTOTIC))
        return found
    rho = found.get("rho", np.array(np.nan))
    if norm_status is not None:
        found.setdefault("monotonic", (norm_status == Proof.BELOW_ONE) & ~(rho >= 1))
    elif "norm2" in found:
        found.setdefault("monotonic", (found["norm2"] < 1) & ~(rho >= 1))
    if "rho" in found:
        is_proven = found.get("monotonic", False) | (rho_status == Proof.BELOW_ONE)
        found.setdefault("converges", (rho < 1) | is_proven)
    if {"rho", "monotonic"} <= set(found):
        regions = {
            MONOTONIC: found["monotonic"],
            MARGINAL: np.abs(rho - 1) <= tolerances.MARGINAL,
            ASYMPTOTIC: found["converges"],
            DIVERGENT: (rho > 1) | (rho_status == Proof.ABOVE_ONE),
        }
        codes = [np.int8(code) for code in regions]
        found["region"] = np.select(list(regions.values()), codes, np.int8(UNKNOWN))
    return found


def tests_passed(table: Columns) -> Columns:
    """Which rows pass each test that a table with verdicts can show, by the name of the test."""
    passed = {}
    for name, threshold in columns.THRESHOLDS.items():
        # A column of numbers under a verdict's name is a user's parameter.
        is_flag = threshold.verdict in table and np.asarray(table[threshold.verdict]).dtype == bool
        if is_flag and threshold.verdict in columns.COLUMNS:
            passed[threshold.verdict] = table[threshold.verdict]
        elif name in table:
            passed[threshold.verdict] = table[name] < 1
    if "measured_bound" in table:  # a gain of exactly 1, as at 0 Hz in a loop, refutes nothing
        # The response of an unstable loop looks harmless.
        is_stable = ~np.isin(table.get("status", Status.OK), LOOP_FAULTS)
        passed["measured_test"] = never_grows(table["measured_bound"]) & is_stable
    if "never_grows" in table:
        passed["never_grows"] = table["never_grows"]
    elif "norm2" in table:
        passed["never_grows"] = never_grows(table["norm2"]) | passed["monotonic"]
    return passed


def never_grows(norm: np.ndarray) -> np.ndarray:
    return norm <= 1 + tolerances.MARGINAL


def learns_slowly(norm: np.ndarray) -> np.ndarray:
    """Whether this norm is so near 1 that only a theorem shows it to be below."""
    return (norm < 1) & (norm >= tolerances.tolerances(float).just_below_one)


def still_grows(table: Mapping[str, object]) -> np.ndarray:
    """Whether the error was at its peak in the last trial."""
    first, peak, last = (
        np.asarray(table.get(name, np.nan))
        for name in ("error_initial", "error_peak", "error_final")
    )
    return (last >= peak) & (peak > first)


def unconfirmed(found: Columns, single: bool) -> np.ndarray:
    """The rows whose evidence a more careful computation may settle."""
    redo = _lacks_norm(found)
    if single and "norm2" in found:
        norm = found["norm2"]
        disagrees = (norm < 1) != (found["norm_status"] == Proof.BELOW_ONE)
        redo |= disagrees | ~(np.abs(norm - 1) > _SINGLE_GAP) | np.isinf(norm)
    if single:
        redo |= found["undetermined"] | found.get("trials_overflow", False)
    return redo & (found["fault"] == 0)


def apply_theorem(found: Columns) -> None:
    """Correct the norms of the rows that the law's structure proves to be below 1."""
    proven = found["shrinks"]
    found["norm_status"][proven] = Proof.BELOW_ONE
    if "norm2" in found:
        norm = found["norm2"]
        norm[proven & (norm == 1)] = np.nextafter(1, 0)
        norm[proven & (norm > 1)] = np.nan


def conclude(found: Columns, wanted: tuple[str, ...]) -> Columns:
    """Draw the verdicts, set `status`, and withhold every figure that it does not support."""
    fault = found["fault"]
    sound = fault == Status.OK
    evidence = {
        name: np.where(sound, found.get(name, np.nan), np.nan)
        for name in ("rho", "rho_bound", "norm2")
    }
    statuses = [
        np.where(sound, found.get(name, Proof.NONE), Proof.NONE)
        for name in ("norm_status", "rho_status")
    ]
    table = found | with_verdicts(evidence, *statuses)
    table["never_grows"] = tests_passed(table)["never_grows"]
    bound = found.get("robust_norm2", table["norm2"])  # without a band there is only the plant
    table["robust_norm2"] = np.where(sound | np.isinf(bound), bound, np.nan)
    table["robust"] = table["robust_norm2"] < 1

    overflowed = np.isinf(table["norm2"]) | found.get("trials_overflow", False)
    for column in columns.named(wanted):
        if column.may_overflow:
            overflowed |= ~np.isfinite(table[column.name])
    undetermined = found.get("undetermined", False) & ~overflowed
    unsure = undetermined | _lacks_norm(found) | _is_withheld(table, wanted)
    status = np.select(
        [~sound, overflowed, unsure], [fault, Status.OVERFLOW, Status.ILL_CONDITIONED], Status.OK
    )

    result, computed = {}, np.isin(fault, _STILL_COMPUTED)
    for name in wanted:
        column, values = columns.COLUMNS[name], table[name]
        if column.kind == "count":
            values = np.where(computed, values, -1).astype(np.int64)
        elif column.kind == "number" and column.source != "verdicts":
            known = computed & ~(undetermined & (column.source == "map"))
            known &= table["converges"] | (not column.only_if_converging)
            values = np.where(known, values, np.nan)
        result[name] = values
    return result | {"status": status.astype(np.int8)}


def _lacks_norm(found: Columns) -> np.ndarray:
    """Whether a norm, or its test against 1, was computed but could not be confirmed."""
    lacking = np.zeros(len(found["fault"]), bool)
    if "norm2" in found:
        lacking |= np.isnan(found["norm2"])
    if "norm_status" in found:
        lacking |= found["norm_status"] == Proof.NONE
    return lacking


def _is_withheld(table: Columns, wanted: tuple[str, ...]) -> np.ndarray:
    """Whether something that the wanted columns rest on could not be confirmed."""
    unsure = np.zeros(len(table["region"]), bool)
    if Need.RADIUS_TEST in columns.needs_of(c.name for c in columns.named(wanted, "verdicts")):
        unsure |= table["region"] == UNKNOWN
    for column in columns.named(wanted):
        if column.confirms_itself:
            unsure |= np.isnan(table[column.name])
        if column.only_if_converging:
            unsure |= table["converges"] & ~np.isfinite(table[column.name])
    return unsure
