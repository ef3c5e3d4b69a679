"""A machine's history loses no trial, and notices a log or a study that does not belong."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from windows import OpenFiles, snapshot

import ilcjax as ilc
from ilcjax.lab.history import Logbook, Signals
from ilcjax.report import contents

STORED = Path(__file__).parent / "stored"
H, INDEX, N = Path("h"), Path("h/history.json"), 12
STUDY = """horizon = 12
dt = 0.001
[parameters]
gain = 0.5
[plant]
tf = "1/z"
[law]
type = "d"
gain = "gain"
[task]
reference = "sin(n/3)"
"""
REFERENCE = np.sin(np.arange(1, N + 1) / 3)


def signals(trial, size=None):
    """A trial of that study, whose error halves each time, or has this size."""
    u = (1 - 0.5**trial) * REFERENCE[:, None]
    error = (0.5**trial if size is None else size) * REFERENCE[:, None]
    return Signals(u, REFERENCE[:, None] - error, error, u + error / 2, error / 2)


def add(trial, size=None):
    logbook = Logbook(H)
    warned = logbook.add(signals(trial, size), 0.001, [f"of trial {trial}"])
    logbook.save()
    return logbook, " ".join(warned)


@pytest.fixture
def four_trials(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [add(trial)[1] for trial in range(4)] == [""] * 4
    return {name: text for name, text in snapshot(H).items() if name.startswith("trial-")}


@pytest.fixture
def step(command, monkeypatch):
    def run(trial, *flags, log=None, study=STUDY, draws=False):
        np.savetxt("u.csv", signals(trial).u)
        np.savetxt("y.csv", signals(trial if log is None else log).y)
        Path("s.toml").write_text(study)
        logs = ("--applied", "u.csv", "--measured", "y.csv", "--history", H)
        with monkeypatch.context() as patched:
            if not draws:  # drawing takes most of the time
                patched.setattr(contents, "history_files", lambda *_: {})
            return command("step", "s.toml", *logs, *flags)

    return run


def edited(change):
    def edit():
        index = json.loads(INDEX.read_text())
        change(index)
        INDEX.write_text(json.dumps(index))

    return edit


def saved_as(encoding):
    return lambda: INDEX.write_text(INDEX.read_text(), encoding)


@pytest.mark.parametrize(
    ("damage", "rebuilt", "is_copied"),
    [
        (saved_as("utf-8-sig"), [], False),
        (saved_as("utf-16"), [], False),
        (INDEX.unlink, [0, 1, 2, 3], False),
        (lambda: INDEX.write_text(INDEX.read_text()[:200]), [0, 1, 2, 3], True),
        (lambda: INDEX.write_text("[" * 10**5), [0, 1, 2, 3], True),
        (edited(lambda index: index.update(format=np.inf)), [0, 1, 2, 3], True),
        (edited(lambda index: index.update(shape=[5, 1, 1])), [], True),
        (edited(lambda index: index["trials"].clear()), [0, 1, 2, 3], False),
        (edited(lambda index: index["trials"].pop(0)), [0], False),
        (edited(lambda index: index["trials"].pop(1)), [1], False),
        (edited(lambda index: index["trials"].pop()), [3], False),
        (edited(lambda index: index["trials"].reverse()), [], False),
        (edited(lambda index: index["trials"].insert(1, index["trials"][1])), [], True),
        (edited(lambda index: index["trials"][2].pop("error_max")), [2], True),
        (edited(lambda index: index["trials"][2].update(error_rms=np.nan)), [2], True),
    ],
)
def test_the_index_is_mended_from_the_trials(four_trials, damage, rebuilt, is_copied):
    damage()
    damaged = snapshot(H).get("history.json")
    logbook, warned = add(4)
    after = snapshot(H)
    assert ("rebuilt" in warned) == bool(rebuilt) and four_trials.items() <= after.items()
    assert after.get("history-damaged.json") == (damaged if is_copied else None)
    table = pd.read_csv(H / "trials.csv")
    assert_allclose(table.error_rms, 0.5 ** np.arange(5) * np.sqrt(np.mean(REFERENCE**2)))
    assert_allclose(table.predicted_rms[1:], table.error_rms[1:])
    kept = [f"of trial {k}" in entry["warnings"] for k, entry in enumerate(logbook.entries)]
    assert kept == [trial not in rebuilt for trial in range(5)] and add(5)[1] == ""


def test_a_missing_file_keeps_its_entry_while_another_is_rebuilt(four_trials):
    (H / "trial-0001.csv").unlink()
    edited(lambda index: index["trials"].pop(2))()
    logbook, warned = add(4)
    assert "trial 2 is rebuilt" in warned and logbook.entries[1]["warnings"] == ["of trial 1"]


def test_a_trial_that_is_lost_altogether_keeps_its_number(four_trials, step):
    INDEX.unlink()
    (H / "trial-0001.csv").write_bytes(four_trials["trial-0001.csv"][:300])
    status, output, errors = step(4, draws=True)
    assert status == 0 and "Kept as trial 4" in output and "trial 1 is neither in" in errors
    assert pd.read_csv(H / "trials.csv").error_rms.isna().tolist() == [k == 1 for k in range(5)]
    INDEX.unlink()  # the page shows whose folder it is, as the table does
    (H / "trials.csv").unlink()
    add(5, size=0.3)
    logbook, warned = add(6, size=3)
    assert logbook.stop == ("growth", range(4, 7), 4) and "in trial 4 to" in warned


def test_a_trial_is_taken_back_by_removing_its_file_and_its_entry(four_trials):
    (H / "trial-0003.csv").unlink()
    edited(lambda index: index["trials"].pop())()
    assert add(3)[1] == "" and four_trials.items() <= snapshot(H).items()


@pytest.mark.parametrize("name", ["history.json", "trials.csv", "errors.png", "trial-0000.csv"])
def test_a_users_file_is_not_taken_for_part_of_a_history(step, name):
    H.mkdir()
    (H / name).write_text("mine")
    status, _, errors = step(0)
    assert status == 2 and name in errors and snapshot(H) == {name: b"mine"}
    assert not Path("next.csv").exists()


def test_a_newer_format_is_not_rebuilt(four_trials):
    edited(lambda index: index.update(format=2))()
    with pytest.raises(ilc.InputError, match="format: is 2"):
        add(4)


def test_a_log_that_is_already_there_draws_a_warning(four_trials, step):
    assert "this log is already in the history, as trial 3" in step(4, log=3)[2]
    other = STUDY.replace("n/3", "n/4")
    assert "already in the history, as trial 2" in step(5, log=2, study=other)[2]
    for trial in range(6, 20):
        add(trial)
    assert "as trial 1," in add(20, size=0.5)[1]
    assert "already" not in add(21, size=0)[1] + add(22, size=0)[1]


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("0.001", "0.002", "dt from 0.001 to 0.002"),
        ("n/3", "n/3.001", "the reference"),
        ("1/z", "1.001/z", "the plant"),
        ("1/z", "1/z^2", "shift from 1 to 2, the reference"),
        ('"d"', '"gradient"', "law.type from 'd' to 'gradient'"),
    ],
)
def test_another_study_is_named_by_what_changed(step, old, new, named):
    step(0)
    status, _, errors = step(1, study=STUDY.replace(old, new))
    assert status == 0 and f"not that of trial 0 in h; changed: {named};" in errors


def test_a_new_gain_or_other_wording_is_no_other_study(step):
    shutil.copytree(STORED / "history-1-setup", H)
    before = json.loads(INDEX.read_text())["trials"]
    _, output, errors = step(1, "--set", "gain=0.25", study=STUDY.replace("1/z", "2/(2*z)"))
    assert errors == "" and "Changed since the last step: gain from 0.5 to 0.25." in output
    assert json.loads(INDEX.read_text())["trials"][:1] == before


def test_python_notices_another_problem(step, monkeypatch):
    step(0)
    monkeypatch.setattr(contents, "history_files", lambda *_: {})
    plant = ilc.transfer_function([0.9], [1, 0], dt=0.001)
    problem = ilc.Problem(plant, ilc.laws.d(0.4), N, reference=REFERENCE)
    with pytest.warns(ilc.ConvergenceWarning, match="changed: the plant;"):
        ilc.next_input(problem, signals(1).u, signals(1).y, history=H)


@pytest.mark.parametrize("name", ["next.csv", "h/trials.csv", "h/history.json"])
def test_an_open_file_leaves_the_input_and_the_history_as_they_were(step, monkeypatch, name):
    step(0)
    before, excel = (snapshot(H), Path("next.csv").read_bytes()), OpenFiles(monkeypatch)
    excel.open(name)
    status, output, errors = step(1)
    assert status == 2 and f"{name}: is open in another program" in errors and output == ""
    assert (snapshot(H), Path("next.csv").read_bytes()) == before and "in new-results" in errors
    assert_allclose(ilc.read_signal("new-results/next.csv"), signals(2).u)
    excel.close()
    assert "Kept as trial 1 in h." in step(1)[1]


def test_a_hard_link_to_a_trial_is_no_output(four_trials, command):
    Path("next.csv").hardlink_to(H / "trial-0001.csv")
    before = snapshot(H)
    status, _, error = command(
        "step", "s.toml", "--applied", "u", "--measured", "y", "--history", H
    )
    assert status == 2 and "is a file of the history" in error and snapshot(H) == before
