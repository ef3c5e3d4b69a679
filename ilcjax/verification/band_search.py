"""The search of an error band for the model error V that makes ‖M‖₂ largest.

In the terms of `plants/uncertainty.py`, the map on the plant with that error is

    M(V) = M + after·X·V·(I − E·V)⁻¹·Y·before,

with after = −Q·L and before = I for the input map, or after = −I and before = L for the error map.
Its norm is the largest uᵀ·M(V)·v over unit signals u and v. The search takes turns:

1. For fixed signals, it moves V towards the error of `band_errors.py` that is best for the gradient
   (the Frank–Wolfe method). Outside a loop the function is linear, and one step is exact.
2. For a fixed V, a few steps of Golub–Kahan bidiagonalisation give better signals.

It starts from tone bursts at the worst frequencies, and from the nominal map's own worst signal,
which may lie at an end of the trial. Only products with operators and FFTs are needed, so the cost
is about linear in the horizon. The search is local, and only proposes an error: `reached.py`
analyses the plant that has it.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ilcjax.engine import fingerprints, reuse
from ilcjax.metrics.error_tolerance import sides
from ilcjax.operators import Operator
from ilcjax.problem.lifting import LiftedProblem
from ilcjax.verification.band_errors import (
    BandErrors,
    Chain,
    ModelError,
    System,
    chain_response,
    pole_for,
    response,
)

_STARTS = 4  # errors that are improved side by side
_ROUNDS, _KRYLOV_STEPS = 3, 10  # with each set of starts
_CALLS = (2 * _ROUNDS + 4) * _KRYLOV_STEPS  # of each product, in all
_FIRST_TAPS = 9
# The last starts, as the number of taps of a and a factor on the frequency of its sections.
_REFINEMENTS = ((5, 1.0), (17, 1.0), (33, 0.5), (33, 2.0))
_DIRECTION_TAPS = 7  # of b, which only has to turn a direction
_LAWSON_STEPS = 120  # they come within about 0.5% of the best taps
_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1)
_WORTH_MORE_STATES = 1.002  # the factor by which a larger error system must raise the norm
# The FFTs are of signals that are damped by this factor over twice the trial. What wraps round is
# then negligible, even from a plant with integrators.
_DAMPING = 1e-6
_TONES, _PHASES = 48, 12  # tried for the tone bursts
_APART = 1.4  # the least ratio of two bursts' frequencies


class _Candidate(NamedTuple):
    """An error, and unit signals of shape (N, channels) with uᵀ·M(V)·v = gain."""

    error: ModelError
    u: np.ndarray
    v: np.ndarray
    gain: float = 0.0


class _Products(NamedTuple):
    """An operator's products with signals of shape (N, channels, `_STARTS`)."""

    apply: Callable[[np.ndarray], np.ndarray]
    transpose: Callable[[np.ndarray], np.ndarray]


def worst_error(lifted: LiftedProblem, errors: BandErrors) -> ModelError:
    """Search a problem's band.

    Args:
        lifted: A problem of plain numbers that has a band.
        errors: The errors of that band.

    Returns:
        The worst error that was found, which lies in the band.
    """
    search = _Search(lifted, errors)
    best = max(search.improved(search.starts()), key=lambda candidate: candidate.gain)
    omega = search.main_frequency(best.u, best.v)
    starts = [search.start(best.u, best.v, taps, omega * ratio) for taps, ratio in _REFINEMENTS]
    found = sorted([best, *search.improved(starts)], key=lambda one: len(one.error.a))
    edged = [one._replace(error=errors.on_the_edge(one.error)) for one in found]
    gains = search.gains(edged[:_STARTS]) + search.gains(edged[-_STARTS:])[-1:]
    enough = np.array(gains) * _WORTH_MORE_STATES >= max(gains)
    return edged[int(enough.argmax())].error


def destabilising_errors(feedback: System, errors: BandErrors) -> list[ModelError]:
    """Errors that may make a loop unstable, as they bring E·V near 1 where |W|·‖E‖ is largest.

    Args:
        feedback: The matrices of E.
        errors: The errors of the band.

    Returns:
        Errors in the band, which are still to be tested. There are none if the small-gain test
        holds.
    """
    poles = np.linalg.eigvals(feedback[0])
    widths = (1 - np.abs(poles))[:, None] * np.linspace(-2, 2, 17)
    omega = np.union1d(np.geomspace(1e-5, np.pi, 4000), np.abs(np.angle(poles)[:, None] + widths))
    omega = omega[(omega > 0) & (omega <= np.pi)]
    E = response(feedback, np.exp(1j * omega))
    loop_gains = np.nan_to_num(np.linalg.norm(E, 2, (1, 2)) * errors.sizes(omega))
    if loop_gains.max() < 1:
        return []
    top = loop_gains.argmax()
    # A pole just outside the circle is aimed at, so that the phase cannot be met by a narrow notch.
    z = np.exp((1j + 1e-3) * omega[top : top + 1])
    loop = response(feedback, z)[0] * response(errors.base, z)[0, 0, 0]
    pole, found = pole_for(np.clip(omega[top], 1e-3, np.pi / 2)), []
    for taps, _ in _REFINEMENTS[:-1]:
        b = np.ones((1, 1))
        if len(loop) > 1:
            direction = np.linalg.svd(loop)[0][:, 0]
            gradient = (chain_response(pole, _DIRECTION_TAPS, z).T * direction).real
            b = errors.chain(pole, _DIRECTION_TAPS, False).best_for(gradient, _LAWSON_STEPS)
        gradient = chain_response(pole, taps, z).T * (chain_response(pole, len(b), z) @ b @ loop)
        a = errors.chain(pole, taps, True).best_for(gradient.real, 4 * _LAWSON_STEPS)
        edge = errors.on_the_edge(ModelError(a, b, pole))
        # Too much gain can make a loop stable again.
        shares = np.geomspace(1, 1 / loop_gains.max(), 8)
        found += [edge._replace(a=share * edge.a) for share in shares]
    return found


class _Search:
    """M(V) in NumPy. The error's part of it is a product of spectra."""

    def __init__(self, lifted: LiftedProblem, errors: BandErrors) -> None:
        band, self._errors = lifted.band, errors
        assert band is not None
        self._horizon, outputs, inputs = lifted.plant.G.shape
        M, (after, before) = lifted.iteration_map(), sides(lifted)
        self._channels, key = M.shape[1], fingerprints.of_form(lifted)
        self._map = _products((key, "map"), M)
        self._after, self._before = _products((key, "after"), after), _products((key, "L"), before)
        self._extra, span = band.extra, self._horizon + band.extra
        self._length = 2 * span
        self._damping = _DAMPING ** (np.arange(span) / self._length)
        self._omega = 2 * np.pi * np.fft.rfftfreq(self._length)
        self._z = np.exp(1j * self._omega) * _DAMPING ** (-1 / self._length)
        self._base = response(errors.base, self._z)[:, 0, 0]

        def taps(path: Operator | None, otherwise: np.ndarray) -> np.ndarray:
            return otherwise[None] if path is None else np.asarray(path.impulse_response())

        X, Y = taps(band.to_output, np.eye(outputs)), taps(band.from_input, np.eye(inputs))
        self._taps = X, Y, taps(band.feedback, np.zeros((inputs, X.shape[2])))
        self._X, self._Y, self._E = (self._spectrum(path) for path in self._taps)
        self._in_loop = band.feedback is not None

    def _spectrum(self, signal: np.ndarray) -> np.ndarray:
        damping = self._damping[: len(signal), None, None]
        return np.fft.rfft(signal * damping, self._length, 0)

    def _dual_spectrum(self, signal: np.ndarray) -> np.ndarray:
        """The conjugate spectrum of a signal that multiplies the judged output."""
        late = np.pad(signal, [(self._extra, 0), (0, 0), (0, 0)]) / self._damping[:, None, None]
        return np.fft.rfft(late, self._length, 0).conj()

    def _loop_gain(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The g for which V·(I − E·V)⁻¹ = g·a·bᵀ."""
        return np.asarray(self._base / (1 - self._base * np.einsum("fi,fij,fj->f", b, self._E, a)))

    def _changes(self, candidates: Sequence[_Candidate]) -> tuple[np.ndarray, np.ndarray]:
        """The column and the row whose product is each candidate's change of the plant."""
        columns, rows = [], []
        for candidate in candidates:
            a, b = candidate.error.factors(self._z)
            columns.append(np.einsum("fij,fj,f->fi", self._X, a, self._loop_gain(a, b)))
            rows.append(np.einsum("fi,fij->fj", b, self._Y))
        return np.stack(columns, -1), np.stack(rows, -1)

    def _apply(self, columns: np.ndarray, rows: np.ndarray, v: np.ndarray) -> np.ndarray:
        sensed = (rows * self._spectrum(self._before.apply(v))).sum(1, keepdims=True)
        damped = np.fft.irfft(columns * sensed, self._length, 0)[: len(self._damping)]
        change = (damped / self._damping[:, None, None])[self._extra :]
        return np.asarray(self._map.apply(v) - self._after.apply(change))

    def _transpose(self, columns: np.ndarray, rows: np.ndarray, u: np.ndarray) -> np.ndarray:
        sensed = (columns * self._dual_spectrum(self._after.transpose(u))).sum(1, keepdims=True)
        damped = np.fft.irfft((rows * sensed).conj(), self._length, 0)[: self._horizon]
        change = damped * self._damping[: self._horizon, None, None]
        return np.asarray(self._map.transpose(u) - self._before.transpose(change))

    def gains(self, candidates: Sequence[_Candidate]) -> list[float]:
        """An estimate of each candidate's norm."""
        return [candidate.gain for candidate in self._with_better_signals(candidates)]

    def _with_better_signals(self, candidates: Sequence[_Candidate]) -> list[_Candidate]:
        """The top singular vectors of each M(V), on the Krylov space of the candidate's v."""
        columns, rows = self._changes(candidates)
        basis, images = [_unit(np.stack([one.v for one in candidates], -1))], []
        for step in range(_KRYLOV_STEPS):
            images.append(_finite(self._apply(columns, rows, basis[-1])))
            if step < _KRYLOV_STEPS - 1:
                new = _unit(_finite(self._transpose(columns, rows, _unit(images[-1]))))
                for old in 2 * basis:  # twice, as one pass leaves round-off
                    new = new - old * (old * new).sum((0, 1))
                # What is left may be round-off alone, if the space holds all that M reaches.
                basis.append(_unit(new) * (np.linalg.norm(new, axis=(0, 1)) > 1e-8))
        found = []
        for index, candidate in enumerate(candidates):
            V, MV = (np.stack([one[..., index] for one in part], -1) for part in (basis, images))
            U, gains, mixes = np.linalg.svd(MV.reshape(-1, _KRYLOV_STEPS), full_matrices=False)
            u = U[:, 0].reshape(candidate.v.shape)
            v = V @ mixes[0] if gains[0] > 0 else candidate.v
            found.append(_Candidate(candidate.error, u, v, float(gains[0])))
        return found

    def _seen_by_error(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Spectra p and q, such that a change δ at V's place adds Re Σ pᵀ·δ·q to uᵀ·M·v.

        The signals and the results have a last axis of `_STARTS`.
        """
        p = -np.einsum("fij,fis->fjs", self._X, self._dual_spectrum(self._after.transpose(u)))
        p[1:-1] *= 2  # for the negative frequencies
        return p / self._length, self._Y @ self._spectrum(self._before.apply(v))

    def improved(self, candidates: list[_Candidate]) -> list[_Candidate]:
        """Take turns at improving the errors and the signals."""
        chains = [
            [
                self._errors.chain(error.pole, len(taps), taps is error.a)
                for taps in (error.a, error.b)
            ]
            for error, *_ in candidates
        ]
        for _ in range(_ROUNDS):
            u = np.stack([one.u for one in candidates], -1)
            v = np.stack([one.v for one in candidates], -1)
            p, q = self._seen_by_error(u, v)
            candidates = self._with_better_signals(
                [
                    one._replace(error=self._better_error(one.error, p[..., i], q[..., i], *own))
                    for i, (one, own) in enumerate(zip(candidates, chains))
                ]
            )
        return candidates

    def _better_error(
        self, error: ModelError, p: np.ndarray, q: np.ndarray, of_a: Chain, of_b: Chain
    ) -> ModelError:
        chain = chain_response(error.pole, max(len(error.a), len(error.b)), self._z)

        def parts(taps: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
            a, b = (chain[:, : len(one)] @ one for one in taps)
            return a, b, self._loop_gain(a, b), (p * a).sum(1), (b * q).sum(1)

        def value(taps: Sequence[np.ndarray]) -> float:
            _, _, g, pa, bq = parts(taps)
            return float(np.nan_to_num((g * pa * bq).sum().real, nan=-np.inf))

        def gradient(taps: Sequence[np.ndarray], side: int) -> np.ndarray:
            a, b, g, pa, bq = parts(taps)
            if side:
                looped = (g * bq)[:, None] * np.einsum("fij,fj->fi", self._E, a)
                spectrum = (g * pa)[:, None] * (q + looped)
            else:
                looped = (g * pa)[:, None] * np.einsum("fi,fij->fj", b, self._E)
                spectrum = (g * bq)[:, None] * (p + looped)
            return np.asarray((chain[:, : len(taps[side])].T @ spectrum).real)

        taps = [error.a, error.b]
        if not error.b.any():  # it starts as the fixed direction that holds most of q
            weighted = q * np.linalg.norm(p, axis=1, keepdims=True) ** 0.5
            taps[1] = np.zeros_like(error.b)
            taps[1][0] = np.linalg.eigh(_finite((weighted.conj().T @ weighted).real))[1][:, -1]
        turns = [0, 1, 0] if q.shape[1] > 1 else [0, 0] if self._in_loop else [0]
        for side in turns:
            limit = (of_a, of_b)[side]
            target = limit.best_for(gradient(taps, side), _LAWSON_STEPS)
            steps = [limit.at_limit(taps[side] + t * (target - taps[side])) for t in _STEP_LENGTHS]
            trials = [[taps[0], step] if side else [step, taps[1]] for step in steps]
            taps = max([taps, *trials], key=value)
        return error._replace(a=taps[0], b=taps[1])

    def start(self, u: np.ndarray, v: np.ndarray, taps: int, omega: float) -> _Candidate:
        """These signals, with an error of zero whose sections suit this frequency."""
        _, inputs, outputs = self._E.shape
        b = np.zeros((_DIRECTION_TAPS if inputs > 1 else 1, inputs))
        lowest = min(2 * np.pi / self._horizon, np.pi / 2)
        pole = pole_for(np.clip(omega, lowest, np.pi - lowest))
        return _Candidate(ModelError(np.zeros((taps, outputs)), b, pole), u, v)

    def main_frequency(self, u: np.ndarray, v: np.ndarray) -> float:
        """The median of the frequencies at which an error acts on these signals."""
        p, q = self._seen_by_error(*(np.repeat(one[..., None], _STARTS, -1) for one in (u, v)))
        effect = np.linalg.norm(p[..., 0], axis=1) * np.linalg.norm(q[..., 0], axis=1)
        total = np.cumsum(_finite(effect * np.abs(self._base)))
        return float(self._omega[np.argmax(total >= total[-1] / 2)])

    def starts(self) -> list[_Candidate]:
        """The nominal map's worst signals, and tone bursts at the worst frequencies."""
        noise = np.random.default_rng(0).normal(size=(self._horizon, self._channels))
        nominal = [self.start(noise, noise, 1, 1.0)] * _STARTS
        _, u, v, _ = self._with_better_signals(self._with_better_signals(nominal))[0]
        found = [self.start(u, v, _FIRST_TAPS, self.main_frequency(u, v))]
        omega, gains, left, right = self._worst_tones()
        samples = np.arange(self._horizon)[:, None]
        window = np.sin(np.pi * (samples + 1) / (self._horizon + 1))
        while len(found) < _STARTS:
            top = gains.argmax()
            tone = window * np.exp(1j * omega[top] * samples)
            u, v = ((tone * direction[top]).real for direction in (left, right))
            found.append(self.start(u, v, _FIRST_TAPS, omega[top]))
            gains = np.where(np.abs(np.log(omega / omega[top])) < np.log(_APART), -1, gains)
        return found

    def _worst_tones(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Frequencies, and at each about the worst gain in the band, with its singular vectors."""
        X, Y, E = (np.fft.rfft(_finite(taps), self._length, 0) for taps in self._taps)
        inputs, outputs = Y.shape[1], X.shape[1]
        A = self._mid_trial_response(self._map, self._channels)
        sizes = self._errors.sizes(self._omega)[:, None, None]
        advance = np.exp(1j * self._omega * self._extra)[:, None, None]
        B = -self._mid_trial_response(self._after, outputs) @ X * advance * sizes
        C, E = Y @ self._mid_trial_response(self._before, self._channels), E * sizes
        a, b, c, e = (np.linalg.norm(part, axis=(1, 2)) for part in (A, B, C, E / inputs**0.5))
        rough = (a + b * c / np.maximum(1 - e, 0.01))[1:]
        edges = np.unique(np.geomspace(1, len(rough) + 1, _TONES).round().astype(int)) - 1
        chosen = [1 + low + rough[low:high].argmax() for low, high in pairwise(edges)]
        A, B, C, E = (_finite(part[chosen]) for part in (A, B, C, E))

        # The worst Δ at one frequency has rank one. Its directions and its phase take turns.
        U, _, Vh = np.linalg.svd(B @ np.ones(E.shape[:0:-1]) @ C + A)
        phases = np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)[:, None, None, None]
        for _ in range(5):
            into, out_of = B.conj().mT @ U[..., :1], Vh[:, :1] @ C.conj().mT
            delta = phases * _unit(into, (1, 2)) * _unit(out_of, (1, 2))
            looped = 1 - (E * delta.swapaxes(-1, -2)).sum((-1, -2), keepdims=True)
            maps = _finite(A + B @ delta @ C / looped)
            worst = np.linalg.norm(maps, 2, (-2, -1)).argmax(0)
            U, gains, Vh = np.linalg.svd(maps[worst, np.arange(len(chosen))])
        return self._omega[chosen], gains[:, 0], U[..., 0], Vh[:, 0].conj()

    def _mid_trial_response(self, operator: _Products, inputs: int) -> np.ndarray:
        """The spectrum of the response to an impulse in mid-trial, which any operator has."""
        middle, columns = self._horizon // 2, []
        for channel in range(inputs):
            impulse = np.zeros((self._horizon, inputs, _STARTS))
            impulse[middle, channel] = 1
            columns.append(operator.apply(impulse)[..., 0])
        spectrum = np.fft.rfft(_finite(np.stack(columns, -1)), self._length, 0)
        return np.asarray(spectrum * np.exp(1j * self._omega * middle)[:, None, None])


def _products(key: tuple[object, str], operator: Operator | None) -> _Products:
    """The products with an operator, or with the identity for None."""
    if operator is None:
        return _Products(np.asarray, np.asarray)
    (leaves, tree), (horizon, outputs, inputs) = jax.tree.flatten(operator), operator.shape
    numbers = list(map(np.asarray, leaves))

    def product(transposed: bool) -> Callable[[np.ndarray], np.ndarray]:
        def function(leaves: list[Array], signals: Array) -> Array:
            own = jax.tree.unflatten(tree, leaves)
            return own.apply_transpose(signals) if transposed else own.apply(signals)

        like = np.zeros((horizon, outputs if transposed else inputs, _STARTS))
        code = reuse.for_calls(_CALLS, (key, "band search", transposed), function, numbers, like)
        return lambda signals: np.asarray(code(numbers, signals))

    return _Products(product(False), product(True))


def _unit(vectors: np.ndarray, axes: tuple[int, int] = (0, 1)) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=axes, keepdims=True)
    return np.asarray(vectors / np.where(lengths > 0, lengths, 1))


def _finite(values: np.ndarray) -> np.ndarray:
    """The values, with zeros for any that have overflowed."""
    return np.where(np.isfinite(values), values, 0)
