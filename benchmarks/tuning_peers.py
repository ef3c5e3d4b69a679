"""SciPy's derivative-free optimisers on a NumPy simulation of all the plants at once."""

import time

import numpy as np
import scipy.fft
import scipy.optimize
from threadpoolctl import threadpool_limits

from benchmarks import peers

HORIZON, TRIALS, BOUNDS, START = 200, 10, (0.0, 60.0), 3.0
PLANTS = np.linspace(0.9, 0.97, 100)
_SIZE = 400


class _Stop(Exception):
    pass


def worst_final_error(values: np.ndarray, spectra: np.ndarray) -> float:
    """Two values are kp and kd. More are a gain for each step."""
    e = np.tile(peers.reference(HORIZON), (len(spectra), 1))
    for _ in range(TRIALS):
        change = (
            values[0] * e + values[1] * np.diff(e, prepend=0) if len(values) == 2 else values * e
        )
        e = e - scipy.fft.irfft(spectra * scipy.fft.rfft(change, _SIZE), _SIZE)[:, :HORIZON]
    return float(np.linalg.norm(e, axis=1).max())


def plant_spectra() -> np.ndarray:
    return scipy.fft.rfft([peers.markov(2, 1, HORIZON, plant).ravel() for plant in PLANTS], _SIZE)


def race(method: str, size: int, goal: float, seconds: float) -> tuple[float, float]:
    """The time taken and the best objective, stopping at the goal or when the time is up."""
    spectra, start, best = plant_spectra(), time.perf_counter(), np.inf

    def objective(values: np.ndarray) -> float:
        nonlocal best
        value = worst_final_error(values, spectra)
        best = min(best, value)
        if best <= goal or time.perf_counter() - start > seconds:
            raise _Stop
        return float(np.log(value))

    point, bounds = np.full(size, START), [BOUNDS] * size
    try:
        with threadpool_limits(1):
            while method == "Nelder–Mead":  # restarted whenever its simplex collapses
                options = {"adaptive": True, "maxfev": 10**9, "maxiter": 10**9}
                point = scipy.optimize.minimize(
                    objective, point, method="Nelder-Mead", bounds=bounds, options=options
                ).x
            scipy.optimize.differential_evolution(
                objective, bounds, x0=point, tol=0, maxiter=10**6, polish=False, rng=0
            )
    except _Stop:
        pass
    return time.perf_counter() - start, best
