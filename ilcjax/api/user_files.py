"""Users' files, for use from Python."""

from pathlib import Path

import numpy as np

from ilcjax.core.aliases import Scalar
from ilcjax.core.errors import InputError, located
from ilcjax.files.models import read_model
from ilcjax.files.reading import read_bytes
from ilcjax.files.signals import SignalFile
from ilcjax.plants import from_file
from ilcjax.plants.base import Plant
from ilcjax.plants.descriptor import descriptor
from ilcjax.plants.state_space import is_zero, require_same_sample_time, state_space


def read_signal(
    path: str | Path,
    columns: list[str | int] | None = None,
    *,
    dt: float | None = None,
    channels: int | None = None,
    sheet: str | None = None,
) -> np.ndarray:
    """Read a signal from a file, as a spreadsheet, a logger or MATLAB saved it.

    In text, the delimiter, the decimal mark, the encoding and any header are recognised. A time
    or index column is checked for missing rows, and left out.

    Args:
        path: A text, .xlsx, .npy, .npz, .mat or .json file.
        columns: The columns to read, by name or by position counted from 0. By default, all but
            those of time and index.
        dt: The sample time, which a time column must then agree with.
        channels: The number of columns expected. It also settles whether "0,5" is one number or
            two.
        sheet: The name of the worksheet, for a workbook with numbers on several.

    Returns:
        The signal, of shape (rows, channels).

    Raises:
        InputError: If the file has a gap, or could be read in more than one way.

    Examples:
        >>> import ilcjax as ilc
        >>> from pathlib import Path
        >>> _ = Path("trial.csv").write_text("time;y\\n0,0;1,5\\n0,1;2,5\\n0,2;2,0\\n")
        >>> ilc.read_signal("trial.csv", dt=0.1).tolist()
        [[1.5], [2.5], [2.0]]
    """
    file = SignalFile.open(Path(path), dt=dt, columns=columns, sheet=sheet)
    return file.samples(channels=channels)


def read_plant(
    path: str | Path,
    *,
    dt: float | None = None,
    continuous: bool | None = None,
    delay: Scalar = 0,
    method: str | None = None,
    prewarp: Scalar | None = None,
) -> Plant:
    """Read a state-space or descriptor plant from a file.

    The file holds the matrices A, B and C, and may hold D, E, x0 and the sample time Ts. With an E
    it needs no C. Their shapes are as for `state_space`, except that a .mat file has time as a
    matrix's last axis.

    Args:
        path: A .mat, .npz or .json file.
        dt: The sample time, if the file has none. A continuous model is sampled at it.
        continuous: Whether the matrices describe dx/dt. A file says so itself by Ts = 0.
        delay: A delay of the input, in samples, as for `state_space`.
        method: How a continuous model is sampled, as for `state_space`: "zoh" or "tustin".
        prewarp: The frequency at which "tustin" is exact, in cycles per unit of time.

    Returns:
        A descriptor plant if the file has an E that is singular, or an E and no output matrix.
        Otherwise a state-space plant.

    Raises:
        InputError: If a matrix is missing, or the file disagrees with `dt` or `continuous`.

    Examples:
        >>> import ilcjax as ilc
        >>> import numpy as np
        >>> np.savez("plant.npz", A=0.5, B=1, C=2, Ts=0.01)
        >>> ilc.read_plant("plant.npz").dt
        0.01
    """
    with located(file=str(path)):
        matrices, sample_time = read_model(read_bytes(Path(path)), Path(path).suffix)
        require_same_sample_time(sample_time, dt)
        whole_state = from_file.has_e(matrices) and not from_file.has_output_matrix(matrices)
        singular = from_file.has_singular_e(matrices)
        if not (whole_state or singular):
            matrices = from_file.explicit(matrices)
        for name in "AB" if "E" in matrices else "ABC":
            if name not in matrices:
                raise InputError("is missing", name)
        evidence = matrices
        if "E" in matrices:
            # A singular model without an output matrix is discrete unless it is said not to be.
            evidence = {} if whole_state and singular else from_file.dynamics(matrices)
            if is_zero(delay):  # a delay needs the output matrix
                matrices = from_file.without_whole_state_output(matrices)
        continuous = from_file.is_continuous(evidence, sample_time, continuous)
        return (descriptor if "E" in matrices else state_space)(
            **matrices,
            dt=sample_time or dt,
            continuous=continuous,
            delay=delay,
            method=method,
            prewarp=prewarp,
        )
