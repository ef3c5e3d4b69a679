"""Putting a family's problems to ilcjax, and counting what it gets wrong or withholds."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import ilcjax as ilc
from benchmarks.hunt import limits
from benchmarks.hunt.families import Family, sample_and_truth
from benchmarks.hunt.oracle import Design, Truth
from benchmarks.hunt.plants import LONGEST_DELAY
from benchmarks.timing import compiling
from ilcjax.analysis.norm import methods

WELL_CONDITIONED = 1e-11  # the most that the data's last digits may change the norm by
_ACCURACY = {"float64": 1e-8, "float32": 2e-3}
_EDGE = 1e-8  # a figure within its accuracy of 1 may fall on either side
_TRIAL_ACCURACY = 1e-6  # of the last trial's ‖e‖₂ under limits, where the reference is about 1
_CLAIMS = ("ok", "unstable-loop", "infeasible-limits")  # the statuses that can be false


class Tally(NamedTuple):
    """Counts of rows. Those that are wrong or off cover every method that was tried."""

    rows: int = 0
    well_conditioned: int = 0
    wrong: int = 0
    off: int = 0
    withheld: int = 0
    withheld_ill: int = 0
    without_rho: int = 0
    interpreted_otherwise: int = 0
    methods: tuple[str, ...] = ()


def hunt(
    family: Family,
    count: int,
    by_each_method: int,
    interpreted: int,
    mapped: Callable[..., Iterable] = map,
) -> Tally:
    """So many of the first rows also go through every other method, and through the interpreter."""
    table = findings(family, range(count), by_each_method, mapped, interpreted)
    well = table.well_conditioned
    counts = (well, table.wrong, table.off, table.withheld & well, table.withheld & ~well)
    counts += (table.without_rho, table.interpreted_otherwise)
    return Tally(count, *(int(rows.sum()) for rows in counts), table.attrs["methods"])


def findings(
    family: Family,
    indices: Sequence[int],
    by_each_method: int,
    mapped: Callable[..., Iterable] = map,
    interpreted: int = 0,
) -> pd.DataFrame:
    """The compiled sweep's table, beside the truth and the judgement of each row.

    So many of the first rows are also `interpreted`, half as a sweep and half one at a time.
    """
    samples, truths = zip(*mapped(partial(sample_and_truth, family), indices))
    tables = {name: np.stack([sample[name] for sample in samples]) for name in samples[0]}

    def build(row: Array) -> ilc.Problem:
        index = jnp.asarray(row).astype(int)
        return problem_of(family.design, {k: jnp.asarray(v)[index] for k, v in tables.items()})

    rows = np.arange(len(indices)) + 0.5
    metrics = ["error_final"] if family.design.limited else None
    true = pd.DataFrame(truths, columns=Truth._fields)
    swept = partial(ilc.sweep, build, metrics=metrics, precision=family.precision)
    tried = []
    with compiling("always"):
        table = _judged(swept({"row": rows}), true, family)
        if by_each_method and family.precision == "float64" and not family.design.limited:
            tried = _judge_other_methods(table, true.norm[:by_each_method], build)
    table["interpreted_otherwise"] = False
    if interpreted:
        half = (interpreted + 1) // 2
        with compiling("never"):
            parts = [swept({"row": rows[:half]})]
            parts += [_analysed(family.design, one, metrics) for one in samples[half:interpreted]]
        _add_interpreted(table, pd.concat(parts, ignore_index=True), true, family)
    table = table.join(true.add_prefix("true_"))
    table.attrs["methods"] = tuple(tried)
    return table


def _analysed(design: Design, sample: dict[str, Array], metrics: list[str] | None) -> pd.DataFrame:
    """One row by `analyse`, which lifts plain numbers and raises an error for a faulty problem."""
    with warnings.catch_warnings(action="ignore"), jax.enable_x64(True):
        try:
            return pd.DataFrame([ilc.analyse(problem_of(design, sample), metrics)])
        except ilc.InputError:
            refused = {"status": "refused", "monotonic": False, "converges": False}
            return pd.DataFrame([refused])


def _judged(table: pd.DataFrame, true: pd.DataFrame, family: Family) -> pd.DataFrame:
    status = table.status.astype(str)
    table["wrong"] = status.isin(_CLAIMS) & (true.status != "") & (status != true.status)
    table["withheld"] = ~status.isin(_CLAIMS)
    table["well_conditioned"] = true.spread <= WELL_CONDITIONED
    if family.design.limited:
        miss = (table.error_final - true.error).abs() / np.maximum(true.error, 1)
        table["off"] = table.well_conditioned & (miss > _TRIAL_ACCURACY)
        table["without_rho"] = False
    else:
        _judge_map(table, true, _ACCURACY[family.precision])
    return table


def _add_interpreted(
    table: pd.DataFrame, other: pd.DataFrame, true: pd.DataFrame, family: Family
) -> None:
    """Judge the interpreter's rows too, and mark well-conditioned ones with another verdict."""
    rows = other.index
    other = _judged(other, true.loc[rows], family)
    table.loc[rows, ["wrong", "off"]] |= other[["wrong", "off"]]
    verdicts = table.columns.intersection(["status", "converges", "monotonic", "region"])
    differs = (other[verdicts].astype(str) != table.loc[rows, verdicts].astype(str)).any(axis=1)
    table.loc[rows, "interpreted_otherwise"] = differs & other.well_conditioned


def _judge_map(table: pd.DataFrame, true: pd.DataFrame, accuracy: float) -> None:
    ok = table.status == "ok"
    table["wrong"] |= _wrong(table.monotonic, true.norm, ok) | _wrong(table.converges, true.rho, ok)
    table["wrong"] |= _wrong(table.region != "divergent", true.rho, True) & (
        table.region == "divergent"
    )
    table["off"] = _off(table.norm2, true.norm, accuracy) | _off(table.rho, true.rho, accuracy)
    table["without_rho"] = table.rho.isna() & ok


def _judge_other_methods(
    table: pd.DataFrame, norms: pd.Series, build: Callable[[Array], ilc.Problem]
) -> list[str]:
    """For the first rows, whose true norms these are. The result names the methods."""
    few, ok = table.row[norms.index].to_numpy(), table.status[norms.index] == "ok"
    alone = ilc.sweep(build, {"row": few}, metrics=["monotonic"])
    table.loc[norms.index, "wrong"] |= _wrong(alone.monotonic, norms, alone.status == "ok")
    tried = []
    for method, values in _by_other_methods(build, few):
        table.loc[norms.index, "off"] |= _off(values, norms, _ACCURACY["float64"]) & ok
        tried.append(method)
    return tried


def _by_other_methods(
    build: Callable[[Array], ilc.Problem], rows: np.ndarray
) -> Iterable[tuple[str, np.ndarray]]:
    with jax.enable_x64(True):
        M = jax.eval_shape(lambda row: ilc.iteration_map(build(row)), rows[0])
        others = {method.name for method in methods.candidates(M)} - {methods.choose(M).name}
        for method in sorted(others):

            def norm(row: Array, method: methods.Method = method) -> Array:
                return ilc.norm2(ilc.iteration_map(build(row)), method)

            yield method, np.asarray(jax.lax.map(norm, rows))


def _wrong(below_one: pd.Series, figure: pd.Series, complete: pd.Series | bool) -> pd.Series:
    """A claim must always be true. Its absence counts only where the status is `ok`."""
    return (below_one & (figure > 1 + _EDGE)) | (~below_one & complete & (figure < 1 - _EDGE))


def _off(found: pd.Series | np.ndarray, true: pd.Series, accuracy: float) -> pd.Series:
    return np.isfinite(found) & (np.abs(found - true) > accuracy * np.maximum(true, 1e-4))


def problem_of(design: Design, data: dict[str, Array]) -> ilc.Problem:
    q_filter = reference = None
    if design.filtered:
        q_filter = ilc.filters.butterworth(2, data["cutoff"], padding=design.padding)
    if design.limited or design.law == "basis":
        reference = limits.reference(design.horizon, len(data["C"]))
    return ilc.Problem(
        _plant(design, data),
        law_of(design, data),
        design.horizon,
        model=_plant(design, data | {"A": data["model"]}) if design.wrong_model else None,
        filter=q_filter,
        reference=reference,
        trials=limits.TRIALS if design.limited else None,
        shift=1,
        dt=1,
    )


def law_of(design: Design, data: dict[str, Array]) -> ilc.Law:
    on_input = tuple(data["input_limits"]) if design.limited else None
    match design.law:
        case "d":
            return ilc.laws.d(data["gain"], design.lead, input_limits=on_input)
        case "pd":
            return ilc.laws.pd(data["gain"], data["kd"] * data["gain"], design.lead)
        case "gradient":
            return ilc.laws.gradient(data["gain"])
        case "inverse":
            return ilc.laws.inverse(data["gain"], data["weight"])
        case "zpetc":
            return ilc.laws.zpetc(data["gain"])
        case "stable-inverse":
            return ilc.laws.stable_inverse(data["gain"])
        case "basis":
            return ilc.laws.basis(["position", "velocity", "acceleration"], data["weight"])
        case "deadbeat":
            return ilc.laws.deadbeat(input_limits=on_input)
    on_output = None
    if design.limited:
        centre = limits.reference(design.horizon, 1)[1:] * data["follows"]
        on_output = tuple(centre + limit for limit in data["output_limits"])
    return ilc.laws.norm_optimal(data["weight"], input_limits=on_input, output_limits=on_output)


def _plant(design: Design, data: dict[str, Array]) -> object:
    if "g" in data:
        return ilc.impulse_response(data["g"], delay=1)
    if "num" in data:
        return ilc.transfer_function(data["num"], data["den"])
    if "E" in data:
        return ilc.descriptor(data["E"], data["A"], data["B"])
    if "swing" in data:
        steps = np.sin(np.arange(design.horizon + 1) / 7)[:, None, None]
        return ilc.state_space(data["A"] + steps * data["swing"], data["B"], data["C"])
    matrices, delay = (data[name] for name in "ABC"), data.get("delay", 0)
    plant = ilc.state_space(*matrices, continuous=design.continuous, delay=delay)
    if "delay" in data:
        plant = plant.with_delay_ranges([(0, LONGEST_DELAY)])
    if not design.inject:
        return plant
    matrices = (data[name] for name in ("Ak", "Bk", "Ck", "Dk"))
    controller = ilc.state_space(*matrices, continuous="delay" not in data)
    return ilc.feedback(plant, controller, inject=design.inject, dt=1)
