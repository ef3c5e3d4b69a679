"""MATLAB's objects, written by mat-io with the properties that MATLAB and Simulink save."""

import sys

import h5py
import numpy as np
import pytest
import scipy.signal

import ilcjax as ilc
from ilcjax.files.responses import read_response

matio = pytest.importorskip("matio")
Opaque = pytest.importorskip("matio.utils.matclass").MatlabOpaque

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DT, NONE = 0.01, np.zeros((0, 0))
U, Y = np.cos(np.arange(12.0))[:, None], np.sin(np.arange(12.0))[:, None]


@pytest.fixture(params=["v7", "v7.3"])
def saved(request, tmp_path):
    def save(**variables):
        matio.save_to_mat(path := tmp_path / "saved.mat", variables, version=request.param)
        return path

    return save


def cells(rows):
    found = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(found.shape):
        entry = rows[i][j]
        found[i, j] = entry if isinstance(entry, Opaque) else np.atleast_2d(entry)
    return found


def struct(**fields):
    found = np.empty((1, 1), [(name, object) for name in fields])
    for name, value in fields.items():
        found[name][0, 0] = value
    return found


def timeseries(data, name="", times=NONE, units="seconds", **own):
    even = {"Start_": 0.0, "Increment_": DT, "Length": 12.0}
    info = Opaque({"Units": units, "Time_": times} | even, "tsdata.timemetadata")
    usual = {"Name": name, "Data_": data, "IsTimeFirst_": True, "TimeInfo": info, "Storage_": NONE}
    return Opaque(usual | own, "timeseries")


def dataset(*signals):
    elements = []
    for name, block, values in signals:
        path = Opaque({"path": cells([[block]])}, "Simulink.SimulationData.BlockPath")
        own = {"Name": name, "BlockPath": path, "Values": values}
        elements.append(Opaque(own, "Simulink.SimulationData.Signal"))
    kind = "Simulink.SimulationData.Storage.RamDatasetStorage"
    storage = Opaque({"any": struct(Elements=cells([elements]))}, kind)
    return Opaque({"any": struct(Storage=storage)}, "Simulink.SimulationData.Dataset")


def system(kind, step, delay=None, unit=NONE, **data):
    delays = {"Input": 0.0, "Output": 0.0} | (delay or {})
    inner = Opaque(data | {"Delay": delays, "Ts": step}, f"ltipack.{kind}data")
    return Opaque({"Data_": inner, "TimeUnit_": unit, "FrequencyUnit_": "Hz"}, kind)


def test_a_timeseries_is_read_in_each_of_its_forms(saved):
    both = np.hstack([U, Y])
    stream = Opaque({"Data": both.T, "IsTimeStorageFirst": False}, "tsdata.StreamingStorage")
    for series in (
        timeseries(both),
        timeseries(both, times=10.0 * np.arange(12), units="milliseconds"),
        timeseries(both.T[:, None], IsTimeFirst_=False),
        timeseries(NONE, times=DT * np.arange(12), Storage_=stream),
    ):
        path = saved(ans=series)
        assert np.array_equal(ilc.read_signal(path, dt=DT), both)
        with pytest.raises(ilc.InputError, match=r"steps by 0\.01, but dt is 0\.02"):
            ilc.read_signal(path, dt=2 * DT)


def test_logged_signals_are_chosen_by_name(saved):
    bus = struct(speed=timeseries(2 * Y))
    logs = dataset(("u", "m/PID", timeseries(U)), ("", "m/Out1", timeseries(Y)), ("b", "m/B", bus))
    data = {"logsout": logs, "simout": timeseries(3 * Y, "position"), "tout": DT * np.arange(12)}
    path = saved(out=Opaque({"Data": struct(**data)}, "Simulink.SimulationOutput"))
    found = ilc.read_signal(path, ["u", "Out1", "speed", "simout", "position"], dt=DT)
    assert np.array_equal(found, np.hstack([U, Y, 2 * Y, 3 * Y, 3 * Y]))


def test_other_objects_do_not_disturb_a_log(saved):
    large = system("ss", 0.5, a=np.eye(20), b=np.eye(20), c=np.eye(20), d=np.eye(20), e=NONE)
    path = saved(sensor=Y, sys=large, odd=Opaque({"Data_": U}, "timeseries"))
    assert np.array_equal(ilc.read_signal(path, dt=DT), Y)


def test_an_object_that_is_not_read_gets_advice(saved, monkeypatch):
    with pytest.raises(ilc.InputError, match="Export"):
        ilc.read_signal(saved(y=timeseries(Y[:5])))  # it has more times than samples
    path = saved(y=timeseries(Y))
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(ilc.InputError, match="Export"):
        ilc.read_signal(path)


def test_a_link_among_the_objects_is_not_followed(tmp_path):
    matio.save_to_mat(path := tmp_path / "y.mat", {"y": timeseries(Y)}, version="v7.3")
    with h5py.File(path, "a") as file:
        file["#refs#/other"] = h5py.ExternalLink("other.h5", "/")
    with pytest.raises(ilc.InputError, match="Export"):
        ilc.read_signal(path)


NUM, DEN = [0.0, 2.0, -1.0, 0.0], np.poly([0.8, 0.3 + 0.4j, 0.3 - 0.4j]).real
ROOTS = {"z": cells([[[0.5, 0]]]), "p": cells([[[0.3 + 0.4j, 0.8, 0.3 - 0.4j]]]), "k": 2.0}
DATA = {
    "ss": dict(zip("abcd", scipy.signal.tf2ss(NUM[1:], DEN))) | {"e": NONE},
    "tf": {"num": cells([[NUM]]), "den": cells([[DEN]])},
    "zpk": ROOTS,
}


def taps(plant):
    return np.asarray(ilc.lift(plant, horizon=6).dense())


@pytest.mark.parametrize("kind", DATA)
def test_a_system_is_a_plant_in_python_and_in_a_study(kind, saved):
    path = saved(sys=system(kind, DT, **DATA[kind]), d=3.0)
    exact = scipy.signal.lfilter(NUM, DEN, np.eye(7)[0])[1:]
    study = path.with_name("s.toml")
    study.write_text('horizon = 6\nlaw = { type = "d", gain = 1 }\nplant.file = "saved.mat"\n')
    for plant in (ilc.read_plant(path), ilc.load_study(study).problem().plant):
        assert plant.dt == DT and taps(plant)[:, 0] == pytest.approx(exact)


def test_a_continuous_matrix_of_transfer_functions_is_sampled(saved):
    data = {"num": cells([[[0, 2.0], [0, 0.0]]]), "den": cells([[[1, 2.0], [1, 1.0]]])}
    found = taps(ilc.read_plant(saved(G=system("tf", 0.0, **data)), dt=DT))
    assert found[0, :2] == pytest.approx([1 - np.exp(-2 * DT), 0])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"G": system("tf", DT, {"Input": 2.0}, **DATA["tf"])}, "G: has a delay"),
        ({"G": system("ss", DT, {"Internal": 0.0}, **DATA["ss"])}, "G: has a delay"),
        ({"G": system("tf", DT, unit="minutes", **DATA["tf"])}, "G: does not count time in sec"),
        ({"G": system("zpk", DT, **ROOTS | {"z": cells([[0.5j]])})}, "G: is complex"),
        ({k: system(k, DT, **DATA[k]) for k in ("ss", "tf")}, r"several models \(ss, tf\)"),
    ],
)
def test_a_system_that_would_be_misread_is_refused(variables, message, saved):
    with pytest.raises(ilc.InputError, match=message):
        ilc.read_plant(saved(**variables))


def test_an_frd_is_a_response_with_its_delay(saved):
    hertz, values = np.array([1.0, 5, 20]), np.array([[[1, 2j, 3]], [[4, 5, 6j]]])
    data = {"Frequency": 2 * np.pi * hertz, "Response": values}
    late = system("frd", DT, {"Output": np.array([0.0, 2])}, **data)
    found = read_response(saved(G=late).read_bytes(), ".mat")
    assert found.frequencies == pytest.approx(hertz) and found.sample_time == DT
    exact = values[:, 0].T * np.exp(-2j * np.pi * DT * np.outer(hertz, [0, 2]))
    assert found.values[..., 0] == pytest.approx(exact)
    content = saved(G=late, H=system("frd", 0.0, **data)).read_bytes()
    with pytest.raises(ilc.InputError, match=r"several frd objects \(G, H\); choose"):
        read_response(content, ".mat")
    found = read_response(content, ".mat", None, ["H"])
    assert found.sample_time is None and np.array_equal(found.values, values.transpose(2, 0, 1))
