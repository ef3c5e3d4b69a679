"""The bounds over an error band, against dense plants of that band."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from scipy import optimize, signal

import ilcjax as ilc
from ilcjax.analysis.norm.fourier import FOURIER
from ilcjax.execution import eager
from ilcjax.metrics import robustness
from ilcjax.problem.lifting import lift_problem

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PI, DT, N = np.pi, 0.01, 41
OMEGA = np.union1d(np.linspace(0, PI, 20_001), np.geomspace(1e-6, PI, 20_001))

# Each system is (A, B, C, D).
ONE = ([[0.6, 0.2], [-0.2, 0.3]], [[1.0], [0.0]], [[0.5, 0.1]], [[0.0]])
TWO = ([[0.5, 0.2], [-0.1, 0.3]], np.eye(2), [[0.6, 0.2], [-0.1, 0.4]], np.zeros((2, 2)))
WIDE = (TWO[0], TWO[1], [[0.6, 0.2]], np.zeros((1, 2)))
SLOW = (np.diag([0.9, 0.85]), np.eye(2), [[0.1, 0.02], [0.01, 0.15]], np.zeros((2, 2)))
K_ONE = ([[0.5]], [[1.0]], [[0.1]], [[0.6]])
K_TWO = (0.4 * np.eye(2), np.eye(2), [[0.1, 0.0], [0.1, 0.2]], [[0.5, -0.3], [0.2, 0.7]])
W_NUM, W_DEN = np.array([1.0, -0.6]), np.array([1.0, -0.1])  # minimum-phase


def toeplitz(system, length):
    A, B, C, D = map(np.array, system)
    taps = [D] + [C @ np.linalg.matrix_power(A, k) @ B for k in range(length - 1)]
    return sum(np.kron(np.eye(length, k=-lag), tap) for lag, tap in enumerate(taps))


def scalar(num, den, length):
    taps = signal.lfilter(num, den, np.eye(1, length)[0])
    return sum(tap * np.eye(length, k=-lag) for lag, tap in enumerate(taps))


@dataclasses.dataclass
class Case:
    plant: tuple
    kind: str = "relative"
    size: float = 0.15
    controller: tuple | None = None
    inject: str = "input"
    of: str = "plant"
    shift: int = 1
    law: object = dataclasses.field(default_factory=lambda: ilc.laws.d(0.7))
    cutoff: float | None = 20.0
    padding: str = "none"
    slack: float = 0.01  # by which the bound may exceed what the search below reaches

    def problem(self):
        plant = ilc.state_space(*self.plant, dt=DT)
        if self.controller:
            controller = ilc.state_space(*self.controller, dt=DT)
            plant = ilc.feedback(plant, controller, inject=self.inject)
        W = ilc.transfer_function(self.size * W_NUM, W_DEN)
        band = ilc.uncertainty(**{self.kind: W}, of=self.of)
        Q = self.cutoff and ilc.filters.butterworth(2, self.cutoff, padding=self.padding)
        return ilc.Problem(plant, self.law, N, filter=Q, shift=self.shift, uncertainty=band)

    def true_path(self, P, K, error):
        """From the learned signal to the output, as matrices over time or at one frequency."""

        def perturbed(G):
            return G + (G @ error if self.kind == "relative" else error)

        def closed(P):
            if K is None:
                return P
            path = P if self.inject == "input" else P @ K
            return np.linalg.solve(np.eye(P.shape[-2]) + P @ K, path)

        return closed(perturbed(P)) if self.of == "plant" else perturbed(closed(P))


def lifted_of(problem):
    with eager.in_numpy_float64():
        return lift_problem(problem, dtype=np.float64)


def direction(angles, rows, columns):
    """A matrix whose singular values are all 1."""
    U, _, V = np.linalg.svd(np.resize(angles, (rows, columns)), full_matrices=False)
    return U @ V


def reached(case):
    """The largest ‖M‖₂ that a search over all-pass Δ finds, by dense matrices alone."""
    lifted, length = lifted_of(case.problem()), N + case.shift
    _, outputs, inputs = lifted.plant.G.shape
    with eager.in_numpy_float64():
        L, M, G = (
            np.array(part.dense())
            for part in (lifted.rule.L, lifted.iteration_map(), lifted.plant.G)
        )
        Q = np.array(lifted.Q.dense()) if lifted.Q else np.eye(N * inputs)
    P, K = toeplitz(case.plant, length), case.controller and toeplitz(case.controller, length)
    rows = inputs if case.kind == "relative" else outputs

    def norm(x):
        radius = np.tanh(x[0])
        den = np.array([1, -2 * radius * np.cos(x[1]), radius**2])
        weighted = scalar(
            case.size * np.convolve(W_NUM, den[::-1]), np.convolve(W_DEN, den), length
        )
        error = np.kron(weighted, direction(x[2:], rows, inputs))
        change = case.true_path(P, K, error)[case.shift * outputs :, : N * inputs] - G
        return np.linalg.norm(M - (change @ L if lifted.domain == "error" else Q @ L @ change), 2)

    starts = np.random.default_rng(0).normal(size=(60, 6)) * [2, 2, 1, 1, 1, 1]
    options = {"maxfev": 150}
    return -optimize.minimize(
        lambda x: -norm(x), max(starts, key=norm), method="Nelder-Mead", options=options
    ).fun


OPTIMAL = ilc.laws.norm_optimal(change_weight=0.1)
CASES = {
    "filtered": Case(ONE),
    "error map": Case(ONE, cutoff=None),
    "shift above the degree": Case(ONE, shift=3, law=ilc.laws.d(0.3), cutoff=8),
    "shift below the degree": Case(ONE, shift=0, law=ilc.laws.d(0.7, lead=1)),
    "absolute": Case(ONE, "absolute", padding="filtfilt"),
    "absolute, error map, shifted": Case(ONE, "absolute", shift=2, cutoff=None),
    "inverse": Case(ONE, law=ilc.laws.inverse(), cutoff=None),
    "optimal": Case(ONE, "absolute", law=OPTIMAL, cutoff=None),
    "optimal, with leakage": Case(
        ONE, law=ilc.laws.norm_optimal(0.1, input_weight=0.05), cutoff=None
    ),
    "loop": Case(ONE, controller=K_ONE),
    "loop, error map": Case(ONE, controller=K_ONE, inject="reference", cutoff=None),
    "loop, absolute": Case(ONE, "absolute", controller=K_ONE, inject="reference"),
    "loop, absolute, error map": Case(ONE, "absolute", controller=K_ONE, cutoff=None),
    "of the loop": Case(ONE, controller=K_ONE, of="loop"),
    "two channels": Case(TWO),
    "two channels, error map": Case(TWO, cutoff=None),
    "two channels, absolute": Case(TWO, "absolute", cutoff=None),
    "two channels, loop": Case(TWO, controller=K_TWO),
    "two channels, loop, error map": Case(TWO, controller=K_TWO, cutoff=None),
    "two channels, reference": Case(TWO, controller=K_TWO, inject="reference", cutoff=None),
    "two channels, absolute loop": Case(TWO, "absolute", controller=K_TWO),
    "two slow channels, inverse": Case(SLOW, law=ilc.laws.inverse(), cutoff=None, slack=0.05),
    "more inputs": Case(WIDE, "absolute", law=ilc.laws.gradient(0.5), cutoff=None),
}


@pytest.mark.parametrize("name", CASES)
def test_the_bound_is_just_above_what_plants_of_the_band_reach(name):
    case = CASES[name]
    row, lower = ilc.analyse(case.problem(), ["norm2", "robust_norm2", "robust"]), reached(case)
    assert row["status"] == "ok"
    assert row["norm2"] < lower <= row["robust_norm2"] <= lower * (1 + case.slack)
    assert row["robust"] == (row["robust_norm2"] < 1)


@pytest.mark.parametrize(
    "name", ["absolute", "optimal", "shift above the degree", "two channels, absolute loop"]
)
def test_the_fourier_form_serves_the_longer_window(name):
    lifted = lifted_of(CASES[name].problem())
    with eager.in_numpy_float64():
        K = robustness.uncertain_map(lifted, lifted.band, lifted.band.weight.stand_in).K
        assert K.shape[0] > N and FOURIER.serves(K)
        matrix, value = np.array(K.dense()), float(FOURIER.norm(K).value)
    assert value == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-8)


def test_an_exact_inverse_needs_no_dense_second_opinion():
    """Its own map is round-off alone, so the bound is the norm of Q·W."""
    plant = ilc.transfer_function([1e-6], np.poly([0.99, 0.98, 0.97]), dt=DT)
    Q, band = ilc.filters.butterworth(2, 5.0), ilc.uncertainty(relative=0.5)
    lifted = lifted_of(ilc.Problem(plant, ilc.laws.zpetc(), 200, filter=Q, uncertainty=band))
    bound = jax.jit(lambda one: robustness.robust_norm2(one, lambda _: FOURIER))(lifted)
    F = scalar(*signal.butter(2, 5.0, fs=1 / DT), 200)
    assert 1 <= bound / (0.5 * np.linalg.norm(F, 2) ** 2) < 1.001


@pytest.mark.parametrize(
    "name", ["filtered", "loop", "loop, absolute", "loop, error map", "two channels, loop"]
)
def test_the_frequency_bound_is_the_worst_gain_of_any_plant(name):
    case = CASES[name]
    channels = len(case.plant[3])

    def gain(x):
        z = np.exp(1j * x[0])
        P, K = (
            part
            and part[2] @ np.linalg.solve(z * np.eye(len(part[0])) - part[0], part[1]) + part[3]
            for part in (case.plant, case.controller)
        )
        size = case.size * abs(np.polyval(W_NUM, z) / np.polyval(W_DEN, z))
        G = case.true_path(P, K, size * direction(x[1:5] + 1j * x[5:], channels, channels))
        Q = 1.0
        if case.cutoff:
            Q = 1 / (1 + (np.tan(x[0] / 2) / np.tan(PI * case.cutoff * DT)) ** 4)
        return Q * np.linalg.norm(np.eye(channels) - 0.7 * z * G, 2)

    starts = sorted(np.random.default_rng(0).normal(size=(300, 9)) * 1.5, key=gain)[-4:]
    worst = max(-optimize.minimize(lambda x: -gain(x), start).fun for start in starts)
    row = ilc.analyse(case.problem(), ["robust_frequency_bound"])
    assert row["robust_frequency_bound"] == pytest.approx(worst, rel=1e-5)


def stage():
    w = 2 * PI * 150
    plant = ilc.transfer_function(
        lambda s: 1 / (5 * s**2) - 0.08 / (s**2 + 0.04 * w * s + w**2), continuous=True, dt=5e-4
    )

    def controller(s):
        pid = 26000 * (1 + 2 * PI * 4 / s) * (s / (2 * PI * 6.7) + 1) / (s / (2 * PI * 80) + 1)
        return pid * (s**2 + 0.1 * w * s + w**2) / (s**2 + 1.2 * w * s + w**2)

    K = ilc.transfer_function(controller, continuous=True)
    return ilc.feedback(plant, K, inject="reference")


# From dense matrices at N = 300, with W sampled by Tustin's method: the peak of
# |Q|·(|1 − L·G| + |L·G·W|), what all-pass Δ reach, and the least ‖[A/√t, B/√(1 − t)]‖₂.
@pytest.mark.parametrize(
    ("gain", "lead", "cutoff", "low", "corner", "textbook", "lower", "bound"),
    [
        (0.8, 10, 80, 0.1, 30, 0.8821, 0.8765, 0.8772),
        (0.8, 12, 155, 0.1, 60, 0.8277, 0.8901, 0.9041),
        (0.5, 8, 50, 0.3, 20, 1.0385, 1.0188, 1.0209),
        (1.0, 8, 40, 0.05, 40, 1.0293, 0.9944, 0.9950),
    ],
)
def test_the_stage(gain, lead, cutoff, low, corner, textbook, lower, bound):
    band = ilc.uncertainty(
        relative=lambda s: low * (s / (2 * PI * corner) + 1) / (s / (2 * PI * 500) + 1), of="loop"
    )
    Q, law = ilc.filters.butterworth(2, cutoff), ilc.laws.d(gain, lead=lead)
    problem = ilc.Problem(stage(), law, 300, filter=Q, uncertainty=band)
    row = ilc.analyse(problem, ["robust_norm2", "robust_frequency_bound"])
    assert lower <= row["robust_norm2"] == pytest.approx(bound, abs=1e-3)
    assert row["robust_frequency_bound"] == pytest.approx(textbook, abs=2e-4)


def stand_in(size):
    """|Ŵ| at OMEGA, after checking that Ŵ and its inverse are stable and causal."""
    with eager.in_numpy_float64():
        weight = ilc.uncertainty(relative=size).weight.sampled(DT, np.float64)
    A, B, C, D = map(np.array, weight.stand_in)
    for matrix in (A, A - B @ C / D):
        assert np.abs(np.linalg.eigvals(matrix)).max(initial=0) <= 1 + 1e-7
    pencils = np.exp(1j * OMEGA)[:, None, None] * np.eye(len(A)) - A
    return np.abs(C @ np.linalg.solve(pencils, B[None]) + D).ravel()


@pytest.mark.parametrize(
    "W",
    [
        lambda s: 0.1 * (s / 20 + 1) / (s / 3000 + 1),
        lambda s: 0.01 * (s / 20 + 1) ** 2,  # improper
        lambda s: 0.3 * (1 - s / 40) / (1 + s / 10) / (s / 100 - 1),  # falling, and unstable
        lambda s: 0.1 + 2 * s / (s**2 + 1 * s + 200**2),  # Tustin's method would move this peak
        lambda s: 0.1 + 30 * s / (s**2 + 10 * s + 330**2),  # just above the Nyquist frequency
        lambda s: s / (s + 50) + 1e-9,
    ],
)
def test_a_band_in_s_is_covered_closely(W):
    ratio = stand_in(W) / np.abs(W(1j * OMEGA / DT))
    assert ratio.min() >= 1 - 1e-6  # the round-off of evaluating a zero beside z = 1
    assert ratio[OMEGA < 1].max() < 1.3


@pytest.mark.parametrize(
    "W", [lambda z: 0.2 / z**3, lambda z: (z - 2) * (z**2 + z + 4) / (z - 1.5) / 30]
)
def test_a_band_in_z_keeps_its_size(W):
    np.testing.assert_allclose(stand_in(W), np.abs(W(np.exp(1j * OMEGA))), rtol=1e-9)


HERTZ = np.geomspace(0.1, 50, 200)
TABLES = {
    "ramp": ([0, 5, 20, 50], [0.1, 0.1, 1, 2]),
    "peak": (HERTZ, 0.05 + 0.02 * HERTZ + 0.8 / (1 + ((HERTZ - 12) / 0.5) ** 2)),
    "noisy": (HERTZ, (0.05 + 0.02 * HERTZ) * np.random.default_rng(0).uniform(0.9, 1, 200)),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_covered_between_its_points(name):
    ratio = stand_in(TABLES[name]) / np.interp(OMEGA / (2 * PI * DT), *TABLES[name])
    assert ratio.min() >= 1
    assert np.median(ratio) < 1.1


def test_a_loop_that_the_band_can_make_unstable_has_no_bound():
    case = dataclasses.replace(CASES["loop"], size=3.0)
    row = ilc.analyse(case.problem(), ["robust_norm2", "robust_frequency_bound", "safe"])
    assert row == {
        "robust_norm2": np.inf,
        "robust_frequency_bound": np.inf,
        "safe": False,
        "status": "ok",
    }


def test_a_band_of_zero_is_none():
    problem = dataclasses.replace(Case(ONE).problem(), uncertainty=ilc.uncertainty(relative=0))
    assert "robust" not in ilc.analyse(problem)
    assert ilc.analyse(problem, "robust_norm2")["robust_norm2"] == ilc.analyse(problem)["norm2"]


def static(gain, b=1.0, width=0.3):
    """Its bound is |1 − gain·b| + gain·b·width."""
    plant, band = ilc.transfer_function([b], [1, 0]), ilc.uncertainty(relative=width)
    return ilc.Problem(plant, ilc.laws.d(gain), 8, reference=1.0, trials=3, uncertainty=band)


@pytest.mark.parametrize("way", ["always", "never"])
def test_a_sweep_of_the_width_is_safe_only_where_it_is_robust(way, monkeypatch):
    monkeypatch.setenv("ILCJAX_COMPILE", way)
    table = ilc.sweep(
        static, {"gain": [0.5, 1.0, 1.7], "width": [0, 0.1, 0.3]}, metrics=["safe", "robust_norm2"]
    )
    gain, width = np.array(table["gain"]), np.array(table["width"])
    expected = np.abs(1 - gain) + gain * width
    np.testing.assert_allclose(table["robust_norm2"], expected, rtol=1e-6, atol=1e-8)
    assert list(table["safe"]) == list(expected < 1)


def test_verify_needs_the_band_and_proves_it_on_a_box():
    found = ilc.verify(static, {"gain": 0.8})
    assert (found.outcome, found.robust_norm2) == ("proof", pytest.approx(0.44))
    found = ilc.verify(static, {"gain": 1.7})
    assert (found.safe, found.outcome, found.norm2) == (False, "counterexample", pytest.approx(0.7))
    assert 1 < found.reached_norm2 <= found.robust_norm2
    found = ilc.verify(static, {"gain": 0.8, "b": ilc.uniform(0.5, 1.2)})
    assert (found.outcome, found.robust_norm2) == ("proof", pytest.approx(0.72))


def test_tune_never_passes_a_design_that_is_not_robust():
    assert not ilc.tune(static, {"gain": ilc.tunable(1.6, 1.9)}).feasible


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either relative or absolute"),
        ({"relative": 0.1, "absolute": 0.1}, "not both"),
        ({"relative": -0.1}, "relative: must not be negative"),
        ({"absolute": ([0, 50], [0.1, -1])}, "negative, as it is at 50 Hz"),
        ({"relative": ([0, 20], [0.1, 1])}, "stops short"),
        ({"relative": ([10, 50], [0.1, 1])}, "stops short"),
        ({"relative": lambda x: x}, "s or z"),
        ({"relative": 0.1, "of": "model"}, "of"),
    ],
)
def test_a_bad_band_is_refused(arguments, message):
    with pytest.raises(ilc.InputError, match=message):
        band = ilc.uncertainty(**arguments)
        ilc.analyse(dataclasses.replace(Case(ONE).problem(), uncertainty=band))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant": ilc.state_space(lambda n: 0.5 + 0.01 * n, 1, 1)}, "varies with time"),
        ({"law": ilc.laws.model_free(0.1)}, "measures its own gradient"),
        ({"plant": stage(), "dt": None}, "closed before it is sampled"),
    ],
)
def test_what_a_band_cannot_cover_is_refused(changes, message):
    with pytest.raises(ilc.InputError, match=message):
        ilc.analyse(dataclasses.replace(Case(ONE).problem(), **changes))


STUDY = """
horizon = 8
trials = 3
dt = 0.01
[parameters]
gain = {{ values = [0.3, 0.9, 1.1, 1.7], nominal = 1.7 }}
{parameters}
[plant]
tf = "1/z"
[law]
type = "d"
gain = "gain"
[task]
reference = 1
[uncertainty]
relative = {size}
"""


@pytest.mark.parametrize(
    ("size", "parameters"),
    [
        ("0.85", ""),
        ('"w*(s - 9)/(s + 9)"', "w = { values = [0.1, 0.85] }"),
        ('{ file = "b.csv" }', ""),
    ],
)
def test_the_pick_and_its_margin_are_robust(command, tmp_path, size, parameters):
    (tmp_path / "b.csv").write_text("W (%),Frequency (kHz)\n85,0\n85,0.05\n")
    (tmp_path / "s.toml").write_text(STUDY.format(size=size, parameters=parameters))
    status, output, _ = command("sweep", "s.toml", "-o", "out", "--no-report")
    best = json.loads((tmp_path / "out" / "best.json").read_text())
    assert status == 0 and "Of 4 designs, 2 are safe" in " ".join(output.split())
    assert best["parameters"] == {"gain": 0.9}
    assert best["margin"] == pytest.approx(1 - 0.1 - 0.9 * 0.85, abs=1e-4)


def test_run_and_step_say_that_a_design_is_not_robust(command, tmp_path):
    (tmp_path / "s.toml").write_text(STUDY.format(size=0.3, parameters=""))
    assert command("run", "s.toml", "--no-report")[1].startswith("Not shown to be safe")
    with pytest.warns(ilc.ConvergenceWarning, match="only shown to be at most 1.21"):
        ilc.next_input(static(1.7), np.zeros(8), np.zeros(8))


@pytest.mark.parametrize("name", ["loop", "loop, absolute"])
def test_a_measured_plant_in_a_loop_has_the_bound_of_its_model(name):
    case, hertz = CASES[name], np.linspace(0.1, 50, 60)
    A, B, C, _ = map(np.array, case.plant)
    values = C @ np.linalg.solve(
        np.exp(2j * PI * DT * hertz)[:, None, None] * np.eye(2) - A, B[None]
    )
    measured = ilc.frequency_response(hertz, values, dt=DT)
    loop = ilc.feedback(measured, ilc.state_space(*case.controller), inject=case.inject)
    found, expected = (
        ilc.analyse(problem, "robust_norm2")["robust_norm2"]
        for problem in (dataclasses.replace(case.problem(), plant=loop), case.problem())
    )
    assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_a_band_checks_a_law_beyond_its_model_but_not_over_a_range():
    def build(b):
        return dataclasses.replace(static(0.5, b), law=ilc.laws.inverse())

    assert ilc.verify(build, {"b": 1.0}).outcome == "proof"
    assert ilc.verify(build, {"b": ilc.uniform(1, 2)}).rests_on == ("own-model",)
