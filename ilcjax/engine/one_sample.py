"""The figures and trials of a setup of plain numbers. Setups of one form share their code."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax

from ilcjax import fingerprints
from ilcjax.engine import compiled, sizing
from ilcjax.metrics import passes
from ilcjax.metrics.history import History, record_history
from ilcjax.metrics.passes import PER_ROW, Pass, Probe
from ilcjax.metrics.verdicts import Columns
from ilcjax.operators import Operator
from ilcjax.problem import Setup


def measure(setup: Setup, wanted: tuple[str, ...]) -> Columns:
    """As a batch of one row."""

    plan = _plan(setup, wanted)[1]

    def call(which: Pass, rows: Any, probe: Probe) -> Any:
        run_pass = partial(passes.run_pass, plan=plan, which=which)
        result = _call(run_pass, (wanted, which), setup, probe.arrays())
        return result if which in PER_ROW else jax.tree.map(lambda x: x[None], result)

    return passes.measure(plan, call)


def workload(setup: Setup, wanted: tuple[str, ...]) -> sizing.Workload:
    return sizing.workload(setup, *_plan(setup, wanted))


def _plan(setup: Setup, wanted: tuple[str, ...]) -> tuple[Operator, passes.Plan]:
    M = jax.eval_shape(Setup.iteration_map, setup)
    return M, passes.plan_for(setup, M, wanted, single=False)


def history(setup: Setup) -> History:
    return _call(record_history, "history", setup)


def _call(function: Callable[..., Any], name: Hashable, setup: Setup, *more: Probe) -> Any:
    leaves, tree = jax.tree.flatten(setup)
    (device,) = setup.lam.devices()

    def of_leaves(leaves: list[jax.Array], *more: Probe) -> Any:
        return function(jax.tree.unflatten(tree, leaves), *more)

    key = (fingerprints.of_form(setup), name)
    return compiled.remembered(key, device, of_leaves, leaves, *more)(leaves, *more)
