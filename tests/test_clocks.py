"""A log's clock and its stated sample time are checked, to the digits that they were given."""

import datetime
import warnings

import nptdms
import numpy as np
import openpyxl
import pytest
import scipy.io

import ilcjax as ilc
from ilcjax.files.selection import Cut
from ilcjax.files.signals import SignalFile, logged_sample_time

Y = np.sin(np.arange(400)).round(4)


@pytest.fixture(autouse=True)
def nothing_unreported():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def opened(text, dt=None, columns=("y",)):
    return SignalFile("f", text.encode(), dt, list(columns))


def read(text, dt=None, columns=("y",)):
    return opened(text, dt, columns).samples().ravel().tolist()


def timed(times, heading="t,y"):
    return "\n".join([heading, *(f"{t},{y}" for t, y in zip(times, Y))])


def lvm(steps, rows, names="y", counts="", x_columns="No"):
    return (
        f"LabVIEW Measurement\t\nX_Columns\t{x_columns}\n***End_of_Header***\nChannels\t1\n"
        f"Samples\t{counts}\nDelta_X\t{steps}\n***End_of_Header***\nX_Value\t{names}\tComment\n"
    ) + "\n".join(rows)


@pytest.mark.parametrize(
    "text",
    [
        timed(np.arange(400) / 1000, "X,CH1"),
        timed(np.arange(400) / 1000, ",CH1"),
        "CH1,Start,Increment,\nVolt,-4e-03,1.0e-03\n" + "".join(f"{y},\n" for y in Y),
        "# dt = 0.001\n" + timed(range(400), "count,CH1").replace("count", ""),
    ],
    ids=["X", "unnamed", "start and increment", "index and setting"],
)
def test_naming_a_column_does_not_turn_the_check_off(text):
    assert read(text, 1e-3, ["CH1"]) == Y.tolist()
    with pytest.raises(ilc.InputError, match=r"steps by 0\.001, but dt is 0\.005"):
        read(text, 5e-3, ["CH1"])
    assert logged_sample_time([opened(text, None, ["CH1"])], None) == 1e-3


def test_a_ramp_under_an_unknown_name_draws_a_warning():
    with pytest.warns(UserWarning, match=r"'aika' rises evenly by 0\.001, but dt is 0\.005"):
        read(timed(np.arange(400) / 1000, "aika,y"), 5e-3)
    assert read(timed(np.arange(400) / 1000, "reference,y"), 5e-3) == Y.tolist()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_ramp_with_no_two_numbers_together_draws_no_warning_from_numpy():
    assert read("u,y\n1,5\nx,8\n7,1\n", 1e-3) == [5, 8, 1]


@pytest.mark.parametrize(
    ("rate", "written"),
    [
        (2000, lambda t: f"{t:.3f}"),
        (3000, lambda t: f"{t:.3f}"),
        (1024, lambda t: f"{t:.3f}"),
        (800, lambda t: f"{t:.3f}"),
        (2000, lambda t: np.floor(1000 * t + 1e-9) / 1000),
        (3000, lambda t: f"{99.9 + t:.6g}"),
        (2000, lambda t: f"{1.7e9 + t:.3f}"),
        (10_000, lambda t: float(np.float32(1500 + t))),
    ],
)
def test_a_clock_is_checked_to_its_digits(rate, written):
    times = [written(n / rate) for n in range(401)]
    assert read(timed(times), 1 / rate) == Y.tolist()
    with pytest.raises(ilc.InputError):
        read(timed(times), 1.02 / rate)
    for damaged in (times[:300] + times[301:], times[:300] + times[299:]):
        with pytest.raises(ilc.InputError):
            read(timed(damaged), 1 / rate)


def test_rounded_times_give_their_step_but_a_lost_row_is_not_taken_for_rounding():
    text = timed(f"{n / 3000:.3f}" for n in range(400))
    assert logged_sample_time([opened(text)], None) == pytest.approx(1 / 3000, rel=1e-11)
    assert read(text) == Y.tolist()
    assert read(text.partition("\n")[2], 1 / 3000, []) == Y.tolist()
    for rows in (np.delete(np.arange(401), 200), np.insert(np.arange(399), 200, 200)):
        file = opened(timed(rows / 1000))
        logged_sample_time([file], None)
        with pytest.raises(ilc.InputError, match=r"a row is (missing|repeated)"):
            file.samples()


def test_a_trial_is_cut_from_rounded_times_only_if_they_begin_at_zero():
    file = opened(timed(f"{n / 2000:.3f}" for n in range(400)), 5e-4)
    assert file.log((), 1, Cut(0.0105)).values.ravel().tolist() == Y[21:].tolist()
    file = opened(timed(f"{5 + n / 2000:.3f}" for n in range(400)), 5e-4)
    with pytest.raises(ilc.InputError, match="too few digits"):
        file.log((), 1, Cut(5.0105))


@pytest.mark.parametrize("last", [86_400, 1e300, 1e308])
@pytest.mark.parametrize("cut", [Cut(0.002), Cut(None, True)])
def test_a_time_that_is_far_out_is_refused_without_listing_the_samples(last, cut):
    with pytest.raises(ilc.InputError, match=r"row 6 comes .* too long to fill"):
        opened(timed([0, 0.001, 0.002, 0.003, last]), 1e-3).log((), 1, cut)


def test_a_workbooks_times_are_whole_milliseconds(tmp_path):
    book, noon = openpyxl.Workbook(), datetime.datetime(2026, 1, 5, 12)
    book.active.append(["Time", "y"])
    for n, y in enumerate(Y[:40]):
        book.active.append([noon + datetime.timedelta(microseconds=500 * n), y])
    book.save(tmp_path / "a.xlsx")
    for dt in (5e-4, None):
        assert ilc.read_signal(tmp_path / "a.xlsx", dt=dt).ravel().tolist() == Y[:40].tolist()


@pytest.mark.parametrize(("written", "rate"), [("0.000977", 1024), ("0.000020", 51_200)])
def test_an_instruments_step_is_checked_to_its_digits(written, rate):
    text = lvm(written, [f"\t{y}" for y in np.tile(Y, 5)])
    assert read(text, 1 / rate) == np.tile(Y, 5).tolist()
    with pytest.raises(ilc.InputError, match="stated time steps by"):
        read(text, float(written) + 1e-6)


def test_labviews_default_step_draws_a_warning(tmp_path):
    (tmp_path / "a.lvm").write_text(lvm("1.000000", [f"\t{y}" for y in Y]))
    counted = [f"{n:f}\t{y}" for n, y in enumerate(Y)]
    (tmp_path / "b.lvm").write_text(lvm("1.000000", counted, x_columns="One"))
    with nptdms.TdmsWriter(tmp_path / "c.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject("Rig", "y", Y, {"wf_increment": 1.0})])
    for path in tmp_path.iterdir():
        with pytest.warns(UserWarning, match="1 s, which is the default"):
            assert ilc.read_signal(path, dt=1e-3).ravel().tolist() == Y.tolist()
        assert ilc.read_signal(path, dt=1).ravel().tolist() == Y.tolist()
        assert logged_sample_time([SignalFile.open(path), opened(timed([0, 0.5, 1]))], None) == 0.5
        with pytest.warns(UserWarning, match="the default.*give dt"):
            assert logged_sample_time([SignalFile.open(path)], None) == 1


ROWS = [f"{-y},{y}" for y in Y] * 2


@pytest.mark.parametrize(
    "rows",
    [
        ["u,y,Ts", f"{ROWS[0]},0.25", *(f"{row}," for row in ROWS[1:])],
        ["u,y,Ts", f"{ROWS[0]},0.25", *ROWS[1:]],
        ["Sample time (ms),u,y", *(f"250,{row}" for row in ROWS)],
        ["u,y,fs", "V,m,Hz", *(f"{row},4" for row in ROWS)],
        ["u,y", f"{ROWS[0]},,Sample time,250,ms", *ROWS[1:]],
        ["u,y", *ROWS, "# dt = 0.25"],
        ["u,y", *ROWS, "Ts,0.25"],
        ["Operator,Ts", "me,0.25", "", "u,y", *ROWS],
    ],
    ids=["first row", "short rows", "every row", "rate", "beside", "comment", "footer", "under"],
)
def test_a_sample_time_is_used_wherever_it_stands(rows):
    text = "\n".join(rows)
    assert logged_sample_time([opened(text)], None) == 0.25
    assert opened(text, 0.25, []).samples().tolist() == np.tile(np.c_[-Y, Y], (2, 1)).tolist()
    with pytest.raises(ilc.InputError, match=r"steps by 0\.25, but dt is 0\.5"):
        read(text, 0.5)


def test_a_sample_time_on_another_sheet_or_in_a_vector_is_used(tmp_path):
    book = openpyxl.Workbook()
    for y in Y[:40]:
        book.active.append([y])
    book.create_sheet("Settings").append(["Ts", 0.25])
    book.save(tmp_path / "a.xlsx")
    scipy.io.savemat(tmp_path / "a.mat", {"y": Y, "Ts": np.full(400, 0.25)})
    for path in tmp_path.iterdir():
        assert logged_sample_time([SignalFile.open(path)], None) == 0.25


def test_a_stated_rate_gives_a_clock_its_unit(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"y": Y, "time": 500.0 * np.arange(400), "fs": 2000})
    file = SignalFile.open(tmp_path / "a.mat")
    assert logged_sample_time([file], None) == 5e-4
    assert file.samples().ravel().tolist() == Y.tolist()


@pytest.mark.parametrize("delimiter", "\t;: ")
@pytest.mark.parametrize("slow_first", [False, True])
def test_channels_may_have_different_rates_and_lengths(delimiter, slow_first):
    rows = [(["Name", "fast"], ["Name", "y"]), (["SampleTime[ms]", 1], ["SampleTime[ms]", 2])]
    ended = [" ", " "] if slow_first else []
    rows += [([n, -Y[n]], [2 * n, Y[n]] if n < 12 else ended) for n in range(24)]
    lines = [slow + fast if slow_first else fast + slow for fast, slow in rows]
    top = [["Name", "demo"], ["Starttime of export", 1], []]
    text = "\n".join(delimiter.join(map(str, line)) for line in top + lines)
    if delimiter == " " and slow_first:  # the fast channel has moved into the slow one's place
        with pytest.raises(ilc.InputError):
            read(text, 2e-3)
        return
    assert read(text, 2e-3) == Y[:12].tolist()
    assert read(text, 1e-3, ["fast"]) == (-Y[:24]).tolist()
    assert logged_sample_time([opened(text)], None) == 2e-3
    assert logged_sample_time([opened(text, None, ["fast"])], None) == 1e-3
    with pytest.raises(ilc.InputError, match=r"different numbers of rows \(.*y has 12"):
        read(text, None, [])


def test_a_plain_table_may_have_a_clock_for_each_channel():
    rows = (f"{n / 1000},0," + (f"{n / 500},{Y[n]}" if n < 5 else ",") for n in range(10))
    assert read("\n".join(["t1,u,t2,y", *rows]), 2e-3) == Y[:5].tolist()


def test_under_one_clock_a_column_that_ends_has_a_gap():
    with pytest.raises(ilc.InputError, match="row 4, column 'y' is empty"):
        read("t,y,u\n0,1,5\n1,4,2\n2,,7\n")
    with pytest.raises(ilc.InputError, match="row 4, column 't' is NaN"):
        read("t,y,u\n0,1,5\n1,4,2\nNaN,NaN,7\n")


def test_labviews_channels_have_their_own_steps():
    rows = [f"\t{-Y[n]}\t{Y[n] if n < 5 else ''}" for n in range(10)]
    text = lvm("0.001000\t0.002000", rows, "u\ty", "10\t5")
    assert read(text, 2e-3) == Y[:5].tolist()
    assert read(text, 1e-3, ["u"]) == (-Y[:10]).tolist()
    with pytest.raises(ilc.InputError, match=r"steps by 0\.002"):
        read(text, 1e-3)


def test_arrays_at_two_rates_are_resampled_together(tmp_path):
    fast, slow = np.arange(21) / 1000, np.arange(11) / 500
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        for name, times in (("a", slow), ("b", fast)):
            channel = nptdms.ChannelObject("Rig", name, times**2, {"wf_increment": times[1]})
            writer.write_segment([channel])
    found = ilc.read_signal(tmp_path / "a.tdms", ["a", "b"], dt=2e-3, resample=True)
    np.testing.assert_allclose(found, np.c_[slow, slow] ** 2)


def test_a_rising_signal_with_time_in_its_name_does_not_displace_the_clock():
    def text(name):
        return timed((f"{n / 1000},0,{n}" for n in range(400)), f"t,u,{name},y")

    assert read(text("timeshift"), 1e-3) == Y.tolist()
    with pytest.warns(UserWarning, match="'Run time' was not taken for the clock of 'y'"):
        assert read(text("Run time"), 1e-3) == Y.tolist()
    for name in ("time_y", "Time.1", "t2", "t_y"):
        with pytest.raises(ilc.InputError, match="steps by 1, but"):
            read(text(name), 1e-3)


@pytest.mark.parametrize("setting", ["Samples per second: 500", "Logging interval: 2 ms"])
def test_other_names_for_the_sample_time(setting):
    text = "\n".join([setting, "y", *map(str, Y)])
    assert read(text, 0.002) == Y.tolist()
    with pytest.raises(ilc.InputError, match=r"steps by 0\.002, but dt is 0\.001"):
        read(text, 0.001)


def test_rounded_times_are_resampled_to_another_rate():
    file = opened(timed(np.arange(400) // 2, "Time (ms),y"), 0.001)
    assert file.log((), 1, Cut(None, True)).values.ravel()[:200] == pytest.approx(Y[::2])


def test_a_clock_in_another_unit_is_told_so():
    with pytest.raises(ilc.InputError, match=r'as in "time \(ms\)"$'):
        read(timed(range(400), "time,y"), 0.001)


def test_a_first_row_of_channel_numbers_draws_a_warning():
    with pytest.warns(UserWarning, match=r"101 102.* may be the channels' numbers"):
        read(timed(Y[::-1], "101,102"), columns=[1])


def test_resampling_does_not_overflow_in_silence():
    file = opened("t,y\n0,1\n0.002,-1e308\n0.004,1\n0.006,1", 0.001)
    with pytest.raises(ilc.InputError, match="near row 2 are too large to interpolate"):
        file.log((), 1, Cut(None, True))
