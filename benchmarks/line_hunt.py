"""The hunt along an axis: verdicts that convexity fills in, against those solved one by one.

`python -m benchmarks.line_hunt START…` hunts through the families whose names start so. A START
such as `=region` keeps to that verdict.
"""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import ilcjax as ilc
from benchmarks.hunt.families import FAMILIES, Family, sample
from benchmarks.hunt.judging import problem_of
from benchmarks.maps import searches
from ilcjax.engine import job

HEADER = ("Family", "Verdict", "Rows", "Pass", "Solved", "Differ")
HEADER += ("Rows at a boundary", "Differ", "Solved, if not affine", "Differ")
# Each plant's gain is drawn near the edge of what is safe. The first points lie far closer to one
# another than any tolerance, and the next include 0, where an unfiltered norm is exactly 1.
_FACTORS = np.concatenate([1 + np.arange(1, 4) * 1e-12, np.linspace(-0.5, 3, 57)])
# The points are then shared among so many boundaries, and so often moved in on them.
_BOUNDARIES, _ZOOMS = 2, 2
_TABLE = [0, 0.1, 0.2, 0.5], [0.05, 0.05, 0.3, 0.3]  # a band's frequencies and sizes


class Check(NamedTuple):
    """The columns to compare, of which the first is a flag, and on how many plants."""

    metrics: list[str]
    plants: int


CHECKS = {
    "monotonic": Check(["monotonic"], 16),
    "region": Check(["converges", "region"], 4),
    "robust": Check(["robust"], 4),
}


class Comparison(NamedTuple):
    table: pd.DataFrame
    solved: int
    differing: int


def comparer(
    family: Family, check: Check, entering: Callable[[Array], Array]
) -> Callable[[np.ndarray], Comparison]:
    """A function that sweeps both ways, with some factors on each plant's gain."""
    samples = [sample(family, index) for index in range(check.plants)]
    tables = {name: np.stack([one[name] for one in samples]) for name in samples[0]}
    # A family's loop has the band on its plant, and any other plant has a table.
    sizes = 0.05 if family.design.inject else _TABLE
    band = ilc.uncertainty(relative=sizes) if "robust" in check.metrics else None

    def build(row: Array, factor: Array) -> ilc.Problem:
        data = {name: jnp.asarray(x)[jnp.asarray(row).astype(int)] for name, x in tables.items()}
        problem = problem_of(family.design, data | {"gain": data["gain"] * entering(factor)})
        return dataclasses.replace(problem, uncertainty=band)

    def swept(factors: np.ndarray, least_saving: float) -> pd.DataFrame:
        axes = {"factor": factors, "row": np.arange(check.plants) + 0.5}
        with mock.patch.multiple(job, _LEAST_SAVING=least_saving, _MOST_SHARE=np.inf):
            return ilc.sweep(build, axes, metrics=check.metrics, precision=family.precision)

    def compared(factors: np.ndarray) -> Comparison:
        with warnings.catch_warnings(action="ignore"), searches() as used:
            filled, plain = swept(factors, -np.inf), swept(factors, np.inf)
        solved = sum(search.solved for search in used) if used else len(plain)
        # Convexity may prove a row whose own test is withheld, which is no disagreement.
        differs = (filled != plain).any(axis=1) & (plain.status != "ill-conditioned")
        return Comparison(filled, solved, int(differs.sum()))

    return compared


def at_boundaries(table: pd.DataFrame, flag: str) -> np.ndarray | None:
    """As many factors again, in the last gaps across which a plant's flag changes."""
    flags = table.pivot_table(flag, "factor", "row", "first")
    changes = np.flatnonzero(np.diff(flags.to_numpy(bool), axis=0).any(1))[-_BOUNDARIES:]
    if not changes.size:
        return None
    factors, each = flags.index.to_numpy(), len(_FACTORS) // len(changes)
    return np.unique(np.linspace(factors[changes], factors[changes + 1], each))


def rows(
    families: Sequence[Family] = FAMILIES, verdicts: Sequence[str] = tuple(CHECKS)
) -> Iterator[list[str]]:
    for family in families:
        design = family.design
        for verdict in () if design.limited else verdicts:
            # The filtered families are not causal, and are the likeliest to pass with a band.
            if verdict != "monotonic" and not design.filtered:
                continue
            check = CHECKS[verdict]
            compared, flag = comparer(family, check, lambda factor: factor), check.metrics[0]
            found = [compared(_FACTORS)]
            while (
                len(found) <= _ZOOMS and (near := at_boundaries(found[-1].table, flag)) is not None
            ):
                found.append(compared(near))
            sine = comparer(family, check, lambda factor: 1.5 * jnp.sin(3 * factor))(_FACTORS)
            (table, *whole), *zooms = found
            close = sum(len(one.table) for one in zooms), sum(one.differing for one in zooms)
            counts = len(table), table[flag].sum(), *whole, *close, *sine[1:]
            yield [family.name, f"`{verdict}`", *(f"{count:,}" for count in counts)]


if __name__ == "__main__":
    starts = tuple(sys.argv[1:])
    chosen = [one for one in FAMILIES if one.name.startswith(starts)]
    print(f"| {' | '.join(HEADER)} |\n|{'---|' * len(HEADER)}")
    for cells in rows(chosen, [name for name in CHECKS if f"={name}" in starts] or list(CHECKS)):
        print(f"| {' | '.join(cells)} |", flush=True)
