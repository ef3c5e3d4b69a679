"""What a reviewer needs to know of a verification: what is claimed, and on what assumptions."""

from ilcjax.findings.verification import VerificationFindings
from ilcjax.metrics.notes import FIT, OWN_MODEL
from ilcjax.report.answers.entries import map_note
from ilcjax.report.phrases import assignments, counted, listed

_DIGITS = 6
_BAND_FROM_DATA = (
    "The bound over the band from the measurements holds for the machine only if the "
    "machine lies in that band: it is linear, it has not changed since, its noise was within three "
    "standard deviations, and no resonance lies wholly between two measured frequencies."
)


def band_formula(findings: VerificationFindings) -> str:
    """Return the plants of the error band, as in "P·(I + W·Δ)"."""
    band = findings.subject.band
    assert band is not None
    centre = "G" if band.of == "loop" else "P"
    return f"{centre}·(I + W·Δ)" if band.is_relative else f"{centre} + W·Δ"


def grounds_of_band(findings: VerificationFindings) -> list[str]:
    """Return a sentence on what a proof over a band rests on, if the band is not the user's."""
    return [_BAND_FROM_DATA] if findings.subject.band_from_data else []


def coverage(findings: VerificationFindings) -> list[tuple[str, str]]:
    """Return each source of uncertainty, and how far the verification covers it."""
    result, rows = findings.verification, []
    if result.robust_norm2 is not None:
        how = (
            "Proved"
            if findings.complete or not findings.box.names
            else "Proved on each plant tried"
        )
        if not result.robust_norm2 < 1:
            how = "Fails" if result.outcome == "counterexample" else "Not proved"
        rows.append(("The error band", how))
    for name in findings.box.names:
        how = f"Searched, on {counted(result.samples, 'plant')}: evidence, but no proof"
        rows.append((f"The range of {name}", "Proved by its ends" if findings.complete else how))
    rows += [(f"The {count} {name}s", "Each analysed") for name, count in findings.cases.items()]
    rows += [
        (f"The grid of {name}", f"Not covered: only {assignments({name: value}, _DIGITS)}")
        for name, value in findings.held.items()
    ]
    return rows


def assumptions(findings: VerificationFindings) -> list[str]:
    """Return all that the verdict takes for granted, as sentences."""
    result, given, subject = findings.verification, findings.circumstances, findings.subject
    horizon, outputs, inputs = subject.shape
    step = f" of {given.dt:g} s" if given.dt else ""
    found = [
        f"A trial has {counted(horizon, 'sample')}{step}, {counted(inputs, 'input')} and "
        f"{counted(outputs, 'output')}. Nothing is claimed for another length.",
        f"{map_note(given.shift, given.domain)} With ‖M‖₂ below 1, that signal's 2-norm falls in "
        "every trial. This sets no limit on the input or on the final error.",
        "Every trial starts from the same state, with the same plant, reference and disturbance. "
        "Noise and saturation are left out.",
    ]
    if subject.band is not None:
        centre = "the sampled plant"
        if subject.band.of == "loop":
            centre = "the path from the learned signal to the output"
        elif subject.band_in_loop:
            centre += ", inside its feedback loop"
        formula = band_formula(findings)
        found.append(
            f"The machine is {formula}, where {formula[0]} is {centre}, and Δ is any stable, "
            "causal, linear and time-invariant system of gain at most 1."
        )
    else:
        stated = [*findings.box.names, *(f"the {name}" for name in findings.cases)]
        apart = f", apart from {listed(stated)}" if stated else ""
        found.append(
            f"The machine is just as the study describes it{apart}: there is no error band."
        )
    if FIT in result.rests_on and not grounds_of_band(findings):
        found.append("The model that was fitted to the measurements describes the machine.")
    if OWN_MODEL in result.rests_on:
        found.append("The law is designed on the very plant on which it runs.")
    return [*found, *grounds_of_band(findings), *given.assumed]
