"""The z-domain test, against closed forms and very fine grids."""

import math
from functools import partial

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import small_problems as small
from numpy.testing import assert_allclose
from oracle import close

import ilcjax as ilc
from ilcjax import operators
from ilcjax.analysis.frequency.hessenberg import reduced
from ilcjax.analysis.frequency.peak import highest_gain
from ilcjax.analysis.frequency.poles import poles_of
from ilcjax.analysis.frequency.spacing import PolePositions, Spacing
from ilcjax.operators import Causal
from ilcjax.operators.least_squares import least_squares

CIRCLE = np.linspace(0, np.pi, 400_001)


def peak(size):
    """The largest value of a function of z on the unit circle."""
    top = CIRCLE[size(np.exp(1j * CIRCLE)).argmax()]
    return size(np.exp(1j * np.linspace(top - 1e-5, top + 1e-5, 20_001))).max()


def with_antiresonance(angle, damping):
    den = np.polymul([1 / 0.38**2, 0.3 / 0.38, 1], [2, 1])
    b, a, _ = scipy.signal.cont2discrete(([1 / angle**2, 2 * damping / angle, 1], den), 1.0)
    return b[0, 1:], a


def optimal_size(G, model, weight):
    return np.abs(1 - model.conj() * G / (np.abs(model) ** 2 + weight))


@pytest.mark.slow
def test_narrow_peaks_at_the_zeros_of_a_model():
    random = np.random.default_rng(0)
    zeros = [(random.uniform(0.1, 2), 10 ** random.uniform(-4, -2)) for _ in range(8)]
    systems = [[with_antiresonance(k * at, damping) for k in (1, 1.01)] for at, damping in zeros]
    weights = 10 ** random.uniform(-8, -3, 8)
    plants, models = (np.array([pair[side][0] for pair in systems]) for side in (0, 1))
    den, impulse = systems[0][0][1], scipy.signal.unit_impulse(300)

    def bound(plant, model, weight):
        problem = ilc.Problem(plant, ilc.laws.norm_optimal(weight), 40, model=model, shift=1)
        return ilc.frequency_bound(ilc.iteration_map(problem))

    def rational(*arrays):
        return bound(*(ilc.transfer_function(num, den) for num in arrays[:2]), arrays[2])

    def measured(*arrays):
        return bound(*(ilc.impulse_response(g, delay=1) for g in arrays[:2]), arrays[2])

    def expected(plant, model, weight):
        return peak(
            lambda z: optimal_size(
                *(np.polyval(b, z) / np.polyval(den, z) for b in (plant, model)), weight
            )
        )

    wanted = [expected(*case) for case in zip(plants, models, weights)]
    assert_allclose(jax.jit(jax.vmap(rational))(plants, models, weights), wanted, rtol=1e-7)
    # The taps outlast the trial, and all of them count.
    taps = [
        scipy.signal.lfilter([1], den, [np.convolve(b, impulse)[:300] for b in side])
        for side in (plants, models)
    ]
    assert_allclose(jax.jit(jax.vmap(measured))(*taps, weights), wanted, rtol=1e-5)


def modes(poles, residues, direct):
    """direct + Σ residue/(z − pole) + conjugates, with a block of two states for each pole."""
    A = scipy.linalg.block_diag(*([[p.real, -p.imag], [p.imag, p.real]] for p in poles))
    C = 2 * np.column_stack([residues.real, -residues.imag]).reshape(1, -1)
    return A, np.tile([[1.0], [0.0]], (len(poles), 1)), C, np.full((1, 1), direct)


def peak_near(poles, size):
    """As `peak`, with 20,000 more points around each pole, and every likely maximum refined."""
    around = np.angle(poles) + np.outer(np.sinh(np.linspace(-14, 14, 20_000)), 1 - np.abs(poles))
    grid = np.unique(np.append(CIRCLE[::40], around.clip(0, np.pi)))
    values = np.pad(size(np.exp(1j * grid)), 1)
    tops = values[1:-1] >= np.maximum(np.maximum(values[:-2], values[2:]), 0.999 * values.max())
    low, high = (grid[(np.flatnonzero(tops) + k).clip(0, len(grid) - 1)] for k in (-1, 1))
    return size(np.exp(1j * np.linspace(low, high, 101))).max()


@pytest.mark.parametrize("states", ["modal", "mixed"])
def test_no_peak_is_missed_among_lightly_damped_and_nearly_cancelled_poles(states):
    random, systems, expected = np.random.default_rng(1), [], []
    for _ in range(60):
        distances = 10 ** random.uniform(-7 if states == "modal" else -5, -0.5, 4)
        angles = random.choice([random.uniform(0, np.pi, 4), 10 ** random.uniform(-3, 0.4, 4)])
        if random.random() < 0.5:  # twins, whose peaks run together
            distances[1] = distances[0] * random.uniform(0.8, 1.2)
            angles[1] = angles[0] + distances[0] * random.uniform(0.3, 3)
        poles = (1 - distances) * np.exp(1j * angles)
        # A small residue is a zero next to the pole. The bumps on the direct term are all alike.
        heights = 10 ** random.uniform(-5, 1) * random.uniform(0.9, 1, 4)
        residues = heights * distances * np.exp(2j * np.pi * random.random(4))
        A, B, C, D = modes(poles, residues, 1.0)
        if states == "mixed":
            turn, units = (
                np.linalg.qr(random.normal(size=(8, 8)))[0],
                10 ** random.uniform(-4, 4, 8),
            )
            to, back = units[:, None] * turn, turn.T / units
            A, B, C = to @ A @ back, to @ B, C @ back
        systems.append((A, B, C, D))

        def size(z, poles=poles, residues=residues):
            terms = (r / (z - p) + r.conj() / (z - p.conj()) for p, r in zip(poles, residues))
            return np.abs(1 + sum(terms))

        expected.append(peak_near(poles, size))

    def bound(matrices):
        return ilc.frequency_bound(Causal(*matrices, 9))

    found = jax.jit(partial(jax.lax.map, bound))(tuple(map(np.array, zip(*systems))))
    assert_allclose(found, expected, rtol=1e-8)


def test_a_reduced_form_that_has_lost_its_digits_is_not_believed():
    """Twelve slow lags in a row, beside a resonance. Mixing their states scatters their poles."""
    lags, pole = 1 - 1e-4 * np.linspace(1, 2, 12), 0.99 * np.exp(0.5j)
    A, B, C, D = modes(np.array([pole]), np.array([0.009 + 0j]), 0.0)
    A = scipy.linalg.block_diag(A, np.diag(lags) + np.eye(12, k=-1))
    B, C = np.vstack([B, np.eye(12, 1)]), np.hstack([C, np.prod(1 - lags) * np.eye(1, 12, 11)])
    M, expected = Causal(A, B, C, D, 9), 1 + 2 * (0.009 / (1 - pole)).real
    assert abs(jax.jit(lambda M: reduced(M).response(np.ones(1, complex)))(M)) < expected / 2
    assert_allclose(jax.jit(highest_gain)(M), [expected, 0], rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize(("order", "outputs", "inputs"), [(2, 2, 3), (3, 1, 1), (14, 2, 3)])
def test_the_reduced_form_has_the_same_response(order, outputs, inputs):
    random, z = np.random.default_rng(order), np.exp(1j * np.linspace(0, np.pi, 7))
    shapes = (order, order), (order, inputs), (outputs, order), (outputs, inputs)
    A, B, C, D = (random.normal(size=shape) / order for shape in shapes)
    A[1:, 0] = B[1:, 0] = 0  # the first input reaches one state, so a subdiagonal entry is zero
    expected = C @ np.linalg.solve(z[:, None, None] * np.eye(order) - A, B[None]) + D

    def responses(G):
        return reduced(G).response(z), reduced(G.T @ G).response(z)

    plain, squared = jax.jit(responses)(Causal(A, B, C, D, 9))
    close(plain, expected)
    close(squared, expected.conj().swapaxes(1, 2) @ expected)


def test_no_step_of_the_grid_is_longer_than_its_share_of_the_integral():
    random, count = np.random.default_rng(2), 500
    angles = np.append(random.uniform(0, np.pi, 5), [0, 0, 1, 1, np.pi])
    distances = 10 ** random.uniform(-9, 0, 10)
    spacing = jax.jit(Spacing.of, static_argnums=1)(PolePositions(angles, distances), 3)
    grid = np.asarray(jax.jit(Spacing.at)(spacing, np.linspace(0, 1, count + 1)))
    away = grid[:, None] - angles
    integral = 3 * grid + (np.sign(away) * np.log1p(np.abs(away) / distances)).sum(1)
    assert (grid[0], grid[-1]) == (0, np.pi)
    assert 0 < np.diff(integral).min() <= np.diff(integral).max() <= spacing.length / count
    assert spacing.length < 1.5 * (integral[-1] - integral[0])


def test_the_optimal_laws_with_an_exact_model():
    plant = ilc.transfer_function([0.5], [1, -0.5])
    found = ilc.analyse(ilc.Problem(plant, ilc.laws.inverse(1.0, 0.1), 50), ["frequency_bound"])
    assert_allclose(found["frequency_bound"], 0.1 / (0.1 + (0.5 / 1.5) ** 2), rtol=1e-10)


def test_poles_next_to_the_circle_on_it_and_past_it():
    def bound(pole, gain):
        return ilc.frequency_bound(Causal(*(x * np.ones((1, 1)) for x in (pole, gain, 1, 0.25)), 9))

    poles, gains = np.array([1 - 2**-30, 1, 1, 1 + 1e-9]), np.array([2**-31, 1, 1e-8, 1e-9])
    assert_allclose(jax.jit(jax.vmap(bound))(poles, gains), [0.75, np.inf, np.inf, np.inf], 1e-8)


def test_an_integrator_in_the_law_that_a_zero_of_the_loop_cancels():
    plant = ilc.transfer_function([0.5], [1, -0.6])
    loop = ilc.feedback(plant, ilc.transfer_function([0.7, -0.41], [1, -1]))
    law = ilc.laws.transfer_function([0.9, -0.8], [1, -1])
    problem = ilc.Problem(loop, law, 30, filter=ilc.filters.butterworth(2, 0.02))
    poles = np.polyadd(np.polymul([1, -0.6], [1, -1]), [0.35, -0.205])
    b, a = scipy.signal.butter(2, 0.04)

    def size(z):
        Q = np.abs(np.polyval(b, z) / np.polyval(a, z)) ** 2
        return Q * np.abs(1 - 0.5 * z * (0.9 * z - 0.8) / np.polyval(poles, z))

    found = ilc.analyse(problem, ["frequency_bound"])
    assert found["status"] == "ok"
    assert_allclose(found["frequency_bound"], peak(size), rtol=1e-7)


def test_taps_and_a_recursive_law_are_not_cut_off_at_the_horizon():
    g, law = 0.5 * 0.8 ** np.arange(20), ilc.laws.transfer_function([0.1, 0], [1, -0.95])
    M = ilc.iteration_map(ilc.Problem(ilc.impulse_response(g), law, 12))
    expected = peak(lambda z: np.abs(1 - np.polyval(g[::-1], 1 / z) * 0.1 * z / (z - 0.95)))
    assert_allclose(jax.jit(ilc.frequency_bound)(M), expected, rtol=1e-9)


def test_a_non_causal_learning_filter_keeps_its_factors():
    zeros, poles = 1 - 0.002 * np.arange(1, 8), 1 - 0.003 * np.arange(1, 6)

    def L(z):
        return 0.1 * math.prod(z - root for root in zeros) / math.prod(z - root for root in poles)

    plant = ilc.transfer_function([1.0], [1.0])
    M = ilc.iteration_map(ilc.Problem(plant, ilc.laws.transfer_function(L), 20))
    z = np.exp(1j * np.array([0, 0.003, 0.02, 1]))
    assert_allclose(M.response(jax.numpy.asarray(z)).ravel(), 1 - L(z), rtol=1e-11)


def test_the_unstable_inverse_of_a_cut_off_product_is_no_pass():
    """The taps 1 − 2/z put a pole of the inverse at 2."""
    taps = ilc.operators.toeplitz(np.array([1.0, -2.0]).reshape(2, 1, 1), 0, 12)
    lag = ilc.operators.Causal(*np.array([0.5, 1, 0.1, 1]).reshape(4, 1, 1), 12)
    assert not ilc.frequency_bound((taps @ lag).causal_inverse()) < np.inf


def test_inverse_of_taps_has_their_zeros_as_poles():
    def inverted(M):
        inverse = M.causal_inverse().scaled(3.0)
        return poles_of(inverse).values, inverse.response(z)

    values, z = [2, -1, 0.6], np.exp(1j * np.array([0.3, 2]))
    poles, response = jax.jit(inverted)(small.taps(*values))
    close(np.sort_complex(poles), np.sort_complex(np.roots(values)))
    close(response, 3 * z**2 / np.polyval(values, z))


def test_frequency_bound_is_withheld_for_an_inverse_whose_poles_are_unknown():
    def bound(first, second):
        return ilc.frequency_bound((first @ second).causal_inverse())

    # The inverse is unstable, though its gain on the circle is below 1.
    assert np.isnan(jax.jit(bound)(small.taps(1, -4), small.taps(1, 0.2)))


def test_an_optimal_law_on_a_static_gain_has_no_poles():
    solver = least_squares(operators.gain(np.array([[2.0]]), small.N), np.eye(1), np.eye(1))
    assert poles_of(solver).values.size == 0
