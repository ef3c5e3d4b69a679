"""The hunt along an axis: verdicts that convexity fills in, against those solved one by one.

`python -m benchmarks.line_hunt START…` hunts through the families whose names start so.
"""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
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

HEADER = ("Family", "Rows", "Monotonic", "Solved", "Differ", "Solved, if not affine", "Differ")
_PLANTS = 16
# Each plant's gain is drawn near the edge of what is safe. The first points lie far closer to one
# another than any tolerance, and the next include 0, where an unfiltered norm is exactly 1.
_FACTORS = np.concatenate([1 + np.arange(1, 4) * 1e-12, np.linspace(-0.5, 3, 57)])


def compared(family: Family, entering: Callable[[Array], Array]) -> tuple[pd.DataFrame, int, int]:
    """The table with a factor on each gain, how many rows were solved, and how many differ."""
    samples = [sample(family, index) for index in range(_PLANTS)]
    tables = {name: np.stack([one[name] for one in samples]) for name in samples[0]}

    def build(row: Array, factor: Array) -> ilc.Problem:
        data = {name: jnp.asarray(x)[jnp.asarray(row).astype(int)] for name, x in tables.items()}
        return problem_of(family.design, data | {"gain": data["gain"] * entering(factor)})

    def swept(least_saving: float) -> pd.DataFrame:
        axes = {"factor": _FACTORS, "row": np.arange(_PLANTS) + 0.5}
        with mock.patch.multiple(job, _LEAST_SAVING=least_saving, _MOST_SHARE=np.inf):
            return ilc.sweep(build, axes, metrics=["monotonic"], precision=family.precision)

    with warnings.catch_warnings(action="ignore"), searches() as used:
        filled, plain = swept(-np.inf), swept(np.inf)
    solved = sum(search.solved for search in used) if used else len(plain)
    # Convexity may prove a row whose own test is withheld, which is no disagreement.
    differs = (filled != plain).any(axis=1) & (plain.status != "ill-conditioned")
    return filled, solved, int(differs.sum())


def rows(families: Sequence[Family] = FAMILIES) -> Iterator[list[str]]:
    for family in families:
        if not family.design.limited:
            table, *affine = compared(family, lambda factor: factor)
            other = compared(family, lambda factor: 1.5 * jnp.sin(3 * factor))[1:]
            counts = len(table), table.monotonic.sum(), *affine, *other
            yield [family.name, *(f"{count:,}" for count in counts)]


if __name__ == "__main__":
    print(f"| {' | '.join(HEADER)} |\n|{'---|' * len(HEADER)}")
    for cells in rows([one for one in FAMILIES if one.name.startswith(tuple(sys.argv[1:]))]):
        print(f"| {' | '.join(cells)} |", flush=True)
