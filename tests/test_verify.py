"""Verifying a design: the proof's structure, the search against dense matrices, and the command."""

import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.optimize

import ilcjax as ilc
from ilcjax.engine import affinity
from ilcjax.engine.affinity import not_shown_affine
from ilcjax.engine.job import Job
from ilcjax.engine.parameters import Supplied
from ilcjax.engine.space import Space
from ilcjax.plants.discretisation import HOLD_NAME, zero_order_hold
from ilcjax.verification import outcome
from ilcjax.verification.box import UncertaintyBox
from ilcjax.verification.search import QUICK, BoxSearch

laws, ss, tf = ilc.laws, ilc.state_space, ilc.transfer_function
A = [[0.9, 0.1], [-0.1, 0.8]]
SAMPLED = {"continuous": True, "dt": 0.1}


@pytest.fixture(autouse=True)
def least_effort(monkeypatch):
    monkeypatch.setattr(outcome, "_OPERATIONS", 0.0)
    monkeypatch.setattr(outcome, "BAND_POINTS", 256)


def through_a_mutable_array(x):
    cell = jax.new_ref(jnp.ones(()))
    cell[...] = x * x
    return cell[...]


def looped(step):
    return lambda x: jax.lax.scan(lambda c, _: (step(c, x), c), jnp.ones(()), length=3)[1]


def held_in_series(x, hold=zero_order_hold):
    """The gain couples two lags. It is in A, so only the hold's own rule can show this affine."""
    return hold(jnp.array([[-1.0, 0.0], [x, -2.0]]), jnp.array([[1.0], [0.0]]), 0.1)[1]


def named_like_the_hold(A, B, dt):
    def impostor(A, B, dt):
        return A, jnp.sin(A) @ B * dt

    impostor.__name__ = HOLD_NAME
    return jax.jit(impostor)(A, B, dt)


def held_with_the_batch_last(x):
    """The first system has x as a pole. Read as a stack with the batch first, neither has."""
    A = jnp.array([[[0.0, 0.0], [0.0, 0.0]], [[0.0, 0.0], [x, 0.0]]])
    return jax.vmap(zero_order_hold, (2, 2, None))(A, jnp.ones((2, 2, 2)), 0.1)[1]


@pytest.mark.parametrize(
    ("affine", "function"),
    [
        (True, lambda x: jnp.fft.irfft(jnp.fft.rfft(jnp.arange(4.0) * x + 1) / 3)),
        (True, lambda x: jnp.array([x, 0.0]) @ jnp.array([2.0, x])),
        (True, lambda x: jnp.linalg.solve(jnp.array(A), jnp.array([x, 1.0]))),
        (True, lambda x: jnp.pad(jnp.array([x, 2.0]), (1, 0)) * jnp.array([x, 1.0, x])),
        (True, looped(lambda carried, x: 0.5 * carried + x)),
        (False, looped(lambda carried, x: carried * x)),
        (False, lambda x: jnp.array([x, 1.0]) @ jnp.array([x, 0.0])),
        (False, lambda x: jnp.linalg.solve(jnp.array(A) + x * jnp.eye(2), jnp.ones(2))),
        (False, lambda x: jnp.where(abs(x - 0.5) < 1e-9, 9.0, x)),  # no probe would see it
        (False, lambda x: jax.lax.cond(x > 0, lambda: x, lambda: -x)),
        (False, lambda x: jax.lax.while_loop(lambda c: c < 3, lambda c: c + 1, x)),
        (False, lambda x: jnp.array([x, 1.0]).at[0].apply(jnp.sin)),
        (False, lambda x: jnp.array([x, 1.0]).at[0].multiply(x)),
        (False, lambda x: jnp.arange(3.0)[x.astype(int)]),
        (False, lambda x: x.astype(int) * 1.0),
        (False, lambda x: x * jax.lax.stop_gradient(x)),
        (False, lambda x: 0 * jnp.log(x) + x),
        (False, lambda x: 1 / x),
        (False, through_a_mutable_array),
        (True, held_in_series),
        (False, lambda x: held_in_series(x, named_like_the_hold)),
        (False, held_with_the_batch_last),
    ],
)
def test_only_what_is_affine_is_called_so(affine, function):
    unknown = affinity.Entries(np.array(affinity.AFFINE))
    (result,) = affinity.propagate(jax.make_jaxpr(function)(np.array(1.0)), [unknown])
    assert result.highest == (affinity.AFFINE if affine else affinity.ANY)


def scaled(k):
    return ss(A, [0.3 * k, 0.1], [1, 0.2])


def problem(plant, law=None, **options):
    return ilc.Problem(plant, law or laws.d(0.5), 30, **options)


def modelled(law, **options):
    return lambda k, j: problem(scaled(k * j), law, model=scaled(1.0), **options)


STRUCTURES = {
    "B and C": ("", lambda k, j: problem(ss(A, [0, k], [j, 0]))),
    "sampled factors": (
        "",
        lambda k, j: problem(tf(lambda s: k * (s + j) / ((s + 1) * (s * s + s + 4)), **SAMPLED)),
    ),
    "taps and a filter": (
        "",
        lambda k, j: problem(
            ilc.impulse_response(k * 0.8 ** np.arange(30)),
            laws.pd(j, 0.1, lead=2),
            filter=ilc.filters.butterworth(2, 0.1),
        ),
    ),
    "norm-optimal": ("", modelled(laws.norm_optimal(0.1))),
    "basis": ("", modelled(laws.basis(["position"]), reference=lambda n: jnp.sin(n / 9))),
    "a pole": ("k", lambda k, j: problem(ss(0.5 * k, j, 1))),
    "a sampled pole": ("k", lambda k, j: problem(tf([j], [1, k], **SAMPLED))),
    "twice in a row": ("k", lambda k, j: problem(ss(A, [k, j], [k, 0.2]))),
    "a loop": ("k", lambda k, j: problem(ilc.feedback(scaled(k), tf([0.2])), laws.d(j))),
    "a model that follows": ("k", lambda k, j: problem(scaled(k), laws.gradient(j))),
    "a delay": ("k", lambda k, j: problem(tf([j], [1, 1], delay=k, **SAMPLED))),
    # M is the same for all k, but the inverse is unstable for some.
    "a fault alone": ("k", lambda k, j: problem(tf([1, k], [1, 0.5]), laws.inverse(0.5))),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_which_structures_the_corners_decide(name):
    unproven, build = STRUCTURES[name]
    job = Job(build, Space.of(dict.fromkeys("kj", ilc.uniform(0.8, 1.2))), ["norm2"])
    assert not_shown_affine(job.template, "kj") == list(unproven)


def test_the_draws_follow_the_stated_distribution_inside_the_box():
    box = UncertaintyBox({"a": ilc.normal(2, 0.1), "b": ilc.loguniform(1, 100)})
    values = box.values(box.draws(np.arange(100_000), seed=0))
    assert 1 - len(values["a"]) / 100_000 == pytest.approx(box.share_outside, rel=0.2)
    assert np.mean(abs(values["a"] - 2) < 0.1) == pytest.approx(0.6827 / 0.9973, abs=0.005)
    assert np.median(values["b"]) == pytest.approx(10, rel=0.03)


N = 60


def resonance(w, x, y, xp):
    strength = 1 / (1 + 30 * (w - 1.13) ** 2 + 6 * (x - 0.37) ** 2 + 6 * (y - 0.8) ** 2)
    return strength, -1.86 * xp.cos(w)


def masked(size, w, x, y):
    """It does not respond at frequency zero, which holds the norm just under 1."""
    k, a = resonance(w, x, y, jnp)
    plant = tf(
        lambda z: 0.5 * (z - 1) / (z - 0.6) - size * k * (z * z - 1) / (z * z + a * z + 0.8649)
    )
    return ilc.Problem(plant, laws.d(1.0), N, shift=0)


def masked_norm(size, w, x, y):
    k, a = resonance(w, x, y, np)
    mode = oracle.filter_matrix([k, 0, -k], [1, a, 0.8649], N)
    return oracle.norm(np.eye(N) - oracle.filter_matrix([0.5, -0.5], [1, -0.6], N) + size * mode)


def test_a_narrow_peak_is_found_where_the_norm_is_flat_around_it():
    ranges = {"w": ilc.uniform(0.3, 2.5), "x": ilc.uniform(0, 1), "y": ilc.uniform(0, 1)}
    size = scipy.optimize.brentq(lambda s: masked_norm(s, 1.12, 0.37, 0.8) - 1.001, 0.03, 0.08)
    peak = scipy.optimize.minimize_scalar(
        lambda w: -masked_norm(size, w, 0.37, 0.8), bounds=(1.1, 1.14)
    )
    assert masked_norm(size, 1.12, 0.37, 0.7) == pytest.approx(0.996, abs=0.002)  # the plateau

    space = Space.of(ranges | {"size": Supplied(np.array(0.04), (np.array(0.0), np.array(0.1)))})
    with Job(masked, space, ["norm2"]) as job:
        search = BoxSearch(job)
        hidden = search.worst({"size": size}, QUICK._replace(band_points=256))
        plain = search.worst({"size": 0.07}, QUICK, starts=hidden.values)
    assert hidden.objectives[0] == pytest.approx(-peak.fun, abs=1e-6) and hidden.objectives[0] > 1
    worst = [plain.values[name][0] for name in ranges]
    assert plain.objectives[0] == pytest.approx(masked_norm(0.07, *worst), rel=1e-8)
    assert plain.objectives[0] >= masked_norm(0.07, peak.x, 0.37, 0.8)


STUDY = """\
horizon = 20
trials = 5
[parameters]
gain = { linspace = [0.2, 0.8, 4] }
k = { normal = [1, 0.05] }
c = { loguniform = [0.5, 2] }
a = { values = [0.1, 0.2, 0.3] }
[cases."<cold>"]
q = 1
[cases.hot]
q = 1.2
[plant]
type = "transfer-function"
tf = "k*c*q/(z - a)"
[law]
type = "d"
gain = "gain"
[task]
reference = 1
"""


def first_order_norm(gain, a=0.2, horizon=20):
    return oracle.norm(np.eye(horizon) - oracle.filter_matrix([gain], [1, -a], horizon))


def test_the_command_proves_and_refutes(command, tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    shutil.copytree(Path(__file__).parent / "stored" / "format-1-verified", "out")
    stored = ilc.open_results("out").figures("verified")
    status, said, warned = command("verify", "s.toml", "-o", "out")
    found = ilc.open_results(tmp_path / "out").figures("verified")
    assert (status, found["safe"], found["outcome"]) == (0, True, "proof")
    assert set(stored) <= set(found) and stored["norm2"] == pytest.approx(found["norm2"])
    assert found["parameters"] == {"k": pytest.approx(0.85), "c": 0.5, "case": "<cold>"}
    everywhere = [first_order_norm(0.5 * b) for b in np.linspace(0.85 * 0.5, 1.15 * 2 * 1.2, 50)]
    assert found["norm2"] == pytest.approx(max(everywhere), rel=1e-8)
    assert "Design: gain = 0.5." in said and "with a proof" in said and "0.27%" in said
    assert "only a = 0.2 was verified" in warned
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert page.count("<img") == 4 and "&lt;cold&gt;" in page and "<cold>" not in page

    status, said, _ = command("verify", "s.toml", "-o", "out", "--set", "gain=0.9", "--no-report")
    found = json.loads((tmp_path / "out" / "verified.json").read_text())
    assert (status, found["safe"], found["parameters"]["case"]) == (1, False, "hot")
    assert found["norm2"] == pytest.approx(first_order_norm(0.9 * 1.15 * 2 * 1.2), rel=1e-8)
    assert "counterexample" in said and 0 < found["failures"] < found["draws"]


LOOP = """\
horizon = 3
[parameters]
a = { uniform = [0.5, 1.11] }
[plant]
type = "transfer-function"
tf = "1/(z - a)"
[controller]
type = "transfer-function"
tf = "0.1"
[law]
type = "d"
gain = 0.3
"""


def test_a_search_claims_only_what_it_has_shown(command, tmp_path):
    (tmp_path / "s.toml").write_text(LOOP)
    status, said, _ = command("verify", "s.toml", "--no-report")
    stored = ilc.open_results(tmp_path / "s").figures("verified")
    assert (status, stored["safe"], stored["status"]) == (1, False, "unstable-loop")
    assert stored["parameters"]["a"] > 1.1 and "the closed loop is unstable" in said

    def build(a, order):
        assert order == 2 and isinstance(order, int)
        return ilc.load_study("s.toml").build(a=a)

    found = ilc.verify(build, {"a": ilc.uniform(0.5, 1), "order": ilc.choose([1, 2, 3])}, draws=400)
    assert (found.safe, found.outcome, found.design) == (True, "search", {"order": 2})
    norms = [first_order_norm(0.3, a - 0.1, horizon=3) for a in np.linspace(0.5, 1, 31)]
    assert found.norm2 == pytest.approx(max(norms), rel=1e-8)
    assert found.draws == 400 < found.samples
    assert (1 - found.failure_rate) ** 400 == pytest.approx(0.05)


def test_a_norm_of_one_is_safe_only_if_the_error_falls():
    def build(gain):  # the second channel is never learned
        law = laws.d(gain * jnp.diag(jnp.array([1.0, 0.0])))
        return ilc.Problem(ilc.impulse_response(np.eye(2)[None]), law, 3, reference=1.0, trials=3)

    learns = ilc.verify(build, {"gain": ilc.uniform(0.5, 1)})
    assert (learns.safe, learns.outcome, learns.norm2) == (True, "search", 1)
    stalls = ilc.verify(build, {"gain": ilc.uniform(0, 1)})
    assert (stalls.safe, stalls.norm2) == (False, 1) and stalls.parameters["gain"] < 1e-3
