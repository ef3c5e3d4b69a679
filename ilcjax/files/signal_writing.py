"""Encoding a signal in the format that a file name's suffix asks for.

Tables and TDMS get a column `u`, or `u1`, `u2`, … for several channels, and no time column. Array
files get one array. The sample time is stored as `Ts` in .mat, .npz, .json and HDF5 files, and as
the waveform's increment in LabVIEW's formats. `signals` reads all of them back.
"""

import io
import json
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.array_files import read_variables
from ilcjax.files.signals import SignalFile
from ilcjax.files.writing import channel_columns

Encoder = Callable[[io.BytesIO, str, np.ndarray, float | None], object]

# These do not fall back on CSV, as the programs that open them would not accept text.
_UNWRITABLE = (
    *(".xls", ".xlsm", ".ods", ".tdm", ".wav", ".bin", ".pkl", ".feather", ".mf4"),
    *(".gz", ".zip", ".nc", ".png", ".pdf"),
)
_WITH_VARIABLES = (".mat", ".npz", ".json", ".h5", ".hdf5")


def require_signal_suffix(path: Path) -> None:
    """Refuse the suffix of a binary format that cannot be written."""
    if path.suffix.lower() in _UNWRITABLE:
        known = ", ".join((".csv", *_ENCODERS))
        raise InputError(
            f"cannot be written as {path.suffix}; choose one of {known}", "", str(path)
        )


def require_replaceable(named: Path, signals: Mapping[Path, np.ndarray], name: str) -> None:
    """Refuse to replace a numbered file, which the user did not name, unless an earlier run's.

    Args:
        named: The path that the user gave.
        signals: The signals to be written, by their paths.
        name: Their name, as in `encoded`.
    """
    for path, signal in signals.items():
        if path != named and os.path.lexists(path) and not _holds_only(path, name, signal):
            cause = f"is in the way, and is not an earlier input from {named.name}"
            raise InputError(f"{cause}; move it, or choose another name", file=str(path))


def _holds_only(path: Path, name: str, signal: np.ndarray) -> bool:
    """Return whether a file has just the columns that `encoded` would give this signal."""
    suffix = path.suffix.lower()
    if not path.is_file():
        return False
    try:
        with warnings.catch_warnings(action="ignore"):
            log = SignalFile.open(path).log((), signal.shape[1])
            if suffix in _WITH_VARIABLES:
                variables = read_variables(io.BytesIO(path.read_bytes()), suffix) or {}
                return set(variables) - {"Ts"} == {name}
    except InputError:
        return False
    if suffix not in _ENCODERS:  # CSV has no date in it, so every byte can be compared
        return path.read_bytes() == encoded(path, name, log.values, None)
    if suffix == ".npy":  # which has no names
        return log.values.shape == signal.shape
    return log.names == list(channel_columns(name, signal)) and not log.unused


def encoded(path: Path, name: str, signal: np.ndarray, dt: float | None) -> bytes:
    """Return the content of a signal's file.

    Args:
        path: The file's path. Its suffix chooses the format, and an unknown suffix gets CSV.
        name: The signal's name, for the heading or the variable.
        signal: The samples, of shape (N, channels).
        dt: The sample time, if there is one.

    Returns:
        The file's bytes.
    """
    file = io.BytesIO()
    _ENCODERS.get(path.suffix.lower(), _csv)(file, name, signal, dt)
    return file.getvalue()


def _lines(name: str, signal: np.ndarray, delimiter: str) -> list[str]:
    """Return the header and a line for each sample, with every digit of the numbers."""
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
    """Write LabVIEW's text format, as one segment without a time column."""
    count, channels = signal.shape
    general = {"LabVIEW Measurement": "", "Writer_Version": 2, "Reader_Version": 2}
    general |= {"Separator": "Tab", "Decimal_Separator": ".", "X_Columns": "No"}
    when = {"Date": "1904/01/01", "Time": "00:00:00"}  # required, so LabVIEW's epoch is given
    per_channel = {"Samples": count, **when, "X_Dimension": "Time", "X0": 0, "Delta_X": dt or 1}
    names, *rows = _lines(name, signal, "\t")
    lines = [
        *(f"{tag}\t{value}\n" for tag, value in (general | when).items()),
        f"***End_of_Header***\t\n\t\nChannels\t{channels}\n",
        *(tag + f"\t{value}" * channels + "\n" for tag, value in per_channel.items()),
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
