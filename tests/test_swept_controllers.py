"""Controllers that are swept around a measured plant, against each one analysed by itself."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ilcjax as ilc
from ilcjax.engine.space import Space
from ilcjax.engine.template import ProblemTemplate
from ilcjax.execution import eager

DT = 0.01
HERTZ = np.linspace(0.25, 50, 60)
Z = np.exp(2j * np.pi * DT * HERTZ)
METRICS = ["norm2", "monotonic", "frequency_bound", "error_final"]
STUDY = """
horizon = 12
trials = 2
dt = 0.01
[parameters]
kp = KP
gain = { values = [0.4, 0.9] }
[plant]
type = "frequency-response"
file = ["a.csv", "b.csv"]
order = 1
[model]
type = "frequency-response"
file = "a.csv"
order = 1
[controller]
tf = "kp"
[law]
type = "gradient"
gain = "gain"
[task]
reference = 1
"""

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def measured(pole, order=1):
    return ilc.frequency_response(HERTZ, 0.5 / (Z - pole), dt=DT, order=order)


def loop(plant, kp):
    return ilc.feedback(plant, ilc.transfer_function([kp], dt=DT))


def problem(plant, law, **more):
    return ilc.Problem(plant, law, 12, reference=1.0, trials=2, **more)


def swept_as_one_by_one(build, parameters, **named):
    table = ilc.sweep(build, parameters, metrics=METRICS)
    for row in table.to_dict("records"):
        values = {name: named.get(row[name], row[name]) for name in parameters}
        own = ilc.analyse(build(**values), METRICS)
        assert [row[name] for name in ("status", "monotonic")] == [
            own.pop(name) for name in ("status", "monotonic")
        ]
        assert {name: row[name] for name in own} == pytest.approx(own, rel=1e-6, nan_ok=True)
    return table


def kernels_of(build, parameters):
    with eager.in_numpy_float64():
        return len(ProblemTemplate.of(build, Space.of(parameters)).windows)


def test_two_axes_and_two_plants_share_a_kernel_with_a_law_that_reads_the_controller():
    plants = {"a": measured(0.5), "b": measured(0.3)}

    def build(plant, kp, scale):
        return problem(loop(plant, jnp.sqrt(kp) * scale), ilc.laws.d(0.5 + kp))

    parameters = {"kp": ilc.geomspace(0.1, 0.7, 3), "scale": [1, 2], "plant": ilc.cases(plants)}
    assert kernels_of(build, parameters) == 1
    for row in swept_as_one_by_one(build, parameters, **plants).itertuples():
        pole = {"a": 0.5, "b": 0.3}[row.plant] - 0.5 * row.kp**0.5 * row.scale
        G = np.tril(0.5 * pole ** np.abs(np.subtract.outer(np.arange(12), np.arange(12))))
        assert row.norm2 == pytest.approx(np.linalg.norm(np.eye(12) - (0.5 + row.kp) * G, 2))


def test_a_fixed_controller_may_be_computed_with_jax():
    plants = {"a": measured(0.5), "b": measured(0.3)}

    def build(plant, gain):
        return problem(loop(plant, jnp.sqrt(0.3)), ilc.laws.d(gain))

    swept_as_one_by_one(build, {"gain": [0.4, 0.8], "plant": ilc.cases(plants)}, **plants)


def test_an_unstable_loop_keeps_to_its_own_rows():
    def build(kp, lead):
        return problem(loop(measured(0.5), kp), ilc.laws.d(0.5, lead=lead))

    with pytest.warns(UserWarning, match="controller with kp = 4.5, the measured loop is unstable"):
        table = swept_as_one_by_one(build, {"kp": [4.5, 0.3, 0.6], "lead": [0, 1]})
    assert table.status.tolist() == ["unstable-loop"] * 2 + ["ok"] * 4
    assert table.attrs["shift"] == 1


def test_a_law_may_be_designed_on_each_loop():
    def inverting(kp):
        model = loop(measured(0.4), kp)
        return problem(loop(measured(0.5), kp), ilc.laws.zpetc(0.7), model=model)

    def reading(kp):
        closed = loop(measured(0.5), kp)
        return problem(closed, ilc.laws.d(0.4 / ilc.lift(closed, 2).dense()[1, 0]))

    for build in (inverting, reading):
        swept_as_one_by_one(build, {"kp": [0.3, 0.6]})


def test_a_loop_that_no_model_fits_is_invalid():
    def build(kp):
        controller = ilc.transfer_function([kp], dt=DT)
        return problem(ilc.feedback(measured(0.5), controller, inject="reference"), ilc.laws.d(1))

    with pytest.raises(ilc.InputError):
        ilc.analyse(build(0.0))
    with pytest.warns(UserWarning, match="with kp = 0, the status is invalid"):
        table = ilc.sweep(build, {"kp": [0, 0.3, 0.6]}, metrics=METRICS)
    assert table.status.tolist() == ["invalid", "ok", "ok"]
    assert np.isnan(table.norm2[0]) and not table.monotonic[0]
    assert table.norm2[2] == pytest.approx(ilc.analyse(build(0.6))["norm2"])
    with pytest.raises(ilc.InputError):
        ilc.sweep(build, {"kp": [0.0]})


def test_a_controller_that_is_on_no_grid_is_refused():
    def build(kp):
        return problem(loop(measured(0.5), kp), ilc.laws.d(0.5))

    with pytest.raises(ilc.InputError, match="controller: cannot be random or tuned"):
        ilc.tune(build, {"kp": ilc.tunable(0.1, 0.5)})
    with pytest.raises(ilc.InputError, match="cannot be traced"):
        jax.jit(lambda kp: ilc.simulate(build(kp)))(0.5)


def write(kp):
    for name, pole in (("a", 0.5), ("b", 0.3)):
        values = 0.5 / (Z - pole)
        table = np.c_[HERTZ, values.real, values.imag]
        np.savetxt(f"{name}.csv", table, delimiter=",", header="Hz,real,imag", comments="")
    Path("s.toml").write_text(STUDY.replace("KP", kp))


@pytest.mark.slow
def test_a_study_picks_a_controller_and_resumes(command):
    write("{ choose = [0.2, 0.7, 4.5] }")
    status, output, _ = command("sweep", "s.toml", "-o", "out", "--no-report")
    table = pd.read_parquet("out/samples.parquet")
    designs = table[table.kp < 4].groupby(["gain", "kp"]).error_final.max()
    assert status == 0 and "gain = {}, kp = {}".format(*designs.idxmin()) in output
    assert set(table[table.kp > 4].status) == {"unstable-loop"}
    settings = ("--set", "kp=0.2", "--set", "gain=0.4", "--set", "plant=b")
    assert command("run", "s.toml", *settings, "-o", "one", "--no-report")[0] == 0
    own = json.loads(Path("one/summary.json").read_text())
    row = table[(table.kp == 0.2) & (table.gain == 0.4) & (table.plant == "b")].iloc[0]
    assert [row.norm2, row.error_final] == pytest.approx([own["norm2"], own["error_final"]])
    assert command("sweep", "s.toml", "-o", "out", "--no-report")[0] == 0
    pd.testing.assert_frame_equal(pd.read_parquet("out/samples.parquet"), table)


def test_tune_chooses_among_controllers():
    def build(kp, gain):
        no_band = ilc.uncertainty(relative=0)
        return problem(loop(measured(0.5), kp), ilc.laws.d(gain), uncertainty=no_band)

    # With kp = 1 the loop is 0.5/z, which a gain of 2 inverts.
    parameters = {"kp": ilc.choose([0.25, 1, 4.5]), "gain": ilc.tunable(0.1, 3)}
    found = ilc.tune(build, parameters, objective="norm2", starts=1)
    assert found.parameters == pytest.approx({"kp": 1, "gain": 2}, rel=1e-3)


@pytest.mark.parametrize("controller", ["", '[controller]\ntf = "3 + 0.2/(z - 1)"'])
def test_an_analogue_response_with_deviations_gives_the_figures_of_its_formula(
    tmp_path, controller
):
    hertz = np.geomspace(0.05, 200, 200)  # it goes on above the Nyquist frequency
    values = 20 / (2j * np.pi * hertz + 15)
    table, names = np.c_[hertz, values.real, values.imag, 1e-3 * abs(values)], "Hz,Real,Imag,Std"
    np.savetxt(tmp_path / "p.csv", table, delimiter=",", header=names, comments="")
    rest = 'horizon = 20\ntrials = 3\ndt = 0.01\nlaw = { type = "d", gain = 2 }\ntask.reference = 1'
    rows = []
    for plant in ('type = "frequency-response"\nfile = "p.csv"', 'tf = "20/(s + 15)"'):
        text = f"{rest}\n[plant]\n{plant}\ncontinuous = true\n{controller}"
        (tmp_path / "s.toml").write_text(text)
        found = ilc.load_study(tmp_path / "s.toml").problem()
        rows.append(ilc.analyse(found, ["rho", "norm2", "error_initial", "error_final"]))
    assert [row.pop("status") for row in rows] == ["ok", "ok"]
    assert rows[0] == pytest.approx(rows[1], rel=1e-3)
