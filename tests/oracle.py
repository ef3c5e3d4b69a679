"""Dense NumPy calculations that share no code with ilcjax, and the plants that tests reuse."""

import numpy as np
import scipy.linalg
import scipy.signal

import ilcjax as ilc

A2, B2, C2 = np.array([[1, 0.02], [-0.04, 0.94]]), np.array([[0], [0.02]]), np.array([[0.0, 1]])

STUDY = """\
horizon = 40
trials = 5
[parameters]
gain = { linspace = [1, 120, 18], nominal = 5.6 }
a22 = { linspace = [0.9, 0.98, 3] }
[plant]
type = "state-space"
A = [[1, 0.02], [-0.04, "a22"]]
B = [[0], [0.02]]
C = [[0, 1]]
[law]
type = "d"
gain = "gain"
[task]
reference = "1 - exp(-0.048*n)"
"""


def example2(law, horizon=200, a22=0.94, **options):
    plant = ilc.state_space([[1, 0.02], [-0.04, a22]], B2, C2)
    reference = 1 - np.exp(-0.048 * np.arange(1, horizon + 1))
    return ilc.Problem(
        plant, law, horizon, **{"reference": reference, "initial_input": 1} | options
    )


def at(matrix, n):
    return np.atleast_2d(matrix(n) if callable(matrix) else matrix)


def respond(A, B, C, D, u, shift=0, x0=None):
    """y(shift … shift + N − 1), step by step."""
    x = np.zeros(len(at(A, 0))) if x0 is None else np.array(x0, float)
    outputs = []
    for n, now in enumerate(np.vstack([u, np.zeros((shift, u.shape[1]))])):
        outputs.append(at(C, n) @ x + (0 if D is None else at(D, n) @ now))
        x = at(A, n) @ x + at(B, n) @ now
    return np.array(outputs[shift:])


def lifted(A, B, C, D, horizon, shift):
    inputs = at(B, 0).shape[1]
    units = np.eye(horizon * inputs).reshape(-1, horizon, inputs)
    if any(map(callable, (A, B, C, D))):
        return np.stack([respond(A, B, C, D, u, shift).ravel() for u in units], 1)
    impulses = [
        respond(A, B, C, D, np.vstack([u, 0 * u[:1].repeat(shift, 0)])) for u in units[:inputs]
    ]
    markov = np.stack(impulses, 2)
    lags = np.subtract.outer(np.arange(horizon), np.arange(horizon)) + shift
    blocks = np.where((lags >= 0)[..., None, None], markov[np.maximum(lags, 0)], 0)
    return blocks.transpose(0, 2, 1, 3).reshape(-1, horizon * inputs)


def example2_matrix(horizon=200, a22=0.94):
    return lifted(np.array([[1, 0.02], [-0.04, a22]]), B2, C2, None, horizon, 1)


def filter_matrix(b, a, horizon):
    return scipy.signal.lfilter(b, a, np.eye(horizon), axis=0)


def zero_phase(order, cycles, horizon):
    F = scipy.signal.sosfilt(
        scipy.signal.butter(order, 2 * cycles, output="sos"), np.eye(horizon), 0
    )
    return F.T @ F


def random_system(seed, order, outputs=1, inputs=1, radius=0.9):
    random = np.random.default_rng(seed)
    A = random.normal(size=(order, order))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    shapes = ((order, inputs), (outputs, order), (outputs, inputs))
    return A, *(random.normal(size=shape) for shape in shapes)


def norm(matrix):
    return scipy.linalg.svdvals(matrix)[0]


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def gelfand_radius(matrix):
    """‖Mᵏ‖^(1/k) at k = 2⁴⁰. Unlike an eigensolver, products keep each entry's own digits."""
    power, log_radius = matrix, 0.0
    for count in range(40):
        size = np.abs(power).max()
        power = np.where(np.abs(power) > 1e-150 * size, power / size, 0)
        power, log_radius = power @ power, log_radius + np.log(size) / 2**count
    return np.exp(log_radius)


def close(found, expected, tolerance=1e-10):
    """Relative to the largest entry."""
    found, expected = np.asarray(found, np.asarray(expected).dtype), np.asarray(expected)
    assert found.size == expected.size
    error = np.abs(found.reshape(expected.shape) - expected).max()
    assert error <= tolerance * np.abs(expected).max(), (error, np.abs(expected).max())
