"""One sample's figures, as a pure function that a sweep maps over a batch."""

from functools import cache, partial

import jax.numpy as jnp
from jax import Array

from ilcjax.analysis import induced, weighted
from ilcjax.analysis.blocks import in_blocks
from ilcjax.analysis.fixed_point import fixed_point
from ilcjax.analysis.frequency import frequency_bound
from ilcjax.analysis.radius import block_radius
from ilcjax.analysis.tolerances import tolerances
from ilcjax.arrays import in_float32
from ilcjax.errors import InputError, located
from ilcjax.matrices import block, signal_norm
from ilcjax.metrics import columns, spectral
from ilcjax.metrics.error_norms import error_norms
from ilcjax.operators import Causal
from ilcjax.operators.convolution import is_toeplitz
from ilcjax.operators.uncertainty import relative_change
from ilcjax.problem import Setup
from ilcjax.status import Status, fault_if
from ilcjax.twins import twin

_TRIAL_ACCURACY = 1e-6  # an error that has fallen a hundredfold has lost two digits anyway


def figures(setup: Setup, wanted: tuple[str, ...], single: bool = False) -> dict[str, Array]:
    """The wanted numbers, with what the verdicts are drawn from, and `fault` and `detail`.

    With `single` the costly values are in float32, and the verdicts stay as they are.
    """
    names, M, fault = set(wanted), setup.iteration_map(), setup.fault
    found = spectral.first_pass(setup, wanted, single)
    if names & set(columns.ERRORS):
        norms = error_norms(in_float32(setup) if single else setup).astype(M.dtype)
        found |= _error_columns(norms, setup.tolerance)
        if getattr(setup.rule, "bounds", None) is not None:
            infeasible = jnp.isnan(norms).any() & (norms[0] < jnp.inf)
            fault = fault.otherwise(fault_if(infeasible, Status.INFEASIBLE_LIMITS))
    if others := tuple(name for name in columns.OTHERS if name in names):
        with located("analysis.metrics"):
            small = is_toeplitz(M) and not names & {*columns.POWERS, "frequency_bound"}
            found |= in_blocks(lambda s: _further(s, others), 32 if small else 1)(setup)
    # A norm's own confirmation speaks for the trials too, unless they are less precise.
    if set(others) - {"frequency_bound"}:
        found["undetermined"] = _change(setup) > tolerances(M.dtype).confirmation / 2
    elif names & set(columns.ERRORS) and not single and "norm2" not in found:
        found["undetermined"] = _change(setup) > _TRIAL_ACCURACY
    if names & set(columns.ERRORS) and single:
        rough = _change(in_float32(setup)) > tolerances(jnp.float32).confirmation / 2
        found["undetermined"] = found.get("undetermined", False) | rough
    if names & {"lambda_bound", "lambda_norm"}:
        fault = fault.otherwise(fault_if(~((setup.lam > 0) & (setup.lam < 1)), Status.INVALID))
    return found | {"fault": jnp.int8(fault.code), "detail": jnp.int32(fault.detail)}


def _change(setup: Setup) -> Array:
    """How much the last digits of the data change the plant's response, or the map's."""
    G, M = setup.plant.G, setup.iteration_map()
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


def _further(setup: Setup, names: tuple[str, ...]) -> dict[str, Array]:
    M, lam, norm = setup.iteration_map(), setup.lam, setup.norm
    input_map = cache(partial(setup.iteration_map, "input"))
    recipes = {
        "norm1": lambda: induced.norm1(M),
        "norm_inf": lambda: induced.norm_inf(M),
        "frequency_bound": lambda: frequency_bound(M),
        "lambda_bound": lambda: weighted.lambda_bound(input_map(), lam, norm),
        "lambda_max": lambda: weighted.lambda_max(input_map(), norm),
        "lambda_norm": lambda: weighted.lambda_norm(input_map(), lam, norm),
        "error_limit": lambda: _error_limit(setup),
        "roesser_rho": lambda: block_radius(_roesser(setup).D),
        "roesser_norm": lambda: weighted.matrix_norm(
            block([list(_roesser(setup).matrices[2:])]), norm
        ).max(),
    }
    found = {name: recipe() for name, recipe in recipes.items() if name in names}
    if set(names) & set(columns.POWERS):
        norms = induced.power_norms(M, setup.trials or 0)
        found |= {"power_peak": norms.max(), "power_peak_trial": norms.argmax()}
    return found


def _roesser(setup: Setup) -> Causal:
    M = setup.iteration_map("error")
    if not isinstance(M, Causal):
        raise InputError("the Roesser figures need a causal law on a state-space plant")
    return M


def _error_limit(setup: Setup) -> Array:
    if not setup.has_reference:
        raise InputError("'error_limit' needs a task.reference")
    G, rule = setup.plant.G, setup.rule
    if setup.Q is None and not rule.leaks and G.shape[1] <= G.shape[2]:
        return jnp.zeros((), G.dtype)  # converging, it can only stop at zero error
    target = setup.reference - setup.offset - setup.plant.free
    drive = rule.L.apply(target)
    drive = drive if setup.Q is None else setup.Q.apply(drive)
    return signal_norm(target - G.apply(fixed_point(setup.iteration_map("input"), drive)))
