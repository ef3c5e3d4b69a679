"""Guesses at a constant map's norm, from its frequency response. Arrays end in a lane axis.

On a long trial, the input that M magnifies most is a wave at the frequency of peak gain, under half
a period of a sine. That is the sum of two waves π/N to either side. So the norm is about the gain
that far from the peak, with an error that falls as 1/N³.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis.lanes import Matrix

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
    return jax.lax.rsqrt(least + rise * np.array(_DEPTHS, taps.dtype)[:, None])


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
