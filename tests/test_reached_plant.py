"""The concrete plant that `verify` finds in a band, and the tolerated error, by dense NumPy."""

import dataclasses
import json
import re

import numpy as np
import pytest
import scipy.io
from scipy import optimize, signal
from test_uncertainty import CASES, DT, K_ONE, ONE, TWO, W_DEN, W_NUM, Case, N, lifted_of, toeplitz

import ilcjax as ilc
from ilcjax.api.running import frequency_view
from ilcjax.engine.affinity import not_shown_affine
from ilcjax.engine.job import Job
from ilcjax.engine.space import Space
from ilcjax.execution import eager
from ilcjax.verification import outcome

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OMEGA = np.union1d(np.linspace(1e-3, np.pi, 3001), np.geomspace(1e-4, np.pi, 1500))
Z = np.exp(1j * OMEGA)


def response(system, z=Z):
    A, B, C, D = map(np.array, system)
    return C @ np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, B + 0j * z[:, None, None]) + D


def matrices(plant):
    return plant.A, plant.B, plant.C, plant.D


def largest(values):
    return np.linalg.norm(values, 2, (1, 2))


def verified(problem):
    return ilc.verify(lambda: problem, {})


def closed(case, P, K):
    return case.true_path(P, K, np.zeros((P.shape[-1],) * 2) if case.kind == "relative" else 0)


@pytest.mark.parametrize(
    "name",
    [
        "filtered",
        "absolute, error map, shifted",
        "optimal",
        "loop, absolute, error map",
        "of the loop",
        "two channels, reference",
        "more inputs",
    ],
)
def test_the_plant_lies_in_the_band_and_has_the_stated_norm(name):
    case = CASES[name]
    found = verified(case.problem())
    plant = found.reached_plant
    assert plant.closed_loop == (case.of == "loop")
    assert np.abs(np.linalg.eigvals(plant.A)).max() < 1

    nominal = response(case.plant)
    if plant.closed_loop:
        nominal = closed(case, nominal, response(case.controller))
    error = response(matrices(plant)) - nominal
    error = np.linalg.pinv(nominal) @ error if case.kind == "relative" else error
    used = largest(error) / np.abs(case.size * signal.freqz(W_NUM, W_DEN, OMEGA)[1])
    assert 0.5 < used.max() <= 1

    lifted, length = lifted_of(case.problem()), N + case.shift
    _, outputs, inputs = lifted.plant.G.shape
    with eager.in_numpy_float64():
        L = np.array(lifted.rule.L.dense())
        Q = np.array(lifted.Q.dense()) if lifted.Q else np.eye(N * inputs)
    G = toeplitz(matrices(plant), length)
    if case.controller and not plant.closed_loop:
        G = closed(case, G, toeplitz(case.controller, length))
    G = G[case.shift * outputs :, : N * inputs]
    M = np.eye(len(G)) - G @ L if lifted.domain == "error" else Q @ (np.eye(len(L)) - L @ G)
    assert found.reached_norm2 == pytest.approx(np.linalg.norm(M, 2), rel=1e-7)
    assert found.reached_norm2 <= found.robust_norm2 <= 1.01 * found.reached_norm2


@pytest.mark.parametrize(
    ("band", "size"),
    [
        (lambda s: 0.002 * s + 0.1, np.abs(0.002j * OMEGA / DT + 0.1)),
        (([0, 8, 9, 10, 30, 50], [0.3, 0.3, 0.1, 0.3, 0.6, 0.05]), None),
        (([0, 2, 50], [0, 0.3, 0.3]), None),
    ],
    ids=["in s", "a table with a notch", "a table from zero"],
)
def test_the_plant_keeps_within_the_stated_size_and_not_only_its_stand_in(band, size):
    problem = dataclasses.replace(Case(ONE).problem(), uncertainty=ilc.uncertainty(relative=band))
    found = verified(problem)
    size = np.interp(OMEGA / (2 * np.pi * DT), *band) if size is None else size
    error = largest(response(matrices(found.reached_plant)) / response(ONE) - 1)
    assert 0.99 < (error / size).max() <= 1
    assert found.reached_norm2 > found.norm2 + 0.6 * (found.robust_norm2 - found.norm2)


@pytest.mark.parametrize("name", ["loop", "two channels, absolute loop"])
def test_a_band_that_fails_the_small_gain_test_gives_an_unstable_loop(name):
    case = CASES[name]
    P, K = response(case.plant), response(case.controller)
    E = K @ np.linalg.inv(np.eye(P.shape[1]) + P @ K)
    shape = np.abs(signal.freqz(W_NUM, W_DEN, OMEGA)[1])
    size = 1.03 / (largest(E @ P if case.kind == "relative" else E) * shape).max()
    found = verified(dataclasses.replace(case, size=size).problem())
    assert (found.outcome, found.reached_norm2) == ("counterexample", np.inf)

    A, B, C, D = plant = matrices(found.reached_plant)
    error = (
        np.linalg.solve(P, response(plant) - P) if case.kind == "relative" else response(plant) - P
    )
    assert (largest(error) <= size * shape).all()
    Ak, Bk, Ck, Dk = map(np.array, case.controller)
    y = np.linalg.solve(np.eye(len(D)) + D @ Dk, np.hstack([C, D @ Ck]))
    loop = np.block([[A, B @ Ck], [np.zeros((len(Ak), len(A))), Ak]]) - np.vstack([B @ Dk, Bk]) @ y
    assert np.abs(np.linalg.eigvals(loop)).max() > 1


def test_a_measured_loop_gives_a_closed_loop_that_is_one_of_the_band():
    hertz = np.linspace(0.1, 50, 200)
    measured = ilc.frequency_response(hertz, response(ONE, np.exp(2j * np.pi * DT * hertz)), dt=DT)
    case = Case(ONE, controller=K_ONE)
    loop = ilc.feedback(measured, ilc.state_space(*K_ONE, dt=DT))
    found = verified(dataclasses.replace(case.problem(), plant=loop))
    assert found.reached_plant.closed_loop
    G = response(matrices(found.reached_plant))
    error = largest(G / (1 - G * response(K_ONE)) / response(ONE) - 1)
    assert 0.99 < (error / np.abs(case.size * signal.freqz(W_NUM, W_DEN, OMEGA)[1])).max() <= 1
    assert found.reached_norm2 == pytest.approx(found.robust_norm2, rel=0.01)


HEAD = "horizon = 40\ndt = 0.01\n"
PLANT = '[plant]\ntf = "0.5/(z - 0.6)"\ndelay = 1\n'
CONTROLLER = '[controller]\ntf = "0.2 + 0.1/(z - 0.5)"\n'
LAW = '[law]\ntype = "{}"\n{}\n[filter]\ntype = "butterworth"\norder = 2\ncutoff = 15\n'


@pytest.mark.parametrize(
    ("law", "band"),
    [
        (("zpetc", "gain = 0.5"), "absolute = 0.1"),
        (("norm-optimal", "change_weight = 0.1"), 'absolute = 0.1\nof = "loop"'),
        (("markov-inverse", "gain = 0.5"), "absolute = 0.01"),
    ],
)
@pytest.mark.slow
def test_run_on_the_written_file_gives_the_reached_norm(command, tmp_path, law, band):
    rest = LAW.format(*law)
    (tmp_path / "a.toml").write_text(f"{HEAD}{PLANT}{CONTROLLER}{rest}[uncertainty]\n{band}\n")
    command("verify", "a.toml", "--no-report")
    found = json.loads((tmp_path / "a/verified.json").read_text())
    written = found["reached_plant"]
    assert written["closed_loop"] == ("loop" in band)
    assert scipy.io.loadmat(tmp_path / "a" / written["file"])["Ts"] == 0.01
    for table, key in ("plant", "file"), ("model", "model_file"):
        rest += f'[{table}]\ntype = "state-space"\nfile = "a/{written[key]}"\n'
    rest += "" if written["closed_loop"] else CONTROLLER
    (tmp_path / "b.toml").write_text(HEAD + rest)
    command("run", "b.toml", "--set", f"shift={found['shift']}", "--metrics=norm2", "--no-report")
    norm = json.loads((tmp_path / "b/summary.json").read_text())["norm2"]
    assert norm == pytest.approx(found["reached_norm2"], rel=1e-7)
    assert 0.97 * found["robust_norm2"] < norm <= found["robust_norm2"]


def test_the_page_says_what_is_proved_and_what_is_searched(command, tmp_path, monkeypatch):
    monkeypatch.setattr(outcome, "_OPERATIONS", 1)
    (tmp_path / "a.toml").write_text(
        "horizon = 10\ndt = 0.01\n[parameters]\na = { uniform = [0, 0.2] }\n"
        '[plant]\ntf = "1/(z - a)"\n[law]\ntype = "d"\ngain = 0.5\n'
        "[uncertainty]\nrelative = 0.1\n"
    )
    command("verify", "a.toml")
    found = json.loads((tmp_path / "a/verified.json").read_text())
    assert (found["outcome"], found["searched"]) == ("search", ["a"])
    LG = 0.5 * Z / (Z - found["parameters"]["a"])
    assert found["tolerated_error"] == pytest.approx(((1 - abs(1 - LG)) / abs(LG)).min(), rel=1e-4)
    page = re.sub("<[^>]*>", " ", (tmp_path / "a/report.html").read_text("utf-8"))
    for words in "Only searched: the range of a", "Assumptions", "no proof on a finite trial":
        assert words in page
    assert {"verified_band.png", "verified_tolerance.png"} <= {
        file.name for file in (tmp_path / "a").iterdir()
    }


def test_a_bound_above_one_that_no_plant_reaches_is_only_unproven():
    # The proof passes over so narrow a peak, and a trial of this length cannot feel it.
    band = ilc.uncertainty(relative=([0, 19.99, 20, 20.01, 50], [0.1, 0.1, 30, 0.1, 0.1]))
    found = verified(
        ilc.Problem(ilc.state_space(0.2, 1.0, 1.0, dt=DT), ilc.laws.d(0.5), 20, uncertainty=band)
    )
    assert (found.safe, found.outcome) == (False, "unproven")
    assert found.reached_norm2 < 1 < found.robust_norm2


def ranged(plant, band, law=None):
    def build(p):
        return ilc.Problem(plant(p), law or ilc.laws.d(0.5), 6, uncertainty=band(p))

    return build


def scaled(p):
    return ilc.state_space(0.2, p, 1.0)


def in_loop(p):
    return ilc.feedback(scaled(p), ilc.transfer_function(0.1))


@pytest.mark.parametrize(
    ("build", "is_affine"),
    [
        (ranged(scaled, lambda p: ilc.uncertainty(relative=0.1)), True),
        (ranged(scaled, lambda p: ilc.uncertainty(absolute=lambda z: 0.1 / (z - 0.5))), True),
        (ranged(scaled, lambda p: ilc.uncertainty(relative=0.1 * p * (2 - p))), False),
        (ranged(in_loop, lambda p: ilc.uncertainty(relative=0.1)), False),
    ],
    ids=["relative", "absolute", "the width varies", "in a loop"],
)
def test_the_corners_decide_only_if_each_plant_of_the_band_is_affine(build, is_affine):
    job = Job(build, Space.of({"p": ilc.uniform(0.5, 1.5)}, 1, 0), ("norm2",))
    assert not_shown_affine(job.template, ["p"]) == ([] if is_affine else ["p"])


@pytest.mark.parametrize(
    ("name", "gain", "picture"),
    [("sweep", "values = [0.5, 3]", "pick"), ("tune", "tune = [0.2, 0.5]", "tuned")],
)
def test_a_pick_without_a_band_shows_what_it_tolerates(command, tmp_path, name, gain, picture):
    (tmp_path / "a.toml").write_text(
        f"horizon = 5\n[parameters]\ngain = {{ {gain} }}\n"
        '[plant]\ntf = "1/(z + 0.6)"\n[law]\ntype = "d"\ngain = "gain"\n'
        '[tune]\nobjective = "norm2"\n'
    )
    _, said, _ = command(name, "a.toml")
    chosen = float(re.search(r"gain = ([\d.]*\d)", said)[1])
    LG = chosen * Z / (Z + 0.6)
    least = float(re.search(r"least tolerated model error +([\d.]+)%", said)[1])
    assert least == pytest.approx(100 * ((1 - abs(1 - LG)) / abs(LG)).min(), rel=2e-3)
    assert (tmp_path / "a" / f"{picture}_tolerance.png").exists()


def test_a_law_that_varies_with_time_has_both_bounds_but_no_tolerated_error():
    found = verified(Case(ONE, law=ilc.laws.d(lambda n: 0.5 + 0.005 * n), cutoff=None).problem())
    assert found.tolerated_error is None
    assert found.norm2 < found.reached_norm2 <= found.robust_norm2


def tolerance_of(problem):
    lifted = lifted_of(problem)
    with eager.in_numpy_float64():
        (curve,) = frequency_view({"": problem}, lifted).tolerances
        z = np.exp(2j * np.pi * DT * curve.frequencies)
        Q = np.array(lifted.Q.response(z)) if lifted.Q else 1
    return curve, z, Q


def test_the_tolerated_error_of_one_channel_and_the_band_in_its_terms():
    case = Case(ONE, "absolute", controller=K_ONE)
    curve, z, Q = tolerance_of(case.problem())
    P, K = response(ONE, z), response(K_ONE, z)
    G = closed(case, P, K)
    LG = 0.7 * z[:, None, None] * G
    expected = (1 - largest(Q * (1 - LG))) / largest(Q * LG)
    np.testing.assert_allclose(curve.errors[:-5], expected[:-5], rtol=1e-6)
    W = case.size * np.polyval(W_NUM, z) / np.polyval(W_DEN, z)
    circle = np.exp(2j * np.pi * np.arange(720) / 720)[:, None] * W
    changes = np.abs(case.true_path(P, K, circle[..., None, None]) / G - 1)[..., 0, 0]
    np.testing.assert_allclose(curve.band, changes.max(0), rtol=1e-4)


@pytest.mark.parametrize("cutoff", [20.0, None])
def test_with_several_channels_the_tolerated_error_takes_the_gain_just_to_one(cutoff):
    curve, z, Q = tolerance_of(Case(TWO, cutoff=cutoff).problem())
    for point in 0, 600, 700:
        LG, unit = 0.7 * z[point] * response(TWO, z[[point]])[0], np.eye(2)
        filtered = Q[point] if cutoff else unit

        def negative_gain(x, LG=LG, unit=unit, filtered=filtered, size=curve.errors[point]):
            U, _, V = np.linalg.svd((x[:4] + 1j * x[4:]).reshape(2, 2))
            return -np.linalg.norm(filtered @ (unit - LG @ (unit + size * U @ V)), 2)

        starts = np.random.default_rng(0).normal(size=(3, 8))
        worst = -min(optimize.minimize(negative_gain, start).fun for start in starts)
        assert 0.999 < worst <= 1 + 1e-9
