"""The figures and trials of a setup of plain numbers. Setups of one form share their code."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np

from ilcjax import fingerprints
from ilcjax.engine import compiled
from ilcjax.metrics import passes
from ilcjax.metrics.history import History, record_history
from ilcjax.metrics.passes import PER_ROW, Pass
from ilcjax.metrics.verdicts import Columns
from ilcjax.problem import Setup


def measure(setup: Setup, wanted: tuple[str, ...]) -> Columns:
    """As a batch of one row."""

    plan = passes.plan_for(setup, jax.eval_shape(Setup.iteration_map, setup), wanted, single=False)

    def call(which: Pass, rows: Any, rate: float) -> Any:
        run_pass = partial(passes.run_pass, plan=plan, which=which)
        result = _call(run_pass, (wanted, which), setup, np.array(rate))
        return result if which in PER_ROW else jax.tree.map(lambda x: x[None], result)

    return passes.measure(plan, call)


def history(setup: Setup) -> History:
    return _call(record_history, "history", setup)


def _call(function: Callable[..., Any], name: Hashable, setup: Setup, *more: np.ndarray) -> Any:
    leaves, tree = jax.tree.flatten(setup)
    (device,) = setup.lam.devices()

    def of_leaves(leaves: list[jax.Array], *more: jax.Array) -> Any:
        return function(jax.tree.unflatten(tree, leaves), *more)

    key = (fingerprints.of_form(setup), name)
    return compiled.remembered(key, device, of_leaves, leaves, *more)(leaves, *more)
