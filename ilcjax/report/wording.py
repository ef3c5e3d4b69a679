"""The answer in words, for the terminal and the page alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ilcjax.core.status import STATUS_WORDS, Status, explain
from ilcjax.engine.job import Job
from ilcjax.metrics.columns import REGIONS
from ilcjax.metrics.notes import SLOW_LEARNING
from ilcjax.metrics.verdicts import learns_slowly, never_grows
from ilcjax.report.boundaries import Span, nearest_position, nominal_spans
from ilcjax.report.regions import intervals
from ilcjax.report.summary import FAILS, Summary, still_grows
from ilcjax.tuning.outcome import Options, Tuning

MEANINGS = {
    "monotonic": "converges, and every trial is nearer to the limit than the one before",
    "asymptotic": "converges, but may move away from its limit first",
    "marginal": "on the edge: rho is 1 to nine digits, so some components may never be learned",
    "divergent": "does not converge",
    "unknown": "could not be shown to converge or to diverge",
}
_VERDICTS = {
    "lambda_test": "the λ bound is below 1",
    "frequency_test": "the z-domain test passes",
    "never_grows": "never grows",
}
_MEASURED = {"error": "the error", "input": "the input's distance from its limit"}


def assignments(values: Mapping[str, Any], digits: int = 4) -> str:
    def text(value: Any) -> str:
        if isinstance(value, bool):
            return str(value).lower()
        if isinstance(value, int | float):
            return _number(value, digits if value % 1 else max(digits, 6))
        return " ".join(np.array2string(np.asarray(value), precision=4, threshold=8).split())

    return ", ".join(f"{name} = {text(value)}" for name, value in values.items())


def _number(value: float, digits: int) -> str:
    """Which side of 1 a figure lies on is its meaning, so rounding must not hide that."""
    while value != 1 and f"{value:.{digits}g}" == "1":
        digits += 1
    return f"{value:.{digits}g}"


def status_note(word: str) -> str:
    return explain(STATUS_WORDS.index(word))[1].replace(" at time step t = 0", "")


def sweep_answer(summary: Summary, job: Job | None = None) -> list[str]:
    """With the job, the nominal plant's boundaries are refined."""
    space, lines = summary.space, []
    if "region" in summary.known:
        counts = zip(REGIONS, summary.region_counts.tolist())
        shares = ", ".join(
            f"{_percent(count, space.size)} {name}" for name, count in counts if count
        )
        lines.append(f"{space.size:,} samples: {shares}.")
    else:
        lines.append(f"{space.size:,} samples.")
    if summary.gain and summary.known & set(FAILS):
        lines += _interval_lines(summary, job)
    if best := summary.best():
        score = {"norm2": "‖M‖₂", "error_final": "final error"}[str(summary.score)]
        safety = "monotonic" if best[2] else "never growing"
        lines.append(
            f"Best on the grid, {safety} throughout: {assignments(best[0])} "
            f"(worst {score} {best[1]:.4g})."
        )
    lines += _transient_lines(summary, job.first_kernel.domain if job else "")
    if summary.slow_rows:
        lines.append(f"In {summary.slow_rows:,} samples {SLOW_LEARNING}")
    for code, count in enumerate(summary.status_counts.tolist()):
        if count and code != Status.OK:
            cause = (
                "set shift to the least relative degree"
                if code == Status.WRONG_SHIFT
                else status_note(STATUS_WORDS[code])
            )
            lines.append(f"Warning: {count:,} samples have status {STATUS_WORDS[code]}: {cause}.")
    return lines


def _transient_lines(summary: Summary, domain: str) -> list[str]:
    if not summary.transient or summary.transient[0] <= 1:
        return []
    growth, row = summary.transient
    where = assignments({name: row[name] for name in summary.space.swept})
    if not {"error_peak", "error_initial"} <= set(row):
        what = _MEASURED.get(domain, "the distance from the limit")
        finding = f"one trial can multiply {what} by {growth:.3g} at {where}"
    elif still_grows(row):
        finding = (
            f"the error grows at least {growth:.3g}-fold at {where}, "
            "and is still growing in the last trial; more trials would show its peak"
        )
    elif "error_final" not in row:
        finding = f"within the simulated trials the error grows {growth:.3g}-fold at {where}"
    else:
        finding = f"the error grows {growth:.3g}-fold at {where}"
        if summary.growing_rows:
            finding += (
                f"; in {summary.growing_rows:,} samples it is still growing in the last trial"
            )
    return [f"Worst transient that converges: {finding}."]


def run_answer(metrics: Mapping[str, Any]) -> list[str]:
    lines = []
    if "region" in metrics:
        lines.append(f"{str(metrics['region']).capitalize()}: {MEANINGS[metrics['region']]}.")
    told = {"status", "region", "error_initial", "error_final", "error_peak", "peak_trial"}
    told |= {"converges", "monotonic"} if "region" in metrics else set()
    figures = {
        name: value for name, value in metrics.items() if name not in told and value is not None
    }
    if figures:
        lines.append(assignments(figures, 6) + ".")
    errors = {
        name: metrics[name]
        for name in ("error_initial", "error_final", "error_peak", "peak_trial")
        if name in metrics
    }
    if errors:
        lines.append(assignments(errors, 6) + ".")
    if still_grows(metrics):
        lines.append("The error is still growing in the last trial, so its peak may be far higher.")
    if metrics["status"] != "ok":
        lines.append(f"Warning: status {metrics['status']}: {status_note(metrics['status'])}.")
    return lines


def tuning_answer(result: Tuning, options: Options) -> list[str]:
    safe = "monotonic" if options.monotonic else "convergent"
    marginal = result.feasible and never_grows(np.array(result.norm2)) and result.norm2 >= 1
    values = assignments(result.nearest, 6)
    if not result.feasible:
        return [
            f"No feasible gain: none within the bounds was found to be {safe} "
            f"on all {result.rows:,} samples.",
            f"The nearest, which is not safe, is {values}: it fails on {result.failures:,}, "
            f"and the worst ‖M‖₂ is {result.norm2:.6g}.",
        ]
    objective = "final error" if options.objective == "final-error" else "‖M‖₂"
    verdict = "It never grows on any of the" if marginal else f"It is {safe} on all"
    lines = [
        f"Tuned: {values}.",
        f"The {options.over} {objective} is {result.objective:.6g}. {verdict} "
        f"{result.rows:,} samples; the largest ‖M‖₂ is {_number(result.norm2, 8)}.",
    ]
    if result.fresh_rows:
        warning = "Warning: " if result.fresh_failures else ""
        advice = (
            " Raise [sampling] draws, or widen the uncertainty, for a margin." if warning else ""
        )
        lines.append(
            f"{warning}{result.fresh_failures:,} of {result.fresh_rows:,} samples "
            f"from fresh draws fail.{advice}"
        )
    if marginal:
        lines.append(f"It is {MEANINGS['marginal']}.")
    elif result.norm2 >= 1:
        lines.append("Warning: it is not monotonic, so it may move away from its limit first.")
    elif learns_slowly(np.array(result.norm2)):
        lines.append(SLOW_LEARNING)
    return lines


def _interval_lines(summary: Summary, job: Job | None) -> list[str]:
    space, gain, lines = summary.space, str(summary.gain), []
    draws = f"on all {space.draws:,} draws" if space.randoms else ""
    marginal = summary.has_marginal_gains
    uncertain = [
        name
        for name in summary.others
        if name not in summary.design and space.grids[name].count > 1
    ]
    if job is not None:
        at, spans = nominal_spans(summary, job)
        place = (
            " ".join(filter(None, [f"at {assignments(at)}" if at else "", draws]))
            or "on this plant"
        )
        lines.append(_sentence(place, gain, spans, marginal))
    if uncertain or job is None:
        chosen = {
            name: nearest_position(space.grids[name])
            for name in summary.others
            if name not in uncertain
        }
        lines_of = summary.failures.reshape(*summary.shape, -1)[
            tuple(chosen.get(n, slice(None)) for n in summary.others)
        ]
        failures = np.bitwise_or.reduce(lines_of, axis=tuple(range(lines_of.ndim - 1)))
        spans = {
            name: [Span.of(part) for part in intervals(space.grids[gain], failures & bit == 0)]
            for name, bit in FAILS.items()
            if name in summary.known
        }
        at = {name: space.grids[name].at(np.array(i)).item() for name, i in chosen.items()}
        every = f"for every {' and '.join(uncertain)}" if uncertain else ""
        place = " ".join(filter(None, [f"at {assignments(at)}" if at else "", every, draws]))
        lines.append(
            _sentence(f"{place or 'on this plant'}, among the grid's values", gain, spans, marginal)
        )
    return lines


def _sentence(place: str, gain: str, spans: dict[str, list[Span]], marginal: bool) -> str:
    def text(span: Span) -> str:
        below, above = ("<" if is_open else "≤" for is_open in (span.open_low, span.open_high))
        side = {"both": "two ends", "low": "low end", "high": "high end"}.get(span.cut_off)
        digits = next((d for d in range(4, 12) if f"{span.low:.{d}g}" != f"{span.high:.{d}g}"), 4)
        note = f" (cut off by the grid's {side})" if side else ""
        return f"{span.low:.{digits}g} {below} {gain} {above} {span.high:.{digits}g}{note}"

    def listed(parts: list[Span]) -> str:
        more = f" and {len(parts) - 3} more intervals" if len(parts) > 3 else ""
        return " and ".join(map(text, parts[:3])) + more if parts else f"no {gain} on the grid"

    # A marginal gain may well converge, but too slowly to be shown.
    words = _VERDICTS | ({"converges": "convergence is shown"} if marginal else {})
    shown = {name for name in spans if name != "never_grows" or marginal or len(spans) == 1}
    clauses = "; ".join(
        f"{words.get(name, name)} for {listed(parts)}"
        for name, parts in spans.items()
        if name in shown
    )
    return f"{place[0].upper()}{place[1:]}: {clauses}."


def _percent(count: int, total: int) -> str:
    share = 100 * count / total
    return "under 0.1%" if share < 0.1 else "over 99.9%" if 99.9 < share < 100 else f"{share:.3g}%"
