"""A measured error of trial 0, in place of the reference and the disturbance."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import toeplitz

import ilcjax as ilc

N = 12
G = toeplitz(0.5 ** np.arange(N), np.zeros(N))  # of 1/(z − 0.5), at a shift of 1
E0, U0 = np.random.default_rng(0).normal(size=(2, N))
STUDY = """
horizon = 12
trials = 3
dt = 0.01
[parameters]
gain = GAIN
[plant]
type = "frequency-response"
file = "loop.csv"
[law]
type = "d"
gain = "gain"
[task]
initial_error = { file = "e0.csv" }
"""


def errors(gain, trials=3):
    M = np.eye(N) - gain * G
    return np.array([np.linalg.matrix_power(M, k) @ E0 for k in range(trials + 1)])


def write(folder, gain="{ values = [0.2, 0.6, 3] }", more="", heading="error"):
    hertz = np.linspace(0.5, 50, 60)
    values = 1 / (np.exp(2j * np.pi * hertz * 0.01) - 0.5)
    table, names = np.c_[hertz, values.real, values.imag], "Frequency (Hz),Real,Imag"
    np.savetxt(folder / "loop.csv", table, delimiter=",", header=names, comments="")
    np.savetxt(folder / "e0.csv", E0, header=heading, comments="")
    (folder / "s.toml").write_text(STUDY.replace("GAIN", gain) + more)
    return folder / "s.toml"


@pytest.mark.parametrize(
    "task",
    [
        {},
        {"reference": lambda n: 3.0 * n, "disturbance": 2.0, "initial_input": U0},
        {"initial_error": np.append(99, E0)},
    ],
)
@pytest.mark.parametrize("in_loop", [False, True])
def test_nothing_that_repeats_is_counted_twice(task, in_loop):
    plant = ilc.state_space(0.5, 1.0, 1.0, x0=[4.0])
    if in_loop:
        plant = ilc.feedback(ilc.state_space(1.0, 1.0, 1.0, x0=[4.0]), ilc.transfer_function(0.5))
    problem = ilc.Problem(plant, ilc.laws.d(0.6), N, trials=3, **{"initial_error": E0} | task)
    run = ilc.run(problem)
    np.testing.assert_allclose(run.history.errors[..., 0], errors(0.6), atol=1e-13)
    assert run.metrics["error_final"] == pytest.approx(np.linalg.norm(errors(0.6)[-1]))
    assert any("disturbance" in note for note in run.notes) == ("disturbance" in task)


def test_a_nonlinear_plant_adds_its_change_of_output():
    plant = ilc.nonlinear(lambda x, u, n: 0.5 * x + jnp.tanh(u), lambda x, u, n: x, x0=[1.0])
    problem = ilc.Problem(plant, ilc.laws.d(0.6), N, trials=1, initial_input=U0, initial_error=E0)
    change = G @ (np.tanh(U0 + 0.6 * E0) - np.tanh(U0))
    np.testing.assert_allclose(ilc.simulate(problem).errors[1, :, 0], E0 - change, atol=1e-13)


def test_output_limits_need_the_reference():
    law = ilc.laws.norm_optimal(change_weight=1.0, output_limits=(-1, 1))
    problem = ilc.Problem(ilc.state_space(0.5, 1.0, 1.0), law, N, trials=1, initial_error=E0)
    with pytest.raises(ilc.InputError, match=r"task.reference: is missing; this law needs the"):
        ilc.run(problem)


@pytest.mark.slow
def test_one_study_serves_every_command(command, tmp_path):
    write(tmp_path)
    status, output, _ = command("sweep", "s.toml", "-o", "swept", "--no-report")
    assert status == 0 and "gain = 0.6" in output
    assert command("run", "s.toml", "-o", "ran", "--no-report")[0] == 0
    summary = json.loads((tmp_path / "ran" / "summary.json").read_text())
    assert summary["error_final"] == pytest.approx(np.linalg.norm(errors(0.6)[-1]))
    assert (tmp_path / "ran" / "signals.csv").exists()
    assert command("verify", "s.toml", "-o", "verified", "--no-report")[0] == 0
    np.savetxt("u0.csv", U0)
    step = ("step", "s.toml", "--applied", "u0.csv", "-o", "u1.csv")
    assert command(*step, "--error", "e0.csv")[0] == 0
    np.testing.assert_allclose(np.ravel(ilc.read_signal("u1.csv")), U0 + 0.6 * E0)
    status, _, message = command(*step, "--measured", "e0.csv")
    assert status == 2 and "task.reference: is missing" in message
    write(tmp_path, "{ tune = [0.1, 1] }")
    assert command("tune", "s.toml", "-o", "tuned", "--no-report")[0] == 0


def test_the_trial_is_cut_from_a_longer_log(tmp_path):
    study = write(tmp_path, "0.6")
    log = np.c_[5 + 0.01 * np.arange(N + 8), np.ones(N + 8), np.r_[np.zeros(4), E0, np.ones(4)]]
    np.savetxt(tmp_path / "e0.csv", log, delimiter=",", header="time,u,error", comments="")
    with pytest.raises(ilc.InputError, match=r"initial_error.*20 rows.*`start` cuts"):
        ilc.simulate(ilc.load_study(study).problem())
    study.write_text(study.read_text().replace('"e0.csv"', '"e0.csv", start = 5.03'))
    found = ilc.simulate(ilc.load_study(study).problem()).errors
    np.testing.assert_allclose(found[0, :, 0], E0)


def test_likely_mistakes_draw_warnings(tmp_path):
    with pytest.warns(UserWarning, match="task.disturbance: has no effect"):
        study = ilc.load_study(write(tmp_path, more="disturbance = 1", heading="y"))
    with pytest.warns(UserWarning, match="its heading 'y' suggests another signal"):
        ilc.simulate(study.problem())
