"""The sections that the pages and notebook views are made of."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ilcjax.engine import devices
from ilcjax.engine.family import Family
from ilcjax.metrics.columns import REGIONS
from ilcjax.metrics.history import History, record_history
from ilcjax.report import curves, maps, page, regions, style, wording
from ilcjax.report.page import Picture, Section
from ilcjax.report.summary import Summary

_TABLE_ROWS = 200
_DEFAULT_TRIALS = 30
_SIMULATED_NUMBERS = 5_000_000


def map_section(summary: Summary, mark: maps.Mark | None = None, text: str = "") -> Section:
    """Each panel is its own picture, so that they stack on a phone."""
    pictures = []
    for panel in maps.panels(summary):
        drawing, (ax,) = maps.map_figure(summary, "", [panel], mark)
        image = style.png(drawing)
        hover = None if maps.is_scatter(summary) else page.hover_layout(summary, ax, panel.facet)
        pictures.append(Picture(image, ax.get_title().capitalize() or "The whole sweep", hover))
    present = [name for name, count in zip(REGIONS, summary.region_counts) if count]
    key = " ".join(f"{name.capitalize()}: {wording.MEANINGS[name]}." for name in present)
    return Section("Map", f"{text} {key} A cell shows the worst of its samples.".strip(), pictures)


def region_section(summary: Summary, covered: str = "all draws") -> Section:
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
    return Section("Which gains may I use?", text, header=[header[i] for i in kept], rows=rows)


def example_sections(summary: Summary, family: Family) -> list[Section]:
    """Error curves and spectra for a sample from each region."""
    examples = summary.examples()
    if not examples:
        return []
    histories, text, dt = simulate_samples(family, list(examples.values()))
    names = [REGIONS[region] for region in examples]
    labels = [
        f"{name}: {wording.assignments(at, 3)}"[:70] for name, at in zip(names, examples.values())
    ]
    norms = {label: history.error_norm for label, history in zip(labels, histories)}
    errors = curves.errors_figure(norms, [style.LINE_COLOURS[name] for name in names])
    pictures = [Picture(style.png(errors), "The error by trial")]
    for label, history in zip(labels, histories):
        pictures.append(
            Picture(style.png(curves.spectra_figure(history, dt)), f"Error spectra, {label}")
        )
    return [Section("A sample from each region", text, pictures)]


def simulate_samples(
    family: Family, samples: list[dict[str, Any]]
) -> tuple[list[History], str, float | None]:
    """Their trials, a note on what had to be assumed, and the sample time."""
    assumed: dict[str, str] = {}
    sample_time: list[float | None] = []

    def history(structure: tuple[int, ...], values: dict[str, Any]) -> History:
        setup = family.setup(structure, values)
        trials = min(
            setup.trials or _DEFAULT_TRIALS, max(_SIMULATED_NUMBERS // setup.reference.size, 3)
        )
        setup = dataclasses.replace(setup, trials=trials)
        if not setup.has_reference:
            assumed["reference"] = "The study has no reference, so these follow a unit step."
            setup = dataclasses.replace(setup, reference=setup.reference + 1)
        sample_time.append(setup.dt)
        return record_history(setup)

    compiled = jax.jit(history, static_argnums=0)
    with devices.float64_on():
        histories = [
            compiled(
                tuple(int(at[name]) for name in family.static),
                {name: np.asarray(at[name], float) for name in family.traced},
            )
            for at in samples
        ]
    return jax.device_get(histories), " ".join(assumed.values()), sample_time[0]


def trial_pictures(history: History, dt: float | None) -> dict[str, Picture]:
    drawings = {
        "errors.png": (curves.errors_figure({"": history.error_norm}), "The error by trial"),
        "spectra.png": (curves.spectra_figure(history, dt), "The error's spectrum by trial"),
        "signals.png": (curves.signals_figure(history), "The last trial"),
    }
    return {
        name: Picture(style.png(drawing), caption) for name, (drawing, caption) in drawings.items()
    }
