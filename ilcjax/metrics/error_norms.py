"""‖e‖₂ by trial."""

from jax import Array

from ilcjax.analysis.blocks import in_blocks
from ilcjax.arrays import signal_norm
from ilcjax.problem import Setup
from ilcjax.trials import run_trials


def error_norms(setup: Setup) -> Array:
    def norms(setup: Setup) -> Array:
        return run_trials(setup, lambda trial: signal_norm(trial.e))[1]

    if setup.redesign is not None or not setup.plant.linear or hasattr(setup.rule, "function"):
        return norms(setup)  # users' functions may close over the batch
    return in_blocks(norms, 32)(setup)
