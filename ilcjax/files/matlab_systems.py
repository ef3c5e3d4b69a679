"""MATLAB's linear systems as the models and the responses that other files hold."""

from typing import NamedTuple

import numpy as np

from ilcjax.core import size_limits
from ilcjax.core.errors import InputError
from ilcjax.files.matlab_objects import System

_CONJUGATE = 1e-9  # two roots are conjugates if they differ by this share of their size at most


class Factors(NamedTuple):
    """A transfer function as real polynomials, in descending powers, which are multiplied."""

    numerator: list[np.ndarray]
    denominator: list[np.ndarray]


def require_plain(system: System) -> None:
    """Refuse a model whose arrays do not say all that it does."""
    system.require_seconds()
    # An internal delay adds inputs and outputs to the matrices, even if it is zero.
    has_internal = np.size(system.delays.get("Internal", ()))
    if has_internal or any(delay.any() for delay in system.delays.values()):
        raise InputError(
            "has a delay, which is not read from files; remove it and set `delay`, "
            "or save absorbDelay(c2d(sys,dt))"
        )


def matrices_of(system: System) -> dict[str, object]:
    """Return the matrices of an `ss`, by their usual names."""
    return {name.upper(): matrix for name, matrix in system.data.items()}


def transfer_of(system: System) -> list[list[Factors]]:
    """Return a `tf` or a `zpk`, with a row for each output and a column for each input."""
    arrays = list(system.data.values())
    shape = arrays[0].shape
    if len(shape) != 2 or not all(shape) or any(array.shape != shape for array in arrays):
        raise InputError("is empty or damaged")
    factors = _of_coefficients if system.kind == "tf" else _of_roots
    for array in arrays:
        for entry in array.flat:
            size_limits.require_within(np.size(entry) - 1, size_limits.ORDER, "the order")
            if not np.isfinite(entry).all():
                raise InputError("contains NaN or infinity")
    rows, columns = map(range, shape)
    return [[factors(*(array[i, j] for array in arrays)) for j in columns] for i in rows]


def _of_coefficients(num: np.ndarray, den: np.ndarray) -> Factors:
    if not (num.size and den.any()):
        raise InputError("has no numerator or no denominator")
    return Factors([_real(num)], [_real(den)])


def _of_roots(zeros: np.ndarray, poles: np.ndarray, gain: np.ndarray) -> Factors:
    """Keep each root or conjugate pair as a factor, since long polynomials lose digits."""
    return Factors([_real(np.ravel(gain)), *_factors(zeros)], [np.ones(1), *_factors(poles)])


def _factors(roots: np.ndarray) -> list[np.ndarray]:
    roots = roots.astype(complex)
    is_real = np.abs(roots.imag) <= _CONJUGATE * np.abs(roots)
    upper, lower = (roots[~is_real & (sign * roots.imag > 0)] for sign in (1, -1))
    are_paired = all(np.isclose(lower, root.conjugate(), _CONJUGATE, 0).any() for root in upper)
    if len(upper) != len(lower) or not are_paired:
        raise InputError("is complex, but a model must be real")
    pairs = [np.array([1, -2 * root.real, abs(root) ** 2]) for root in upper]
    return [np.array([1, -root]) for root in roots[is_real].real] + pairs


def _real(coefficients: np.ndarray) -> np.ndarray:
    if np.iscomplex(coefficients).any():
        raise InputError("is complex, but a model must be real")
    return coefficients.real.astype(float)


def response_of(system: System) -> dict[str, object]:
    """Return an `frd` as the variables of a response's file, with its delays in the values."""
    system.require_seconds()
    omega, values = system.data["Frequency"].ravel(), np.atleast_3d(system.data["Response"])
    if values.ndim != 3 or values.shape[2] != len(omega):
        raise InputError("does not have one value for each frequency")
    shapes = {"Input": (1, -1), "Output": (-1, 1), "IO": values.shape[:2]}
    delays = np.zeros(values.shape[:2])
    for name, delay in system.delays.items():
        if not delay.any():
            continue
        if name not in shapes or system.sample_time is None:
            raise InputError("has a delay that cannot be read; save absorbDelay(sys)")
        try:  # a discrete system counts its delays in samples
            delays += delay.reshape(shapes[name]) * (system.sample_time or 1.0)
        except ValueError:
            raise InputError("has delays that do not suit its size") from None
    values = values * np.exp(-1j * delays[..., None] * omega)
    return {"frequency_hz": omega / (2 * np.pi), "response": values, "Ts": system.sample_time}
