"""From figures to verdicts. A row gets no verdict that its figures did not earn."""

from typing import Any

import numpy as np

from ilcjax.analysis import tolerances
from ilcjax.core.status import Status
from ilcjax.metrics import columns
from ilcjax.metrics.columns import ASYMPTOTIC, DIVERGENT, MARGINAL, MONOTONIC, UNKNOWN

Columns = dict[str, np.ndarray]

# Past this gap from 1, float32's error in the norm cannot matter to anyone reading it.
_SINGLE_GAP = 1e-3
_LEAST_FALL = 0.999


def doubtful(found: Columns, single: bool) -> np.ndarray:
    """The rows whose figures a more careful pass may settle."""
    doubt = np.zeros(len(found["fault"]), bool)
    for name in ("norm2", "margin"):
        if name in found:
            doubt |= np.isnan(found[name])
    if single and "norm2" in found:
        norm = found["norm2"]
        doubt |= ~(np.abs(norm - 1) > _SINGLE_GAP) | ((norm < 1) != (found["margin"] > 0))
        doubt |= np.isinf(norm)
    if single and "undetermined" in found:
        doubt |= found["undetermined"]
    if single and "error_peak" in found:
        doubt |= ~np.isfinite(found["error_peak"])
    return doubt & (found["fault"] == 0)


def apply_theorem(found: Columns) -> None:
    """Where `shrinks` proves the norm below 1, it is so however near to 1 it was computed."""
    proven = found["shrinks"]
    found["margin"][proven] = 1
    if "norm2" in found:
        norm = found["norm2"]
        norm[proven & (norm == 1)] = np.nextafter(1, 0)
        norm[proven & (norm > 1)] = np.nan


def never_grows(norm: np.ndarray) -> np.ndarray:
    return norm <= 1 + tolerances.MARGINAL


def is_safe(table: Columns) -> np.ndarray:
    """Monotonic; or it never grows, and its error falls, as it would not with a gain of zero."""
    norm = table.get("norm2", np.full(table["status"].shape, np.nan))
    safe = table.get("monotonic", norm < 1)
    if not {"error_initial", "error_final"} <= set(table):
        return safe
    learns = table["error_final"] < _LEAST_FALL * table["error_initial"]
    return safe | (table.get("never_grows", never_grows(norm)) & learns)


def learns_slowly(norm: np.ndarray) -> np.ndarray:
    """Whether only a theorem shows this norm to be below 1."""
    return (norm < 1) & (norm >= tolerances.tolerances(float).just_below_one)


def classify(
    rho: np.ndarray, converges: np.ndarray, monotonic: np.ndarray, diverges: Any = False
) -> np.ndarray:
    conditions = [
        monotonic,
        np.abs(rho - 1) <= tolerances.MARGINAL,
        converges,
        (rho > 1) | diverges,
    ]
    regions = [MONOTONIC, MARGINAL, ASYMPTOTIC, DIVERGENT]
    return np.select(conditions, [np.int8(region) for region in regions], np.int8(UNKNOWN))


def conclude(found: Columns, wanted: tuple[str, ...]) -> Columns:
    """The wanted columns and `status`. Regions and statuses are codes, and a missing count is −1.

    `proof`, if present, is a proven verdict on rho: 1 for below 1, −1 for above.
    """
    fault = found["fault"]
    missing = np.full(len(fault), np.nan)
    rho, margin = found.get("rho", missing), found.get("margin", missing)
    proof = found.get("proof", np.zeros(len(fault), np.int8))
    sound = fault == Status.OK
    monotonic = sound & (margin > 0) & ~(rho >= 1)
    converges = sound & ((rho < 1) | monotonic | (proof > 0))
    region = classify(np.where(sound, rho, np.nan), converges, monotonic, sound & (proof < 0))
    table = found | {"rho": rho, "converges": converges, "monotonic": monotonic, "region": region}
    table["never_grows"] = monotonic | (sound & never_grows(found.get("norm2", missing)))
    if "error_limit" in wanted:
        table["error_limit"] = np.where(converges, found["error_limit"], np.nan)

    overflowed = np.zeros(len(fault), bool)
    if "norm2" in found:
        overflowed |= np.isinf(found["norm2"])
    for name in {"norm1", "norm_inf", "error_peak", "power_peak"} & set(found):
        overflowed |= ~np.isfinite(found[name])
    unsure = (region == UNKNOWN) & bool({"rho", "converges", "region"} & set(wanted))
    for name in ({"margin", "norm2"} | {"rho_bound", "frequency_bound"} & set(wanted)) & set(found):
        unsure |= np.isnan(found[name])
    undetermined = found.get("undetermined", ~np.ones(len(fault), bool)) & ~overflowed
    unsure |= undetermined
    if "error_limit" in wanted:
        unsure |= converges & ~np.isfinite(table["error_limit"])
    status = np.select(
        [~sound, overflowed, unsure], [fault, Status.OVERFLOW, Status.ILL_CONDITIONED], Status.OK
    )
    # An unstable loop or inverse still has true figures, which show how bad it is.
    has_figures = sound | (fault == Status.UNSTABLE_LOOP) | (fault == Status.UNSTABLE_INVERSE)
    result = {}
    for name in wanted:
        if name in columns.COUNTS:
            result[name] = np.where(has_figures, table[name], -1).astype(np.int64)
        elif table[name].dtype.kind == "f":
            known = sound if name in columns.SPECTRAL else has_figures
            known = known & ~(undetermined & (name in columns.OTHERS))
            result[name] = np.where(known, table[name], np.nan)
        else:
            result[name] = table[name]
    return result | {"status": status.astype(np.int8)}
