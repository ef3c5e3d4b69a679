"""A verification's answer in words."""

import math

import numpy as np

from ilcjax.core.status import STATUS_WORDS, explain
from ilcjax.findings.verification import Faulty, VerificationFindings
from ilcjax.metrics.notes import SLOW_LEARNING
from ilcjax.metrics.verdicts import learns_slowly, never_grows
from ilcjax.report.frequency_answer import frequency_answer
from ilcjax.report.phrases import Sentence, assignments, listed, number, plain, warning
from ilcjax.verification.box import DEVIATIONS
from ilcjax.verification.outcome import CONFIDENCE

_DIGITS = 6


def verification_answer(findings: VerificationFindings) -> list[Sentence]:
    result = findings.verification
    verdicts = {"counterexample": _counterexample, "proof": _proof, "search": _search}
    lines = [Sentence(f"Design: {assignments(findings.design, _DIGITS)}.")] * bool(findings.design)
    lines += verdicts[result.outcome](findings)
    lines += [Sentence(_fault(faulty, result.samples), "stressed") for faulty in findings.faults]
    if result.safe and result.norm2 >= 1:
        slow = "A norm of 1 means that nothing grows, but some components may never be learned."
        lines.append(Sentence(f"{slow} The simulated error falls on every plant that was tried."))
    elif learns_slowly(np.array(result.norm2)):
        lines.append(Sentence(SLOW_LEARNING))
    if result.safe and result.share_outside:
        reach = f"The box reaches ±{DEVIATIONS} standard deviations of a normal parameter"
        outside = f"{_at_most(result.share_outside)} of the draws that lie outside it"
        lines.append(Sentence(f"{reach}. Nothing is claimed for the {outside}."))
    for name, value in findings.held.items():
        held = f"{name} is on a grid, so only {assignments({name: value}, _DIGITS)} was verified"
        advice = "" if name == "horizon" else "; to cover its range, make it uniform or list cases"
        lines.append(warning(f"{held}{advice}."))
    lines += frequency_answer(findings.frequencies, result.safe)
    return lines + plain(findings.circumstances.notes)


def _counterexample(findings: VerificationFindings) -> list[Sentence]:
    result = findings.verification
    norm = f"‖M‖₂ is {number(result.norm2, _DIGITS)}"
    if result.status == "ok":
        lines = [Sentence(f"Not safe, by a counterexample: {norm}{_where(findings)}.", "stressed")]
    else:
        found = f"the status is {result.status}{_where(findings)}"
        also = "‖M‖₂ is not known" if math.isnan(result.norm2) else norm
        lines = [Sentence(f"Not safe, by a counterexample: {found}, and {also}.", "stressed")]
    if result.status == "ok" and never_grows(np.array(result.norm2)):
        why = (
            "Nothing grows there, but the simulated error does not fall either."
            if findings.simulates
            else "Nothing grows there, but the norm cannot tell slow learning from none. Set "
            "trials and a task.reference, and it counts as safe if the error falls."
        )
        lines.append(Sentence(why))
    if result.failures:
        lines.append(Sentence(f"It fails on {result.failures:,} of {result.draws:,} random draws."))
    elif result.draws:
        rare = f"None of {result.draws:,} random draws fails, so a sweep could easily miss this."
        lines.append(Sentence(rare))
    if result.draws and findings.corners_decide and not findings.faults:
        lines.append(Sentence(f"{_affine(findings)}, so no plant in the box has a larger norm."))
    return lines


def _proof(findings: VerificationFindings) -> list[Sentence]:
    if findings.box.names:
        grounds = f"{_affine(findings)}, so the corners decide for the whole box{_on(findings)}"
    elif findings.cases:
        grounds = f"no parameter is random, and it was analysed{_on(findings)}"
    else:
        grounds = "nothing in the study is uncertain, so this holds for its one plant only"
    return [Sentence(f"Safe, with a proof: {grounds}."), _largest(findings, "")]


def _search(findings: VerificationFindings) -> list[Sentence]:
    result = findings.verification
    assert result.failure_rate is not None
    verdict = f"a search of {result.samples:,} plants{_on(findings)} found no counterexample"
    rate = (
        f"None of {result.draws:,} independent random draws fails, which rules out a failure rate "
        f"above {_at_most(result.failure_rate)}, with {CONFIDENCE:.0%} confidence."
    )
    if findings.not_affine:
        why = f"M was not shown to be affine in {listed(findings.not_affine)}"
    elif findings.corners_decide:
        why = "the corners prove that nothing grows, but not that the error falls"
    else:
        why = "the box has too many corners to try them all"
    return [
        Sentence(f"Safe as far as was searched: {verdict}."),
        _largest(findings, " found"),
        Sentence(rate),
        Sentence(f"This is not a proof: {why}."),
    ]


def _largest(findings: VerificationFindings, found: str) -> Sentence:
    norm = number(findings.verification.norm2, _DIGITS)
    return Sentence(f"The largest ‖M‖₂{found} is {norm}{_where(findings)}.")


def _fault(faulty: Faulty, samples: int) -> str:
    cause = explain(faulty.status, faulty.detail)[1]
    example = f", as at {assignments(faulty.example, _DIGITS)}" if faulty.example else ""
    share = f" on {faulty.plants:,} of the {samples:,} plants tried" if samples > 1 else ""
    return f"The status is {STATUS_WORDS[faulty.status]}{share}{example}: {cause}."


def _affine(findings: VerificationFindings) -> str:
    names = findings.box.names
    return f"M is affine in {'each of ' * (len(names) > 1)}{listed(names)}"


def _where(findings: VerificationFindings) -> str:
    values = findings.verification.parameters
    return f" at {assignments(values, _DIGITS)}" if values else ""


def _on(findings: VerificationFindings) -> str:
    return f" on every {' and '.join(findings.cases)}" if findings.cases else ""


def _at_most(share: float) -> str:
    """As a percentage of two digits. It is rounded up, so as to claim no more than is known."""
    unit = 10.0 ** (math.floor(math.log10(100 * share)) - 1)
    return f"{math.ceil(100 * share / unit) * unit:.3g}%"
