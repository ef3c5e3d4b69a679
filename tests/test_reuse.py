"""Compiled code is reused where it is right, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ilcjax as ilc
from ilcjax import fingerprints, laws
from ilcjax.arrays import pytree
from ilcjax.problem import prepare

LAG = ilc.state_space([[0.5]], [1], [1])
RAMP = np.linspace(1, 2, 300)


def test_a_changed_global_is_not_served_stale_code():
    matrix = np.array([[1.0, 0.0], [0.0, 0.5]])

    def uses_global(gain):
        return ilc.Problem(ilc.state_space(matrix / 2, matrix, np.eye(2)), laws.d(gain), 5)

    assert ilc.sweep(uses_global, {"gain": [0.5]}, metrics=["rho"]).rho[0] == 0.75
    matrix[1, 1] = 1
    assert ilc.sweep(uses_global, {"gain": [0.5]}, metrics=["rho"]).rho[0] == 0.5


def test_plants_that_differ_in_one_entry_of_a_long_array_get_their_own_verdicts():
    def sweep(tail):
        g = np.zeros(200)
        g[[0, 150]] = 1, tail
        plant = ilc.impulse_response(g)
        table = ilc.sweep(lambda gain: ilc.Problem(plant, laws.d(gain), 200), {"gain": [0.5]})
        M = 0.5 * (np.eye(200) - tail * np.eye(200, k=-150))
        assert_allclose(table.norm2[0], np.linalg.norm(M, 2), rtol=1e-8)
        return table.region[0]

    assert [sweep(0.1), sweep(5.0)] == ["monotonic", "asymptotic"]


@pytest.mark.parametrize(
    "make",
    [
        lambda x: {"reference": x},
        lambda x: {"disturbance": jnp.asarray(x)},
        lambda x: {"law": laws.d(x[:, None, None])},
        lambda x: {"plant": ilc.state_space(x[:196].reshape(14, 14), x[:14], x[:14])},
        lambda x: {"law": laws.d(lambda n: jnp.asarray(x)[n.astype(int)])},
        lambda x: {"law": laws.d(lambda n: jax.jit(lambda n: jnp.interp(n, RAMP, x))(n))},
        lambda x: {"law": laws.d(lambda n: jax.lax.cond(n > 9, lambda: x @ x, lambda: n))},
    ],
    ids=["reference", "device array", "gains", "matrix", "table", "in a jit", "in a branch"],
)
def test_a_fingerprint_follows_every_large_constant(make):
    def fingerprint(array):
        parts = {"plant": LAG, "law": laws.d(0.5), "horizon": 300} | make(array)
        return fingerprints.of_setup(lambda: prepare(ilc.Problem(**parts)))

    changed = RAMP.copy()
    changed[100] += 1e-12
    assert fingerprint(RAMP.copy()) == fingerprint(RAMP.copy()) != fingerprint(changed)


def test_code_with_a_callback_is_never_taken_for_other_code():
    def fingerprint(function):
        def make(gain):
            return prepare(ilc.Problem(LAG, laws.d(jax.pure_callback(function, gain, gain)), 5))

        return fingerprints.of_setup(make, jnp.ones(()))

    assert fingerprint(np.sin) != fingerprint(np.cos)


def test_a_users_operator_is_known_by_what_it_does():
    def fingerprint(factor):
        @pytree
        class Scaled(ilc.operators.Dense):
            def apply(self, signal):
                return factor * signal

        law = laws.linear(lambda G: Scaled(jnp.eye(5), 5))
        return fingerprints.of_setup(lambda: prepare(ilc.Problem(LAG, law, 5)))

    assert fingerprint(0.5) == fingerprint(0.5) != fingerprint(3.0)


def test_run_follows_a_global_that_a_users_function_reads():
    gain = [0.5]
    law = laws.custom(lambda u, e: u + gain[0] * e)
    problem = ilc.Problem(ilc.impulse_response([1.0]), law, 4, trials=1, reference=1)
    for gain[0] in (0.5, 4.0):
        found = ilc.run(problem, ["error_final"])
        expected = 2 * abs(1 - gain[0])
        assert_allclose([found.metrics["error_final"], found.history.error_norm[-1]], expected)
