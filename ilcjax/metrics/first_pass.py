"""One sample's figures, as a pure function that a sweep maps over a batch."""

from functools import cache, partial

import jax.numpy as jnp
from jax import Array

from ilcjax.analysis import induced, weighted
from ilcjax.analysis.batching import in_groups
from ilcjax.analysis.fixed_point import fixed_point
from ilcjax.analysis.frequency import frequency_bound
from ilcjax.analysis.radius import block_radius
from ilcjax.analysis.tolerances import tolerances
from ilcjax.core.errors import InputError, located
from ilcjax.core.matrices import block, signal_norm
from ilcjax.core.pytrees import in_float32
from ilcjax.core.status import Status, fault_if
from ilcjax.core.twins import twin
from ilcjax.metrics import columns, spectral
from ilcjax.metrics.error_norms import error_norms
from ilcjax.operators import Causal
from ilcjax.operators.convolution import is_toeplitz
from ilcjax.operators.uncertainty import relative_change
from ilcjax.problem.lifting import LiftedProblem

_TRIAL_ACCURACY = 1e-6  # an error that has fallen a hundredfold has lost two digits anyway


def figures(
    lifted: LiftedProblem, wanted: tuple[str, ...], single: bool = False
) -> dict[str, Array]:
    """The wanted numbers, with what the verdicts are drawn from, and `fault` and `detail`.

    With `single` the costly values are in float32, and the verdicts stay as they are.
    """
    names, M, fault = set(wanted), lifted.iteration_map(), lifted.fault
    found = spectral.first_pass(lifted, wanted, single)
    if names & set(columns.ERRORS):
        norms = error_norms(in_float32(lifted) if single else lifted).astype(M.dtype)
        found |= _error_columns(norms, lifted.tolerance)
        if lifted.rule.is_constrained:
            infeasible = jnp.isnan(norms).any() & (norms[0] < jnp.inf)
            fault = fault.otherwise(fault_if(infeasible, Status.INFEASIBLE_LIMITS))
    if others := tuple(name for name in columns.OTHERS if name in names):
        with located("analysis.metrics"):
            small = is_toeplitz(M) and not names & {*columns.POWERS, "frequency_bound"}
            found |= in_groups(lambda s: _further(s, others), 32 if small else 1)(lifted)
    # A norm's own confirmation speaks for the trials too, unless they are less precise.
    if set(others) - {"frequency_bound"}:
        found["undetermined"] = _change(lifted) > tolerances(M.dtype).confirmation / 2
    elif names & set(columns.ERRORS) and not single and "norm2" not in found:
        found["undetermined"] = _change(lifted) > _TRIAL_ACCURACY
    if names & set(columns.ERRORS) and single:
        rough = _change(in_float32(lifted)) > tolerances(jnp.float32).confirmation / 2
        found["undetermined"] = found.get("undetermined", False) | rough
    if names & {"lambda_bound", "lambda_norm"}:
        fault = fault.otherwise(fault_if(~((lifted.lam > 0) & (lifted.lam < 1)), Status.INVALID))
    return found | {"fault": jnp.int8(fault.code), "detail": jnp.int32(fault.detail)}


def _change(lifted: LiftedProblem) -> Array:
    """How much the last digits of the data change the plant's response, or the map's."""
    G, M = lifted.plant.G, lifted.iteration_map()
    return jnp.maximum(relative_change(G, twin(G, 0)), relative_change(M, twin(M, 0), least=1))


def _error_columns(norms: Array, tolerance: Array) -> dict[str, Array]:
    norms = jnp.where(jnp.isnan(norms), jnp.inf, norms)
    reached = (norms <= tolerance * norms[0]) & (norms < jnp.inf)
    return {
        "error_initial": norms[0],
        "error_final": norms[-1],
        "error_peak": norms.max(),
        "peak_trial": norms.argmax(),
        "trials_to_tolerance": jnp.where(reached.any(), reached.argmax(), -1),
    }


def _further(lifted: LiftedProblem, names: tuple[str, ...]) -> dict[str, Array]:
    M, lam, norm = lifted.iteration_map(), lifted.lam, lifted.norm
    input_map = cache(partial(lifted.iteration_map, "input"))
    recipes = {
        "norm1": lambda: induced.norm1(M),
        "norm_inf": lambda: induced.norm_inf(M),
        "frequency_bound": lambda: frequency_bound(M),
        "lambda_bound": lambda: weighted.lambda_bound(input_map(), lam, norm),
        "lambda_max": lambda: weighted.lambda_max(input_map(), norm),
        "lambda_norm": lambda: weighted.lambda_norm(input_map(), lam, norm),
        "error_limit": lambda: _error_limit(lifted),
        "roesser_rho": lambda: block_radius(_roesser(lifted).D),
        "roesser_norm": lambda: weighted.matrix_norm(
            block([list(_roesser(lifted).matrices[2:])]), norm
        ).max(),
    }
    found = {name: recipe() for name, recipe in recipes.items() if name in names}
    if set(names) & set(columns.POWERS):
        norms = induced.power_norms(M, lifted.trials or 0)
        found |= {"power_peak": norms.max(), "power_peak_trial": norms.argmax()}
    return found


def _roesser(lifted: LiftedProblem) -> Causal:
    M = lifted.iteration_map("error")
    if not isinstance(M, Causal):
        raise InputError("the Roesser figures need a causal law on a state-space plant")
    return M


def _error_limit(lifted: LiftedProblem) -> Array:
    if not lifted.has_reference:
        raise InputError("'error_limit' needs a task.reference")
    G, rule = lifted.plant.G, lifted.rule
    if lifted.Q is None and not rule.leaks and G.shape[1] <= G.shape[2]:
        return jnp.zeros((), G.dtype)  # converging, it can only stop at zero error
    target = lifted.reference - lifted.offset - lifted.plant.free
    drive = rule.L.apply(target)
    drive = drive if lifted.Q is None else lifted.Q.apply(drive)
    return signal_norm(target - G.apply(fixed_point(lifted.iteration_map("input"), drive)))
