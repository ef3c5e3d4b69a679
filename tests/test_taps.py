"""The `fir` law, tuned arrays in a study, and the objective "frequency-bound"."""

import json
import re
from pathlib import Path

import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose
from oracle import lifted, norm, random_system

import ilcjax as ilc

N = 12
SMOOTH = [0.25, 0.5, 0.25]
NO_BAND = ilc.uncertainty(relative=0)
STUDY = """horizon = 12
trials = 2
[parameters]
x = { tune = [-3, 3], size = 3, nominal = [0, 0.5, 0] }
[plant]
tf = "1 / (z - 0.5)"
[law]
type = "fir"
taps = "x"
[task]
reference = 1
[tune]
objective = "frequency-bound"
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_definition(taps, horizon=N):
    """The matrix of u(n) += Σ taps[i]·e[n + h − i]."""
    taps = np.asarray(taps, float)
    blocks = taps.reshape(len(taps), 1, 1) if taps.ndim == 1 else taps
    h = len(taps) // 2
    return sum(np.kron(np.eye(horizon, k=h - i), tap) for i, tap in enumerate(blocks))


def response(taps, z):
    return np.polyval(taps, z) / z ** (len(taps) // 2)


def least_peak(plants, z, count, Q=(1,)):
    """A lower bound within 0.031% of the minimax, from a linear programme on a 128-gon."""
    passed = np.tile(response(Q, z), len(plants))
    powers = z[:, None] ** (count // 2 - np.arange(count))
    effects = passed[:, None] * np.vstack([G[:, None] * powers for G in plants])
    sides = np.exp(2j * np.pi * np.arange(128) / 128)[:, None]
    rows = -(sides[..., None] * effects).real.reshape(-1, count)
    limits = -(sides * passed).real.ravel()
    matrix = np.c_[rows, -np.ones(len(rows))]
    return scipy.optimize.linprog(np.eye(count + 1)[-1], matrix, limits, bounds=(None, None)).fun


def taps_of(count, limit):
    return {"x": ilc.tunable(-limit, limit, np.zeros(count))}


@pytest.mark.parametrize(
    ("outputs", "inputs", "shape"),
    [(1, 1, (1,)), (1, 1, (5,)), (1, 1, (31,)), (2, 2, (3,)), (2, 3, (3, 3, 2)), (2, 1, (3, 2))],
)
def test_the_law_follows_its_definition(outputs, inputs, shape):
    A, B, C = random_system(1, 3, outputs, inputs)[:3]
    taps = 0.2 * np.random.default_rng(2).normal(size=shape)
    blocks = taps[:, None, None] * np.eye(inputs) if taps.ndim == 1 else taps
    L, G = by_definition(blocks.reshape(-1, inputs, outputs)), lifted(A, B, C, None, N, 1)
    problem = ilc.Problem(ilc.state_space(A, B, C), ilc.laws.fir(taps), N, reference=1.0, trials=1)
    errors = np.asarray(ilc.simulate(problem).errors).reshape(2, -1)
    assert_allclose(errors[1], errors[0] - G @ L @ errors[0], atol=1e-12)


@pytest.mark.parametrize(
    ("taps", "message"),
    [([1, 2], "odd number"), (1.0, "must be a list"), (np.ones((3, 2, 2)), "needs a 1×1 matrix")],
)
def test_bad_taps_are_refused(taps, message):
    with pytest.raises(ilc.InputError, match=f"taps: .*{message}"):
        ilc.analyse(ilc.Problem(ilc.state_space(0.5, 1.0, 1.0), ilc.laws.fir(taps), N))


def test_step_needs_no_plant_and_takes_an_array(command):
    Path("s.toml").write_text("shift = 1\n" + STUDY.replace('[plant]\ntf = "1 / (z - 0.5)"\n', ""))
    u, e = np.cos(np.arange(N)), np.sin(np.arange(N))
    pd.DataFrame({"u": u}).to_csv("u.csv", index=False)
    pd.DataFrame({"y": 1 - e}).to_csv("y.csv", index=False)
    logs = ("--applied", "u.csv", "--measured", "y.csv")
    assert command("step", "s.toml", *logs, "--set", "x=-0.25, 1/2, 0.125")[0] == 0
    expected = u + by_definition([-0.25, 0.5, 0.125]) @ e
    assert_allclose(ilc.read_signal("next.csv").ravel(), expected, atol=1e-9)


def test_tuned_taps_are_printed_and_go_back_through_set(command):
    Path("s.toml").write_text(STUDY + "[cases.low]\nb = 0.8\n[cases.high]\nb = 1.2\n")
    Path("s.toml").write_text(Path("s.toml").read_text().replace('"1 / (', '"b / ('))
    status, output, _ = command("tune", "s.toml", "-o", "tuned", "--no-report")
    record = json.loads(Path("tuned/tuned.json").read_text())
    # The inverse of the middle plant leaves 0.2 at every frequency, and nothing can do better.
    assert status == 0 and record["objective"] == pytest.approx(0.2, rel=2e-4)
    taps = record["parameters"]["x"]
    printed = re.search(r"x = (\[.*?\])", " ".join(output.split()))[1]
    assert_allclose(json.loads(printed), taps, rtol=1e-5)
    G = lifted(0.5, 0.8, 1, None, N, 1)
    for name, file in (("run", "summary.json"), ("verify", "verified.json")):
        assert command(name, "s.toml", "--set", f"x={taps}", "-o", name, "--no-report")[0] == 0
        found = json.loads(Path(name, file).read_text())["norm2"]
        assert found == pytest.approx(norm(np.eye(N) - G @ by_definition(taps)), rel=1e-3)


def test_a_held_array_is_no_axis():
    Path("s.toml").write_text(STUDY.replace('taps = "x"', 'taps = "x/2"'))
    study = ilc.load_study("s.toml", x=[0.2, 1, -0.4])
    table = ilc.sweep(study.build, study.parameters, metrics=["norm2"])
    M = np.eye(N) - lifted(0.5, 1, 1, None, N, 1) @ by_definition([0.1, 0.5, -0.2])
    assert_allclose(table["norm2"], [norm(M)])


def test_an_array_may_hold_a_gain_for_each_step():
    text = STUDY.replace('"fir"\ntaps', '"d"\ngain').replace("3, nominal = [0, 0.5, 0]", "12")
    Path("s.toml").write_text(text)
    gains = np.linspace(0.2, 0.9, N)
    problem = ilc.load_study("s.toml", x=gains).problem()
    M = np.eye(N) - lifted(0.5, 1, 1, None, N, 1) * gains
    assert ilc.analyse(problem)["norm2"] == pytest.approx(norm(M))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("size = 3", "size = 0", "parameters.x.size: "),
        ("size = 3", "size = 5", "parameters.x.nominal: has 3 numbers, but the size is 5"),
        ("size = 3, ", "", "parameters.x.nominal: is a list, so the parameter needs a `size`"),
        ("tune = [-3, 3]", "uniform = [-3, 3]", "parameters.x.size: applies only to a tuned"),
        ("[-3, 3]", "[3, -3]", "parameters.x.tune: needs low < high"),
        ('taps = "x"', 'taps = [0, "x", 0]', "law.taps: needs one number where it has the array"),
        ("reference = 1", 'reference = "x*n"', "task.reference: needs one number"),
        ('"1 / (', '"x / (', "plant.tf: needs one number"),
        ('"fir"\ntaps = "x"', '"d"\ngain = "x"', "law.gain: has shape 3"),
    ],
)
def test_mistakes_with_arrays(command, old, new, message):
    Path("s.toml").write_text(STUDY.replace(old, new))
    status, _, errors = command("run", "s.toml", "--no-report")
    assert status == 2 and f"s.toml: {message}" in errors


@pytest.mark.parametrize("value", ["0.5", "[1,2]", "[1,2,a]", "[1 2 3]", "[1,2,NaN]", "", "null"])
def test_set_refuses_what_is_not_the_array(command, value):
    Path("s.toml").write_text(STUDY)
    status, _, errors = command("run", "s.toml", "--set", f"x={value}")
    assert status == 2 and "--set x: " in errors


def power_converter(hertz, dt):
    """The current loop in the documentation of CERN's PyFresco."""
    R = [10.58623286, -5.57877783, -6.82957127, -3.67676923, 5.35465179, 0.31557969]
    S = [1, -0.60378036, -0.81877469, -0.21697569, 0.30539692, 0.33413383]
    T = [2.82797628, -0.6342463, -0.39158306, -1.2070911, -0.47758528, 0.05387546]
    s, damping = 2j * np.pi * hertz, 0.7
    bend = 1 - 2 * damping**2
    natural = 2 * np.pi * 1000 / np.sqrt(bend + np.hypot(bend, 1))  # for −3 dB at 1000 Hz
    lag = natural**2 / (s**2 + 2 * damping * natural * s + natural**2)
    P = lag * np.exp(-202e-6 * s) / (0.13601 + 0.0064 * s)
    r, s, t = (np.polyval(part, np.exp(s * dt)) for part in (R, S, T))
    return P * t / (s + P * r)


@pytest.mark.filterwarnings("ignore:A stable model")
@pytest.mark.slow
def test_the_published_minimax_is_reached_by_a_safe_design():
    half = [0.630889983, 0.167918023, 0.0108316106, 0.00652180501, -0.00124165523, 0.000525225103]
    Q, hertz, dt = half[:0:-1] + half, np.geomspace(1, 1000, 300), 5e-4
    G = power_converter(hertz, dt)
    plant = ilc.frequency_response(hertz, G, dt=dt)

    def build(x):
        law, q_filter = ilc.laws.fir(x), ilc.filters.fir(Q)
        return ilc.Problem(plant, law, 60, filter=q_filter, shift=0, uncertainty=NO_BAND)

    result = ilc.tune(build, taps_of(11, 10), objective="frequency-bound")
    z = np.exp(2j * np.pi * hertz * dt)
    peak = np.abs(response(Q, z) * (1 - response(result.parameters["x"], z) * G)).max()
    # The peak of PyFresco's published taps.
    assert result.objective == pytest.approx(0.299885, rel=1e-3)
    assert peak == pytest.approx(result.objective) and result.norm2 < 1


@pytest.mark.filterwarnings("ignore:A stable model")
def test_several_noisy_responses_count_line_by_line():
    hertz = np.linspace(0.005, 0.5, 60)
    z, noise = np.exp(2j * np.pi * hertz), np.random.default_rng(0).normal(size=(2, 2, 60))
    values = [b / (z - a) for a, b in ((0.4, 0.8), (0.6, 1.1))]
    values = [G * (1 + 0.02 * (real + 1j * imag)) for G, (real, imag) in zip(values, noise)]
    plants = {str(i): ilc.frequency_response(hertz, G, dt=1, order=1) for i, G in enumerate(values)}

    def build(x, plant):
        return ilc.Problem(plant, ilc.laws.fir(x), N, shift=1, uncertainty=NO_BAND)

    parameters = taps_of(5, 5) | {"plant": ilc.cases(plants)}
    result = ilc.tune(build, parameters, objective="frequency-bound")
    least = least_peak([G * z for G in values], z, 5)
    assert result.feasible and least <= result.objective < least * 1.0005


def resonant_taps(**options):
    """Five taps for a sharp resonance. The best of them are unsafe on a short trial."""
    den = np.poly(0.995 * np.exp([0.6j, -0.6j])).real
    den, num = np.polymul(den, [1, -0.8]), [0.1, 0.08, 0]

    def build(x):
        Q = ilc.filters.fir(SMOOTH)
        return ilc.Problem(ilc.transfer_function(num, den), ilc.laws.fir(x), N, filter=Q)

    z = np.exp(1j * np.r_[np.linspace(0, np.pi, 150), np.linspace(0.58, 0.62, 80)])
    least = least_peak([z * np.polyval(num, z) / np.polyval(den, z)], z, 5, SMOOTH)
    G = lifted(*scipy.signal.tf2ss(num, den)[:3], None, N, 1)
    return ilc.tune(build, taps_of(5, 100), objective="frequency-bound", **options), least, G


def test_an_optimum_that_is_unsafe_on_the_trial_gives_way_to_a_safe_design():
    result, least, G = resonant_taps(margin=0.05)
    assert result.unconstrained_objective == pytest.approx(least, rel=1e-3)
    M = by_definition(SMOOTH) @ (np.eye(N) - by_definition(result.parameters["x"]) @ G)
    assert result.objective > 1.01 * least and 0.949 < norm(M) < 0.95


@pytest.mark.parametrize("over", ["worst", "mean"])
def test_a_gain_and_a_cutoff(over):
    z, poles = np.exp(1j * np.linspace(0, np.pi, 4000)), [0.3, 0.6]

    def peak(point):
        Q = scipy.signal.freqz(*scipy.signal.butter(1, 2 * point[1]), np.angle(z))[1]
        peaks = [np.abs(Q * (1 - point[0] * z / (z - a))).max() for a in poles]
        return max(peaks) if over == "worst" else np.mean(peaks)

    def build(gain, cutoff, a):
        Q = ilc.filters.butterworth(1, cutoff, zero_phase=False)
        return ilc.Problem(ilc.state_space(a, 1.0, 1.0), ilc.laws.d(gain), N, filter=Q)

    parameters = {"gain": ilc.tunable(0, 2), "cutoff": ilc.tunable(0.2, 0.45), "a": poles}
    result = ilc.tune(build, parameters, objective="frequency-bound", over=over)
    best = scipy.optimize.minimize(
        peak, [0.5, 0.3], method="Nelder-Mead", bounds=[(0, 2), (0.2, 0.45)], tol=1e-9
    )
    assert result.objective == pytest.approx(best.fun, rel=2e-4)


@pytest.mark.slow
def test_a_choice_alone_and_a_users_optimiser():
    def build(gain, b):
        return ilc.Problem(ilc.transfer_function([b]), ilc.laws.d(gain), 4)

    def tuned(gain, **options):
        parameters = {"gain": gain, "b": [1, 3]}
        return ilc.tune(build, parameters, objective="frequency-bound", **options).objective

    # The peak is the larger of |1 − gain| and |1 − 3·gain|.
    assert tuned(ilc.choose([0.2, 0.45, 0.6])) == pytest.approx(0.55)
    assert tuned(ilc.tunable(0, 2), optimizer=optax.adam(0.01)) == pytest.approx(0.5, rel=0.02)


@pytest.mark.slow
def test_matrix_taps_invert_a_coupled_plant():
    A, B = np.array([[0.5, 0.2], [-0.1, 0.3]]), np.array([[1, 0.4], [-0.3, 0.8]])

    def build(x, b):
        return ilc.Problem(ilc.state_space(A, b * B, np.eye(2)), ilc.laws.fir(x), 6)

    parameters = taps_of((3, 2, 2), 3) | {"b": [0.7, 1.3]}
    result = ilc.tune(build, parameters, objective="frequency-bound", starts=1)
    # With gains of 1 ± 0.3, only the middle plant's inverse leaves as little as 0.3.
    assert result.feasible and result.objective == pytest.approx(0.3, rel=1e-3)


def test_no_safe_taps_are_not_feasible_and_a_varying_law_is_refused(command):
    Path("s.toml").write_text(
        STUDY.replace("[-3, 3], size = 3, nominal = [0, 0.5, 0]", "[-2, -1], size = 1")
    )
    assert command("tune", "s.toml", "--no-report")[0] == 1
    assert not Path("s/tuned.json").exists()
    Path("s.toml").write_text(
        STUDY.replace('"fir"\ntaps', '"d"\ngain').replace("3, nominal = [0, 0.5, 0]", "12")
    )
    status, _, errors = command("tune", "s.toml", "-o", "varying")
    assert status == 2 and "tune.objective: " in errors


@pytest.mark.filterwarnings("ignore:the measured response refutes")
def test_an_analogue_response_up_to_the_nyquist_frequency_is_not_called_unstable():
    hertz = np.linspace(5, 1000, 200)
    G = power_converter(hertz, 5e-4)
    problem = ilc.Problem(ilc.frequency_response(hertz, G, dt=5e-4), ilc.laws.d(0.1), N, shift=0)
    with pytest.warns(UserWarning, match="misses"):
        found = ilc.analyse(problem, metrics=["frequency_bound"])
    assert found["frequency_bound"] == pytest.approx(np.abs(1 - 0.1 * G).max())


def test_an_expression_names_an_entry(command):
    Path("s.toml").write_text(STUDY.replace('taps = "x"', 'taps = ["x[0]", "2*x[ 2 ]", "-x[0]"]'))
    assert command("run", "s.toml", "--set", "x=0.1,9,0.3", "--no-report")[0] == 0
    M = np.eye(N) - lifted(0.5, 1, 1, None, N, 1) @ by_definition([0.1, 0.6, -0.1])
    assert json.loads(Path("s/summary.json").read_text())["norm2"] == pytest.approx(norm(M))
    command("verify", "s.toml", "--set", "x=0.1,9,0.3", "--no-report", "-o", "v")
    assert json.loads(Path("v/verified.json").read_text())["design"] == {"x": [0.1, 9, 0.3]}
    for taps, message in (("x[3]", "'x' has no entry [3]"), ("dt[0]*x", "'dt' is one number")):
        Path("s.toml").write_text(STUDY.replace('taps = "x"', f'taps = "{taps}"'))
        assert f"law.taps: {message}" in command("run", "s.toml")[2]
