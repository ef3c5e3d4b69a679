"""The expected error under noise, against dense matrices and Monte Carlo runs in NumPy."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz

import ilcjax as ilc

PLANT = ilc.transfer_function([0.5], [1, -0.5])
STUDY = """
horizon = 20
trials = 6
[parameters]
gain = { values = [0, 0.2, 0.35, 0.5, 0.7, 1] }
[sampling]
seed = SEED
[plant]
tf = "0.5/(z - 0.5)"
[law]
type = "d"
gain = "gain"
[task]
reference = 1
noise = NOISE
"""


def lifted(horizon):
    return toeplitz(0.5 ** np.arange(1, horizon + 1), np.zeros(horizon))


def monte_carlo(gain, noise, limit=np.inf, horizon=20, trials=6, runs=20_000):
    random, G, u = np.random.default_rng(0), lifted(horizon), np.zeros((runs, horizon))
    for _ in range(trials + 1):
        e = 1 - u @ G.T - noise * random.normal(size=u.shape)
        u = np.clip(u + gain * e, -limit, limit)
    return np.sqrt((e**2).sum(1).mean())


def expected(problem):
    return ilc.analyse(problem, ["expected_final"])["expected_final"]


@pytest.mark.parametrize(("horizon", "accuracy"), [(30, 1e-12), (300, 0.01)])
def test_a_non_causal_design_against_its_covariance(horizon, accuracy):
    noise, taps = np.linspace(0.1, 0.4, horizon), [0.25, 0.5, 0.25]
    law, task = ilc.laws.d(0.9, lead=1), {"reference": 1.0, "noise": noise, "trials": 5}
    problem = ilc.Problem(PLANT, law, horizon, filter=ilc.filters.fir(taps), **task)
    G, L = lifted(horizon), 0.9 * np.eye(horizon, k=1)
    Q = sum(tap * np.eye(horizon, k=lag) for lag, tap in enumerate(taps, -1))
    M, mean, covariance = Q - Q @ L @ G, np.zeros(horizon), np.zeros_like(G)
    for _ in range(5):
        mean = M @ mean + Q @ L @ np.ones(horizon)
        covariance = M @ covariance @ M.T + (Q @ L * noise**2) @ (Q @ L).T
    squared = np.sum((1 - G @ mean) ** 2) + np.trace(G @ covariance @ G.T) + np.sum(noise**2)
    assert expected(problem) == pytest.approx(squared**0.5, rel=accuracy)


def test_each_output_has_its_own_noise():
    plant, noise = ilc.state_space(0.5 * np.eye(2), 0.5 * np.eye(2), np.eye(2)), [0.1, 0.6]
    problem = ilc.Problem(plant, ilc.laws.d(0.7), 20, reference=1.0, noise=noise, trials=6)
    both = np.hypot(*(monte_carlo(0.7, one) for one in noise))
    assert expected(problem) == pytest.approx(both, rel=0.005)


def test_limits_are_averaged_over_draws_that_no_seed_affects():
    law = ilc.laws.d(0.7, input_limits=(-1.1, 1.1))
    first, second = (
        expected(ilc.Problem(PLANT, law, 20, reference=1.0, noise=0.5, trials=6, seed=seed))
        for seed in (1, 2)
    )
    assert first == second == pytest.approx(monte_carlo(0.7, 0.5, 1.1), rel=0.01)


def swept(command, seed, noise=1, more=""):
    Path("s.toml").write_text(STUDY.replace("SEED", str(seed)).replace("NOISE", str(noise)) + more)
    status, output, _ = command("sweep", "s.toml", "-o", f"out{seed}", "--no-report")
    assert status == 0
    best = json.loads(Path(f"out{seed}/best.json").read_text())
    return best, pd.read_parquet(f"out{seed}/samples.parquet"), output


def test_the_pick_is_that_of_a_long_monte_carlo_for_any_seed(command):
    gains, lucky = [0.2, 0.35, 0.5, 0.7, 1], set()
    truth = min(gains, key=lambda gain: monte_carlo(gain, 1))
    for seed in range(4):
        best, table, output = swept(command, seed)
        assert best["parameters"] == {"gain": truth} and best["ranked_by"] == "expected_final"
        assert "worst expected final error is least" in output
        lucky.add(table.gain[table.error_final.idxmin()])
    assert len(lucky) > 1
    assert best["expected_final"] == pytest.approx(monte_carlo(truth, 1), rel=0.005)
    best, _, _ = swept(command, 5, more='[analysis]\nmetrics = ["monotonic"]')
    assert best["parameters"] == {"gain": truth} and best["ranked_by"] == "expected_final"


def test_luck_does_not_make_a_gain_of_zero_learn(command):
    best, table, _ = swept(command, 1, noise=30)
    assert table.error_final[0] < 0.999 * table.error_initial[0]
    assert table.expected_final.idxmin() == 0 and best["parameters"] == {"gain": 0.2}


@pytest.mark.parametrize("name", ["expected_final", "robust_frequency_bound", "noise_gain"])
def test_a_parameter_is_not_taken_for_the_column_of_its_name(command, name):
    study = STUDY.replace("SEED", "0").replace("NOISE", "0").replace('"gain"', f'"{name}"')
    Path("s.toml").write_text(study.replace("\ngain = {", f"\n{name} = {{"))
    assert command("sweep", "s.toml", "-o", "out", "--no-report")[0] == 0
    best = json.loads(Path("out/best.json").read_text())
    assert best["parameters"] == {name: 1} and best["ranked_by"] == "error_final"
    assert name not in best


def test_tune_finds_the_same_gain_for_any_seed():
    def tuned(seed):
        def build(gain):
            law = ilc.laws.d(gain)
            return ilc.Problem(PLANT, law, 20, reference=1.0, noise=1.0, trials=6, seed=seed)

        return ilc.tune(build, {"gain": ilc.tunable(0.05, 1)}, starts=1)

    first, second = tuned(1), tuned(2)
    gain = first.parameters["gain"]
    assert gain == second.parameters["gain"]
    least = monte_carlo(gain, 1)
    assert first.objective == pytest.approx(least, rel=0.005)
    assert least < min(monte_carlo(0.9 * gain, 1), monte_carlo(1.1 * gain, 1))
