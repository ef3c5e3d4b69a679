"""A sweep's answer in words."""

from ilcjax.findings.intervals import Slice, Span
from ilcjax.findings.summary import Summary, Transient
from ilcjax.findings.sweep import SweepFindings
from ilcjax.metrics.notes import SLOW_LEARNING
from ilcjax.metrics.regions import REGIONS
from ilcjax.metrics.verdicts import still_grows
from ilcjax.report.phrases import (
    Sentence,
    as_warnings,
    assignments,
    counted,
    distinct,
    listed,
    of_circumstances,
    percent,
    plain,
    uncertainty,
)
from ilcjax.report.pick_answer import Origin, design_values, pick_answer, table_warnings
from ilcjax.report.run_answer import of_margins
from ilcjax.report.tables import TESTS

_MEASURED = {"error": "the error", "input": "the input's distance from its limit"}
_LISTED_SPANS = 3


def sweep_answer(findings: SweepFindings, origin: Origin) -> list[Sentence]:
    """The pick comes first, and then the sweep as a whole."""
    summary, given = findings.summary, findings.circumstances
    loop = [of_margins(findings.margins, given.dt)] if findings.margins else []
    return [
        *pick_answer(findings, origin),
        *overview(findings),
        *plain([*loop, *findings.edge_notes]),
        *as_warnings(table_warnings(summary)),
        *of_circumstances(given),
    ]


def overview(findings: SweepFindings) -> list[Sentence]:
    summary, given = findings.summary, findings.circumstances
    lines = [f"{_shares(summary)}. Judged at shift {given.shift}, on the {given.domain} map."]
    lines += [_passing_gains(summary, part) for part in findings.slices]
    if summary.transient:
        finding = _transient(summary, summary.transient, given.domain)
        lines.append(f"Worst transient that converges: {finding}.")
    if summary.slow_rows:
        lines.append(f"In {counted(summary.slow_rows, 'sample')} {SLOW_LEARNING}")
    return plain(lines)


def _shares(summary: Summary) -> str:
    size, counts = summary.space.size, zip(REGIONS, summary.region_counts.tolist())
    shares = ", ".join(f"{percent(count, size)} {name}" for name, count in counts if count)
    return counted(size, "sample") + f": {shares}" * bool(shares)


def _transient(summary: Summary, transient: Transient, domain: str) -> str:
    growth, row = transient
    point = summary.space.labelled({name: row[name] for name in summary.space.swept})
    where = f" at {assignments(point)}" if point else ""
    if not {"error_peak", "error_initial"} <= set(row):
        return f"one trial can multiply {_MEASURED[domain]} by {growth:.3g}{where}"
    if still_grows(row):
        return (
            f"the error grows at least {growth:.3g}-fold{where}, "
            "and is still growing in the last trial; more trials would show its peak"
        )
    if "error_final" not in row:
        return f"within the simulated trials the error grows {growth:.3g}-fold{where}"
    others = f"; in {counted(summary.growing_rows, 'sample')} it is still growing in the last trial"
    return f"the error grows {growth:.3g}-fold{where}{others if summary.growing_rows else ''}"


def _passing_gains(summary: Summary, part: Slice) -> str:
    gain, marginal = str(summary.gain), summary.has_marginal_gains
    design = design_values(summary.designs, summary.designs.leader)
    conditions = [
        f"at {assignments({n: design.get(n, v) for n, v in part.at.items()})}" if part.at else "",
        f"for every {listed(part.every)}" if part.every else "",
        f"on {covered}" if (covered := uncertainty(summary.space)) else "",
    ]
    alone = "on this plant" if gain in summary.design else "with this design"
    place = " ".join(filter(None, conditions)) or alone
    place += ", among the grid's values" if part.only_grid else ""
    # A marginal gain may well converge, but too slowly to be shown.
    words = TESTS | ({"converges": "convergence is shown"} if marginal else {})
    clauses = "; ".join(
        f"{words[test]} for {_listed(gain, spans)}"
        for test, spans in part.spans.items()
        if test != "never_grows" or marginal
        if test != "frequency_test" or "measured_test" not in part.spans
    )
    return f"{place[0].upper()}{place[1:]}: {clauses}."


def _listed(gain: str, spans: list[Span]) -> str:
    if not spans:
        return f"no {gain} on the grid"
    more = [counted(len(spans) - _LISTED_SPANS, "more interval")] * (len(spans) > _LISTED_SPANS)
    return " and ".join([*(_inequality(gain, span) for span in spans[:_LISTED_SPANS]), *more])


def _inequality(gain: str, span: Span) -> str:
    below, above = ("<" if is_open else "≤" for is_open in (span.open_low, span.open_high))
    side = {"both": "two ends", "low": "low end", "high": "high end"}.get(span.cut_off)
    note = f" (cut off by the grid's {side})" if side else ""
    if span.low == span.high:
        only = f"{gain} = {distinct([span.low])[0]}"
        return only if span.cut_off == "both" else f"{only} only{note}"
    low, high = distinct([span.low, span.high])
    return f"{low} {below} {gain} {above} {high}{note}"
