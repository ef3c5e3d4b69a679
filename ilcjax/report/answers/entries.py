"""The rows of an answer's table, and the sentences, that several commands have in common."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ilcjax.core.shells import as_argument, command_line
from ilcjax.engine.circumstances import Circumstances
from ilcjax.findings.frequencies import FrequencyView
from ilcjax.metrics.columns import COLUMNS
from ilcjax.metrics.notes import FIT, OWN_MODEL
from ilcjax.metrics.verdicts import never_grows
from ilcjax.report.answer import Answer, Entry
from ilcjax.report.phrases import MAPPED_SIGNALS, number

MONOTONIC_LIMIT = "must be < 1 to be monotonic"
MEASURED_LABEL = "measured gain"
MEASURED_LIMIT = "must be ≤ 1 at every measured frequency"
ROBUST_LABEL = COLUMNS["robust_norm2"].label
ROBUST_LIMIT = "must be < 1 to be safe on the whole band"
OUTPUT_UNITS = "in the output's units"

_WATCH = "watch the first trials on the machine, with step's --history and max_change"
# By what a verdict rests on: the sentence that qualifies it, and a note on what to do about that.
_CAVEATS = {
    (FIT,): (
        "That rests on a fitted model.",
        f"Measurements can miss something, so {_WATCH}.",
    ),
    (OWN_MODEL,): (
        "The law was checked only against its own model.",
        "A law always looks good on the model that it is designed on. Give it a fixed [model], and "
        "let the plant differ from that.",
    ),
    (FIT, OWN_MODEL): (
        "That rests on a fitted model, and the law was checked only against that model and its "
        "data.",
        f"Check the law on a second measurement, with the first as its [model], and {_WATCH}.",
    ),
}


def limited(label: str, value: float, digits: int, limit: str, is_met: bool) -> Entry:
    """Return the row of a figure that has a limit. One that is withheld is neither in nor out."""
    if math.isnan(value):
        return Entry(label, "not known", limit)
    return Entry(label, number(value, digits), f"{limit}: {'met' if is_met else 'not met'}")


def of_norm(label: str, norm: float, digits: int, is_marginal: bool = False) -> Entry:
    """Return the row of ‖M‖₂. `is_marginal` says that it is 1, in a design that is still safe."""
    if is_marginal:
        return Entry(label, number(norm, digits), "1 will do, as the simulated error falls")
    return limited(label, norm, digits, MONOTONIC_LIMIT, norm < 1)


def of_robust_norm(adjective: str, bound: float, digits: int) -> Entry:
    """Return the row of the bound on ‖M‖₂ over the error band."""
    return limited(f"{adjective} {ROBUST_LABEL}", bound, digits, ROBUST_LIMIT, bound < 1)


def why_not_robust(bound: float, digits: int) -> str:
    """Return a clause on a bound over the error band that is not below 1."""
    if math.isinf(bound):
        return "the error band gives no bound on ‖M‖₂, as when it can make the loop unstable"
    return f"over the error band, ‖M‖₂ is only shown to be at most {number(bound, digits)}"


def of_measured_gain(adjective: str, gain: float, digits: int) -> Entry:
    """Return the row of the highest gain on the measured response."""
    is_met = bool(never_grows(np.array(gain)))
    return limited(f"{adjective} {MEASURED_LABEL}", gain, digits, MEASURED_LIMIT, is_met)


def of_error(label: str, norm: float, rms: float | None) -> Entry:
    """Return the row of an error, given its ‖e‖₂ and, if that is known, its RMS value."""
    if rms is None:
        return Entry(label, f"{norm:.4g}", f"‖e‖₂, {OUTPUT_UNITS}")
    return Entry(label, f"{rms:.3g} RMS", f"{OUTPUT_UNITS}; ‖e‖₂ = {norm:.4g}")


def map_note(shift: int, domain: str) -> str:
    """Say which iteration map the figures describe."""
    signal = MAPPED_SIGNALS[domain]
    return f"M is the {domain} map at shift {shift}: each trial multiplies {signal} by M."


def verify_command(study: str, settings: Mapping[str, float | str]) -> str:
    """Return the shell command that verifies a study with these parameters set."""
    words = ["ilcjax", "verify", as_argument(study)]
    for name, value in settings.items():
        text = value if isinstance(value, str) else f"{value:.12g}"
        words += ["--set", f"{name}={text}"]
    # In the study's usual folder, the page of `verify` would replace the one that suggests it.
    return command_line([*words, "-o", as_argument(f"{Path(study).stem}-verified")])


def add_caveats(answer: Answer, rests_on: tuple[str, ...], view: FrequencyView | None) -> None:
    """Qualify a favourable verdict, in its first line, by why it may not hold on the machine."""
    if view is not None and view.learns_unmeasured:
        answer.verdict[0] += (
            " But it learns at frequencies that the data do not show, and may diverge there."
        )
    if rests_on:
        caveat, advice = _CAVEATS[rests_on]
        answer.verdict[0] += f" {caveat}"
        answer.notes.append(advice)


def add_circumstances(answer: Answer, given: Circumstances) -> None:
    """Add the notes and warnings that are the same for every command on one study."""
    answer.notes += given.notes
    answer.warnings += given.warnings
