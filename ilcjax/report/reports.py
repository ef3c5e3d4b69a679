"""What each command's page holds."""

import numpy as np

from ilcjax.engine.circumstances import Circumstances
from ilcjax.engine.space import Space
from ilcjax.findings.frequencies import FrequencyView
from ilcjax.findings.summary import Summary
from ilcjax.findings.sweep import Example, SweepFindings
from ilcjax.findings.tuning import TuningFindings
from ilcjax.metrics.column import Row
from ilcjax.metrics.history import History
from ilcjax.metrics.regions import REGIONS
from ilcjax.report import lines, pictures, region_table
from ilcjax.report.chart import Chart, Mark
from ilcjax.report.page import PagePart, Report
from ilcjax.report.phrases import MEANINGS, assignments, uncertainty
from ilcjax.report.pictures import ERRORS_CAPTION, Picture

_TABLE_ROWS = 200


def of_sweep(findings: SweepFindings, title: str) -> Report:
    summary = findings.summary
    whole_map, panels = pictures.of_map(Chart.of(summary), title)
    covered = uncertainty(summary.space) or "this plant"
    parts, files = [_map_part(summary, panels), _region_part(summary, covered)], {}
    if findings.frequencies:
        files["pick_frequency.png"] = pictures.of_gains(findings.frequencies)
        parts.append(PagePart("Over frequency", "", list(files.values())))
    if findings.examples:
        parts.append(_examples_part(findings.examples, summary.space, findings.circumstances))
    return Report(parts, {"map.png": whole_map} | files, summary)


def of_run(
    row: Row, history: History | None, dt: float | None, frequencies: FrequencyView | None
) -> Report:
    files = pictures.of_trials(history, dt) if history else {}
    parts = [PagePart("Trials", "", list(files.values()))] if files else []
    if frequencies:
        files["frequency.png"] = pictures.of_gains(frequencies)
        parts.append(PagePart("Over frequency", "", [files["frequency.png"]]))
    return Report([*parts, PagePart("Figures", header=("name", "value"), rows=row.items())], files)


def of_tuning(findings: TuningFindings, title: str) -> Report:
    assert findings.surroundings is not None
    result, given = findings.tuning, findings.circumstances
    summary, point, before, after = findings.surroundings
    label = "tuned" if result.feasible else "nearest (not safe)"
    whole_map, panels = pictures.of_map(Chart.of(summary, Mark(label, point)), title)
    drawn, text, covered = summary.space.draws, "", "all samples"
    if drawn < result.rows:
        text = (
            f"Drawn for the {drawn} of {result.rows:,} samples that are worst at the marked point."
        )
        covered = "the map's samples only, so others may fail"
    if len(point) > len(summary.space.grids):
        text += " The other tuned values are held there."
    norms = {"before: the nominal values": before.error_norm, f"after: {label}": after.error_norm}
    errors = pictures.of_plot(lines.errors(norms, ("divergent", "monotonic")), ERRORS_CAPTION)
    spectra = pictures.of_plot(lines.spectra(after, given.dt), "Error spectra, after")
    where = f"On the worst sample: {assignments(result.worst)}. " if result.worst else ""
    parts = [
        _map_part(summary, panels, text),
        _region_part(summary, covered),
        PagePart("Before and after", where + _about_the_trials(given), [errors, spectra]),
    ]
    if findings.frequencies:
        parts.append(PagePart("Over frequency", "", [pictures.of_gains(findings.frequencies)]))
    return Report(parts, {"tuned_map.png": whole_map, "tuning.png": errors}, summary)


def _map_part(summary: Summary, panels: list[Picture], text: str = "") -> PagePart:
    present = [name for name, count in zip(REGIONS, summary.region_counts) if count]
    key = " ".join(f"{name.capitalize()}: {MEANINGS[name]}." for name in present)
    return PagePart("Map", f"{text} {key} A cell shows the worst of its samples.".strip(), panels)


def _region_part(summary: Summary, covered: str) -> PagePart:
    count = len(summary.failures)
    shown = np.unique(np.linspace(0, count - 1, min(count, _TABLE_ROWS)).astype(int)).tolist()
    text = f"Grid values that pass on {covered}. A cut-off interval may go on past the grid."
    if len(shown) < count:
        text += f" These are {len(shown)} of the {count:,} rows of regions.csv."
    header = region_table.header(summary, brief=True)
    rows = list(region_table.rows(summary, shown, brief=True))
    return PagePart("Which gains may I use?", text, header=header, rows=rows)


def _examples_part(examples: list[Example], space: Space, given: Circumstances) -> PagePart:
    histories = {
        f"{region}: {assignments(space.labelled(at), 3)}"[:70]: trials
        for region, at, trials in examples
    }
    norms = {label: history.error_norm for label, history in histories.items()}
    plots = {ERRORS_CAPTION: lines.errors(norms, [example.region for example in examples])}
    for label, history in histories.items():
        plots[f"Error spectra, {label}"] = lines.spectra(history, given.dt)
    drawn = [pictures.of_plot(plot, caption) for caption, plot in plots.items()]
    return PagePart("A sample from each region", _about_the_trials(given), drawn)


def _about_the_trials(given: Circumstances) -> str:
    return "" if given.has_reference else "The study has no reference, so these follow a unit step."
