"""Every key of a study file has its effect, as a constant and as a swept axis.

A key that holds a number of the problem belongs in `study_cases.py`. The few that do not show in
the final error have a study and a test here. Any other key must refuse to be swept.
"""

import copy
import json
import re
import tomllib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from oracle import close, filter_matrix, lifted
from study_cases import CASES, write_data_files

import ilcjax as ilc

MANUAL = Path(__file__).parents[1] / "docs" / "studies.md"
MARK = re.compile(r"\$(\w+)")

NOISY = tomllib.loads("""
    horizon = 400
    trials = 1
    sampling = { seed = 3 }
    plant = { type = "impulse-response", g = [1, 0.5] }
    law = { type = "model-free", gain = 0.3, probe = "$probe" }
    task = { reference = 0, noise = "$noise" }
""")
ANALYSED = tomllib.loads("""
    format = 1
    title = "A plant that varies"
    horizon = 5
    trials = 12
    plant = { type = "state-space", A = 0.3, B = "1 + n/4", C = 1 }
    law = { type = "d", gain = "0.6 - n/20" }
    task = { reference = 1, tolerance = "$tolerance" }
    [analysis]
    metrics = ["norm1", "lambda_norm", "trials_to_tolerance"]
    domain = "input"
    lambda = "$lam"
""")
TWO_CHANNELS = tomllib.loads("""
    horizon = 4
    plant = { type = "state-space", A = 0.3, B = [[1, 0.5]], C = [[1], [2]] }
    law = { type = "d", gain = 0.2 }
    analysis = { norm = "1" }
""")
DRAWN = tomllib.loads("""
    horizon = 2
    trials = 0
    sampling = { draws = 200, seed = 5 }
    plant = { type = "impulse-response", g = [1] }
    law = { type = "d", gain = 1 }
    task = { reference = "fixed + listed + even + ratio + flat + decades + bell + tuned*one" }
    analysis = { metrics = ["error_initial"], precision = "float32" }
    [parameters]
    fixed = 2.5
    listed = { values = [3, 1], nominal = 2 }
    even = { linspace = [0, 1, 3] }
    ratio = { geomspace = [1, 100, 3] }
    flat = { uniform = [2, 4] }
    decades = { loguniform = [1, 100] }
    bell = { normal = [5, 0.5] }
    tuned = { tune = [0, 3] }
    one = { choose = [1] }
""")
# What these keys do is tested in test_hold.py and test_loop_stability.py.
MEASURED_LOOP = tomllib.loads("""
    horizon = 6
    dt = 1
    controller = { num = [0.1], den = [1] }
    law = { type = "d", gain = 0.2 }
    [plant]
    type = "frequency-response"
    file = "lines.npz"
    columns = ["frequency", "response"]
    continuous = false
    unstable_poles = 0
    stable_loop = true
""")
STUDIES = [case.study for case in CASES.values()]
STUDIES += [NOISY, ANALYSED, TWO_CHANNELS, DRAWN, MEASURED_LOOP]


@pytest.fixture(autouse=True)
def beside_the_data_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_data_files(tmp_path)


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(part)}" for key, part in value.items()) + "}"
    return json.dumps(value)


def text_of(study):
    return "\n".join(f"{key} = {as_toml(value)}" for key, value in study.items())


def load(text):
    Path("s.toml").write_text(text)
    return ilc.load_study("s.toml")


def with_constants(study, **values):
    """Each mark becomes a plain number, or a number inside its expression."""
    text = re.sub(r'"\$(\w+)"', lambda mark: str(values[mark[1]]), text_of(study))
    return load(MARK.sub(lambda mark: f"({values[mark[1]]})", text))


def with_axes(study, **values):
    """Each mark becomes a parameter on a grid. The horizon is swept by listing its values."""
    axes = {name: {"values": pair} for name, pair in values.items() if name != "horizon"}
    study = study | {"parameters": study.get("parameters", {}) | axes}
    study["horizon"] = values.get("horizon", study["horizon"])
    return load(MARK.sub(r"\1", text_of(study)))


def sweep(study, **options):
    options = study.analysis | {"draws": study.draws, "seed": study.seed} | options
    return ilc.sweep(study.build, study.parameters, **options)


def simulate(study):
    return jax.tree.map(np.array, jax.jit(lambda: ilc.simulate(study.problem()))())


def final_errors(study, samples):
    """Whole-number axes need the sweep itself. For the rest, vmap compiles far sooner."""
    if {"lead", "delay", "order", "horizon"} & set(samples):
        return samples.merge(sweep(study, metrics=["error_final"])).error_final.to_numpy()
    columns = {name: column.to_numpy(float) for name, column in samples.items()}
    errors = jax.jit(jax.vmap(lambda row: ilc.simulate(study.problem(**row)).errors[-1]))(columns)
    return np.linalg.norm(errors, axis=(1, 2))


@pytest.mark.parametrize("name", CASES)
def test_keys_as_constants(name):
    study, values, final_error = CASES[name]
    first = {key: pair[0] for key, pair in values.items()}
    errors = simulate(with_constants(study, **first)).errors
    assert_allclose(np.linalg.norm(errors[-1]), final_error(**first), rtol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_keys_as_axes(name):
    study, values, final_error = CASES[name]
    first = {key: pair[0] for key, pair in values.items()}
    samples = pd.DataFrame([first, *(first | {key: pair[1]} for key, pair in values.items())])
    found = final_errors(with_axes(study, **values), samples)
    assert_allclose(found, [final_error(**row) for row in samples.to_dict("records")], rtol=1e-8)
    assert [key for key, error in zip(values, found[1:]) if np.isclose(error, found[0])] == []


def test_noise_its_seed_and_the_probe_that_overcomes_it():
    G = filter_matrix([1, 0.5], [1], 400)
    weak = simulate(with_constants(NOISY, noise=0.1, probe=2))
    assert scipy.stats.kstest(weak.errors[0, :, 0], scipy.stats.norm(0, 0.1).cdf).pvalue > 0.01
    # The measured gradient is off by the difference of two measurements' noise, over the probe.
    deviation = weak.inputs[1] / 0.3 - G.T @ weak.errors[0]
    assert_allclose(deviation.std(), 0.1 * np.sqrt(2) / 2, rtol=0.1)

    study = with_axes(NOISY, noise=[0.1, 0.3], probe=[2, 8])
    found = final_errors(study, pd.DataFrame({"noise": [0.1, 0.3, 0.1], "probe": [2, 2, 8]}))
    # With no reference all is proportional to the noise. Four times the probe leaves deviation/4.
    last, gained = weak.errors[1], 0.3 * G @ (deviation - deviation / 4)
    close(found, np.linalg.norm([last, 3 * last, last + gained], axis=(1, 2)))

    reseeded = simulate(with_constants(NOISY | {"sampling": {"seed": 4}}, noise=0.1, probe=2))
    assert abs(np.corrcoef(reseeded.errors[0, :, 0], weak.errors[0, :, 0])[0, 1]) < 0.2


def test_the_keys_of_the_analysis_and_the_tolerance():
    G, L = lifted(0.3, lambda n: 1 + n / 4, 1, None, 5, 1), np.diag(0.6 - np.arange(5) / 20)
    on_input, on_error = np.eye(5) - L @ G, np.eye(5) - G @ L
    errors = np.array(
        [np.linalg.norm(np.linalg.matrix_power(on_error, k).sum(1)) for k in range(13)]
    )

    def expected(lam, tolerance):
        weights = lam ** np.arange(5)
        weighted = np.linalg.norm(weights[:, None] * on_input / weights, np.inf)
        reached = np.flatnonzero(errors <= tolerance * errors[0])
        return [np.linalg.norm(on_input, 1), weighted, reached[0] if reached.size else np.nan]

    assert abs(np.linalg.norm(on_input, 1) - np.linalg.norm(on_error, 1)) > 0.01
    metrics = ANALYSED["analysis"]["metrics"]
    constant = with_constants(ANALYSED, lam=0.2, tolerance=0.01)
    found = ilc.analyse(constant.problem(), metrics)
    assert constant.title == "A plant that varies"
    assert_allclose([found[name] for name in metrics], expected(0.2, 0.01))

    table = sweep(with_axes(ANALYSED, lam=[0.2, 0.7], tolerance=[1, 0.1, 0.01, 1e-9]))
    assert set(table) == {"lam", "tolerance", *metrics, "status"}
    assert table.trials_to_tolerance.nunique(dropna=False) == 4
    assert_allclose(table[metrics].astype(float), [*map(expected, table.lam, table.tolerance)])


def test_the_norm_of_the_analysis():
    # The Roesser model's X is [−CA, I − CB·gain].
    X = np.hstack([-0.3 * np.array([[1], [2]]), np.eye(2) - 0.2 * np.outer([1, 2], [1, 0.5])])
    found = ilc.analyse(with_constants(TWO_CHANNELS).problem(), ["roesser_norm"])
    assert np.linalg.norm(X, 1) != np.linalg.norm(X, np.inf)
    assert_allclose(found["roesser_norm"], np.linalg.norm(X, 1))


def test_the_forms_of_a_parameter_the_draws_and_the_precision(command):
    def swept(study, folder):
        load(text_of(study))
        assert command("sweep", "s.toml", "--no-report", "-o", folder)[0] == 0
        table = pd.read_parquet(f"{folder}/samples.parquet")
        total = 2.5 + 1.5 + table[[*grids, *drawn]].sum(axis=1)
        return table, np.abs(table.error_initial / (np.sqrt(2) * total) - 1).max()

    grids = {"listed": [3, 1], "even": [0, 0.5, 1], "ratio": [1, 10, 100]}
    drawn = {
        "flat": scipy.stats.uniform(2, 2),
        "decades": scipy.stats.loguniform(1, 100),
        "bell": scipy.stats.norm(5, 0.5),
    }
    table, round_off = swept(DRAWN, "single")
    assert 1e-9 < round_off < 1e-6
    assert_allclose(table[list(grids)][::200], pd.MultiIndex.from_product(grids.values()).tolist())
    for name, distribution in drawn.items():
        draws = table[name].to_numpy().reshape(18, 200)
        assert (draws == draws[0]).all()
        assert scipy.stats.kstest(draws[0], distribution.cdf).pvalue > 0.01

    changes = {"sampling": {"draws": 200, "seed": 6}, "analysis": {"metrics": ["error_initial"]}}
    other, round_off = swept(DRAWN | changes, "double")
    assert round_off < 1e-14 and not set(other.flat) & set(table.flat)
    nominal = 2.5 + 2 + 0.5 + 10 + 3 + 10 + 5 + 1.5
    assert_allclose(load(text_of(DRAWN)).problem().reference, nominal)


def keys_of(study):
    """(table, type, key, value) for each key. A parameter's own name is not a key."""
    for name, entry in study.items():
        if not isinstance(entry, dict):
            yield "", None, name, entry
            continue
        tables = entry.values() if name == "parameters" else [entry]
        for table in (table for table in tables if isinstance(table, dict)):
            for key, value in table.items():
                yield name, table.get("type"), key, value
                if name == "task" and isinstance(value, dict):
                    yield from ((f"task.{key}", None, *pair) for pair in value.items())


USED = [(study, *key) for study in STUDIES for key in keys_of(study)]
SWEPT = {(table, kind, key) for _, table, kind, key, value in USED if "$" in str(value)}
# These take a list, a switch or a name, or fix what all the samples of a sweep share.
NOT_SWEPT = {
    *("format", "title", "trials", "dt", "shift", "draws", "seed", "unstable_poles", "stable_loop"),
    *("type", "file", "columns", "sheet", "continuous", "inject", "zero_phase", "method"),
    *("padding", "metrics", "domain", "norm", "precision"),
}


def is_fixed(kind, key):
    return key in NOT_SWEPT or (kind, key) == ("frequency-response", "order")


REFUSALS = {
    f"{table}.{key}".lstrip("."): study
    for study, table, kind, key, _ in USED
    if is_fixed(kind, key)
}


@pytest.mark.parametrize("key", REFUSALS)
def test_a_key_that_cannot_be_swept_is_refused_by_name(key, command):
    *tables, last = key.split(".")
    # Where any text will do, a parameter's name is not taken for an axis.
    attempts = [{"values": [1, 2]}]
    if last not in ("title", "sheet", "columns"):
        attempts.append("k")
    for axis in attempts:
        place = study = copy.deepcopy(REFUSALS[key])
        for table in tables:
            place = place[table]
        place[last] = axis
        marks = dict.fromkeys(MARK.findall(text_of(study)), 1)
        study["parameters"] = study.get("parameters", {}) | marks | {"k": {"values": [1, 2]}}
        study["horizon"] = 6
        Path("s.toml").write_text(MARK.sub(r"\1", text_of(study)))
        status, _, errors = command("sweep", "s.toml", "--no-report")
        assert status == 2 and errors.startswith(f"ilcjax: error: s.toml: {key}: "), errors


def keys_in_the_manual(page):
    """(tables, type, key) for each key in the page's tables and examples.

    A heading names the study's tables that it is about, and a key may be in any one of them.
    """
    tables, header = ("",), None
    for example in re.findall(r"^```toml\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        yield from (
            ((table,), kind, key) for table, kind, key, _ in keys_of(tomllib.loads(example))
        )
    for line in page.splitlines():
        if line.startswith("##"):
            named = tuple(re.findall(r"`\[(\w+)\]`", line))
            tables = named or (tables if line.startswith("###") else ("",))
        if not line.startswith("|"):
            header = None
            continue
        first, second, *_ = line.split("|")[1:]
        if header is None:
            header = first.strip(" `").lower()
        elif header == "type":
            for kind in re.findall(r"`([\w-]+)`", first):
                keys = set(re.findall(r"`(\w+)[` ]", second)) - {"s", "z", "t", "n"}
                yield from ((tables, kind, key) for key in ("type", *keys))
        elif header in ("key", "form"):
            yield from ((tables, None, key) for key in re.findall(r"[`{] ?(\w+)(?:`| =)", first))


def test_every_key_in_the_manual_is_swept_or_refused():
    refused = {(table, kind, key) for _, table, kind, key, _ in USED if is_fixed(kind, key)}
    forms = {(table, kind, key) for _, table, kind, key, _ in USED if table == "parameters"}
    covered = SWEPT | refused | forms
    covered |= {("cases", None, key) for key in ("cold", "hot")}  # see test_cases.py
    covered.add(("plant", "transfer-function", "file"))  # see test_matlab_objects.py
    covered |= {(table, None, key) for table, _, key in covered}
    named = set(keys_in_the_manual(MANUAL.read_text("utf-8")))
    # One key from each of the page's tables, lest a new layout hide them all.
    assert {"loguniform", "x0", "regularization", "taps", "precision"} <= {key for *_, key in named}
    assert [
        (tables, kind, key)
        for tables, kind, key in named
        if not any((table, kind, key) in covered for table in tables)
    ] == []
