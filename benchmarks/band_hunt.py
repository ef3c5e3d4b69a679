"""The hunt with an error band: no plant of the band may exceed `robust_norm2`.

`python -m benchmarks.band_hunt START…` hunts through the families whose names start so.
"""

import argparse
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import ilcjax as ilc
from benchmarks import timing
from benchmarks.hunt.judging import law_of
from benchmarks.hunt.perturbed import (
    FAMILIES,
    TABLES,
    BandFamily,
    Reached,
    sample_and_reached,
    weight,
)

HEADER = (
    "Family",
    "Rows",
    "Robust",
    "Bound exceeded",
    "Wrongly robust",
    "Nominal norm off",
    "Withheld",
    "Infinite, though none found",
    "Gap: median",
    "90%",
    "Largest",
)
ROWS = 200  # for each family
_ACCURACY = 1e-8


def findings(
    family: BandFamily, count: int, way: str = "always", mapped: Callable[..., Iterable] = map
) -> pd.DataFrame:
    """The sweep's table, beside what was reached and the judgement of each row.

    The sweep is compiled if `way` is "always", and interpreted if it is "never".
    """
    samples, found = zip(*mapped(partial(sample_and_reached, family), range(count)))
    tables = {name: np.stack([sample[name] for sample in samples]) for name in samples[0]}

    def build(row: Array) -> ilc.Problem:
        index = jnp.asarray(row).astype(int)
        return _problem(family, {name: jnp.asarray(x)[index] for name, x in tables.items()})

    metrics = ["norm2", "robust_norm2", "robust"]
    with timing.compiling(way):
        table = ilc.sweep(build, {"row": np.arange(count) + 0.5}, metrics=metrics)
    table = table.join(pd.DataFrame(found, columns=Reached._fields))
    is_ok, bound = table.status == "ok", table.robust_norm2
    return table.assign(
        exceeded=bound < table.worst * (1 - _ACCURACY),
        wrong=table.robust & (table.worst >= 1),
        off=is_ok & ((table.norm2 / table.nominal - 1).abs() > _ACCURACY),
        withheld=bound.isna(),
        unshown=is_ok & np.isinf(bound) & np.isfinite(table.worst),
        gap=(bound / table.worst - 1).where(np.isfinite(bound)),
    )


def rows(
    families: Sequence[BandFamily] = FAMILIES, each: int = ROWS, way: str = "always"
) -> Iterator[list[str]]:
    tables = []
    for family in families:
        tables.append(findings(family, each, way, timing.pool().map))
        yield _row(family.name, tables[-1])
    yield _row("All", pd.concat(tables))


def _row(name: str, table: pd.DataFrame) -> list[str]:
    counts = table[["robust", "exceeded", "wrong", "off", "withheld", "unshown"]].sum()
    gaps = (f"{gap:.1%}" for gap in table.gap.quantile([0.5, 0.9, 1]))
    return [name, *(f"{count:,}" for count in (len(table), *counts)), *gaps]


def _problem(family: BandFamily, data: dict[str, Array]) -> ilc.Problem:
    design, plant = family.design, ilc.state_space(*(data[name] for name in "ABC"))
    if design.inject:
        controller = ilc.state_space(*(data[name + "k"] for name in "ABCD"))
        plant = ilc.feedback(plant, controller, inject=design.inject, dt=1)
    sizes = {
        **TABLES,
        "s": lambda s: weight(family, data, s),
        "z": lambda z: weight(family, data, z - 1),
    }
    band = ilc.uncertainty(**{family.kind: sizes[family.form]}, of=family.of)
    q_filter = None
    if design.filtered:
        q_filter = ilc.filters.butterworth(2, data["cutoff"], padding=design.padding)
    return ilc.Problem(
        plant,
        law_of(design, data),
        design.horizon,
        filter=q_filter,
        shift=family.shift,
        dt=1,
        uncertainty=band,
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.band_hunt", description=__doc__)
    parser.add_argument("starts", nargs="+", metavar="START", help="how a family's name starts")
    parser.add_argument("--rows", type=int, default=ROWS, help="for each family")
    parser.add_argument("--interpreted", action="store_true", help="do not compile the sweeps")
    arguments = parser.parse_args()
    chosen = [family for family in FAMILIES if family.name.startswith(tuple(arguments.starts))]
    if not chosen or arguments.rows < 1:
        parser.error("there is nothing to hunt through")
    print(f"| {' | '.join(HEADER)} |\n|{'---|' * len(HEADER)}")
    for row in rows(chosen, arguments.rows, "never" if arguments.interpreted else "always"):
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
