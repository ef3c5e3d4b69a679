"""The filters F and H that share a signal between the two blocks of an uncertain map.

`analysis/robust.py` bounds ‖A + B·Δ‖ by ‖[A·H⁻¹, B·F⁻¹]‖, for stable F and H with |F|² + |H|² ≤ 1.
With the ratio ρ = |F|²/|H|², a signal of which the two blocks make the spectra a and b has about
the squared gain

    ∫ |a|²·(1 + ρ) + |b|²·(1 + 1/ρ) dω.

The worst signals often lie at an end of the trial, where no frequency response shows them. So ρ is
chosen for the space that some given signals span, and for sines. It is |f|² for a polynomial f in
the all-pass Λ = (1 − p·z)/(z − p), whose pole p spreads out the frequencies that matter. That makes
the problem convex. As in Lawson's algorithm, the signals with the larger gains get more weight in
each step, and ρ is then improved for their weighted spectra.

Last, H = 1/g and F = f/g, where g is the spectral factor of 1 + |f|². Only that step has a part in
the proof, and its error is bounded and allowed for.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import DTypeLike

from ilcjax.core.matrices import eigenvalues, mm
from ilcjax.operators.algebra import Matrices
from ilcjax.operators.constructors import from_roots

_ORDER = 4  # of f; each block gains as many states for each channel
_BINS = 96  # of equal width in the phase of Λ
_STEPS = 60  # they come within a few tenths of a percent of the best ρ
_LEAST_RATIO, _MOST_RATIO = 1e-3, 1e3  # a ρ beyond these could gain only 0.05%
_FACTOR_POINTS = 1024  # round the circle, for the cepstrum of a ρ within those limits
_LOWEST = 0.02  # rad/sample: Λ is centred no nearer to an end of the range, to keep the digits
_ROUNDINGS = 1e3  # a safety factor on the round-off in the filters' matrices

_PHASES = np.pi * (np.arange(_BINS) + 0.5) / _BINS
_LAGS = np.subtract.outer(np.arange(_ORDER + 1), np.arange(_ORDER + 1)).ravel()


class Shares(NamedTuple):
    """The filters, and the gains that are expected with them.

    Attributes:
        first: H⁻¹/√2. Like `second`, it is still to be divided by the √q of q = ½.
        second: F⁻¹/√2.
        expected: The largest gain of the signals and sines.
        mean: Their weighted gain, which is close to that and has the gradient of the least bound.
        is_proven: Whether F and H are stable, with |F|² + |H|² ≤ 1.
    """

    first: Matrices
    second: Matrices
    expected: Array
    mean: Array
    is_proven: Array


def unit_shares(dtype: DTypeLike) -> Shares:
    """Filters of 1, with as many states as any others."""
    A, B, C = (jnp.zeros(shape, dtype) for shape in ((_ORDER, _ORDER), (_ORDER, 1), (1, _ORDER)))
    one, zero = (A, B, C, jnp.ones((1, 1), dtype)), jnp.zeros((), dtype)
    return Shares(one, one, zero, zero, jnp.array(True))


def spectra_of(images: Array) -> Array:
    """Spectra from 0 to π whose squares sum to those of these signals, with time as first axis."""
    horizon = len(images)
    weights = np.sqrt(np.r_[0.5, np.ones(horizon - 1), 0.5] / horizon).astype(images.dtype)
    return jnp.fft.rfft(images, 2 * horizon, 0) * weights[:, None, None]


def least_gain(a: Array, b: Array) -> Array:
    """The gain that some one of the unit signals with these spectra keeps, whatever ρ is."""
    return jnp.linalg.norm(jnp.linalg.norm(a, axis=1) + jnp.linalg.norm(b, axis=1), axis=0).max()


def best_shares(signals: Array, a: Array, b: Array, gains: Callable[[Array], Array]) -> Shares:
    """The filters with which the largest gain is about least.

    Args:
        signals: Of unit size or zero, with the shape (N, channels, count).
        a: The `spectra_of` what the first block makes of them.
        b: The same for the second block.
        gains: Gives the two blocks' gains as two rows, at frequencies in radians per sample.

    Returns:
        The filters.
    """
    dtype, unit = signals.dtype, least_gain(*stop_gradient((a, b)))
    a, b, omega = a / unit, b / unit, np.linspace(0, np.pi, len(a), dtype=dtype)
    # Λ is centred between the frequencies at which the two blocks act.
    logs = np.log(np.tan(np.clip(omega, _LOWEST, np.pi - _LOWEST) / 2))
    powers = [(jnp.abs(one) ** 2).sum((1, 2)) for one in stop_gradient((a, b))]
    centre = jnp.exp(sum((power * logs).sum() / power.sum() for power in powers) / 2)
    phases = 2 * jnp.arctan2(np.sin(omega / 2), centre * np.cos(omega / 2))
    bins = jnp.clip((phases * _BINS / np.pi).astype(int), 0, _BINS - 1)

    # A short trial does not reach the top of a narrow peak, so no sine counts above the signals.
    sines = gains(2 * jnp.arctan(centre * np.tan(_PHASES / 2).astype(dtype)))
    sines = jnp.nan_to_num(sines / jnp.maximum(stop_gradient(sines).sum(0), unit)) ** 2

    flat = signals.reshape(-1, signals.shape[2])
    sizes, axes = jnp.linalg.eigh(mm(flat.T, flat))
    basis = axes / jnp.sqrt(jnp.abs(sizes) + jnp.finfo(dtype).eps ** 0.5)

    def grams(spectra: Array) -> Array:
        each = (spectra[..., None] * jnp.conj(spectra[..., None, :])).real.sum(1)
        return mm(basis.T, jax.ops.segment_sum(each, bins, _BINS), basis)

    ratio, largest, mean = _best_ratio(jnp.stack([grams(a), grams(b)]), sines)
    first, second, is_proven = _inverse_filters(ratio, (1 - centre) / (1 + centre))
    return Shares(first, second, unit * jnp.sqrt(largest), unit * jnp.sqrt(mean), is_proven)


def _best_ratio(grams: Array, sines: Array) -> tuple[Array, Array, Array]:
    """The coefficients of ρ on the cosines of `_LAGS`, and its largest and weighted squared gains.

    The two arguments hold, for each block and bin, the signals' Gram matrix and a sine's square.
    """
    dtype, count = grams.dtype, grams.shape[-1]
    cosines = np.cos(_PHASES[:, None] * _LAGS).astype(dtype)
    grams, unit = grams.reshape(2 * _BINS, -1), jnp.eye(_ORDER + 1, dtype=dtype)
    fixed = stop_gradient((grams, sines))

    def gains(X: Array, grams: Array, sines: Array) -> tuple[Array, Array, Array]:
        ratio = jnp.maximum(cosines @ X.ravel(), 0) + _LEAST_RATIO
        factors = jnp.stack([1 + ratio, 1 + 1 / ratio])
        return ratio, (factors.ravel() @ grams).reshape(count, count), (factors * sines).sum(0)

    def power(matrix: Array, exponent: float) -> Array:
        values, axes = jnp.linalg.eigh(matrix)
        return mm(axes * jnp.maximum(values, 0) ** exponent, axes.T)

    # ρ is the quadratic form of a positive definite X in the powers of Λ, so it stays positive.
    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        X, of_signals, of_sines = state
        ratio, on_signals, on_sines = gains(X, *fixed)
        of_signals, of_sines = mm(on_signals, of_signals, on_signals), of_sines * on_sines**2
        total = jnp.trace(of_signals) + of_sines.sum()
        of_signals, of_sines = of_signals / total, of_sines / total
        a, b = (fixed[0] @ of_signals.ravel()).reshape(2, _BINS) + of_sines * fixed[1]
        a = a + (a + b).mean() / _MOST_RATIO**2
        rise, fall = ((one @ cosines).reshape(X.shape) for one in (a, b / ratio**2))
        # This geometric mean minimises a function that touches the cost from above.
        half = power(rise, -0.5)
        inner = mm(half, rise, X)
        return mm(half, power(mm(inner, fall, inner.T), 0.5), half), of_signals, of_sines

    start = unit / len(unit), jnp.eye(count, dtype=dtype), jnp.full(_BINS, 1 / _BINS, dtype)
    X, of_signals, of_sines = jax.lax.fori_loop(0, _STEPS, step, start)
    _, on_signals, on_sines = gains(X, grams, sines)
    largest = jnp.maximum(jnp.linalg.eigvalsh(stop_gradient(on_signals))[-1], on_sines.max())
    return X.ravel(), largest, (of_signals * on_signals).sum() + (of_sines * on_sines).sum()


def _inverse_filters(ratio: Array, pole: Array) -> tuple[Matrices, Matrices, Array]:
    """`first`, `second` and `is_proven` of `Shares`, from H⁻¹ = g and F⁻¹ = g/f."""
    dtype = ratio.dtype
    phases = (2 * np.pi * np.fft.rfftfreq(_FACTOR_POINTS)).astype(dtype)
    cosines = np.cos(phases[:, None] * _LAGS).astype(dtype)

    def factor(square: Array) -> tuple[Array, Array, Array]:
        """The gain c and the roots r of c·Π(1 − r·Λ) with about this square, and its own square."""
        cepstrum = jnp.fft.irfft(jnp.log(square))[: _ORDER + 1]
        taps = [jnp.ones((), dtype)]
        for k in range(1, _ORDER + 1):
            terms = [j * cepstrum[j] * taps[k - j] for j in range(1, k + 1)]
            taps.append(jnp.stack(terms).sum() / k)
        companion = jnp.eye(_ORDER, k=-1, dtype=dtype).at[0].set(-jnp.stack(taps[1:]))
        gain = jnp.exp(cepstrum[0] / 2)
        roots = eigenvalues(jnp.where(jnp.isfinite(companion), companion, 0))
        return gain, roots, (gain * jnp.abs(np.exp(1j * phases)[:, None] - roots).prod(1)) ** 2

    f, of_f, f_square = factor(cosines @ ratio + _LEAST_RATIO)
    g, of_g, g_square = factor(1 + f_square)
    # The error of |g|² is a short sum of cosines, so the sum of their amplitudes bounds it. It is
    # no larger as a share of 1 + |f|².
    error = jnp.abs(jnp.fft.irfft(1 + f_square - g_square)).sum()
    error += _ROUNDINGS * jnp.finfo(dtype).eps * g_square.max()
    is_proven = (error < 0.5) & (jnp.abs(jnp.append(of_f, of_g)).max() < 1) & (jnp.abs(pole) < 1)

    def in_z(gain: Array, roots: Array) -> tuple[Array, Array]:
        """1 − r·Λ = (1 + r·p)·(z − (r + p)/(1 + r·p))/(z − p)."""
        return gain * jnp.abs(1 + roots * pole).prod(), (roots + pole) / (1 + roots * pole)

    def system(gain: Array, zeros: Array, poles: Array) -> Matrices:
        A, B, C, D = from_roots(zeros, poles)
        return A, B, gain * C, gain * D

    (f, of_f), (g, of_g) = in_z(f, of_f), in_z(g / jnp.sqrt(2 * (1 - error)), of_g)
    return system(g, of_g, jnp.full_like(of_g, pole)), system(g / f, of_g, of_f), is_proven
