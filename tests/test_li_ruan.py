"""Li and Ruan, "Discrete Fourier transform based frequency characteristics of iterative learning
control for linear discrete-time systems" (2019).

A value that is not marked as the paper's comes from a separate dense float64 NumPy calculation on
the paper's plant: the singular values and powers of I − gain·G, with G as in `oracle.lifted`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import close, example2, example2_matrix, lifted, norm

import ilcjax as ilc
from ilcjax import dft, filters, laws

# The plants of Section 2.2.
CASES = {
    1: np.array([[1.8869, 0, 0], [1.1507, 0.9989, 1], [0.0008, 0.1, 1]]),
    2: np.array([[0.8869, 0, 0], [0.1507, 0.7989, 1], [0.0008, 0.1, 0.7]]),
}
B, C = np.array([[0], [0.0097], [0.0093]]), np.array([[0, 0, 1.0]])
INPUT = np.random.default_rng(0).uniform(size=20)


def test_example_2_regions_and_errors():
    study = ilc.load_study("li-ruan-2", a22=0.94)
    # The norm reaches 1 at a gain of 5.92596207.
    gains = [5.6, 20, 5.925961, 5.925963, 0, 1e-3, 99.999, 100, 100.001]
    table = ilc.sweep(study.build, study.parameters | {"gain": gains})
    # The paper prints 0.9423, under system (35).
    assert_allclose(table.norm2[0], 0.94227993873, rtol=1e-8)
    assert_allclose(
        [table.error_initial[0], table.error_final[0]], [11.48839179, 0.02491442], atol=1e-8
    )
    assert_allclose(
        [table.rho[1], table.error_peak[1], table.peak_trial[1]], [0.6, 1.724292e12, 25], rtol=1e-6
    )
    assert " ".join(name[:3] for name in table.region) == "mon asy mon asy mar mon asy mar div"
    # Theorem 1: |1 − gain·CB| < 1, with CB = 0.02.
    assert list(table.converges) == [0 < gain < 100 for gain in gains]


def test_example_2_at_longer_horizons():
    table = ilc.sweep(
        lambda horizon: example2(laws.d(5.6), horizon), {"horizon": [400, 2000]}, metrics=["norm2"]
    )
    assert_allclose(table.norm2, [0.97249167959, 0.99877725719], rtol=1e-8)


def test_example_2_where_the_z_domain_test_proves_nothing():
    result = ilc.run(example2(laws.d(5.6), trials=5), ["frequency_bound", "monotonic"])
    # The plant has a zero at z = 1, where 1 − gain·z·G(z) is therefore 1.
    assert_allclose(result.metrics["frequency_bound"], 1, rtol=1e-12)
    assert result.metrics["monotonic"]
    assert_allclose(result.history.error_norm[5], 0.45598957, atol=1e-8)
    spectra = dft.spectrum(result.history.errors)
    assert_allclose(
        (np.abs(spectra) ** 2).sum((1, 2)), 200 * result.history.error_norm**2
    )  # Parseval


def test_example_2_with_a_zero_phase_filter():
    problem = example2(laws.d(4), filter=filters.butterworth(2, 0.02), initial_input=0, trials=30)
    found = ilc.analyse(problem, ["norm2", "error_final"])
    assert_allclose([found["norm2"], found["error_final"]], [0.66203099, 4.66823462], atol=1e-8)


def test_example_1():
    study = ilc.load_study("li-ruan-1")
    table = ilc.sweep(
        study.build, {"gain": [1, 100, 1104.97, 1104.98]}, metrics=["norm2", "converges"]
    )
    assert_allclose(table.norm2[:2], [0.99909419, 10.18316975], rtol=1e-8)
    # Theorem 1 for system (34): CB = 0.00181, so the gain must be below 2/CB = 1104.972.
    assert list(table.converges) == [True, True, True, False]


def test_powers_of_the_toeplitz_map_grow_and_then_vanish():
    M, dense = ilc.iteration_map(example2(laws.d(20), 40)), np.eye(40) - 20 * example2_matrix(40)
    close(ilc.power(M, 7).dense(), np.linalg.matrix_power(dense, 7))
    norms = jax.jit(lambda M: ilc.power_norms(M, 150))(M)
    assert_allclose(norms, [norm(np.linalg.matrix_power(dense, k)) for k in range(151)], rtol=1e-8)
    assert norms.max() > 10 and norms[-1] < 1e-3


def test_theorems_3_and_4_for_a_time_varying_plant():
    def system(xp):
        return CASES[2] / 2, lambda n: 50 * B * (1.5 + xp.sin(n)), C

    def build(gain):
        return ilc.Problem(ilc.state_space(*system(jnp)), laws.d(gain), 30, reference=1, trials=3)

    table = ilc.sweep(build, {"gain": [0.4, 1.5, 2.2]})
    G = lifted(*system(np), None, 30, 1)
    maps = [np.eye(30) - gain * G for gain in table.gain]
    assert_allclose(table.rho, [np.abs(np.diag(M)).max() for M in maps])
    assert_allclose(table.norm2, [norm(M) for M in maps], rtol=1e-8)
    assert_allclose(table.error_final, [np.linalg.norm((M @ M @ M).sum(1)) for M in maps])
    assert list(table.region) == ["monotonic", "asymptotic", "divergent"]


@pytest.mark.parametrize("case", [1, 2, "varying"])
def test_the_exact_dft_relation_and_its_gap(case):
    A = CASES.get(case, CASES[2] * np.linspace(0.5, 1, 21)[:, None, None])
    G = ilc.lift(ilc.state_space(A, B, C), 20)
    dense = lifted(A if A.ndim == 2 else lambda n: A[n], B, C, None, 20, 1)
    U, Y = np.fft.fft(INPUT), np.fft.fft(dense @ INPUT)
    relation, exact, gap = jax.jit(lambda G: (dft.relation(G), dft.exact(G, U), dft.gap(G, U)))(G)
    close(relation @ U, Y)
    close(exact, Y)
    close(gap, Y - np.fft.fft(dense[:, 0]) * U)
    assert np.abs(gap).max() > 0.1 * np.abs(Y).max()


def test_proposition_3():
    dense, z = lifted(CASES[2], B, C, None, 20, 1), np.array([1.3, np.exp(0.4j)])

    def transform(signal):
        return np.polyval(signal[::-1], 1 / z)

    found = jax.jit(lambda G: dft.remainder(G, INPUT, z))(
        ilc.lift(ilc.state_space(CASES[2], B, C), 20)
    )
    close(found, transform(dense @ INPUT) - transform(dense[:, 0]) * transform(INPUT))
