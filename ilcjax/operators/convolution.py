"""Finite impulse responses, which may look ahead."""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.core.aliases import Scalar
from ilcjax.core.matrices import inverse, mm, mt
from ilcjax.core.pytrees import pytree, static
from ilcjax.operators import fourier_views
from ilcjax.operators.base import (
    Adjoint,
    Operator,
    Product,
    Sum,
    block_toeplitz,
    multiply_lifted,
    require_dense,
)
from ilcjax.operators.causal import Causal, gain
from ilcjax.operators.fourier import Basis, View

_DIRECT_TAPS = 24  # up to this many, summing shifted copies of the signal beats an FFT


@pytree
class Convolution(Operator):
    """A finite impulse response: `y(n) = Σₖ taps[k]·x(n + lead − k)`.

    The input is zero outside the trial. `toeplitz` makes one from any taps and any lead.

    Attributes:
        taps: Shape (count, outputs, inputs).
        lead: How many samples the first tap looks ahead, from 0 to count − 1.
        horizon: The number of samples N.
        uncut: If the taps are a longer response cut off at the trial's end, the operator that they
            came from. Cutting changes nothing within a trial, but would change the frequency
            response.
    """

    taps: Array
    lead: int = static()
    horizon: int = static()
    uncut: Operator | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.horizon, self.taps.shape[-2], self.taps.shape[-1]

    @property
    def causal(self) -> bool:
        return self.lead == 0

    @property
    def constant(self) -> bool:
        return True

    @property
    def tap_count(self) -> int:
        return len(self.taps)

    @property
    def T(self) -> "Convolution":
        lead, uncut = len(self.taps) - 1 - self.lead, self.uncut and Adjoint(self.uncut)
        return Convolution(mt(self.taps[::-1]), lead, self.horizon, uncut)

    def apply(self, signal: Array) -> Array:
        count = len(self.taps)
        columns = signal if signal.ndim == 3 else signal[..., None]
        if count <= _DIRECT_TAPS:
            padded = jnp.pad(columns, [(count - 1 - self.lead, self.lead), (0, 0), (0, 0)])
            terms = [
                mm(tap[None], padded[start : start + self.horizon])
                for start, tap in enumerate(self.taps[::-1])
            ]
            result = sum(terms[1:], terms[0])
        elif columns.shape[-1] >= self.horizon:
            # An FFT would fill the lifted matrix's exact zeros with round-off.
            result = multiply_lifted(self.dense(), columns)
        else:
            size = 1 << (self.horizon + count - 2).bit_length()
            spectrum = mm(jnp.fft.rfft(self.taps, size, 0), jnp.fft.rfft(columns, size, 0))
            result = jnp.fft.irfft(spectrum, size, 0)[self.lead : self.lead + self.horizon]
        return result if signal.ndim == 3 else result[..., 0]

    def apply_transpose(self, signal: Array) -> Array:
        return self.T.apply(signal)

    def dense(self) -> Array:
        return block_toeplitz(self.taps, self.lead, require_dense(self))

    def diagonal(self) -> Array:
        return self.taps[self.lead]

    def response(self, z: Array) -> Array:
        if self.uncut:
            return self.uncut.response(z)
        points = z[:, None, None]
        start = jnp.zeros((len(z), *self.shape[1:]), z.dtype)
        backwards = 1 / points
        horner = jax.lax.scan(
            lambda total, tap: (total * backwards + tap[None], None),
            start,
            self.taps.astype(z.dtype),
            reverse=True,
        )[0]
        return horner * points**self.lead

    def impulse_response(self, count: int | None = None) -> Array:
        length = count or self.horizon
        taps = self.taps[:length]
        return jnp.pad(taps, [(0, length - len(taps)), (0, 0), (0, 0)])

    def convolution(self) -> "Convolution":
        return self

    def untruncated(self) -> Operator:
        return self.uncut or self

    def causal_inverse(self) -> "Convolution | None":
        if not self.causal or self.shape[1] != self.shape[2]:
            return None
        taps = self.impulse_response()
        first = inverse(taps[0])

        def long_division(remainder: Array, _: None) -> tuple[Array, Array]:
            tap = mm(first, remainder[0])
            return jnp.roll(remainder - mm(taps, tap[None]), -1, 0), tap

        start = jnp.zeros_like(taps).at[0].set(jnp.eye(len(first), dtype=taps.dtype))
        quotient = jax.lax.scan(long_division, start, length=len(taps))[1]
        return replace(self, taps=quotient, uncut=Reciprocal(self.untruncated()))

    @property
    def edge_rank(self) -> int:
        return (len(self.taps) - 1) * self.shape[1]

    def fourier(self, basis: Basis) -> View:
        return fourier_views.of_taps(basis, jnp.asarray(self.taps, basis.dtype), self.lead)

    def weighted(self, rate: Array) -> "Convolution":
        lags = jnp.arange(len(self.taps), dtype=self.dtype) - self.lead
        return replace(self, taps=self.taps * jnp.exp(rate * lags)[:, None, None], uncut=None)

    def scaled(self, factor: Scalar) -> "Convolution":
        return replace(
            self,
            taps=cast(Array, factor * self.taps),
            uncut=self.uncut and self.uncut.scaled(factor),
        )

    def merged_product(self, left: Operator, right: Operator) -> Operator | None:
        other = right if left is self else left
        system = other.state_space()
        if not ((system or other.convolution()) and other.constant):
            return None
        uncut = Product(left.untruncated(), right.untruncated())
        if system and not system.order:
            factors = (self.taps, system.D[None]) if left is self else (system.D[None], self.taps)
            return replace(self, taps=mm(*factors), uncut=self.uncut and uncut)
        if not (self.causal and other.causal):
            return None  # a look-ahead meets the trial's end, so the product is not Toeplitz
        return Convolution(left.apply(right.impulse_response()), 0, self.horizon, uncut)

    def merged_sum(self, other: Operator) -> Operator | None:
        system, term = other.state_space(), other.convolution()
        if system and system.constant and (self.causal or not system.order):
            taps, whole = (system.markov(), system) if system.order else (system.D[None], None)
            term = Convolution(taps, 0, self.horizon, whole)
        if term is None:
            return None
        lead = max(self.lead, term.lead)
        tail = max(len(part.taps) - part.lead for part in (self, term))
        first, second = (
            jnp.pad(p.taps, [(lead - p.lead, tail - len(p.taps) + p.lead), (0, 0), (0, 0)])
            for p in (self, term)
        )
        uncut = (self.uncut or term.uncut) and Sum(self.untruncated(), term.untruncated())
        return Convolution(first + second, lead, self.horizon, uncut)

    def shift_register(self) -> Causal:
        """The taps that do not look ahead, in state-space form.

        Returns:
            A system whose state holds the past inputs.
        """
        taps = self.taps[self.lead :]
        count, outputs, inputs = taps.shape
        order = (count - 1) * inputs
        if not order:
            return gain(taps[0], self.horizon)
        A = jnp.eye(order, k=-inputs, dtype=taps.dtype)
        B = jnp.eye(order, inputs, dtype=taps.dtype)
        C = taps[1:].transpose(1, 0, 2).reshape(outputs, order)
        return Causal(A, B, C, taps[0], self.horizon)


@pytree
class Reciprocal(Operator):
    """factor·inner(z)⁻¹, as a transfer function only.

    It is the `uncut` of an inverted impulse response, and cannot be applied to a signal.
    """

    inner: Operator
    factor: Array | float = 1.0

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.inner.shape

    def response(self, z: Array) -> Array:
        return self.factor * inverse(self.inner.response(z))

    def scaled(self, factor: Scalar) -> "Reciprocal":
        return Reciprocal(self.inner, cast(Array, factor * self.factor))


def is_toeplitz(operator: Operator) -> bool:
    """Whether it is causal and constant, so that its impulse response makes the whole matrix."""
    return operator.causal and operator.constant
