"""Verdicts that are filled in by convexity, against those that are solved one by one."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ilcjax as ilc
from ilcjax.analysis import convex
from ilcjax.api import sweep_findings
from ilcjax.engine import job, lines
from ilcjax.engine.space import Space
from ilcjax.metrics.first_pass import RATE
from ilcjax.storage import table

STUDY = """
horizon = 30
trials = 6
[parameters]
delay = { values = [0, 1] }
gain = { linspace = [-0.5, 2.5, 61] }
b = { values = [0.5, 1, 2] }
pole = { uniform = [0.1, 0.7] }
[sampling]
draws = 4
[plant]
num = ["b"]
den = [1, "-pole"]
delay = "delay"
[law]
type = "d"
gain = "gain"
[task]
reference = "sin(n/5)"
[analysis]
metrics = ["monotonic", "region", "trials_to_tolerance"]
"""


@pytest.fixture
def searches(monkeypatch):
    """Searches along an axis wherever that is possible, and lists the searches that were run."""
    used, columns = [], lines.Lines.columns

    def recorded(self, *arguments):
        used.append(self)
        return columns(self, *arguments)

    monkeypatch.setattr(lines.Lines, "columns", recorded)
    monkeypatch.setattr(job, "_LEAST_SAVING", -np.inf)
    monkeypatch.setattr(job, "_MOST_SHARE", np.inf)
    return used


def one_by_one(function, *arguments, **options):
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(job, "_LEAST_SAVING", np.inf)
        return function(*arguments, **options)


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1, 1000]))
def test_a_proved_sign_is_right_whatever_the_guess(seed, signs_only, step):
    random = np.random.default_rng(seed)
    points = np.unique(random.normal(size=random.integers(1, 200)) ** 3)
    slopes, offsets = random.normal(size=(2, 12, 3, 1))
    true = (slopes * points + offsets).max(1) + random.uniform(0, 1, (12, 1)) ** 4 * points**2 - 1

    def bounds(which, at):
        value, error = true[which, at], random.uniform(0, 1e-9, (2, len(at)))
        if signs_only:
            return np.where(value > 0, 1e-100, -np.inf), np.where(value > 0, np.inf, -1e-100)
        return value - error[0], value + error[1]

    guesses = np.sort(random.integers(len(points), size=(12, 2)))
    assert (convex.signs(points, guesses, bounds, len(points), step) == np.sign(true)).all()
    early = convex.signs(points, guesses, bounds, 3, step)
    assert ((early == 0) | (early == np.sign(true))).all()


@given(st.integers(0, 10**6))
def test_only_points_at_which_some_member_is_negative_are_covered(seed):
    """Member m is the parabola (x − m)² − depth(m), and the depth changes its sign."""
    random, x = np.random.default_rng(seed), np.linspace(0, 6, 200)
    phases, members = random.uniform(0, 6, (5, 1)), np.linspace(0, 6, 61)
    values = (x[:, None] - members) ** 2 - 0.2 * np.sin(3 * members + phases)[:, None]
    is_open, chosen = random.random((5, 200)) > 0.02, []

    def witness(which, at, given):
        chosen.extend(zip(which[np.isnan(given)], at[np.isnan(given)]))
        best = values[which, at].argmin(1)
        place = np.where(np.isnan(given), best, np.searchsorted(members, given))
        return np.where(values[which, at, place] < 0, members[place], np.nan)

    found, true = convex.covered(is_open, witness), is_open & (values.min(2) < 0)
    assert not (found & ~true).any() and found.sum() > true.sum() / 2
    assert len(set(chosen)) == len(chosen)


def lag(pole=0.4, b=1.0):
    return ilc.transfer_function([b], [1, -pole], dt=1.0)


def causal(gain, pole):
    return ilc.Problem(lag(pole), ilc.laws.d(gain), 40, reference=1.0, trials=8)


def filtered(gain, pole):
    law, q_filter = ilc.laws.d(gain, lead=1), ilc.filters.butterworth(2, 0.15)
    return ilc.Problem(lag(pole), law, 40, filter=q_filter, reference=1.0, trials=8)


def banded(gain, pole):
    band = ilc.uncertainty(relative=0.2)
    return ilc.Problem(lag(pole), ilc.laws.d(gain), 30, uncertainty=band)


def leading(gain, pole):
    """It is long enough for the Fourier form, and converges well past the monotonic gains."""
    q_filter = ilc.filters.fir([0.25, 0.5, 0.25])
    return ilc.Problem(lag(pole), ilc.laws.d(gain, lead=1), 56, filter=q_filter)


def symmetric(gain, pole):
    return ilc.Problem(lag(pole), ilc.laws.gradient(gain), 20)


def banded_in_loop(gain, pole):
    loop = ilc.feedback(lag(pole), ilc.transfer_function([0.2], [1], dt=1.0))
    return ilc.Problem(loop, ilc.laws.d(gain), 20, uncertainty=ilc.uncertainty(relative=0.2))


def tabulated(gain, pole):
    band = ilc.uncertainty(relative=([0, 0.1, 0.2, 0.5], [0.05, 0.05, 0.5, 0.5]))
    return ilc.Problem(lag(pole), ilc.laws.d(gain), 20, dt=1.0, uncertainty=band)


def in_loop(gain, pole):
    """The loop is unstable from a pole of 0.5."""
    plant = ilc.feedback(lag(pole), ilc.transfer_function([-0.5], [1], dt=1.0))
    return ilc.Problem(plant, ilc.laws.d(gain), 30)


def norm_of_one(gain, pole):
    """The second output is never learned, so no gain takes the norm below 1."""
    plant = ilc.state_space(pole, [[1.0, 0.0]], [[1.0], [0.0]])
    return ilc.Problem(plant, ilc.laws.d(gain * jnp.eye(2)), 20)


@pytest.mark.parametrize(
    ("build", "metrics", "most_solved"),
    [
        (causal, ["monotonic"], 0.2),
        (causal, ["rho", "converges", "region", "never_grows", "error_final", "peak_trial"], 0.2),
        (filtered, ["monotonic", "error_final"], 0.2),
        (filtered, ["region", "converges"], 0.85),
        (banded, ["robust", "monotonic"], 0.2),
        (in_loop, ["monotonic", "region"], 0.2),
        (norm_of_one, ["monotonic", "never_grows"], 1.3),
    ],
)
def test_the_table_is_the_same_row_for_row(searches, build, metrics, most_solved):
    axes = {
        "gain": ilc.linspace(-1, 3, 129),
        "pole": np.arange(12) / 12 + 0.02 * (build is in_loop),
    }
    with jax.enable_x64(False), warnings.catch_warnings():  # as in a user's own process
        warnings.filterwarnings("error", "Explicitly requested dtype")
        filled = ilc.sweep(build, axes, metrics=metrics)
    solved = sum(search.solved for search in set(searches))
    assert 0 < solved < most_solved * len(filled)
    pd.testing.assert_frame_equal(filled, one_by_one(ilc.sweep, build, axes, metrics=metrics))


@pytest.mark.parametrize(
    ("build", "metrics", "most_solved"),
    [
        (symmetric, ["converges", "region"], 0.4),
        pytest.param(banded_in_loop, ["robust"], 0.5, marks=pytest.mark.slow),
        pytest.param(tabulated, ["robust"], 0.5, marks=pytest.mark.slow),
    ],
)
def test_a_symmetric_map_and_a_loose_bound_are_filled_in(searches, build, metrics, most_solved):
    axes = {"gain": ilc.linspace(-0.4, 2.5, 60), "pole": [0.3]}
    filled = ilc.sweep(build, axes, metrics=metrics)
    assert 0 < sum(search.solved for search in set(searches)) < most_solved * len(filled)
    assert 0 < filled[metrics[0]].mean() < 1
    pd.testing.assert_frame_equal(filled, one_by_one(ilc.sweep, build, axes, metrics=metrics))


def test_the_weighted_norm_fills_in_what_the_dense_eigenvalues_show(searches):
    axes = {"gain": np.r_[0.2, np.linspace(0.35, 0.6, 40), 0.9], "pole": [0.85]}
    found = ilc.sweep(leading, axes, metrics=["converges", "region"])
    maps = [np.asarray(ilc.iteration_map(leading(g, 0.85)).dense()) for g in (0.0, 1.0)]
    matrices = maps[0] + found.gain.to_numpy()[:, None, None] * (maps[1] - maps[0])
    is_monotonic = np.linalg.norm(matrices, 2, (1, 2)) < 1
    converges = np.abs(np.linalg.eigvals(matrices)).max(1) < 1
    regions = np.select([is_monotonic, converges], ["monotonic", "asymptotic"], "divergent")
    assert found.region.tolist() == regions.tolist() and len(set(regions)) == 3
    assert found.converges.tolist() == converges.tolist()
    assert 0 < searches[0].solved < (~is_monotonic).sum() / 2


@pytest.mark.slow
def test_a_batch_with_its_own_rates_lowers_for_a_gpu():
    space = Space.of({"gain": [0.5, 1.5], "pole": [0.5, 0.8]})
    batched, arguments = job.Job(leading, space, ["region"]).first_kernel.function("double", 4)
    with jax.default_device("gpu"):
        traced = jax.jit(batched).trace(arguments)
    code = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert arguments[RATE].shape == (4,) and "callback" not in code and "lapack" not in code


def test_filled_rows_agree_with_the_dense_norm_on_a_grid_in_any_order(searches):
    gains = np.random.default_rng(0).permutation(np.append(np.geomspace(0.01, 3, 60), [3, 0.01]))
    found = ilc.sweep(causal, {"pole": [0.1, 0.5, 0.8], "gain": gains}, metrics=["monotonic"])
    lags = np.arange(40)[:, None] - np.arange(40)
    norms = [
        np.linalg.norm(np.eye(40) - row.gain * np.tril(row.pole ** np.abs(lags)), 2)
        for row in found.itertuples()
    ]
    assert searches and found.monotonic.tolist() == [norm < 1 for norm in norms]


@pytest.mark.parametrize(
    "entering",
    [
        lambda g: 1.5 * jnp.sin(4 * g),
        lambda g: 4 * (g - 1) ** 2,
        lambda g: jnp.where(jnp.abs(g - 0.6) < 0.02, 5, g),
    ],
)
def test_a_gain_that_does_not_enter_affinely_goes_sample_by_sample(searches, entering):
    found = ilc.sweep(
        lambda g: causal(entering(g), 0.3), {"g": ilc.linspace(0, 2, 101)}, metrics=["monotonic"]
    )
    assert not searches
    assert np.count_nonzero(np.diff(found.monotonic)) > 2  # which no interval could give


def test_rows_are_numbered_with_any_axis_fastest():
    space = Space.of({"a": [1, 2], "b": [1, 2, 3], "c": [1, 2], "d": ilc.uniform(0, 1)}, draws=5)
    expected = np.moveaxis(np.arange(60).reshape(2, 3, 2, 5), 1, -1).ravel()
    assert space.rows_in(range(7, 60), "b").tolist() == expected[7:].tolist()


@pytest.fixture
def sweep(command):
    Path("s.toml").write_text(STUDY)
    return lambda *flags: command("sweep", "s.toml", "--no-report", *flags)


def interrupted(sweep):
    """Stops a sweep after two chunks, each of which ends in the middle of a line."""
    write, calls = table._writer, []

    def failing(file, schema):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return write(file, schema)

    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(job.Job, "chunk_rows", 250)
        patched.setattr(table, "_writer", failing)
        assert sweep()[0] == 130


@pytest.mark.parametrize(("begins", "ends"), [(True, True), (True, False), (False, True)])
def test_a_sweep_resumes_in_the_order_in_which_it_began(sweep, searches, begins, ends):
    if begins:
        interrupted(sweep)
    else:
        one_by_one(interrupted, sweep)
    # An older release must not take chunks in the other order for its own.
    assert len(list(Path("s/parts").glob("part-*"))) == (0 if begins else 2)
    assert len(ilc.open_results("s").samples()) == 500
    status, printed, _ = sweep() if ends else one_by_one(sweep)
    assert status == 0 and "Resuming: 500 of 1,464" in printed and bool(searches) == begins
    assert not Path("s/parts").exists()
    one_by_one(sweep, "-o", "plain")
    tables = (ilc.open_results(folder).samples() for folder in ("s", "plain"))
    pd.testing.assert_frame_equal(*tables)
    assert Path("s/regions.csv").read_text() == Path("plain/regions.csv").read_text()


def test_a_cluster_searches_too(searches):
    from distributed import Client

    axes = {"gain": ilc.linspace(-1, 3, 65), "pole": [0.1, 0.3, 0.6]}
    with Client(processes=False, n_workers=1, dashboard_address=None, set_as_default=False) as one:
        found = ilc.sweep(causal, axes, metrics=["monotonic"], client=one)
    assert searches
    pd.testing.assert_frame_equal(found, one_by_one(ilc.sweep, causal, axes, metrics=["monotonic"]))


@pytest.mark.parametrize("task", ["trials = 6", "", "trials = 6\n[uncertainty]\nrelative = 0.1"])
def test_branch_and_bound_picks_what_ranking_every_design_does(sweep, monkeypatch, task):
    study = STUDY.replace("trials = 6\n", task + "\n").replace("draws = 4", "draws = 12")
    study = study.replace("delay = { values = [0, 1] }\n", "").replace('delay = "delay"\n', "")
    Path("s.toml").write_text(study.replace("-0.5, 2.5, 61", "0.01, 0.4, 61"))
    assert sweep("-o", "all", "--metrics", "norm2" + ",error_final" * bool(task))[0] == 0
    rows, bound = [], sweep_findings.bound_safe_designs

    def counted(summary, score, further, most_rows):
        def evaluate(values, count):
            rows.append(count)
            return further(values, count)

        bound(summary, score, evaluate, most_rows)
        assert summary.designs.are_bounds and summary.designs.safe_count > 5
        assert sum(rows) < summary.designs.safe_count * summary.samples_per_design / 2

    monkeypatch.setattr(sweep_findings, "rank_safe_designs", lambda *_: None)
    monkeypatch.setattr(sweep_findings, "bound_safe_designs", counted)
    assert sweep("--metrics", "monotonic")[0] == 0 and rows
    ours, theirs = (ilc.open_results(folder).figures("best") for folder in ("s", "all"))
    assert ours["parameters"] == theirs["parameters"] and ours["ranked_by"] == theirs["ranked_by"]
    for name in ours["ranked_by"], "margin":
        assert ours[name] == pytest.approx(theirs[name], rel=1e-6)
