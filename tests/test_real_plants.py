"""Figures and plants that others made."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose
from oracle import lifted, norm, zero_phase

import ilcjax as ilc


def test_the_published_figure_of_iterativelearningcontrol2():
    study = ilc.load_study("two-mass")
    errors = jax.jit(lambda: ilc.simulate(study.problem()).errors)()
    # The value that the tests of IterativeLearningControl2.jl expect after four updates.
    assert_allclose(np.linalg.norm(errors[4]), 0.5615131021547797, rtol=1e-10)


@pytest.mark.slow
def test_the_mirror_looks_perfect_and_diverges(data):
    plant, model = (ilc.read_plant(data / f"mirror_{level}mV.mat") for level in (300, 100))
    angle = np.pi * np.arange(200) / 200
    reference = np.stack([np.sin(angle) ** 2, np.sin(2 * angle) ** 3, 0 * angle], 1)
    law = ilc.laws.norm_optimal(10, input_weight=0.01)
    found = ilc.analyse(ilc.Problem(plant, law, 200, model=model, reference=reference, trials=30))
    figures = [found[name] for name in ("error_initial", "error_final", "norm2")]
    # These and rho come from a separate dense float64 NumPy calculation on the two models.
    assert_allclose(figures, [11.72603940, 0.00657035, 1.14667538], atol=1e-8)
    assert_allclose(found["rho"], 1.0354925, atol=1e-7)
    assert (found["region"], found["status"]) == ("divergent", "ok")


def polynomial(coefficients, z):
    return sum(value * z**power for power, value in enumerate(coefficients[::-1]))


@pytest.mark.slow
def test_the_disk_drive_over_its_uncertainty_cases(data):
    drive = json.loads((data / "hdd_modal_parameters.json").read_text())
    dt, run_out = 1 / drive["sample_rate_hz"], ilc.read_signal(data / "hdd_Data_RRO.txt")
    cases = list(drive["temperature_cases"].values())
    N = len(run_out)
    # A lead for the voice coil, crossing over near 500 Hz, and a slow lag for the piezo.
    lead = scipy.signal.bilinear(
        0.08 * np.array([1 / 950, 1]), np.polymul([1 / 11000, 1], [1 / 12000, 1]), 1 / dt
    )
    lag = ([0.01], [1, -0.95])

    def modes(name, case, pzt_gain, pick):
        part = drive[name]
        w = 2 * np.pi * np.array(part["f_hz"])
        gain = part["gain"] if name == "vcm" else pzt_gain / abs((part["kappa"] / w**2).sum())
        shift, damping = (pick([c[key] for c in cases])[case] for key in (f"{name}_f", "zeta"))
        return [
            (gain * k, z * damping, f * shift) for k, z, f in zip(part["kappa"], part["zeta"], w)
        ]

    def build(gain, case, pzt_gain):
        def actuators(s):
            sets = [modes(name, jnp.int32(case), pzt_gain, jnp.array) for name in ("vcm", "pzt")]
            return [[sum(k / (s**2 + 2 * z * w * s + w**2) for k, z, w in terms) for terms in sets]]

        controller = ilc.transfer_function(
            lambda z: [[polynomial(b, z) / polynomial(a, z)] for b, a in (lead, lag)]
        )
        loop = ilc.feedback(
            ilc.transfer_function(actuators, continuous=True, dt=dt), controller, inject="reference"
        )
        q_filter = ilc.filters.butterworth(2, 600)
        return ilc.Problem(
            loop,
            ilc.laws.d(gain, 8),
            N,
            filter=q_filter,
            reference=0,
            disturbance=run_out,
            trials=10,
        )

    axes = {"gain": [0.5, 4], "case": [0, 1, 2], "pzt_gain": drive["pzt_gain_cases"]}
    table = ilc.sweep(build, axes, metrics=["norm2", "monotonic", "error_initial", "error_final"])
    assert set(table.status) == {"ok"}
    assert list(table.monotonic) == [True] * 9 + [False] * 9
    assert (table.error_final < table.error_initial)[:9].all()

    def sampled(k, z, w):
        scale = w or 1 / dt
        A = np.array([[0, scale], [-w * w / scale, -2 * z * w]])
        return scipy.signal.cont2discrete(
            (A, np.array([[0], [k / scale]]), np.eye(1, 2), np.zeros((1, 1))), dt
        )[:4]

    row = table.iloc[7]
    P = [
        sum(lifted(*sampled(*m), N + 1, 0) for m in modes(name, 2, row.pzt_gain, list))
        for name in ("vcm", "pzt")
    ]
    controllers = [
        scipy.signal.lfilter(np.pad(b, (len(a) - len(b), 0)), a, np.eye(N + 1), axis=0)
        for b, a in (lead, lag)
    ]
    loop = P[0] @ controllers[0] + P[1] @ controllers[1]
    G = scipy.linalg.solve_triangular(np.eye(N + 1) + loop, loop, lower=True)[1:, :N]
    M = zero_phase(2, 600 * dt, N) @ (np.eye(N) - row.gain * np.eye(N, k=8) @ G)
    assert_allclose(row.norm2, norm(M), rtol=1e-8)
