"""Clusters, with real processes on loopback."""

import os
import signal
from pathlib import Path

import pandas as pd
import pytest
from distributed import Client, LocalCluster
from oracle import STUDY

import ilcjax as ilc
from ilcjax.engine import cluster
from ilcjax.engine.job import Job, spans_of
from ilcjax.study.loading import space_of

QUICK = STUDY.replace("trials = 5\n", "") + '[analysis]\nmetrics = ["rho", "monotonic"]\n'


@pytest.fixture
def sweep(command):
    Path("s.toml").write_text(QUICK)
    return lambda *flags: command("sweep", "s.toml", "--no-report", *flags)


def same(folder, other):
    tables = (ilc.open_results(path).samples() for path in (folder, other))
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_local_workers_give_the_same_table(sweep):
    assert sweep("--workers", "1")[0] == sweep("-o", "here")[0] == 0
    same("s", "here")


def test_a_worker_killed_in_mid_sweep_changes_nothing(sweep):
    study = ilc.load_study("s.toml")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as workers,
        Client(workers) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        with Job(study.build, space_of(study), **study.analysis) as job:
            found = {}
            for span, table in cluster.chunks(job, client, spans_of(54, 3), lambda _: None):
                found |= dict(zip(span, table["rho"]))
                if len(found) == 6:
                    os.kill(victim, signal.SIGKILL)
        assert victim not in client.run(os.getpid, on_error="ignore").values()
        assert sweep("--scheduler", workers.scheduler_address)[0] == 0
        remote = ilc.sweep(study.build, study.parameters, client=client, **study.analysis)
    local = ilc.sweep(study.build, study.parameters, **study.analysis)
    assert [found[row] for row in range(54)] == list(local.rho)
    pd.testing.assert_frame_equal(remote, local, check_exact=True)
    pd.testing.assert_frame_equal(ilc.open_results("s").samples(), local, check_exact=True)
