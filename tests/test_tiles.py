"""Batches that are a product of designs and plants, against samples that are computed singly."""

from collections import Counter

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ilcjax as ilc
from ilcjax.core.batching import in_groups
from ilcjax.engine.job import Job
from ilcjax.engine.space import Space, spans_of
from ilcjax.engine.tiles import Side, Tile

N = 120


def build(gain, pole):
    plant = ilc.transfer_function([1.0], [1.0, -pole])
    return ilc.Problem(plant, ilc.laws.d(gain), N, filter=ilc.filters.butterworth(1, 0.25))


def dense_norm(gain, pole):
    lags = np.arange(N)[:, None] - np.arange(N)
    G = np.where(lags >= 0, pole ** np.abs(lags), 0)
    F = (np.eye(N) + np.eye(N, k=-1)) / 2  # that filter, at a quarter of the sample rate
    return np.linalg.norm(F.T @ F @ (np.eye(N) - gain * G), 2)


@pytest.mark.usefixtures("all_compiled")
@pytest.mark.parametrize(("gains", "draws", "batched"), [(31, 3, "gain"), (3, 31, "pole")])
def test_a_tiled_sweep_has_the_dense_norms(gains, draws, batched):
    space = Space.of({"gain": ilc.linspace(0.1, 2, gains), "pole": ilc.uniform(0.2, 0.9)}, draws)
    with Job(build, space, ["norm2"]) as job:
        assert job.tile.batched.axes == (batched,)
        tables = [table for _, table in job.chunks(spans_of(space.size, 40), lambda rows: None)]
        tables.append(job.evaluate({"gain": np.array([3, 4.0]), "pole": np.array([0, -0.5])}, 2))
    assert sum(len(table["status"]) for table in tables) == space.size + 2
    for table in tables:
        exact = list(map(dense_norm, table["gain"], table["pole"]))
        assert_allclose(table["norm2"], exact, rtol=1e-8)


@given(st.lists(st.tuples(*[st.integers(0, 4)] * 3), min_size=1, max_size=40))
def test_tiles_cover_any_rows_once(samples):
    values = dict(zip("abc", np.array(samples, float).T))
    tile, seen = Tile(Side(("a",), 2), Side(("b", "c"), 4), 8), []
    for rows, arguments, places in tile.cover(values, np.arange(len(samples))):
        seen += rows.tolist()
        assert_array_equal(arguments["a"][places // 4], values["a"][rows])
        for name in "bc":
            assert_array_equal(arguments[name][places % 4], values[name][rows])
        assert len(list(tile.cover(values, rows))) == 1
    assert sorted(seen) == list(range(len(samples)))


def test_work_on_one_side_is_done_once_even_inside_a_group():
    calls = Counter()

    def counted(name, x):
        def identity(x):
            calls[name] += 1
            return x

        return jax.pure_callback(identity, x, x, vmap_method="sequential")

    def in_group(pair):
        return counted("both", counted("plant, in a group", pair[0]) + pair[1])

    def one(values):
        pair = counted("plant", values["pole"]), counted("design", values["gain"])
        return in_groups(in_group, 1)(pair)

    tile = Tile(Side(("pole",), 3), Side(("gain",), 4), 12)
    results = jax.jit(tile.function(one))({"pole": 4 * np.arange(3.0), "gain": np.arange(4.0)})
    assert_array_equal(results, np.arange(12))
    assert calls == {"plant": 3, "design": 4, "plant, in a group": 3, "both": 12}


def test_a_search_is_not_tiled_as_its_rows_are_no_product():
    space = Space.of({"gain": ilc.linspace(0.1, 2, 640), "pole": ilc.uniform(0.2, 0.9)}, 20)
    assert Job(build, space, ["norm2"]).tile
    job = Job(build, space, ["norm2"])
    job.expect(space.size)
    assert job.tile is None
