"""Compiled code is reused where it is right, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ilcjax as ilc
from ilcjax import laws
from ilcjax.core.pytrees import pytree
from ilcjax.engine import fingerprints
from ilcjax.engine.job import Job
from ilcjax.problem.lifting import lift_problem
from ilcjax.study.loading import space_of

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
        return fingerprints.trace(lambda: lift_problem(ilc.Problem(**parts))).fingerprint

    changed = RAMP.copy()
    changed[100] += 1e-12
    assert fingerprint(RAMP.copy()) == fingerprint(RAMP.copy()) != fingerprint(changed)


def test_code_with_a_callback_is_never_taken_for_other_code():
    def fingerprint(function):
        def make(gain):
            return lift_problem(
                ilc.Problem(LAG, laws.d(jax.pure_callback(function, gain, gain)), 5)
            )

        return fingerprints.trace(make, jnp.ones(())).fingerprint

    assert fingerprint(np.sin) != fingerprint(np.cos)


def test_a_users_operator_is_known_by_what_it_does():
    def fingerprint(factor):
        @pytree
        class Scaled(ilc.operators.Dense):
            def apply(self, signal):
                return factor * signal

        law = laws.linear(lambda G: Scaled(jnp.eye(5), 5))
        return fingerprints.trace(lambda: lift_problem(ilc.Problem(LAG, law, 5))).fingerprint

    assert fingerprint(0.5) == fingerprint(0.5) != fingerprint(3.0)


def test_run_follows_a_global_that_a_users_function_reads():
    gain = [0.5]
    law = laws.custom(lambda u, e: u + gain[0] * e)
    problem = ilc.Problem(ilc.impulse_response([1.0]), law, 4, trials=1, reference=1)
    for gain[0] in (0.5, 4.0):
        found = ilc.run(problem, ["error_final"])
        expected = 2 * abs(1 - gain[0])
        assert_allclose([found.metrics["error_final"], found.history.error_norm[-1]], expected)


WHOLE_STUDY = """
horizon = 150
trials = 3
dt = 0.1
shift = 1
sampling = { seed = 0 }
parameters = { a = { uniform = [0.4, 0.5] }, b = { values = [0.1, 0.2] }, c = 2 }
plant = { A = [["a"]], B = [1], C = ["c"], x0 = [0.5], delay = 0 }
model = { num = [2], den = [1, -0.45] }
law = { type = "gradient", gain = "b", input_limits = [-9, 9] }
filter = { type = "butterworth", order = 1, cutoff = 2, zero_phase = true }
task = { reference = { file = "r.csv" }, noise = 0.01, tolerance = 0.1, disturbance = "t" }
analysis = { domain = "input", norm = "inf", lambda = 0.5 }
"""
EDITS = {
    "trials = 3": "trials = 4",
    "dt = 0.1": "dt = 0.11",
    "shift = 1": "shift = 2",
    "seed = 0": "seed = 1",
    "c = 2": "c = 2.0000000000000004",
    '[["a"]], B = [1]': '[["b"]], B = [1]',
    "[0.5], delay": "[0.6], delay",
    "delay = 0": "delay = 1",
    "-0.45": "-0.46",
    '"gradient"': '"model-free"',
    "[-9, 9]": "[-9, 8]",
    "cutoff = 2": "cutoff = 3",
    "= true": "= false",
    "r.csv": "other.csv",
    "0.01": "0.02",
    "tolerance = 0.1": "tolerance = 0.2",
    '"t"': '"n"',
    '"input"': '"error"',
    '"inf"': '"1"',
    "lambda = 0.5": "lambda = 0.4",
}


def test_every_edit_of_a_study_but_its_ranges_gives_another_kernel(tmp_path):
    np.savetxt(tmp_path / "r.csv", RAMP[:150])
    np.savetxt(tmp_path / "other.csv", np.where(np.arange(150) == 70, 0, RAMP[:150]))

    def fingerprint(old="", new=""):
        assert old in WHOLE_STUDY
        (tmp_path / "s.toml").write_text(WHOLE_STUDY.replace(old, new))
        study = ilc.load_study(tmp_path / "s.toml")
        return Job(study.build, space_of(study)).first_kernel._fingerprint

    assert fingerprint() == fingerprint("0.4, 0.5", "0.3, 0.6")
    assert len({fingerprint(), *(fingerprint(*edit) for edit in EDITS.items())}) == len(EDITS) + 1
