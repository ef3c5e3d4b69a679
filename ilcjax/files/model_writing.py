"""A discrete state-space model as a file, in the forms that `models` reads."""

import io
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.models import FORMAT, FORMAT_NAME, LINE_NAMES, REPEATED_MOVE, FittedLines
from ilcjax.files.writing import deliver, plain


def require_model_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".mat", ".npz", ".json"):
        raise InputError("must end in .mat, .npz or .json", file=str(path))


def write_model(
    path: Path,
    matrices: Mapping[str, np.ndarray],
    sample_time: float,
    lines: FittedLines | None = None,
) -> None:
    import scipy.io

    require_model_suffix(path)
    variables = {**matrices, "Ts": np.array(sample_time)}
    if lines is not None:
        arrays = lines.frequencies, lines.values.real, lines.values.imag, lines.shown.astype(int)
        variables |= {FORMAT_NAME: np.array(FORMAT), **dict(zip(LINE_NAMES, arrays))}
        if lines.repeated_move:
            variables[REPEATED_MOVE] = np.array(1)
    file = io.BytesIO()
    if path.suffix.lower() == ".json":
        file.write(json.dumps(plain(variables), indent=2).encode() + b"\n")
    elif path.suffix.lower() == ".mat":
        scipy.io.savemat(file, variables)
    else:
        np.savez(file, **variables)  # type: ignore[arg-type]
    deliver(path, file.getvalue())
