"""What makes a second run quick: kernels on disk, and other processes that draw."""

import os
import subprocess
import sys
from collections import OrderedDict

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ilcjax.core import machine
from ilcjax.engine import code_cache, compiled
from ilcjax.report import canvas, lines, painters

STUDY = """
horizon = 200
[parameters]
gain = {{ values = {gains} }}
[plant]
type = "impulse-response"
g = {g}
[law]
type = "d"
gain = "gain"
[analysis]
metrics = ["rho"]
"""
WITH_LAPACK = """
horizon = 6
[parameters]
gain = { values = [0.25, 0.5, 3] }
[plant]
type = "state-space"
A = [[0.1, 0, 0], [0, 0.2, 0], [0, 0, 0.3]]
B = [[1, 2, 0], [0, 1, 0], [0, 3, 1]]
C = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
[law]
type = "markov-inverse"
gain = "gain"
[analysis]
metrics = ["rho"]
"""


@pytest.fixture
def sweep(command, tmp_path, monkeypatch):
    """Sweeps as a new process would, and gives `rho` and how many functions it compiled."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    compilations, compile_ = [], compiled._compile
    monkeypatch.setattr(compiled, "_compile", lambda *a: compilations.append(1) or compile_(*a))

    def run(gains=(0.5, 0.75), first=1.0):
        monkeypatch.setattr(compiled, "_remembered", OrderedDict())
        compilations.clear()
        (tmp_path / "s.toml").write_text(STUDY.format(gains=list(gains), g=[first] + [0.1] * 199))
        assert command("sweep", "s.toml", "--no-report", "--overwrite")[0] == 0
        return list(pd.read_parquet("s/samples.parquet").rho), len(compilations)

    return run


def test_a_kernel_on_disk_serves_another_grid_but_no_other_plant_or_source(sweep, monkeypatch):
    assert sweep() == ([0.5, 0.25], 1)
    assert sweep(gains=(0.25, 0.5, 4.5)) == ([0.75, 0.5, 3.5], 0)
    assert sweep(first=4.0) == ([1, 2], 1)
    monkeypatch.setattr(code_cache, "_source_digest", lambda: "edited")
    assert sweep() == ([0.5, 0.25], 1)


def test_a_damaged_or_deleted_kernel_is_made_again(sweep, tmp_path):
    sweep()
    (file,) = tmp_path.glob("cache/ilcjax/kernel-*")
    content = file.read_bytes()
    middle = len(content) // 2
    file.write_bytes(content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :])
    assert [sweep(), sweep()] == [([0.5, 0.25], 1), ([0.5, 0.25], 0)]
    file.unlink()
    assert [sweep(), sweep()] == [([0.5, 0.25], 1), ([0.5, 0.25], 0)]


def test_a_sweep_needs_no_cache_folder(sweep, tmp_path):
    (tmp_path / "cache").write_text("a file in the way")
    assert [sweep(), sweep()] == [([0.5, 0.25], 1)] * 2


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache with XDG_CACHE_HOME")
def test_a_second_process_runs_the_stored_kernel_and_leaves_the_drawing_to_others(tmp_path):
    (tmp_path / "s.toml").write_text(WITH_LAPACK)
    (tmp_path / "random.py").write_text("raise SystemExit('a file of the user ran')")
    script = (
        "import sys; from ilcjax.cli import program; assert program() == 0;"
        "print({'matplotlib', 'pandas', 'pyarrow.compute'} & set(sys.modules))"
    )
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    kernels = []
    for folder in "ab":
        call = [sys.executable, "-P", "-c", script, "sweep", "s.toml", "-o", folder]
        printed = subprocess.check_output(call, cwd=tmp_path, env=environment, text=True)
        assert printed.splitlines()[-1] == ("set()" if machine.cores() > 1 else "{'matplotlib'}")
        assert_allclose(pd.read_parquet(tmp_path / folder / "samples.parquet").rho, [0.75, 0.5, 2])
        kernels.append({file.stat().st_ino for file in tmp_path.glob("cache/ilcjax/kernel-*")})
    assert kernels[0] == kernels[1] != set()
    assert (tmp_path / "a/map.png").read_bytes() == (tmp_path / "b/map.png").read_bytes()


def test_painters_draw_the_same_picture_and_one_that_fails_costs_nothing(monkeypatch):
    plot = lines.errors({"a $b$": 0.5 ** np.arange(9)})
    expected = canvas.SUBJECTS["plot"](plot)
    monkeypatch.setattr(machine, "cores", lambda: 2)
    with painters.started():
        with monkeypatch.context() as patch:
            patch.setitem(canvas.SUBJECTS, "plot", None)
            assert painters.order("plot", plot)() == expected
        for _ in range(2):
            with pytest.raises(AttributeError, match="lines"):
                painters.order("plot", None)()
        assert painters.order("plot", plot)() == expected
