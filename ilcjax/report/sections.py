"""The sections that the pages and notebook views are made of."""

from collections.abc import Mapping, Sequence

import numpy as np

from ilcjax.engine.job import Job
from ilcjax.metrics.columns import REGIONS
from ilcjax.metrics.history import History
from ilcjax.report import lines, regions, wording
from ilcjax.report.chart import Chart
from ilcjax.report.page import PagePart, Picture
from ilcjax.report.painters import order
from ilcjax.report.summary import Summary

ERRORS_CAPTION = "The error by trial"
_TABLE_ROWS = 200


def map_pictures(chart: Chart, title: str) -> tuple[Picture, list[Picture]]:
    """The whole map, and each panel by itself, so that they stack on a phone."""
    if len(chart.panels) == 1:
        only = Picture(order("panel", chart, chart.panels[0], title))
        return only, [only]
    whole = Picture(order("map", chart, title))
    return whole, [Picture(order("panel", chart, panel, "")) for panel in chart.panels]


def map_section(summary: Summary, pictures: list[Picture], text: str = "") -> PagePart:
    present = [name for name, count in zip(REGIONS, summary.region_counts) if count]
    key = " ".join(f"{name.capitalize()}: {wording.MEANINGS[name]}." for name in present)
    return PagePart("Map", f"{text} {key} A cell shows the worst of its samples.".strip(), pictures)


def region_section(summary: Summary, covered: str = "all draws") -> PagePart:
    count = len(summary.failures)
    lines = np.unique(np.linspace(0, count - 1, min(count, _TABLE_ROWS)).astype(int)).tolist()
    header = regions.header(summary)
    kept = [
        i
        for i, name in enumerate(header)
        if i < len(summary.others) or not name.endswith(("_from", "_to"))
    ]
    text = f"Grid values that pass on {covered}. A cut-off interval may go on past the grid."
    text += (
        f" These are {len(lines)} of the {count:,} rows of regions.csv."
        if len(lines) < count
        else ""
    )
    rows = [[row[i] for i in kept] for row in regions.rows(summary, lines)]
    return PagePart("Which gains may I use?", text, header=[header[i] for i in kept], rows=rows)


def example_sections(summary: Summary, job: Job) -> list[PagePart]:
    """Error curves and spectra for a sample from each region."""
    examples = {REGIONS[region]: at for region, at in summary.examples().items()}
    if not examples:
        return []
    histories = {
        f"{name}: {wording.assignments(at, 3)}"[:70]: job.history(at)
        for name, at in examples.items()
    }
    pictures = [Picture.sketch(error_plot(histories, list(examples)), ERRORS_CAPTION)]
    pictures += [
        Picture.sketch(spectra_plot(history, job.first_kernel.dt), f"Error spectra, {label}")
        for label, history in histories.items()
    ]
    return [PagePart("A sample from each region", assumption(job), pictures)]


def assumption(job: Job) -> str:
    """What `job.history` had to assume."""
    if job.first_kernel.has_reference:
        return ""
    return "The study has no reference, so these follow a unit step."


def error_plot(
    histories: Mapping[str, History], regions: Sequence[str] = ("monotonic",)
) -> lines.Plot:
    return lines.errors(
        {label: history.error_norm for label, history in histories.items()}, regions
    )


def spectra_plot(history: History, dt: float | None) -> lines.Plot:
    return lines.spectra(history.errors, len(history.error_norm) - 1, dt)


def trial_pictures(history: History, dt: float | None) -> dict[str, Picture]:
    last = (
        len(history.error_norm) - 1,
        history.u,
        history.y,
        history.reference,
        history.errors[-1],
    )
    signals = Picture(order("signals", *last), "The last trial")  # first, as it takes longest
    return {
        "errors.png": Picture(order("plot", error_plot({"": history})), ERRORS_CAPTION),
        "spectra.png": Picture(
            order("plot", spectra_plot(history, dt)), "The error's spectrum by trial"
        ),
        "signals.png": signals,
    }
