"""Summaries, words and maps, on a made-up table whose answer is known."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import ilcjax as ilc
from ilcjax.engine import tables
from ilcjax.engine.space import Space
from ilcjax.metrics.verdicts import conclude
from ilcjax.report import lines, maps, page, sections, style, svg, wording
from ilcjax.report.summary import Summary

GAIN = ilc.linspace(0.25, 3, 12)


def columns_of(space, wanted=("rho", "norm2", "region")):
    values = space.values(np.arange(space.size))
    rho = np.abs(1 - values["gain"] * values.get("b", 1.0))
    found = {
        "rho": rho,
        "norm2": 2 * rho,
        "margin": 1 - 2 * rho,
        "fault": np.zeros(space.size, np.int8),
    }
    return values | conclude(found, wanted)


def summarise(space, chunk=7, **options):
    table = columns_of(space, **options)
    chunks = ({k: v[i : i + chunk] for k, v in table.items()} for i in range(0, space.size, chunk))
    return Summary(space, ["gain"], chunks)


def frame_of(space):
    frame = tables.spelled_out(tables.to_arrow(columns_of(space))).to_pandas()
    frame.attrs["space"] = space.description()
    return frame


@pytest.mark.parametrize(
    "gain",
    [GAIN, ilc.linspace(3, 0.25, 12), np.roll(GAIN.all(), 5)],
    ids=["rising", "falling", "shuffled"],
)
def test_the_region_table(gain):
    table = ilc.region_table(frame_of(Space.of({"b": [0.5, 1, 9], "gain": gain})), "gain")
    assert list(table.converges_intervals) == ["[0.25 to 3]", "[0.25 to 1.75]", "none"]
    assert list(table.converges_cut_off[:2]) == ["both", "low"]
    assert list(table.monotonic_from[:2]) == [1.25, 0.75] and list(table.monotonic_to[:2]) == [
        2.75,
        1.25,
    ]
    assert list(table.share_divergent) == [0, 4 / 12, 1]


def test_the_answer_holds_on_all_draws_and_says_when_the_grid_cuts_it_off():
    summary = summarise(Space.of({"gain": GAIN, "b": ilc.uniform(0.8, 1.25)}, draws=50))
    answer = " ".join(wording.sweep_answer(summary))
    assert (
        "converges for 0.25 ≤ gain ≤ 1.5 (cut off by the grid's low end); "
        "monotonic for 0.75 ≤ gain ≤ 1." in answer
    )
    assert "monotonic throughout: gain = 1 " in answer


@pytest.mark.parametrize(
    ("axes", "wanted", "count"),
    [
        ({"gain": GAIN}, ("norm2",), 1),
        ({"gain": GAIN, "b": ilc.normal(1, 0.1)}, ("rho", "norm2", "region"), 2),
        ({"gain": GAIN, "b": ilc.geomspace(0.1, 9, 8)}, ("norm2",), 1),
        ({"gain": GAIN, "c": [1, 2], "b": ilc.geomspace(0.1, 9, 8), "d": [3, 4]}, ("region",), 2),
        ({"gain": ilc.loguniform(0.1, 3), "b": ilc.uniform(0, 2)}, ("rho", "norm2", "region"), 1),
        ({"gain": [1.0]}, ("rho", "norm2", "region"), 1),
    ],
    ids=["one axis", "draws", "no regions", "four axes", "only draws", "one sample"],
)
def test_every_shape_of_sweep_has_a_labelled_map(axes, wanted, count):
    chart = summarise(Space.of(axes), wanted=wanted).chart()
    drawing, panels = maps.map_figure(chart, r"cost in $\frac$", chart.panels)
    assert len(panels) == count and all(
        ax.get_xlabel() == "gain" and ax.get_ylabel() for ax in panels
    )
    assert style.png(drawing).startswith(b"\x89PNG")


def test_plots_draw_on_the_users_axes():
    ax = Figure().add_subplot()
    assert (
        ilc.plot_map(frame_of(Space.of({"gain": GAIN, "b": ilc.linspace(0.5, 2, 9)})), ax=ax) is ax
    )
    assert {"monotonic", "ρ = 1", "‖M‖₂ = 1"} <= {
        text.get_text() for text in ax.get_legend().get_texts()
    }


def test_a_table_with_the_users_own_columns_still_has_regions():
    frame = frame_of(Space.of({"gain": GAIN, "b": ilc.linspace(0.5, 2, 9)}))
    assert ilc.region_table(frame.assign(note="mine")).equals(ilc.region_table(frame))


def test_the_page_for_a_million_samples_is_under_5_mb():
    summary = summarise(
        Space.of({"gain": ilc.linspace(0, 9, 1000), "b": ilc.linspace(1, 2, 1000)}), 65_536
    )
    panels = sections.map_pictures(summary.chart(), "")[1]
    parts = [sections.map_section(summary, panels), sections.region_section(summary)]
    record = {"study": {"text": "", "set": {}, "files": {}}, "versions": {}}
    html = page.render("", wording.sweep_answer(summary), parts, record, page.hover_cells(summary))
    assert "1,000,000 samples" in html and len(html.encode()) < 3e6


def read_back(plot):
    """The first line's values as the SVG's own tick labels place them, and all of its text."""
    root = ElementTree.fromstring(svg.render(plot))
    texts = root.findall(".//{*}text")
    ticks = [(float(t.get("y")) - 5, float(t.text)) for t in texts if t.get("text-anchor") == "end"]
    heights, values = np.array(ticks).T
    line = next(path for path in root.findall("{*}path") if path.get("stroke-width") == "2")
    drawn = np.array(re.findall(r"[ML]\S+ ([\d.]+)", line.get("d"))[:-1], float)
    scale = np.polyfit(heights, np.log10(values), 1)
    return 10 ** np.polyval(scale, drawn), [text.text for text in texts]


@pytest.mark.parametrize("rate", [0.999, 0.9, 0.5, 30.0])
def test_a_sketch_shows_its_values_at_any_range_and_its_label_as_text(rate):
    norms = 7 * rate ** np.arange(31)
    values, texts = read_back(lines.errors({"<b> & $x$": norms}))
    decades = max(np.ptp(np.log10(norms)), 0.02)
    assert np.abs(np.log10(values / norms)).max() < decades / 500
    assert "<b> & $x$" in texts


def test_a_sketch_keeps_a_long_lines_peak_and_survives_zero_and_overflow():
    norms = np.ones(100_000)
    norms[54_321] = 100
    values, _ = read_back(lines.errors({"": norms}))
    assert len(values) < 2000 and values.max() == pytest.approx(100, rel=0.01)
    values, _ = read_back(lines.errors({"": np.array([1, 0, np.inf, np.nan, 1])}))
    assert np.log10(values).round().tolist() == [0, -16, 0]
    for errors in (np.zeros((1, 1, 1)), np.full((3, 4, 2), np.inf)):
        assert "trial 0" in read_back(lines.spectra(errors, len(errors) - 1, None))[1]
