"""What the gain over frequency, |Q(1 − L·G)|, adds to an answer.

Three tests can disagree about one design, and the answer then says which governs:

- ‖M‖₂ < 1 is exact for the model and for the trial's length, and decides what is safe.
- The frequency test, a peak gain below 1 on the model, describes an endless trial. It only informs.
- A gain above 1 on the measured response overrules the model that was fitted to it.
"""

import numpy as np

from ilcjax.findings.frequencies import FrequencyView, Peak
from ilcjax.metrics.verdicts import never_grows
from ilcjax.report.answer import Answer, Entry
from ilcjax.report.phrases import (
    counted,
    frequency,
    gain_label,
    is_unbounded,
    number,
    peak_gain,
    share,
)

MEASURED_GOVERNS = "The measured response governs: it overrules the model that is fitted to it."


def add_peak(answer: Answer, view: FrequencyView, norm_passes: bool | None) -> None:
    """Add the peak gain to the table, and note what follows from it.

    Args:
        answer: What to add to.
        view: The design's gain over frequency.
        norm_passes: Whether ‖M‖₂ shows that nothing grows, or None if it does not show either way.
    """
    peak = view.peak
    where = f"at {frequency(peak.frequency, view.dt)}{_on_case(peak)}"
    if is_unbounded(view):
        where += ", where M has a pole on the unit circle"
    elif not peak.curve.measured:
        where += "; for information only"
    answer.table.append(Entry(f"peak of {gain_label(view)}", peak_gain(view), where))
    if view.refutation is None:
        answer.notes += which_governs(norm_passes, bool(never_grows(np.array(peak.gain))))
    if (first := view.first_growth) is not None:
        remedy = "a lower cutoff" if view.filtered else "a Q-filter that cuts off below that"
        answer.notes.append(
            f"{gain_label(view)} first exceeds 1 at {frequency(first, view.dt)}; try {remedy}."
        )


def add_tolerance(answer: Answer, view: FrequencyView) -> None:
    """Add the least relative model error that the design tolerates, if that is known."""
    if (least := view.least_tolerance) is None:
        return
    where = f"at {frequency(least.frequency, view.dt)}"
    where += f" on {least.curve.case}" if least.curve.case else ""
    remark = f"{where}; by the frequency test alone"
    answer.table.append(Entry("least tolerated model error", share(least.error), remark))


def which_governs(norm_passes: bool | None, frequency_test_passes: bool) -> list[str]:
    """Return a note if ‖M‖₂ and the frequency test disagree, and otherwise none."""
    if norm_passes is None or norm_passes == frequency_test_passes:
        return []
    if norm_passes:
        return [
            "The gain over frequency exceeds 1, but ‖M‖₂ governs, as it is exact for this trial's "
            "length. A longer trial may not be monotonic."
        ]
    return [
        "The gain over frequency stays within 1, but ‖M‖₂ governs: the frequency test leaves out "
        "the trial's two ends, and holds only for a stable map."
    ]


def misfit_warnings(view: FrequencyView, fit_is_safe: bool | None) -> list[str]:
    """Return what a plant's measured response says against a design, or leaves open.

    Args:
        view: The design's gain over frequency.
        fit_is_safe: Whether the design is safe on the fitted models. If False, it has failed
            there already, and a refutation is not worth a warning. None leaves that open.

    Returns:
        Clauses, as in `Answer.warnings`.
    """
    warnings = []
    if fit_is_safe is not False and (peak := view.refutation):
        claim = "the measured response refutes this design"
        if fit_is_safe:
            claim = "the fitted model calls this design safe, but the measured response does not"
        warnings.append(
            f"{claim}: {gain_label(view)} is {number(peak.gain, 3)} at "
            f"{frequency(peak.frequency, view.dt)}{_on_case(peak)}"
        )
    learns = "the Q-filter still passes" if view.filtered else "with no Q-filter the law learns"
    guess = "where the fitted model is only a guess"
    if view.lost is not None:
        low, high = (frequency(end, view.dt) for end in view.lost)
        where = f"at {low}" if low == high else f"at frequencies from {low} to {high}"
        warnings.append(
            f"the measured response is lost in noise {where}, but {learns} there, {guess}"
        )
    if view.first_measured is not None:
        warnings.append(
            f"the measured response starts at {frequency(view.first_measured, view.dt)}, but the "
            f"law learns below that, {guess}"
        )
    if view.last_measured is not None:
        warnings.append(
            f"the measured response stops at {frequency(view.last_measured, view.dt)}, but "
            f"{learns} above that, {guess}"
        )
    return warnings


def refutation_warning(count: int, monotonic: bool) -> str:
    """Warn of a sweep's samples that fail only on the measured response.

    `monotonic` says whether the sweep's table shows that the fitted model is monotonic there.
    """
    samples, refutes = counted(count, "sample"), "the measured response refutes the design"
    if monotonic:
        return f"in {samples} the fitted model is monotonic, but {refutes}"
    return f"in {samples} {refutes}: the error grows at some of its frequencies"


def _on_case(peak: Peak) -> str:
    return f" on {peak.curve.case}" if peak.curve.case else ""
