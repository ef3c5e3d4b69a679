"""The data of a measured plant: its response, its controller, and the cached fits to them.

These are NumPy arrays that JAX never traces. They compare by content, so a response that a sweep
builds many times is fitted only once. The fitting code is imported late, as SciPy is slow to
import.
"""

import dataclasses
import hashlib
from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, cast

import numpy as np
from jax import Array

from ilcjax.core import size_limits
from ilcjax.core.activity import doing
from ilcjax.plants.weights import DataBand, Table, TableChoice, smoothed

if TYPE_CHECKING:
    from ilcjax.fitting import Fit


# In each cache: a plant and a model for each of the most cases that a study may have. A command
# goes through them in turn, so with any fewer it would fit every one again each time.
KEPT_FITS = 2 * size_limits.STRUCTURES


class _ByContent:
    """A dataclass of arrays that is compared and hashed by their content."""

    @cached_property
    def _digest(self) -> str:
        values = [getattr(self, field.name) for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        arrays = [np.asarray(value) for value in values if value is not None]
        content = b"".join(repr(array.shape).encode() + array.tobytes() for array in arrays)
        return hashlib.sha256(content).hexdigest()

    def __repr__(self) -> str:  # it is part of a kernel's fingerprint
        return f"{type(self).__name__}({self._digest})"

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self._digest)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FrequencyData(_ByContent):
    """A measured frequency response.

    Attributes:
        frequencies: Rising, of shape (points,).
        values: Complex, of shape (points, outputs, inputs).
        deviations: The standard deviation of each value, if it is known.
    """

    frequencies: np.ndarray
    values: np.ndarray
    deviations: np.ndarray | None = None

    def deviations_of(self, left: np.ndarray, right: np.ndarray) -> np.ndarray | None:
        """Those of left·values·right, if the channels' errors are independent."""
        if self.deviations is None:
            return None
        return np.sqrt(np.abs(left) ** 2 @ self.deviations**2 @ np.abs(right) ** 2)

    def sensitivity(self) -> "FrequencyData":
        """(I + L)⁻¹, for an open loop L."""
        S = np.linalg.inv(np.eye(self.values.shape[1]) + self.values)
        return FrequencyData(self.frequencies, S, self.deviations_of(S, S))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SampledController(_ByContent):
    """K(z) = (C·(zI − A)⁻¹·B + D + Σ polynomial[k − 1]·zᵏ) / z^delay."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    polynomial: np.ndarray
    delay: int

    @property
    def lead(self) -> int:
        """By how many samples it is non-causal, apart from its delay."""
        return len(self.polynomial)

    def response(self, angles: np.ndarray) -> np.ndarray:
        """K at z = exp(j·angles), as (points, inputs, outputs). It is infinite at a pole z = 1."""
        A, z = self.A, np.exp(1j * angles)[:, None, None]
        at_pole = (z == 1) & np.isclose(np.linalg.eigvals(A), 1).any()
        pencils = np.where(at_pole, np.eye(len(A)), z * np.eye(len(A)) - A)
        response = self.C @ np.linalg.solve(pencils, self.B[None]) + self.D
        response += sum(term * z**power for power, term in enumerate(self.polynomial, 1))
        return np.where(at_pole, np.inf, response / z**self.delay)

    def proper(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The matrices of K(z)/z^lead. Its first states are a shift register of past errors."""
        length, errors = self.lead + self.delay, self.B.shape[1]
        stored = length * errors
        # Row k picks e(n − k) from the vector of e(n) and the stored errors.
        earlier = np.eye(stored + errors).reshape(length + 1, errors, -1)
        direct = self.D @ earlier[length]
        for power, term in enumerate(self.polynomial, 1):
            direct = direct + term @ earlier[length - power]
        fed = np.vstack([np.eye(stored, stored + errors), self.B @ earlier[length]])
        A = np.hstack([fed[:, errors:], np.vstack([np.zeros((stored, len(self.A))), self.A])])
        return A, fed[:, :errors], np.hstack([direct[:, errors:], self.C]), direct[:, :errors]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModelWithData(_ByContent):
    """A fitted model's matrices and sample time, and the response that it was fitted to.

    `shown` says which points stand clear of the noise. The `deviations` are stated ones if it is
    None, and otherwise the fit's own estimate, which older model files lack.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dt: float
    frequencies: np.ndarray
    values: np.ndarray
    deviations: np.ndarray | None
    shown: np.ndarray | None = None


@lru_cache(KEPT_FITS)
def band_around(data: ModelWithData) -> DataBand:
    """The error band that the data leave around the model."""
    from ilcjax.fitting.band import error_band
    from ilcjax.fitting.estimate import Fit, of_response

    fit = Fit(data.A, data.B, data.C, data.D, data.dt, np.nan, 0)
    deviations, shown = data.deviations, data.shown
    if deviations is None or shown is None:
        estimate = of_response(fit, data.frequencies, data.values, deviations)
        deviations, shown = np.sqrt(estimate.variances), estimate.shown if shown is None else shown
    hertz, sizes, is_relative = error_band(fit, data.frequencies, data.values, deviations, shown)
    return DataBand(smoothed(hertz, sizes, data.dt), is_relative)


def measured_band(data: FrequencyData, fit: "Fit") -> DataBand:
    """The error band around the model that stands for a measured response."""
    matrices = fit.A, fit.B, fit.C, fit.D
    return band_around(
        ModelWithData(*matrices, fit.dt, data.frequencies, data.values, data.deviations)
    )


def chosen_band(bands: Mapping[int, DataBand], position: Array) -> DataBand:
    """The band at a traced position, of plants with the same channels."""
    tables = tuple(cast(Table, band.weight) for band in bands.values())
    first = next(iter(bands.values()))
    if any(band.is_relative != first.is_relative for band in bands.values()):
        raise TypeError("the plants differ in the kind of their bands")
    return dataclasses.replace(first, weight=TableChoice(tables, tuple(bands), position))


@lru_cache(KEPT_FITS)
@doing("Fitting a model to the measured response")
def stable_fit(data: FrequencyData, dt: float, order: int | None) -> "Fit":
    """The model on which a measured plant's trials are simulated."""
    from ilcjax.fitting.response import fit_for_measured_plant

    return fit_for_measured_plant(data.frequencies, data.values, dt, order, data.deviations)


@lru_cache(KEPT_FITS)
@doing("Fitting a model to the measured response")
def relative_fit(data: FrequencyData, dt: float, order: int | None) -> "Fit":
    """A stable model of a response, fitted by its relative error."""
    from ilcjax.fitting import fit_response

    return fit_response(
        data.frequencies,
        data.values,
        dt,
        order=order,
        relative=True,
        small_modes=False,
        deviations=data.deviations,
    )


@lru_cache(KEPT_FITS)
@doing("Fitting a model to the measured response")
def held(data: FrequencyData, dt: float) -> FrequencyData:
    """From an analogue plant's response, that of the plant behind a zero-order hold."""
    from ilcjax.fitting import hold

    frequencies, values = hold.held(data.frequencies, data.values, dt)
    # The hold's gain is at most 1, so the deviations stay as they are.
    deviations = None if data.deviations is None else data.deviations[: len(frequencies)]
    return FrequencyData(frequencies, values, deviations)
