"""Files whose scale, rate or first and last samples are easily misread.

The files `logs/octave_*` were saved by GNU Octave 7.3, from the values that the tests expect.
"""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ilcjax as ilc
from ilcjax.files.models import encoded_model, read_model
from ilcjax.files.signals import SignalFile
from ilcjax.files.writing import deliver

LOGS = Path(__file__).parent / "logs"
Y = np.sin(np.arange(30) / 5 + 1).round(4)
ROWS = "".join(f"{y:.4f}\n" for y in Y)


@pytest.fixture(autouse=True)
def nothing_unreported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def read(text, **options):
    Path("log.csv").write_text(text)
    return ilc.read_signal("log.csv", **options).ravel()


def test_octave_hdf5_keeps_sparse_matrices_and_leaves_out_empty_ones():
    matrices = read_model((LOGS / "octave_sparse.h5").read_bytes(), ".h5").matrices
    expected = {"A": [[0.5, 0.1], [0, 0.2]], "B": [[1], [2]], "C": [[1, 0]], "D": [[3]]}
    assert {name: one.tolist() for name, one in matrices.items()} == expected | {
        "E": [[2, 1], [0, 4]]
    }
    assert set(read_model((LOGS / "octave_empty.h5").read_bytes(), ".h5").matrices) == {*"ABC"}


def test_octave_hdf5_has_ranges_text_and_struct_arrays():
    y = [[1], [4], [2], [8], [5]]  # beside t = 0:0.002:0.008, and a note of five letters
    assert_array_equal(ilc.read_signal(LOGS / "octave_range.h5", dt=0.002), y)
    with pytest.raises(ilc.InputError, match=r"steps by 0\.002, but dt is 0\.001"):
        ilc.read_signal(LOGS / "octave_range.h5", dt=0.001)
    assert_array_equal(ilc.read_signal(LOGS / "octave_struct.h5", ["y"], dt=0.001), y)


@pytest.mark.parametrize(("name", "advice"), [("binary", "with -v7"), ("zip", "unpack it")])
def test_other_octave_formats_are_refused_with_advice(name, advice):
    with pytest.raises(ilc.InputError, match=advice):
        ilc.read_signal(LOGS / f"octave_{name}.mat")


@pytest.mark.parametrize(
    "setting",
    [
        "# dt = 0.002",
        "% run 7, Ts = 2 ms, gain 3",
        "Sample rate: 500 Hz",
        "Sampling frequency (kHz): 0.5",
        "SampleRate\t500 Sa/s",
        "Sample Interval,2e-3",
        "fs=500",
    ],
)
def test_a_sample_time_above_the_data_must_be_dt(setting):
    assert_array_equal(read(f"{setting}\ny\n{ROWS}", dt=0.002), Y)
    with pytest.raises(ilc.InputError, match=r"stated time steps by 0\.002, but dt is 0\.001"):
        read(f"{setting}\ny\n{ROWS}", dt=0.001)


@pytest.mark.parametrize(
    "setting",
    ["dt = 0.000333", "Sample time: 2", "Sample rate: 3,000 Hz", "Filter sample rate: 9 Hz"],
)
def test_a_rounded_or_unclear_sample_time_refuses_nothing(setting):
    assert len(read(f"{setting}\ny\n{ROWS * 100}", dt=1 / 3000)) == 3000


def test_the_attributes_of_a_dataset_give_its_scale_and_rate():
    with h5py.File("log.h5", "w") as file:
        file.create_dataset("heat", data=np.ones(9)).attrs["dt"] = 1.0
        counts = np.round((Y - 2) * 1e4).astype("i4")
        attributes = {"scale_factor": 1e-4, "add_offset": 2.0, "sample_rate": 500}
        file.create_dataset("y", data=counts).attrs.update(attributes)
    assert_allclose(ilc.read_signal("log.h5", ["y"], dt=0.002).ravel(), Y, atol=1e-12)
    assert SignalFile.open(Path("log.h5"), columns=["y"]).stated_sample_time() == 0.002
    with pytest.raises(ilc.InputError, match=r"steps by 0\.002"):
        ilc.read_signal("log.h5", ["y"], dt=0.001)
    with h5py.File("log.h5", "a") as file:
        file["y"].attrs["_FillValue"] = counts[7]
    with pytest.raises(ilc.InputError, match=r"row 8.*gap"):
        ilc.read_signal("log.h5", ["y"])


def test_the_json_that_pandas_writes_by_default_is_read():
    table = pd.DataFrame({"t": np.arange(30) / 500, "y": Y})
    table.to_json("log.json")
    assert_array_equal(ilc.read_signal("log.json", dt=0.002).ravel(), Y)
    table[["y"]].drop(4).to_json("log.json")
    with pytest.raises(ilc.InputError, match="a row is missing"):
        ilc.read_signal("log.json")


@pytest.mark.parametrize("first", ['y\n""', "y\n", "y\nabout 0.3", "about 0.3"])
def test_a_lost_first_value_is_reported(first):
    with pytest.warns(UserWarning, match=r"row [12] .*may be a (gap|sample)"):
        assert_array_equal(read(f"{first}\n{ROWS}"), Y)


def test_the_words_of_a_title_are_not_empty_columns():
    for title in ("Measured output", "Log of the output\npos"):
        Path("log.csv").write_text(f"{title}\n{ROWS}")
        file = SignalFile.open(Path("log.csv"), usual_names=("y", "output"))
        assert_array_equal(file.samples().ravel(), Y)
    with pytest.warns(UserWarning, match="its column 'y' is empty"):
        read(f"u y\n{ROWS}")


def test_a_file_that_ends_inside_a_number_is_reported():
    text = "\n".join(f"{y * 1e-5:.4e}" for y in Y)
    assert_allclose(read(text), Y * 1e-5)
    for lost in (1, 4, 6):
        with pytest.warns(UserWarning, match="may be cut short"):
            read(text[:-lost])


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".json"])
def test_a_model_is_written_through_a_link(suffix):
    link, target = Path(f"link{suffix}"), Path(f"target{suffix}")
    link.symlink_to(target)
    deliver(link, encoded_model(link, {"A": np.array([[0.5]])}, 0.1))
    assert link.is_symlink() and read_model(target.read_bytes(), suffix).matrices["A"] == 0.5


def test_a_start_long_before_the_log_is_refused_without_listing_its_samples():
    with pytest.raises(ilc.InputError, match="but the trial needs"):
        ilc.read_signal(LOGS / "ros.csv", dt=0.001, start=0)  # its clock counts from 1970


def test_the_step_of_a_clock_with_a_gap_is_refused_and_a_stopped_clock_has_none():
    with pytest.raises(ilc.InputError, match="row 3, column 't' is empty"):
        SignalFile("f", b"t,y\n0,5\n,2\n0.2,7\n").time_step()
    assert SignalFile("f", b"t,y\n0,5\n0,2\n0,7\n").time_step() is None


@pytest.mark.parametrize("start", [None, 0])
def test_a_gap_in_an_index_under_a_stated_sample_time_is_reported(start):
    with pytest.raises(ilc.InputError, match="row 4, column 'n' is empty"):
        read("# dt = 0.1\nn,y\n0,5\n,2\n2,7\n3,1\n", dt=0.1, start=start)
