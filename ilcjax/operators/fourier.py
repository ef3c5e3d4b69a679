"""The Fourier form: a constant operator as a diagonal plus a low rank.

If a trial were one period of an endless signal, a time-invariant system would only multiply each
frequency by its transfer function. In a Fourier basis its matrix would be diagonal. A real trial
starts from rest and stops, so its output differs from the periodic one by a transient. A system
with r states has only r independent transients, so exactly

    M = diagonal + Σⱼ leftⱼ·rightⱼᵀ,   for j = 1 … r.

This is Li and Ruan's DFT relation. The rank r is the operator's `edge_rank`, and does not grow with
the horizon. Sums, products, transposes and inverses all keep the form, whether or not the parts are
causal. So solving with M costs N·r², where the lifted matrix would cost N³.

`Basis` takes signals to spectra and back. `Form` is the sum above, with its algebra. `View` gives
the form for any exponential weighting of the samples. A *bin* is one frequency of the basis.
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

_LARGEST_TABLE = 200_000  # entries


class Basis:
    """The frequencies z with z^length = −1, one of each conjugate pair: exp(jπ(4k + 1)/length).

    They lie halfway between those of the usual DFT, and "periodic" here means that the signal
    repeats with its sign changed. An odd horizon is padded by one sample. Neither z = 1 nor z = −1
    is then among them, where integrators and the inverses of sampled plants have their poles.

    A *spectrum* is a real array (2, channels, bins), whose two *planes* are the real and imaginary
    parts. Flattened, it is the signal in an orthonormal basis, so norms and eigenvalues are kept.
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
        """The spectrum of a signal of shape (horizon, channels)."""
        return self.scale * self.sums(jnp.pad(signal.T, [(0, 0), (0, self.padding)]))

    def signal(self, spectrum: Array) -> Array:
        """The inverse of `spectrum`."""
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

        Step −1 is the last sample with its sign changed, step −2 the one before, and so on.
        """
        unit = self.scale * jnp.eye(channels, dtype=self.dtype)[None, :, None, :, None]
        return (self.delays(steps)[:, None] * unit).reshape(-1, 2, channels, self.bins)


class Form(NamedTuple):
    """The map x ↦ diagonal·x + Σⱼ left[j]·⟨right[j], x⟩, on spectra.

    A padded sample is coupled to no other, so it leaves the true samples' outputs alone.

    Attributes:
        diagonal: The transfer matrix at each bin, of shape (inputs, 2, outputs, bins).
        left: The shape of each transient, (rank, 2, outputs, bins).
        right: How strongly an input excites each transient, (rank, 2, inputs, bins).
    """

    diagonal: Array
    left: Array
    right: Array

    @staticmethod
    def periodic(diagonal: Array) -> "Form":
        """A form with no transients."""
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
        """The outputs for a stack of spectra."""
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
        # Scale each term's two factors to equal sizes, or the solver would choose poor pivots.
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
    """An operator's form when sample n of its input and output is weighted by exp(rate·n).

    `analysis/weighting.py` explains what the weight is for.

    Attributes:
        form: `form(rate, True)` is the exact form. `form(rate, False)` is a quick sketch, for
            choosing a rate: the diagonal alone, from impulse responses that are cut off at the
            trial's end.
        lowest: The least useful rate.
        highest: The greatest. Outside the two, the weighted response grows along the trial, and the
            form loses digits.
    """

    form: Callable[[Array, bool], Form]
    lowest: Array | float = -np.inf
    highest: Array | float = np.inf

    @property
    def T(self) -> "View":
        return View(lambda rate, edges: self.form(-rate, edges).T, -self.highest, -self.lowest)

    def joined(self, other: "View", join: Callable[[Form, Form], Form]) -> "View":
        """The view of a sum or product, which is useful only at the rates where both parts are."""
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
    """The transposed operator's diagonal: each bin's matrix, conjugated and transposed."""
    return jnp.swapaxes(diagonal, 0, 2) * _signs(1, -1, diagonal)


def flat(spectra: Array) -> Array:
    """Each spectrum of a stack as one real vector."""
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
    """The inverse of `planes`."""
    return jax.lax.complex(spectra[..., 0, :, :], spectra[..., 1, :, :])


def bin_matrices(diagonal: Array) -> Array:
    """A transfer matrix as complex matrices, (bins, outputs, inputs)."""
    return as_complex(diagonal).T


def from_bin_matrices(matrices: Array) -> Array:
    """The inverse of `bin_matrices`."""
    return planes(matrices.T)


def whole_circle(values: Array) -> Array:
    """A real system's values at all the points and their conjugates, in the order of angle."""
    return jnp.stack([values, jnp.conj(values[::-1])], 1).ravel()


def winding(diagonal: Array) -> Array:
    """How often the Nyquist curve of the determinant goes round zero."""
    turns = whole_circle(one_at_a_time(jnp.linalg.det, bin_matrices(diagonal)))
    return jnp.round(jnp.angle(turns / jnp.roll(turns, 1)).sum() / (2 * np.pi))


def _signs(real: int, imaginary: int, like: Array) -> np.ndarray:
    return np.array([real, imaginary], like.dtype)[:, None, None]


def _sizes(spectra: Array) -> Array:
    size = jnp.abs(spectra).max((1, 2, 3), keepdims=True)
    return jnp.where(size > 0, size, 1)
