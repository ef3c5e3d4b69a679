"""What has to be said of a column. The columns themselves are in `columns.py`."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from jax import Array

from ilcjax.metrics.costs import CostModel
from ilcjax.metrics.plan import Need
from ilcjax.metrics.sample import Sample

Columns = dict[str, np.ndarray]
Row = dict[str, float | int | bool | str | None]


class Threshold(NamedTuple):
    """For a column that proves something wherever it is below 1.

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
        default_if_fitted: The same, for any plant that has measured lines.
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
    only_if_converging: bool = False
    may_overflow: bool = False
    confirms_itself: bool = False
    takes_much_memory: bool = False
    uses_lambda: bool = False
    less_is_worse: bool = False
    scores: bool = False
    threshold: Threshold | None = None
