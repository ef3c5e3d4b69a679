"""Result folders: resuming and refusing."""

import errno
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from oracle import STUDY

import ilcjax as ilc
from ilcjax.engine.job import Job
from ilcjax.storage import table

STORED = Path(__file__).parent / "stored"
QUICK = STUDY.replace("trials = 5\n", "") + '[analysis]\nmetrics = ["rho", "monotonic"]\n'


@pytest.fixture
def sweep(command):
    Path("s.toml").write_text(QUICK)
    return lambda *flags: command("sweep", "s.toml", "--no-report", *flags)


def same(folder, other):
    tables = (ilc.open_results(path).samples() for path in (folder, other))
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.fixture
def stopped(sweep, monkeypatch):
    """Runs a sweep that fails after two chunks."""

    def run(*flags, failure=KeyboardInterrupt, chunk_rows=10):
        write, calls = table._writer, []

        def failing(file, schema):
            calls.append(1)
            if len(calls) == 3:
                file.write(b"half a file")
                raise failure
            return write(file, schema)

        with monkeypatch.context() as patched:
            patched.setattr(Job, "chunk_rows", chunk_rows)
            patched.setattr(table, "_writer", failing)
            return sweep(*flags)

    return run


def zero(file, place):
    """Wipe 4 kB, at a fraction of the way through a file."""
    content = bytearray(Path(file).read_bytes())
    assert len(content) > 3 * 4096
    start = int(place * (len(content) - 4096))
    content[start : start + 4096] = bytes(4096)
    Path(file).write_bytes(content)


@pytest.mark.parametrize(
    ("failure", "status"),
    [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space left on device"), 3)],
)
def test_resuming_after_an_interrupt_or_a_full_disk(sweep, stopped, failure, status):
    code, _, errors = stopped(failure=failure)
    assert code == status and "the same command resumes" in errors
    assert not ilc.open_results("s").finished and len(ilc.open_results("s").samples()) == 20
    resumed, whole = sweep()[1], sweep("-o", "whole")[1].replace(" whole/", " s/")
    assert resumed == "Resuming: 20 of 54 samples are already done.\n" + whole
    same("s", "whole")
    assert Path("s/regions.csv").read_text() == Path("whole/regions.csv").read_text()
    assert {path.name for path in Path("s").glob("[!.]*")} == {
        "best.json",
        "manifest.json",
        "regions.csv",
        "samples.parquet",
    }


@pytest.mark.slow
def test_resuming_after_kill_9(sweep):
    Path("s.toml").write_text(
        QUICK.replace("120, 18", "120, 1500").replace("0.98, 3", "0.98, 1500")
    )
    process = subprocess.Popen([sys.executable, "-m", "ilcjax", "sweep", "s.toml", "--no-report"])
    while len(list(Path("s/parts").glob("part-*"))) < 2 and process.poll() is None:
        time.sleep(0.005)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert "Resuming" in sweep()[1]
    sweep("-o", "whole")
    same("s", "whole")


@pytest.mark.slow
def test_finished_results_are_never_mixed_or_silently_replaced(sweep, command):
    sweep()
    before = Path("s/samples.parquet").read_bytes()
    status, _, errors = sweep("--set", "a22=0.9")
    assert status == 2 and "--overwrite" in errors
    Path("s.toml").write_text(QUICK.replace("horizon = 40", "horizon = 41"))
    assert sweep()[0] == command("run", "s.toml")[0] == 2
    assert Path("s/samples.parquet").read_bytes() == before
    Path("s.toml").write_text("# only a comment\n" + QUICK)
    assert "Resuming: 54 of 54" in sweep()[1]
    assert sweep("--set", "a22=0.9", "--overwrite")[0] == 0
    assert len(ilc.open_results("s").samples()) == 18


@pytest.mark.parametrize("place", [0, 0.3, 0.6, 1])
def test_damage_is_never_read_and_is_computed_again(sweep, stopped, place):
    Path("s.toml").write_text(QUICK.replace("120, 18", "120, 1500"))
    sweep("-o", "whole")
    stopped(chunk_rows=1500)
    zero("s/parts/part-000000001500.parquet", place)
    Path("s/parts/mine.parquet").write_text("mine")
    with pytest.warns(UserWarning, match="1 part is damaged .* left out"):
        assert len(ilc.open_results("s").samples()) == 1500
    with pytest.warns(UserWarning, match="1 part is damaged .* computed again"):
        assert "Resuming: 1,500 of 4,500" in sweep()[1]
    same("s", "whole")
    assert [path.name for path in Path("s/parts").iterdir()] == ["mine.parquet"]

    zero("s/samples.parquet", place)
    for read in (lambda results: results.samples(), ilc.region_table):
        with pytest.raises(ilc.InputError, match=r"samples\.parquet: is damaged"):
            read(ilc.open_results("s"))
    with pytest.warns(UserWarning, match="is damaged or missing, so it is computed again"):
        assert sweep()[0] == 0
    same("s", "whole")


def test_an_overwriting_sweep_keeps_the_old_table_until_it_is_whole(sweep, stopped):
    sweep("--csv")
    assert sweep()[0] == 0 and Path("s/samples.csv").exists()  # it is still true
    shutil.copytree("s", "old")
    Path("s.toml").write_text(QUICK.replace("1, 120, 18", "2, 120, 18"))
    assert stopped("--overwrite")[0] == 130
    assert ilc.open_results("s").manifest == ilc.open_results("old").manifest
    same("s", "old")
    assert "Resuming: 20 of 54" in sweep("--overwrite")[1]
    assert not Path("s/samples.csv").exists() and not Path("s/parts").exists()
    assert "pending" not in json.loads(Path("s/manifest.json").read_text())
    sweep("-o", "new")
    same("s", "new")
    assert "Resuming" not in sweep("--overwrite")[1]


def test_the_chunks_of_two_sweeps_never_mix(sweep, stopped):
    stopped()
    assert stopped("--set", "a22=0.9", "--overwrite", chunk_rows=5)[0] == 130
    assert "Resuming: 20 of 54" in sweep()[1]
    assert "Resuming: 10 of 18" in sweep("--set", "a22=0.9", "--overwrite")[1]
    assert not list(Path("s").glob("parts*"))


def test_parts_from_before_checksums_are_read_but_not_resumed(sweep, stopped):
    stopped()
    manifest = json.loads(Path("s/manifest.json").read_text())
    for key in ("files", "parts", "versions"):
        del manifest["commands"]["sweep"][key]
    Path("s/manifest.json").write_text(json.dumps(manifest))
    Path("s/parts/parts.sha256").unlink()
    assert len(ilc.open_results("s").samples()) == 20
    with pytest.warns(UserWarning, match="2 parts are damaged or have no checksum"):
        assert "Resuming" not in sweep()[1]
    results = ilc.open_results("s")
    assert len(results.samples()) == 54 and "jax" in results.manifest["sweep"]["resumed_with"]


@pytest.mark.slow
def test_a_changed_data_file_is_another_study(sweep):
    Path("s.toml").write_text(QUICK.replace('"1 - exp(-0.048*n)"', '{ file = "r.csv" }'))
    Path("r.csv").write_text("1\n" * 40)
    assert sweep()[0] == 0
    assert len(ilc.open_results("s").manifest["sweep"]["study"]["files"]["r.csv"]) == 64
    Path("r.csv").write_text("2\n" * 40)
    assert sweep()[0] == 2


def test_a_second_writer_a_strangers_files_and_a_newer_format_are_refused(sweep):
    Path("s").mkdir()
    with FileLock("s/.lock"):
        assert "another ilcjax process" in sweep()[2]
    Path("s/regions.csv").write_text("mine")
    assert "already holds regions.csv" in sweep()[2]
    Path("s/manifest.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ilc.InputError, match="format: is 2"):
        ilc.open_results("s")


def test_a_folder_of_format_1_opens_whole():
    results = ilc.open_results(STORED / "format-1")
    assert list(results.samples().region) == ["monotonic", "asymptotic", "divergent"]
    assert (
        results.table("regions").converges_to[0] == 50 == ilc.region_table(results).converges_to[0]
    )
    assert (
        results.figures("summary")["region"] == "asymptotic" and len(results.table("trials")) == 3
    )


def test_stored_folders_with_checksums_open_and_resume(command):
    shutil.copytree(STORED / "format-1-unfinished", "s")
    shutil.copytree(STORED / "format-1-pending", "whole")
    results = ilc.open_results("s")
    assert not results.finished and list(results.samples().gain) == [2, 50]
    assert ilc.open_results("whole").finished
    Path("s.toml").write_text(results.manifest["sweep"]["study"]["text"])
    assert "Resuming: 2 of 3" in command("sweep", "s.toml", "--no-report")[1]
    pd.testing.assert_frame_equal(results.samples(), ilc.open_results("whole").samples())


def test_draws_are_those_of_format_1():
    """A resumed sweep mixes stored rows with new ones, so the generator must never change."""
    assert ilc.uniform(0, 1).at(np.arange(2), 7, "a").tolist() == [
        0.51118956430557,
        0.265914120064093,
    ]
