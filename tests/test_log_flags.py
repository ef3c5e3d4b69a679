"""`start` and `resample` for `fit` and `frf`, and advice that names only what its reader has."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import ilcjax as ilc
from ilcjax.api.trial_cuts import common_sample_time, trial_logs
from ilcjax.cli import main, parser
from ilcjax.files.selection import Cut
from ilcjax.files.signals import SignalFile

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DT = 0.01
U = np.tile(np.random.default_rng(0).normal(size=20), 6)
Y = scipy.signal.lfilter([0, 1], [1, -0.1], U)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, **columns):
    rows = np.column_stack(list(columns.values()))
    np.savetxt(name, rows, delimiter=",", header=",".join(columns), comments="")
    return name


def padded(signal, before, after):
    values = np.concatenate([np.full(before, 7.0), signal, np.full(after, -7.0)])
    return DT * np.arange(len(values)), values


def test_each_trial_has_its_own_start(capsys):
    write("u.csv", t=DT * np.arange(len(U)), u=U)
    for name, before in (("a.csv", 30), ("b.csv", 45)):
        write(name, **dict(zip("ty", padded(Y, before, 20))))
    logs = ["--applied=u.csv", "--measured=a.csv", "--applied=u.csv", "--measured=b.csv"]
    assert main(["fit", *logs]) == 2
    assert "; --start cuts the trial" in capsys.readouterr().err
    assert main(["fit", *logs, *["--start=0"] * 3]) == 2
    assert "--start: has 3 times" in capsys.readouterr().err
    assert main(["fit", *logs, "--start=0.3", "--start=0.45", "--order=1", "-o", "m.npz"]) == 0
    assert np.load("m.npz")["A"].item() == pytest.approx(0.1)


def test_frf_cuts_and_resamples_one_recording():
    times = DT / 2 * np.arange(2 * len(U) - 1)
    u, y = (np.interp(times, DT * np.arange(len(U)), signal) for signal in (U, Y))
    log = write("log.csv", t=times + 5, u=u, y=y)
    found = ilc.frf(log, log, dt=DT, period=20, start=5.4, resample=True)
    exact = 1 / (np.exp(2j * np.pi * DT * found.frequencies) - 0.1)
    assert found.averages <= 4 and found.values.ravel() == pytest.approx(exact)


def ramps(applied, measured, cut):
    """Return what is taken from two logs whose values are their times."""
    sources = {}
    for role, times in (("applied", applied), ("measured", measured)):
        sources[role] = SignalFile.open(Path(write(f"{role}.csv", t=times, x=times)), columns=["x"])
    common_sample_time({role: [source] for role, source in sources.items()}, DT, cut.resample)
    return [log.values.ravel() for log in trial_logs(sources, cut).values()]


@pytest.mark.parametrize("origin", [0, 100])
def test_resampled_logs_share_their_instants(origin):
    u, y = ramps(
        origin + np.arange(0, 1, 0.007), origin + np.arange(0.033, 1.1, 0.004), Cut(None, True)
    )
    assert len(u) > 90 and y == pytest.approx(u, abs=1e-9) and np.diff(u) == pytest.approx(DT)


def test_an_input_is_cut_only_if_the_logger_recorded_it():
    times = DT * np.arange(100)
    u, y = ramps(times[:50], times, Cut(0.2))
    assert u == pytest.approx(times[:50]) and y == pytest.approx(times[20:70])
    with pytest.warns(UserWarning, match="cut at the same start"):
        u, y = ramps(times, times, Cut(0.2))
    assert u == pytest.approx(times[20:]) and y == pytest.approx(u)
    with pytest.raises(ilc.InputError, match="but the trial needs"):
        ramps(times[:90], times, Cut(0.2))


def test_a_response_takes_no_start():
    with pytest.raises(ilc.InputError, match="start: is for logged trials"):
        ilc.fit(([1, 2], [1, 1]), dt=DT, start=0)


def flags_of(command):
    (commands,) = (action.choices for action in parser()._actions if action.dest == "command")
    return {flag for action in commands[command]._actions for flag in action.option_strings}


STUDY = 'dt = 0.01\nhorizon = 20\nplant = { tf = "1/z" }\nlaw = { type = "d", gain = 1 }\n[task]\n'


@pytest.mark.parametrize(
    ("command", "task", "advice"),
    [
        ("fit --dt 0.01 --applied u.csv --measured slow.csv", "", "--resample interpolates"),
        ("frf --dt 0.01 --applied u.csv --measured slow.csv", "", "--resample interpolates"),
        ("step s.toml --applied u.csv --measured slow.csv", "reference = 1", "--resample interp"),
        ("step s.toml --applied two.csv --measured u.csv", "reference = 1", "--applied-columns"),
        ("run s.toml", 'reference.file = "slow.csv"', "but dt is 0.01\n"),
        ("step s.toml --applied u.csv --measured y.csv", 'reference.file = "slow.csv"', "0.01\n"),
        ("run s.toml", 'initial_error.file = "slow.csv"', "`resample = true` interpolates"),
    ],
)
def test_advice_fits_the_command_or_the_study(command, task, advice, capsys):
    write("u.csv", u=U[:20]), write("y.csv", y=Y[:20]), write("two.csv", a=U[:20], b=Y[:20])
    write("slow.csv", t=2 * DT * np.arange(20), x=Y[:20])
    Path("s.toml").write_text(STUDY + task)
    assert main(command.split()) == 2
    error = capsys.readouterr().err
    assert advice in error and set(re.findall(r"--[a-z-]+", error)) <= flags_of(command.split()[0])


def test_python_is_advised_the_applied_logs_own_columns():
    clock = write("u.csv", t=DT * np.arange(len(U)), a=U, b=Y)
    problem = ilc.Problem(
        ilc.transfer_function([1], [1, 0]), ilc.laws.d(1.0), horizon=len(U), reference=1
    )
    with pytest.raises(ilc.InputError, match="choose with `applied_columns`"):
        ilc.next_input(problem, clock, Y)


LOG_COMMANDS, STUDY_COMMANDS = ("step", "fit", "frf"), ("sweep", "run", "tune", "verify", "step")
# The commands that can show the messages of a module, by the start of its path.
SHOWN_BY = {
    "files/": LOG_COMMANDS,  # a study respells them
    "study/": STUDY_COMMANDS,
    "report/answers/entries": STUDY_COMMANDS,
    "storage/": STUDY_COMMANDS[:4],
    "cluster/": ["sweep"],
    "commands/common": ["sweep", "run"],
    **dict.fromkeys(("lab/", "api/stepping", "report/answers/step"), ("step",)),
    **{f"commands/{name}": [name] for name in (*STUDY_COMMANDS, *LOG_COMMANDS, "excite")},
}


def test_no_text_in_the_source_names_a_flag_that_its_commands_lack():
    root, count = Path(ilc.__file__).parent, 0
    flags = {name: flags_of(name) for name in (*STUDY_COMMANDS, *LOG_COMMANDS, "excite")}
    for path in root.glob("*/**/*.py"):
        source, module = path.read_text(encoding="utf-8"), path.relative_to(root).as_posix()
        nodes = list(ast.walk(ast.parse(source))) if "--" in source else []
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if not isinstance(node, ast.Constant) or node in docstrings:
                continue
            if not (named := set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", str(node.value)))):
                continue
            # A text may name another command together with its flag.
            commands = re.findall(rf"\b({'|'.join(flags)})(?:'s)? --", node.value)
            commands = commands or next(
                (v for k, v in SHOWN_BY.items() if module.startswith(k)), ()
            )
            assert commands and all(named <= flags[one] for one in commands), (module, node.value)
            count += 1
    assert count > 10
