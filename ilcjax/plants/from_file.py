"""What the matrices of a model file mean, where the file itself does not say."""

import warnings

import numpy as np

from ilcjax.core.errors import InputError

Matrices = dict[str, np.ndarray]

_LARGEST_CONDITION = 1e12  # of an E that counts as invertible
_EDGE = 1e-7  # a double integrator's poles are computed to about this accuracy


def is_descriptor(matrices: Matrices) -> bool:
    """Whether there is an E other than the identity, and the output is the whole state."""
    return _differs_from_identity(matrices.get("E")) and not has_output_matrix(matrices)


def has_output_matrix(matrices: Matrices) -> bool:
    """Whether the output is anything but the whole state."""
    return _differs_from_identity(matrices.get("C")) or bool(np.any(matrices.get("D", 0)))


def explicit(matrices: Matrices) -> Matrices:
    """The same model without E, which must be invertible: A becomes E⁻¹A, and B becomes E⁻¹B."""
    others = {name: value for name, value in matrices.items() if name != "E"}
    if not _differs_from_identity(matrices.get("E")):
        return others
    E = np.atleast_2d(matrices["E"])
    if E.ndim != 2 or E.shape[0] != E.shape[1]:
        raise InputError(f"has shape {E.shape}, but must be a square matrix", "E")
    if _is_singular(E):
        cause = (
            'is singular, so the type is "descriptor", whose output is the whole state: '
            "the file must then hold no C or D"
        )
        raise InputError(cause, "E")
    for name in "AB":
        if name not in others:
            raise InputError("is missing; with an E, the file must hold it too", name)
        value = others[name].reshape(-1, 1) if others[name].ndim < 2 else others[name]
        value = value.T if value.shape == (1, len(E)) else value
        if value.shape[-2] != len(E):
            raise InputError(f"has {value.shape[-2]} rows, but E has {len(E)}", name)
        others[name] = np.linalg.solve(E, value)
    return others


def is_continuous(matrices: Matrices, sample_time: float | None, stated: bool | None) -> bool:
    """From the file's Ts, or from what the user `stated`.

    With neither, a model is taken as discrete. If its poles all lie in the left half-plane, that is
    doubtful and draws a warning, or an error if it would also make the model unstable.
    """
    if sample_time is not None:
        if stated not in (None, sample_time == 0):
            cause = f"disagrees with the file, whose sample time Ts is {sample_time:g}"
            raise InputError(cause, "continuous")
        return sample_time == 0
    A = np.atleast_2d(matrices.get("A", np.ones(1)))
    if stated is not None or A.ndim != 2 or A.shape[0] != A.shape[1]:
        return bool(stated)
    poles = np.linalg.eigvals(A)
    largest = np.abs(poles).max()
    if poles.real.max() <= _EDGE * largest:
        doubt = "the file has no Ts, and its poles suit a continuous model"
        if largest > 1 + _EDGE:
            raise InputError(f"must be given as true or false: {doubt}", "continuous")
        warnings.warn(f"{doubt}; it was taken as discrete, so set `continuous`", stacklevel=3)
    return False


def require_discrete(matrices: Matrices, sample_time: float | None, stated: bool | None) -> None:
    """Refuse a descriptor model that is continuous."""
    solvable = "E" in matrices and matrices["E"].ndim == 2 and not _is_singular(matrices["E"])
    known = explicit(matrices) if solvable and {"A", "B"} <= set(matrices) else {}
    if is_continuous(known, sample_time, stated):
        raise InputError("a descriptor plant must be discrete, and this model is continuous")


def _differs_from_identity(matrix: np.ndarray | None) -> bool:
    if matrix is None:
        return False
    matrix = np.atleast_2d(matrix)
    return not np.array_equal(matrix, np.eye(len(matrix)))


def _is_singular(E: np.ndarray) -> bool:
    """Rows and columns are scaled first, so the units of equations and states do not matter."""
    for axis in (1, 0):
        sizes = np.abs(E).max(axis, keepdims=True)
        E = E / np.where(sizes > 0, sizes, 1)
    values = np.linalg.svd(E, compute_uv=False)
    return bool(values[-1] * _LARGEST_CONDITION <= values[0])
