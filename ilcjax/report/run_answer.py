"""One sample's answer in words."""

import math
from collections.abc import Mapping

import numpy as np

from ilcjax.core.status import STATUS_WORDS, explain
from ilcjax.findings.frequencies import FrequencyView
from ilcjax.metrics import columns
from ilcjax.metrics.column import Row
from ilcjax.metrics.verdicts import still_grows
from ilcjax.plants.margins import Margins
from ilcjax.report.phrases import (
    MEANINGS,
    Sentence,
    assignments,
    frequency,
    plain,
    warning,
    with_caveat,
)


def run_answer(
    row: Row,
    refuted: bool,
    rests_on: tuple[str, ...],
    view: FrequencyView | None,
    doubts: list[str],
    notes: list[str],
) -> list[Sentence]:
    """`refuted` says whether only measured lines speak against it. `doubts` become warnings."""
    lines, told = [], {"status"}
    if "region" in row:
        lines.append(f"{str(row['region']).capitalize()}: {MEANINGS[str(row['region'])]}.")
        told |= {"region", "converges", "monotonic"}
    untold = {name: value for name, value in row.items() if name not in told and value is not None}
    of_trials = {column.name for column in columns.named(untold, "trials")}
    for names in (set(untold) - of_trials, of_trials):
        if names:
            lines.append(assignments({n: untold[n] for n in untold if n in names}, 6) + ".")
    if still_grows(row):
        lines.append("The error is still growing in the last trial, so its peak may be far higher.")
    if lines and not refuted and row.get("region") not in ("divergent", "unknown"):
        lines[0] = with_caveat(lines[0], rests_on, view)
    answer = plain(lines)
    if refuted:
        verdict = "Not safe: the measured lines refute this design. On the fitted model alone:"
        answer.insert(0, Sentence(verdict, "stressed"))
    if code := STATUS_WORDS.index(str(row["status"])):
        answer.append(warning(f"status {row['status']}: {explain(code)[1]}."))
    answer += [warning(f"{doubt}.") for doubt in doubts]
    return [*answer, *plain(notes)]


def of_coefficients(theta: Mapping[str, np.ndarray]) -> str:
    values = {name: value.item() if value.size == 1 else value for name, value in theta.items()}
    return f"Learned coefficients: {assignments(values, 6)}."


def of_margins(margins: Margins, dt: float | None) -> str:
    crossover, phase_margin, peak, at = margins
    decibels = 20 * math.log10(peak) if peak > 0 else -math.inf
    sensitivity = f"peak sensitivity {peak:.3g} ({decibels:.1f} dB) at {frequency(at, dt)}"
    if crossover is None:
        return f"Feedback loop: {sensitivity}."
    return (
        f"Feedback loop: crossover {frequency(crossover, dt)}, "
        f"phase margin {phase_margin:.3g} degrees, {sensitivity}."
    )
