"""A bad sample gets its status and no verdict, and its neighbours keep their figures."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from oracle import filter_matrix, lifted

import ilcjax as ilc
from ilcjax import laws

METRICS = ["rho", "converges"]


def assert_only_the_last_row_is(status, table, rho):
    assert list(table.status) == ["ok"] * (len(table) - 1) + [status]
    assert_allclose(table.rho, [*rho, np.nan])
    assert list(table.converges) == [value < 1 for value in rho] + [False]


def test_a_sample_that_responds_earlier_than_those_that_were_probed():
    def build(row, shift=None):
        plant = ilc.impulse_response(jnp.array([0, jnp.where(row == 4, 3.0, 0), 1]))
        return ilc.Problem(plant, laws.d(0.8), 3, shift=shift)

    # A fixed sixth of these rows is probed, and row 4 is not among them. At the others' shift it
    # would seem to converge.
    table = ilc.sweep(build, {"row": ilc.linspace(0, 399_999, 400_000)}, metrics=METRICS)
    assert table.attrs["shift"] == 2 and (table.status != "ok").sum() == 1
    assert_only_the_last_row_is("wrong-shift", table[:5], [1 - 0.8] * 4)
    advised = ilc.sweep(lambda row: build(row, shift=1), {"row": [3, 4]}, metrics=METRICS)
    assert list(advised.status) == ["ok", "ok"]
    assert_allclose(advised.rho, [1, 0.8 * 3 - 1])


def test_a_gain_that_does_not_fit_the_rank_of_e():
    gain1, gain2 = np.array([[0.5], [0], [0]]), np.array([[0, 0], [-0.3, 0], [0, -0.6]])

    def build(e):
        plant = ilc.descriptor(jnp.diag(jnp.array([1, e, 0])), np.eye(3), np.eye(3))
        return ilc.Problem(plant, laws.singular_pd(gain1, gain2), 3)

    # With e = 0, x₁(n+1) = x₁(n) + u₁(n) and the other states are −u.
    first = np.eye(3) - np.hstack([gain1, gain2]) @ np.diag([1, -1, -1])
    table = ilc.sweep(build, {"e": [0, 0.5]}, metrics=METRICS)
    assert_only_the_last_row_is("gain-shape", table, [np.diag(first).max()])


def test_a_loop_whose_direct_terms_cancel():
    def build(direct):
        loop = ilc.feedback(ilc.state_space(0.1, 0.1, 1, direct), ilc.transfer_function([2], [1]))
        return ilc.Problem(loop, laws.d(1), 3)

    table = ilc.sweep(build, {"direct": [0.5, 2, -0.5]}, metrics=METRICS)
    assert_only_the_last_row_is("improper", table, [1 - d / (1 + 2 * d) for d in (0.5, 2)])
    with pytest.raises(ilc.InputError, match="controller: the loop is not well posed"):
        ilc.analyse(build(-0.5))


def test_a_controller_with_more_derivatives_than_the_plant_can_take():
    def build(direct):
        plant = ilc.state_space(-1, 1, 1, direct, continuous=True, dt=0.5)
        controller = ilc.transfer_function([1, 2], [1], continuous=True)
        return ilc.Problem(ilc.feedback(plant, controller), laws.d(1), 3, shift=1)

    # 1/(s + 1) under the controller s + 2 is 1/(2s + 3).
    sampled = scipy.signal.cont2discrete(scipy.signal.tf2ss([1], [2, 3]), 0.5)[:4]
    table = ilc.sweep(build, {"direct": [0, 0.5]}, metrics=METRICS)
    assert_only_the_last_row_is("improper", table, [1 - lifted(*sampled, 3, 1)[0, 0]])


def test_a_cancelled_pole_withholds_the_norm_only_where_the_last_digit_decides_it():
    def polynomials(pole):
        return [1, -pole], [1, -pole - 0.3, 0.3 * pole]

    def by_numpy(pole, change=0):
        num, den = polynomials(pole)
        G = filter_matrix([1, num[1] * (1 + change)], den, 50)
        return np.linalg.norm(np.eye(50) - 0.5 * G, 1)

    def build(pole):
        return ilc.Problem(ilc.transfer_function(*polynomials(pole)), laws.d(0.5), 50)

    assert_allclose(by_numpy(0.9, 1e-15), by_numpy(0.9), rtol=1e-12)
    assert abs(by_numpy(3.1, 1e-15) / by_numpy(3.1) - 1) > 0.1
    table = ilc.sweep(build, {"pole": [0.9, 3.1]}, metrics=["norm1"])
    assert list(table.status) == ["ok", "ill-conditioned"]
    assert_allclose(table.norm1, [by_numpy(0.9), np.nan], rtol=1e-8)
