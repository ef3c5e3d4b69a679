"""A tuning under an error band ends on the edge of what the band allows."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import ilcjax as ilc
from benchmarks import band_hunt
from benchmarks.hunt import perturbed
from ilcjax.analysis.frequency import shares
from ilcjax.execution import eager
from ilcjax.metrics import robustness
from ilcjax.operators import Causal
from ilcjax.problem.lifting import lift_problem
from ilcjax.report.answers import entries

STUDY = """
horizon = 6
trials = 2
[parameters]
gain = { tune = [0.1, 1.9] }
[plant]
num = [1]
[uncertainty]
relative = 0.5
[law]
type = "d"
gain = "gain"
[task]
reference = 1
[tune]
margin = 0.45
"""


def static(gain):
    """On the band, the largest ‖M‖₂ is |1 − gain| + gain/2. The nominal norm is least at 1."""
    band = ilc.uncertainty(relative=0.5)
    return ilc.Problem(ilc.transfer_function([1.0]), ilc.laws.d(gain), 6, uncertainty=band)


def test_the_bound_is_the_constraint():
    def build(gain):
        band = ilc.uncertainty(relative=0.9)
        return ilc.Problem(ilc.transfer_function([1.0]), ilc.laws.d(gain), 6, uncertainty=band)

    found = ilc.tune(build, {"gain": ilc.tunable(1.02, 1.9)}, objective="norm2")
    assert found.feasible and found.robust_norm2 == pytest.approx(1.9 * 1.02 - 1, rel=1e-3)
    refused = ilc.tune(build, {"gain": ilc.tunable(1.06, 1.9)}, objective="norm2")
    assert not refused.feasible and refused.norm2 < 1 < refused.robust_norm2


def test_the_optimum_lies_on_the_bounds_edge():
    def build(gain, b):
        # The weak plant wants a high gain, which the band on the strong one forbids.
        plant, band = ilc.transfer_function([b]), ilc.uncertainty(relative=0.8)
        return ilc.Problem(plant, ilc.laws.d(gain), 6, uncertainty=band)

    found = ilc.tune(build, {"gain": ilc.tunable(0.1, 1.9), "b": [0.3, 1.0]}, objective="norm2")
    assert found.feasible and found.parameters["gain"] == pytest.approx(2 / 1.8, rel=1e-3)


def test_the_command_states_the_bound(command, tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    status, output, _ = command("tune", "s.toml")
    assert status == 0 and f"largest {entries.ROBUST_LABEL}" in output and "< 0.55: met" in output


def test_the_frequency_objective_is_the_worst_in_the_band():
    found = ilc.tune(static, {"gain": ilc.tunable(0.1, 1.9)}, objective="frequency-bound")
    assert found.feasible and found.objective == pytest.approx(0.5, rel=2e-4)


def least_worst_peak(plants, z, sizes, count, passed):
    """The least peak of |Q|·(|1 − L·G| + |L·G|·W), by a linear programme with cutting planes."""
    powers = z[:, None] ** (count // 2 - np.arange(count))
    effects = np.vstack([G[:, None] * powers for G in plants])
    sizes, passed = np.tile(sizes, len(plants)), np.tile(passed, len(plants))
    taps, rows, limits, least = np.zeros(count), [], [], 0
    while True:
        learned = effects @ taps
        gains = passed * (np.abs(1 - learned) + sizes * np.abs(learned))
        if gains.max() < least * (1 + 1e-5):
            return least
        first, second = (np.exp(-1j * np.angle(part)) for part in (1 - learned, learned))
        for i in np.argsort(-gains)[:60:3]:
            slope = passed[i] * ((sizes[i] * second[i] - first[i]) * effects[i]).real
            rows.append([*slope, -1])
            limits.append(-passed[i] * first[i].real)
        bounds = [(-5, 5)] * count + [(0, None)]
        *taps, least = scipy.optimize.linprog(np.eye(count + 1)[-1], rows, limits, bounds=bounds).x


HERTZ = np.linspace(0, 0.5, 51)
RAGGED = (0.05 + 0.6 * HERTZ) * np.random.default_rng(0).uniform(0.6, 1, 51)
# At this peak the best taps invert the plant exactly, so that the objective has a kink there.
SPIKED = np.where(np.arange(51) == 10, 0.5, 0.05)


@pytest.mark.filterwarnings("ignore:A stable model")
@pytest.mark.parametrize(
    ("sizes", "models"),
    [(RAGGED, [(0.4, 0.8), (0.6, 1.1)]), (RAGGED, [(0.7, 0.5)]), (SPIKED, [(0.5, 1.0)])],
    ids=["two responses", "one response", "kink"],
)
@pytest.mark.slow
def test_taps_reach_the_minimax_over_a_table_band(sizes, models):
    def values(hertz, a, b):
        z = np.exp(2j * np.pi * hertz)
        return b * (z + 0.4) / (z - a) / (z - 0.1)

    plants = {
        str(model): ilc.frequency_response(HERTZ[1:], values(HERTZ[1:], *model), dt=1, order=2)
        for model in models
    }

    def build(x, plant):
        band, Q = ilc.uncertainty(relative=(HERTZ, sizes)), ilc.filters.fir([0.1, 0.8, 0.1])
        return ilc.Problem(plant, ilc.laws.fir(x), 20, filter=Q, shift=1, uncertainty=band)

    parameters = {"x": ilc.tunable(-5, 5, np.zeros(7)), "plant": ilc.cases(plants)}
    found = ilc.tune(build, parameters, objective="frequency-bound")
    hertz = np.linspace(0, 0.5, 1001)
    z, passed = np.exp(2j * np.pi * hertz), 0.8 + 0.2 * np.cos(2 * np.pi * hertz)
    responses = [z * values(hertz, *model) for model in models]
    least = least_worst_peak(responses, z, np.interp(hertz, HERTZ, sizes), 7, passed)
    assert found.feasible and found.norm2 < found.robust_norm2 < 1
    assert found.objective == pytest.approx(least, rel=5e-4)


def banded(x, kind):
    """A problem with three tuned values, of which the last moves the plant or its controller."""
    plant = ilc.state_space([[0.6, 0.2], [-0.2, x[2]]], [1.0, 0.0], [0.5, 0.1])
    if kind == "loop":
        plant = ilc.feedback(plant, ilc.state_space(0.5, 1.0, 0.1, 2 * x[2]))
    if kind == "two channels":
        plant = ilc.state_space([[0.5, 0.2], [-0.1, x[2]]], np.eye(2), [[0.6, 0.2], [-0.1, 0.4]])
    # The nominal map peaks at high frequencies, and with "crossing" the band's part at low ones.
    W = ([0.12, 0], [1, -0.8]) if kind == "crossing" else ([0.15, -0.09], [1, -0.1])
    Q = None if kind in ("crossing", "two channels") else ilc.filters.fir([0.1, 0.8, 0.1])
    band = ilc.uncertainty(relative=ilc.transfer_function(*W))
    return ilc.Problem(plant, ilc.laws.pd(x[0], x[1]), 24, filter=Q, shift=1, uncertainty=band)


def least_scaled_bound(lifted):
    """The least γ over q, by dense matrices and SciPy's searches."""
    M = robustness.uncertain_map(lifted, lifted.band, lifted.band.weight.stand_in)
    K, (horizon, outputs, inputs) = np.array(M.K.dense()), M.K.shape
    y, u = (np.tile(np.arange(size) < M.channels, horizon) for size in (outputs, inputs))

    def gamma(q):
        if M.is_one_norm:
            scales = np.where(y if outputs > inputs else u, 1 - q, q) ** -0.5
            return np.linalg.norm(scales * (K.T if outputs > inputs else K), 2)
        left = np.diag(np.where(u, 1, q)) - q * K[~y].T @ K[~y]
        if np.linalg.eigvalsh(left)[0] <= 0:
            return 10 + q
        return scipy.linalg.eigvalsh(K[y].T @ K[y], left)[-1] ** 0.5

    return scipy.optimize.minimize_scalar(gamma, (1e-3, 0.2, 0.999), method="golden", tol=1e-11).fun


@pytest.mark.parametrize(
    "kind",
    [
        "filtered",
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in ("crossing", "loop", "two channels")
        ),
    ],
)
def test_the_bounds_gradient_is_that_of_differences(kind):
    def lifted(x):
        return lift_problem(banded(x, kind), dtype=np.float64)

    x = np.array([0.7, 0.2, 0.3])
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(lambda x: robustness.differentiable_robust_norm2(lifted(x))))(x)
    with eager.in_numpy_float64():
        ahead, behind = (
            np.array([least_scaled_bound(lifted(x + step)) for step in sign * 1e-5 * np.eye(3)])
            for sign in (1, -1)
        )
    expected = (ahead - behind) / 2e-5
    np.testing.assert_allclose(gradient, expected, atol=3e-3 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("Band with a shelf, filter", 2),
        ("Band with a shelf, gradient", 0),
        ("Band with a wall, 2 channels", 0),
    ],
)
def test_filters_lower_the_bound_but_not_below_dense_plants(name, row):
    family = next(family for family in perturbed.FAMILIES if family.name == name)
    data, reached = perturbed.sample_and_reached(family, row)
    problem = band_hunt._problem(family, data)
    with eager.in_numpy_float64():
        with_q = least_scaled_bound(lift_problem(problem, dtype=np.float64))
    bound = ilc.analyse(problem, ["robust_norm2"])["robust_norm2"]
    assert reached.worst <= bound < with_q / 1.03


@pytest.mark.parametrize("pole", [-0.9, 0.0, 0.98])
@pytest.mark.parametrize("taps", [[1, -1.2, 0.5, 0, 0.1], [10, -40, 60, -40, 10], [0, 0, 0, 0, 0]])
def test_the_filters_never_hold_more_than_the_signal(pole, taps):
    with eager.in_numpy_float64():
        *inverses, is_proven = shares._inverse_filters(np.outer(taps, taps).ravel() + 0.0, pole)
        H, F = (np.linalg.inv(2**0.5 * np.array(Causal(*one, 300).dense())) for one in inverses)
    assert is_proven and 0.9 < np.linalg.norm(np.vstack([H, F]), 2) <= 1


def test_the_filters_keep_single_precision():
    signals, spectra = np.ones((8, 1, 3), np.float32), np.ones((9, 1, 3), np.complex64)

    def found(signals, spectra):
        return shares.best_shares(signals, spectra, spectra, lambda omega: omega[None].repeat(2, 0))

    with jax.enable_x64(True):
        *numbers, _ = jax.tree.leaves(jax.eval_shape(found, signals, spectra))
    assert all(one.dtype == np.float32 for one in numbers)


@pytest.mark.slow
def test_the_gradient_with_filters_is_that_of_differences():
    def problem(x):
        band = ilc.uncertainty(relative=perturbed.SHELF)
        plant = ilc.state_space([[0.6, 0.2], [-0.2, x[2]]], [1.0, 0.0], [0.5, 0.1])
        return ilc.Problem(plant, ilc.laws.pd(x[0], x[1]), 24, shift=1, dt=1, uncertainty=band)

    def bound(x):
        return ilc.analyse(problem(x), ["robust_norm2"])["robust_norm2"]

    def tangent(x):
        return robustness.differentiable_robust_norm2(lift_problem(problem(x), dtype=np.float64))

    x = np.array([0.9, 0.0, 0.3])
    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(tangent))(x)
    with eager.in_numpy_float64():
        assert least_scaled_bound(lift_problem(problem(x), dtype=np.float64)) > 1.02 * bound(x)
    expected = np.array([bound(x + step) - bound(x - step) for step in 0.01 * np.eye(3)]) / 0.02
    assert value == pytest.approx(bound(x), rel=5e-3)
    np.testing.assert_allclose(gradient, expected, atol=0.05 * np.abs(expected).max())


@pytest.mark.slow
def test_a_loop_is_tuned_up_to_the_bounds_edge():
    def build(x):
        problem = banded([x[0], x[1], 0.3], "loop")
        return dataclasses.replace(problem, reference=np.hanning(25), trials=2)

    found = ilc.tune(build, {"x": ilc.tunable(0, 3, np.ones(2))}, margin=0.685, starts=1)
    assert found.feasible and found.norm2 < 0.313 < found.robust_norm2 < 0.315
