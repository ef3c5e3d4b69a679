"""Imitations of analysers' and simulators' exports, and units beside the numbers."""

import io

import numpy as np
import openpyxl
import pytest
import scipy.io

import ilcjax as ilc
from ilcjax.files.responses import read_response

pytestmark = pytest.mark.filterwarnings("error")

HERTZ = np.array([20.0, 150.0, 900.0, 2500.0])
VALUES = 2 / (1 + 1j * HERTZ / 300) ** 2


def text(header, line, values=VALUES):
    """Return a file with one line for each point, in which `line` names the numbers to write."""
    lines = [header] if header else []
    for n, (f, g) in enumerate(zip(HERTZ, values), 1):
        forms = {"re": g.real, "im": g.imag, "mag": abs(g), "db": 20 * np.log10(abs(g))}
        forms |= {"rad": np.angle(g), "deg": np.angle(g, deg=True), "w": 2 * np.pi * f}
        mixed = f"{f} Hz" if f < 500 else f"{f / 1000} kHz"
        lines.append(line.format(n=n, f=f, mhz=f / 1e6, mixed=mixed, g=g, **forms))
    return "\r\n".join(lines) + "\r\n"


def assert_is_read(content, columns=None, suffix=".csv", values=VALUES):
    content = content.encode() if isinstance(content, str) else content
    found = read_response(content, suffix, None, columns)
    assert found.frequencies == pytest.approx(HERTZ)
    assert found.values.ravel() == pytest.approx(values)
    return found


OLD_BODE = (
    "---Measurement Setup---\nDevice Type: Bode100\nStart Frequency (Hz): 20\n-------\n"
    "Frequency (Hz),TR1: Gain (Real),TR1: Gain (Imag),TR1: Gain (dB),"
    "TR2: Gain (Real),TR2: Gain (Imag),TR2: Gain (Degree)"
)
BODE = (
    'Frequency (Hz);"Trace 1: Gain: Real ";"Trace 1: Gain: Imaginary ";'
    'Trace 1: Gain: Magnitude (dB);"Trace 2: Gain: Real ";"Trace 2: Gain: Imaginary ";'
    "Trace 2: Gain: Phase (°)"
)
DIGILENT = (
    "#Digilent WaveForms Network Analyzer - Bode\n#Start: 20 Hz\n#Amplification: 1 X\n\n"
    "Frequency (Hz),Channel 1 Magnitude (dB),Channel 2 Magnitude (dB),Channel 2 Phase (°)"
)
KEYSIGHT = "#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)"
POLAR = "({db:.14e}dB,{deg:.14e}°)"
LAYOUTS = [
    (OLD_BODE, "{f},{re},{im},{db},{re},{im},{deg}"),
    (BODE, "{f};{re};{im};{db};{re};{im};{deg}"),
    ("Frequency (Hz),TR1: Gain (dB),TR2: Gain (Degree)", "{f},{db},{deg}"),
    ("Frequency (Hz);Trace 1: Gain: Magnitude (dB);Trace 2: Gain: Phase (°)", "{f};{db};{deg}"),
    ("Frequency (MHz);Trace 1: Gain: Magnitude ;Trace 2: Gain: Phase (rad)", "{mhz};{mag};{rad}"),
    (KEYSIGHT, "{n}, {f}, 0.2000, {db}, {deg}"),
    (KEYSIGHT.replace(",", ";"), "{n}; {f}; 0.2000; {db}; {deg}"),
    ("!CSV A.01.01\nBEGIN CH1_DATA\nFreq(Hz),S21(DB),S21(DEG)", "{f},{db},{deg}"),
    (DIGILENT, "{f},0.01,{db},{deg}"),
    (DIGILENT.replace("°", "*"), "{f},0.01,{db},{deg}"),
    (DIGILENT.replace("(dB)", "(X)").replace("°", "deg"), "{f},1.001,{mag},{deg}"),
    ("Freq.\tV(out)", "{f:.14e}\t" + POLAR),
    ("Freq.\tV(n012)/V(in)\nStep Information: R=1K  (Run: 1/1)", "{f:.14e}\t" + POLAR),
    ("Freq.\tV(out)", "{f:.14e}\t{re:.14e},{im:.14e}"),
    ("Freq.,V(out)", "{f}," + POLAR),
    ("Freq.  V(out)", "{f}  " + POLAR),
    ("f,G", "{f},{g}"),
    ("f;G", "{f};{mag} ∠ {deg}°"),
    ("Frequency,Gain,Phase", "{mixed},{db} dB,{deg}°"),
    ("Frequency (kHz);Gain;Phase (deg)", "{mixed};{db}dB;{rad} rad"),
    ("Frequency Gain Phase", "{mixed} {db} dB {deg} deg"),
    ("Frequency,Gain,Phase", "{w},rad/s,{db},dB,{deg},deg"),
    ("Frequency,Unit,Gain,Unit,Phase,Unit", "{f},Hz,{mag},V/V,{deg},deg"),
    ("Frequency,Amplitude,Gain,Phase", "{mixed},200 mVpp,{db} dB,{deg}°"),
    ("", "{deg}°\t{mixed}\t{db} dB"),
]


@pytest.mark.parametrize(("header", "line"), LAYOUTS)
def test_an_export_is_read_without_help(header, line):
    content = text(header, line)
    assert_is_read(content)
    if "∠" not in line:
        assert_is_read(content.encode("cp1252"))
        assert_is_read(content.replace("°", "\ufffd").encode("utf-16"))


def test_units_go_with_decimal_commas_and_workbooks():
    content = text("Frequency;Gain;Phase", "{mixed};{db} dB;{deg}°")
    assert_is_read(content.replace(".", ","))
    book, file = openpyxl.Workbook(), io.BytesIO()
    for line in content.splitlines():
        book.active.append(line.split(";"))
    book.save(file)
    assert_is_read(file.getvalue(), suffix=".xlsx")


TRACES = text("Freq.\tV(out1)\tV(out2)", "{f}\t(0dB,0°)\t" + POLAR)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (TRACES, ["Freq.", "V(out2)"]),
        (TRACES, [0, 2]),
        (TRACES, "V(out2)"),
        (text(OLD_BODE, "{f},1,2,{db},3,4,{deg}"), [0, 3, 6]),
        (text(KEYSIGHT, "{n},{f},0.2,{db},{deg}"), ["Gain", "Phase"]),
        (text(DIGILENT, "{f},-6,{db},{deg}"), [0, 2, 3]),
    ],
)
def test_columns_choose_a_trace(content, columns):
    assert_is_read(content, columns)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TRACES, r"several responses \('V\(out1\)', 'V\(out2\)'\); choose one"),
        (text(OLD_BODE, "{f},1,2,{db},{re},{im},{deg}"), "several responses"),
        (text("f,Input mag,Output mag,Output phase (deg)", "{f},2,{mag},{deg}"), "several resp"),
        (text("f,In amp (Vpp),Out amp (Vpp),Out phase (deg)", "{f},2,{mag},{deg}"), "several resp"),
        (text("Freq.\tV(a)", "Step Information: Run={n}\n{f}\t" + POLAR), "holds 4 runs"),
        (text("f,Gain,Phase", "{mixed},{db} dB,{deg}°").replace("0 Hz", "0"), "row 2.* no unit"),
        (text("f,Gain (dB),Phase", "{f},{mag} %,{deg}°"), "is in %, but that column is in dB"),
        (text("f\tG", "{f}\t({db}dB,{deg})"), "phases without a unit"),
        (text("f\tG", "{f}\t" + POLAR) + "3000\t-40\n", "row 6, column 'G' is empty"),
        (text("f,Gain (dB),Phase (deg)", "{f}k,{db},{deg}"), "holds '20.0k'"),
    ],
)
def test_an_unclear_export_is_refused(content, message):
    with pytest.raises(ilc.InputError, match=message):
        read_response(content.encode(), ".csv")


def test_a_reference_channel_that_is_not_flat_draws_a_warning():
    with pytest.warns(UserWarning, match="not divided by 'Channel 1 Magnitude"):
        assert_is_read(text(DIGILENT, "{f},-6,{db},{deg}"))


def test_a_gap_in_an_unused_form_does_no_harm():
    assert_is_read(text(BODE, "{f};{re};{im};-inf;{re};{im};NaN"))


@pytest.mark.parametrize("columns", [["b.frequency", "b.response"], ["b.response"], ["b"]])
def test_each_struct_has_its_own_unit_sample_time_and_noise(columns):
    file = io.BytesIO()
    a = {"frequency": HERTZ, "FrequencyUnit": "Hz", "response": 1j * HERTZ, "Ts": 1.0, "std": HERTZ}
    b = {"frequency": 2 * np.pi * HERTZ, "FrequencyUnit": "rad/s", "response": VALUES, "Ts": 1e-4}
    scipy.io.savemat(file, {"a": a, "b": b | {"std": 1 / HERTZ}, "c": a})
    found = assert_is_read(file.getvalue(), columns, ".mat")
    assert found.sample_time == 1e-4 and found.deviations.ravel() == pytest.approx(1 / HERTZ)


def test_positions_choose_the_columns_of_a_lone_matrix():
    file = io.BytesIO()
    np.save(file, np.column_stack([VALUES.imag, HERTZ, VALUES.real]))
    with pytest.warns(UserWarning, match="taken as the real and the imaginary part"):
        assert_is_read(file.getvalue(), [1, 2, 0], ".npy")
