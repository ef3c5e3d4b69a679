"""Putting a family's problems to ilcjax, and counting what it gets wrong or withholds."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import ilcjax as ilc
from benchmarks.hunt.families import Family, sample_and_truth
from benchmarks.hunt.oracle import Design, Truth
from ilcjax.analysis import methods

WELL_CONDITIONED = 1e-11  # the most that the data's last digits may change the norm by
_ACCURACY = {"float64": 1e-8, "float32": 2e-3}
_EDGE = 1e-8  # a figure within its accuracy of 1 may fall on either side


class Tally(NamedTuple):
    """Counts of rows. Those that are wrong or off cover every method that was tried."""

    rows: int = 0
    well_conditioned: int = 0
    wrong: int = 0
    off: int = 0
    withheld: int = 0
    withheld_ill: int = 0
    without_rho: int = 0
    methods: tuple[str, ...] = ()


def hunt(
    family: Family, count: int, by_each_method: int, mapped: Callable[..., Iterable] = map
) -> Tally:
    """The first few rows also go through `monotonic` alone, and each other method of `norm2`."""
    table = findings(family, range(count), by_each_method, mapped)
    well = table.well_conditioned
    counts = (well, table.wrong, table.off, table.withheld & well, table.withheld & ~well)
    counts += (table.rho.isna() & ~table.withheld,)
    return Tally(count, *(int(rows.sum()) for rows in counts), table.attrs["methods"])


def findings(
    family: Family,
    indices: Sequence[int],
    by_each_method: int,
    mapped: Callable[..., Iterable] = map,
) -> pd.DataFrame:
    """The sweep's table, beside the truth and the judgement of each row."""
    samples, truths = zip(*mapped(partial(sample_and_truth, family), indices))
    tables = {name: np.stack([sample[name] for sample in samples]) for name in samples[0]}

    def build(row: Array) -> ilc.Problem:
        index = jnp.asarray(row).astype(int)
        return _problem(family.design, {k: jnp.asarray(v)[index] for k, v in tables.items()})

    rows = np.arange(len(indices)) + 0.5
    table = ilc.sweep(build, {"row": rows}, precision=family.precision)
    true = pd.DataFrame(truths, columns=Truth._fields)
    ok, accuracy = table.status == "ok", _ACCURACY[family.precision]
    table["wrong"] = _wrong(table.monotonic, true.norm, ok) | _wrong(table.converges, true.rho, ok)
    table["wrong"] |= _wrong(table.region != "divergent", true.rho, True) & (
        table.region == "divergent"
    )
    table["off"] = _off(table.norm2, true.norm, accuracy) | _off(table.rho, true.rho, accuracy)
    table["withheld"], table["well_conditioned"] = ~ok, true.spread <= WELL_CONDITIONED
    tried = []
    if by_each_method and family.precision == "float64":
        few, norms = rows[:by_each_method], true.norm[:by_each_method]
        alone = ilc.sweep(build, {"row": few}, metrics=["monotonic"])
        table.loc[norms.index, "wrong"] |= _wrong(alone.monotonic, norms, alone.status == "ok")
        for method, values in _by_other_methods(build, few):
            table.loc[norms.index, "off"] |= _off(values, norms, accuracy) & ok[norms.index]
            tried.append(method)
    table = table.join(true.add_prefix("true_"))
    table.attrs["methods"] = tuple(tried)
    return table


def _by_other_methods(
    build: Callable[[Array], ilc.Problem], rows: np.ndarray
) -> Iterable[tuple[str, np.ndarray]]:
    with jax.enable_x64(True):
        M = jax.eval_shape(lambda row: ilc.iteration_map(build(row)), rows[0])
        for method in sorted(set(methods.costs(M)) - {methods.choose(M)}):

            def norm(row: Array, method: methods.Method = method) -> Array:
                return ilc.norm2(ilc.iteration_map(build(row)), method)

            yield method, np.asarray(jax.lax.map(norm, rows))


def _wrong(below_one: pd.Series, figure: pd.Series, complete: pd.Series | bool) -> pd.Series:
    """A claim must always be true. Its absence counts only where the status is `ok`."""
    return (below_one & (figure > 1 + _EDGE)) | (~below_one & complete & (figure < 1 - _EDGE))


def _off(found: pd.Series | np.ndarray, true: pd.Series, accuracy: float) -> pd.Series:
    return np.isfinite(found) & (np.abs(found - true) > accuracy * np.maximum(true, 1e-4))


def _problem(design: Design, data: dict[str, Array]) -> ilc.Problem:
    if design.law == "d":
        law = ilc.laws.d(data["gain"], design.lead)
    elif design.law == "pd":
        law = ilc.laws.pd(data["gain"], data["kd"] * data["gain"], design.lead)
    elif design.law == "gradient":
        law = ilc.laws.gradient(data["gain"])
    elif design.law == "inverse":
        law = ilc.laws.inverse(data["gain"], data["weight"])
    else:
        law = ilc.laws.norm_optimal(data["weight"])
    return ilc.Problem(
        _plant(design, data),
        law,
        design.horizon,
        model=_plant(design, data | {"A": data["model"]}) if design.wrong_model else None,
        filter=ilc.filters.butterworth(2, data["cutoff"]) if design.filtered else None,
        shift=1,
        dt=1,
    )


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
    return ilc.state_space(data["A"], data["B"], data["C"], continuous=design.continuous)
