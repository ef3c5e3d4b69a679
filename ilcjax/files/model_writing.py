"""A discrete state-space model as a file, in the forms that `models` reads."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.writing import atomically, write_json


def require_model_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".mat", ".npz", ".json"):
        raise InputError("must end in .mat, .npz or .json", file=str(path))


def write_model(path: Path, matrices: Mapping[str, np.ndarray], sample_time: float) -> None:
    import scipy.io

    require_model_suffix(path)
    variables = {**matrices, "Ts": np.array(sample_time)}
    if path.suffix.lower() == ".json":
        write_json(path, variables)
        return
    with atomically(path) as file:
        if path.suffix.lower() == ".mat":
            scipy.io.savemat(file, variables)
        else:
            np.savez(file, **variables)  # type: ignore[arg-type]
