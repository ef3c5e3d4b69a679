"""Every column of a result. To add one, add its entry here, and describe it in docs/concepts.md."""

from collections.abc import Iterable
from functools import partial, reduce
from operator import or_

import jax.numpy as jnp

from ilcjax.analysis import induced, weighted
from ilcjax.analysis.radius import block_radius
from ilcjax.core.errors import InputError, require_choice
from ilcjax.core.matrices import block
from ilcjax.metrics import costs, frequency_response
from ilcjax.metrics.column import Column, Threshold
from ilcjax.metrics.plan import Need, Plan
from ilcjax.metrics.regions import REGIONS
from ilcjax.operators import Operator
from ilcjax.problem.lifting import LiftedProblem

_norm_verdict = partial(Column, source="verdicts", recipe=None, costs=(costs.of_norm,))
_radius_verdict = partial(_norm_verdict, costs=(costs.of_radius, costs.of_norm))
_of_trials = partial(Column, source="trials", costs=(costs.of_trials,), needs_trials=True)
_of_map = partial(Column, source="map", costs=(costs.of_walking_the_map,), needs_time_axis=True)
_of_powers = partial(
    _of_map,
    costs=(costs.of_powers,),
    needs_trials=True,
    takes_much_memory=True,
    needs_time_axis=False,
)
_of_frequencies = partial(
    _of_map, costs=(costs.of_frequency_search,), confirms_itself=True, takes_much_memory=True
)

_ENTRIES = [
    _radius_verdict(
        "rho",
        "ρ",
        needs=Need.RADIUS | Need.RADIUS_SIDE,
        default=True,
        threshold=Threshold("converges", "converges", "black", "solid"),
    ),
    _radius_verdict(
        "converges",
        "converges",
        kind="flag",
        needs=Need.RADIUS_SIDE,
        default=True,
        less_is_worse=True,
    ),
    _norm_verdict(
        "norm2",
        "‖M‖₂",
        needs=Need.NORM,
        default=True,
        scores=True,
        threshold=Threshold("monotonic", "monotonic", "black", "dashed"),
    ),
    _norm_verdict(
        "monotonic",
        "monotonic",
        kind="flag",
        needs=Need.NORM_SIDE,
        default=True,
        less_is_worse=True,
    ),
    _radius_verdict(
        "region",
        "region",
        kind="word",
        words=REGIONS,
        needs=Need.RADIUS_SIDE | Need.NORM_SIDE,
        default=True,
    ),
    _radius_verdict("rho_bound", "bound on ρ", needs=Need.RADIUS_BOUND, confirms_itself=True),
    _norm_verdict("never_grows", "never grows", kind="flag", needs=Need.NORM, less_is_worse=True),
    _norm_verdict("safe", "safe", kind="flag", needs=Need.NORM, less_is_worse=True),
    _of_map("norm1", "‖M‖₁", recipe=lambda s: induced.norm1(s.M), may_overflow=True),
    _of_map("norm_inf", "‖M‖∞", recipe=lambda s: induced.norm_inf(s.M), may_overflow=True),
    _of_map(
        "lambda_bound",
        "λ bound",
        recipe=lambda s: weighted.lambda_bound(s.input_map, s.lifted.lam, s.lifted.norm),
        uses_lambda=True,
        threshold=Threshold("lambda_test", "the λ bound is below 1", "#009E73", "dotted"),
    ),
    _of_map(
        "lambda_max",
        "largest λ",
        recipe=lambda s: weighted.lambda_max(s.input_map, s.lifted.norm),
        less_is_worse=True,
    ),
    _of_map(
        "lambda_norm",
        "λ-norm",
        recipe=lambda s: weighted.lambda_norm(s.input_map, s.lifted.lam, s.lifted.norm),
        uses_lambda=True,
    ),
    _of_frequencies(
        "frequency_bound",
        "z-domain bound",
        recipe=lambda s: s.frequency_peak[0],
        default_if_measured=True,
        threshold=Threshold("frequency_test", "the z-domain test passes", "#CC79A7", "dashdot"),
    ),
    _of_frequencies(
        "frequency_peak", "frequency of the peak", recipe=lambda s: s.frequency_peak[1]
    ),
    _of_frequencies(
        "measured_bound",
        "bound on the lines",
        recipe=lambda s: frequency_response.measured_bound(s.lifted),
        costs=(costs.of_lines,),
        default_if_fitted=True,
        needs_time_axis=False,
        threshold=Threshold("measured_test", "the measured lines pass", "#D55E00", "solid"),
    ),
    _of_trials("error_initial", "initial error", recipe=lambda s: s.error_norms[0], default=True),
    _of_trials(
        "error_final", "final error", recipe=lambda s: s.error_norms[-1], default=True, scores=True
    ),
    _of_trials(
        "error_peak",
        "peak error",
        recipe=lambda s: s.error_norms.max(),
        default=True,
        may_overflow=True,
    ),
    _of_trials(
        "peak_trial",
        "trial of the peak",
        recipe=lambda s: s.error_norms.argmax(),
        kind="count",
        default=True,
    ),
    _of_trials(
        "trials_to_tolerance",
        "trials to tolerance",
        recipe=lambda s: s.trials_to_tolerance(),
        kind="count",
        default=True,
    ),
    _of_trials(
        "error_rms",
        "final RMS error",
        recipe=lambda s: s.error_norms[-1] / s.lifted.reference.size**0.5,
    ),
    _of_trials(
        "error_max",
        "largest final error",
        recipe=lambda s: jnp.asarray(s.trial_sizes().error_max)[-1],
        needs_signals=True,
    ),
    _of_trials(
        "input_max",
        "largest input",
        recipe=lambda s: jnp.max(s.trial_sizes().input_max),
        needs_signals=True,
        may_overflow=True,
    ),
    _of_map(
        "error_limit",
        "error in the limit",
        recipe=lambda s: s.error_limit(),
        costs=(costs.of_walking_the_map, costs.of_radius, costs.of_norm),
        needs=Need.RADIUS_SIDE,
        only_if_converging=True,
        needs_time_axis=False,
    ),
    _of_powers(
        "power_peak", "largest ‖Mᵏ‖₂", recipe=lambda s: s.power_norms.max(), may_overflow=True
    ),
    _of_powers(
        "power_peak_trial",
        "k of the largest ‖Mᵏ‖₂",
        recipe=lambda s: s.power_norms.argmax(),
        kind="count",
    ),
    _of_map(
        "roesser_norm",
        "Roesser norm",
        recipe=lambda s: weighted.matrix_norm(
            block([[s.roesser_model.C, s.roesser_model.D]]), s.lifted.norm
        ).max(),
    ),
    _of_map("roesser_rho", "Roesser ρ", recipe=lambda s: block_radius(s.roesser_model.D)),
]
COLUMNS = {column.name: column for column in _ENTRIES}
THRESHOLDS = {column.name: column.threshold for column in _ENTRIES if column.threshold}


class NeedsTrials(InputError):
    """A column was asked for that needs a number of trials, and the problem has none."""


def choose(
    metrics: Iterable[str] | None, simulates: bool, measured: bool = False, fitted: bool = False
) -> tuple[str, ...]:
    """The names of the columns to compute, checked.

    The defaults depend on whether trials are set, and whether the law can be tested on the lines
    of a `measured` plant, or of any `fitted` one.
    """
    if metrics is None:
        return tuple(
            c.name
            for c in _ENTRIES
            if c.default or (measured and c.default_if_measured) or (fitted and c.default_if_fitted)
            if simulates or not c.needs_trials
        )
    names = [metrics] if isinstance(metrics, str) else list(metrics)
    for name in names:
        require_choice(name, (*COLUMNS, "status"), "analysis.metrics")
        if name in COLUMNS and COLUMNS[name].needs_trials and not simulates:
            raise NeedsTrials(f"'{name}' needs trials to be set", "analysis.metrics")
    if not names:
        raise InputError("is empty", "analysis.metrics")
    return tuple(dict.fromkeys(name for name in names if name != "status"))


def named(names: Iterable[str], source: str | None = None) -> list[Column]:
    """The columns among these names, in the table's order; with `source`, only those from it."""
    present = set(names)
    return [c for c in _ENTRIES if c.name in present and source in (None, c.source)]


def needs_of(names: Iterable[str]) -> Need:
    return reduce(or_, (column.needs for column in named(names)), Need.NOTHING)


def plan_for(
    lifted: LiftedProblem, M: Operator, wanted: tuple[str, ...], single: bool = False
) -> Plan:
    for column in named(wanted, "map") if lifted.rule.coefficient_count else ():
        if column.needs_time_axis:
            raise InputError(
                f"'{column.name}' means nothing for a \"basis\" law, whose map acts on a few "
                "coefficients and not along time; use rho and norm2",
                "analysis.metrics",
            )
    return Plan.of(lifted, M, wanted, needs_of(wanted), single)
