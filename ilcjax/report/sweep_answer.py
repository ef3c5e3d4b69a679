"""A sweep's answer in words."""

from ilcjax.core.status import STATUS_WORDS, Status, explain
from ilcjax.findings.intervals import Slice, Span
from ilcjax.findings.summary import Pick, Summary, Transient
from ilcjax.findings.sweep import SweepFindings
from ilcjax.metrics.columns import COLUMNS, THRESHOLDS
from ilcjax.metrics.notes import SLOW_LEARNING
from ilcjax.metrics.regions import REGIONS
from ilcjax.metrics.verdicts import still_grows
from ilcjax.report.frequency_answer import frequency_answer, lines_differ
from ilcjax.report.phrases import Sentence, assignments, percent, plain, uncertainty, warning

_TESTS = {threshold.verdict: threshold.wording for threshold in THRESHOLDS.values()}
_TESTS["never_grows"] = COLUMNS["never_grows"].label
_MEASURED = {"error": "the error", "input": "the input's distance from its limit"}
_LISTED_SPANS = 3


def sweep_answer(findings: SweepFindings) -> list[Sentence]:
    summary, given = findings.summary, findings.circumstances
    lines = [f"{_shares(summary)}. Judged at shift {given.shift}, on the {given.domain} map."]
    lines += [_passing_gains(summary, part) for part in findings.slices]
    if best := summary.best():
        lines.append(
            f"Best on the grid, {'monotonic' if best.monotonic else 'never growing'} throughout: "
            f"{assignments(best.values)} (worst {COLUMNS[best.score].label} {best.value:.4g})."
        )
    lines += _limiting_case(summary, best)
    if summary.transient:
        finding = _transient(summary, summary.transient, given.domain)
        lines.append(f"Worst transient that converges: {finding}.")
    if summary.slow_rows:
        lines.append(f"In {summary.slow_rows:,} samples {SLOW_LEARNING}")
    warnings = [
        warning(f"{count:,} samples have status {STATUS_WORDS[code]}: {explain(code)[1]}.")
        for code, count in enumerate(summary.status_counts.tolist())
        if count and code != Status.OK
    ]
    if given.measured and summary.doubted_rows:
        warnings.append(warning(f"{lines_differ(summary.doubted_rows)}."))
    by_frequency = frequency_answer(findings.frequencies, fit_is_safe=best is not None)
    return [
        *plain(lines),
        *by_frequency,
        *plain(findings.edge_notes),
        *warnings,
        *plain(given.notes),
    ]


def _limiting_case(summary: Summary, best: Pick | None) -> list[str]:
    space, unsafe = summary.space, summary.unsafe_by_case
    if len(unsafe) < 2:
        return []
    if best:
        return [f"That design is limited by {space.case_name(best.limiting)}."]
    if not unsafe.any():
        return []
    worst = space.case_name(space.point(int(unsafe.argmax()) * space.draws))
    fails = "are not monotonic" if summary.safety_test == "monotonic" else "do not converge"
    share = percent(int(unsafe.max()), space.size // len(unsafe))
    return [f"The limit is set by {worst}: {share} of its samples {fails}."]


def _shares(summary: Summary) -> str:
    size, counts = summary.space.size, zip(REGIONS, summary.region_counts.tolist())
    shares = ", ".join(f"{percent(count, size)} {name}" for name, count in counts if count)
    return f"{size:,} samples: {shares}" if shares else f"{size:,} samples"


def _transient(summary: Summary, transient: Transient, domain: str) -> str:
    growth, row = transient
    where = assignments(summary.space.labelled({name: row[name] for name in summary.space.swept}))
    if not {"error_peak", "error_initial"} <= set(row):
        return f"one trial can multiply {_MEASURED[domain]} by {growth:.3g} at {where}"
    if still_grows(row):
        return (
            f"the error grows at least {growth:.3g}-fold at {where}, "
            "and is still growing in the last trial; more trials would show its peak"
        )
    if "error_final" not in row:
        return f"within the simulated trials the error grows {growth:.3g}-fold at {where}"
    others = f"; in {summary.growing_rows:,} samples it is still growing in the last trial"
    return f"the error grows {growth:.3g}-fold at {where}{others if summary.growing_rows else ''}"


def _passing_gains(summary: Summary, part: Slice) -> str:
    gain, marginal = str(summary.gain), summary.has_marginal_gains
    conditions = [
        f"at {assignments(part.at)}" if part.at else "",
        f"for every {' and '.join(part.every)}" if part.every else "",
        f"on {covered}" if (covered := uncertainty(summary.space)) else "",
    ]
    place = " ".join(filter(None, conditions)) or "on this plant"
    place += ", among the grid's values" if part.only_grid else ""
    # A marginal gain may well converge, but too slowly to be shown.
    words = _TESTS | ({"converges": "convergence is shown"} if marginal else {})
    clauses = "; ".join(
        f"{words[test]} for {_listed(gain, spans)}"
        for test, spans in part.spans.items()
        if test != "never_grows" or marginal
    )
    return f"{place[0].upper()}{place[1:]}: {clauses}."


def _listed(gain: str, spans: list[Span]) -> str:
    if not spans:
        return f"no {gain} on the grid"
    more = [f"{len(spans) - _LISTED_SPANS} more intervals"] * (len(spans) > _LISTED_SPANS)
    return " and ".join([*(_inequality(gain, span) for span in spans[:_LISTED_SPANS]), *more])


def _inequality(gain: str, span: Span) -> str:
    below, above = ("<" if is_open else "≤" for is_open in (span.open_low, span.open_high))
    side = {"both": "two ends", "low": "low end", "high": "high end"}.get(span.cut_off)
    digits = next((d for d in range(4, 12) if f"{span.low:.{d}g}" != f"{span.high:.{d}g}"), 4)
    note = f" (cut off by the grid's {side})" if side else ""
    return f"{span.low:.{digits}g} {below} {gain} {above} {span.high:.{digits}g}{note}"
