"""Guesses at a constant map's norm, from its frequency response. Arrays end in a lane axis.

On a long trial, the input that M magnifies most is a wave at the frequency of peak gain, under half
a period of a sine. That is the sum of two waves π/N to either side. So the norm is about the gain
that far from the peak, with an error that falls as 1/N³.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis.lanes import Matrix

_Quadratic = tuple[Array, Array, Array]  # its coefficients, from the constant up

# How far below the peak to test, in units of the expected distance. The likeliest come first.
_DEPTHS = (1, 0.97, 1.03, 0.8, 1.25, 0, 2, 6)
_SQUARINGS = 5


def from_taps(taps: Array, horizon: int) -> Array:
    """Values of γ to try in turn, from an impulse response (count, outputs, inputs, lanes)."""
    points = 1 << (horizon - 1).bit_length()
    squares = _squared_gains(jnp.fft.rfft(jnp.moveaxis(taps, 0, -1), points))
    # The gain is even about both ends of the range.
    places = jnp.abs(squares.argmax(-1)[:, None] + np.arange(-1, 2))
    around = jnp.take_along_axis(squares, jnp.minimum(places, points - places), -1)
    # Near a resonance it is the reciprocal of the squared gain that follows a parabola.
    before, least, after = 1 / around.T
    bend = jnp.maximum(before + after - 2 * least, jnp.finfo(taps.dtype).eps * least)
    least = jnp.maximum(least - (after - before) ** 2 / (8 * bend), least / 2)
    rise = bend / 2 * (points / (2 * (horizon + 1))) ** 2
    return _below_peak(least, rise)


def from_two_states(A: Array, first_taps: Array, horizon: int) -> Array:
    """The same for one channel and up to two states, at a cost that does not grow with N."""
    top, bottom = _polynomials(A, first_taps)
    # With u = tan²(ω/2), the squared gain is a ratio of quadratics, and so is flat at the roots of
    # another: a·u² + 2b·u + c. The peak lies at one of those, or at an end of the range.
    (p0, p1, p2), (q0, q1, q2) = ((k * k, m * m - 2 * k * n, n * n) for k, m, n in (top, bottom))
    a, b, c = p2 * q1 - p1 * q2, p2 * q0 - p0 * q2, p1 * q0 - p0 * q1
    scaled_root = -b - jnp.copysign(jnp.sqrt(jnp.abs(b * b - a * c)), b)
    roots = jnp.sqrt(jnp.abs(jnp.stack([scaled_root / a, c / scaled_root])))
    largest = jnp.finfo(a.dtype).eps ** -1  # stands for ω = π
    ends = jnp.stack([jnp.zeros_like(a), jnp.full_like(a, largest)])
    tangents = jnp.fmin(jnp.concatenate([roots, ends]), largest)

    def reciprocal(cos: Array | float, sin: Array) -> Array:
        """Of the squared gain, from any multiples of the cosine and the sine of ω/2."""
        over, under = (
            (k * cos**2 - n * sin**2) ** 2 + (m * cos * sin) ** 2 for k, m, n in (bottom, top)
        )
        return over / under

    at_each, turn = reciprocal(1.0, tangents), math.tan(math.pi / (2 * (horizon + 1)))
    least = at_each.min(0)
    peak = jnp.where(at_each == least, tangents, 0).max(0)
    before, after = (reciprocal(1 - peak * side, peak + side) for side in (-turn, turn))
    return _below_peak(least, (before + after) / 2 - least)


def _below_peak(least: Array, rise: Array) -> Array:
    """From the reciprocal of the squared gain at the peak, and its rise π/N from there."""
    return jax.lax.rsqrt(least + rise * np.array(_DEPTHS, least.dtype)[:, None])


def _polynomials(A: Array, first_taps: Array) -> tuple[_Quadratic, _Quadratic]:
    """The transfer function's numerator and denominator, in powers of s = (z − 1)/(z + 1)."""
    first, second, third = first_taps
    # One state is the same as two of which one is idle.
    (a, b), (c, d) = jnp.pad(A, [(0, 2 - len(A))] * 2 + [(0, 0)])
    trace, product = a + d, a * d - b * c

    def in_s(k: Array | float, m: Array, n: Array) -> _Quadratic:
        return k + m + n, 2 * (k - n), k - m + n

    numerator = first, second - trace * first, third - trace * second + product * first
    return in_s(*numerator), in_s(1.0, -trace, product)


def _squared_gains(responses: Array) -> Array:
    """The top eigenvalue of each HᴴH, from H of shape (outputs, inputs, lanes, frequencies)."""
    outputs, inputs, *rest = responses.shape
    if min(outputs, inputs) == 1:
        return (responses.real**2 + responses.imag**2).sum((0, 1))
    H = Matrix(responses.reshape(outputs, inputs, -1))
    gram = Matrix(H.array.conj()).T @ H

    def square(_: int, power: Matrix) -> Matrix:
        return (power @ power) * (1 / jnp.trace(power.array).real ** 2)

    power = jax.lax.fori_loop(0, _SQUARINGS, square, gram).array
    return ((power * gram.T.array).sum((0, 1)).real / jnp.trace(power).real).reshape(rest)
