"""Reading and writing the files of state-space models.

A model file is an array file with the variables A, B, C, D, E and x0, any of which the study may
supply instead, and a sample time Ts or dt. The names may be in either letter case, and may lie
inside one struct. A file without A and B may hold one of MATLAB's `ss`, `tf` and `zpk` objects.

That is format 1, which carries no number. A fitted model is written in format 2, which adds the
frequency response that was measured, so that a design can be tested against the data too:

    ilcjax_format           2
    lines_frequency         The frequency points in Hz, rising
    lines_real, lines_imag  The response, of shape (points, outputs, inputs)
    lines_shown             1 where the response stands clear of the noise, and otherwise 0
    lines_std               The standard deviation of each value; older files lack it
    repeated_move           1 if the data were one repeated move, and otherwise absent
"""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from ilcjax.core.errors import InputError, located
from ilcjax.files.array_files import EXPORT_ADVICE, OBJECT, Variables, as_real, read_variables
from ilcjax.files.matlab_objects import System
from ilcjax.files.matlab_systems import Factors, matrices_of, require_plain, transfer_of
from ilcjax.files.writing import plain

_MATRICES = ("A", "B", "C", "D", "E", "x0")
_COMPLEX = (
    "is complex, but a model must be real; give I and Q as two channels, with each matrix M as "
    "[[Re M, −Im M], [Im M, Re M]]"
)
FORMAT, FORMAT_NAME = 2, "ilcjax_format"
_RESPONSE_NAMES = ("lines_frequency", "lines_real", "lines_imag", "lines_shown")
REPEATED_MOVE, _DEVIATIONS = "repeated_move", "lines_std"


class FittedResponse(NamedTuple):
    """The measured frequency response that a model was fitted to.

    Attributes:
        frequencies: The frequency points in Hz, rising.
        values: The complex response, of shape (points, outputs, inputs).
        shown: Whether the response at each point stands clear of the noise.
        repeated_move: Whether the data are one repeated move, which the model may only imitate.
        deviations: The standard deviation of each value, if the file has them.
    """

    frequencies: np.ndarray
    values: np.ndarray
    shown: np.ndarray
    repeated_move: bool = False
    deviations: np.ndarray | None = None


class Model(NamedTuple):
    """The content of a model file.

    Attributes:
        matrices: Those that the file has, by name. A time-varying one has time as its first axis.
        sample_time: 0 for a continuous model, as in MATLAB, and None if the file gives none.
        measured_response: The measured response, if the model was fitted.
        transfer: A transfer function for each output and input, if the file has no matrices.
    """

    matrices: dict[str, np.ndarray]
    sample_time: float | None
    measured_response: FittedResponse | None = None
    transfer: list[list[Factors]] | None = None


def read_model(content: bytes, suffix: str) -> Model:
    """Read a model from a file's content.

    Args:
        content: The file's bytes.
        suffix: The file name's suffix.

    Returns:
        The model. Its matrices are real and finite, but their shapes are not checked here.
    """
    suffix = suffix.lower()
    variables = read_variables(io.BytesIO(content), suffix)
    if variables is None:
        raise InputError("is not a .mat, .npz or .json model file")
    _check_format(variables)
    name = _system_name(variables)
    if name is None:
        return _from_matrices(_scope(variables), suffix)
    system = cast(System, variables[name])
    with located(name):
        require_plain(system)
        if system.kind != "ss":
            return Model({}, system.sample_time, None, transfer_of(system))
        if not system.data["a"].size:
            raise InputError("has no states; save it as a tf")
        return _from_matrices(matrices_of(system) | {"Ts": system.sample_time}, suffix)


def _system_name(variables: Variables) -> str | None:
    """Return the name of the MATLAB object that is the model, or None if matrices are."""
    names = [k for k, v in variables.items() if isinstance(v, System) and v.kind != "frd"]
    plain = {name.lower() for name, value in variables.items() if not isinstance(value, System)}
    if not names or any(f".{k}".endswith(".a") and f"{k[:-1]}b" in plain for k in plain):
        return None
    if len(names) > 1:
        raise InputError(f"holds several models ({', '.join(names[:12])}); save one by itself")
    return names[0]


def _from_matrices(scope: Variables, suffix: str) -> Model:
    matrices = {}
    for name in _MATRICES:
        stored = scope.get(name)
        if isinstance(stored, np.ndarray) and np.iscomplex(stored).any():
            raise InputError(_COMPLEX, name)
        value = _find(scope, name)
        if value is not None and value.size:
            if not np.isfinite(value).all():
                raise InputError("contains NaN or infinity", name)
            # MATLAB users stack a time-varying matrix along the last axis.
            if value.ndim == 3 and suffix == ".mat":
                value = np.moveaxis(value, 2, 0)
            matrices[name] = value
    for name in ("InputDelay", "OutputDelay", "ioDelay"):
        delay = _find(scope, name)
        if delay is not None and delay.any():
            raise InputError(
                "is not read from files; remove it, and set `delay` in the study", name
            )
    response = _fitted_response(scope, matrices)
    time = _find(scope, "Ts")
    if time is None:
        time = _find(scope, "dt")
    if time is None or not time.size or (time == -1).all():  # −1 is MATLAB's "unspecified"
        return Model(matrices, None, response)
    if time.size != 1 or not 0 <= time.item() < np.inf:
        raise InputError("must be one sample time, or 0 for a continuous model", "Ts")
    return Model(matrices, time.item(), response)


def _check_format(variables: Variables) -> None:
    """Refuse a newer format. This comes first, as it may hold the matrices in another way."""
    for key, value in variables.items():
        if key.rpartition(".")[2] != FORMAT_NAME:
            continue
        number = as_real(value, key)
        if number.size != 1 or not (number.item() >= 1 and number.item().is_integer()):
            raise InputError("must be a whole number from 1", key)
        if number.item() > FORMAT:
            raise InputError(
                f"is in format {number.item():g}, but this ilcjax reads model files up to format "
                f"{FORMAT}; upgrade ilcjax"
            )


def _fitted_response(scope: Variables, matrices: dict[str, np.ndarray]) -> FittedResponse | None:
    """Return the measured response that is stored with a fitted model, or None."""
    if FORMAT_NAME not in scope or not any(name in scope for name in _RESPONSE_NAMES):
        return None
    arrays = []
    for name in _RESPONSE_NAMES:
        value = _find(scope, name)
        if value is None or not value.size or not np.isfinite(value).all():
            raise InputError("is missing, or contains NaN or infinity; fit the model again", name)
        arrays.append(value)
    frequencies, real, imaginary, shown = arrays
    frequencies = frequencies.ravel()
    if frequencies[0] < 0 or np.any(np.diff(frequencies) <= 0):
        raise InputError("must rise, and must not be negative", _RESPONSE_NAMES[0])
    # MATLAB drops an array's last axes if their length is 1, so the matrices give the shape.
    states = len(np.atleast_2d(matrices.get("A", 0)))
    outputs, inputs = (np.size(matrices.get(name, 0)) // states for name in "CB")
    shape = (len(frequencies), outputs, inputs)
    sizes = (np.prod(shape), np.prod(shape), len(frequencies))
    for name, value, size in zip(_RESPONSE_NAMES[1:], (real, imaginary, shown), sizes):
        if value.size != size:
            raise InputError(
                f"has {value.size} entries, which does not suit {len(frequencies)} points of a "
                f"{outputs}×{inputs} model; fit it again, or remove the variables lines_…",
                name,
            )
    values = real.reshape(shape) + 1j * imaginary.reshape(shape)
    flag, deviations = _find(scope, REPEATED_MOVE), _find(scope, _DEVIATIONS)
    if deviations is not None:
        if deviations.size != values.size or not np.all((deviations >= 0) & (deviations < np.inf)):
            cause = "needs a finite number for each measured value, and none may be negative"
            raise InputError(f"{cause}; fit the model again", _DEVIATIONS)
        deviations = deviations.reshape(shape)
    is_repeated = flag is not None and bool(flag.any())
    return FittedResponse(frequencies, values, shown.ravel() != 0, is_repeated, deviations)


def _scope(variables: Variables) -> Variables:
    """Return the variables of the one struct, or of the top level, that holds the model.

    A sample time at the top level also applies to a model inside a struct.
    """
    wanted = {name.lower() for name in _MATRICES}
    structs: dict[str, set[str]] = {}
    for key in variables:
        struct, _, name = key.rpartition(".")
        if name.lower() in wanted:
            structs.setdefault(struct, set()).add(name.lower())
    whole = [struct for struct, names in structs.items() if {"a", "b"} <= names] or list(structs)
    if not whole:
        if any(isinstance(value, System) for value in variables.values()):
            raise InputError("holds an frd, which is a frequency response and not a model")
        if any(value is OBJECT for value in variables.values()):
            raise InputError(EXPORT_ADVICE)
        found = ", ".join(list(variables)[:12]) or "nothing"
        raise InputError(f"holds none of {', '.join(_MATRICES)}; it has {found}")
    if len(whole) > 1:
        places = ", ".join(struct or "the top level" for struct in whole)
        raise InputError(f"holds several models ({places}); save one by itself")
    scope = {key: value for key, value in variables.items() if key.lower() in ("ts", "dt")}
    for key, value in variables.items():
        struct, _, name = key.rpartition(".")
        if struct == whole[0]:
            scope[name] = value
    return scope


def _find(scope: Variables, name: str) -> np.ndarray | None:
    """Return the variable of this name, preferably in this letter case, or None."""
    keys = [name] if name in scope else [key for key in scope if key.lower() == name.lower()]
    return as_real(scope[keys[0]], keys[0]) if keys and scope[keys[0]] is not None else None


def require_model_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".mat", ".npz", ".json"):
        raise InputError("must end in .mat, .npz or .json", file=str(path))


def encoded_model(
    path: Path,
    matrices: Mapping[str, np.ndarray],
    sample_time: float,
    response: FittedResponse | None = None,
) -> bytes:
    """Encode a discrete model in a form that `read_model` reads.

    Args:
        path: The file, whose suffix of .mat, .npz or .json chooses the format.
        matrices: The matrices by name.
        sample_time: The sample time in seconds.
        response: The measured response, if the model was fitted.

    Returns:
        The file's bytes.
    """
    import scipy.io

    require_model_suffix(path)
    variables = {**matrices, "Ts": np.array(sample_time)}
    if response is not None:
        values = response.values
        arrays = response.frequencies, values.real, values.imag, response.shown.astype(int)
        variables |= {FORMAT_NAME: np.array(FORMAT), **dict(zip(_RESPONSE_NAMES, arrays))}
        if response.deviations is not None:
            variables[_DEVIATIONS] = response.deviations
        if response.repeated_move:
            variables[REPEATED_MOVE] = np.array(1)
    file = io.BytesIO()
    if path.suffix.lower() == ".json":
        file.write(json.dumps(plain(variables), indent=2).encode() + b"\n")
    elif path.suffix.lower() == ".mat":
        scipy.io.savemat(file, variables)
    else:
        np.savez(file, **variables)  # type: ignore[arg-type]
    return file.getvalue()
