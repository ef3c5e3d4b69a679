"""Li, Ho and Chow, "Iterative learning control for linear time-variant discrete systems based on
2-D system theory" (2005).

A value with no other source named comes from a separate dense float64 NumPy calculation on the
paper's examples.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import A2, B2, C2, close, example2, respond

import ilcjax as ilc
from ilcjax import laws, roesser


def test_example_1():
    problem = ilc.load_study("li-ho-chow-1").problem()
    result = ilc.run(problem, ["rho", "norm2", "roesser_rho"])
    squares = result.history.error_norm[[0, 1, 2, 10]] ** 2
    assert_allclose(squares, [117.61216536, 42.00653234, 15.00861348, 0.00401777], atol=1e-8)
    # Law (31) makes I − CBK = 1 − gain at every step, so both radii are 0.5.
    assert_allclose(list(result.metrics.values())[:3], [0.5, 0.60228070, 0.5], atol=1e-8)
    on_input = ilc.analyse(dataclasses.replace(problem, domain="input"), ["norm2"])
    assert_allclose(on_input["norm2"], 0.60164473, atol=1e-8)


def test_example_2_with_the_exact_and_the_estimated_model():
    study = ilc.load_study("li-ho-chow-2")
    errors = jax.jit(jax.vmap(lambda m: ilc.simulate(study.build(mismatch=m)).errors))(
        np.array([0.0, 1.0])
    )
    exact, estimated = (np.array(errors) ** 2).sum((2, 3))
    assert exact[1] < 1e-25  # Theorem 2: no error after one update
    # With the estimated model (36), from an input of zero.
    assert_allclose(estimated, [197.45088, 2.933747, 0.04359384, 6.478384e-4], rtol=1e-6)


def test_law_23_its_roesser_model_and_theorem_1():
    K1, K2 = np.array([[1.0, -30]]), 35.0
    problem = example2(laws.two_d(K1, K2), 15, trials=2)
    trials = jax.jit(lambda: ilc.simulate(problem))()
    u, e = np.ones((15, 1)), np.array(trials.errors[0])
    old, new, updated = np.zeros(2), np.zeros(2), []
    for n in range(15):
        updated.append(u[n] + K1 @ (new - old) + K2 * e[n])
        old, new = A2 @ old + B2 @ u[n], A2 @ new + B2 @ updated[-1]
    close(trials.inputs[1], np.array(updated))
    close(roesser.of_problem(problem).simulate(e, 2)[1], np.array(trials.errors))
    X = np.hstack([-C2 @ A2 - C2 @ B2 @ K1, 1 - C2 @ B2 * K2])
    assert_allclose(ilc.analyse(problem, ["roesser_norm"])["roesser_norm"], np.abs(X).sum())


def test_the_general_roesser_model():
    eta, e = roesser.model(lambda t: 0.1 * t, 0.5, -1.0, 0.25, horizon=4).simulate(
        np.ones(4), 1, eta0=[2.0]
    )
    # Model (1) by hand: η(t+1) = 0.1·t·η(t) + 0.5·e(t), and the next e is 0.25·e − η.
    close(eta[0], [2, 0.5, 0.55, 0.61])
    close(e[1], 0.25 - np.array([2, 0.5, 0.55, 0.61]))


def test_a_loss_of_rank_names_its_time_step():
    plant = ilc.state_space(0.5, lambda n: n - 6, 1.0)
    with pytest.raises(ilc.InputError, match=r"C\(t\)B\(t-1\) loses rank at time step t = 7"):
        ilc.analyse(ilc.Problem(plant, laws.deadbeat(), 12))


def test_identification_recovers_a_known_parameter():
    u, theta = np.cos(np.arange(41) / 3), 1 + np.sin(np.arange(40) / 5)

    def matrices(xp):
        return (
            lambda u, t: xp.array([[0.3 * u, 0.1], [0, 0.5]]),
            lambda u, t: xp.array([[2 + u], [0.01 * t]]),
        )

    A, B = matrices(np)
    y = respond(lambda n: A(u[n], n), lambda n: B(u[n], n), [[1, 0.2]], None, theta[:, None], 1)
    found = jax.jit(lambda: roesser.identify(*matrices(jnp), [1, 0.2], u, y))()
    close(found.theta, theta)
    assert found.misfit[-1] < 1e-12
