"""The DFT view of a trial, after Li and Ruan. Q is the DFT matrix, and U = Q·u.

Over a finite trial the usual product G₁(m)·U(m) is only an approximation: it is the spectrum of a
circular convolution, and the plant's is not circular.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ilcjax.core.errors import InputError
from ilcjax.core.matrices import mm
from ilcjax.operators import Operator
from ilcjax.operators.convolution import is_toeplitz

__all__ = ["approximate", "exact", "gap", "relation", "remainder", "spectrum"]


def spectrum(signal: Any) -> Array:
    """The DFT along time of a signal (N,) or (N, channels), or of trials (K, N, channels).

    Parseval's identity reads Σ|E(m)|² = N·Σ|e(n)|².
    """
    signal = jnp.asarray(signal)
    return jnp.fft.fft(signal, axis=max(signal.ndim - 2, 0))


def relation(G: Operator) -> Array:
    """The matrix Q·Ḡ·Q⁻¹ that takes U to Y exactly. It is the paper's G·Q⁻¹."""
    horizon, outputs, inputs = G.shape
    blocks = G.dense().reshape(horizon, outputs, horizon, inputs)
    return jnp.fft.ifft(jnp.fft.fft(blocks, axis=0), axis=2).reshape(horizon * outputs, -1)


def exact(G: Operator, U: Any) -> Array:
    """Y = G·Q⁻¹·U for a constant or time-varying plant, without forming a matrix."""
    u = jnp.fft.ifft(_signal(G, U), axis=0)
    return spectrum(G.apply(u.real) + 1j * G.apply(u.imag))


def approximate(G: Operator, U: Any) -> Array:
    """G₁(m)·U(m), where G₁ is the spectrum of the response to an impulse at n = 0."""
    return mm(jnp.fft.fft(_first_column(G), axis=0), _signal(G, U)[..., None])[..., 0]


def gap(G: Operator, U: Any) -> Array:
    """The exact spectrum less the approximate one."""
    return exact(G, U) - approximate(G, U)


def remainder(G: Operator, u: Any, z: Any) -> Array:
    """Y(z) − G(z)·U(z) for the z-transforms over the trial alone: Proposition 3.

    It is minus the part of the full convolution that falls after the trial, at each point z.
    """
    if not is_toeplitz(G):
        raise InputError("the z-transform needs a constant, causal plant")
    horizon, size = G.shape[0], 2 * G.shape[0]
    spectra = (jnp.fft.rfft(x, size, 0) for x in (_first_column(G), _signal(G, u)[..., None]))
    tail = jnp.fft.irfft(mm(*spectra), size, 0)[horizon:-1, :, 0]
    powers = (jnp.ravel(jnp.asarray(z)) + 0j)[:, None] ** -jnp.arange(horizon, size - 1)[None]
    return -mm(powers, tail)


def _signal(G: Operator, signal: Any) -> Array:
    horizon, _, inputs = G.shape
    signal = jnp.asarray(signal)
    if signal.size != horizon * inputs:
        raise InputError(f"the signal has shape {signal.shape}, but needs {(horizon, inputs)}")
    return signal.reshape(horizon, inputs)


def _first_column(G: Operator) -> Array:
    horizon, _, inputs = G.shape
    return G.apply(jnp.eye(horizon * inputs, inputs, dtype=G.dtype).reshape(horizon, inputs, -1))
