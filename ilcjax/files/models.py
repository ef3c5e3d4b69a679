"""State-space matrices from a model file."""

import io
from typing import NamedTuple

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.arrays.contents import OBJECT
from ilcjax.files.arrays.variables import EXPORT_ADVICE, Variables, as_real, read_variables

_MATRICES = ("A", "B", "C", "D", "E", "x0")


class Model(NamedTuple):
    """`sample_time` is 0 for a continuous model, as in MATLAB, and None if it is not given."""

    matrices: dict[str, np.ndarray]
    sample_time: float | None


def read_model(content: bytes, suffix: str) -> Model:
    suffix = suffix.lower()
    variables = read_variables(io.BytesIO(content), suffix)
    if variables is None:
        raise InputError("is not a .mat, .npz or .json model file")
    scope = _scope(variables)
    matrices = {}
    for name in _MATRICES:
        value = _find(scope, name)
        if value is not None and value.size:
            if not np.isfinite(value).all():
                raise InputError("contains NaN or infinity", name)
            # MATLAB users stack a time-varying matrix along the last axis.
            matrices[name] = (
                np.moveaxis(value, 2, 0) if value.ndim == 3 and suffix == ".mat" else value
            )
    for name in ("InputDelay", "OutputDelay", "ioDelay"):
        if (delay := _find(scope, name)) is not None and delay.any():
            raise InputError(
                "is not read from files; remove it, and set `delay` in the study", name
            )
    time = _find(scope, "Ts")
    time = _find(scope, "dt") if time is None else time
    if time is None or not time.size or (time == -1).all():  # −1 is MATLAB's "unspecified"
        return Model(matrices, None)
    if time.size != 1 or not 0 <= time.item() < np.inf:
        raise InputError("must be one sample time, or 0 for a continuous model", "Ts")
    return Model(matrices, time.item())


def _scope(variables: Variables) -> Variables:
    """The variables of the one struct, or of the top level, that holds the model."""
    wanted = {name.lower() for name in _MATRICES}
    holders: dict[str, set[str]] = {}
    for key in variables:
        holder, _, name = key.rpartition(".")
        if name.lower() in wanted:
            holders.setdefault(holder, set()).add(name.lower())
    whole = [holder for holder, names in holders.items() if {"a", "b"} <= names] or list(holders)
    if not whole:
        if any(value is OBJECT for value in variables.values()):
            raise InputError(EXPORT_ADVICE)
        found = ", ".join(list(variables)[:12]) or "nothing"
        raise InputError(f"holds none of {', '.join(_MATRICES)}; it has {found}")
    if len(whole) > 1:
        places = ", ".join(holder or "the top level" for holder in whole)
        raise InputError(f"holds several models ({places}); save one by itself")
    outer = {key: value for key, value in variables.items() if key.lower() in ("ts", "dt")}
    split = [(*key.rpartition(".")[::2], value) for key, value in variables.items()]
    return outer | {name: value for holder, name, value in split if holder == whole[0]}


def _find(scope: Variables, name: str) -> np.ndarray | None:
    """The variable of this name, or failing that, of this name in another case."""
    keys = [name] if name in scope else [key for key in scope if key.lower() == name.lower()]
    return as_real(scope[keys[0]], keys[0]) if keys and scope[keys[0]] is not None else None
