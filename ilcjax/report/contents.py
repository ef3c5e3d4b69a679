"""What each command's page holds below its answer, and which of the pictures are files too."""

from collections.abc import Mapping

import numpy as np

from ilcjax.core.activity import doing
from ilcjax.core.status import STATUS_WORDS
from ilcjax.engine.circumstances import Circumstances
from ilcjax.engine.space import Space
from ilcjax.findings.design_map import design_map
from ilcjax.findings.designs import only_refuted
from ilcjax.findings.frequencies import FrequencyView
from ilcjax.findings.step import Step
from ilcjax.findings.summary import Summary
from ilcjax.findings.sweep import Example, SweepFindings
from ilcjax.findings.tuning import TuningFindings
from ilcjax.findings.verification import Profile, VerificationFindings
from ilcjax.lab.history import Logbook
from ilcjax.lab.history_files import PAGE, PICTURE
from ilcjax.lab.noise import rms
from ilcjax.metrics.columns import REGIONS, Row
from ilcjax.metrics.history import History
from ilcjax.report import page, tables
from ilcjax.report.answers import claim
from ilcjax.report.answers.step import add_progress, step_answer
from ilcjax.report.answers.sweep import covered, design_values, margin_text
from ilcjax.report.answers.verification import PLANT_FILE
from ilcjax.report.page import ERRORS_CAPTION, PagePart, Picture, Report
from ilcjax.report.phrases import (
    MEANINGS,
    assignments,
    frequency_unit,
    frequency_units,
    gain_label,
    number,
    uncertainty,
)
from ilcjax.report.plots import curves, style, tolerance
from ilcjax.report.plots.designs import DesignView, Measure, designs_figure, trade_figure
from ilcjax.report.plots.maps import Chart, Mark

# These keep a page short enough to read, and quick to draw.
_REGION_ROWS = 200
_FRONT_ROWS = 10
_MOST_PROFILES = 12
_LEGEND_LETTERS = 60  # a longer label would be wider than its plot

_TRIAL_HEADINGS = {
    "trial": "Trial",
    "error_rms": "RMS error",
    "error_max": "Peak error",
    "predicted_rms": "Predicted RMS",
    "input_max": "Peak input",
    "largest_change": "Largest change",
}
_REPEAT_HEADINGS = {"runs": "Logs", "floor_rms": "Noise floor", "learnable_rms": "Learnable RMS"}


@doing("Drawing the report")
def of_sweep(findings: SweepFindings, title: str, study_text: str = "") -> Report:
    """Return a sweep's page. The study's text tells which of its axes are frequencies."""
    summary, parts, files = findings.summary, [], {}
    units = frequency_units(study_text, frequency_unit(findings.circumstances.dt))
    for name, part in (
        ("designs.png", _designs_part(findings, units)),
        ("trade.png", _trade_part(findings)),
    ):
        if part:
            parts.append(part)
            files[name] = part.pictures[0]
    if findings.frequencies:
        files["pick_frequency.png"] = page.of_gains(findings.frequencies)
        parts.append(PagePart("Over frequency", "", [files["pick_frequency.png"]]))
    if findings.pick and (part := _tolerance_part(findings.frequencies)):
        parts.append(part)
        files["pick_tolerance.png"] = part.pictures[0]
    chart = Chart.of(summary, units=units)
    files["map.png"], panels = page.of_map(chart, title)
    parts.append(_map_part(summary, panels))
    parts += _region_parts(
        summary, uncertainty(summary.space), through_pick=findings.pick is not None
    )
    if findings.examples:
        parts.append(_examples_part(findings.examples, summary.space, findings.circumstances))
    return Report(parts, files, chart)


@doing("Drawing the report")
def of_run(
    row: Row, history: History | None, dt: float | None, frequencies: FrequencyView | None
) -> Report:
    """Return the page of one sample."""
    files = page.of_trials(history, dt) if history else {}
    parts = [PagePart("Trials", "", list(files.values()))] if files else []
    if frequencies:
        files["frequency.png"] = page.of_gains(frequencies)
        parts.append(PagePart("Over frequency", "", [files["frequency.png"]]))
    return Report([*parts, PagePart("Figures", "", [], *tables.of_figures(row, history))], files)


@doing("Drawing the report")
def of_tuning(findings: TuningFindings, title: str, study_text: str = "") -> Report:
    """Return a tuning's page. The study's text tells which of its axes are frequencies."""
    assert findings.surroundings is not None
    result, given = findings.tuning, findings.circumstances
    summary, point, before, after = findings.surroundings
    label = "tuned" if result.feasible else "nearest (not safe)"
    mark = Mark(label, point, "*" if result.feasible else "X")
    chart = Chart.of(summary, mark, frequency_units(study_text, frequency_unit(given.dt)))
    whole_map, panels = page.of_map(chart, title)
    drawn, text, tried = summary.space.draws, "", "all samples"
    if drawn < result.rows:
        text = (
            f"Drawn for the {drawn} of {result.rows:,} samples that are worst at the marked point."
        )
        tried = "the map's samples only, so others may fail"
    if len(point) > len(summary.space.grids):
        text += " The other tuned values are held there."
    norms = {
        "before: the nominal values, safe or not": before.error_norm,
        f"after: {label}": after.error_norm,
    }
    errors = page.of_plot(curves.errors(norms, ("divergent", "monotonic")), ERRORS_CAPTION)
    spectra = page.of_plot(curves.spectra(after, given.dt), "Error spectra, after")
    where = f"On the worst sample: {assignments(result.worst)}. " if result.worst else ""
    parts = [
        _map_part(summary, panels, text),
        *_region_parts(summary, tried, through_pick=False),
        PagePart("Before and after", where + _about_the_trials(given), [errors, spectra]),
    ]
    if findings.frequencies:
        parts.append(PagePart("Over frequency", "", [page.of_gains(findings.frequencies)]))
    files = {"tuned_map.png": whole_map, "tuning.png": errors}
    if part := _tolerance_part(findings.frequencies):
        parts.append(part)
        files["tuned_tolerance.png"] = part.pictures[0]
    return Report(parts, files, chart)


@doing("Drawing the report")
def of_verification(findings: VerificationFindings) -> Report:
    """Return a verification's page."""
    parts = []
    files: dict[str, page.Picture] = {}
    if covered_rows := claim.coverage(findings):
        header: tuple[str, ...] = ("uncertainty", "how it is covered")
        parts.append(PagePart("What is proved, and what is searched", "", [], header, covered_rows))
    parts.append(PagePart("Assumptions", points=claim.assumptions(findings)))
    if findings.subject.band is not None:
        parts.append(_band_part(findings))
        files |= dict(zip(["verified_band.png"], parts[-1].pictures))
    if part := _tolerance_part(findings.frequencies):
        parts.append(part)
        files["verified_tolerance.png"] = part.pictures[0]
    if findings.profiles:
        parts.append(_profiles_part(findings))
    if findings.frequencies:
        files["verified_frequency.png"] = page.of_gains(findings.frequencies)
        text = "On the worst plant. ‖M‖₂ differs from the peak, because a trial has two ends."
        parts.append(PagePart("Over frequency", text, [files["verified_frequency.png"]]))
    if findings.box.names:
        worst, axes = findings.verification.parameters, findings.box.axes
        rows = [(name, axes[name].a, axes[name].b, worst[name]) for name in findings.box.names]
        parts.append(PagePart("The box", header=("parameter", "from", "to", "worst"), rows=rows))
    if findings.by_case:
        header = (*findings.by_case[0][0], "‖M‖₂", "status")
        worsts = [
            (*plant.values(), "" if np.isnan(norm) else number(norm, 6), STATUS_WORDS[status])
            for plant, norm, status in findings.by_case
        ]
        title = f"The worst found on each {' and '.join(findings.cases)}"
        parts.append(PagePart(title, header=header, rows=worsts))
    return Report(parts, files)


def history_files(logbook: Logbook, step: Step, record: Mapping[str, object]) -> dict[str, bytes]:
    """Return the picture and the page of a machine's trials so far, by the names of their files."""
    columns, floor = logbook.columns(), logbook.floor
    picture = page.of_plot(_machine_errors(logbook, step), ERRORS_CAPTION)
    headings = _TRIAL_HEADINGS | (_REPEAT_HEADINGS if columns["runs"].max() > 1 else {})
    rows = list(zip(*(columns[name].tolist() for name in headings)))
    runs = step.repeats.errors if step.repeats else step.signals.error[None]
    drawing = curves.trial_figure(runs, floor, step.shift, step.dt)
    last = Picture(style.png(drawing), "The error against time, and its spectrum", width=900)
    warned = [
        (trial, text) for trial, entry in enumerate(logbook.entries) for text in entry["warnings"]
    ]
    parts = [
        PagePart("The errors so far", "", [picture]),
        PagePart(
            "The last trial",
            "Learning can gain only where the error is above the noise." if floor else "",
            [last],
        ),
        PagePart(
            "Trials",
            header=list(headings.values()),
            rows=rows,
            marked=[logbook.stop.keep] if logbook.stop else [],
        ),
    ]
    if warned:
        parts.append(PagePart("Warnings", header=("Trial", "Warning"), rows=warned))
    answer = step_answer(step, verdict=[])
    add_progress(answer, step, logbook)
    answer.warnings += logbook.entries[-1]["warnings"]
    title = f"The machine after trial {len(logbook.entries) - 1}"
    text = page.render(title, answer, Report(parts, {}), record)
    return {PICTURE: picture.png, PAGE: text.encode("utf-8", "replace")}


def _machine_errors(logbook: Logbook, step: Step) -> curves.Plot:
    """Describe the plot of a machine's errors by trial, with the floor and the trial to keep."""
    columns, predicted, floor = logbook.columns(), step.signals.predicted, logbook.floor
    errors, colours = {"measured": np.array(logbook.run_errors())}, ["monotonic"]
    if np.isfinite(columns["predicted_rms"]).any() or predicted is not None:
        next_error = np.nan if predicted is None else rms(predicted)
        errors["predicted from the trial before"] = np.append(columns["predicted_rms"], next_error)
        colours.append("divergent")
    if (columns["learnable_rms"] > 0).any():
        learnable = columns["learnable_rms"]
        errors["learnable, by the repeats"] = np.where(learnable > 0, learnable, np.nan)
        colours.append("marginal")
    return curves.errors(errors, colours)._replace(
        y_label="RMS error",
        level=(rms(floor.rms), curves.noise_label(floor, "noise floor")) if floor else None,
        marked=(logbook.stop.keep, "the input to keep") if logbook.stop else None,
    )


def _tolerance_part(view: FrequencyView | None) -> PagePart | None:
    if view is None or view.least_tolerance is None:
        return None
    text = (
        "G is the path from the learned signal to the output. If its relative error stays below "
        f"the curve, in any phase, {gain_label(view)} stays below 1. With one channel the curve is "
        f"(1 − {gain_label(view)})/|{'Q·' * view.filtered}L·G|; with several it is the most that "
        "one full matrix of errors may have as its largest singular value. This is a "
        "frequency-domain figure, and no proof on a finite trial."
    )
    if any(curve.band is not None for curve in view.tolerances):
        text += " The error band is drawn as the relative error of G that it amounts to."
    if any(c.band is not None and (c.band > c.errors).any() for c in view.tolerances):
        text += (
            " Where it lies above the curve, some plant of the band would make the error grow on "
            "an endless trial. This trial may be too short to show that, and its verdict is the "
            "robust norm's. Verify again before you lengthen it."
        )
    return PagePart("The model error that it tolerates", text, [page.of_tolerance(view)])


def _band_part(findings: VerificationFindings) -> PagePart:
    result, view, band = findings.verification, findings.frequencies, findings.subject.band
    assert band is not None and result.robust_norm2 is not None
    pictures = []
    if view and any(curve.sizes is not None and curve.sizes.any() for curve in view.tolerances):
        drawing = tolerance.band_figure(view, band.is_relative)
        caption = f"The size of W in {claim.band_formula(findings)}"
        pictures.append(Picture(style.png(drawing), caption))
    norms = {
        "at the band's centre": result.norm2,
        "reached by a concrete plant": result.reached_norm2,
        "proved for the whole band": result.robust_norm2,
    }
    rows = [
        (name, number(norm, 6) if np.isfinite(norm) else "unbounded")
        for name, norm in norms.items()
        if norm is not None and not np.isnan(norm)
    ]
    text = (
        "The proved bound holds on the finite trial, with its two ends. It comes from the "
        "S-procedure, with a system that is nowhere smaller than |W|."
    )
    if result.parameters:
        text += f" These figures are for the band around {assignments(result.parameters, 6)}."
    if result.reached_plant:
        text += (
            f" The concrete plant, in {PLANT_FILE}, lies within |W| itself. The band's worst "
            "plant has a norm between the two."
        )
    return PagePart("The error band", text, pictures, ("‖M‖₂", "value"), rows)


def _margin_label(findings: SweepFindings) -> str:
    if findings.circumstances.has_measured_response:
        return "margin, on the model and as measured"
    return "margin, 1 − worst ‖M‖₂"


def _designs_part(findings: SweepFindings, units: Mapping[str, str]) -> PagePart | None:
    summary = findings.summary
    if (cells := design_map(summary)) is None:
        return None
    view = DesignView.of(cells, findings.shape, findings.pick is not None, summary.known, units)
    designs, drawing = summary.designs, designs_figure(view)
    text = f"Safe on {covered(summary)}: {designs.safe_count:,} of {designs.count:,} designs."
    caption = f"The {view.measure.label} of the safe designs" if cells.score else "The safe designs"
    picture = Picture(style.png(drawing), caption, width=round(100 * drawing.get_figwidth()))
    if cells.are_bounds:
        text += " Only the best were tried on every sample, so the others may be worse than shown."
    if only_refuted(cells.flaws).any():
        text += " A cross marks one that passes on the fitted model, but not as measured."
    text = f"{text} {view.thinning}".strip()
    return PagePart("The safe designs", text, [picture], explorer=view.for_script())


def _trade_part(findings: SweepFindings) -> PagePart | None:
    designs, trade = findings.summary.designs, findings.trade
    if trade is None:
        return None
    measure, count = Measure.of(designs.score, findings.shape), len(trade.front)
    shown = trade.front[np.linspace(0, count - 1, min(count, _FRONT_ROWS)).round().astype(int)]
    rows = [
        [
            *design_values(designs, index).values(),
            margin_text(1 - designs.norms[index]),
            number(designs.scores[index] * measure.factor, 3),
        ]
        for index in shown.tolist()
    ]
    text = (
        "No design on the line is beaten in both error and margin. The pick heads the table, and "
        "each row below it gives up some error for more margin."
        if count > 1
        else "Nothing is traded: the pick has both the least error and the most margin."
    )
    if len(trade.others) < designs.safe_count:
        text += f" The dots are {len(trade.others):,} of the {designs.safe_count:,} safe designs."
    png = style.png(trade_figure(designs, trade, measure, _margin_label(findings)))
    picture = Picture(png, "Each dot is a safe design")
    header = [*designs.grids, "margin", measure.label] if count > 1 else []
    return PagePart("Error against margin", text, [picture], header, rows, marked=[0])


def _map_part(summary: Summary, panels: list[Picture], text: str = "") -> PagePart:
    present = [name for name, count in zip(REGIONS, summary.region_counts) if count]
    key = " ".join(f"{name.capitalize()}: {MEANINGS[name]}." for name in present)
    return PagePart(
        "Where it converges", f"{text} {key} A cell shows the worst of its samples.".strip(), panels
    )


def _region_parts(summary: Summary, where: str, through_pick: bool) -> list[PagePart]:
    if not (summary.gain and summary.tests):
        return []
    table, count = tables.of_regions(summary, _REGION_ROWS, through_pick), len(summary.failures)
    text = f"Grid values that pass on {where}." if where else "Grid values that pass."
    if any(tables.CUT_OFF in cell for row in table.rows for cell in row):
        text += f" At {tables.CUT_OFF} the grid ends, so the interval may go on."
    if table.marked:
        text += " What goes through the pick is highlighted, and comes first."
    if len(table.rows) < count:
        text += f" These are {len(table.rows)} of the {count:,} rows of regions.csv."
    is_gain = summary.gain in summary.design
    title = f"Which values of {summary.gain} {'may I use' if is_gain else 'does it work on'}?"
    return [PagePart(title, text, [], *table)]


def _examples_part(examples: list[Example], space: Space, given: Circumstances) -> PagePart:
    histories = {
        f"{region}: {assignments(space.labelled(at), 3)}".removesuffix(": "): trials
        for region, at, trials in examples
    }
    fit_a_legend = max(map(len, histories)) <= _LEGEND_LETTERS
    labels = list(histories) if fit_a_legend else [example.region for example in examples]
    norms = {label: example.history.error_norm for label, example in zip(labels, examples)}
    plots = {ERRORS_CAPTION: curves.errors(norms, [example.region for example in examples])}
    for label, history in histories.items():
        plots[f"Error spectra, {label}"] = curves.spectra(history, given.dt)
    drawn = [page.of_plot(plot, caption) for caption, plot in plots.items()]
    return PagePart("A sample from each region", _about_the_trials(given), drawn)


def _about_the_trials(given: Circumstances) -> str:
    return "" if given.has_reference else "The study has no reference, so these follow a unit step."


def _profiles_part(findings: VerificationFindings) -> PagePart:
    def variation(profile: Profile) -> float:
        return float(np.ptp(profile.norms)) if np.isfinite(profile.norms).all() else np.inf

    result, profiles = findings.verification, findings.profiles
    text = "The other parameters are held as on the worst plant." if len(profiles) > 1 else ""
    if len(profiles) > _MOST_PROFILES:
        text += f" These are the {_MOST_PROFILES} of {len(profiles)} that move the norm most."
        profiles = sorted(profiles, key=variation, reverse=True)[:_MOST_PROFILES]
    drawn, norm, name = [], result.norm2, "‖M‖₂"
    if result.robust_norm2 is not None:
        norm, name = result.robust_norm2, "robust ‖M‖₂"
    for profile in profiles:
        worst = float(result.parameters[profile.name])
        drawing = curves.profile_figure(profile, worst, norm, name)
        drawn.append(Picture(style.png(drawing), f"{name} along {profile.name}"))
    return PagePart("Through the worst plant", text, drawn)
