"""One sample's answer in words."""

from ilcjax.core.status import STATUS_WORDS, explain
from ilcjax.metrics import columns
from ilcjax.metrics.column import Row
from ilcjax.metrics.verdicts import still_grows
from ilcjax.report.phrases import MEANINGS, Sentence, assignments, plain, warning


def run_answer(
    row: Row, shift: int, domain: str, notes: list[str], doubts: list[str]
) -> list[Sentence]:
    """`doubts` become warnings."""
    lines, told = [], {"status"}
    if "region" in row:
        lines.append(f"{str(row['region']).capitalize()}: {MEANINGS[str(row['region'])]}.")
        told |= {"region", "converges", "monotonic"}
    untold = {name: value for name, value in row.items() if name not in told and value is not None}
    of_trials = {column.name for column in columns.named(untold, "trials")}
    for names in (set(untold) - of_trials, of_trials):
        if names:
            lines.append(assignments({n: untold[n] for n in untold if n in names}, 6) + ".")
    if still_grows(row):
        lines.append("The error is still growing in the last trial, so its peak may be far higher.")
    answer = plain(lines)
    if code := STATUS_WORDS.index(str(row["status"])):
        answer.append(warning(f"status {row['status']}: {explain(code)[1]}."))
    answer += [warning(f"{doubt}.") for doubt in doubts]
    return [*answer, *plain([f"Shift {shift}, {domain} map.", *notes])]
