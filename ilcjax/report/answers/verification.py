"""The answer of `verify`: a counterexample, a proof, or a search that found neither."""

import math

import numpy as np

from ilcjax.core.status import STATUS_WORDS, Status, explain
from ilcjax.findings.verification import Faulty, VerificationFindings
from ilcjax.metrics.notes import SLOW_LEARNING
from ilcjax.metrics.verdicts import learns_slowly, never_grows
from ilcjax.report.answer import Answer, Entry
from ilcjax.report.answers import claim, entries
from ilcjax.report.answers.frequency import (
    MEASURED_GOVERNS,
    add_peak,
    add_tolerance,
    misfit_warnings,
)
from ilcjax.report.phrases import assignments, at_values, listed, number, share
from ilcjax.verification.box import DEVIATIONS
from ilcjax.verification.outcome import CONFIDENCE

PLANT_FILE, MODEL_FILE = "reached_plant.mat", "reached_model.mat"
_DIGITS = 6


def verification_answer(findings: VerificationFindings) -> Answer:
    """Put a verification's findings into words."""
    result, view = findings.verification, findings.frequencies
    if result.safe:
        answer = _proof(findings) if findings.complete else _search(findings)
        entries.add_caveats(answer, result.rests_on, view)
        answer.notes += claim.grounds_of_band(findings)
        _add_limits_of_the_claim(answer, findings)
    else:
        answer = _counterexample(findings)
    if findings.design:
        answer.verdict.insert(1, f"Design: {assignments(findings.design, _DIGITS)}.")
    if result.robust_norm2 is not None and result.status == "ok":
        answer.notes += _on_the_reached_plant(findings)
    answer.verdict += [_fault(faulty, result.samples) for faulty in findings.faults]
    if learns_slowly(np.array(result.norm2)):
        answer.notes.append(SLOW_LEARNING)
    for name, value in findings.held.items():
        held = f"{name} is on a grid, so only {assignments({name: value}, _DIGITS)} was verified"
        advice = "" if name == "horizon" else "; to cover its range, make it uniform or list cases"
        answer.warnings.append(held + advice)
    if view is not None:
        norm_passes = bool(never_grows(np.array(result.norm2)))
        add_peak(answer, view, norm_passes if result.status == "ok" else None)
        add_tolerance(answer, view)
        answer.warnings += misfit_warnings(view, result.safe or findings.only_refuted)
    if result.draws:
        answer.table.append(_draws(findings))
    entries.add_circumstances(answer, findings.circumstances)
    return answer


def _counterexample(findings: VerificationFindings) -> Answer:
    result = findings.verification
    where = at_values(result.parameters, _DIGITS)
    answer = Answer([], unfavourable=True, table=_figures(findings, "‖M‖₂ of the worst plant"))
    if findings.only_refuted:
        answer.verdict.append(f"Not safe, as the measured response refutes it{where}.")
        answer.notes.append(MEASURED_GOVERNS)
        return answer
    if result.outcome == "unproven" and result.robust_norm2 is not None:
        why = entries.why_not_robust(result.robust_norm2, _DIGITS)
        answer.verdict.append(f"Not shown to be safe: {why}{where}.")
        if result.reached_norm2 is not None:
            reached = number(result.reached_norm2, _DIGITS)
            answer.verdict.append(f"The worst plant that was found in the band reaches {reached}.")
        return answer
    own, in_band = never_grows(np.array([result.norm2, result.reached_norm2 or 0]))
    if own and not in_band and result.reached_norm2 is not None:
        found = "the feedback loop is unstable"
        if math.isfinite(result.reached_norm2):
            found = f"‖M‖₂ is {number(result.reached_norm2, _DIGITS)}"
        answer.verdict.append(
            f"Not safe, by a counterexample: {found} on a plant of the error band{where}."
        )
        return answer
    if result.status == STATUS_WORDS[Status.UNCERTAIN_LOOP]:
        answer.verdict.append(f"Not shown to be safe: {explain(Status.UNCERTAIN_LOOP)[1]}{where}.")
    elif result.status == "ok":
        norm = number(result.norm2, _DIGITS)
        answer.verdict.append(f"Not safe, by a counterexample: ‖M‖₂ is {norm}{where}.")
    else:
        found = f"the status is {result.status}{where}"
        answer.verdict.append(f"Not safe, by a counterexample: {found}.")
    if result.status == "ok" and never_grows(np.array(result.norm2)):
        answer.notes.append(
            "Nothing grows there, but the simulated error does not fall either."
            if findings.simulates
            else "Nothing grows there, but the norm cannot tell slow learning from none. Set "
            "trials and a task.reference, and it counts as safe if the error falls."
        )
    if result.draws and findings.corners_decide and not findings.faults:
        answer.notes.append(f"{_affine(findings)}, so no plant in the box has a larger norm.")
    return answer


def _proof(findings: VerificationFindings) -> Answer:
    """Word a search that left nothing out. It is called a proof only if it rests on nothing."""
    cases = _on_every_case(findings)
    if findings.verification.robust_norm2 is not None:
        grounds = f"‖M‖₂ is below 1 over the whole error band{cases}"
        if findings.box.names:
            grounds += f", and for the whole box, as {_affine(findings)} for any error in the band"
    elif findings.box.names:
        grounds = f"{_affine(findings)}, so the corners decide for the whole box{cases}"
    elif findings.cases:
        grounds = f"no parameter is random, and it was analysed{cases}"
    else:
        grounds = "nothing in the study is uncertain, so this holds for its one plant only"
    if not findings.verification.rests_on:
        verdict = "Safe, with a proof"
    elif findings.circumstances.has_measured_response:
        verdict = "Safe on the fitted model and the measured response"
    else:
        verdict = "Safe on the model"
    return Answer([f"{verdict}: {grounds}."], table=_figures(findings, "largest ‖M‖₂"))


def _search(findings: VerificationFindings) -> Answer:
    result = findings.verification
    searched = f"a search of {result.samples:,} plants{_on_every_case(findings)}"
    answer = Answer([f"Safe as far as was searched: {searched} found no counterexample."])
    answer.table = _figures(findings, "largest ‖M‖₂ found")
    if result.robust_norm2 is not None:
        names = findings.box.names
        answer.verdict.append(
            "Proved: the whole error band, around each of those plants. Only searched: the "
            f"range{'s' * (len(names) > 1)} of {listed(names)}."
        )
    if findings.not_affine:
        why = f"M was not shown to be affine in {listed(findings.not_affine)}"
    elif findings.corners_decide:
        why = "the corners prove that nothing grows, but not that the error falls"
    else:
        why = "the box has too many corners to try them all"
    if not result.rests_on:  # otherwise the caveat says why it is none
        answer.notes.append(f"This is not a proof: {why}.")
    return answer


def _add_limits_of_the_claim(answer: Answer, findings: VerificationFindings) -> None:
    """For a safe design: where it is least safe, and what the verdict does not cover."""
    result = findings.verification
    if result.parameters:
        answer.verdict.append(f"Worst plant: {assignments(result.parameters, _DIGITS)}.")
    if result.norm2 >= 1:
        answer.notes.append(
            "A norm of 1 means that nothing grows, but some components may never be learned. "
            "The simulated error falls on every plant that was tried."
        )
    if result.share_outside:
        answer.notes.append(
            f"The box reaches ±{DEVIATIONS} standard deviations of a normal parameter. Nothing is "
            f"claimed for the {_at_most(result.share_outside)} of the draws that lie outside it."
        )


def _figures(findings: VerificationFindings, norm_label: str) -> list[Entry]:
    result = findings.verification
    table = [entries.of_norm(norm_label, result.norm2, _DIGITS, result.safe and result.norm2 >= 1)]
    if result.status != "ok":  # a norm below 1 would then not make the plant safe
        table = [table[0]._replace(remark=f"its status is {result.status}")]
    if result.robust_norm2 is not None:
        table[0] = table[0]._replace(label="‖M‖₂ of the worst plant")
        table.append(entries.of_robust_norm("its", result.robust_norm2, _DIGITS))
    if result.reached_norm2 is not None:
        table.append(_reached_entry(result.reached_norm2, result.robust_norm2 or 0))
    if result.measured_bound is not None:
        table.append(entries.of_measured_gain("largest", result.measured_bound, _DIGITS))
    return table


def _reached_entry(reached: float, bound: float) -> Entry:
    label = "‖M‖₂ reached in the band"
    if math.isinf(reached):
        return Entry(label, "unbounded", "on a concrete plant, whose loop is unstable")
    remark = "on a concrete plant"
    if 0 < reached <= bound < math.inf:
        gap = bound / reached - 1
        remark += f"; the bound is {share(round(gap, 4)) if gap > 1e-4 else 'under 0.01%'} higher"
    return Entry(label, number(reached, _DIGITS), remark)


def _on_the_reached_plant(findings: VerificationFindings) -> list[str]:
    """Say what the written plant is, and how to run the design on it."""
    result = findings.verification
    plant = result.reached_plant
    if findings.subject.band is None:
        return []
    if plant is None:
        return ["No plant of the band could be analysed, so there is only the upper bound."]
    what, steps = "a sampled plant of the band", ["[uncertainty]"]
    if plant.closed_loop:
        what = "a closed loop of the band, from the learned signal to the output"
        steps.append("[controller]")
    elif findings.subject.band_in_loop:
        what += ", without its controller"
    model = f', and [model] likewise with "{MODEL_FILE}"' if plant.model else ""
    # The file may respond sooner than the plant does, so the shift is stated.
    settings = {**findings.design, "shift": result.shift}
    # Those of the worst plant's values that only its [plant] read can no longer be set.
    own = {name: value for name, value in result.parameters.items() if name != "plant"}
    rest = f" If anything else in it reads {assignments(own, 12)}, set that too." if own else ""
    outcome = "that the loop is unstable" if plant.unstable else "its norm"
    return [
        f"{PLANT_FILE} is {what}. To see {outcome}, copy the study, make [plant] "
        f'type = "state-space" with file = "{PLANT_FILE}"{model}, remove any '
        f"{' and '.join(steps)}, and run it with {assignments(settings, 12)}.{rest}"
    ]


def _draws(findings: VerificationFindings) -> Entry:
    result, remark = findings.verification, ""
    if result.safe and not findings.complete:
        assert result.failure_rate is not None
        rate = _at_most(result.failure_rate)
        remark = f"so at most {rate} of plants fail, with {CONFIDENCE:.0%} confidence"
    elif not result.safe and not result.failures:
        remark = "so a sweep could easily miss the counterexample"
    return Entry("random draws that fail", f"{result.failures:,} of {result.draws:,}", remark)


def _fault(faulty: Faulty, samples: int) -> str:
    cause = explain(faulty.status, faulty.detail)[1]
    example = f", as at {assignments(faulty.example, _DIGITS)}" if faulty.example else ""
    share = f" on {faulty.plants:,} of the {samples:,} plants tried" if samples > 1 else ""
    return f"The status is {STATUS_WORDS[faulty.status]}{share}{example}: {cause}."


def _affine(findings: VerificationFindings) -> str:
    names = findings.box.names
    return f"M is affine in {'each of ' if len(names) > 1 else ''}{listed(names)}"


def _on_every_case(findings: VerificationFindings) -> str:
    return f" on every {' and '.join(findings.cases)}" if findings.cases else ""


def _at_most(share: float) -> str:
    """Write a share as a percentage of two digits, rounded up to claim no more than is known."""
    unit = 10.0 ** (math.floor(math.log10(100 * share)) - 1)
    return f"{math.ceil(100 * share / unit) * unit:.3g}%"
