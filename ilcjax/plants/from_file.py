"""What the matrices of a model file mean, where the file itself does not say.

A file holds matrices by name. These functions tell whether they are a descriptor system or an
ordinary one, and whether they are continuous or discrete. `read_plant` and study files share them.
"""

import operator
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce

import numpy as np

from ilcjax.core import size_limits
from ilcjax.core.errors import InputError
from ilcjax.plants.descriptor import LinearDescriptor, descriptor
from ilcjax.plants.rational import Rational, from_coefficients
from ilcjax.plants.reduction import eliminated

Matrices = dict[str, np.ndarray]

_EDGE = 1e-7  # a double integrator's poles are computed to about this accuracy, a few times √eps


def has_e(matrices: Matrices) -> bool:
    """Whether there is an E other than the identity."""
    return _differs_from_identity(matrices.get("E"))


def has_singular_e(matrices: Matrices) -> bool:
    """Whether there is an E that is singular, whatever the units of the states."""
    return has_e(matrices) and not eliminated(_square_e(matrices)).pivots.all()


def without_whole_state_output(matrices: Matrices) -> Matrices:
    """Drop a C and D that only say that the output is the state, as MATLAB's `dss` requires."""
    if has_output_matrix(matrices):
        return matrices
    return {name: value for name, value in matrices.items() if name not in ("C", "D")}


def has_output_matrix(matrices: Matrices) -> bool:
    """Whether the output is anything but the whole state."""
    return _differs_from_identity(matrices.get("C")) or bool(np.any(matrices.get("D", 0)))


def explicit(matrices: Matrices) -> Matrices:
    """The same model without E, which must be invertible: A becomes E⁻¹A, and B becomes E⁻¹B."""
    others = {name: value for name, value in matrices.items() if name != "E"}
    if not has_e(matrices):
        return others
    E = _square_e(matrices)
    for name in "AB":
        if name not in others:
            raise InputError("is missing; with an E, the file must hold it too", name)
        value = others[name]
        if value.ndim < 2:
            value = value.reshape(-1, 1)
        if value.shape == (1, len(E)):  # a single input's B, stored as a row
            value = value.T
        if value.shape[-2] != len(E):
            raise InputError(f"has {value.shape[-2]} rows, but E has {len(E)}", name)
        others[name] = np.asarray(eliminated(E).operations) @ value
    return others


def is_continuous(matrices: Matrices, sample_time: float | None, stated: bool | None) -> bool:
    """Whether the model is continuous, from the file's Ts or from what the user `stated`.

    With neither, a model is taken as discrete. If its poles all lie in the left half-plane it may
    well be continuous, so that draws a warning, or an error if the discrete model would be
    unstable.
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
        reason = "the file has no Ts, and its poles suit a continuous model"
        if largest > 1 + _EDGE:
            raise InputError(f"must be given as true or false: {reason}", "continuous")
        warnings.warn(f"{reason}; it was taken as discrete, so set `continuous`", stacklevel=3)
    return False


def dynamics(matrices: Matrices) -> Matrices:
    """The A of a descriptor model's state-space form, if it has one, for `is_continuous`."""
    # What is wrong with the matrices is reported when the plant is lifted.
    with suppress(InputError, KeyError):
        plant = descriptor(matrices["E"], matrices["A"], matrices["B"], continuous=True)
        assert isinstance(plant, LinearDescriptor)
        A = np.asarray(plant.as_given(1, float, None).matrices[0])
        return {"A": A} if A.size else {}
    return {}


def of_factors(
    entries: Sequence[Sequence[tuple[list[np.ndarray], list[np.ndarray]]]],
) -> dict[str, object]:
    """The `num`, and any `den`, of `transfer_function` for the polynomials that a file holds.

    Each entry of the matrix has the factors of its numerator and those of its denominator.
    """
    numerator, denominator = entries[0][0]
    if len(entries) == len(entries[0]) == len(numerator) == len(denominator) == 1:
        return {"num": numerator[0], "den": denominator[0]}

    def product(factors: list[np.ndarray]) -> Rational:
        return reduce(operator.mul, (from_coefficients(one.tolist(), [1.0]) for one in factors))

    return {"num": lambda _: [[product(top) / product(low) for top, low in row] for row in entries]}


def _differs_from_identity(matrix: np.ndarray | None) -> bool:
    if matrix is None:
        return False
    matrix = np.atleast_2d(matrix)
    return not np.array_equal(matrix, np.eye(len(matrix)))


def _square_e(matrices: Matrices) -> np.ndarray:
    E = np.atleast_2d(matrices["E"]).astype(float)
    if E.ndim != 2 or E.shape[0] != E.shape[1]:
        raise InputError(f"has shape {E.shape}, but must be a square matrix", "E")
    size_limits.require_within(len(E), size_limits.ORDER, "the order", "E")
    return E
