"""Leads, delays and filter orders as axes of a study file."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import lifted, norm, zero_phase

import ilcjax as ilc
from ilcjax.engine.job import Job
from ilcjax.study.loading import space_of

STUDY = """\
horizon = 20
shift = 1
[parameters]
k = {axis}
[plant]
type = "state-space"
A = [[0.5]]
B = [[1]]
C = [[1]]
delay = {delay}
[law]
type = "d"
gain = 0.5
lead = {lead}
[filter]
type = "butterworth"
order = {order}
cutoff = 0.2
"""
FIXED = {"delay": 0, "lead": 1, "order": 2}


def write(folder, key, axis):
    path = folder / "s.toml"
    path.write_text(STUDY.format(axis=axis, **FIXED | {key: '"k"'}))
    return path


def expected_norm(delay, lead, order):
    G = np.eye(20, k=-delay) @ lifted(*(np.array([[x]]) for x in (0.5, 1, 1)), None, 20, 1)
    return norm(zero_phase(order, 0.2, 20) @ (np.eye(20) - 0.5 * np.eye(20, k=lead) @ G))


@pytest.mark.parametrize(
    ("key", "values"), [("lead", [-1, 0, 3, 1]), ("delay", [0, 2]), ("order", [1, 2])]
)
def test_each_value_gives_its_own_map(key, values, command, tmp_path):
    path = write(tmp_path, key, f"{{ values = {values} }}")
    assert command("sweep", path, "--no-report", "--metrics", "norm2")[0] == 0
    table = pd.read_parquet("s/samples.parquet")
    assert list(table.columns) == ["k", "norm2", "status"] and list(table.k) == values
    assert table.k.dtype.kind == "i"
    assert_allclose(table.norm2, [expected_norm(**FIXED | {key: k}) for k in values], rtol=1e-8)


def test_the_stages_leads_share_one_kernel():
    study = ilc.load_study("stage")
    job = Job(study.build, space_of(study))
    assert job.space.size == 6720 and len(job.kernels) == 1


@pytest.mark.parametrize("key", FIXED)
@pytest.mark.parametrize("axis", ["{ uniform = [1, 3] }", "{ values = [1, 1.5] }"])
def test_an_axis_that_is_not_whole_is_refused_by_its_key(key, axis, command, tmp_path):
    status, _, errors = command("sweep", write(tmp_path, key, axis))
    assert status == 2 and f".{key}: " in errors and "whole number" in errors


def test_too_many_combinations_are_refused_as_that(command, tmp_path):
    status, _, errors = command("sweep", write(tmp_path, "delay", "{ linspace = [0, 1000, 1001] }"))
    assert status == 2 and "combinations of k is 1001, past the limit of 1000" in errors


def test_a_delay_too_long_for_a_loop_is_the_plants_fault():
    plant = ilc.state_space([[0.5]], [1], [1], delay=600)
    loop = ilc.feedback(plant, ilc.transfer_function(0.05))
    with pytest.raises(ilc.InputError, match=r"plant\.delay: in a loop.*512"):
        ilc.analyse(ilc.Problem(loop, ilc.laws.d(1.0), 20))


def test_a_drawn_delay_may_cross_whole_numbers():
    """A lag's step response is known between the samples too."""

    def build(lag):
        plant = ilc.transfer_function([1], [1, 1], continuous=True, dt=0.5, delay=lag)
        task = {"initial_input": 1.0, "reference": 0.0, "trials": 0}
        return ilc.Problem(plant, ilc.laws.d(1.0), 8, **task)

    table = ilc.sweep(build, {"lag": ilc.uniform(0.5, 2.5)}, draws=20, metrics=["error_initial"])
    times = 0.5 * np.maximum(np.arange(1, 9) - table.lag.to_numpy()[:, None], 0)
    assert table.attrs["shift"] == 1 and set(table.lag.astype(int)) == {0, 1, 2}
    np.testing.assert_allclose(table.error_initial, np.linalg.norm(1 - np.exp(-times), axis=1))
