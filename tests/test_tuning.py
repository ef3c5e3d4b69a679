"""Tuning, mostly on Li and Ruan's Example 2.

That paper tunes nothing. The optima written out here come from a separate dense float64 NumPy
calculation on the lifted matrix, `example2_matrix`.
"""

import dataclasses
import json
from pathlib import Path

import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import STUDY, example2, example2_matrix, norm
from scipy.optimize import minimize_scalar

import ilcjax as ilc
from ilcjax import filters, laws


def d_law(gain):
    return example2(laws.d(gain), trials=20)


def test_the_smallest_norm_of_the_d_law():
    result = ilc.tune(d_law, {"gain": ilc.tunable(0, 100)}, objective="norm2")
    assert_allclose(
        [result.parameters["gain"], result.objective], [5.648102, 0.94178542], rtol=1e-4
    )


def test_the_smallest_final_error_among_monotonic_gains():
    result = ilc.tune(d_law, {"gain": ilc.tunable(-50, 1000)})
    assert_allclose([result.parameters["gain"], result.objective], [3.97952, 0.03418189], rtol=1e-3)


def test_the_smallest_norm_of_the_pd_law_from_a_pytree():
    gains = ilc.tunable(0, {"kp": 100, "kd": 100})
    result = ilc.tune(lambda gains: example2(laws.pd(**gains)), {"gains": gains}, objective="norm2")
    assert_allclose(result.objective, 0.70447, rtol=1e-4)
    assert_allclose(
        [result.parameters["gains"][name] for name in ("kp", "kd")], [3.57, 17.0], rtol=5e-3
    )


def short_d_law(gain):
    return example2(laws.d(gain), 10, trials=3)


def short_figures(gain):
    """‖M‖₂ and the final error of `short_d_law`."""
    G = example2_matrix(10)
    M, first = np.eye(10) - gain * G, 1 - np.exp(-0.048 * np.arange(1, 11)) - G.sum(1)
    return norm(M), np.linalg.norm(np.linalg.matrix_power(M, 3) @ first)


def least(function, low, high):
    return minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-9})


@pytest.mark.slow
def test_any_optax_optimiser():
    best = least(lambda gain: short_figures(gain)[0], 0, 100)

    def miss(optimizer, steps):
        result = ilc.tune(
            short_d_law,
            {"gain": ilc.tunable(0, 100)},
            objective="norm2",
            optimizer=optimizer,
            starts=1,
            steps=steps,
        )
        assert_allclose(result.objective, short_figures(result.parameters["gain"])[0], rtol=1e-8)
        return abs(result.parameters["gain"] - best.x)

    # The coarse sweep alone comes near, so each must do far better than one that never moves.
    idle = miss(optax.set_to_zero(), 8)
    assert miss(optax.adam(optax.exponential_decay(1e-3, 1, 0.6)), 8) < idle / 10
    assert miss(optax.lbfgs(), 2) < idle / 10


def test_without_monotonic_the_error_ends_smaller_and_the_gain_still_converges():
    # A gain converges below 100 (Li and Ruan, Theorem 1), so most of these bounds diverge.
    result = ilc.tune(short_d_law, {"gain": ilc.tunable(0, 300)}, monotonic=False)
    gains = np.linspace(0.5, 99.5, 199)
    norms, errors = np.array([short_figures(gain) for gain in gains]).T
    near = gains[errors.argmin()]
    best = least(lambda gain: short_figures(gain)[1], near - 0.5, near + 0.5)
    assert result.feasible and result.norm2 > 1 and result.objective < errors[norms < 1].min()
    assert_allclose([result.parameters["gain"], result.objective], [best.x, best.fun], rtol=1e-4)
    assert not ilc.tune(short_d_law, {"gain": ilc.tunable(101, 300)}, monotonic=False).feasible


@pytest.mark.slow
def test_gains_for_tians_example_beat_the_papers_at_t_50():
    paper = dataclasses.replace(ilc.load_study("tian").problem(), horizon=51)

    def build(gain1, gain2):
        return dataclasses.replace(paper, law=laws.singular_pd(gain1, gain2))

    bounds = ilc.tunable(-2, 2, np.zeros((2, 1)))
    result = ilc.tune(build, {"gain1": bounds, "gain2": bounds}, steps=30)
    ours, theirs = (
        ilc.analyse(p, ["converges", "error_peak", "error_final"])
        for p in (build(**result.parameters), paper)
    )
    assert ours["converges"] and ours["error_peak"] < theirs["error_peak"] / 10
    assert ours["error_final"] < theirs["error_final"] / 10


def test_a_gain_for_each_step_is_safe_on_every_plant_and_beats_a_constant():
    def build(gain, a22):
        return example2(laws.d(gain), 25, a22, trials=4)

    axes = {"gain": ilc.tunable(0, 60, np.full(25, 5.0)), "a22": ilc.uniform(0.85, 0.99)}
    result = ilc.tune(build, axes, draws=30, over="mean", steps=25)
    plants = [
        example2_matrix(25, a22) for a22 in ilc.sweep(build, axes, draws=30, metrics=["rho"]).a22
    ]

    def figures(gain):
        maps, r = [np.eye(25) - G * gain for G in plants], 1 - np.exp(-0.048 * np.arange(1, 26))
        errors = [
            np.linalg.norm(np.linalg.matrix_power(M, 4) @ (r - G.sum(1)))
            for M, G in zip(maps, plants)
        ]
        return np.mean(errors), max(map(norm, maps))

    assert_allclose([result.objective, result.norm2], figures(result.parameters["gain"]), rtol=1e-8)
    constants = [error for error, worst in map(figures, np.linspace(0.5, 20, 40)) if worst < 1]
    assert result.norm2 < 1 and result.objective < 0.9 * min(constants)
    assert (result.failures, result.fresh_rows) == (0, 30)


def test_a_filters_cutoff():
    def build(cutoff):
        return example2(
            laws.d(12), 40, filter=filters.butterworth(1, cutoff, zero_phase=False), trials=10
        )

    result = ilc.tune(build, {"cutoff": ilc.tunable(0.001, 0.49)}, steps=20)
    table = ilc.sweep(
        build, {"cutoff": ilc.linspace(0.001, 0.49, 300)}, metrics=["monotonic", "error_final"]
    )
    assert result.norm2 < 1 and result.objective <= table.error_final[table.monotonic].min() * (
        1 + 1e-4
    )


def tuning_study(low, high):
    text = STUDY.replace("linspace = [1, 120, 18], nominal = 5.6", f"tune = [{low}, {high}]")
    Path("s.toml").write_text(text.replace("linspace = [0.9, 0.98, 3]", "uniform = [0.9, 0.98]"))


def test_the_command_writes_its_files_and_refuses_to_call_an_unsafe_gain_tuned(command):
    tuning_study(0.1, 90)
    status, output, errors = command("tune", "s.toml")
    tuned = json.loads(Path("s/tuned.json").read_text())
    assert status == 0 and tuned["norm2"] < 1 and 0.1 < tuned["parameters"]["gain"] < 10
    assert f"{tuned['fresh_failures']} of 100 samples from fresh draws fail" in output + errors
    assert {"objective", "norm2", "gain"} <= set(pd.read_csv("s/history.csv"))
    assert all(
        Path("s", name).stat().st_size > 5000
        for name in ("tuning.png", "tuned_map.png", "report.html")
    )

    tuning_study(40, 90)
    status, output, _ = command("tune", "s.toml", "--no-report")
    assert status == 1 and "No feasible gain" in output and not Path("s/tuned.json").exists()
    assert_allclose(
        json.loads(Path("s/nearest.json").read_text())["parameters"]["gain"], 40, rtol=1e-3
    )
