"""Measured frequency responses as plants, against their points and the systems that made them."""

from pathlib import Path

import control
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import ilcjax as ilc

DT = 0.01
HERTZ = np.linspace(0.25, 50, 200)
Z = np.exp(2j * np.pi * DT * HERTZ)
LAG = 0.5 / (Z - 0.5)
SMOOTHING = ilc.filters.fir([0.25, 0.5, 0.25])
Q = (1 + Z.real) / 2


def with_glitch(point, factor):
    values = LAG.copy()
    values[point] *= factor
    return values


def test_the_bound_is_of_the_measured_points_and_a_fit_that_hides_one_is_warned_of(command):
    values = with_glitch(40, 4)
    table = np.c_[2 * np.pi * HERTZ, 20 * np.log10(abs(values)), np.angle(values, deg=True)]
    np.savetxt("g.csv", table, delimiter=",", header="w (rad/s),mag (dB),phase (deg)", comments="")
    Path("s.toml").write_text(
        "horizon = 30\ndt = 0.01\n[parameters]\ngain = { values = [0.1, 1] }\n[plant]\ntype = "
        '"frequency-response"\nfile = "g.csv"\norder = 1\n[law]\ntype = "d"\ngain = "gain"\n'
        '[filter]\ntype = "fir"\ntaps = [0.25, 0.5, 0.25]\n'
    )
    metrics = "norm2,monotonic,frequency_bound,frequency_peak"
    status, said, warned = command("sweep", "s.toml", "--no-report", "--metrics", metrics)
    found, shift = ilc.open_results("s").samples(), ilc.open_results("s").manifest["sweep"]["shift"]
    gains = abs(Q * (1 - np.array([[0.1], [1]]) * Z**shift * values))
    assert status == 0 and found.monotonic.all()
    assert_allclose(found.frequency_bound, gains.max(1), rtol=1e-9)
    assert_allclose(found.frequency_peak, HERTZ[gains.argmax(1)])
    assert ilc.open_results("s").figures("best")["parameters"] == {"gain": 0.1}
    assert "in 1 sample the fitted model is monotonic" in warned and "misses its 200 " in said


def test_a_loop_around_an_integrator_is_closed_point_by_point():
    P = control.c2d(control.tf([1], [0.02, 0.1, 0]), DT)
    K = control.tf([9, -8], [1, -0.3], DT)
    task = {"filter": SMOOTHING, "reference": np.linspace(0, 1, 40) ** 2, "trials": 3}
    metrics = ["error_initial", "error_final", "frequency_bound"]
    measured = control.frd(P(Z), 2 * np.pi * HERTZ, dt=DT)
    problem = ilc.Problem(ilc.feedback(measured, K), ilc.laws.d(2.0, lead=2), 40, **task)
    found = ilc.run(problem, metrics)
    true = ilc.simulate(ilc.Problem(ilc.feedback(P, K), problem.law, 40, **task))
    assert found.shift == 1
    assert_allclose(found.history.errors, true.errors, atol=1e-6)
    loop = P(Z) / (1 + P(Z) * K(Z))
    assert_allclose(found.metrics["frequency_bound"], abs(Q * (1 - 2 * Z**3 * loop)).max())
    _, phase_margin, _, crossover = control.margin(P * K)
    assert_allclose(found.margins[:2], [crossover / 2 / np.pi, phase_margin], rtol=0.01)

    unstable = ilc.feedback(measured, 100 * K)
    with pytest.warns(UserWarning) as raised:
        row = ilc.analyse(ilc.Problem(unstable, ilc.laws.d(1e-3), 5), ["converges"])
    assert row == {"converges": False, "status": "unstable-loop"}
    assert any("unstable" in str(warning.message) for warning in raised)
    with pytest.raises(ilc.InputError, match="controller: cannot be random"):
        ilc.sweep(
            lambda k: ilc.Problem(
                ilc.feedback(measured, ilc.transfer_function([k]), dt=DT), problem.law, 5
            ),
            {"k": ilc.uniform(0.5, 1.5)},
        )


def test_an_exact_inverse_of_the_fit_is_still_judged_on_the_measured_response():
    """With no [model] the law's own map is 1 − gain, whatever was measured."""
    values = np.stack([[with_glitch(100, 1.1), 0.2 * LAG], [0 * LAG, LAG]]).transpose(2, 0, 1)
    plant = ilc.frequency_response(HERTZ[:150], values[:150], dt=DT)
    problem = ilc.Problem(plant, ilc.laws.inverse(0.8), 8)
    with pytest.warns(ilc.ConvergenceWarning, match="response stops at 37.5 Hz"):
        found = ilc.run(problem, ["frequency_bound", "frequency_peak"])
    fit = np.asarray(ilc.lift(plant, 8).response(Z[:150]))
    measured = values[:150] * Z[:150, None, None] ** found.shift
    gains = np.linalg.norm(np.eye(2) - 0.8 * measured @ np.linalg.inv(fit), 2, (1, 2))
    assert_allclose(found.metrics["frequency_bound"], gains.max(), rtol=1e-9)
    assert found.metrics["frequency_peak"] == pytest.approx(HERTZ[gains.argmax()])


def test_the_picture_finds_a_sharp_resonance_on_the_plant_that_has_it():
    def problem(radius):
        plant = ilc.transfer_function([0.01, 0], [1, -2 * radius * np.cos(1), radius**2], dt=DT)
        return ilc.Problem(plant, ilc.laws.d(1.0), 50, filter=SMOOTHING)

    ax = ilc.plot_frequency(
        {"soft": problem(0.9), "$sharp$": problem(0.999)}, ax=Figure().add_subplot()
    )
    z = np.exp(1j * np.linspace(0.99, 1.01, 100_001))
    gains = abs((1 + z.real) / 2 * (1 - 0.01 * z**2 / (z**2 - 1.998 * np.cos(1) * z + 0.999**2)))
    peak = np.angle(z[gains.argmax()]) / (2 * np.pi * DT), gains.max()
    assert ax.get_xscale() == "log" and ax.get_legend().get_texts()[1].get_text() == r"\$sharp\$"
    assert_allclose(np.ravel(ax.lines[2].get_data()), peak, rtol=0.01)
    found = ilc.analyse(problem(0.999), ["frequency_peak", "frequency_bound"])
    assert_allclose([found["frequency_peak"], found["frequency_bound"]], peak, rtol=1e-6)
