"""Users' files, for use from Python."""

from pathlib import Path

import numpy as np

from ilcjax.core.errors import InputError, located
from ilcjax.files.models import read_model
from ilcjax.files.reading import read_bytes
from ilcjax.files.signals import SignalFile
from ilcjax.plants import from_file
from ilcjax.plants.base import Plant
from ilcjax.plants.descriptor import descriptor
from ilcjax.plants.state_space import require_same_sample_time, state_space


def read_signal(
    path: str | Path,
    columns: list[str | int] | None = None,
    *,
    dt: float | None = None,
    channels: int | None = None,
    sheet: str | None = None,
) -> np.ndarray:
    """A signal of shape (rows, channels) from text, .xlsx, .npy, .npz or .mat.

    A time or index column is left out, and checked against `dt` if that is given. `columns` holds
    names, or positions counted from 0.
    """
    return SignalFile.open(Path(path), dt=dt, columns=columns, sheet=sheet).samples(
        channels=channels
    )


def read_plant(
    path: str | Path, *, dt: float | None = None, continuous: bool | None = None
) -> Plant:
    """A state-space or descriptor plant from .mat, .npz or .json.

    Args:
        path: The file.
        dt: The sample time, if the file has none. A continuous model is sampled at it.
        continuous: Whether the matrices describe dx/dt. A file says so itself by Ts = 0.

    Returns:
        A descriptor plant if the file has an E and no output matrix, or else a state-space plant.
    """
    with located(file=str(path)):
        matrices, sample_time = read_model(read_bytes(Path(path)), Path(path).suffix)
        require_same_sample_time(sample_time, dt)
        sampled_here = (continuous or sample_time == 0) and "C" in matrices
        whole_state = from_file.is_descriptor(matrices) and not sampled_here
        matrices = matrices if whole_state else from_file.explicit(matrices)
        for name in "AB" if whole_state else "ABC":
            if name not in matrices:
                raise InputError("is missing", name)
        if whole_state:
            from_file.require_discrete(matrices, sample_time, continuous)
            E, A, B = (matrices[name] for name in "EAB")
            return descriptor(E, A, B, matrices.get("x0"), dt=sample_time or dt)
        continuous = from_file.is_continuous(matrices, sample_time, continuous)
        return state_space(**matrices, dt=sample_time or dt, continuous=continuous, delay=0)
