"""Bounds on the gain of A + B·Δ·(I − E·Δ)⁻¹·C, over every Δ of gain at most 1.

The four operators are the blocks of K = [[A, B], [C, E]], which takes (u, w) to (y, z), and Δ
closes w = Δ·z. So ‖w‖ ≤ ‖z‖. By the S-procedure, the gain from u to y is at most γ if, for some
q > 0,

    ‖y‖²/γ² + q·‖z‖² ≤ ‖u‖² + q·‖w‖²   for all u and w,

which says that the norm of [[A/γ, B/(γ·√q)], [√q·C, E]] is at most 1. If C = I and E = 0, the least
such γ is itself a norm: that of [A/√(1 − q), B/√q]. Likewise if B = I.

Any q gives a proof, so the search for it affects only how tight the bound is. It is a cutting-plane
method. Each norm's singular vector gives a pair (u, w), and the inequality on the plane that those
two span is one of 2×2 matrices. The γ and q that are best on all the planes so far are tried next.
No q can do better than that γ, which tells when to stop. The first planes are those of sines at the
worst frequencies.

With several channels, B and C may peak at different frequencies, as a plant and its inverse do. One
q then cannot suit them all. But Δ is causal and time-invariant, so it commutes with any such system
D of one channel, and B·D⁻¹ and D·C can take their places.

With two blocks, A and B may do so too, which costs up to √2. For such systems F and H that are
stable with |F|² + |H|² ≤ 1, ‖H·u‖² + ‖F·w‖² ≤ ‖u‖² on any trial. So the norm of [A·H⁻¹, B·F⁻¹] is a
bound as well, of which √q and √(1 − q) are the constant case. Where the search's signals show room
for it, filters are fitted to them in `frequency/shares.py`, and each norm adds its own signal.

References:
    Packard and Doyle, "The complex structured singular value" (1993), on scaled bounds.
    Kelley, "The cutting-plane method for solving convex programs" (1960).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis.frequency.peak import largest_gains
from ilcjax.analysis.frequency.shares import (
    Shares,
    best_shares,
    least_gain,
    spectra_of,
    unit_shares,
)
from ilcjax.analysis.norm.base import NormMethod
from ilcjax.analysis.norm.two_norm import scaled_norms
from ilcjax.core.matrices import block, eigenvalues, inverse, mm, mt
from ilcjax.core.pytrees import pytree, static
from ilcjax.operators import Causal, Operator, gain
from ilcjax.operators.constructors import from_roots
from ilcjax.operators.round_off import white_noise

GAP = 2e-3  # the search ends once no other q could lower the bound by this share
_GRADIENT_GAP = 1e-6  # a gradient's error goes with the root of the gap
_WIDTH = 0.05  # of each norm's bracket, as a share of the gap
_LEAST_SHARE = 1e-4  # of 1 − q on a second try; it raises the bound by half as much
_MOST_ROUNDS = 14  # one to four are usual
# Cutting planes near a proof from the side on which there is none. So the four-block search aims at
# a norm this many gaps below 1, and after each miss further, by this factor.
_AIM, _AIM_GROWTH = 0.5, 1.4
_LOG_RANGE = 80.0  # of q, which holds the square of the plant's unit
_ZOOMS, _ROUGH_ZOOMS, _ZOOM_POINTS = 13, 5, 17  # each zoom narrows the range of q by 8
_SIDE_STEP = 1e-5  # in log q, to see the planes on each side; it is far above the zooms' error
_ROUGH_SIDE_STEP = 0.05  # the same, after the rough zooms
_FIRST_PLANES = 3
_START_POINTS = 48  # frequencies, and then as many around the two worst
_SCALING_ORDER = 6  # of D, which adds twice as many states for each channel
_SCALING_POINTS = 128  # spaced evenly, and as many spaced evenly in the logarithm
_SCALING_RANGE = 1e-4  # of |D|; more would cost the norm too many digits
_SCALING_GAIN = 1.5  # D is used only if it lowers the product of the two peaks by this factor
_WORTH_FILTERS = 1.02  # F and H are tried only if they might lower the bound by this factor
_FILTER_SLACK = 1.005  # they are fitted again while the bound is this far above what was expected
_MOST_FILTERS = 3  # one is usual
_HALVINGS = 18  # of the range of q at one frequency
_SQUARINGS = 12  # for a small matrix's largest eigenvalue; one that is not separated is as good


@pytree
class UncertainMap:
    """The operator K, and where its blocks part.

    Attributes:
        K: [[A, B], [C, E]]; or [A, B] if C = I and E = 0; or [A; C] if B = I and E = 0.
        channels: Of A, which is square.
        has_flat_side: Whether B or C has the same gain at every frequency, so that no D can help.
        has_steep_weight: Whether W may change so quickly that F and H are worth their states.
    """

    K: Operator
    channels: int = static()
    has_flat_side: bool = static(default=False)
    has_steep_weight: bool = static(default=False)

    @property
    def is_one_norm(self) -> bool:
        """Whether K has only two blocks."""
        return self.channels in self.K.shape[1:]

    @property
    def takes_filters(self) -> bool:
        """Whether F and H can take the place of q."""
        return self.has_steep_weight and self.is_one_norm and self.K.constant

    @property
    def tested(self) -> Operator:
        """K, or its transpose, which has the same norm. A Fourier form is quicker if it is tall."""
        is_wide = self.K.shape[1] < self.K.shape[2]
        return self.K.T if self.is_one_norm and is_wide and not self.K.causal else self.K

    def scales(self, gamma: Array, q: Array) -> tuple[Array, Array]:
        """The factors on the outputs and inputs of `tested`. With two blocks, γ plays no part."""
        _, outputs, inputs = self.tested.shape

        def factors(size: int, first: Array | float, second: Array) -> Array:
            return jnp.where(np.arange(size) < self.channels, first, second)

        if not self.is_one_norm:
            return factors(outputs, 1 / gamma, q**0.5), factors(inputs, 1.0, q**-0.5)
        scales = factors(max(outputs, inputs), (1 - q) ** -0.5, q**-0.5)
        ones = jnp.ones(self.channels, scales.dtype)
        return (scales, ones) if outputs > inputs else (ones, scales)

    def scaled(self, gamma: Array, q: Array) -> Operator:
        """The operator whose norm is tested."""
        left, right = (gain(jnp.diag(part), self.K.shape[0]) for part in self.scales(gamma, q))
        return left @ self.tested @ right


class _Search(NamedTuple):
    """The planes so far, with the signals that span them, and the next γ and q to try."""

    signals: Array
    planes: Array
    gamma: Array
    q: Array
    bound: Array
    rounds: Array
    is_done: Array


class _Pass(NamedTuple):
    """A search, the filters for its next norms, and whether any have lowered its bound."""

    search: _Search
    shares: Shares
    passes: Array
    has_gained: Array
    is_done: Array


def robust_norm(M: UncertainMap, choose: Callable[[Operator], NormMethod]) -> Array:
    """An upper bound on the 2-norm for every Δ, from a confirmed norm.

    Args:
        M: The uncertain map.
        choose: Gives the method for the norm of an operator.

    Returns:
        The bound. It is infinite if none was found, and NaN if no norm could be confirmed.
    """
    return _search(_balanced(jax.lax.stop_gradient(M)), choose, GAP)[0].bound


def tangent_bound(M: UncertainMap, choose: Callable[[Operator], NormMethod]) -> Array:
    """The least γ on the planes of a close search, as a differentiable function of M.

    No M has a bound below this function, and the present one has about this bound. So the two have
    the same gradient. The best q is held fixed, by the envelope theorem. But where two planes cross
    there, it moves with M, and their gradients are mixed so that the change with q cancels. Where
    F and H give the bound, they are held fixed in the same way, with the weights of their signals.

    Args:
        M: The uncertain map.
        choose: Gives the method for the norm of an operator.

    Returns:
        That γ, which proves nothing.
    """
    M = _balanced(M)
    found, has_gained = _search(jax.lax.stop_gradient(M), choose, _GRADIENT_GAP)
    q = _best_on(found.planes, 1.0)[1]
    near = _gammas(found.planes, q * jnp.exp(_SIDE_STEP * jnp.array([-1, 0, 1], q.dtype)), 1.0)
    falling, rising = near[:, 0].argmax(), near[:, 2].argmax()
    fall, rise = near[falling, 0] - near[falling, 1], near[rising, 2] - near[rising, 1]
    share = jnp.clip(jnp.nan_to_num(rise / (fall + rise)), 0, 1)
    planes = jax.vmap(partial(_plane, M))(found.signals[jnp.stack([falling, rising])])
    first, second = _gammas(planes, q[None], 1.0)[:, 0]
    gamma = share * first + (1 - share) * second
    if not M.takes_filters:
        return gamma

    def with_filters() -> Array:
        return _shares_for(M, *_signals_and_spectra(M, found)).mean

    return jax.lax.cond(has_gained, with_filters, lambda: gamma)


def _search(
    M: UncertainMap, choose: Callable[[Operator], NormMethod], gap: float
) -> tuple[_Search, Array]:
    """The search for q and then for F and H, and whether those have lowered the bound."""
    signals, zero, no = _first_signals(M), jnp.zeros((), int), jnp.array(False)
    most = _FIRST_PLANES + _MOST_ROUNDS + _MOST_FILTERS * M.takes_filters
    places = np.arange(most) % len(signals)
    signals, planes = signals[places], jax.vmap(partial(_plane, M))(signals)[places]
    gamma, q = _best_on(planes, _aim(M, gap, zero))
    start = _Search(signals, planes, gamma, q, jnp.full((), jnp.nan, M.K.dtype), zero, no)

    # The first pass has filters of 1, so that one compiled norm serves every pass.
    def one_pass(state: _Pass) -> _Pass:
        before, is_first = state.search._replace(is_done=state.is_done), state.passes == 0
        last_round = jnp.where(is_first, _MOST_ROUNDS, before.rounds + 1)
        found = _cut(M, _filtered(M, state.shares), choose, gap, before, last_round)
        signals, spectra = _signals_and_spectra(M, found)
        least = least_gain(*jnp.split(spectra, [M.channels], 1))
        enough = jnp.where(is_first, _WORTH_FILTERS * least, state.shares.expected * _FILTER_SLACK)
        goes_on = (
            (found.bound > enough) & jnp.isfinite(found.bound) & (state.passes < _MOST_FILTERS)
        )
        shares = jax.lax.cond(
            goes_on, lambda: _shares_for(M, signals, spectra), lambda: state.shares
        )
        # Only a q of ½ goes with the filters. A γ of 0 asks for the norm's signal in any case.
        found = found._replace(gamma=jnp.zeros_like(gamma), q=jnp.full_like(q, 0.5))
        has_gained = state.has_gained | (found.bound < before.bound)
        return _Pass(found, shares, state.passes + 1, has_gained, ~(goes_on & shares.is_proven))

    if M.takes_filters:
        first = _Pass(start, unit_shares(M.K.dtype), zero, no, no)
        last, _, _, has_gained, _ = jax.lax.while_loop(lambda s: ~s.is_done, one_pass, first)
    else:
        last, has_gained = _cut(M, M, choose, gap, start, _MOST_ROUNDS), no
    return last._replace(bound=jnp.where(jnp.isinf(gamma), jnp.inf, last.bound)), has_gained


def _aim(M: UncertainMap, gap: float, rounds: Array) -> Array | float:
    return 1.0 if M.is_one_norm else 1 - _AIM * gap * _AIM_GROWTH**rounds


def _cut(
    M: UncertainMap,
    filtered: UncertainMap,
    choose: Callable[[Operator], NormMethod],
    gap: float,
    start: _Search,
    last_round: Array | int,
) -> _Search:
    """Cut planes until no other q could lower the bound by more than about the share `gap`.

    The norms are those of `filtered`, which is M itself or M with F and H. The planes are M's.
    """
    half = jnp.full((), 0.5, M.K.dtype)
    method = choose(filtered.scaled(half, half))
    norms = scaled_norms(filtered.tested, method, _WIDTH * gap, not M.is_one_norm)

    def attempt(state: _Search) -> _Search:
        left, right = filtered.scales(state.gamma, state.q)
        enough = state.gamma * (1 + gap) if M.is_one_norm else jnp.ones_like(half)
        # Under vmap, a sample that is done still goes round with the others.
        norm, vector = norms(left, right, jnp.where(state.is_done, jnp.inf, enough))
        proven = norm if M.is_one_norm else jnp.where(norm > 1, jnp.inf, norm * state.gamma)
        bound = jnp.where(jnp.isinf(state.bound), proven, jnp.fmin(state.bound, proven))
        place = state.rounds + _FIRST_PLANES
        state = state._replace(bound=bound, rounds=state.rounds + 1, is_done=jnp.array(True))

        def is_done(gamma: Array) -> Array:
            return ~(bound > gamma * (1 + gap)) | ~jnp.isfinite(norm * gamma)

        def with_plane() -> _Search:
            signal = _spanning(filtered, vector * right)
            planes = state.planes.at[place].set(_plane(M, signal))
            gamma, q = _best_on(planes, _aim(M, gap, state.rounds))
            signals = state.signals.at[place].set(signal)
            return _Search(signals, planes, gamma, q, bound, state.rounds, is_done(gamma))

        # A is what remains when I − L·G cancels, and may be round-off alone. A q very near 1 then
        # magnifies that until no norm is confirmed, so a lower one is tried, which costs little.
        tries_again = M.is_one_norm & jnp.isnan(norm) & (state.q > 1 - _LEAST_SHARE)
        ended = state._replace(
            q=jnp.where(tries_again, 1 - _LEAST_SHARE, state.q), is_done=~tries_again
        )
        return jax.lax.cond(is_done(state.gamma), lambda: ended, with_plane)

    return jax.lax.while_loop(lambda s: ~s.is_done & (s.rounds < last_round), attempt, start)


def _signals_and_spectra(M: UncertainMap, found: _Search) -> tuple[Array, Array]:
    """A search's signals at unit size along the last axis, and the spectra of their images."""
    signals = _unit(jnp.moveaxis(found.signals, 0, -1))
    return signals, spectra_of(_images(M, signals))


def _shares_for(M: UncertainMap, signals: Array, spectra: Array) -> Shares:
    n, is_wide = M.channels, M.K.shape[2] > M.channels

    def gains(omega: Array) -> Array:
        responses = M.K.response(jnp.exp(1j * omega))
        blocks = jnp.split(responses, [n], 2 if is_wide else 1)
        return _root(jnp.stack([_squares(jnp.moveaxis(one, 0, -1)) for one in blocks]))

    return best_shares(signals, spectra[:, :n], spectra[:, n:], gains)


def _filtered(M: UncertainMap, shares: Shares) -> UncertainMap:
    """The two-block map with the filters on the sides of its blocks that they do not share."""
    (horizon, outputs, inputs), n = M.K.shape, M.channels
    first, second = (jnp.eye(size, dtype=M.K.dtype) for size in (n, max(outputs, inputs) - n))
    A, B, C, D = (
        block([[jnp.kron(first, one), None], [None, jnp.kron(second, other)]])
        for one, other in zip(shares.first, shares.second)
    )
    both = Causal(A, B, C, D, horizon)
    return UncertainMap(M.K @ both if inputs > n else both @ M.K, n)


def _images(M: UncertainMap, signals: Array) -> Array:
    """What the two blocks make of signals on their common side."""
    return M.K.apply_transpose(signals) if M.K.shape[2] > M.channels else M.K.apply(signals)


def _first_signals(M: UncertainMap) -> Array:
    """Signals for the first planes: white noise, and tapered sines at two bad frequencies.

    On a long trial the worst signals are nearly sines, so one norm then often ends the search.
    """
    noise = _spanning(M, white_noise(M.tested))
    if not M.K.constant:
        return noise[None]
    horizon, dtype = M.K.shape[0], M.K.dtype

    def worst_two(omega: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        """The frequencies that decide γ on each side of the best q, and a grid around them."""
        responses = jnp.nan_to_num(M.K.response(jnp.exp(1j * omega)), posinf=0, neginf=0)
        vectors, planes = _planes_over_frequency(M, responses)
        q = _best_on(planes, 1.0, _ROUGH_ZOOMS)[1]
        sides = q * jnp.exp(_ROUGH_SIDE_STEP * jnp.array([-1, 1], dtype))
        worst = _gammas(planes, sides, 1.0).argmax(0)
        ends = omega[jnp.clip(worst + np.array([[-1], [1]]), 0, len(omega) - 1)]
        closer = jnp.linspace(ends[0], ends[1], len(omega) // 2, axis=1).ravel()
        return closer, (omega[worst], vectors[worst])

    # The grid is even in the logarithm at low frequencies, and nearly even at high ones.
    shares = np.linspace(0, 1, _START_POINTS)
    grid = np.pi / 2 * ((2 * horizon + 2.0) ** (shares - 1) + 0.999 * shares**3)
    omega, vectors = jax.lax.scan(worst_two, jnp.asarray(grid, dtype), length=2)[1]
    steps = np.arange(1, horizon + 1, dtype=dtype)[:, None]
    waves = (vectors[-1][:, None] * jnp.exp(1j * omega[-1][:, None, None] * steps)).real
    sines = waves * np.sin(np.pi * steps / (horizon + 1))
    return jnp.concatenate([noise[None], jnp.nan_to_num(sines)])


def _planes_over_frequency(M: UncertainMap, responses: Array) -> tuple[Array, Array]:
    """For each response of K, the amplitudes of a bad signal, and its plane as in `_plane`."""
    n = M.channels
    if M.is_one_norm and responses.shape[2] > n:
        responses = _adjoint(responses)
    outputs, inputs = (np.arange(size) < n for size in responses.shape[1:])
    # The signal is the top singular vector, with the blocks scaled to about equal sizes.
    y, z = responses[:, :n], responses[:, n:]
    A, B, C = (jnp.linalg.norm(part, axis=(1, 2)) for part in (y[..., :n], y[..., n:], z[..., :n]))
    tiny = jnp.finfo(A.dtype).tiny ** 0.25
    A, B, C = A + tiny, B + tiny, C + tiny
    if M.is_one_norm:
        rows, columns = (
            jnp.where(outputs, A[:, None], C[:, None]) ** -0.5,
            jnp.ones((1, n), A.dtype),
        )
    else:
        gamma = (A + B * C)[:, None]
        root = jnp.sqrt(B / C)[:, None] / jnp.sqrt(gamma)
        rows, columns = jnp.where(outputs, 1 / gamma, root), jnp.where(inputs, 1, 1 / root)
    scaled = rows[:, :, None] * responses * columns[:, None]
    power = _high_power(mm(_adjoint(scaled), scaled))
    column = jnp.abs(jnp.diagonal(power, axis1=1, axis2=2)).argmax(1)
    vectors = jnp.take_along_axis(power, column[:, None, None], 2)[..., 0]

    # A frequency is like a trial of one sample, on which K is a complex matrix.
    def plane(response: Array, vector: Array) -> Array:
        return _plane_of(lambda signals: mm(response[None], signals), M, vector[None])

    return vectors, jax.vmap(plane)(responses, vectors)


def _balanced(M: UncertainMap) -> UncertainMap:
    """The same uncertain map, with an all-pole D whose |D|² follows ‖B‖/‖C‖ over frequency."""
    (horizon, outputs, inputs), dtype, n = M.K.shape, M.K.dtype, M.channels
    if M.is_one_norm or M.has_flat_side or max(outputs, inputs) <= 2 or not M.K.constant:
        return M
    spans = np.pi / (2 * horizon + 2), 0.999 * np.pi, _SCALING_POINTS
    omega = np.union1d(np.geomspace(*spans), np.linspace(*spans)).astype(dtype)
    z = jnp.exp(1j * omega)
    responses = jax.lax.stop_gradient(M.K).response(z)
    B, C = (
        jnp.linalg.norm(part, axis=(1, 2)) for part in (responses[:, :n, n:], responses[:, n:, :n])
    )
    # Where C vanishes, as an optimal law does at high frequencies, the ratio would be unbounded.
    spectrum = B * C / (C**2 + (_SCALING_RANGE * C.max()) ** 2)
    spectrum = spectrum / spectrum.max() + _SCALING_RANGE**2

    # The Yule-Walker equations give a stable denominator.
    lags = np.arange(_SCALING_ORDER + 1)
    covariance = (np.cos(lags[:, None] * omega) * np.gradient(omega) * spectrum).sum(1)
    normal = inverse(covariance[np.abs(lags[1:, None] - lags[1:])])
    companion = jnp.eye(_SCALING_ORDER, k=-1, dtype=dtype).at[0].set(normal @ covariance[1:])
    poles = eigenvalues(jnp.nan_to_num(companion, posinf=0, neginf=0))
    size = 1 / jnp.abs(z[:, None] - poles).prod(1)
    helps = _SCALING_GAIN * (B / size).max() * (C * size).max() < B.max() * C.max()
    poles = jnp.where(helps & (jnp.abs(poles).max() < 1), poles, 0)

    def beside_identity(channels: int, zeros: Array, poles: Array) -> Operator:
        unit, rest = jnp.eye(n, dtype=dtype), jnp.eye(channels - n, dtype=dtype)
        A, B, C, D = (jnp.kron(rest, matrix) for matrix in from_roots(zeros, poles))
        B, C = jnp.pad(B, [(0, 0), (n, 0)]), jnp.pad(C, [(n, 0), (0, 0)])
        return Causal(A, B, C, block([[unit, None], [None, D]]), horizon)

    origin = jnp.zeros_like(poles)
    K = beside_identity(outputs, origin, poles) @ M.K @ beside_identity(inputs, poles, origin)
    return UncertainMap(K, n)


def _spanning(M: UncertainMap, vector: Array) -> Array:
    """The signal for the plane of an input of `tested`. With two blocks it is on their one side."""
    return M.K.apply(vector) if M.is_one_norm and vector.shape[1] > M.channels else vector


def _plane(M: UncertainMap, signal: Array) -> Array:
    """The Gram matrices of y and of z, for the unit u and the unit w that lie along a signal."""
    return _plane_of(partial(_images, M) if M.is_one_norm else M.K.apply, M, signal)


def _plane_of(apply: Callable[[Array], Array], M: UncertainMap, signal: Array) -> Array:
    channels = M.channels

    def parts(signal: Array) -> Array:
        """The signal's two groups of channels, each alone, along a new last axis."""
        is_first = np.arange(signal.shape[1]) < channels
        return signal[..., None] * np.stack([is_first, ~is_first], 1)

    def gram(signals: Array) -> Array:
        return (signals[..., None] * jnp.conj(signals[..., None, :])).real.sum((0, 1))

    if not M.is_one_norm:
        images = apply(_unit(parts(signal)))
        return jnp.stack([gram(images[:, :channels]), gram(images[:, channels:])])
    # With two blocks, only the sizes of what they make of their common side's signal count.
    sizes = _root(_squares(parts(apply(_unit(signal[..., None]))[..., 0])))
    return jnp.stack([sizes[:, None] * sizes, jnp.diag(jnp.array([1, 0], sizes.dtype))])


def _squares(signals: Array) -> Array:
    return (signals * jnp.conj(signals)).real.sum((0, 1))


def _unit(signals: Array) -> Array:
    size = jnp.sqrt(_squares(signals))
    return signals / jnp.where(size > 0, size, 1)


def _root(square: Array) -> Array:
    """The square root, with a gradient of zero at and below zero."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def _gammas(planes: Array, q: Array, aim: Array | float) -> Array:
    """For each plane and each q, the least γ with which the scaled norm is `aim`."""
    (yuu, yuw, _, yww), (zuu, zuw, _, zww) = planes.reshape(-1, 2, 4).transpose(1, 2, 0)[..., None]
    # γ² is the larger eigenvalue of the Gram matrix of y, relative to what z leaves.
    uu, uw, ww = aim**2 - q * zuu, -q * zuw, q * (aim**2 - zww)
    determinant = uu * ww - uw**2
    mean = (yuu * ww + yww * uu - 2 * yuw * uw) / (2 * determinant)
    product = (yuu * yww - yuw**2) / determinant
    return jnp.where((uu > 0) & (determinant > 0), _root(mean + _root(mean**2 - product)), jnp.inf)


def _best_on(planes: Array, aim: Array | float, zooms: int = _ZOOMS) -> tuple[Array, Array]:
    """The least γ with which the scaled norm is `aim` on every plane, and its q."""

    def gamma(q: Array) -> Array:
        return _gammas(planes, q, aim).max(0)

    offsets = jnp.linspace(-1, 1, _ZOOM_POINTS, dtype=planes.dtype)

    def zoom(_: int, span: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, width = span
        logs = centre + width * offsets
        return logs[gamma(jnp.exp(logs)).argmin()], 2 * width / (_ZOOM_POINTS - 1)

    start = jnp.zeros((), planes.dtype), jnp.full((), _LOG_RANGE, planes.dtype)
    q = jnp.exp(jax.lax.fori_loop(0, zooms, zoom, start)[0])
    # A map that is zero on these planes still needs a γ to divide by.
    return jnp.maximum(gamma(q[None])[0], jnp.finfo(planes.dtype).eps), q


def worst_gains(M: UncertainMap, responses: Array, sizes: Array) -> Array:
    """At each frequency, the largest gain for any complex Δ up to a size.

    Args:
        M: The uncertain map.
        responses: Of its K, with the shape (count, outputs, inputs).
        sizes: The largest gain of Δ at each frequency, of shape (count,).

    Returns:
        The gains, which are infinite where Δ can make I − E·Δ singular.
    """
    n, (count, outputs, inputs) = M.channels, responses.shape
    unit, radius = jnp.broadcast_to(jnp.eye(n), (count, n, n)), sizes[:, None, None]
    A = responses[:, :n, :n]
    B = radius * (responses[:, :n, n:] if inputs > n else unit)
    C = responses[:, n:, :n] if outputs > n else unit
    E = jnp.zeros((count, C.shape[1], B.shape[2])) if M.is_one_norm else responses[:, n:, n:]
    E = radius * E
    loop = largest_gains(E)
    if max(outputs, inputs) > 2:
        return jnp.where(loop < 1, _scaled_gains(A, B, C, E), jnp.inf)
    # As Δ goes round the unit circle, Δ/(1 − E·Δ) goes round a circle too.
    reach = (B * C)[:, 0, 0] / (1 - loop**2)
    worst = jnp.abs(A[:, 0, 0] + reach * jnp.conj(E[:, 0, 0])) + jnp.abs(reach)
    return jnp.where(loop < 1, worst, jnp.inf)


def _scaled_gains(A: Array, B: Array, C: Array, E: Array) -> Array:
    """The least γ over q for each set of matrices. With one full block Δ, some Δ reaches it."""
    # Completing the square in w leaves (A + B·F)·(I − q·H)⁻¹·(A + B·F)ᴴ + B·R·Bᴴ/q ≤ γ².
    R = inverse(jnp.eye(E.shape[2]) - mm(_adjoint(E), E))
    F = mm(R, _adjoint(E), C)
    H = mm(_adjoint(C), C + mm(E, F))
    centre, spread = A + mm(B, F), mm(B, R, _adjoint(B))
    largest = _largest_eigenvalues(H)
    limit = 1 / jnp.where(largest > 0, largest, jnp.finfo(largest.dtype).eps ** 2)

    def square(logit: Array) -> Array:
        q = (limit / (1 + jnp.exp(-logit)))[..., None, None]
        rest = inverse(jnp.eye(H.shape[1]) - q * H)
        return _largest_eigenvalues(mm(centre, rest, _adjoint(centre)) + spread / q)

    def halve(_: int, span: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, width = span
        below, above = square(jnp.stack([middle - width / 100, middle + width / 100]))
        return middle + jnp.where(above < below, width, -width) * 0.49, width * 0.51

    start = jnp.zeros_like(largest), jnp.full_like(largest, _LOG_RANGE / 4)
    return jnp.sqrt(square(jax.lax.fori_loop(0, _HALVINGS, halve, start)[0]))


def _largest_eigenvalues(matrices: Array) -> Array:
    """Those of positive semidefinite matrices, by the power method, which batches well."""
    return _trace(mm(matrices, _high_power(matrices)))[..., 0, 0]


def _high_power(matrices: Array) -> Array:
    """A high power of each positive semidefinite matrix, scaled to a trace of 1."""

    def normalised(matrix: Array) -> Array:
        return matrix / jnp.where(_trace(matrix) > 0, _trace(matrix), 1)

    return jax.lax.fori_loop(0, _SQUARINGS, lambda _, P: normalised(mm(P, P)), normalised(matrices))


def _trace(matrix: Array) -> Array:
    return (matrix * np.eye(matrix.shape[-1], dtype=bool)).sum((-2, -1), keepdims=True).real


def _adjoint(matrix: Array) -> Array:
    return jnp.conj(mt(matrix))
