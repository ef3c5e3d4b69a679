"""Clusters, with real processes on loopback, and sharing a device's memory."""

import importlib
import itertools
import os
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import clusters
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from oracle import STUDY

import ilcjax as ilc
from ilcjax.api import sweeping
from ilcjax.cluster import client, worker
from ilcjax.cluster.link import ClusterError, Link
from ilcjax.engine import fingerprints, reuse, versions
from ilcjax.engine.job import Job
from ilcjax.engine.space import Space, spans_of
from ilcjax.execution import compiled
from ilcjax.problem.lifting import lift_problem
from ilcjax.problem.scheme import choose_window

QUICK = STUDY.replace("trials = 5\n", "") + '[analysis]\nmetrics = ["rho", "monotonic"]\n'
PACKAGE = Path(ilc.__file__).parent
GAINS = {"gain": [0.5, 0.75]}
MODULE = """
import ilcjax as ilc
def build(gain):
    return ilc.Problem(ilc.state_space(0.5, {b}, 1), ilc.laws.d(gain), 10)
"""


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """A scheduler and one worker, which has a folder and a cache of its own."""
    folder = tmp_path_factory.mktemp("worker")
    with (
        clusters.scheduler(folder) as scheduler,
        clusters.worker(scheduler, folder, XDG_CACHE_HOME=str(folder)) as first,
        Client(scheduler.address, set_as_default=False) as client,
    ):
        yield SimpleNamespace(scheduler=scheduler, worker=first, client=client, folder=folder)


@pytest.fixture
def sweep(command):
    Path("s.toml").write_text(QUICK)
    return lambda *flags: command("sweep", "s.toml", "--no-report", *flags)


def same(folder, other):
    tables = (ilc.open_results(path).samples() for path in (folder, other))
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def reading(path):
    return lambda gain: ilc.Problem(ilc.read_plant(path), ilc.laws.d(gain), 10)


def save_plant(path, b):
    np.savez(path, A=0.5, B=b, C=1.0, Ts=1.0)


def radii(build, client):
    """For these plants, rho is |1 − gain·b|."""
    return list(ilc.sweep(build, GAINS, metrics=["rho"], client=client).rho)


def long_job(tmp_path, chunks):
    save_plant(tmp_path / "long.npz", 1.0)
    space = Space.of({"gain": ilc.linspace(0, 3, chunks * 65_536)})
    return Job(reading(tmp_path / "long.npz"), space, ["rho"])


def ignore(rows):
    pass


def rho_chunks(job, cluster, spans):
    """Each span with its `rho`. A worker cannot import this module, but it has the library's."""
    pack = partial(sweeping._for_frame, set(), False)
    for span, (table, _, _) in client.chunks(job, cluster, spans, ignore, pack):
        yield span, table["rho"].to_numpy()


@pytest.mark.slow
def test_local_workers_give_the_same_table_and_share_a_gpus_memory(sweep, monkeypatch):
    check, fractions = client._check_workers, []

    def look(link, device):
        fractions.extend(link.client.run(os.getenv, "XLA_PYTHON_CLIENT_MEM_FRACTION").values())
        check(link, device)

    monkeypatch.setattr(client, "_check_workers", look)
    assert sweep("--workers", "2")[0] == sweep("-o", "here")[0] == 0
    assert set(fractions) == {"0.375"}
    same("s", "here")


@pytest.mark.parametrize(
    ("workers", "gpus", "environment", "expected"),
    [
        (3, 1, {}, [("0", 0.25)] * 3),
        (3, 2, {}, [("0", 0.375), ("1", 0.75), ("0", 0.375)]),
        (2, 3, {"CUDA_VISIBLE_DEVICES": "4,6,7"}, [("4,7", 0.75), ("6", 0.75)]),
        (2, 1, {"XLA_CLIENT_MEM_FRACTION": ".5"}, [("0", 0.25)] * 2),
    ],
)
def test_workers_together_take_no_more_of_a_gpu_than_one(workers, gpus, environment, expected):
    found = []
    for share in client.gpu_shares(workers, gpus, environment):
        (fraction,) = (value for name, value in (environment | share).items() if "FRAC" in name)
        found.append((share["CUDA_VISIBLE_DEVICES"], float(fraction)))
    assert found == expected


def test_a_scheduler_needs_no_ilcjax_and_its_workers_keep_their_code(shared, sweep, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(Job, "chunk_rows", 10)
        patched.setattr(sweeping, "tally_of", None)  # which is the workers' task
        status, answer, _ = sweep("--scheduler", shared.scheduler.address)
    assert status == 0 and answer.replace(" s/", " here/") == sweep("-o", "here")[1]
    same("s", "here")
    assert Path("s/regions.csv").read_text() == Path("here/regions.csv").read_text()
    # That sweep was interpreted, and this one is compiled.
    gains = {"gain": ilc.linspace(0, 1, 2000)}
    build = lambda gain: ilc.Problem(ilc.state_space(0.5, 1, 1), ilc.laws.d(gain), 10)  # noqa: E731
    pd.testing.assert_frame_equal(
        ilc.sweep(build, gains, metrics=["rho"], client=shared.client),
        ilc.sweep(build, gains, metrics=["rho"]),
        check_exact=True,
    )
    if sys.platform == "linux":
        for kind in ("kernel_*", "jit_kernel_*"):
            assert list((shared.folder / "ilcjax").glob(kind))


def test_a_worker_sees_a_changed_file(shared, tmp_path):
    build = reading(tmp_path / "plant.npz")
    for b, expected in ((1.0, [0.5, 0.25]), (3.0, [0.5, 1.25])):
        save_plant(tmp_path / "plant.npz", b)
        assert radii(build, shared.client) == expected


def test_a_worker_whose_own_file_is_missing_or_differs_is_refused(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_plant("own.npz", 3.0)
    with pytest.raises(ClusterError, match=f"{shared.worker.address}: own.npz"):
        radii(reading("own.npz"), shared.client)
    save_plant(shared.folder / "own.npz", 1.0)
    with pytest.raises(ClusterError, match="another problem there than here"):
        radii(reading("own.npz"), shared.client)


def test_a_worker_with_an_old_module_gets_the_new_function(shared, tmp_path, monkeypatch):
    (shared.folder / "users_model.py").write_text(MODULE.format(b=1.0))
    (tmp_path / "users_model.py").write_text(MODULE.format(b=3.0))
    monkeypatch.syspath_prepend(tmp_path)
    assert radii(importlib.import_module("users_model").build, shared.client) == [0.5, 1.25]


def test_a_file_that_changes_before_the_worker_compiles_leaves_no_wrong_code(tmp_path):
    file = tmp_path / "plant.npz"
    save_plant(file, 2.0)
    order = client._order(Job(reading(file), Space.of(GAINS), ["rho"]))
    worker.prepare(order, 1)
    save_plant(file, 4.0)
    with pytest.raises(OSError, match="another problem"):
        worker.compute(order, ([range(2)], None, None), 1)
    save_plant(file, 2.0)
    assert radii(reading(file), None) == [0, 0.5]


def test_a_signature_allows_round_off_and_nothing_else():
    def signature(b=1e-9, c=20.0, change=jnp.sin, factor=1.0, horizon=10, called=None):
        def make(gain):
            if called:
                gain = jax.pure_callback(lambda x: called * x, gain, gain)
            law = ilc.laws.custom(lambda u, e: u + factor * change(gain) * e)
            plant = ilc.state_space(np.eye(2) / 2, np.array([[1], [b]]), np.array([[1e18, c]]))
            return lift_problem(
                ilc.Problem(plant, law, horizon), choose_window(horizon, 1, 1, float)
            )

        return fingerprints.of(make, np.array(0.5))

    ours = signature()
    assert ours.matches(signature(b=np.nextafter(1e-9, 1)))
    edits = {"b": 1.001e-9, "c": 21.0, "change": jnp.cos, "factor": 1 + 1e-9, "horizon": 11}
    assert [name for name in edits if ours.matches(signature(**{name: edits[name]}))] == []
    once = signature(called=1.0)
    assert once.matches(signature(called=1.0)) and not once.matches(signature(called=2.0))


def test_remembered_code_is_not_used_under_other_settings_of_jax():
    def noise():
        return jax.random.normal(jax.random.key(0), (3,))

    before = reuse.compiled("noise", jax.devices()[0], noise)()
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        assert list(reuse.compiled("noise", jax.devices()[0], noise)()) != list(before)


def test_the_workers_device_decides_the_batch_and_whether_a_gpu_is_there(
    shared, sweep, tmp_path, monkeypatch
):
    save_plant(tmp_path / "plant.npz", 1.0)
    build, space = reading(tmp_path / "plant.npz"), Space.of({"gain": np.arange(12) / 4})
    refusal = f"no GPU on the worker at {shared.worker.address}"
    with pytest.raises(ilc.InputError, match=refusal):
        ilc.sweep(build, GAINS, device="gpu", client=shared.client)
    status, _, errors = sweep("--scheduler", shared.scheduler.address, "--device", "gpu")
    assert status == 2 and refusal in errors and not Path("s").exists()
    submit, tasks = Link.submit, []
    monkeypatch.setattr(Link, "submit", lambda *given: tasks.append(given) or submit(*given))
    monkeypatch.setattr(Job, "chunk_rows", 5)  # here, and not on the worker
    found = dict(rho_chunks(Job(build, space, ["rho"]), shared.client, spans_of(12, 5)))
    assert len(tasks) == 1 and list(found) == [range(5), range(5, 10), range(10, 12)]
    assert [x for rho in found.values() for x in rho] == list(abs(1 - np.arange(12) / 4))


def test_a_worker_killed_in_mid_sweep_changes_nothing(shared, tmp_path):
    job, found = long_job(tmp_path, 12), {}
    with clusters.worker(shared.scheduler, tmp_path) as victim:
        spans = spans_of(job.space.size, 65_536)
        for span, rho in rho_chunks(job, shared.client, spans):
            found[span.start] = rho
            victim.kill()
    expected = abs(1 - np.linspace(0, 3, job.space.size))
    assert np.concatenate([found[start] for start in sorted(found)]) == pytest.approx(expected)


def test_a_worker_that_joins_later_with_other_source_is_refused(shared, tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "ilcjax", ignore=shutil.ignore_patterns("__pycache__"))
    for file in (tmp_path / "ilcjax").rglob("*.py"):
        file.write_bytes(b"\r\n".join(file.read_bytes().splitlines()) + b"\r\n")
    (tmp_path / "ilcjax/cli-checkpoint.py").write_text("an editor's copy")
    assert versions.digest_of(tmp_path / "ilcjax") == versions.SOURCE
    with open(tmp_path / "ilcjax/metrics/verdicts.py", "a") as file:
        file.write("MARGINAL = 0.1\n")
    spans = itertools.repeat(range(65_536), 2000)
    chunks = rho_chunks(long_job(tmp_path, 1), shared.client, spans)
    next(chunks)
    with (
        clusters.worker(shared.scheduler, tmp_path) as late,
        pytest.raises(ClusterError, match=f"{late.address} has another version of ilcjax"),
    ):
        all(chunks)


@pytest.mark.parametrize("what", ["JAX", "jax_threefry_partitionable"])
def test_another_jax_is_refused_before_the_folder_is_made(shared, sweep, monkeypatch, what):
    ours = versions.current() | {what: "other"}
    monkeypatch.setattr(versions, "current", lambda: ours)
    status, _, errors = sweep("--scheduler", shared.scheduler.address)
    assert status == 3 and errors.count("\n") == 1 and f"of {what}: " in errors
    assert not Path("s").exists()


def test_no_workers_then_one_without_ilcjax_then_no_scheduler(sweep, tmp_path, monkeypatch):
    with clusters.scheduler(tmp_path) as scheduler:
        flags = "--scheduler", scheduler.address
        with monkeypatch.context() as patched:
            patched.setenv("ILCJAX_CLUSTER_WAIT", "0.5")
            status, _, errors = sweep(*flags)
        notice, error = errors.splitlines()
        assert status == 3 and "Waiting up to 0.5 s" in notice and "no workers for 0.5 s" in error
        with clusters.worker(scheduler, tmp_path, clusters.WITHOUT_ILCJAX) as bare:
            status, _, errors = sweep(*flags)
            assert status == 3 and errors.count("\n") == 1
            assert f"{bare.address} has no ilcjax" in errors
        call = [sys.executable, "-m", "ilcjax", "sweep", "s.toml", *flags]
        with subprocess.Popen(call, stderr=subprocess.PIPE, text=True) as process:
            assert "no workers" in process.stderr.readline()
            scheduler.kill()
            (error,) = process.stderr.readlines()
        assert process.returncode == 3 and "scheduler" in error


@pytest.mark.skipif(sys.platform == "win32", reason="suspends a process")
def test_a_scheduler_that_stops_answering_in_mid_sweep_is_given_up(shared, tmp_path, monkeypatch):
    monkeypatch.setenv("ILCJAX_CLUSTER_WAIT", "0")
    spans = itertools.repeat(range(65_536), 2000)
    chunks = rho_chunks(long_job(tmp_path, 1), shared.client, spans)
    next(chunks)
    shared.scheduler.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(ClusterError, match="stopped answering"):
            all(chunks)
    finally:
        shared.scheduler.send_signal(signal.SIGCONT)


def test_a_batch_that_the_device_cannot_hold_is_halved_and_the_table_stays(
    tmp_path, monkeypatch, all_compiled
):
    (tmp_path / "s.toml").write_text(QUICK.replace("120, 18", "120, 1000"))
    study = ilc.load_study(tmp_path / "s.toml")

    def table():
        return ilc.sweep(study.build, study.parameters, metrics=["norm2", "monotonic"])

    expected, call, sizes = table(), compiled.Compiled.__call__, []

    def on_a_small_device(code, values):
        sizes.append(len(values["gain"]))
        if sizes[-1] > sizes[0] // 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 GB")
        return call(code, values)

    monkeypatch.setattr(compiled.Compiled, "__call__", on_a_small_device)
    pd.testing.assert_frame_equal(table(), expected, check_exact=True)
    assert set(sizes) == {sizes[0], sizes[0] // 2}
