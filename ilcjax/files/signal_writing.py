"""A signal as a file, in the format that the file's suffix names."""

import io
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.writing import channel_columns

Encoder = Callable[[io.BytesIO, str, np.ndarray, float | None], object]

# Programs would not open text under these suffixes.
_UNWRITABLE = (
    *(".xls", ".xlsm", ".ods", ".tdm", ".wav", ".bin", ".pkl", ".feather", ".mf4"),
    *(".gz", ".zip", ".nc", ".png", ".pdf"),
)


def require_signal_suffix(path: Path) -> None:
    if path.suffix.lower() in _UNWRITABLE:
        known = ", ".join((".csv", *_ENCODERS))
        raise InputError(
            f"cannot be written as {path.suffix}; choose one of {known}", "", str(path)
        )


def encoded(path: Path, name: str, signal: np.ndarray, dt: float | None) -> bytes:
    """The content for a signal of shape (N, channels). An unknown suffix gets CSV."""
    file = io.BytesIO()
    _ENCODERS.get(path.suffix.lower(), _csv)(file, name, signal, dt)
    return file.getvalue()


def _lines(name: str, signal: np.ndarray, delimiter: str) -> list[str]:
    rows = [list(channel_columns(name, signal)), *(map(repr, row) for row in signal.tolist())]
    return [delimiter.join(row) + "\n" for row in rows]


def _variables(name: str, signal: np.ndarray, dt: float | None) -> dict[str, np.ndarray]:
    return {name: signal} | ({"Ts": np.array(dt)} if dt else {})


def _csv(file: io.BytesIO, name: str, signal: np.ndarray, dt: float | None) -> None:
    file.write("".join(_lines(name, signal, ",")).encode())


def _tsv(file: io.BytesIO, name: str, signal: np.ndarray, dt: float | None) -> None:
    file.write("".join(_lines(name, signal, "\t")).encode())


def _json(file: io.BytesIO, name: str, signal: np.ndarray, dt: float | None) -> None:
    variables = _variables(name, signal[:, 0] if signal.shape[1] == 1 else signal, dt)
    file.write(json.dumps({key: value.tolist() for key, value in variables.items()}).encode())


def _npy(file: io.BytesIO, name: str, signal: np.ndarray, dt: float | None) -> None:
    np.save(file, signal)


def _npz(file: io.BytesIO, name: str, signal: np.ndarray, dt: float | None) -> None:
    np.savez(file, **_variables(name, signal, dt))  # type: ignore[arg-type]


def _mat(file: io.BytesIO, name: str, signal: np.ndarray, dt: float | None) -> None:
    import scipy.io

    scipy.io.savemat(file, _variables(name, signal, dt))


def _hdf5(file: io.BytesIO, name: str, signal: np.ndarray, dt: float | None) -> None:
    import h5py

    with h5py.File(file, "w") as root:
        root.update(_variables(name, signal, dt))


def _xlsx(file: io.BytesIO, name: str, signal: np.ndarray, dt: float | None) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(name)
    for row in (list(channel_columns(name, signal)), *signal.tolist()):
        sheet.append(row)
    book.save(file)


def _parquet(file: io.BytesIO, name: str, signal: np.ndarray, dt: float | None) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    pq.write_table(pa.table(channel_columns(name, signal)), file)


def _tdms(file: io.BytesIO, name: str, signal: np.ndarray, dt: float | None) -> None:
    from nptdms import ChannelObject, TdmsWriter

    waveform = {"wf_increment": dt, "wf_start_offset": 0.0, "wf_samples": len(signal)} if dt else {}
    channels = channel_columns(name, signal).items()
    with TdmsWriter(file) as writer:
        writer.write_segment([ChannelObject("ilcjax", *channel, waveform) for channel in channels])


def _lvm(file: io.BytesIO, name: str, signal: np.ndarray, dt: float | None) -> None:
    count, channels = signal.shape
    general = {"LabVIEW Measurement": "", "Writer_Version": 2, "Reader_Version": 2}
    general |= {"Separator": "Tab", "Decimal_Separator": ".", "X_Columns": "No"}
    when = {"Date": "1904/01/01", "Time": "00:00:00"}  # the format needs them; this is its zero
    each = {"Samples": count, **when, "X_Dimension": "Time", "X0": 0, "Delta_X": dt or 1}
    names, *rows = _lines(name, signal, "\t")
    lines = [
        *(f"{tag}\t{value}\n" for tag, value in (general | when).items()),
        f"***End_of_Header***\t\n\t\nChannels\t{channels}\n",
        *(tag + f"\t{value}" * channels + "\n" for tag, value in each.items()),
        f"***End_of_Header***\t\nX_Value\t{names.rstrip()}\tComment\n",
        *(f"\t{row}" for row in rows),
    ]
    file.write("".join(lines).replace("\n", "\r\n").encode())


_ENCODERS: dict[str, Encoder] = {
    ".tsv": _tsv,
    ".xlsx": _xlsx,
    ".mat": _mat,
    ".npy": _npy,
    ".npz": _npz,
    ".json": _json,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".parquet": _parquet,
    ".tdms": _tdms,
    ".lvm": _lvm,
}
