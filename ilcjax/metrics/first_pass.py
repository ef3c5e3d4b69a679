"""The numbers that every sample gets, as a pure function that a sweep maps over a batch."""

import jax.numpy as jnp
from jax import Array

from ilcjax.analysis.batching import in_groups
from ilcjax.analysis.tolerances import tolerances
from ilcjax.core.errors import located
from ilcjax.core.pytrees import in_float32
from ilcjax.core.status import Status, fault_if
from ilcjax.core.twins import twin
from ilcjax.metrics import columns, spectral
from ilcjax.metrics.column import Column
from ilcjax.metrics.plan import Need, Plan
from ilcjax.metrics.sample import Sample, TrialSizes
from ilcjax.operators.convolution import is_toeplitz
from ilcjax.operators.uncertainty import relative_change
from ilcjax.problem.lifting import LiftedProblem

_TRIAL_ACCURACY = 1e-6  # an error that has fallen a hundredfold has lost two digits anyway
_GROUP = 32


def first_pass(
    lifted: LiftedProblem, plan: Plan, single: bool, known: TrialSizes | None = None
) -> dict[str, Array]:
    """The recipes' values, and the evidence from which `verdicts.conclude` draws the verdicts.

    Args:
        lifted: One sample.
        plan: What to compute.
        single: Whether the costly values are in float32. The verdicts are the same either way.
        known: The trials, if they have been simulated already.

    Returns:
        Numbers by name. `fault` and `detail` are the sample's status so far, and `undetermined`
        is true if the data's last digits could change a recipe's value.
    """
    sample, fault = Sample(lifted, single, known), lifted.fault
    found = spectral.norm_and_radius(lifted, plan, single)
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

    doubts = []
    if not all(column.confirms_itself for column in of_map):
        doubts.append(_sensitivity(lifted) > tolerances(sample.M.dtype).confirmation / 2)
    elif of_trials and not single and Need.NORM not in plan.needs:
        # Where there is a norm, its own confirmation speaks for the trials too.
        doubts.append(_sensitivity(lifted) > _TRIAL_ACCURACY)
    if of_trials and single:
        doubts.append(_sensitivity(in_float32(lifted)) > tolerances(jnp.float32).confirmation / 2)
    found["undetermined"] = jnp.array(doubts, bool).any()
    return found | {"fault": jnp.int8(fault.code), "detail": jnp.int32(fault.detail)}


def _follow_recipes(chosen: list[Column], sample: Sample) -> dict[str, Array]:
    return {column.name: column.recipe(sample) for column in chosen if column.recipe}


def _sensitivity(lifted: LiftedProblem) -> Array:
    """How much the last digits of the data change the plant's response, or the map's."""
    G, M = lifted.plant.G, lifted.iteration_map()
    return jnp.maximum(relative_change(G, twin(G, 0)), relative_change(M, twin(M, 0), least=1))
