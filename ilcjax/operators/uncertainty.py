"""How far round-off, in an operator's data or in applying it, can move the operator."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.matrices import signal_norm
from ilcjax.operators.base import Operator
from ilcjax.operators.convolution import impulse_response, is_toeplitz
from ilcjax.twins import with_twins


def uncertainty(M: Operator) -> Array:
    """An estimate from above of the 2-norm of the difference between M and its twins.

    Args:
        M: A pruned operator.

    Returns:
        The estimate, which is NaN or infinite if M overflows.
    """
    M = jax.lax.stop_gradient(M)
    stacked = with_twins(M, 2)
    if is_toeplitz(M):
        # A Toeplitz matrix's norm is at most the peak of its taps' spectrum.
        taps = jax.lax.map(impulse_response, stacked)
        spectra = jnp.abs(jnp.fft.rfft(taps[1:] - taps[:1], 2 * M.shape[0], 1))
        return spectra.sum((2, 3)).max()
    # The response to white noise estimates the Frobenius norm.
    responses = jax.lax.map(lambda copy: copy.refactorised().apply(white_noise(M)), stacked)
    return jax.vmap(signal_norm)(responses[1:] - responses[:1]).max()


def relative_change(first: Operator, second: Operator, least: float = 0.0) -> Array:
    """How much two operators' responses to white noise differ.

    Args:
        first, second: Operators of one shape.
        least: The first one's gain counts as at least this.

    Returns:
        The difference, beside the first one's response.
    """
    first, second = jax.lax.stop_gradient((first, second))
    probe = white_noise(first)
    one, other = (part.pruned().apply(probe) for part in (first, second))
    size = jnp.maximum(signal_norm(one), least * signal_norm(probe))
    return signal_norm(one - other) / jnp.where(size > 0, size, 1)


def white_noise(M: Operator) -> Array:
    """An input for M, the same every time."""
    return jnp.asarray(np.random.default_rng(1).normal(size=M.shape[::2]), M.dtype)
