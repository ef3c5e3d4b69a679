"""The stage and the mirror in NumPy and SciPy, as fast as we know how. No JAX is imported here.

Most functions return ‖M‖₂, then the spectral radius and the final error, or NaN without `full`.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.io
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.sparse.linalg

from benchmarks.peers import largest_singular_value, toeplitz, without_tail

Figures = tuple[float, float, float]
Map = Callable[[np.ndarray], np.ndarray]

DT, TRIALS = 0.0005, 15
STAGE_AXES = ("gain", "lead", "cutoff", "mode", "damping")
_RESTARTS = 100
_POWERS = 13  # of z on a grid of frequencies: enough for the loop's order and the longest lead


def stage_dense(horizon: int, full: bool, *sample: float) -> Figures:
    """M = Q·(I − gain·lead·G). Filtering each column is quicker than a matrix product."""
    gain, lead, cutoff, *plant = sample
    loop, q_filter = _loop(*plant), _butterworth(cutoff)
    response = without_tail(scipy.signal.sosfilt(loop, scipy.signal.unit_impulse(horizon)))
    inner = np.eye(horizon)
    inner[: horizon - int(lead)] -= gain * toeplitz(response[:, None, None])[int(lead) :]
    # The offset keeps the filter's tails from decaying into denormal numbers, which are slow.
    M = _zero_phase(q_filter, inner.T + 1e-100).T
    return _dense_figures(M, _final_error(horizon, *sample) if full else np.nan, full)


def stage_radius(horizon: int, full: bool, *sample: float) -> float:
    """A check, which is not timed: `eigvals` with sample n weighted by rⁿ, at a good r."""
    gain, lead, cutoff, *plant = sample
    loop, (b, a) = _loop(*plant), _butterworth(cutoff)
    circle = np.exp(1j * np.linspace(0, np.pi, 4000))

    def peak(rate: float) -> float:
        back = np.exp(rate) / circle
        G = np.prod([np.polyval(s[2::-1], back) / np.polyval(s[:2:-1], back) for s in loop], 0)
        Q = np.prod([np.polyval(b[::-1], z) / np.polyval(a[::-1], z) for z in (back, 1 / back)], 0)
        return float(np.abs(Q * (1 - gain * back**-lead * G)).max())

    room = [-np.log(np.abs(poles).max()) for poles in (np.roots(a), scipy.signal.sos2zpk(loop)[1])]
    ends = (-0.98 * room[0], 0.98 * min(room))
    rate = scipy.optimize.minimize_scalar(peak, bounds=ends, options={"xatol": 1e-5}).x
    powers = np.exp(rate * np.arange(3))
    impulse = scipy.signal.unit_impulse(horizon)
    response = without_tail(scipy.signal.sosfilt(loop * np.tile(powers, 2), impulse))
    inner = np.eye(horizon) + 1e-100
    learned = gain * np.exp(-rate * lead) * toeplitz(response[:, None, None])[int(lead) :]
    inner[: len(learned)] -= learned
    forward = scipy.signal.lfilter(b * powers, a * powers, inner, 0)
    M = scipy.signal.lfilter(b / powers, a / powers, forward[::-1], 0)[::-1]
    return float(np.abs(np.linalg.eigvals(M)).max())


def stage_krylov(horizon: int, full: bool, *sample: float) -> Figures:
    """Lanczos for the norm and Arnoldi for the radius, with no matrix. NaN where they give up."""
    gain, lead, cutoff, *plant = sample
    loop, q_filter = _loop(*plant), _butterworth(cutoff)

    def forward(v: np.ndarray) -> np.ndarray:
        return _zero_phase(q_filter, v - gain * _ahead(scipy.signal.sosfilt(loop, v), lead))

    def gram(v: np.ndarray) -> np.ndarray:
        smooth = _zero_phase(q_filter, forward(v))[::-1]
        return (smooth - gain * scipy.signal.sosfilt(loop, _ahead(smooth, lead)))[::-1]

    norm = _outermost(scipy.sparse.linalg.eigsh, gram, horizon) ** 0.5
    if not full:
        return norm, np.nan, np.nan
    return (
        norm,
        _outermost(scipy.sparse.linalg.eigs, forward, horizon),
        _final_error(horizon, *sample),
    )


def stage_grid(
    points: int, shared: bool, gain: float, lead: float, cutoff: float, *plant: float
) -> float:
    """The highest |Q·(1 − gain·z^lead·G)| on an even grid. With `shared`, each G is kept."""
    powers, tangents = _circle(points)
    G = (_kept_response if shared else _loop_response)(points, *plant)
    Q = 1 / (1 + tangents / np.tan(np.pi * cutoff * DT) ** 4)
    return float((Q * np.abs(1 - gain * powers[int(lead)] * G)).max())


def stage_peak(*sample: float) -> float:
    """A check, which is not timed: each local maximum of the grid, refined by Brent's method."""
    gain, lead, cutoff, *plant = sample
    loop, q_filter = _loop(*plant), _butterworth(cutoff)

    def size(omega: np.ndarray) -> np.ndarray:
        G, Q = scipy.signal.sosfreqz(loop, omega)[1], scipy.signal.freqz(*q_filter, omega)[1]
        return np.abs(Q) ** 2 * np.abs(1 - gain * np.exp(1j * lead * omega) * G)

    grid, step = np.linspace(0, np.pi, 20_000, retstep=True)
    tops = grid[scipy.signal.argrelmax(size(grid))]
    return max(
        -scipy.optimize.minimize_scalar(
            lambda x, top=top: -size(np.array([top + x * step]))[0], bounds=(-1, 1)
        ).fun
        for top in tops
    )


@cache
def _circle(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The powers of z on the grid, and tan(ω/2)⁴, which gives a Butterworth filter's gain."""
    omega = np.linspace(0, np.pi, points)
    return np.exp(1j * np.outer(np.arange(_POWERS), omega)), np.tan(omega / 2) ** 4


def _loop_response(points: int, mode: float, damping: float) -> np.ndarray:
    """As `_loop`, on the grid. It is sampled by partial fractions, and evaluated by one product."""
    top, bottom = _continuous_loop(mode, damping)
    roots = np.roots(bottom)
    residues = np.polyval(top, roots) / np.polyval(np.polyder(bottom), roots)
    poles, order = np.exp(roots), len(roots)
    markov = ((residues * (poles - 1) / roots) @ np.vander(poles, order, increasing=True)).real
    den = np.poly(poles).real
    num = np.append(np.convolve(den, markov)[:order], 0)
    powers = _circle(points)[0][: order + 1].view(float)
    above, below = (np.array([num[::-1], den[::-1]]) @ powers).view(complex)
    return above / below


_kept_response = cache(_loop_response)


def mirror_dense(folder: str, horizon: int, change: float, weight: float) -> Figures:
    gram, mismatch = mirror_products(folder, horizon)
    unit = np.eye(len(gram))
    factor = scipy.linalg.cho_factor(gram + (change + weight) * unit, check_finite=False)
    M = scipy.linalg.cho_solve(factor, mismatch + change * unit, check_finite=False)
    return _dense_figures(M, np.nan, True)


@cache
def mirror_products(folder: str, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """What all the weights share."""

    def lifted(level: int) -> np.ndarray:
        file = scipy.io.loadmat(f"{folder}/mirror_{level}mV.mat")
        terms, state = [file["D"]], file["B"]
        for _ in range(horizon - 1):
            terms.append(file["C"] @ state)
            state = file["A"] @ state
        return toeplitz(without_tail(np.array(terms)))

    model, plant = lifted(100), lifted(300)
    return model.T @ model, model.T @ (model - plant)


def _dense_figures(M: np.ndarray, error: float, full: bool) -> Figures:
    radius = np.abs(np.linalg.eigvals(M)).max() if full else np.nan
    return largest_singular_value(M), radius, error


def _outermost(solver: Callable[..., np.ndarray], apply: Map, size: int) -> float:
    operator = scipy.sparse.linalg.LinearOperator((size, size), apply, dtype=float)
    start = np.random.default_rng(0).normal(size=size)
    try:
        values = solver(
            operator, 1, tol=1e-8, maxiter=_RESTARTS, v0=start, return_eigenvectors=False
        )
    except scipy.sparse.linalg.ArpackError:
        return np.nan
    return float(abs(values[0]))


def _final_error(horizon: int, gain: float, lead: float, cutoff: float, *plant: float) -> float:
    loop, q_filter = _loop(*plant), _butterworth(cutoff)
    phase = np.clip((DT * np.arange(1, horizon + 1) - 0.1) / 0.4, 0, 1)
    reference = 0.05 * (10 * phase**3 - 15 * phase**4 + 6 * phase**5)
    early = np.concatenate([[0], reference[:-1]])  # the loop follows the reference too
    u = np.zeros(horizon)
    for _ in range(TRIALS + 1):
        error = reference - scipy.signal.sosfilt(loop, u + early)
        u = _zero_phase(q_filter, u + gain * _ahead(error, lead))
    return float(np.linalg.norm(error))


def _ahead(signal: np.ndarray, lead: float) -> np.ndarray:
    return np.concatenate([signal[int(lead) :], np.zeros(int(lead))])


def _zero_phase(polynomials: tuple[np.ndarray, np.ndarray], signals: np.ndarray) -> np.ndarray:
    forward = scipy.signal.lfilter(*polynomials, signals)
    return scipy.signal.lfilter(*polynomials, forward[..., ::-1])[..., ::-1]


@cache
def _butterworth(cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    return scipy.signal.butter(2, 2 * cutoff * DT)


def _continuous_loop(mode: float, damping: float) -> tuple[np.ndarray, np.ndarray]:
    """The numerator and denominator of the loop from its reference."""
    # The time unit is one sample, which keeps the coefficients near 1.
    w, integral, zero, pole, notch = 2 * np.pi * DT * np.array([mode, 4, 6.7, 80, 150])
    flexible, multiply = [1, 2 * damping * w, w * w], np.convolve
    top = multiply(np.subtract(flexible, [0.4, 0, 0]), [1, 0.1 * notch, notch**2])
    top = 26000 / 5 * DT**2 * multiply(top, multiply([1, integral], [1 / zero, 1]))
    bottom = multiply(multiply(flexible, [1, 1.2 * notch, notch**2]), [1 / pole, 1, 0, 0, 0])
    return top, np.polyadd(top, bottom)


def _loop(mode: float, damping: float) -> np.ndarray:
    """The sampled loop from its reference, one sample early, as second-order sections."""
    A, B, C, _, _ = scipy.signal.cont2discrete(
        scipy.signal.tf2ss(*_continuous_loop(mode, damping)), 1
    )
    first = (C @ B).item()
    zeros = np.linalg.eigvals(A - B @ C @ A / first)
    return scipy.signal.zpk2sos(zeros, np.linalg.eigvals(A), first)
