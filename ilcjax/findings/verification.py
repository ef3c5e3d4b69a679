"""What is reported of a verification, as plain data that `report/` puts in words and pictures."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ilcjax.core.status import Status
from ilcjax.engine.circumstances import Circumstances
from ilcjax.findings.frequencies import FrequencyView
from ilcjax.metrics import safety
from ilcjax.verification.box import UncertaintyBox
from ilcjax.verification.outcome import Evidence, Subject, Verification


class Profile(NamedTuple):
    """The norm along one parameter, with the others as on the worst plant.

    With an error band it is the robust norm, which decides.
    """

    name: str
    logarithmic: bool
    values: np.ndarray
    norms: np.ndarray
    is_ok: np.ndarray  # where the status is ok


class Faulty(NamedTuple):
    """The plants with one status other than ok, and the first of them."""

    status: Status
    detail: int
    plants: int
    example: dict[str, float | str]


class VerificationFindings(NamedTuple):
    """The verification, and what explains it.

    Attributes:
        design: The part of the design that is worth printing.
        held: The plant's parameters that are on a grid, and so were not searched.
        cases: How many plants and cases there are, by the name of each axis that has several.
        not_affine, corners_decide, complete: As in `Evidence`.
        only_refuted: Whether the worst plant fails only at its measured frequency points.
        simulates: Whether the problem sets a number of trials.
        faults: The plants whose status is not ok, by status.
        profiles: The norm along each parameter through the worst plant.
        by_case: The worst of each plant and case, with its norm, if there are several.
        subject: The worst plant's trial and band.
    """

    verification: Verification
    design: dict[str, object]
    held: dict[str, object]
    box: UncertaintyBox
    cases: dict[str, int]
    not_affine: list[str]
    corners_decide: bool
    complete: bool
    only_refuted: bool
    simulates: bool
    faults: list[Faulty]
    profiles: list[Profile]
    by_case: list[tuple[dict[str, float | str], float, Status]]
    circumstances: Circumstances
    frequencies: FrequencyView | None
    subject: Subject


def of_verification(
    evidence: Evidence,
    shown: Collection[str],
    held: Collection[str],
    frequencies: FrequencyView | None,
) -> VerificationFindings:
    """Reduce a verification's evidence to what is reported.

    Args:
        evidence: All the plants that were analysed, and the verdict.
        shown: The parameters to print as the design.
        held: The plant's parameters that are on a grid.
        frequencies: The worst plant's gain over frequency, if it was computed.

    Returns:
        The findings.
    """
    samples, design = evidence.samples, evidence.verification.design
    table, box, space = samples.table, samples.box, evidence.space
    statuses, norms = table["status"], table["norm2"]

    def plant(row: int) -> dict[str, float | str]:
        return space.labelled({name: table[name][row].item() for name in space.swept})

    faults = []
    for status in map(Status, np.unique(statuses[statuses != Status.OK])):
        rows = np.flatnonzero(statuses == status)
        faults.append(Faulty(status, int(table["detail"][rows[0]]), len(rows), plant(rows[0])))
    drawn = norms if evidence.verification.robust_norm2 is None else table["robust_norm2"]
    profiles = [
        Profile(n, box.is_logarithmic(n), table[n][rows], drawn[rows], statuses[rows] == Status.OK)
        for n, rows in zip(box.names, evidence.scans)
    ]
    worst_rows = samples.worst_by_scenario() if samples.scenario_count > 1 else []
    # A refutation is certain, so it says more than a bound over the band that fails too.
    refuted = safety.is_refuted(table) & safety.is_only_not_robust(table)
    refuted |= safety.is_only_refuted(table)
    verification = evidence.verification
    if frequencies and (least := frequencies.least_tolerance):
        verification = dataclasses.replace(
            verification, tolerated_error=least.error, tolerated_error_frequency=least.frequency
        )
    return VerificationFindings(
        verification,
        {name: value for name, value in design.items() if name in shown and name not in held},
        {name: design[name] for name in held},
        box,
        {name: axis.count for name, axis in space.cases.items() if axis.count > 1},
        evidence.not_affine,
        evidence.corners_decide,
        evidence.complete,
        bool(refuted[evidence.worst]),
        evidence.simulates,
        faults,
        profiles,
        [(plant(row), float(norms[row]), Status(statuses[row])) for row in worst_rows],
        evidence.circumstances,
        frequencies,
        evidence.subject,
    )
