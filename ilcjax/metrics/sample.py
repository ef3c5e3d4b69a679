"""One sample as the columns' recipes see it. Whatever several recipes use is computed once."""

from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ilcjax.analysis import induced
from ilcjax.analysis.batching import in_groups
from ilcjax.analysis.fixed_point import fixed_point
from ilcjax.core.aliases import NumericArray
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import signal_norm
from ilcjax.core.pytrees import in_float32
from ilcjax.core.status import Fault, Status
from ilcjax.laws.base import Trial
from ilcjax.metrics import frequency_response
from ilcjax.metrics.error_norms import LANES, error_norms
from ilcjax.operators import Causal, Operator
from ilcjax.problem.lifting import LiftedProblem
from ilcjax.problem.trials import attempt_trials


class TrialSizes(NamedTuple):
    """By trial: ‖e‖₂, the largest |e|, and the largest |u|."""

    error_norm: NumericArray
    error_max: NumericArray
    input_max: NumericArray


class Sample:
    """With `single` the trials are simulated in float32, and with `known` not at all."""

    def __init__(
        self, lifted: LiftedProblem, single: bool = False, known: TrialSizes | None = None
    ) -> None:
        self.lifted = lifted
        self._outcome: tuple[TrialSizes, Array] | None = None
        if known is not None:
            # Sizes alone hold no proof that the limits cannot be met.
            failed = jnp.isnan(known.error_norm).any() & (known.error_norm[0] < jnp.inf)
            self._outcome = known, jnp.where(failed, int(Status.SOLVER_FAILED), 0)
        self._simulated = in_float32(lifted) if single else lifted

    @cached_property
    def M(self) -> Operator:
        return self.lifted.iteration_map()

    @cached_property
    def input_map(self) -> Operator:
        return self.lifted.iteration_map("input")

    @cached_property
    def roesser_model(self) -> Causal:
        model = self.lifted.iteration_map("error").state_space()
        if model is None:
            raise InputError("the Roesser figures need a causal law on a state-space plant")
        return model

    @cached_property
    def simulated_norms(self) -> Array:
        """‖e‖₂ by trial. It is NaN after an overflow, or an update that could not be solved."""
        rule = self.lifted.rule
        if rule.is_constrained or (self._outcome and not rule.follows_error_map):
            return jnp.asarray(self._trials()[0].error_norm)
        return error_norms(self._simulated).astype(self.lifted.plant.G.dtype)

    def trial_sizes(self) -> TrialSizes:
        return TrialSizes(
            *(jnp.where(jnp.isnan(size), jnp.inf, size) for size in self._trials()[0])
        )

    def update_fault(self) -> Fault:
        """Why an update under limits could not be solved, if one could not."""
        code = self._trials()[1]
        # An overflow is seen in the trials themselves, and leaves the verdicts standing.
        return Fault(jnp.where(code == Status.OVERFLOW, 0, code))

    def _trials(self) -> tuple[TrialSizes, Array]:
        if self._outcome is None:
            lifted = self._simulated
            # Users' functions may close over the batch, which a block cannot be cut from.
            in_blocks = lifted.rule.is_constrained and not lifted.has_functions
            sizes, code = (in_groups(_simulate, LANES) if in_blocks else _simulate)(lifted)
            dtype = self.lifted.plant.G.dtype
            self._outcome = TrialSizes(*(jnp.asarray(size, dtype) for size in sizes)), code
        return self._outcome

    @cached_property
    def frequency_peak(self) -> tuple[Array, Array]:
        return frequency_response.peak(self.lifted)

    @cached_property
    def error_norms(self) -> Array:
        """The same, with infinity for NaN."""
        return jnp.where(jnp.isnan(self.simulated_norms), jnp.inf, self.simulated_norms)

    @cached_property
    def power_norms(self) -> Array:
        return induced.power_norms(self.M, self.lifted.trials or 0)

    def trials_to_tolerance(self) -> Array:
        norms = self.error_norms
        reached = (norms <= self.lifted.tolerance * norms[0]) & (norms < jnp.inf)
        return jnp.where(reached.any(), reached.argmax(), -1)

    def error_limit(self) -> Array:
        """‖e‖₂ at the fixed point of the update."""
        lifted = self.lifted
        if not lifted.has_reference:
            raise InputError("'error_limit' needs a task.reference")
        G, rule = lifted.plant.G, lifted.rule
        if rule.coefficient_count:
            first = lifted.reference - lifted.offset - lifted.plant.output(lifted.initial_input)
            return signal_norm(rule.remaining_error(G, first))
        if lifted.Q is None and not rule.leaks and G.shape[1] <= G.shape[2]:
            return jnp.zeros((), G.dtype)  # converging, it can only stop at zero error
        target = lifted.reference - lifted.offset - lifted.plant.free
        drive = rule.L.apply(target)
        drive = drive if lifted.Q is None else lifted.Q.apply(drive)
        return signal_norm(target - G.apply(fixed_point(self.input_map, drive)))


def _simulate(lifted: LiftedProblem) -> tuple[TrialSizes, Array]:
    def record(trial: Trial) -> TrialSizes:
        return TrialSizes(signal_norm(trial.e), jnp.abs(trial.e).max(), jnp.abs(trial.u).max())

    return attempt_trials(lifted, record)[1:]
