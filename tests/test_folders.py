"""What a command may replace in a result folder, and when. Nothing here compiles."""

import errno
import fcntl
import io
import json
import shutil
import signal
import sys
from pathlib import Path

import pytest

import ilcjax as ilc
from ilcjax.core.console import use_stand_ins
from ilcjax.report.plots import style
from ilcjax.storage.folder import locked, open_folder

STORED = Path(__file__).parent / "stored"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(command, files, study="one", overwrite=False, finished=True, meanwhile=lambda: None):
    identity = {"name": study, "hash": study}
    with open_folder(Path("out"), command, identity, overwrite, (), files) as folder:
        for name, text in files.items():
            folder.file(name).write_text(text)
        meanwhile()
        return folder.commit(finished)


def contents(folder="out"):
    files = (file for file in Path(folder).iterdir() if file.is_file() and file.name != ".lock")
    return {file.name: file.read_text("latin-1") for file in files if file.name != "manifest.json"}


def interrupt():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_users_file_is_refused_if_in_the_way_and_else_left_alone(overwrite):
    write("sweep", {"regions.csv": "1"})
    Path("out/signals.csv").write_text("mine")
    with pytest.raises(ilc.InputError, match=r"already holds signals\.csv.*move it"):
        write("run", {"signals.csv": "2"}, overwrite=overwrite, meanwhile=pytest.fail)
    write("run", {"summary.json": "3"}, "two", overwrite=True)
    assert contents() == {"signals.csv": "mine", "summary.json": "3"}
    assert list(ilc.open_results("out").manifest) == ["run"]


def test_a_file_that_comes_during_the_run_is_set_aside():
    with pytest.warns(UserWarning, match="moved a.csv to out.set-aside"):
        write("run", {"a.csv": "1"}, meanwhile=lambda: Path("out/a.csv").write_text("mine"))
    assert (contents(), contents("out/set-aside")) == ({"a.csv": "1"}, {"a.csv": "mine"})


def test_an_interrupted_overwrite_changes_nothing():
    write("tune", {"tuned.json": "old", "report.html": "old"})
    before = contents(), Path("out/manifest.json").read_text()
    with pytest.raises(KeyboardInterrupt):
        write("tune", {"nearest.json": "new"}, "two", overwrite=True, meanwhile=interrupt)
    assert (contents(), Path("out/manifest.json").read_text()) == before


def test_a_failure_among_the_renames_is_undone_and_ctrl_c_waits(monkeypatch):
    write("run", {"a.csv": "old", "b.csv": "old"})
    replace, new = Path.replace, {"a.csv": "new", "b.csv": "new"}

    def disturbed(disturbance, expected):
        def moving(file, target):
            if target.name == "b.csv":
                disturbance()
            return replace(file, target)

        with monkeypatch.context() as patched, pytest.raises(expected):
            patched.setattr(Path, "replace", moving)
            write("run", new)
        return ilc.open_results("out").finished

    assert disturbed(Path("absent").read_text, OSError)
    assert contents() == dict.fromkeys(new, "old") and contents("out/new-results") == new
    assert disturbed(interrupt, KeyboardInterrupt) and contents() == new


def test_a_page_goes_with_the_results_that_it_shows():
    write("sweep", {"regions.csv": "1", "report.html": "of the sweep"})
    write("run", {"summary.json": "1"})
    assert contents()["report.html"] == "of the sweep"
    write("run", {"summary.json": "2", "errors.png": "2", "report.html": "of the run"})
    assert ilc.open_results("out").manifest["sweep"]["files"] == ["regions.csv"]
    write("run", {"summary.json": "3"})
    assert contents() == {"regions.csv": "1", "summary.json": "3"}


def test_unfinished_results_never_replace_finished_ones():
    assert write("tune", {"nearest.json": "1"}, finished=False) == Path("out")
    assert not ilc.open_results("out").finished
    write("tune", {"tuned.json": "2"})
    apart = write("tune", {"nearest.json": "3"}, overwrite=True, finished=False)
    assert contents() == {"tuned.json": "2"} and ilc.open_results("out").finished
    assert contents(apart) == {"nearest.json": "3"} and not ilc.open_results(apart).finished


def test_a_record_without_a_list_owns_the_names_of_its_command():
    shutil.copytree(STORED / "format-1", "out")
    Path("out/history.csv").write_text("mine")
    write("verify", {"verified.json": "1"}, overwrite=True)
    assert contents() == {"history.csv": "mine", "verified.json": "1"}


def test_a_stored_folder_with_lists_of_files_opens_and_is_replaced_by_them():
    shutil.copytree(STORED / "format-1-listed", "out")
    results = ilc.open_results("out")
    # For y(n+1) = u(n)/2, the gain g gives M = (1 − g/2)·I.
    assert results.samples().norm2.tolist() == pytest.approx([0.5, 0.25, 1.5])
    assert results.figures("best")["parameters"] == {"gain": 1.5}
    assert results.figures("summary")["region"] == "monotonic"
    Path("out/notes.txt").write_text("mine")
    write("verify", {"verified.json": "1"}, overwrite=True)
    assert contents() == {"notes.txt": "mine", "verified.json": "1"}


def test_a_damaged_manifest_costs_no_file():
    Path("out").mkdir()
    for name in ("manifest.json", "a.csv", "report.html", "notes.txt"):
        Path("out", name).write_text("{")
    with pytest.raises(ilc.InputError, match=r"manifest\.json: is damaged.*--overwrite"):
        write("run", {"a.csv": "1"})
    with pytest.warns(UserWarning, match="moved a.csv, manifest.json, report.html to"):
        write("run", {"a.csv": "1"}, overwrite=True)
    assert contents() == {"a.csv": "1", "notes.txt": "{"}
    assert contents("out/set-aside") == {"a.csv": "{", "report.html": "{"}


@pytest.mark.parametrize("name", ["../mine.csv", "sub/mine.csv", "..", "", "manifest.json"])
def test_a_manifest_lists_only_plain_names(name):
    write("run", {})
    manifest = Path("out/manifest.json")
    manifest.write_text(manifest.read_text().replace('"files": []', f'"files": ["{name}"]'))
    with pytest.raises(ilc.InputError, match=r"is damaged.*files of 'run'"):
        write("run", {})


def places(value, path=()):
    for key, entry in value.items() if isinstance(value, dict) else ():
        yield (*path, key)
        yield from places(entry, (*path, key))


def test_any_key_missing_or_of_another_type_is_borne_or_refused():
    text = (STORED / "format-1-pending" / "manifest.json").read_text()
    identity = json.loads(text)["commands"]["sweep"]["study"]
    shutil.copytree(STORED / "format-1-pending", "out")
    outcomes = set()
    for *parents, key in places(json.loads(text)):
        for wrong in (..., None, "x", -1, [1], {"x": 1}):
            section = manifest = json.loads(text)
            for parent in parents:
                section = section[parent]
            section[key] = wrong
            if wrong is ...:
                del section[key]
            Path("out/manifest.json").write_text(json.dumps(manifest))
            try:
                results = ilc.open_results("out")
                if "space" in (*parents, key) and parents[0] == "commands":
                    ilc.region_table(results)
                with open_folder(Path("out"), "sweep", identity, False, (), ()):
                    outcomes.add(len(results.samples()))
            except ilc.InputError:
                outcomes.add("refused")
    assert outcomes == {3, "refused"}


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_without_locks_gets_a_warning(monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with pytest.warns(UserWarning, match="without locks"):
        write("run", {"a.csv": "1"})
    assert contents() == {"a.csv": "1"}


def test_a_second_writer_is_refused():
    with locked(Path()), pytest.raises(ilc.InputError, match="another ilcjax"), locked(Path()):
        pass


def printed(text, encoding, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    with monkeypatch.context() as patched:
        patched.setattr(sys, "stdout", console)
        patched.setattr(sys, "stderr", console)
        use_stand_ins()
        print(text, end="", flush=True)
    return console.buffer.getvalue().decode(encoding)


def test_a_narrow_console_gets_stand_ins(monkeypatch):
    line = "‖M‖₂ ≤ 10⁻¹², θ·λ ± Δé 減"
    assert (
        printed(line, "cp1252", monkeypatch) == "||M||_2 <= 10^-12, theta·lambda ± Deltaé \\u6e1b"
    )
    assert printed(line, "ascii", monkeypatch).startswith("||M||_2 <= 10^-12, theta*lambda +/- D")
    sources = Path(ilc.__file__).parent.rglob("*.py")
    signs = {sign for file in sources for sign in file.read_text("utf-8") if not sign.isascii()}
    signs -= set("ï»¿")  # a byte order mark in Latin-1, which is read but never printed
    assert [sign for sign in signs if {"?", "\\"} & set(printed(sign, "ascii", monkeypatch))] == []


def test_plots_fall_back_on_other_fonts_or_warn():
    drawing = style.figure(2, 1)
    title = drawing.suptitle("\N{SCRIPT SMALL G}")  # in matplotlib's STIX, but not in DejaVu Sans
    style.png(drawing)
    assert len(title.get_fontfamily()) == 2
    title.set_text("\U000e0fff")  # unassigned, so no font has it
    with pytest.warns(UserWarning, match="no installed font has"):
        style.png(drawing)
