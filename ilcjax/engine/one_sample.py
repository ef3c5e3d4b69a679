"""The figures and trials of a setup of plain numbers. Setups of one form share their code."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax

from ilcjax.engine import compiled, fingerprints, sizing
from ilcjax.metrics import refinement
from ilcjax.metrics.history import History, record_history
from ilcjax.metrics.refinement import PER_ROW, Pass, Probe
from ilcjax.metrics.verdicts import Columns
from ilcjax.operators import Operator
from ilcjax.problem.lifting import LiftedProblem


def measure(lifted: LiftedProblem, wanted: tuple[str, ...]) -> Columns:
    """As a batch of one row."""

    plan = _plan(lifted, wanted)[1]

    def call(which: Pass, rows: Any, probe: Probe) -> Any:
        run_pass = partial(refinement.run_pass, plan=plan, which=which)
        result = _call(run_pass, (wanted, which), lifted, probe.arrays())
        return result if which in PER_ROW else jax.tree.map(lambda x: x[None], result)

    return refinement.measure(plan, call)


def workload(lifted: LiftedProblem, wanted: tuple[str, ...]) -> sizing.Workload:
    return sizing.workload(lifted, *_plan(lifted, wanted))


def _plan(lifted: LiftedProblem, wanted: tuple[str, ...]) -> tuple[Operator, refinement.Plan]:
    M = jax.eval_shape(LiftedProblem.iteration_map, lifted)
    return M, refinement.plan_for(lifted, M, wanted, single=False)


def history(lifted: LiftedProblem) -> History:
    return _call(record_history, "history", lifted)


def _call(function: Callable[..., Any], name: Hashable, lifted: LiftedProblem, *more: Probe) -> Any:
    leaves, tree = jax.tree.flatten(lifted)
    (device,) = lifted.lam.devices()

    def of_leaves(leaves: list[jax.Array], *more: Probe) -> Any:
        return function(jax.tree.unflatten(tree, leaves), *more)

    key = (fingerprints.of_form(lifted), name)
    return compiled.remembered(key, device, of_leaves, leaves, *more)(leaves, *more)
