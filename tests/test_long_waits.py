"""Choosing the columns, and being told early what they will cost."""

import json
from pathlib import Path

import pytest
from oracle import STUDY

import ilcjax as ilc
from ilcjax.api import progress
from ilcjax.engine.job import Job
from ilcjax.study.loading import space_of


@pytest.fixture
def study(tmp_path):
    (tmp_path / "s.toml").write_text(STUDY + '[analysis]\nmetrics = ["rho"]\n')
    return "s.toml"


def test_metrics_overrides_the_studys_columns(command, study):
    assert command("run", study, "--no-report", "--metrics", "norm2, monotonic")[0] == 0
    text = json.dumps(json.loads(Path("s/summary.json").read_text()))
    assert '"norm2"' in text and '"monotonic"' in text and '"rho"' not in text


def test_a_sweep_with_other_columns_is_not_resumed(command, study):
    assert command("sweep", study, "--no-report")[0] == 0
    status, _, errors = command("sweep", study, "--no-report", "--metrics", "monotonic")
    assert status == 2 and "--overwrite" in errors
    assert "rho" in ilc.open_results("s").samples()


@pytest.mark.parametrize(("value", "cause"), [("rh0", "did you mean 'rho'"), ("", "is empty")])
def test_bad_metrics_are_refused_by_the_flags_name(value, cause, command, study):
    status, _, errors = command("sweep", study, "--metrics", value)
    assert status == 2 and "--metrics: " in errors and cause in errors


@pytest.mark.parametrize("name", ["sweep", "run", "tune"])
def test_only_a_long_wait_is_announced_and_in_a_log_too(name, command, tmp_path, monkeypatch):
    gain = "{ linspace = [1, 120, 18], nominal = 5.6 }"
    text = STUDY.replace(gain, "{ tune = [1, 3] }") + "[tune]\nsteps = 2\nstarts = 1\n"
    (tmp_path / "s.toml").write_text(text)
    assert "will take" not in command(name, "s.toml", "--no-report", "-o", "a")[2]
    monkeypatch.setattr(progress, "_LONG_SECONDS", 0)
    errors = command(name, "s.toml", "--no-report", "-o", "b")[2]
    assert "will take about" in errors and "costs most" in errors


def test_the_forecast_follows_the_columns():
    study = ilc.load_study("stage")
    full, cheap = (
        Job(study.build, space_of(study), metrics).forecast(6720, 2)
        for metrics in (None, ["monotonic"])
    )
    assert max(full, key=full.get) == "rho" and list(cheap) == ["monotonic"]
    assert 3 * sum(cheap.values()) < sum(full.values())


def test_the_announcements_words(capsys):
    progress.announce("This sweep", {"rho": 5400, "norm2": 1800}, "ask for fewer")
    expected = "This sweep will take about 2 hours. The column rho costs most, 75% of that; "
    assert capsys.readouterr().err == expected + "ask for fewer.\n"


def test_a_log_gets_a_line_now_and_then(capsys, monkeypatch):
    clock = iter(range(0, 1000, 5))
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    with progress.progress_bar("Sweeping", 100) as bar:
        for _ in range(16):
            bar.advance(1)
    monkeypatch.undo()
    assert capsys.readouterr().err.splitlines() == [
        "Sweeping: 3% done, about 8 minutes left.",
        "Sweeping: 15% done, about 7 minutes left.",
    ]
