"""The answer of `tune`: the best safe design, or else the one that came nearest to being safe."""

import numpy as np

from ilcjax.findings.tuning import TuningFindings
from ilcjax.metrics.columns import COLUMNS
from ilcjax.metrics.notes import SLOW_LEARNING
from ilcjax.metrics.verdicts import learns_slowly, never_grows
from ilcjax.report.answer import Answer, Entry
from ilcjax.report.answers import entries
from ilcjax.report.answers.frequency import (
    MEASURED_GOVERNS,
    add_peak,
    add_tolerance,
    misfit_warnings,
)
from ilcjax.report.phrases import MEANINGS, assignments, at_values, number
from ilcjax.tuning.options import Options
from ilcjax.tuning.outcome import Tuning

_DIGITS = 6
# More values than this on their bounds are the samples of a tuned signal, and not worth listing.
_MOST_NAMED = 4
_SAME_SHARE = 0.999  # the constraints are not said to cost anything if they cost under 0.1%


def tuning_answer(findings: TuningFindings) -> Answer:
    """Put a tuning's findings into words."""
    result, view = findings.tuning, findings.frequencies
    answer = _tuned(findings) if result.feasible else _infeasible(result, findings.options)
    least = result.unconstrained_objective
    if least is not None and not (result.feasible and least > _SAME_SHARE * result.objective):
        answer.notes.append(
            f"The least {COLUMNS[findings.options.column].label} found is {number(least, _DIGITS)}"
            ", but the design that has it is not feasible on the finite trial."
        )
    if findings.interrupted:
        answer.warnings.append("the search was interrupted, so a better design may exist")
    if view is not None:
        is_known = result.limiting_status == "ok"
        norm_passes = bool(never_grows(np.array(result.limiting_norm2)))
        add_peak(answer, view, norm_passes if is_known else None)
        add_tolerance(answer, view)
        if view.refutation and norm_passes:
            answer.notes.append(MEASURED_GOVERNS)
        answer.warnings += misfit_warnings(view, result.feasible or None)
    entries.add_circumstances(answer, findings.circumstances)
    return answer


def _infeasible(result: Tuning, options: Options) -> Answer:
    demands = [_requirement(options)]
    if options.margin:
        demands.append(f"with ‖M‖₂ below {1 - options.margin:g}")
    if options.input_max:
        demands.append(f"with |u| within {options.input_max:g}")
    if result.robust_norm2 is not None:
        demands.append("robust over the error band")
    if result.measured_bound is not None:
        demands.append("and not refuted by the measured response")
    box = " and the whole box of uncertainty" if result.fresh_rows else ""
    verdict = (
        f"No feasible gain: none within the bounds was found to be {', '.join(demands)} "
        f"on {_samples(result)}{box}."
    )
    nearest = f"The nearest, which is not safe, is {assignments(result.nearest, _DIGITS)}"
    if result.rows > 1 or box:
        where = f"{result.failures:,} of the samples" if result.failures else "a plant in the box"
        nearest += f": it fails on {where}"
    answer = Answer([verdict, f"{nearest}."], unfavourable=True)
    _add_limits(answer, result, options)
    return answer


def _tuned(findings: TuningFindings) -> Answer:
    result, options = findings.tuning, findings.options
    norm = np.array(result.limiting_norm2)
    holds = "never grows" if _is_marginal(result) else f"is {_requirement(options)}"
    tried = _samples(result)
    if result.box_plants:
        tried += f", and on the {result.box_plants:,} plants that a search of the box tried"
    answer = Answer([f"Tuned: {assignments(result.nearest, _DIGITS)}.", f"It {holds} on {tried}."])
    entries.add_caveats(answer, result.rests_on, findings.frequencies)
    answer.table.append(_objective(result, options, findings.error_samples))
    _add_limits(answer, result, options)
    if result.fresh_rows:
        fresh = f"{result.fresh_failures:,} of {result.fresh_rows:,} samples from fresh draws fail"
        advice = "Set [tune] margin, or widen the uncertainty"
        if findings.unbounded:
            advice = f"A normal parameter's box ends at 3 standard deviations. {advice}"
        if result.fresh_failures:
            answer.warnings.append(f"{fresh}. {advice}")
        else:
            answer.notes.append(f"As a last check, {fresh}.")
    if 0 < len(findings.on_bounds) <= _MOST_NAMED:
        names = ", ".join(findings.on_bounds)
        answer.notes.append(f"On a bound: {names}. Wider bounds may give a better design.")
    if _is_marginal(result):
        answer.notes.append(f"It is {MEANINGS['marginal']}.")
    elif norm >= 1:
        answer.warnings.append("it is not monotonic, so it may move away from its limit first")
    elif learns_slowly(norm):
        answer.notes.append(SLOW_LEARNING)
    return answer


def _objective(result: Tuning, options: Options, error_samples: int | None) -> Entry:
    label, remark = COLUMNS[options.column].label, "the objective"
    if result.rows > 1:
        label, remark = f"{options.over} {label}", f"the objective, over {_samples(result)}"
    if options.minimises_error and error_samples:  # as RMS, like the other commands
        remark += f"; {entries.OUTPUT_UNITS}; ‖e‖₂ = {number(result.objective, _DIGITS)}"
        return Entry(label, f"{result.objective / error_samples**0.5:.3g} RMS", remark)
    if options.minimises_error:
        remark += f"; ‖e‖₂, {entries.OUTPUT_UNITS}"
    return Entry(label, number(result.objective, _DIGITS), remark)


def _add_limits(answer: Answer, result: Tuning, options: Options) -> None:
    """Add each constrained figure at its worst, and say on which plant the design is least safe."""
    if result.limiting_status != "ok":
        where = at_values(result.limiting)
        answer.verdict.append(f"The analysis ends with the status {result.limiting_status}{where}.")
        return
    answer.table.append(_norm_entry(result, options))
    if (robust := result.robust_norm2) is not None:
        label, most = f"largest {entries.ROBUST_LABEL}", 1 - options.margin
        answer.table.append(
            entries.limited(label, robust, _DIGITS, f"must be < {most:g}", robust < most)
        )
    if result.measured_bound is not None:
        answer.table.append(entries.of_measured_gain("largest", result.measured_bound, _DIGITS))
    if result.input_max is not None:
        limit = f"in the input's units; the limit is {options.input_max:g}"
        answer.table.append(Entry("largest |u|", f"{result.input_max:.6g}", limit))
    if result.limiting:
        answer.notes.append(f"The design is least safe{at_values(result.limiting)}.")


def _norm_entry(result: Tuning, options: Options) -> Entry:
    norm = result.limiting_norm2
    label = "largest ‖M‖₂" if result.feasible or options.monotonic else "‖M‖₂"
    if result.feasible and result.box_plants:
        label += " in the box"
    if options.margin:
        bound = 1 - options.margin
        return entries.limited(label, norm, _DIGITS, f"must be < {bound:g}", norm < bound)
    return entries.of_norm(label, norm, _DIGITS, options.monotonic and _is_marginal(result))


def _is_marginal(result: Tuning) -> bool:
    norm = np.array(result.limiting_norm2)
    return bool(result.feasible and norm >= 1 and never_grows(norm))


def _requirement(options: Options) -> str:
    return "monotonic" if options.monotonic else "convergent"


def _samples(result: Tuning) -> str:
    return {1: "the one sample", 2: "both samples"}.get(result.rows, f"all {result.rows:,} samples")
