"""Constant operators as a diagonal plus a low rank, in a Fourier basis.

An operator from rest is its own periodic version, which the basis makes diagonal, plus a correction
for the two ends of the trial. This is Li and Ruan's exact DFT relation. The correction's rank is
the operator's order, and sums, products, transposes and inverses all keep the form.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ilcjax.core.matrices import inverse, one_at_a_time

_LARGEST_TABLE = 200_000


class Basis:
    """The points z with z^length = −1, one of each conjugate pair: exp(jπ(4k + 1)/length).

    An odd horizon is padded by one sample. Neither z = 1 nor z = −1 is then on the grid, where
    integrators and the inverses of sampled plants have their poles.

    A spectrum is a real array (2, channels, bins) of real and imaginary parts. Flattened, it is
    the signal in an orthonormal basis.
    """

    def __init__(self, horizon: int, dtype: DTypeLike) -> None:
        self.horizon, self.padding, self.dtype = horizon, horizon % 2, dtype
        self.length = horizon + self.padding
        self.bins = self.length // 2
        self.scale = self.bins**-0.5
        twist = np.exp(np.arange(self.bins) * (-1j * np.pi / self.length))
        self._twist = twist.astype(np.result_type(dtype, np.complex64))

    def sums(self, signals: Array) -> Array:
        """Σₙ signal(n)·z⁻ⁿ of signals (..., channels, length), by an FFT of half that length."""
        folded = jax.lax.complex(signals[..., : self.bins], -signals[..., self.bins :])
        return planes(jnp.fft.fft(folded * self._twist))

    def spectrum(self, signal: Array) -> Array:
        """Of a signal of shape (horizon, channels)."""
        return self.scale * self.sums(jnp.pad(signal.T, [(0, 0), (0, self.padding)]))

    def signal(self, spectrum: Array) -> Array:
        folded = jnp.fft.ifft(as_complex(spectrum)) * np.conj(self._twist) / self.scale
        return jnp.concatenate([folded.real, -folded.imag], -1).T[: self.horizon]

    def delays(self, steps: np.ndarray) -> Array:
        """z⁻ⁿ for each n of `steps`, as one-channel spectra."""
        # A small table becomes a constant of the compiled code. A large one would bloat it.
        xp = np if len(steps) * self.bins <= _LARGEST_TABLE else jnp
        # Whole turns are taken out in whole numbers, so that no digit of the angle is lost.
        counts = xp.asarray(steps)[:, None, None] * (4 * xp.arange(self.bins) + 1)
        angles = counts % (2 * self.length) * (np.pi / self.length)
        return jnp.asarray(xp.stack([xp.cos(angles), -xp.sin(angles)], 1), self.dtype)

    def impulses(self, steps: np.ndarray, channels: int) -> Array:
        """The spectra of unit impulses: at each of the steps, on each channel in turn.

        Step −1 is the last sample, and so on back, with the sign changed.
        """
        unit = self.scale * jnp.eye(channels, dtype=self.dtype)[None, :, None, :, None]
        return (self.delays(steps)[:, None] * unit).reshape(-1, 2, channels, self.bins)


class Form(NamedTuple):
    """x ↦ diagonal·x + Σⱼ left[j]·⟨right[j], x⟩, on spectra.

    Each field is a stack of spectra. The diagonal is the transfer matrix on the grid, with one for
    each input, and the factors have one for each unit of rank. A padded sample touches no other.
    """

    diagonal: Array
    left: Array
    right: Array

    @staticmethod
    def periodic(diagonal: Array) -> "Form":
        inputs, _, outputs, bins = diagonal.shape
        empty = (jnp.zeros((0, 2, size, bins), diagonal.dtype) for size in (outputs, inputs))
        return Form(diagonal, *empty)

    @property
    def rank(self) -> int:
        return len(self.left)

    @property
    def T(self) -> "Form":
        return Form(transposed(self.diagonal), self.right, self.left)

    def apply(self, spectra: Array) -> Array:
        result = times(self.diagonal, spectra)
        if not (self.rank and len(spectra)):
            return result
        return result + combined(inner(spectra, self.right), self.left)

    def plus(self, other: "Form") -> "Form":
        return Form(self.diagonal + other.diagonal, self.left, self.right).updated(*other[1:])

    def after(self, other: "Form") -> "Form":
        """The product self·other."""
        first = Form(times(self.diagonal, other.diagonal), self.left, other.T.apply(self.right))
        return first.updated(times(self.diagonal, other.left), other.right)

    def updated(self, left: Array, right: Array) -> "Form":
        """With more terms of rank one."""
        return Form(
            self.diagonal, jnp.concatenate([self.left, left]), jnp.concatenate([self.right, right])
        )

    def inverse(self) -> "Form":
        """By Woodbury's identity, which keeps the rank."""
        diagonal = from_bin_matrices(inverse(bin_matrices(self.diagonal)))
        if not self.rank:
            return Form.periodic(diagonal)
        # Equal sizes on the two sides let the solver's pivoting see what matters.
        left = times(diagonal, self.left)
        evening = jnp.sqrt(_sizes(self.right) / _sizes(left))
        left, right = left * evening, self.right / evening
        core = jnp.eye(self.rank, dtype=evening.dtype) + inner(right, left)
        return Form(diagonal, -combined(inverse(core).T, left), times(transposed(diagonal), right))

    def without_padding(self, basis: Basis) -> "Form":
        """With zeros in the padded sample's rows."""
        if not basis.padding:
            return self
        last = basis.impulses(np.array([-1]), self.diagonal.shape[2])
        return self.updated(last, -self.T.apply(last))


class View(NamedTuple):
    """An operator with sample n of its input and output weighted by exp(rate·n), at any rate.

    `form(rate, True)` is exact at any rate, but outside `lowest` to `highest` the weighted response
    grows along the trial. `form(rate, False)` is a quick sketch: the diagonal alone, from
    responses that are cut off at the trial's end.
    """

    form: Callable[[Array, bool], Form]
    lowest: Array | float = -np.inf
    highest: Array | float = np.inf

    @property
    def T(self) -> "View":
        return View(lambda rate, edges: self.form(-rate, edges).T, -self.highest, -self.lowest)

    def joined(self, other: "View", join: Callable[[Form, Form], Form]) -> "View":
        return View(
            lambda rate, edges: join(self.form(rate, edges), other.form(rate, edges)),
            jnp.maximum(self.lowest, other.lowest),
            jnp.minimum(self.highest, other.highest),
        )


def times(diagonal: Array, spectra: Array) -> Array:
    """A transfer matrix times spectra, bin by bin."""
    turned = spectra[..., ::-1, :, :] * _signs(-1, 1, spectra)  # times j
    terms = [
        real * spectra[..., j : j + 1, :] + imaginary * turned[..., j : j + 1, :]
        for j, (real, imaginary) in enumerate(diagonal)
    ]
    return sum(terms[1:], terms[0])


def transposed(diagonal: Array) -> Array:
    return jnp.swapaxes(diagonal, 0, 2) * _signs(1, -1, diagonal)


def flat(spectra: Array) -> Array:
    return spectra.reshape(len(spectra), math.prod(spectra.shape[1:]))


def inner(first: Array, second: Array) -> Array:
    """The inner product of each of the first spectra with each of the second."""
    return jnp.dot(flat(first), flat(second).T, precision="highest")


def combined(weights: Array, spectra: Array | np.ndarray) -> Array:
    """Combinations of spectra, one for each row of `weights`."""
    return jnp.tensordot(weights, spectra, 1, precision="highest")


def planes(values: Array) -> Array:
    """Complex values (..., channels, bins) as spectra."""
    return jnp.stack([values.real, values.imag], -3)


def as_complex(spectra: Array) -> Array:
    return jax.lax.complex(spectra[..., 0, :, :], spectra[..., 1, :, :])


def bin_matrices(diagonal: Array) -> Array:
    """A transfer matrix as complex matrices, (bins, outputs, inputs)."""
    return as_complex(diagonal).T


def from_bin_matrices(matrices: Array) -> Array:
    return planes(matrices.T)


def whole_circle(values: Array) -> Array:
    """A real system's values at all the points and their conjugates, in the order of angle."""
    return jnp.stack([values, jnp.conj(values[::-1])], 1).ravel()


def winding(diagonal: Array) -> Array:
    """How often the determinant goes round zero."""
    turns = whole_circle(one_at_a_time(jnp.linalg.det, bin_matrices(diagonal)))
    return jnp.round(jnp.angle(turns / jnp.roll(turns, 1)).sum() / (2 * np.pi))


def _signs(real: int, imaginary: int, like: Array) -> np.ndarray:
    return np.array([real, imaginary], like.dtype)[:, None, None]


def _sizes(spectra: Array) -> Array:
    size = jnp.abs(spectra).max((1, 2, 3), keepdims=True)
    return jnp.where(size > 0, size, 1)
