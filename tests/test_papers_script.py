"""sweeps/papers.py in a small form: it draws the right curves and writes its tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import close, example2_matrix, lifted, norm

import ilcjax as ilc
from sweeps import papers


def curves(ax):
    return [line.get_ydata() for line in ax.lines]


def test_li_and_ruans_example_2():
    outputs, _, _, powers = papers.li_ruan_examples([2], powers=2).axes[:4]
    G, reference = example2_matrix(), 1 - np.exp(-0.048 * np.arange(1, 201))
    slow, fast = (np.eye(200) - gain * G for gain in (5.6, 20))
    errors = [np.linalg.matrix_power(slow, k) @ (reference - G.sum(1)) for k in (2, 5, 30)]
    close(curves(outputs), [*(reference - errors), reference])
    assert_allclose(curves(powers), [[1, norm(M), norm(M @ M)] for M in (slow, fast)], rtol=1e-8)


def test_tians_example():
    first, second, errors = papers.tian([20]).axes
    steps = np.arange(21)
    # Section 4 of the paper: by trial 30 the states follow these references.
    close(curves(first)[2], 5 * np.sin(0.6 * (steps + 1)), 1e-2)
    close(curves(second)[2], 10 - 10 * np.exp(-steps), 1e-2)
    (largest,) = curves(errors)
    assert len(largest) == 121 and largest[-1] < 1e-9 < 50 < largest.max()


def test_li_ho_and_chows_examples():
    _, first, identified, _, estimated, exact = papers.li_ho_chow().axes
    # The values of test_li_ho_chow.py, from a dense NumPy calculation.
    assert_allclose(curves(first)[0][:3], [117.61216536, 42.00653234, 15.00861348])
    assert_allclose(curves(estimated)[0], [197.45088, 2.933747, 0.04359384, 6.478384e-4], 1e-6)
    times = np.arange(1, 101)
    close(curves(exact)[1], 0.6 * np.exp(0.02 * times) * np.sin(0.1 * times))  # Theorem 2
    close(curves(identified)[1], 1 + np.sin(np.arange(100) / 8))


def test_the_script_saves_a_figure_and_a_region_table(tmp_path):
    spectra = papers.li_ruan_spectra([20])
    A = [[0.8869, 0, 0], [0.1507, 0.7989, 1], [0.0008, 0.1, 0.7]]  # Li and Ruan's Case 2
    G = lifted(A, [[0], [0.0097], [0.0093]], [[0, 0, 1]], None, 20, 1)
    u = np.random.default_rng(0).uniform(size=20)
    close(curves(spectra.axes[2]), np.abs([np.fft.fft(G @ u), np.fft.fft(G[:, 0]) * np.fft.fft(u)]))

    study = tmp_path / "small.toml"
    text = (papers.HERE / "gain-horizon.toml").read_text("utf-8")
    study.write_text(text.replace("[10, 20, 50, 100, 200, 500, 2000]", "10"), "utf-8")
    assert papers.main(tmp_path / "out", {"spectra": lambda: spectra}, {"small": study}) == 0
    assert (tmp_path / "out/spectra.png").read_bytes().startswith(b"\x89PNG")
    gains, G = np.linspace(0.1, 30, 300), example2_matrix(10)
    safe = [gain for gain in gains if norm(np.eye(10) - gain * G) < 1]
    assert_allclose(pd.read_csv(tmp_path / "out/small/regions.csv").monotonic_to, max(safe))


@pytest.mark.parametrize("name", papers.REGION_TABLES)
def test_each_region_table_has_a_study_that_builds(name):
    study = ilc.load_study(papers.REGION_TABLES[name])
    assert study.parameters and isinstance(study.problem(), ilc.Problem)
