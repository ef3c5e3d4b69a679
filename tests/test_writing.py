"""Files are written whole and together, spare the user's own, and outlast Excel and Ctrl-C."""

import errno
import gc
import io
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from windows import OpenFiles, snapshot

import ilcjax as ilc
from ilcjax.commands import example
from ilcjax.core import shells
from ilcjax.core.process import interruptible, uninterrupted
from ilcjax.files import replacing, signal_writing
from ilcjax.files.by_products import plot_beside
from ilcjax.files.writing import deliver, deliver_together
from ilcjax.report.answers.entries import verify_command
from ilcjax.report.plots import style
from ilcjax.storage.folder import open_folder

STORED = Path(__file__).parent / "stored"
A, B = Path("a.csv"), Path("b.csv")
STUDY = """horizon = 4
[parameters]
gain = { values = [0.5, 1.0] }
[plant]
tf = "0.5/z"
[law]
type = "d"
gain = "gain"
"""
EXCITE = ("excite", "--dt", 0.01, "--period", 16, "--periods", 2, "--amplitude", 1, "--band", 5, 40)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def excel(monkeypatch):
    return OpenFiles(monkeypatch)


def picture(colour):
    file = io.BytesIO()
    Image.new("RGB", (2, 2), colour).save(file, "png")
    return file.getvalue()


def fail_once(monkeypatch, name, call):
    """Fill the disk at this call of a function of `os`, counting from 0."""
    function, calls = getattr(os, name), iter(range(1000))

    def failing(*arguments):
        if next(calls) == call:
            raise OSError(errno.ENOSPC, "No space left on device")
        return function(*arguments)

    monkeypatch.setattr(os, name, failing)


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("failure", [("fsync", 1), ("replace", 0), ("replace", 1), ("replace", 2)])
def test_files_change_together_or_not_at_all(monkeypatch, failure, has_links):
    deliver_together({A: b"old a", B: b"old b"})
    before = snapshot()
    fail_once(monkeypatch, *failure)
    if not has_links:
        monkeypatch.setattr(os, "link", lambda *_: Path("absent").read_text())
    with pytest.raises(OSError, match=r"No space.*\.csv'"):
        deliver_together({A: b"new a", Path("c.csv"): b"new c", B: b"new b"})
    assert snapshot() == before


@pytest.mark.parametrize("new", [b"short", b"much longer than the old"])
def test_a_hard_link_gets_the_whole_content_or_keeps_the_old(monkeypatch, new):
    A.write_bytes(b"the old one")
    B.hardlink_to(A)
    for call in (0, 1):  # as the copy is made, and after the file itself was written
        with monkeypatch.context() as patched, pytest.raises(OSError, match=r"a\.csv"):
            fail_once(patched, "fsync", call)
            deliver(A, new)
        assert snapshot() == dict.fromkeys(("a.csv", "b.csv"), b"the old one")
    deliver(A, new)
    assert snapshot() == dict.fromkeys(("a.csv", "b.csv"), new)
    deliver_together({}, {A: b"a by-product"})
    assert B.read_bytes() == new


def test_leftovers_go_unless_their_writer_still_runs():
    with subprocess.Popen([sys.executable, "-Sc", ""]) as ended:
        pass
    Path(f".other.csv.{ended.pid}.ilcjax-unfinished").touch()
    Path(".mine").touch()
    (running := replacing.temporary_beside(B)).touch()
    deliver(Path("n" * 250), b"")
    assert set(snapshot()) == {"n" * 250, ".mine", running.name}


def test_a_plot_replaces_only_the_earlier_plot_of_its_own_file():
    def plotted(output, colour):
        path, content = plot_beside(Path(output), picture(colour))
        deliver(path, content)
        with Image.open(path) as image:
            image.verify()  # the checksums of its chunks
        return path.name

    Path("stage.png").write_bytes(picture("white"))
    assert [plotted("stage.mat", colour) for colour in ("red", "blue")] == ["stage-2.png"] * 2
    assert Path("stage.png").read_bytes() == picture("white")
    assert plotted("stage.csv", "red") == "stage-3.png"
    Path("stage.png").unlink()
    assert plotted("stage.mat", "red") == "stage-2.png"
    Path("stage-2.png").rename("stage.png")  # to keep it
    assert plotted("stage.mat", "red") == "stage-2.png"
    edited = Path("stage-2.png").read_bytes().replace(b"IDAT", b"IDAt")
    Path("stage-2.png").write_bytes(edited)
    assert plotted("stage.mat", "red") == "stage-4.png"


def test_a_stored_plot_is_known_again():
    assert plot_beside(STORED / "plot-1" / "model.mat", picture("red"))[0].name == "model.png"


@pytest.mark.parametrize("suffix", [".csv", *signal_writing._ENCODERS])
def test_a_numbered_file_is_replaced_only_if_it_is_an_earlier_input(command, suffix):
    flags = (*EXCITE, "--inputs", 2, "-o", f"run{suffix}")
    assert command(*flags)[0] == command(*flags, "--seed", 1)[0] == 0
    log = Path(f"run-2{suffix}")
    log.write_bytes(signal_writing.encoded(log, "y", np.random.default_rng(0).random((9, 2)), None))
    before = snapshot()
    status, _, errors = command(*flags)
    assert status == 2 and f"{log}: -o: is in the way" in errors and snapshot() == before


def test_a_file_that_is_held_for_a_moment_is_waited_for(excel):
    deliver(A, b"old")
    excel.open(A)
    excel.closes_after = 3
    deliver(A, b"new")
    assert snapshot() == {"a.csv": b"new"}


def test_new_files_are_kept_apart_if_an_old_one_stays_open(excel):
    deliver_together({A: b"old a", B: b"old b"})
    before = snapshot()
    excel.open(B)
    with pytest.raises(PermissionError, match=r"is open in another.* are in new-results.*b\.csv"):
        deliver_together({A: b"new a"}, {B: b"new b"})
    assert snapshot() == before | {"new-results/a.csv": b"new a", "new-results/b.csv": b"new b"}
    assert sum(excel.pauses) < 3


def results(files, meanwhile=lambda: None):
    with open_folder(Path("out"), "run", {"name": "s", "hash": "s"}, False, (), files) as folder:
        for name, text in files.items():
            folder.file(name).write_text(text)
        meanwhile()
        folder.commit()


@pytest.mark.parametrize("after_the_check", [False, True])
@pytest.mark.parametrize("name", ["a.csv", "b.csv", "stale.csv", "manifest.json"])
def test_a_folder_with_an_open_file_stays_as_it_was(excel, monkeypatch, name, after_the_check):
    results(dict.fromkeys(("a.csv", "b.csv", "stale.csv"), "old"))
    before = snapshot("out")
    if after_the_check:
        monkeypatch.setattr(replacing, "_require_free", lambda _: None)
    with pytest.raises(PermissionError, match=rf"are in out.new-results.*{name}"):
        results({"a.csv": "new", "b.csv": "new"}, lambda: excel.open(f"out/{name}"))
    kept = snapshot("out/new-results")
    assert snapshot("out") == before | {f"new-results/{file}": kept[file] for file in kept}
    assert kept["a.csv"] == kept["b.csv"] == b"new" and ilc.open_results("out/new-results").finished


def test_new_results_are_kept_even_if_a_scanner_holds_one_of_them(excel):
    with pytest.raises(PermissionError, match="new-results"):
        results({"a.csv": "new"}, lambda: excel.open("out/.ilcjax-staging/a.csv"))
    assert Path("out/new-results/a.csv").read_text() == "new"


@pytest.mark.parametrize("flags", [(), ("--overwrite",)])
def test_a_sweep_warns_of_an_open_file_first_and_keeps_its_table(command, excel, flags):
    Path("s.toml").write_text(STUDY)
    sweep = ("sweep", "s.toml", "--no-report", *flags)
    command(*sweep)
    excel.open("s/regions.csv")
    with pytest.warns(UserWarning, match="regions.csv is open in another program; close it"):
        status, _, errors = command(*sweep)
    assert status == 2 and "regions.csv: is open in another program" in errors
    for folder in ("s", "s/new-results"):  # M = (1 − gain/2)·I
        assert ilc.open_results(folder).samples().norm2.tolist() == pytest.approx([0.75, 0.5])
    excel.close()
    assert command(*sweep)[0] == 0 and not Path("s/parts").exists()


@pytest.mark.parametrize("name", ["fit", "frf"])
def test_a_result_and_its_plot_change_together_beside_a_users_picture(
    command, excel, monkeypatch, name
):
    def run(gain):
        monkeypatch.setattr(style, "png", lambda _: picture((gain, 0, 0)))
        u = np.random.default_rng(0).normal(size=256)
        np.savetxt("y.csv", gain * np.roll(u, 1) + 1e-3 * u[::-1])
        np.savetxt("u.csv", u)
        flags = ("--order", 1) if name == "fit" else ()
        logs = ("--applied", "u.csv", "--measured", "y.csv", "--dt", 0.01)
        return command(name, *logs, *flags, "-o", "out/stage.npz")

    deliver(Path("out/stage.png"), b"mine")
    assert "plot to out/stage-2.png" in run(1)[1]
    before = snapshot("out")
    excel.open("out/stage-2.png")
    assert "are in out/new-results/" in run(2)[2] and before.items() <= snapshot("out").items()
    excel.close()
    assert run(2)[0] == 0
    after = snapshot("out")
    assert after["stage-2.png"] == after["new-results/stage-2.png"] != before["stage-2.png"]
    assert after["stage.png"] == b"mine" and after["stage.npz"] != before["stage.npz"]


def ctrl_c_in_a_callback():
    """Press Ctrl-C while the garbage collector runs a callback, as it does JAX's."""

    def callback(phase, _):
        if phase == "start":
            gc.callbacks.remove(callback)
            signal.raise_signal(signal.SIGINT)

    gc.callbacks.append(callback)
    gc.collect(0)


def test_ctrl_c_in_the_garbage_collector_ends_a_command(command, monkeypatch):
    def interrupted(*arguments):
        ctrl_c_in_a_callback()
        deliver(*arguments)

    hook = sys.unraisablehook
    monkeypatch.setattr(example, "deliver", interrupted)
    assert command("example", "stage") == (130, "", "ilcjax: interrupted\n") and not snapshot()
    assert sys.unraisablehook is hook and sys.getprofile() is None


def test_ctrl_c_is_not_lost_in_a_finaliser_or_an_import_and_other_faults_are_passed_on(monkeypatch):
    class Finalised:
        def __init__(self, fault):
            self.fault = fault

        def __del__(self):
            raise self.fault

    reported = []
    monkeypatch.setattr(sys, "unraisablehook", lambda fault: reported.append(fault.exc_type))
    with pytest.raises(KeyboardInterrupt), interruptible():
        Finalised(ValueError)
        Finalised(KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt), interruptible():
        raise ImportError from KeyboardInterrupt()
    assert reported == [ValueError]


def test_a_postponed_ctrl_c_outlasts_an_error():
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        signal.raise_signal(signal.SIGINT)
        raise OSError


@pytest.mark.parametrize(
    ("word", "cmd", "powershell"),
    [
        ("gain=1e-3", "gain=1e-3", "gain=1e-3"),
        (r"C:\my rig\Bob's & co.toml", *[r'''"C:\my rig\Bob's & co.toml"'''] * 2),
        ("taps=[1,2]", '"taps=[1,2]"', '"taps=[1,2]"'),
        ("Bob's $5", '''"Bob's $5"''', "'Bob''s $5'"),
        ("5%PATH%", '"5"^%"PATH"^%', "'5%PATH%'"),
        ("a b\\%", '"a b\\\\"^%', "'a b\\%'"),
    ],
)
def test_a_word_is_quoted_for_each_shell(word, cmd, powershell):
    """The forms follow Microsoft's rules for cmd.exe, C's arguments and PowerShell's strings."""
    assert shells.command_line([word], "cmd") == cmd
    assert shells.command_line([word], "powershell") == powershell
    assert shlex.split(shells.command_line([word], "posix")) == [word]


@pytest.mark.parametrize(
    ("ancestors", "quoted"),
    [
        (["ilcjax.exe", "pwsh.exe", "cmd.exe"], "'$a.toml'"),
        (["uv.exe", "cmd.exe", "powershell.exe"], '"$a.toml"'),
        ([], '"$a.toml"'),
    ],
)
def test_the_nearest_shell_decides_on_windows(monkeypatch, ancestors, quoted):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(shells, "_ancestors", lambda: ancestors)
    assert verify_command("$a.toml", {}).startswith(f"ilcjax verify {quoted} -o ")


def test_the_printed_command_runs_for_a_name_with_a_dash(command):
    Path("-my rig.toml").write_text(STUDY)
    assert (
        command(*shlex.split(verify_command("-my rig.toml", {"gain": 1}))[1:], "--no-report")[0]
        == 0
    )
    assert Path("-my rig-verified/verified.json").exists()
