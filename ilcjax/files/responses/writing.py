"""Writing a response in a form that `read_response` reads back."""

import io
from pathlib import Path

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.responses.data import Response

_WRITTEN = (".csv", ".tsv", ".txt", ".mat", ".npz")


def require_response_suffix(path: Path) -> None:
    """Refuse a suffix that no response is written with. A pipe or a device has none."""
    if path.suffix and path.suffix.lower() not in _WRITTEN:
        cause = f"cannot be written as {path.suffix}; choose one of {', '.join(_WRITTEN)}"
        raise InputError(cause, file=str(path))


def encoded_response(path: Path, response: Response) -> bytes:
    """Return the content of a response's file, which `read_response` reads back.

    Args:
        path: The file's path. Its suffix chooses the format.
        response: The response, with its deviations. Only an array file keeps the sample time.

    Returns:
        The file's bytes.
    """
    require_response_suffix(path)
    suffix, values, deviations = path.suffix.lower(), response.values, response.deviations
    assert deviations is not None
    file, axis = io.BytesIO(), {"frequency": response.frequencies, "Ts": response.sample_time or 0}
    if suffix == ".npz":
        np.savez(file, response=values, std=deviations, **axis)  # type: ignore[arg-type]
    elif suffix == ".mat":
        import scipy.io

        arrays = {"response": values.transpose(1, 2, 0), "std": deviations.transpose(1, 2, 0)}
        scipy.io.savemat(file, axis | arrays)
    else:
        table = {"Frequency (Hz)": response.frequencies}
        for i, j in np.ndindex(values.shape[1:]):
            channel = f" y{i + 1}/u{j + 1}" if values[0].size > 1 else ""
            parts = {"Real": values.real, "Imag": values.imag, "Std": deviations}
            table |= {name + channel: part[:, i, j] for name, part in parts.items()}
        rows = [table, *(map(repr, row) for row in np.column_stack([*table.values()]).tolist())]
        delimiter = "\t" if suffix == ".tsv" else ","
        file.write("".join(delimiter.join(row) + "\n" for row in rows).encode())
    return file.getvalue()
