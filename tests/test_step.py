"""`step` in a lab: real logs in, and a safe next input out."""

import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import ilcjax as ilc
from ilcjax.lab import logs, trends

N, DT = 48, 0.001
n = np.arange(N + 2)
BARE = 'horizon = 48\ndt = 0.001\nshift = 2\n[law]\ntype = "d"\ngain = 0.5\n'
TASK = '[task]\nreference = "sin(n/8)"\n'
PLANT = '[plant]\ntf = "1 / (z^2 - 0.5*z)"\n'
U, Y = np.cos(n[:N] / 9), np.sin(n / 7)  # the output is from n = 0
ERROR = (np.sin(n / 8) - Y)[2:]
NEXT = U + 0.5 * ERROR


def save(name, **columns):
    pd.DataFrame(columns).to_csv(name, index=False)


@pytest.fixture
def step(command):
    save("u.csv", u=U)
    save("y.csv", y=Y)

    def run(*flags, study=BARE + TASK, log=("--measured", "y.csv"), applied="u.csv"):
        Path("s.toml").write_text(study)
        return command("step", "s.toml", "--applied", applied, *log, *flags)

    return run


def written(name="next.csv"):
    return ilc.read_signal(name).squeeze()


def test_a_law_without_a_model_needs_no_plant_and_the_trial_is_described(step, command):
    status, output, errors = step()
    assert (status, errors) == (0, "") and "has no plant" in output
    assert_allclose(written(), NEXT)
    output = " ".join(output.split())
    assert output.startswith("Wrote the next input to next.csv")
    assert f"this trial's error {np.sqrt(np.mean(ERROR**2)):.4g} RMS" in output
    assert f"peak of error {abs(ERROR).max():.4g} at" in output
    assert f"largest change of input {abs(NEXT - U).max():.4g} at" in output
    assert "plant: is missing; only `step`" in command("run", "s.toml")[2]
    assert "designed from a plant" in step(study=BARE.replace('"d"', '"gradient"') + TASK)[2]
    assert "if `shift` is given" in step(study=BARE.replace("shift = 2\n", "") + TASK)[2]


def test_a_logged_error_needs_no_reference(step):
    save("e.csv", error=ERROR)
    assert step(study=BARE, log=("--error", "e.csv"))[::2] == (0, "")
    assert_allclose(written(), NEXT)
    assert "suggests --error" in step(log=("--measured", "e.csv"))[2]
    problem = ilc.Problem(None, ilc.laws.d([[1.0, 2.0]]), N, shift=2)
    assert_allclose(ilc.next_input(problem, U, error=np.c_[ERROR, U]).ravel(), ERROR + 3 * U)


def test_the_trial_is_cut_from_a_longer_log_that_holds_both_signals(step):
    before, after = np.full(7, np.nan), np.zeros(9)
    t = 12.5 + DT * np.arange(-7, N + 11)
    save("log.csv", time=t, force=np.r_[before, U, 0, 0, after], pos=np.r_[before, Y, after])
    logs = {"log": ("--measured", "log.csv", "--columns", "pos"), "applied": "log.csv"}
    flags = ("--applied-columns", "force", "--start")
    status, output, errors = step(*flags, 12.5, **logs)
    assert (status, errors) == (0, "") and "measured: pos; not used: force" in output
    assert_allclose(written(), NEXT)
    assert "but the trial needs 12.52 to" in step(*flags, 12.52, **logs)[2]
    assert "off the samples that the start gives" in step(*flags, 12.5004, **logs)[2]
    assert "row 7, column 'force' is empty" in step(*flags, 12.498, **logs)[2]


@pytest.mark.parametrize("start", [None, 3.0])
def test_an_uneven_log_is_resampled_only_on_request(step, start):
    t = np.r_[0, np.cumsum(np.random.default_rng(0).uniform(0.3, 1.2, 200)) * DT]
    t = t[: np.searchsorted(t, (N + 1) * DT) + 1]
    save("y.csv", t=t + (start or 0), y=np.sin(t / 7 / DT))
    flags = ("--start", start) if start else ()
    assert "--resample" in step(*flags)[2]
    assert step("--resample", *flags)[::2] == (0, "")
    y = np.interp(n * DT, t, np.sin(t / 7 / DT))
    assert_allclose(written(), U + 0.5 * (np.sin(n / 8) - y)[2:], atol=1e-9)


def test_times_that_suggest_another_alignment_draw_a_warning(step):
    for first, rows, is_warned_of in ((0, N, True), (2, N, False), (0, N + 2, False)):
        save("y.csv", t=(first + n[:rows]) * DT, y=Y[-rows:])
        status, _, errors = step()
        assert status == 0 and ("first row is y(0)" in errors) == is_warned_of == bool(errors)


def test_a_glitch_is_named_by_its_row_and_max_change_refuses_it(step):
    save("y.csv", y=Y + 5 * (n == 20))
    status, _, errors = step()
    assert status == 0 and "y.csv: row 22 is an outlier" in errors
    Path("next.csv").write_text("kept")
    limited = BARE + TASK + "[machine]\nmax_change = 1\n"
    status, output, errors = step("--history", "h", study=limited)
    assert output.startswith("Refused") and "the limit is 1" in output and "an outlier" in errors
    assert status == 1 and "machine.max_change: is 1, but the input would change by 2." in errors
    assert "n = 18" in errors and Path("next.csv").read_text() == "kept" and not Path("h").exists()
    problem = ilc.load_study("s.toml").problem()
    assert_allclose(ilc.next_input(problem, U, Y).ravel(), NEXT)
    with pytest.raises(ilc.InputError, match="max_change"):
        ilc.next_input(problem, U, Y, max_change=0.1)


@pytest.mark.parametrize("seed", range(40))
def test_glitches_are_found_and_nothing_else_is(seed):
    rng, k = np.random.default_rng(seed), np.arange(400)
    shapes = (np.sin(k / 9), 1.0 * (k > 150), 0.5**k, abs(k - 200) / 99, 0.9**k * np.cos(k), 0 * k)
    noise = rng.choice([0, 1e-3])
    signal = shapes[seed % 6] + noise * rng.normal(size=400)
    signal = np.round(signal, 3) if seed % 4 == 0 else signal

    def found(error, reference=0 * signal):
        return sorted(one.sample for one in logs.find(error[:, None], reference[:, None]))

    assert found(signal) == []
    for at in ([300], [399], [250, 251], [100, 350]):
        glitch = 0.2 * np.isin(k, at)
        assert found(signal + glitch) == at and found(signal + glitch, glitch) == []


@pytest.mark.parametrize(
    "suffix", ["tsv", "txt", "xlsx", "mat", "npy", "npz", "json", "h5", "parquet", "tdms", "lvm"]
)
def test_the_suffix_names_the_format(step, suffix):
    assert step("-o", f"next.{suffix}")[0] == 0
    assert_allclose(ilc.read_signal(f"next.{suffix}", dt=DT).ravel(), NEXT, 1e-15)
    start = {"tsv": b"u\n", "txt": b"u\n", "mat": b"MATLAB", "npy": b"\x93NUMPY", "json": b'{"u"'}
    start |= {"h5": b"\x89HDF", "parquet": b"PAR1", "tdms": b"TDSm", "lvm": b"LabVIEW"}
    assert Path(f"next.{suffix}").read_bytes().startswith(start.get(suffix, b"PK"))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
def test_a_link_is_followed_a_pipe_is_fed_and_a_folder_is_refused(step):
    Path("link.csv").symlink_to("machine.csv")
    assert step("-o", "link.csv")[0] == 0 and Path("link.csv").is_symlink()
    assert_allclose(written("machine.csv"), NEXT)
    os.mkfifo("pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append(Path("pipe").read_text()), daemon=True)
    reader.start()
    assert step("-o", "pipe")[0] == 0
    reader.join(10)
    assert Path("pipe").is_fifo() and received == [Path("machine.csv").read_text()]
    status, _, errors = step("-o", ".")
    assert status == 2 and "-o: is a folder" in errors


def test_the_model_free_law_with_several_channels(step):
    g = np.random.default_rng(1).normal(size=(3, 2, 2))
    G = sum(np.kron(np.eye(N, k=-lag), g[lag]) for lag in range(3))
    study = BARE.replace('"d"', '"model-free"') + "[task]\nreference = 1\n"
    u = np.c_[U, -U]

    def trial(signal, name):
        np.save(name, (G @ signal.ravel()).reshape(N, 2))
        return name

    np.save("u.npy", u)
    logs = {"study": study, "applied": "u.npy", "log": ("--measured", trial(u, "y.npy"))}
    assert step("--probe", "-o", "p.csv", **logs)[0] == 0
    probed = [trial(written(f"p-{k}.csv"), f"y{k}.npy") for k in (1, 2, 3, 4)]
    assert "needs 4 logs" in step("--probed", *probed[:3], **logs)[2]
    assert step("--probed", *probed, **logs)[0] == 0
    assert_allclose(written().ravel(), u.ravel() + 0.5 * G.T @ (1 - G @ u.ravel()), atol=1e-12)


def test_the_history_keeps_every_trial_and_sees_a_machine_run_away(step):
    """The study's plant is right, but for a gain of 7, at which the law diverges."""
    u, measured, warned = np.zeros(N), [], []
    for _ in range(4):
        y = 7 * scipy.signal.lfilter([1], [1, -0.5], u)
        measured.append(np.sqrt(np.mean((np.sin(n / 8)[2:] - y) ** 2)))
        save("u.csv", u=u)
        save("y.csv", y=y)
        warned.append(step("--history", "h", study=BARE + TASK + PLANT)[2])
        u = written()
    assert warned[:2] == ["", ""] and "the error keeps growing" in warned[-1]
    assert "in place of the same logs'" in step("--history", "h", study=BARE + TASK + PLANT)[1]
    table, first = pd.read_csv("h/trials.csv"), pd.read_csv("h/trial-0000.csv")
    assert_allclose(table.error_rms, measured)
    predicted = first.error - scipy.signal.lfilter([1], [1, -0.5], first.next)
    assert_allclose(table.predicted_rms[1], np.sqrt(np.mean(predicted**2)))
    assert "keeps growing" in Path("h/report.html").read_text("utf-8")
    save("u.csv", u=U)
    assert "differs by up to" in step("--history", "h")[2]


def test_a_stored_history_goes_on(step):
    shutil.copytree(Path(__file__).parent / "stored" / "history-1", "h")
    _, output, errors = step("--history", "h")
    assert "Kept as trial 2" in output and "history.json" not in errors and "study" not in errors


@pytest.mark.parametrize("factor", [0.6, 0.97, 1.05, 1.5])
def test_high_frequencies_are_said_to_grow_only_where_learning_diverges(factor):
    """Each trial changes the input by `factor` times as much as the one before."""
    k = np.arange(200)
    inputs = [np.sin(k / 30) + 0.01 * (factor**j - 1) * np.cos(2.5 * k) for j in range(1, 7)]
    band = trends.growing_band([u[:, None] for u in inputs])
    assert band == (range(100, 200) if factor > 1 else None)


def test_noise_alone_is_seldom_taken_for_growth():
    errors = np.sqrt(np.mean(np.random.default_rng(0).normal(size=(2000, 200)) ** 2, 1))
    alarms = [trends.growing_since(errors[k : k + 8], 200) is not None for k in range(1990)]
    assert np.mean(alarms) < 0.02
    assert trends.growing_since([9, 1, 1.01, 1.02, 1.03, 1.04], 200) == 1


def test_advice_names_the_flags(step):
    save("two.csv", a=U, b=-U)
    save("long.csv", y=np.r_[Y, Y])
    np.savez("complex.npz", y=1j * Y)
    assert step(log=("--measured", "two.csv"))[2].endswith("choose with --columns\n")
    assert "with --applied-columns" in step(applied="two.csv", study=BARE + TASK + PLANT)[2]
    assert "; --start cuts the trial" in step(log=("--measured", "long.csv"))[2]
    errors = step(log=("--measured", "complex.npz"))[2]
    assert "complex.npz: --measured: its 'y' must hold real numbers, but is complex" in errors


def test_columns_without_names_are_reported_by_position(step):
    np.save("log.npy", np.c_[n * DT, -Y, Y])
    assert "measured: 2; not used: 1." in step(log=("--measured", "log.npy", "--columns", 2))[1]


@pytest.mark.parametrize(("first", "warns"), [(-3, True), (4, True), (0, False), (700, False)])
def test_a_clock_that_starts_a_few_samples_off_is_reported(step, first, warns):
    save("y.csv", t=(n + first) * DT, y=Y)
    assert (f"first row is y({first})" in step()[2]) == warns


def test_a_slow_log_is_not_resampled_in_silence(step):
    save("y.csv", t=np.arange(11) * 5 * DT, y=Y[:11])
    assert "a row only every 5 samples" in step("--resample")[2]
    save("y.csv", t=n, y=Y)  # in ms, without saying so
    status, _, errors = step("--resample")
    assert status == 2 and '"time (ms)"' in errors


def test_an_even_ramp_in_a_measured_log_may_be_a_clock(step):
    save("y.csv", tick=250 * n, pos=Y)
    save("u.csv", u1=U, u2=U)
    assert "'tick' steps like a clock" in step(study=BARE, log=("--error", "y.csv"))[2]


def test_a_transient_at_the_trials_end_is_no_outlier():
    error = np.r_[np.linspace(0.075, 0.043, 56), 0.035, 0.005, -0.082, -0.289][:, None]
    assert logs.find(error, 0 * error) == []


def test_the_logs_of_extra_experiments_are_guarded_too(step):
    study = BARE.replace('"d"', '"model-free"') + TASK
    save("p.csv", y=Y + 0.5 * (n == 20))
    assert "p.csv: row 22 is an outlier" in step("--probed", "p.csv", study=study)[2]
    assert "y.csv: is given twice" in step("--probed", "y.csv", study=study)[2]


def test_the_history_never_takes_the_place_of_the_next_input(step):
    for name in ("trials.csv", "trial-0007.csv"):
        status, _, errors = step("--history", "h", "-o", f"h/{name}")
        assert status == 2 and "is a file of the history" in errors and not Path("h").exists()


def test_a_damaged_trial_in_the_history_is_reported(step):
    shutil.copytree(Path(__file__).parent / "stored" / "history-1", "h")
    os.truncate("h/trial-0001.csv", 200)
    assert "trial-0001.csv is missing or damaged" in step("--history", "h")[2]


def test_a_circle_of_links_is_left_alone(step):
    Path("next.csv").symlink_to("next.csv")
    assert step()[0] == 2 and Path("next.csv").is_symlink()
