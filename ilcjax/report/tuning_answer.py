"""A tuning's answer in words."""

import numpy as np

from ilcjax.findings.tuning import TuningFindings
from ilcjax.metrics.columns import COLUMNS
from ilcjax.metrics.notes import SLOW_LEARNING
from ilcjax.metrics.verdicts import learns_slowly, never_grows
from ilcjax.report.frequency_answer import frequency_answer
from ilcjax.report.phrases import MEANINGS, Sentence, assignments, number, plain, warning
from ilcjax.tuning.outcome import Options, Tuning


def tuning_answer(findings: TuningFindings) -> list[Sentence]:
    result, options = findings.tuning, findings.options
    safe = "monotonic" if options.monotonic else "convergent"
    lines = _tuned(result, options, safe) if result.feasible else _infeasible(result, safe)
    if findings.limiting_case:
        lines.append(Sentence(f"It is limited by {findings.limiting_case}."))
    lines += frequency_answer(findings.frequencies, result.feasible)
    return lines + plain(findings.circumstances.notes)


def _infeasible(result: Tuning, safe: str) -> list[Sentence]:
    verdict = (
        f"No feasible gain: none within the bounds was found to be {safe} "
        f"on all {result.rows:,} samples."
    )
    nearest = (
        f"The nearest, which is not safe, is {assignments(result.nearest, 6)}: it fails on "
        f"{result.failures:,}, and the worst ‖M‖₂ is {result.norm2:.6g}."
    )
    return [Sentence(verdict, "stressed"), Sentence(nearest)]


def _tuned(result: Tuning, options: Options, safe: str) -> list[Sentence]:
    marginal = result.norm2 >= 1 and never_grows(np.array(result.norm2))
    verdict = "It never grows on any of the" if marginal else f"It is {safe} on all"
    score = f"The {options.over} {COLUMNS[options.column].label} is {result.objective:.6g}."
    largest = f"the largest ‖M‖₂ is {number(result.norm2, 8)}"
    lines = [
        Sentence(f"Tuned: {assignments(result.nearest, 6)}."),
        Sentence(f"{score} {verdict} {result.rows:,} samples; {largest}."),
    ]
    if result.fresh_rows:
        fresh = f"{result.fresh_failures:,} of {result.fresh_rows:,} samples from fresh draws fail."
        advice = "Raise [sampling] draws, or widen the uncertainty, for a margin."
        lines.append(warning(f"{fresh} {advice}") if result.fresh_failures else Sentence(fresh))
    if marginal:
        lines.append(Sentence(f"It is {MEANINGS['marginal']}."))
    elif result.norm2 >= 1:
        lines.append(warning("it is not monotonic, so it may move away from its limit first."))
    elif learns_slowly(np.array(result.norm2)):
        lines.append(Sentence(SLOW_LEARNING))
    return lines
