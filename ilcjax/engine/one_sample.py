"""The columns and trials of one problem of plain numbers. Problems of one form share their code."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import cast

import jax
import numpy as np

from ilcjax.core.aliases import PyTree
from ilcjax.engine import compiled, fingerprints, sizing
from ilcjax.metrics import refinement
from ilcjax.metrics.column import Columns
from ilcjax.metrics.columns import plan_for
from ilcjax.metrics.history import History, record_history
from ilcjax.metrics.refinement import Computation, Probe, Runner
from ilcjax.problem.lifting import LiftedProblem


def columns(lifted: LiftedProblem, wanted: tuple[str, ...]) -> Columns:
    """As a batch of one row."""
    plan = plan_for(lifted, jax.eval_shape(LiftedProblem.iteration_map, lifted), wanted)

    def on_row(which: Computation, _: int, probe: Probe) -> Columns:
        function = partial(refinement.compute, which, plan)
        return _call(function, (wanted, which), lifted, *probe.arrays())

    def on_batch(which: Computation, _: np.ndarray | None) -> Columns:
        return {name: value[None] for name, value in on_row(which, 0, Probe()).items()}

    return refinement.settled_columns(plan, Runner(on_batch, on_row))


def workload(lifted: LiftedProblem, wanted: tuple[str, ...]) -> sizing.Workload:
    M = jax.eval_shape(LiftedProblem.iteration_map, lifted)
    return sizing.workload(lifted, M, plan_for(lifted, M, wanted))


def history(lifted: LiftedProblem) -> History:
    return History(**_call(lambda one: record_history(one)._asdict(), "history", lifted))


def _call(
    function: Callable[..., Mapping[str, PyTree]],
    name: Hashable,
    lifted: LiftedProblem,
    *more: np.ndarray,
) -> Columns:
    """The problem's numbers are the code's arguments, so only its form is compiled."""
    leaves, tree = jax.tree.flatten(lifted)
    (device,) = lifted.lam.devices()

    def of_leaves(leaves: list[jax.Array], *more: jax.Array) -> Mapping[str, PyTree]:
        return function(jax.tree.unflatten(tree, leaves), *more)

    key = (fingerprints.of_form(lifted), name)
    return cast(Columns, compiled.remembered(key, device, of_leaves, leaves, *more)(leaves, *more))
