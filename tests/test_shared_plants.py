"""Measured plants that share a kernel, against the same plants swept one by one."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import ilcjax as ilc
from ilcjax.core.status import Status
from ilcjax.engine.circumstances import assumptions_of
from ilcjax.engine.space import Space
from ilcjax.engine.template import ProblemTemplate
from ilcjax.execution import eager
from ilcjax.fitting import response
from ilcjax.plants import measurement

DT = 0.01
HERTZ = np.linspace(0.25, 50, 60)
Z = np.exp(2j * np.pi * DT * HERTZ)
GLITCH = np.where(np.arange(60) == 12, 6, 1)
METRICS = ["norm2", "monotonic", "frequency_bound", "measured_bound", "error_final"]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def measured(values, order=1, hertz=HERTZ, **options):
    return ilc.frequency_response(hertz, values, dt=DT, order=order, **options)


def build(plant, gain=0.8, lead=0, **more):
    return ilc.Problem(plant, ilc.laws.d(gain, lead=lead), 12, reference=1.0, trials=2, **more)


def in_loop(plant, gain=0.8):
    return build(ilc.feedback(plant, ilc.transfer_function([0.6], dt=DT)), gain)


def template_of(build, parameters):
    with eager.in_numpy_float64():
        return ProblemTemplate.of(build, Space.of(parameters))


def groups_of(build, plants, **grids):
    template = template_of(build, {"plant": ilc.cases(plants), **grids})
    return [one.plants or dict(one.fixed)["plant"] for one in template.windows]


def swept_as_one_by_one(build, plants, **options):
    """The table of all the plants, once each plant's rows are seen to be its own."""
    grid = {"gain": [0.3, 0.9]}
    table = ilc.sweep(build, {"plant": ilc.cases(plants), **grid}, metrics=METRICS)
    for name, plant in plants.items():
        own = ilc.sweep(build, {"plant": plant, **grid, **options}, metrics=METRICS)
        rows = table[table.plant == name].drop(columns="plant").reset_index(drop=True)
        pd.testing.assert_frame_equal(rows, own, rtol=1e-7, atol=0)
    return table.set_index(["plant", "gain"])


@pytest.mark.slow
def test_each_plant_keeps_its_fit_its_points_and_its_delay():
    hertz = np.linspace(1, 49, 60)
    plants = {
        "lag": measured(0.5 / (Z - 0.5)),
        "late": measured(0.5 / (Z - 0.5) / Z, 2),
        "glitch": measured(0.5 / (Z - 0.5) * GLITCH),
        "second": measured(0.4 * Z / (Z - 0.5) / (Z - 0.2), 2),
        "other points": measured(0.7 / (np.exp(2j * np.pi * DT * hertz) - 0.3), hertz=hertz),
        "late too": measured(0.7 / (Z - 0.3) / Z, 2),
        "fewer points": measured((0.6 / (Z - 0.4))[::2], hertz=HERTZ[::2]),
    }
    assert groups_of(build, plants) == [(0, 2, 4), (1, 5), 3, 6]
    table = swept_as_one_by_one(build, plants, shift=1)
    vetoed = table.monotonic & (table.measured_bound > 1)
    assert vetoed[vetoed].index.tolist() == [("glitch", 0.9)]


def test_each_loop_keeps_its_status_and_its_warnings():
    low = np.exp(2j * np.pi * DT * HERTZ / 10)
    plants = {
        "stable": measured(0.5 * Z / (Z - 0.5)),
        "unstable": measured((Z + 6) / (Z - 0.5)),
        "stops early": measured(2.2 * low / (low - 0.5), hertz=HERTZ / 10),
        "stable too": measured(0.9 * Z / (Z - 0.4)),
    }
    assert groups_of(in_loop, plants) == [(0, 1, 2, 3)]
    statuses = swept_as_one_by_one(in_loop, plants).status.xs(0.3, level="gain")
    assert statuses.tolist() == ["ok", "unstable-loop", "uncertain-loop", "ok"]
    with eager.in_numpy_float64():
        found = assumptions_of(template_of(in_loop, {"plant": ilc.cases(plants)}))
    loops = [in_loop(plant).plant for plant in plants.values()]
    assert found.warnings == [clause for loop in loops for clause in loop.warnings]
    assert found.notes == list(dict.fromkeys(note for loop in loops for note in loop.notes))


def test_loops_whose_sensitivities_have_other_orders_keep_their_errors(monkeypatch):
    plants = {"a": measured(0.5 / (Z - 0.5)), "b": measured(0.9 / (Z - 0.4))}

    def relative_fit(data, dt, order):
        return measurement.relative_fit(data, dt, 1 if abs(data.values[0, 0, 0]) > 0.6 else 3)

    monkeypatch.setattr("ilcjax.plants.measured.relative_fit", relative_fit)
    assert groups_of(in_loop, plants) == [(0, 1)]
    swept_as_one_by_one(in_loop, plants)


LAGS = {str(pole): measured(0.5 / (Z - pole)) for pole in (0.3, 0.4, 0.5)}


def test_leads_and_plants_share_together():
    parameters = {"lead": [0, 1, 2], "plant": ilc.cases(LAGS)}
    assert groups_of(build, LAGS, lead=[0, 1, 2]) == [(0, 1, 2)] * 2  # causal, and not
    for row in ilc.sweep(build, parameters, metrics=["norm2"]).itertuples():
        lags = np.subtract.outer(np.arange(12), np.arange(12))
        G = np.tril(0.5 * float(row.plant) ** np.abs(lags))
        M = np.eye(12) - 0.8 * G @ np.eye(12, k=row.lead)
        assert row.norm2 == pytest.approx(np.linalg.norm(M, 2), rel=1e-6)


def test_plants_keep_their_own_code_where_sharing_would_change_or_slow_it():
    def zpetc(plant, model=None):
        return ilc.Problem(plant, ilc.laws.zpetc(0.5), 12, model=model)

    assert groups_of(zpetc, LAGS) == [0, 1, 2]
    assert groups_of(zpetc, LAGS, model=LAGS["0.3"]) == [(0, 1, 2)]
    assert groups_of(build, LAGS, gain=ilc.linspace(0.1, 0.9, 10**6)) == [0, 1, 2]
    mixed = LAGS | {"model": ilc.transfer_function([0.5], [1, -0.5], dt=DT)}
    assert groups_of(build, mixed) == [0, 1, 2, 3]


def test_a_sample_in_another_plants_kernel_gets_no_verdict():
    template = template_of(build, {"plant": ilc.cases(LAGS | {"x": measured(0.5 / Z**2, 2)})})
    shared = template.structure_at({"plant": 0})
    with jax.enable_x64(True):
        code = jax.vmap(lambda plant: template.lifted(shared, {"plant": plant}).fault.code)
        assert jax.jit(code)(np.arange(4.0)).tolist() == [0, 0, 0, Status.INVALID]


def test_a_study_fits_each_of_many_listed_plants_once(command, monkeypatch):
    fits, fit = [], response.fit_for_measured_plant
    monkeypatch.setattr(response, "fit_for_measured_plant", lambda *a: fits.append(a) or fit(*a))
    poles = np.linspace(0.101, 0.601, 70)
    for number, pole in enumerate(poles):
        values = 0.5 / (Z - pole)
        table = np.c_[HERTZ, values.real, values.imag]
        np.savetxt(f"{number}.csv", table, delimiter=",", header="Hz,real,imag", comments="")
    Path("s.toml").write_text(
        'horizon = 12\ndt = 0.01\n[law]\ntype = "d"\ngain = 0.5\n[plant]\norder = 1\n'
        f'type = "frequency-response"\nfile = {[f"{number}.csv" for number in range(70)]}\n'
    )
    command("sweep", "s.toml", "--no-report", "--metrics", "frequency_bound")
    bounds = abs(1 - 0.25 * Z / (Z - poles[:, None])).max(1)
    np.testing.assert_allclose(ilc.open_results("s").samples().frequency_bound, bounds, rtol=1e-9)
    assert len(fits) == 70
    study = ilc.load_study("s.toml")
    assert len(template_of(study.build, study.parameters).windows) == 1
