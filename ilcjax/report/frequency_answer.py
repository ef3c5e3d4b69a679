"""A design's gain over frequency, in words."""

from ilcjax.findings.frequencies import FrequencyView
from ilcjax.report.phrases import Sentence, assignments, counted, frequency, number, warning


def gain_label(view: FrequencyView) -> str:
    return "|Q(1 − L·G)|" if view.filtered else "|1 − L·G|"


def limiting_frequency(view: FrequencyView) -> Sentence:
    peak, design = view.peak, f"At {assignments(view.design)}, " if view.design else ""
    where = frequency(peak.frequency, view.dt) + (f" on {peak.curve.case}" * bool(peak.curve.case))
    text = f"{design}{gain_label(view)} is highest at {where}, where it is {number(peak.gain, 3)}."
    if (first := view.first_growth) is not None:
        remedy = "a lower cutoff" if view.filtered else "a Q-filter that cuts off below that"
        text += f" It first exceeds 1 at {frequency(first, view.dt)}; try {remedy}."
    return Sentence(text)


def doubts_of_the_fit(view: FrequencyView, fit_is_safe: bool | None) -> list[str]:
    """What a plant's measured lines say against a design.

    `fit_is_safe` says whether the fitted models pass it, and is None if they were not asked.
    """
    doubts = []
    if fit_is_safe is not False and (peak := view.refutation):
        claim = "the measured lines refute this design"
        if fit_is_safe:
            claim = "the fitted model calls this design safe, but the measured lines do not"
        case = f" on {peak.curve.case}" if peak.curve.case else ""
        doubts.append(
            f"{claim}: {gain_label(view)} is {number(peak.gain, 3)} at "
            f"{frequency(peak.frequency, view.dt)}{case}"
        )
    passer = "the Q-filter still passes" if view.filtered else "with no Q-filter the law learns"
    if view.lost is not None:
        low, high = (frequency(end, view.dt) for end in view.lost)
        where = f"at {low}" if low == high else f"at frequencies from {low} to {high}"
        doubts.append(
            f"the measured response is lost in noise {where}, but {passer} there, where the "
            "fitted model is only a guess"
        )
    if view.first_line is not None:
        doubts.append(
            f"the measured lines start at {frequency(view.first_line, view.dt)}, but the law "
            "learns below that, where the fitted model is only a guess"
        )
    if view.last_line is not None:
        doubts.append(
            f"the measured lines stop at {frequency(view.last_line, view.dt)}, but {passer} above "
            "that, where the fitted model is only a guess"
        )
    return doubts


def lines_differ(count: int, monotonic: bool) -> str:
    """`monotonic` says whether the table shows that of the fitted model."""
    samples = counted(count, "sample")
    if not monotonic:
        return f"in {samples} the measured lines refute the design: the error grows at some of them"
    return f"in {samples} the fitted model is monotonic, but the measured lines refute the design"


def frequency_answer(view: FrequencyView | None, fit_is_safe: bool | None) -> list[Sentence]:
    if view is None:
        return []
    doubts = doubts_of_the_fit(view, fit_is_safe)
    return [limiting_frequency(view), *(warning(f"{doubt}.") for doubt in doubts)]
