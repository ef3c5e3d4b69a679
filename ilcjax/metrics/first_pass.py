"""The numbers of one sample, as a pure function that a sweep maps over a batch.

Each number is confirmed here or marked as unconfirmed. The norm's and the radius's methods confirm
their own results. For the other columns, the data are changed in their last digits, and the
response to white noise must hardly change (`operators/round_off.py`).

Compiled code is stored with plain names for its results. So the fields of a `Norm` and a `Radius`
travel as columns: `norm2`, `norm_status`, and the names in `RADIUS_FIELDS`.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ilcjax.analysis.norm import methods
from ilcjax.analysis.norm.base import VALUE_TESTS, NormMethod
from ilcjax.analysis.norm.two_norm import norm_by, test_by
from ilcjax.analysis.radius.methods import FOURIER, SYMMETRIC
from ilcjax.analysis.results import Need, Norm, Proof, Radius
from ilcjax.analysis.tolerances import tolerances
from ilcjax.core.batching import in_groups
from ilcjax.core.errors import located
from ilcjax.core.matrices import pseudo_inverse
from ilcjax.core.perturbation import perturbed
from ilcjax.core.pytrees import in_float32
from ilcjax.core.status import Status, fault_if
from ilcjax.metrics import columns, robustness
from ilcjax.metrics.columns import Column
from ilcjax.metrics.plan import Plan
from ilcjax.metrics.sample import Sample, TrialSizes
from ilcjax.operators import Operator
from ilcjax.operators.algebra import is_toeplitz
from ilcjax.operators.round_off import relative_change
from ilcjax.problem.lifting import LiftedProblem

RADIUS_FIELDS = {
    "value": "rho",
    "upper": "rho_bound",
    "status": "rho_status",
    "eigenvalue": "eigenvalue",
    "error": "eigenvalue_error",
    "rate": "weight_rate",
}
# Among a batch's values, the rate at which to test the weighted norm, or NaN for the best one.
# Among its results, the rate at which that norm passed, or NaN. No parameter has such a name.
RATE = "<rate>"

# The relative accuracy asked of simulated errors. It is looser than that of a norm, because an
# error that has fallen a hundredfold has lost two digits to cancellation anyway.
_TRIAL_ACCURACY = 1e-6
_GROUP = 32  # samples whose impulse responses are held at once


def first_pass(
    lifted: LiftedProblem,
    plan: Plan,
    single: bool,
    known: TrialSizes | None = None,
    rate: Array | None = None,
) -> dict[str, Array]:
    """The recipes' values, and the evidence from which `verdicts.conclude` draws the verdicts.

    Args:
        lifted: One sample.
        plan: What to compute.
        single: Whether the costly values are in float32. The verdicts are the same either way.
        known: The trials, if they have been simulated already.
        rate: See `RATE`. It is only for a plan that `takes_rate`.

    Returns:
        Numbers by name. `fault` and `detail` are the sample's status so far, and `undetermined`
        is true if the data's last digits could change a recipe's value.
    """
    sample, fault = Sample(lifted, single, known), lifted.fault
    found = _norm_and_radius(lifted, plan, single, rate)
    if plan.bounds_band:
        found["robust_norm2"] = robustness.robust_norm2(lifted)
    if of_trials := columns.named(plan.wanted, "trials"):
        # Those that need the signals go first, so that the others can use the same simulation.
        found |= _follow_recipes(sorted(of_trials, key=lambda c: not c.needs_signals), sample)
        found["trials_overflow"] = jnp.isinf(sample.error_norms.max())
        if lifted.rule.is_constrained:
            fault = fault.otherwise(sample.update_fault())
    if of_map := columns.named(plan.wanted, "map"):
        small = is_toeplitz(sample.M) and not any(c.takes_much_memory for c in of_map)
        with located("analysis.metrics"):
            found |= in_groups(
                lambda one: _follow_recipes(of_map, Sample(one)), _GROUP if small else 1
            )(lifted)
    if any(column.uses_lambda for column in of_map):
        fault = fault.otherwise(fault_if(~((lifted.lam > 0) & (lifted.lam < 1)), Status.INVALID))

    too_sensitive = []
    if not all(column.confirms_itself for column in of_map):
        too_sensitive.append(_sensitivity(lifted) > tolerances(sample.M.dtype).confirmation / 2)
    elif of_trials and not single and Need.NORM not in plan.needs:
        # Where there is a norm, its confirmation covers the trials too.
        too_sensitive.append(_sensitivity(lifted) > _TRIAL_ACCURACY)
    if of_trials and single:
        too_sensitive.append(
            _sensitivity(in_float32(lifted)) > tolerances(jnp.float32).confirmation / 2
        )
    found["undetermined"] = jnp.array(too_sensitive, bool).any()
    return found | {"fault": jnp.int8(fault.code), "detail": jnp.int32(fault.detail)}


def _follow_recipes(chosen: list[Column], sample: Sample) -> dict[str, Array]:
    return {column.name: column.recipe(sample) for column in chosen if column.recipe}


def _sensitivity(lifted: LiftedProblem) -> Array:
    """The relative change in the response of G or M when the data's last digits change."""
    G, M = lifted.plant.G, lifted.iteration_map()
    return jnp.maximum(
        relative_change(G, perturbed(G, 0)), relative_change(M, perturbed(M, 0), least=1)
    )


def second_opinion(M: Operator, plan: Plan) -> dict[str, Array]:
    """Compute the norm again by another method, or at least test it against 1."""
    norm = _norm(M, plan.needs, plan.second_method, single=False)
    if norm is not None and Need.NORM in plan.needs:
        value, status = norm.value, norm.status
        status = jax.lax.cond(
            jnp.isnan(value), lambda: test_by(M, plan.second_method).status, lambda: status
        )
        norm = norm._replace(status=status)
    return _norm_columns(norm, plan.needs)


def _norm_and_radius(
    lifted: LiftedProblem, plan: Plan, single: bool, rate: Array | None
) -> dict[str, Array]:
    """The evidence for the verdicts. `shrinks` is whether a theorem puts the norm below 1."""
    M, method = lifted.iteration_map(), plan.radius_method
    # A norm that is also the radius gives a verdict by its value, so it needs all its digits.
    find_norm = partial(_norm, M, plan.needs, None, single and method is not SYMMETRIC)
    if method is None:
        norm = find_norm()
        found = _norm_columns(norm, plan.needs)
    elif rate is not None:
        norm, radius = FOURIER.at_rate(M, plan.needs, rate)
        found = _norm_columns(norm, plan.needs) | _radius_columns(radius, M.dtype)
        # Where the plain norm passes, it is the bound, and the weighted one is not tested.
        passes = (radius.upper < 1) & ~(norm.upper < 1)
        found |= {RATE: jnp.where(passes, radius.rate, jnp.nan), "is_probe": ~jnp.isnan(rate)}
    else:
        norm, radius = method.solve(M, plan.needs, find_norm)
        found = _norm_columns(norm, plan.needs) | _radius_columns(radius, M.dtype)
    if norm is not None and lifted.symmetric and not M.causal:
        found["shrinks"] = _shrinks_by_theorem(lifted)
    return found


def _norm(M: Operator, needs: Need, method: NormMethod | None, single: bool) -> Norm | None:
    """Compute the norm, or only test it against 1. With `single` the value alone is in float32."""
    if Need.NORM not in needs:
        return _in_batch(M, method, 1) if Need.NORM_TEST in needs else None
    if not single:
        return _in_batch(M, method, VALUE_TESTS)
    value = _in_batch(in_float32(M), method, VALUE_TESTS).value
    return _in_batch(M, method, 1)._replace(value=value.astype(M.dtype))


def _in_batch(M: Operator, method: NormMethod | None, tests: int) -> Norm:
    """Run this method, or else the quickest, on groups of as many samples as suit it."""
    method = method or methods.choose(M, tests)
    solve = partial(norm_by if tests > 1 else test_by, method=method)
    return solve(M) if method.groups_itself else in_groups(solve, method.group_size(M))(M)


def _norm_columns(norm: Norm | None, needs: Need) -> dict[str, Array]:
    if norm is None:
        return {}
    if Need.NORM in needs:
        return {"norm2": norm.value, "norm_status": norm.status}
    return {"norm_status": norm.status}


def _radius_columns(radius: Radius, dtype: DTypeLike) -> dict[str, Array]:
    return {
        name: jnp.asarray(getattr(radius, field), jnp.int8 if field == "status" else dtype)
        for field, name in RADIUS_FIELDS.items()
    }


def _shrinks_by_theorem(lifted: LiftedProblem) -> Array:
    """Whether the law's structure proves ‖M‖₂ < 1, where round-off cannot tell it from 1.

    Such a proof needs G to have full rank. A causal G is block triangular, so it
    has full rank if its diagonal blocks have, however small its singular values are.
    """
    G = lifted.plant.G
    _, outputs, inputs = G.shape
    if lifted.window.shift < lifted.window.degree:
        return jnp.array(False)  # the diagonal is then zero, or round-off
    if not G.causal or (outputs > inputs if lifted.domain == "error" else inputs > outputs):
        return jnp.array(False)

    def is_contraction(operator: Operator) -> Array:
        return _in_batch(operator, None, 1).status == int(Proof.BELOW_ONE)

    return pseudo_inverse(G.diagonal())[1].all() & lifted.rule.is_monotonic_by_theorem(
        G, is_contraction
    )
