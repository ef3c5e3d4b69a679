"""A frequency response, and the checks that it passes whatever its source."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ilcjax.core.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Response:
    """A frequency response.

    Attributes:
        frequencies: The frequency points in Hz, rising.
        values: The complex response, of shape (points, outputs, inputs).
        sample_time: In seconds, if the file states one.
        deviations: The standard deviation of each complex value, if the file states it or a
            coherence. It has the shape of `values`.
    """

    frequencies: np.ndarray
    values: np.ndarray
    sample_time: float | None
    deviations: np.ndarray | None = None


def checked_response(
    frequencies: np.ndarray,
    values: np.ndarray,
    sample_time: float | None,
    rows: Sequence[int] | None = None,
    deviations: np.ndarray | None = None,
) -> Response:
    """Sort a response by frequency, and drop points that are exact repeats.

    Args:
        frequencies: The frequency points in Hz, in any order.
        values: The response, of shape (points, outputs, inputs).
        sample_time: The sample time, if there is one.
        rows: Each point's row number in its table, for messages.
        deviations: Those of the values, if they are known.

    Returns:
        The response, with strictly rising frequencies.

    Raises:
        InputError: If a number is not finite, a frequency is negative, or one has two values.
    """

    def place(point: int) -> str:
        return f"row {rows[point]}" if rows else f"frequency point {point + 1}"

    finite = np.isfinite(frequencies) & np.isfinite(values).all((1, 2))
    if not finite.all():
        raise InputError(f"{place(int(np.argmin(finite)))} holds NaN or infinity; remove it")
    if np.any(frequencies < 0):
        point = int(np.argmax(frequencies < 0))
        raise InputError(f"{place(point)} has a negative frequency; keep only the positive half")
    order = np.argsort(frequencies, kind="stable")
    repeats = np.flatnonzero(np.diff(frequencies[order]) == 0)
    for first, second in zip(order[repeats], order[repeats + 1]):
        if not np.array_equal(values[first], values[second]):
            raise InputError(
                f"{place(second)} repeats the frequency of {place(first)}, "
                f"{frequencies[first]:g} Hz, with another value; keep one, or their mean"
            )
    order = np.delete(order, repeats)
    deviations = None if deviations is None else deviations[order]
    return Response(frequencies[order], values[order].astype(complex), sample_time, deviations)


def frequency_first(values: np.ndarray, points: int, frequency_last: bool, name: str) -> np.ndarray:
    """Put the frequency axis of a response first.

    Args:
        values: A vector, or an array of three axes with frequency as the first or the last.
        points: The number of frequency points.
        frequency_last: Whether to take the last axis, as MATLAB does, if both have that length.
        name: The array's name, for the message if its shape does not fit.

    Returns:
        The response, of shape (points, outputs, inputs).
    """
    if values.size == points and points in values.shape:
        return values.reshape(points, 1, 1)
    if values.ndim == 3 and values.shape[2] == points and (frequency_last or len(values) != points):
        return values.transpose(2, 0, 1)
    if values.ndim == 3 and len(values) == points:
        return values
    raise InputError(
        f"has shape {values.shape}, but with {points} frequencies it must be "
        f"(outputs, inputs, {points}) or ({points}, outputs, inputs)",
        name,
    )
