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


def doubts_of_the_fit(view: FrequencyView, fit_is_safe: bool) -> list[str]:
    """For a measured plant. `fit_is_safe` says whether the fitted models call the design safe."""
    doubts, peak = [], view.peak
    if fit_is_safe and peak.curve.measured and peak.gain >= 1:
        doubts.append(
            f"the fitted model calls this design safe, but the measured lines do not: "
            f"{gain_label(view)} is {number(peak.gain, 3)} at {frequency(peak.frequency, view.dt)}"
        )
    if view.last_line is not None:
        passer = "the Q-filter still passes" if view.filtered else "with no Q-filter the law learns"
        doubts.append(
            f"the measured lines stop at {frequency(view.last_line, view.dt)}, but {passer} above "
            "that, where the fitted model is only a guess"
        )
    return doubts


def lines_differ(count: int) -> str:
    return (
        f"in {counted(count, 'sample')} the fitted model is monotonic, but on the measured lines "
        "frequency_bound is not below 1"
    )


def frequency_answer(view: FrequencyView | None, fit_is_safe: bool) -> list[Sentence]:
    if view is None:
        return []
    doubts = doubts_of_the_fit(view, fit_is_safe)
    return [limiting_frequency(view), *(warning(f"{doubt}.") for doubt in doubts)]
