"""One meaning of safe in every command: what vetoes it, and what it rests on."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import ilcjax as ilc
from benchmarks import workflows
from ilcjax.core.status import Status
from ilcjax.metrics import safety
from ilcjax.metrics.frequency_response import measured_peak
from ilcjax.problem.lifting import lift_problem
from ilcjax.verification import outcome

laws = ilc.laws
ANGLES = np.linspace(0.005, np.pi, 300)
Z = np.exp(1j * ANGLES)
# A lag, and a small resonance that a model of one state leaves out.
RESPONSE = 0.3 / (Z - 0.7) + 0.02 * Z / (Z**2 - 1.98 * np.cos(1.2) * Z + 0.99**2)
STUDY = """
horizon = 20
trials = 3
dt = 1
shift = 1
[parameters]
gain = {gain}
[plant]
type = "frequency-response"
file = "frf.npz"
order = 1
[law]
type = "d"
gain = "gain"
[task]
reference = "sin(n/7)^2"
"""
# Most tests here are about the measured points' own veto, which the default band would forestall.
NO_BAND = ilc.uncertainty(relative=0)


def measured_gain(gain):
    return np.abs(1 - gain * Z * RESPONSE).max()


def measured(gain, law=laws.d, band=NO_BAND):
    plant = ilc.frequency_response(ANGLES / (2 * np.pi), RESPONSE, dt=1, order=1)
    reference = np.sin(np.arange(21) / 7) ** 2
    return ilc.Problem(
        plant, law(gain), 20, reference=reference, trials=3, shift=1, uncertainty=band
    )


def write_study(gain, band="[uncertainty]\nrelative = 0\n"):
    np.savez("frf.npz", frequency=ANGLES / (2 * np.pi), response=RESPONSE)
    Path("s.toml").write_text(STUDY.format(gain=gain) + band)


def told(call, *arguments, **options):
    """The call's result, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = call(*arguments, **options)
    return result, "\n".join(str(warning.message) for warning in raised)


@pytest.fixture(autouse=True)
def least_effort(monkeypatch):
    monkeypatch.setattr(outcome, "_OPERATIONS", 0.0)
    monkeypatch.setattr(outcome, "BAND_POINTS", 256)


@pytest.mark.parametrize(
    ("norm", "final", "measured_bound", "status", "safe"),
    [
        (0.9, 2.0, 0.9, Status.OK, True),
        (0.9, 0.1, 1.0, Status.OK, True),
        (0.9, 0.1, 1.001, Status.OK, False),
        (0.9, 0.1, np.nan, Status.OK, False),
        (0.9, 0.1, 0.9, Status.UNCERTAIN_LOOP, False),
        (0.9, 0.1, 0.9, Status.ILL_CONDITIONED, False),
        (1.0, 0.1, 0.9, Status.OK, True),
        (1.0, 1.0, 0.9, Status.OK, False),
        (1.1, 0.1, 0.9, Status.OK, False),
    ],
)
def test_the_definition(norm, final, measured_bound, status, safe):
    row = {"norm2": norm, "error_initial": 1.0, "error_final": final}
    row |= {"measured_bound": measured_bound, "status": status}
    assert safety.is_safe({name: np.array([value]) for name, value in row.items()}) == [safe]


def test_the_column_safe_needs_the_model_and_the_measurements():
    gains = [0.0, 0.5, 2.0, 9.0]
    table, said = told(ilc.sweep, measured, {"gain": gains}, metrics=["safe"])
    assert list(table) == ["gain", "safe", "status"] and "in 1 sample" in said
    assert measured_gain(0.5) < 1 < measured_gain(2.0) and list(table.safe) == [
        False,
        True,
        False,
        False,
    ]
    row, said = told(ilc.analyse, measured(2.0), ["safe", "monotonic", "measured_bound"])
    assert (row["monotonic"], row["safe"]) == (
        True,
        False,
    ) and "the measured response does not" in said
    assert row["measured_bound"] == pytest.approx(measured_gain(2.0))


@pytest.mark.parametrize("metrics", ["monotonic", "norm2,error_final"])
def test_the_pick_is_vetoed_whatever_was_asked_for(command, metrics):
    """On the model alone, a gain of 1.5 has both the lower norm and the lower error."""
    write_study("{ values = [0.5, 1.5] }")
    status, said, warned = command("sweep", "s.toml", "--no-report", "--metrics", metrics)
    best = ilc.open_results("s").figures("best")
    assert status == 0 and best["parameters"] == {"gain": 0.5} and best["rests_on"] == ["fit"]
    assert best["margin"] == pytest.approx(1 - measured_gain(0.5))
    assert "rests on a fitted model" in said.splitlines()[0]
    assert any("grid's edge" in text for text in best["warnings"])
    assert best["table_warnings"] and all(text in warned for text in best["table_warnings"])


def test_a_stored_table_without_the_test_on_the_measurements_is_computed_again(
    command, monkeypatch
):
    write_study("{ values = [0.5, 1.5] }")
    arguments = ("sweep", "s.toml", "--no-report", "--metrics", "norm2,error_final")
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(safety, "with_evidence", lambda wanted, *_: wanted)
        command(*arguments)
    assert ilc.open_results("s").figures("best")["parameters"] == {"gain": 1.5}
    with pytest.warns(UserWarning, match="lacks the test on the measured"):
        command(*arguments)
    assert ilc.open_results("s").figures("best")["parameters"] == {"gain": 0.5}


def test_the_map_hatches_what_the_measurements_refute():
    def build(gain, unused):
        return measured(gain)

    axes = {"gain": [0.5, 1.5], "unused": [0.1, 0.2]}
    table = told(ilc.sweep, build, axes, metrics=["monotonic", "measured_bound"])[0]
    assert "add measured_bound" in told(ilc.plot_map, table.drop(columns="measured_bound"))[1]
    ax = ilc.plot_map(table)
    (hatched,) = (drawn for drawn in ax.collections if getattr(drawn, "hatches", None) == ["xx"])
    (area,) = hatched.get_paths()
    assert [area.contains_point((column, 0.2)) for column in (0, 1)] == [False, True]


def test_a_map_with_one_axis_hatches_it_too():
    table = told(ilc.sweep, measured, {"gain": [0.5, 1.5]}, metrics=["norm2", "measured_bound"])[0]
    ax = ilc.plot_map(table, ax=Figure().add_subplot())
    (hatched,) = (drawn for drawn in ax.collections if drawn.get_hatch() == "xx")
    (area,) = hatched.get_paths()
    assert [area.contains_point((column, 0.5)) for column in (0, 1)] == [False, True]


def test_a_map_of_the_column_safe():
    table = told(ilc.sweep, measured, {"gain": [0.5, 1.5]}, metrics=["safe"])[0]
    labels = [text.get_text() for text in ilc.plot_map(table).get_legend().texts]
    assert labels[:2] == ["safe", "not safe"]


@pytest.mark.parametrize("band", [NO_BAND, None])
def test_run_says_that_the_measured_response_governs(band):
    result, said = told(ilc.run, measured(2.0, band=band))
    verdict, on_the_fit, *rest = repr(result).splitlines()
    assert verdict.startswith("Not safe") and "Monotonic" in on_the_fit
    assert "- The measured response governs" in "\n".join(rest) and "‖M‖₂ governs" not in repr(
        result
    )
    assert ("calls this design safe" if band else "refutes this design") in said


def test_a_fit_that_only_converges_is_not_called_safe():
    row, said = told(ilc.analyse, measured(6.0), ["converges", "monotonic"])
    assert (row["converges"], row["monotonic"]) == (True, False)
    assert "the measured response refutes" in said and "safe" not in said


def test_verify_names_a_refutation_before_the_band(command):
    write_study(2, band="")
    status, said, _ = command("verify", "s.toml", "--no-report")
    assert (status, ilc.open_results("s").figures("verified")["outcome"]) == (1, "counterexample")
    assert "Not safe, as the measured response refutes it" in said


def test_verify_and_step_veto_it_too(command):
    write_study(2)
    status, said, _ = command("verify", "s.toml", "--no-report")
    record = ilc.open_results("s").figures("verified")
    assert (status, record["safe"], record["outcome"]) == (1, False, "counterexample")
    assert record["norm2"] < 1 and record["measured_bound"] == pytest.approx(measured_gain(2.0))
    assert "Not safe, as the measured response refutes it" in said
    assert any("the measured response does not" in text for text in record["warnings"])
    assert "not safe" in told(ilc.next_input, measured(2.0), np.zeros(20), np.zeros(20))[1]
    assert "safe" not in told(ilc.next_input, measured(0.5), np.zeros(20), np.zeros(20))[1]


@pytest.mark.parametrize(
    ("points", "words"), [(slice(None), None), (slice(150, None), "start"), (slice(150), "stop")]
)
def test_the_first_line_says_if_the_law_learns_where_nothing_was_measured(command, points, words):
    write_study(0.5)
    np.savez("frf.npz", frequency=ANGLES[points] / (2 * np.pi), response=0.8 / (Z[points] - 0.2))
    status, said, warned = command("verify", "s.toml", "--no-report")
    assert status == 0 and ("the data do not show" in said.splitlines()[0]) == bool(words)
    assert f"the measured response {words}s at" in warned if words else "guess" not in warned


def test_tuning_stops_where_the_measurements_would_refute_it():
    found = told(ilc.tune, measured, {"gain": ilc.tunable(0.1, 4)}, steps=10, starts=1)[0]
    gain = float(found.parameters["gain"])
    assert found.feasible and found.rests_on == ("fit",)
    assert measured_gain(gain) <= 1 + 1e-9 < measured_gain(1.01 * gain)
    assert found.measured_bound == pytest.approx(measured_gain(gain))


@pytest.mark.parametrize("law", [laws.zpetc, laws.gradient, laws.norm_optimal])
def test_the_gradient_of_the_gain_on_the_measurements(law):
    both = jax.jit(jax.value_and_grad(lambda x: measured_peak(lift_problem(measured(x, law)))))
    difference = (both(0.7 + 1e-6)[0] - both(0.7 - 1e-6)[0]) / 2e-6
    assert_allclose(both(0.7)[1], difference, rtol=1e-5)
    assert abs(difference) > 1e-3


def test_a_fit_is_never_a_proof(command):
    write_study(0.5)
    status, said, warned = command("verify", "s.toml", "--no-report")
    record = ilc.open_results("s").figures("verified")
    assert (status, record["outcome"], record["rests_on"]) == (0, "search", ["fit"])
    assert "proof" not in said + warned and "rests on a fitted model" in said.splitlines()[0]
    assert "watch the first trials" in said


@pytest.mark.parametrize(
    ("model", "outcome", "rests_on"),
    [(None, "search", ("own-model",)), (1.0, "search", ("own-model",)), (1.2, "proof", ())],
)
def test_a_law_that_is_checked_only_on_its_own_model_is_no_proof(model, outcome, rests_on):
    def build():
        believed = model and ilc.transfer_function([model], [1, -0.5])
        return ilc.Problem(ilc.state_space(0.5, 1, 1), laws.zpetc(0.5), 6, model=believed)

    found = ilc.verify(build, {})
    assert (found.safe, found.outcome, found.rests_on) == (True, outcome, rests_on)


def test_gains_that_the_user_gave_do_not_rest_on_the_model():
    assert not laws.two_d(0.1, 0.2).is_model_based and laws.deadbeat().is_model_based
    assert not laws.singular_pd(1, 1).is_model_based and laws.singular_pd(gain=1).is_model_based


@pytest.mark.parametrize(("family", "seed"), [(1, 2), (4, 5), (6, 5), (7, 2)])
@pytest.mark.slow
def test_whole_workflows(family, seed):
    """A slice of `python -m benchmarks workflows`."""
    counts = workflows.judge(workflows.FAMILIES[family], seed, in_full=True)
    assert counts["safe"] >= 2 and counts["safe"] < counts["designs"]
    assert counts["wrong"] == counts["between"] == 0 and counts["refused"] <= 1
