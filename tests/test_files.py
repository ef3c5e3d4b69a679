"""Signals and models, as people save them."""

import contextlib
import json
import pickle

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import A2, B2, C2

import ilcjax as ilc
from ilcjax.files.signals import SignalFile

SIGNAL = [0.5, -1.25, 0.002, 1500.0]
PLAIN = "t,y\n0,0.5\n0.1,-1.25\n0.2,0.002\n0.3,1500\n"
FORMS = {
    "bare": "0.5\n-1.25\n2e-3\n1500",
    "header and time": PLAIN,
    "time without a header": PLAIN[4:],
    "index from pandas": ",0\n0,0.5\n1,-1.25\n2,0.002\n3,1500\n",
    "index and time": "n,time,y\n1,0,0.5\n2,0.1,-1.25\n3,0.2,0.002\n4,0.3,1500\n",
    "title and units": "21 °C\nRate,10\n\ntime,y\nms,µm\n0,0.5\n100,-1.25\n200,0.002\n300,1500\n",
    "comments": "# log\n% t y\n0 0.5 # first\n\n0.1   -1.25\n// note\n0.2 0.002\n0.3 1500\n\n",
    "one row": "0.5,-1.25,0.002,1500,\n",
    "one labelled row": "y;0,5;-1,25;0,002;1500\n",
    "tabs": PLAIN.replace(",", "\t"),
    "semicolons": "sep=;\nZeit [s];Weg [mm]\n0;0,5\n0,1;-1,25\n0,2;0,002\n0,3;1.500,0\n",
    "decimal commas alone": "0,5\n-1,25\n0,002\n1500\n",
    "decimal commas and spaces": "0,0 0,5\n0,1 -1,25\n0,2 0,002\n0,3 1500,0\n",
    "quoted": '"t","y"\n"0","0,5"\n"0,1","-1,25"\n"0,2","0,002"\n"0,3","1500"\n',
    "spaced thousands": "t;y\n0;0,5\n0,1;-1,25\n0,2;0,002\n0,3;1\xa0500\n",
    "fortran": " 5.0D-01\n-1.25d+00\n 2.0D-03\n+1.5D3\n",
    "unicode minus": PLAIN.replace("-", "−"),
    "old mac": PLAIN.replace("\n", "\r"),
    "empty rows and columns": ",t,y,\n,0,0.5,\n,0.1,-1.25,\n,0.2,0.002,\n,0.3,1500,\n,,,\n",
    "notes column": "t,y,note\n0,0.5,start\n0.1,-1.25,\n0.2,0.002,\n0.3,1500,end\n",
    "units in a spaced header": "time (s)  y (m)\n" + PLAIN[4:].replace(",", "  "),
}


def read(content, lengths=(4,), channels=1, **options):
    content = content.encode() if isinstance(content, str) else content
    return SignalFile("f", content, 0.1, **options).samples(lengths, channels)


@pytest.mark.parametrize("name", FORMS)
def test_text_forms(name):
    assert read(FORMS[name]).ravel().tolist() == SIGNAL


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(encoding):
    assert (
        read(FORMS["title and units"].replace("\n", "\r\n").encode(encoding)).ravel().tolist()
        == SIGNAL
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("-1.25", ""), "row 3, column 'y' is empty"),
        (PLAIN.replace("0.5", "NaN"), "row 2, column 'y' is NaN"),
        ("#N/A\n1\n2\n3\n4\n", "row 1.* is #N/A"),
        (PLAIN.replace("0.002", "0.0o2"), "row 4.*'0.0o2'"),
        ("1\n2\n\n4\n", "row 3 is blank and may be a gap"),
        ("1,,3,4,5\n", "row 1, column 2 holds no number"),
        (PLAIN.replace("0.3,", "0.4,"), "row 5: the time column jumps from 0.2 to 0.4"),
        ("t,y\n0,1\n0.02,1\n0.04,1\n0.06,1\n", "steps by 0.02, but dt is 0.1"),
        ("t;y\n0;1,234\n0.1;2,345\n", "wrong length: 2 rows"),
        ("1,234\n7,345\n3,456\n4,567\n", "row 1 is ambiguous.*thousands"),
        ("0,5\n1,5\n2,7\n3,1\n", "row 1 is ambiguous.*two columns"),
        ("y\n0,5\n1.5\n2,5\n3,5\n", "row 2|row 3"),
        ("a,b\n5,2\n1,4\n7,1\n2,2\n", "has 2 signal columns .a, b.*`columns`"),
        ("t,y\n0,\n0.1,\n0.2,\n0.3,\n", "only its time column"),
        ("y\n1.5V\n2\n3\n4\n", "row 2.*'1.5V'"),
        ("", "holds no numbers"),
    ],
)
def test_gaps_and_ambiguities_name_the_cause_and_the_row(text, message):
    with pytest.raises(ilc.InputError, match=message):
        read(text)


def test_a_blank_line_that_could_be_a_gap_is_skipped_with_a_warning():
    with pytest.warns(UserWarning, match="row 3 is blank and may be a gap"):
        assert read("5\n2\n\n4\n1\n", (4, 5)).ravel().tolist() == [5, 2, 4, 1]


def test_choosing_columns():
    text = "t,u,y (mm)\n0,1,5\n0.1,3,6\n"
    assert read(text, (2,), 2, columns=["y", "u"]).tolist() == [[5, 1], [6, 3]]
    assert read(text, (2,), columns=[2]).tolist() == [[5], [6]]
    assert read(text, (2,), usual_names=("u",)).tolist() == [[1], [3]]
    with pytest.raises(ilc.InputError, match="columns count from 0, so 0 is the time column"):
        read(text, (2,), columns=[0])


def test_binary_signal_files(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Trial 3"], [], ["time", "y"], *zip(0.1 * np.arange(4), SIGNAL)]:
        book.active.append(row)
    book.create_sheet("Notes").append(["none"])
    book.save(tmp_path / "y.xlsx")
    np.save(tmp_path / "y.npy", SIGNAL)
    scipy.io.savemat(tmp_path / "y.mat", {"log": {"t": 0.1 * np.arange(4), "y": SIGNAL, "Ts": 0.1}})
    scipy.io.savemat(tmp_path / "row.mat", {"y": np.array([SIGNAL])})
    for path in tmp_path.iterdir():
        assert ilc.read_signal(path, dt=0.1).ravel().tolist() == SIGNAL


cells = st.sampled_from(
    ["1", "-2.5", "0,5", "1e3", "1D-2", "", "t", "nan", "#", '"', "1.2.3", "9" * 400]
)
tables = st.lists(st.one_of(cells, st.sampled_from(",;\t \n\n|"))).map("".join)


@pytest.mark.filterwarnings("ignore:f. ")
@settings(max_examples=1500)
@given(
    st.one_of(st.binary(), st.text().map(lambda text: text.encode("utf-8", "ignore")), tables),
    st.sampled_from([None, 1, 2]),
)
def test_any_content_gives_finite_numbers_or_our_error(content, channels):
    with contextlib.suppress(ilc.InputError):
        signal = read(content, (), channels)
        assert np.isfinite(signal).all() and signal.shape[1] == (channels or signal.shape[1])


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=9),
    st.sampled_from([",.", ";,", "\t,", " ."]),
)
def test_what_is_written_is_read_back(values, marks):
    rows = [f"{0.1 * n:.1f}~{value:.17e}" for n, value in enumerate(values)]
    text = "\n".join(rows).replace(".", marks[1]).replace("~", marks[0])
    assert read(text, (len(values),)).ravel().tolist() == values


def save_v73(path, fields):
    with h5py.File(path, "w", userblock_size=512) as file:
        struct = file.create_group("sys")
        for name, value in fields.items():
            if scipy.sparse.issparse(value):
                node = struct.create_group(name)
                node.update({"data": value.data, "ir": value.indices, "jc": value.indptr})
                node.attrs["MATLAB_sparse"] = value.shape[0]
            else:
                node = struct.create_dataset(name, data=np.atleast_2d(value).T)
            node.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def test_model_files(tmp_path):
    odd = {
        "a": scipy.sparse.csc_array(A2),
        "b": B2,
        "c": C2.astype(np.int8),
        "d": np.float32(0),
        "Ts": 0.02,
    }
    scipy.io.savemat(tmp_path / "flat.mat", odd)
    scipy.io.savemat(tmp_path / "struct.mat", {"sys": odd})
    save_v73(tmp_path / "v73.mat", odd)
    np.savez(tmp_path / "m.npz", A=A2, B=B2.ravel(), C=C2.ravel(), dt=0.02)
    (tmp_path / "m.json").write_text(
        json.dumps({"A": A2.tolist(), "B": [0, 0.02], "C": [0, 1], "D": 0, "Ts": 0.02})
    )
    for path in tmp_path.iterdir():
        plant = ilc.read_plant(path)
        found = plant.realise(1, float, None).matrices
        assert plant.dt == 0.02 and all(
            np.array_equal(*pair) for pair in zip(found, (A2, B2, C2, [[0]]))
        )


def test_a_matlab_object_is_told_how_to_export_and_nothing_is_unpickled(tmp_path):
    system = scipy.io.matlab.MatlabObject(np.array([[(1,)]], [("Data_", "O")]), "ss")
    scipy.io.savemat(tmp_path / "sys.mat", {"sys": system})
    with pytest.raises(ilc.InputError, match=r"ssdata\(sys\)"):
        ilc.read_plant(tmp_path / "sys.mat")
    np.savez(tmp_path / "m.npz", A=np.array([{}], object))
    (tmp_path / "p.npy").write_bytes(pickle.dumps([1.0, 2.0]))
    with pytest.raises(ilc.InputError, match="pickled data is never loaded"):
        ilc.read_plant(tmp_path / "m.npz")
    with pytest.raises(ilc.InputError, match="is not text"):
        ilc.read_signal(tmp_path / "p.npy")


@pytest.mark.parametrize("name", ["m.mat", "M.MAT"])
def test_matlab_stacks_a_time_varying_matrix_along_its_last_axis(tmp_path, name):
    A = np.arange(8.0).reshape(2, 2, 2)
    scipy.io.savemat(tmp_path / name, {"A": A, "B": B2, "C": C2}, appendmat=False)
    assert np.array_equal(ilc.read_plant(tmp_path / name).A[1], A[:, :, 1])


def test_a_model_files_sample_time_is_the_default_and_must_agree(tmp_path):
    np.savez(tmp_path / "m.npz", A=A2, B=B2, Ts=0.02)
    text = 'horizon = 9\n[plant]\ntype = "state-space"\nfile = "m.npz"\nC = [0, 1]\n'
    text += '[law]\ntype = "d"\ngain = 1\n'
    (tmp_path / "s.toml").write_text(text)
    assert ilc.load_study(tmp_path / "s.toml").problem().dt == 0.02
    (tmp_path / "s.toml").write_text("dt = 0.05\n" + text)
    with pytest.raises(ilc.InputError, match=r"Ts is 0\.02, but dt is 0\.05"):
        ilc.load_study(tmp_path / "s.toml")
