"""The error band that a measured or fitted plant has by default, judged by the true machine."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import ilcjax as ilc
from ilcjax.engine.space import Space
from ilcjax.engine.template import ProblemTemplate
from ilcjax.execution import eager
from ilcjax.files.models import read_model
from ilcjax.fitting.estimate import Fit, of_response
from ilcjax.plants import measurement, weights
from ilcjax.problem.definition import band_of
from ilcjax.report.plots import bode

DT = 0.001
HERTZ = np.linspace(2, 500, 250)
FINE = np.linspace(2, 500, 2000)
STORED = Path(__file__).parent / "stored"
STUDY = """
horizon = 20
dt = 0.001
[parameters]
gain = {{ values = [0.5, 1] }}
[plant]
{plant}
[law]
type = "d"
gain = "gain"
"""

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def z_at(hertz):
    return np.exp(2j * np.pi * DT * hertz)


def lag(hertz, pole=0.3):
    return (1 - pole) / (z_at(hertz) - pole)


def noise(shape, seed=0):
    """Complex, with a standard deviation of 1."""
    return np.random.default_rng(seed).normal(size=(*np.atleast_1d(shape), 2)) @ [1, 1j] / 2**0.5


def measured(hertz=HERTZ, deviation=0.01, pole=0.3, **options):
    values = lag(hertz, pole) + deviation * noise(len(hertz))
    return ilc.frequency_response(hertz, values, dt=DT, **options)


def size(plant, hertz):
    table = plant.data_band.weight
    return np.interp(hertz, table.frequencies, table.sizes)


def response(plant, hertz):
    A, B, C, D = map(np.asarray, plant.realise(1, float, DT).matrices)
    return C @ np.linalg.solve(z_at(hertz)[:, None, None] * np.eye(len(A)) - A, B[None]) + D


def needed(plant, truth, hertz=FINE):
    """The least size with which the plant's band would hold the truth."""
    model = response(plant, hertz)
    error = truth.reshape(model.shape) - model
    error = np.linalg.pinv(model) @ error if plant.data_band.is_relative else error
    return np.linalg.norm(error, 2, axis=(1, 2))


def analysed(plant, law=None, metrics=None, **options):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        row = ilc.analyse(ilc.Problem(plant, law or ilc.laws.d(1.0), 20, **options), metrics)
    return row, "\n".join(str(warning.message) for warning in raised)


@pytest.fixture
def unsmoothed(monkeypatch):
    """Leave each band as the rules give it, point by point."""
    monkeypatch.setattr(measurement, "band_around", measurement.band_around.__wrapped__)
    monkeypatch.setattr(
        measurement, "smoothed", lambda *table: weights.Table(*map(tuple, table[:2]))
    )


@pytest.mark.usefixtures("unsmoothed")
@pytest.mark.parametrize("stated", [None, 0.01, 0.05])
def test_it_holds_three_deviations_and_the_machine_and_little_more(stated):
    plant = measured(std=stated and np.full(len(HERTZ), stated))
    assert np.all(needed(plant, lag(FINE)) < size(plant, FINE))
    radii = size(plant, HERTZ) * np.abs(response(plant, HERTZ)[:, 0, 0])
    misfit = np.abs(response(plant, HERTZ) - plant.response.values)[:, 0, 0]
    assert np.all(radii >= (misfit + 3 * (stated or 0)) * (1 - 1e-9))
    assert 3 < np.median(radii) / (stated or 0.01) < 5


def test_it_covers_a_resonance_that_the_model_lacks():
    def machine(hertz):
        z = z_at(hertz)
        return lag(hertz) + 0.01 * z / (z**2 - 1.96 * np.cos(1.2) * z + 0.98**2)

    plant = ilc.frequency_response(HERTZ, machine(HERTZ), dt=DT, order=1)
    lacking = needed(plant, machine(FINE))
    assert lacking.max() > 0.3 and np.all(lacking < size(plant, FINE))


@pytest.mark.usefixtures("unsmoothed")
@pytest.mark.parametrize(
    ("hertz", "wide", "narrow"),
    [
        (HERTZ[:100], [240, 499], [0.1, 100, 199]),
        (np.delete(HERTZ, slice(50, 150)), [140, 250], [100, 302]),
        (HERTZ[100:], [1, 150], [203, 499]),
        (np.delete(HERTZ, [24, 25]), [], [51]),
        (np.geomspace(1, 500, 40), [], [0.1, 30, 460]),
    ],
    ids=["above", "gap", "far below", "mains left out", "logarithmic"],
)
def test_it_is_wide_where_nothing_was_measured(hertz, wide, narrow):
    plant = measured(hertz, 1e-3)
    assert np.all(size(plant, wide) >= 10) and np.all(size(plant, narrow) < 0.3)


def test_a_design_that_learns_above_the_last_point_is_not_safe():
    def is_safe(hertz, cutoff):
        q_filter = ilc.filters.butterworth(2, cutoff)
        return analysed(measured(hertz), metrics=["safe"], filter=q_filter)[0]["safe"]

    assert is_safe(HERTZ, 200) and is_safe(HERTZ[:100], 50) and not is_safe(HERTZ[:100], 200)


def test_an_inverse_of_a_fit_to_steps_is_not_passed_where_the_machine_diverges():
    """The steps lose a resonance at 0.77 rad/sample in the noise."""
    body, mode = np.array([1, 0.048, 0.0036]), np.array([1, 0.0077, 0.5929])
    system = 0.0036 * (mode - 0.25 * body), np.polymul(body, mode)
    (b,), a, _ = scipy.signal.cont2discrete(system, 1)
    random = np.random.default_rng(0)
    u = np.repeat(random.normal(size=20), 100)
    y = scipy.signal.lfilter(b, a, u)
    plant = ilc.fit(applied=u, measured=y + 0.03 * y.std() * random.normal(size=2000), dt=1).plant
    design = {"law": ilc.laws.inverse(regularization=1e-6), "horizon": 100}
    design["filter"] = ilc.filters.butterworth(2, 0.15)
    machine = ilc.Problem(ilc.transfer_function(b, a, dt=1), model=plant, **design)
    on_fit = ilc.analyse(ilc.Problem(plant, **design), ["norm2", "safe"])
    assert ilc.analyse(machine, ["norm2"])["norm2"] > 1 > on_fit["norm2"] and not on_fit["safe"]


def test_a_periodic_log_is_not_wide_between_its_harmonics():
    u = np.ravel(ilc.excite(dt=DT, period=100, periods=12, band=(10, 300), amplitude=1))
    y = scipy.signal.lfilter([0, 0.7], [1, -0.3], u) + 1e-3 * noise(len(u)).real
    plant = ilc.fit(applied=u, measured=y, dt=DT).plant
    assert size(plant, np.linspace(1, 295, 500)).max() < 0.5 and size(plant, 400) > 1


@pytest.mark.filterwarnings("ignore:A stable model")
def test_a_stated_band_replaces_it_and_zero_switches_it_off():
    def is_noted(**options):
        notes = ilc.run(ilc.Problem(plant, ilc.laws.d(1.0), 20, **options)).notes
        return any("comes from the data" in note for note in notes)

    plant, wide = measured(), ilc.uncertainty(relative=1.5)
    row, _ = analysed(plant)
    assert row["robust"] and row["robust_norm2"] > row["norm2"] and is_noted()
    row, _ = analysed(plant, uncertainty=wide)
    assert not row["robust"] and not is_noted(uncertainty=wide)
    row, said = analysed(plant, uncertainty=ilc.uncertainty(relative=0))
    assert "robust" not in row and "band" not in said


@pytest.mark.parametrize(
    ("law", "controller"),
    [
        (ilc.laws.basis([np.ones(20)]), None),
        (ilc.laws.model_free(0.5), None),
        (ilc.laws.deadbeat(), None),
        (None, ilc.transfer_function([0.1, 0.1], [1])),
        (None, ilc.state_space(0.0, 0.0, 0.0, lambda n: 0.1 + 0.001 * n)),
        (None, ilc.state_space(0.0, 0.0, 0.0, np.full((30, 1, 1), 0.1))),
    ],
    ids=["basis", "model-free", "state feedback", "improper", "function of n", "array over n"],
)
def test_where_a_band_is_refused_it_is_left_out_with_a_warning(law, controller):
    plant = ilc.fit((HERTZ, lag(HERTZ)), dt=DT).plant
    row, said = analysed(ilc.feedback(plant, controller) if controller else plant, law)
    assert row["status"] == "ok" and "robust" not in row and "rests on the fit alone" in said


def test_a_time_varying_law_keeps_it():
    row, _ = analysed(measured(), ilc.laws.d(lambda n: 1 - n / 100))
    assert row["norm2"] < row["robust_norm2"] < 1


@pytest.mark.parametrize("inject", ["input", "reference"])
def test_a_measured_loop_has_it_on_the_closed_loop(inject):
    loop = ilc.feedback(measured(), ilc.transfer_function([0.5], dt=DT), inject=inject)
    truth = lag(FINE) / (1 + 0.5 * lag(FINE)) * (1 if inject == "input" else 0.5)
    assert band_of(ilc.Problem(loop, ilc.laws.d(1.0), 20)).of == "loop"
    assert np.all(needed(loop, truth) < size(loop, FINE)) and size(loop, FINE).max() < 0.2


def test_a_fitted_model_keeps_it_under_a_swept_controller():
    plant = ilc.fit((HERTZ, lag(HERTZ) + 0.01 * noise(250)), dt=DT).plant

    def build(k, plant=plant):
        return ilc.Problem(ilc.feedback(plant, ilc.transfer_function([k])), ilc.laws.d(1.0), 12)

    table = ilc.sweep(build, {"k": [0.1, 0.3]}, metrics=["norm2"])
    machine = ilc.transfer_function([0.7], [1, -0.3], dt=DT)
    true = [ilc.analyse(build(k, machine), ["norm2"])["norm2"] for k in table.k]
    assert np.all(true < table.robust_norm2) and np.all(table.robust_norm2 < table.norm2 + 0.15)


@pytest.mark.parametrize(
    ("mixing", "is_relative"),
    [
        ([[1, 0.1], [0, 1]], True),
        ([[1e-6, 1e-7], [0.1, 1]], True),
        ([[1, 0.9], [0.9, 1]], False),
        ([[1], [0.5]], False),
        ([[1, 0.5]], True),
    ],
    ids=["decoupled", "other units", "coupled", "tall", "wide"],
)
def test_several_channels(mixing, is_relative):
    mixing = np.array(mixing)
    scatter = 0.005 * noise((250, *mixing.shape)) * np.abs(mixing).max(1, keepdims=True)
    plant = ilc.frequency_response(HERTZ, lag(HERTZ)[:, None, None] * mixing + scatter, dt=DT)
    assert plant.data_band.is_relative == is_relative and size(plant, FINE).max() < 0.2
    assert np.all(needed(plant, lag(FINE)[:, None, None] * mixing) < size(plant, FINE))


@pytest.mark.parametrize("fitted", [False, True])
def test_plants_of_one_form_share_code_and_keep_their_own_bands(fitted):
    plants = {
        "clean": measured(deviation=0, order=1),
        "noisy": measured(deviation=0.02, pole=0.2, order=1),
        "short": measured(HERTZ * 0.7, order=1),
    }
    if fitted:
        data = {name: plant.response for name, plant in plants.items()}
        plants = {
            name: ilc.fit((one.frequencies, one.values), dt=DT, order=1).plant
            for name, one in data.items()
        }

    def build(plant):
        return ilc.Problem(plant, ilc.laws.d(1.0), 12, shift=1)

    assert len({len(one.data_band.weight.numbers(DT)[1]) for one in plants.values()}) > 1
    with eager.in_numpy_float64():
        assert len(ProblemTemplate.of(build, Space.of({"plant": ilc.cases(plants)})).windows) == 1
    table = ilc.sweep(build, {"plant": ilc.cases(plants)}, metrics=["robust_norm2"])
    alone = [ilc.analyse(build(one), ["robust_norm2"])["robust_norm2"] for one in plants.values()]
    assert_allclose(table.robust_norm2, alone, rtol=1e-6)


@pytest.mark.parametrize("suffix", ["mat", "npz", "json"])
def test_a_model_file_has_the_band_of_its_fit_with_any_delay(command, suffix):
    values = lag(HERTZ) + 0.01 * noise(250)
    np.savez("frf.npz", frequency=HERTZ, response=values)
    command("fit", "--response", "frf.npz", "--dt", "0.001", "-o", f"model.{suffix}")
    Path("s.toml").write_text(STUDY.format(plant=f'file = "model.{suffix}"\ndelay = 2'))
    expected = size(ilc.fit((HERTZ, values), dt=DT).plant, FINE)
    assert_allclose(size(ilc.read_plant(f"model.{suffix}"), FINE), expected, rtol=1e-9)
    problem = ilc.load_study("s.toml").problem(gain=1)
    assert_allclose(size(problem.plant, FINE), expected, rtol=1e-9)
    assert ilc.analyse(problem)["robust"]


@pytest.mark.slow
def test_a_study_sweeps_the_controller_of_listed_model_files(command):
    for name, deviation in (("clean", 0.001), ("noisy", 0.02)):
        np.savez("frf.npz", frequency=HERTZ, response=lag(HERTZ) + deviation * noise(250))
        command(
            "fit", "--response", "frf.npz", "--dt", "0.001", "--order", "1", "-o", f"{name}.npz"
        )
    plant = 'file = ["clean.npz", "noisy.npz"]\n[controller]\ntf = "0.2*gain"'
    Path("s.toml").write_text(STUDY.format(plant=plant))
    assert command("sweep", "s.toml", "--no-report", "--metrics", "norm2")[0] == 0
    table = ilc.open_results("s").samples().set_index("plant")
    added = table.robust_norm2 - table.norm2
    assert 0 < 5 * added["clean"].max() < added["noisy"].min()


def test_a_model_file_without_deviations_gets_a_band_from_its_scatter():
    path = STORED / "model-2" / "model.mat"
    plant, data = ilc.read_plant(path), read_model(path.read_bytes(), ".mat").measured_response
    assert data.deviations is None
    hertz = data.frequencies[data.shown]
    least = needed(plant, data.values[data.shown], hertz * plant.dt / DT)
    assert np.all(least < size(plant, hertz))


def test_bad_deviations_in_a_model_file_are_refused(tmp_path):
    path = tmp_path / "m.npz"
    lines = {f"lines_{name}": [1, 2] for name in ("frequency", "real", "imag", "shown")}
    np.savez(path, A=0.5, B=1, C=1, Ts=DT, ilcjax_format=2, lines_std=[1, -1], **lines)
    with pytest.raises(ilc.InputError, match=r"lines_std.*none may be negative"):
        ilc.read_plant(path)


def test_a_stored_sweep_without_the_bound_is_computed_again(command, monkeypatch):
    np.savez("frf.npz", frequency=HERTZ, response=lag(HERTZ) + 0.01 * noise(250))
    Path("s.toml").write_text(STUDY.format(plant='type = "frequency-response"\nfile = "frf.npz"'))
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(ilc.laws.Law, "allows_band", False)
        command("sweep", "s.toml", "--no-report")
    assert "robust_norm2" not in ilc.open_results("s").samples()
    with pytest.warns(UserWarning, match="lacks the bound over the error band"):
        assert command("sweep", "s.toml", "--no-report")[0] == 0
    assert ilc.open_results("s").samples().robust.all()


def test_the_bode_plot_draws_it():
    model = Fit(*np.reshape([0.3, 1, 0.7, 0], (4, 1, 1)), DT, 0.01, 1)
    hertz = HERTZ[:100]
    values = (lag(hertz) + 0.01 * noise(100))[:, None, None]
    gain = bode.response_figure(model, of_response(model, hertz, values)).axes[0]
    (area,) = (one.get_paths()[0] for one in gain.collections if one.get_label() == "error band")
    assert area.contains_point((400, 10)) and not area.contains_point((10, 3))


@pytest.mark.parametrize("hertz", [HERTZ, HERTZ[:100]], ids=["whole range", "with a wall"])
def test_it_lies_between_the_rules_table_and_the_system_of_the_proof(hertz, request):
    table, dense = measured(hertz).data_band.weight, np.linspace(0, 500, 100_001)
    gain, zeros, poles, *_ = table.numbers(DT)
    z, own = z_at(dense)[:, None], np.interp(dense, table.frequencies, table.sizes)
    excess = gain * np.abs(z - zeros).prod(1) / np.abs(z - poles).prod(1) / own
    assert 1 <= excess.min() <= excess.max() < 1.01
    request.getfixturevalue("unsmoothed")
    widening = own / size(measured(hertz), dense)
    assert widening.min() >= 1 and np.median(widening) < 1.5


def test_the_frequency_bound_may_peak_where_slow_poles_cancel():
    """The nominal gain at 0 Hz is round-off there, which is far below the band's accuracy."""
    poles = np.poly([0.9999, 0.99, 0.98])
    plant = ilc.transfer_function([1e-6], poles, dt=DT)
    band = ilc.uncertainty(relative=([0, 0.1, 500], [0.4, 0.1, 0.1]))
    options = {"filter": ilc.filters.butterworth(2, 75), "uncertainty": band}
    row, _ = analysed(plant, ilc.laws.zpetc(), ["robust_frequency_bound"], **options)
    assert row["robust_frequency_bound"] == pytest.approx(0.4, rel=1e-5)


@pytest.mark.usefixtures("unsmoothed")
def test_the_stand_in_is_nowhere_below_a_band_that_rises_steeply_at_its_end():
    table = measured(HERTZ[:230]).data_band.weight
    gain, zeros, poles, angles, sizes = table.numbers(DT)
    z = np.exp(1j * angles)[:, None]
    excess = gain * np.abs(z - zeros).prod(1) / np.abs(z - poles).prod(1) / sizes
    assert excess.min() >= 1 and np.median(excess) < 1.8


def test_the_gradient_of_the_sections():
    sections, x = np.random.default_rng(0).normal(size=(3, 4)), np.linspace(-3, 3, 7)
    steps = 1e-6 * np.eye(12).reshape(12, 3, 4)
    changes = [
        weights._log_size(sections + h, x) - weights._log_size(sections - h, x) for h in steps
    ]
    assert_allclose(weights._log_size_gradient(sections, x), np.array(changes) / 2e-6, atol=1e-7)
