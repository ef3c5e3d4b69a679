"""The answer of `sweep`, and best.json: the pick, and the intervals of a gain that pass each test.

The *pick* is the safe design of least worst score. Where there is none, the *nearest* design is the
one of least worst ‖M‖₂, among those that converge if any do.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ilcjax.core.status import STATUS_WORDS, Status, explain
from ilcjax.findings.designs import FAILS_ON_MODEL, Designs, only_refuted
from ilcjax.findings.intervals import Slice, Span, intervals
from ilcjax.findings.pick import Pick
from ilcjax.findings.summary import Summary
from ilcjax.findings.sweep import SweepFindings
from ilcjax.findings.tally import FAILS, Transient
from ilcjax.metrics.columns import COLUMNS, REGIONS
from ilcjax.metrics.notes import SLOW_LEARNING
from ilcjax.metrics.verdicts import never_grows, still_grows
from ilcjax.report.answer import Answer, Entry, Suggestion
from ilcjax.report.answers import entries
from ilcjax.report.answers.frequency import (
    MEASURED_GOVERNS,
    add_peak,
    add_tolerance,
    misfit_warnings,
    refutation_warning,
)
from ilcjax.report.answers.run import margin_entries
from ilcjax.report.phrases import (
    MAPPED_SIGNALS,
    assignments,
    at_values,
    capitalised,
    counted,
    distinct,
    listed,
    percent,
    uncertainty,
)
from ilcjax.report.tables import TESTS

_DIGITS = 4
_PRINTED_SLACK = 1e-3  # of the grid's step, by which a printed value may differ from the true one
_LEAST_MARGIN = 1e-9  # a norm this near to 1 is marginal
_LISTED_SPANS = 3  # more would not fit in a sentence; regions.csv has them all


class Origin(NamedTuple):
    """How a sweep was asked for.

    Attributes:
        study: As the command line named it.
        settings: Its `--set` values.
        fixed: The design's parameters that are not swept.
        shift: The sweep's, if `verify` must be told it, as its values alone would give another.
    """

    study: str
    settings: Mapping[str, float | str]
    fixed: Mapping[str, object]
    shift: int | None = None


def sweep_answer(findings: SweepFindings, origin: Origin) -> Answer:
    """Put a sweep's findings into words: first the pick, and then the sweep as a whole."""
    summary, given, pick = findings.summary, findings.circumstances, findings.pick
    answer = _with_pick(findings, pick, origin) if pick else _without_pick(findings)
    if summary.transient:
        growth = _transient(summary, summary.transient, given.domain)
        clause = f"in the worst sample that converges, {growth}"
        if pick:
            answer.notes.append(f"{capitalised(clause)}.")
        else:  # the reader may then settle for a design that only converges
            answer.warnings.append(clause)
    if summary.slow_rows:
        answer.notes.append(f"In {counted(summary.slow_rows, 'sample')} {SLOW_LEARNING}")
    answer.notes += findings.edge_notes
    answer.warnings += table_warnings(summary)
    entries.add_circumstances(answer, given)
    answer.notes.append(entries.map_note(given.shift, given.domain))
    answer.details.append(_shares(summary))
    if findings.margins:
        loop = margin_entries(findings.margins, given.dt)
        answer.details += [f"{capitalised(label)} {value} {where}." for label, value, where in loop]
    return answer


def best_record(
    findings: SweepFindings, pick: Pick, origin: Origin, warnings: list[str]
) -> dict[str, object]:
    """Return what best.json holds, given the answer's warnings. Unknown figures are left out."""
    summary, view = findings.summary, findings.frequencies
    of_table = table_warnings(summary)
    record: dict[str, object] = {"parameters": _with_integers(pick.values), **pick.worst}
    record |= {f"{name}_rms": pick.rms[name] for name in sorted(pick.rms, reverse=True)}
    record |= {"on_edge": list(pick.edges), "monotonic": pick.monotonic, "ranked_by": pick.score}
    if pick.margin is not None:
        limiting = _with_integers(_limiting_plant(summary, pick))
        record |= {"margin": pick.margin, "limiting": limiting}
    if view:
        record["frequency_peak"] = view.peak.frequency
    return record | {
        "shift": findings.circumstances.shift,
        "rests_on": findings.circumstances.rests_on,
        "warnings": [text for text in warnings if text not in of_table],
        "table_warnings": of_table,
        "fixed": origin.fixed,
        "samples": summary.samples_per_design,
        "verify": verify_command(summary, pick, origin),
    }


def table_warnings(summary: Summary) -> list[str]:
    """Return the warnings about samples that are not safe, and so do not belong to the pick."""
    found = [
        f"{counted(count, 'sample')} {'has' if count == 1 else 'have'} "
        f"status {STATUS_WORDS[code]}: {explain(code)[1]}"
        for code, count in enumerate(summary.status_counts.tolist())
        if count and code != Status.OK
    ]
    if summary.refuted_rows:
        found.append(refutation_warning(summary.refuted_rows, "monotonic" in summary.known))
    return found


def verified_values(summary: Summary, pick: Pick) -> dict[str, float]:
    """Return the values for `verify`, which holds each grid axis at one: the limiting one."""
    return pick.values | {name: pick.limiting[name] for name in summary.conditions}


def verify_command(summary: Summary, pick: Pick, origin: Origin) -> str:
    """Return the shell command that verifies the pick."""
    pinned = {} if origin.shift is None else {"shift": origin.shift}
    settings = {**origin.settings, **verified_values(summary, pick), **pinned}
    return entries.verify_command(origin.study, settings)


def design_values(designs: Designs, index: int) -> dict[str, str]:
    """Write a design's values with enough digits that a copy is not a neighbouring design."""
    found = {}
    for name, position in designs.positions(index).items():
        grid = designs.grids[name]
        value = grid.at(np.array(position)).item()
        around = np.clip([position - 1, position + 1], 0, grid.count - 1)
        neighbours = grid.all() if grid.kind == "values" else grid.at(around)
        gaps = np.abs(neighbours - value)
        slack = _PRINTED_SLACK * gaps[gaps > 0].min(initial=np.inf)
        digits = 4 if value % 1 else 6
        while abs(float(f"{value:.{digits}g}") - value) > slack:
            digits += 1
        found[name] = f"{value:.{digits}g}"
    return found


def covered(summary: Summary) -> str:
    """Name what each design was tried on."""
    return uncertainty(summary.space, summary.conditions) or "this plant"


def margin_text(margin: float) -> str:
    """Write a margin, 1 − ‖M‖₂."""
    return f"{margin:.3g}" if margin >= _LEAST_MARGIN else "none"


def _with_pick(findings: SweepFindings, pick: Pick, origin: Origin) -> Answer:
    summary, view = findings.summary, findings.frequencies
    answer = Answer(_pick_verdict(summary, pick, origin), table=_norm_entries(pick))
    entries.add_caveats(answer, findings.circumstances.rests_on, view)
    answer.notes += _gain_intervals(findings)
    if pick.margin is None:
        answer.notes.append("For the design's margin, add norm2 to the metrics.")
    elif summary.samples_per_design > 1:
        answer.notes.append(f"The margin is limited by {_limiting_sample(summary, pick)}.")
    if view is not None:
        add_peak(answer, view, norm_passes=True)
        add_tolerance(answer, view)
        answer.warnings += misfit_warnings(view, fit_is_safe=True)
    _add_errors(answer, pick, findings.shape.trials or 0)
    answer.notes += _more_margin(findings)
    if count := summary.designs.refuted_count:
        designs = counted(count, "design")
        answer.notes.append(
            f"The measured response governs, and rules out {designs} that the fitted model passes."
        )
    if pick.edges:
        ends = listed([f"the {end} {name}" for name, end in pick.edges.items()])
        answer.warnings.append(
            f"the pick is on the grid's edge, at {ends}. A better design may lie beyond it"
        )
    answer.suggestion = Suggestion(_why_verify(summary), verify_command(summary, pick, origin))
    return answer


def _pick_verdict(summary: Summary, pick: Pick, origin: Origin) -> list[str]:
    designs, safe = summary.designs, "monotonic" if pick.monotonic else "never growing"
    holds = f"That holds on {covered(summary)}{_with_band(summary)}."
    if not pick.values:
        return [f"The design is fixed{at_values(origin.fixed)}, and is {safe} throughout.", holds]
    values = assignments(design_values(designs, designs.leader))
    if designs.safe_count > 1 and pick.score:
        holds += (
            f" Of {designs.count:,} designs, {designs.safe_count:,} are safe, and this one's worst "
            f"{COLUMNS[pick.score].label} is least."
        )
    elif designs.count > 1:
        holds += f" Of {designs.count:,} designs, it is the only safe one."
    return [f"Best on the grid, {safe} throughout: {values}.", holds]


def _with_band(summary: Summary) -> str:
    return ", over the whole error band" if "robust" in summary.tests else ""


def _norm_entries(pick: Pick) -> list[Entry]:
    table, meaning = [], "1 − worst ‖M‖₂"
    if "norm2" in pick.worst:
        table.append(
            entries.of_norm("worst ‖M‖₂", pick.worst["norm2"], _DIGITS, not pick.monotonic)
        )
    if "robust_norm2" in pick.worst:
        table.append(entries.of_robust_norm("worst", pick.worst["robust_norm2"], _DIGITS))
        meaning = f"1 − worst {entries.ROBUST_LABEL}"
    if "measured_bound" in pick.worst:
        table.append(entries.of_measured_gain("worst", pick.worst["measured_bound"], _DIGITS))
        meaning = "1 − the larger of those two"
    if pick.margin is not None:
        table.append(Entry("margin", margin_text(pick.margin), meaning))
    return table


def _add_errors(answer: Answer, pick: Pick, trials: int) -> None:
    for name, trial in (("error_initial", 0), ("error_final", trials)):
        if name in pick.worst:
            label = f"worst error in trial {trial}"
            answer.table.append(entries.of_error(label, pick.worst[name], pick.rms.get(name)))
    if "expected_final" in pick.worst:
        label, norm = f"worst expected in trial {trials}", pick.worst["expected_final"]
        answer.table.append(entries.of_error(label, norm, pick.rms.get("expected_final")))
    first, last = pick.rms.get("error_initial"), pick.rms.get("error_final")
    if first is not None and last is not None and last >= first:
        answer.warnings.append(
            f"in {counted(trials, 'trial')} the worst error does not fall: it goes from "
            f"{first:.3g} to {last:.3g} RMS, {entries.OUTPUT_UNITS}"
        )


def _limiting_plant(summary: Summary, pick: Pick) -> dict[str, float | str]:
    names = [*summary.space.cases, *summary.conditions, *summary.space.randoms]
    return summary.space.labelled({name: pick.limiting[name] for name in names})


def _limiting_sample(summary: Summary, pick: Pick) -> str:
    space, plant = summary.space, _limiting_plant(summary, pick)
    values = {name: value for name, value in plant.items() if name not in space.cases}
    return (space.case_name(pick.limiting) or "the sample") + at_values(values)


def _more_margin(findings: SweepFindings) -> list[str]:
    designs, trade = findings.summary.designs, findings.trade
    if not trade or (index := trade.roomier(designs)) is None:
        return []
    extra = max(100 * (designs.scores[index] / designs.scores[designs.leader] - 1), 0)
    return [
        f"For {extra:.2g}% more error, {assignments(design_values(designs, index))} "
        f"has a margin of {margin_text(1 - designs.norms[index])}."
    ]


def _why_verify(summary: Summary) -> str:
    if summary.space.randoms:
        held = f", at the limiting {listed(summary.conditions)}" if summary.conditions else ""
        return f"A plant that was not drawn may be worse. To search the whole uncertainty{held}"
    if between := [name for name in summary.conditions if name != "horizon"]:
        return (
            f"Only the grid's values of {listed(between)} were tried; verify searches a whole "
            "range if it can be given as uniform. To check the limiting sample"
        )
    return "To check this design by itself"


def _with_integers(values: Mapping[str, float | str]) -> dict[str, float | str]:
    """Make whole numbers integers, so that a lead can be used as it is read from the file."""
    return {
        name: int(value) if isinstance(value, float) and value.is_integer() else value
        for name, value in values.items()
    }


def _without_pick(findings: SweepFindings) -> Answer:
    summary, view = findings.summary, findings.frequencies
    designs = summary.designs
    answer = _no_pick_verdict(summary)
    has_no_safe_design = answer.unfavourable
    sentences = _gain_intervals(findings)
    if proven := _lambda_verdict(summary):
        answer.verdict.insert(0, proven)
        answer.unfavourable = False
        entries.add_caveats(answer, findings.circumstances.rests_on, view)
        if through_nominal := _nominal_design_slice(summary):
            answer.details += sentences
            sentences = [_passing_gains(summary, through_nominal)]
    answer.notes += sentences + _worst_case(summary)

    flaws, norm = designs.flaws[designs.leader], float(designs.norms[designs.leader])
    # Without a measured response no design has the bit FAILS_ON_MODEL, and `norm` is ‖M‖₂ alone.
    is_measured = "measured_bound" in summary.known
    is_norm_known = has_no_safe_design and 0 < norm < np.inf
    if summary.design and (is_norm_known or only_refuted(flaws)):
        nearest = assignments(design_values(designs, designs.leader))
        answer.verdict.append(f"The nearest, which is not safe, is {nearest}.")
    elif summary.design and view is not None:
        answer.verdict.append(f"The peak below is that{at_values(view.design)}.")
    is_banded = "robust" in summary.tests
    if is_norm_known and is_banded:
        label = f"its worst {entries.ROBUST_LABEL}"
        label += f" or {entries.MEASURED_LABEL}" if is_measured else ""
        answer.table.append(entries.limited(label, norm, _DIGITS, "must be < 1", norm < 1))
    elif is_norm_known and is_measured:
        label = f"its worst ‖M‖₂ or {entries.MEASURED_LABEL}"
        answer.table.append(entries.limited(label, norm, _DIGITS, "must be < 1", norm < 1))
    elif is_norm_known:
        answer.table.append(entries.of_norm("its worst ‖M‖₂", norm, _DIGITS))
    if view is not None:
        fails_on_model = bool(flaws & FAILS_ON_MODEL)
        grows = is_norm_known and not never_grows(np.array(norm))
        norm_fails = grows and not is_banded and (fails_on_model or not is_measured)
        add_peak(answer, view, False if norm_fails else None)
        answer.warnings += misfit_warnings(view, fit_is_safe=not fails_on_model)
    if only_refuted(flaws):
        answer.notes.append(MEASURED_GOVERNS)
    return answer


def _no_pick_verdict(summary: Summary) -> Answer:
    """Say why nothing is picked. The answer is unfavourable if that is because nothing is safe."""
    designs, where = summary.designs, covered(summary) + _with_band(summary)
    if summary.gains_are_drawn:
        return Answer(["No design is picked, as the gains are drawn at random and not on a grid."])
    if not {"monotonic", "never_grows"} & summary.known:
        return Answer(["No design is picked, as that needs norm2 among the metrics."])
    if designs.safe_count:
        safe = f"{designs.safe_count:,} of {designs.count:,} designs are monotonic on {where}."
        return Answer([f"{safe} To pick the best, add norm2 or error_final to the metrics."])
    is_refuted = only_refuted(designs.flaws[designs.leader])
    if is_refuted and summary.design:
        text = (
            f"No design on the grid is safe on {where}, so none is picked. The measured response "
            "refutes those that the fitted model passes."
        )
    elif is_refuted:
        text = "The design is not safe: the measured response refutes it."
    elif summary.design:
        text = f"No design on the grid is shown to be monotonic on {where}, so none is picked."
    else:
        text = f"The design is fixed, and is not shown to be monotonic on {where}."
    return Answer([text], unfavourable=True)


def _lambda_verdict(summary: Summary) -> str | None:
    """Say which designs the λ bound proves to converge, if the study asks and there are any.

    A measured response can refute what holds on the fitted model, and the λ bound does not cover
    an error band. With either, nothing is claimed.
    """
    if "lambda_test" not in summary.tests or {"measured_bound", "robust_norm2"} & summary.known:
        return None
    if summary.gains_are_drawn or not summary.gain:
        return None
    if "converges" not in summary.tests and summary.status_counts[Status.OK] < summary.rows:
        return None  # an unstable loop has a bound too, and only `converges` would rule it out
    is_proven = _failures_by_design(summary) & (FAILS["lambda_test"] | FAILS["converges"]) == 0
    if not is_proven.any():
        return None
    text = f"The λ bound proves convergence on {covered(summary)}"
    if summary.design:
        text += f" for {is_proven.sum():,} of {summary.designs.count:,} designs"
    nominal = _nominal_positions(summary)
    if nominal and is_proven[tuple(nominal.values())]:
        values = {name: summary.space.nominal_point[name] for name in nominal}
        text += f", among them the nominal one, {assignments(values)}"
    return f"{text}."


def _failures_by_design(summary: Summary) -> np.ndarray:
    """Return the tests that any sample of a design fails, with an axis for each of its values."""
    names = [*summary.others, str(summary.gain)]
    order = [names.index(name) for name in (*summary.design, *sorted({*names} - {*summary.design}))]
    failures = summary.failures.reshape(*summary.shape, -1).transpose(order)
    return np.asarray(np.bitwise_or.reduce(failures, tuple(range(len(summary.design), len(names)))))


def _nominal_positions(summary: Summary) -> dict[str, int]:
    """Return the nominal design's position on each axis, or nothing if it is off the grid."""
    positions = {}
    for name, grid in summary.designs.grids.items():
        is_nominal = np.isclose(grid.all(), summary.space.nominal_point[name], rtol=1e-12, atol=0)
        if not is_nominal.any():
            return {}
        positions[name] = int(is_nominal.argmax())
    return positions


def _nominal_design_slice(summary: Summary) -> Slice | None:
    """Return the grid's gains that pass each test, with the design's other values nominal."""
    nominal, gain = _nominal_positions(summary), str(summary.gain)
    if gain not in nominal or len(nominal) < 2:
        return None
    along_gain = tuple(slice(None) if name == gain else at for name, at in nominal.items())
    failures, spans = _failures_by_design(summary)[along_gain], {}
    for test in summary.tests:
        found = intervals(summary.space.grids[gain], failures & FAILS[test] == 0)
        spans[test] = [Span(one.low, one.high, False, False, one.cut_off) for one in found]
    held = {name: summary.space.nominal_point[name] for name in nominal if name != gain}
    return Slice(held, summary.conditions, spans, only_grid=True)


def _worst_case(summary: Summary) -> list[str]:
    """Name the plant and case on which most samples are not safe, if there are several."""
    space, unsafe = summary.space, summary.unsafe_by_case
    if len(unsafe) < 2 or not unsafe.any():
        return []
    worst = space.case_name(space.point(int(unsafe.argmax()) * space.draws))
    fails = "do not converge"
    if summary.safety_test != "converges":
        fails = f"are not {summary.safety_test}"
    if "measured_bound" in summary.known:
        fails += ", or are refuted by the measured response"
    share = percent(int(unsafe.max()), space.size // len(unsafe))
    return [f"The limit is set by {worst}: {share} of its samples {fails}."]


def _shares(summary: Summary) -> str:
    size, counts = summary.space.size, zip(REGIONS, summary.region_counts.tolist())
    shares = ", ".join(f"{percent(count, size)} {name}" for name, count in counts if count)
    return f"{counted(size, 'sample')}: {shares}." if shares else f"{counted(size, 'sample')}."


def _transient(summary: Summary, transient: Transient, domain: str) -> str:
    growth, row = transient
    where = at_values(summary.space.labelled({name: row[name] for name in summary.space.swept}))
    if not {"error_peak", "error_initial"} <= set(row):
        return f"one trial can multiply {MAPPED_SIGNALS[domain]} by {growth:.3g}{where}"
    grows = f"the error grows {growth:.3g}-fold{where}"
    if still_grows(row):
        return f"{grows}, and is still growing in the last trial"
    if "error_final" not in row:
        return f"{grows}, within the simulated trials"
    if summary.growing_rows:
        samples = counted(summary.growing_rows, "sample")
        return f"{grows}; in {samples} it is still growing in the last trial"
    return grows


def _gain_intervals(findings: SweepFindings) -> list[str]:
    """Return a sentence for each slice, and one on which test governs if their intervals differ."""
    notes = [_passing_gains(findings.summary, part) for part in findings.slices]
    for part in findings.slices:
        spans = part.spans
        if "measured_test" in spans or not {"monotonic", "frequency_test"} <= set(spans):
            continue
        if spans["monotonic"] != spans["frequency_test"]:
            notes.append(
                "Where the z-domain test and ‖M‖₂ disagree, ‖M‖₂ governs: it is exact for this "
                "trial's length, and decides what is monotonic."
            )
            break
    return notes


def _passing_gains(summary: Summary, part: Slice) -> str:
    """Word a slice as in "At a = 1: converges for 0 < gain < 2; monotonic for 0 < gain < 1."."""
    wordings = dict(TESTS)
    if summary.has_marginal_gains:  # such a gain may well converge, but too slowly to be shown
        wordings["converges"] = "convergence is shown"
    else:
        del wordings["never_grows"]
    if "measured_test" in part.spans:
        del wordings["frequency_test"]
    clauses = [
        f"{wordings[test]} for {_union(str(summary.gain), spans)}"
        for test, spans in part.spans.items()
        if test in wordings
    ]
    return f"{capitalised(_slice_place(summary, part))}: {'; '.join(clauses)}."


def _slice_place(summary: Summary, part: Slice) -> str:
    conditions = []
    if part.at:
        designs, held = summary.designs, dict[str, object](part.at)
        texts = design_values(designs, designs.leader)  # so that the digits agree with the verdict
        for name, value in designs.values(designs.leader).items():
            if held.get(name) == value:
                held[name] = texts[name]
        conditions.append(f"at {assignments(held)}")
    if part.every:
        conditions.append(f"for every {listed(part.every)}")
    if plants := uncertainty(summary.space):
        conditions.append(f"on {plants}")
    if not conditions:
        conditions.append("on this plant" if summary.gain in summary.design else "with this design")
    place = " ".join(conditions)
    return f"{place}, among the grid's values" if part.only_grid else place


def _union(gain: str, spans: list[Span]) -> str:
    if not spans:
        return f"no {gain} on the grid"
    texts = [_inequality(gain, span) for span in spans[:_LISTED_SPANS]]
    if len(spans) > _LISTED_SPANS:
        texts.append(counted(len(spans) - _LISTED_SPANS, "more interval"))
    return " and ".join(texts)


def _inequality(gain: str, span: Span) -> str:
    below, above = ("<" if is_open else "≤" for is_open in (span.open_low, span.open_high))
    ends = {"both": "two ends", "low": "low end", "high": "high end"}.get(span.cut_off)
    note = f" (cut off by the grid's {ends})" if ends else ""
    if span.low == span.high:
        only = f"{gain} = {distinct([span.low])[0]}"
        return only if span.cut_off == "both" else f"{only} only{note}"
    low, high = distinct([span.low, span.high])
    return f"{low} {below} {gain} {above} {high}{note}"
