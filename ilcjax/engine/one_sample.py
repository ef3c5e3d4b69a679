"""The figures and trials of a setup of plain numbers. Setups of one form share their code."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax

from ilcjax import fingerprints
from ilcjax.engine import compiled
from ilcjax.metrics import passes
from ilcjax.metrics.history import History, record_history
from ilcjax.metrics.passes import PER_ROW, Pass
from ilcjax.metrics.verdicts import Columns
from ilcjax.problem import Setup


def measure(setup: Setup, wanted: tuple[str, ...]) -> Columns:
    """As a batch of one row."""

    def call(which: Pass, rows: Any) -> Any:
        run_pass = partial(passes.run_pass, wanted=wanted, which=which)
        result = _call(run_pass, (wanted, which), setup)
        return result if which in PER_ROW else jax.tree.map(lambda x: x[None], result)

    M = jax.eval_shape(Setup.iteration_map, setup)
    return passes.measure(passes.plan_for(setup, M, wanted, single=False), call)


def history(setup: Setup) -> History:
    return _call(record_history, "history", setup)


def _call(function: Callable[[Setup], Any], name: Hashable, setup: Setup) -> Any:
    leaves, tree = jax.tree.flatten(setup)
    (device,) = setup.lam.devices()
    key = (fingerprints.of_form(setup), name)
    return compiled.remembered(
        key, device, lambda x: function(jax.tree.unflatten(tree, x)), leaves
    )(leaves)
