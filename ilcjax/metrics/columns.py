"""The table of result columns: how each is computed, what it costs and what it proves.

To add a column, add its entry to `_ENTRIES`, and describe it in the manual.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from operator import or_
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis.norm import induced
from ilcjax.analysis.radius.methods import block_radius
from ilcjax.analysis.results import Need
from ilcjax.core.errors import InputError, require_choice
from ilcjax.core.matrices import block
from ilcjax.core.status import STATUS_WORDS
from ilcjax.metrics import expected_error, frequency_response, plan, robustness
from ilcjax.metrics.plan import CostModel, Plan
from ilcjax.metrics.sample import Sample
from ilcjax.operators import Operator
from ilcjax.problem.lifting import LiftedProblem

# A sample's region is stored as its position in this tuple.
REGIONS = ("monotonic", "asymptotic", "marginal", "divergent", "unknown")
MONOTONIC, ASYMPTOTIC, MARGINAL, DIVERGENT, UNKNOWN = range(len(REGIONS))


Columns = dict[str, np.ndarray]
Row = dict[str, float | int | bool | str | None]


class Threshold(NamedTuple):
    """What a column proves wherever it is below 1.

    Attributes:
        verdict: What it proves, as regions.csv names it.
        wording: The same in a sentence.
        colour, dashes: Of the line at 1 on a map.
    """

    verdict: str
    wording: str
    colour: str
    dashes: Literal["solid", "dashed", "dashdot", "dotted"]


@dataclasses.dataclass(frozen=True)
class Column:
    """One column of a result.

    Attributes:
        name: As a user asks for it.
        label: As sentences and legends call it.
        source: "verdicts" are decided together, from what they `need`. "trials" are read from the
            simulated trials, and "map" from the iteration map. Both of those have a `recipe`.
        recipe: One sample's value, as a pure JAX function.
        costs: The work behind it, its own first. Columns that name the same work share it.
        kind: A count is −1 where it is missing, and a word is a position in `words`.
        needs: What must be known of the map's norm and radius.
        default: Whether it is given when none is asked for.
        default_if_measured: The same, for a plant that is a measured frequency response.
        default_if_fitted: The same, for any plant that was fitted to measurements.
        default_with_band: The same, for a problem with an error band.
        needs_trials: Whether the study must say how many trials there are.
        needs_time_axis: Whether it means nothing for a map that acts on a few coefficients.
        needs_signals: Whether its trials must be run in full, and not only for their norms.
        only_if_converging: Whether it describes the limit, and so means nothing without one.
        may_overflow: If so, a value that is not finite gives the status `overflow`.
        confirms_itself: If so, NaN means that it was withheld, and no other check applies.
        takes_much_memory: If so, it is computed for one sample at a time.
        uses_lambda: Whether λ must lie between 0 and 1.
        less_is_worse: How to pick the worst of several samples.
        scores: Whether designs can be ranked by it.
        threshold: What a value below 1 proves, if anything.
    """

    name: str
    label: str
    source: Literal["verdicts", "trials", "map"]
    recipe: Callable[[Sample], Array] | None
    costs: tuple[CostModel, ...]
    _: dataclasses.KW_ONLY
    kind: Literal["number", "flag", "count", "word"] = "number"
    words: tuple[str, ...] = ()
    needs: Need = Need.NOTHING
    default: bool = False
    needs_trials: bool = False
    needs_time_axis: bool = False
    needs_signals: bool = False
    default_if_measured: bool = False
    default_if_fitted: bool = False
    default_with_band: bool = False
    only_if_converging: bool = False
    may_overflow: bool = False
    confirms_itself: bool = False
    takes_much_memory: bool = False
    uses_lambda: bool = False
    less_is_worse: bool = False
    scores: bool = False
    threshold: Threshold | None = None


_norm_verdict = partial(Column, source="verdicts", recipe=None, costs=(plan.of_norm,))
_radius_verdict = partial(_norm_verdict, costs=(plan.of_radius, plan.of_norm))
_band_verdict = partial(_norm_verdict, costs=(plan.of_robust_norm,), default_with_band=True)
_of_trials = partial(Column, source="trials", costs=(plan.of_trials,), needs_trials=True)
_of_map = partial(Column, source="map", costs=(plan.of_map_pass,), needs_time_axis=True)
_of_powers = partial(
    _of_map,
    costs=(plan.of_powers,),
    needs_trials=True,
    takes_much_memory=True,
    needs_time_axis=False,
)
_of_frequencies = partial(
    _of_map, costs=(plan.of_frequency_search,), confirms_itself=True, takes_much_memory=True
)


def _of_noisy_trials(sizes: plan.Sizes) -> plan.Cost:
    cost, horizon = plan.of_trials(sizes), sizes.plan.horizon
    runs = 1 + expected_error.probe_count(horizon) * sizes.plan.size // horizon
    return cost._replace(nanoseconds=runs * cost.nanoseconds, floats=runs * cost.floats)


_ENTRIES = [
    _radius_verdict(
        "rho",
        "ρ",
        needs=Need.RADIUS | Need.RADIUS_TEST,
        default=True,
        threshold=Threshold("converges", "converges", "black", "solid"),
    ),
    _radius_verdict(
        "converges",
        "converges",
        kind="flag",
        needs=Need.RADIUS_TEST,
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
        needs=Need.NORM_TEST,
        default=True,
        less_is_worse=True,
    ),
    _radius_verdict(
        "region",
        "region",
        kind="word",
        words=REGIONS,
        needs=Need.RADIUS_TEST | Need.NORM_TEST,
        default=True,
    ),
    _radius_verdict("rho_bound", "bound on ρ", needs=Need.RADIUS_BOUND, confirms_itself=True),
    _norm_verdict("never_grows", "never grows", kind="flag", needs=Need.NORM, less_is_worse=True),
    _norm_verdict("safe", "safe", kind="flag", needs=Need.NORM, less_is_worse=True),
    _band_verdict(
        "robust_norm2",
        "robust ‖M‖₂",
        confirms_itself=True,
        threshold=Threshold("robust", "robust", "#F0E442", "solid"),
    ),
    _band_verdict("robust", "robust", kind="flag", less_is_worse=True),
    _of_map("norm1", "‖M‖₁", recipe=lambda s: induced.norm1(s.M), may_overflow=True),
    _of_map("norm_inf", "‖M‖∞", recipe=lambda s: induced.norm_inf(s.M), may_overflow=True),
    _of_map(
        "lambda_bound",
        "λ bound",
        recipe=lambda s: induced.lambda_bound(s.input_map, s.lifted.lam, s.lifted.norm),
        uses_lambda=True,
        threshold=Threshold("lambda_test", "the λ bound is below 1", "#009E73", "dotted"),
    ),
    _of_map(
        "lambda_max",
        "largest λ",
        recipe=lambda s: induced.lambda_max(s.input_map, s.lifted.norm),
        less_is_worse=True,
    ),
    _of_map(
        "lambda_norm",
        "λ-norm",
        recipe=lambda s: induced.lambda_norm(s.input_map, s.lifted.lam, s.lifted.norm),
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
        "robust_frequency_bound",
        "robust z-domain bound",
        recipe=lambda s: robustness.robust_frequency_bound(s.lifted),
        costs=(plan.of_band_search,),
    ),
    _of_frequencies(
        "measured_bound",
        "measured gain",
        recipe=lambda s: frequency_response.measured_bound(s.lifted),
        costs=(plan.of_measured_response,),
        default_if_fitted=True,
        needs_time_axis=False,
        threshold=Threshold("measured_test", "the measured response passes", "#D55E00", "solid"),
    ),
    _of_frequencies(
        "noise_gain",
        "noise gain",
        recipe=lambda s: frequency_response.noise_gain(s.lifted),
        costs=(plan.of_noise_integral,),
    ),
    _of_trials("error_initial", "initial error", recipe=lambda s: s.error_norms[0], default=True),
    _of_trials(
        "error_final", "final error", recipe=lambda s: s.error_norms[-1], default=True, scores=True
    ),
    _of_trials(
        "expected_initial",
        "expected initial error",
        recipe=lambda s: expected_error.expected_initial_error(s.lifted),
    ),
    _of_trials(
        "expected_final",
        "expected final error",
        recipe=lambda s: expected_error.expected_final_error(s.lifted),
        costs=(_of_noisy_trials,),
        scores=True,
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
        costs=(plan.of_map_pass, plan.of_radius, plan.of_norm),
        needs=Need.RADIUS_TEST,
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
        recipe=lambda s: induced.matrix_norm(
            block([[s.roesser_model.C, s.roesser_model.D]]), s.lifted.norm
        ).max(),
    ),
    _of_map("roesser_rho", "Roesser ρ", recipe=lambda s: block_radius(s.roesser_model.D)),
]
COLUMNS = {column.name: column for column in _ENTRIES}
THRESHOLDS = {column.name: column.threshold for column in _ENTRIES if column.threshold}
# With noise, designs are compared by these in place of the errors of one realisation.
EXPECTED = {"error_initial": "expected_initial", "error_final": "expected_final"}
FINAL_ERRORS = ("error_final", "expected_final")
# The table holds only numbers. A word is an index into its list, and a missing count is negative.
WORDS: dict[str, Sequence[str]] = {
    column.name: column.words for column in _ENTRIES if column.words
} | {"status": STATUS_WORDS}
COUNTS = {column.name for column in _ENTRIES if column.kind == "count"}


def first_row(table: Columns) -> Row:
    """The first row as plain values, with words for codes and None for a missing count."""
    row: Row = {}
    for name, column in table.items():
        value = column[0].item()
        if name in WORDS:
            value = WORDS[name][value]
        row[name] = None if name in COUNTS and value < 0 else value
    return row


class NeedsTrials(InputError):
    """A column was asked for that needs a number of trials, and the problem has none."""


def choose(
    metrics: Iterable[str] | None,
    simulates: bool,
    measured: bool = False,
    fitted: bool = False,
    banded: bool = False,
) -> tuple[str, ...]:
    """The names of the columns to compute, checked.

    The defaults depend on whether trials are set, whether the law can be tested on the measured
    response of a `measured` plant or of any `fitted` one, and whether the plant is `banded`.
    """
    if metrics is None:
        defaults = [
            c
            for c in _ENTRIES
            if c.default
            or (measured and c.default_if_measured)
            or (fitted and c.default_if_fitted)
            or (banded and c.default_with_band)
        ]
        return tuple(c.name for c in defaults if simulates or not c.needs_trials)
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
    """Plan these columns, and refuse any that mean nothing for this problem."""
    for column in named(wanted, "map"):
        if column.needs_time_axis and lifted.rule.coefficient_count:
            raise InputError(
                f"'{column.name}' means nothing for a \"basis\" law, whose map acts on a few "
                "coefficients and not along time; use rho and norm2",
                "analysis.metrics",
            )
    return Plan.of(lifted, M, wanted, needs_of(wanted), single)
