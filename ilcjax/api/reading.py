"""Users' files, for use from Python."""

from pathlib import Path

import numpy as np

from ilcjax.errors import InputError, located
from ilcjax.files.models import read_model
from ilcjax.files.reading import read_bytes
from ilcjax.files.signals import SignalFile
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


def read_plant(path: str | Path, *, dt: float | None = None) -> Plant:
    """A state-space or descriptor plant from .mat, .npz or .json. `dt` samples a continuous one."""
    with located(file=str(path)):
        matrices, sample_time = read_model(read_bytes(Path(path)), Path(path).suffix)
        require_same_sample_time(sample_time, dt)
        E = matrices.pop("E", None)
        singular = E is not None and not np.array_equal(E, np.eye(len(np.atleast_2d(E))))
        for name in "AB" if singular else "ABC":
            if name not in matrices:
                raise InputError("is missing", name)
        if singular:
            return descriptor(
                E, matrices["A"], matrices["B"], matrices.get("x0"), dt=sample_time or dt
            )
        return state_space(**matrices, dt=sample_time or dt, continuous=sample_time == 0, delay=0)
