"""Estimating a sample's time and memory, to size batches and chunks and to warn of a long wait."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np

from ilcjax.analysis import methods
from ilcjax.engine import devices
from ilcjax.metrics import columns, spectral
from ilcjax.metrics.refinement import Plan
from ilcjax.operators import Causal, Operator
from ilcjax.operators.base import parts
from ilcjax.operators.convolution import is_toeplitz
from ilcjax.problem.lifting import LiftedProblem

_BATCH_SECONDS = {True: 0.03, False: 30.0}  # of one CPU core's work, by whether the device is one
_LARGEST_BATCH = {True: 16_384, False: 262_144}
_LEAST_SECONDS = 2e-7


class Cost(NamedTuple):
    """Of one sample's figure. `block` is how many samples a CPU should take at a time."""

    column: str
    nanoseconds: float
    floats: int = 0
    block: int = 1
    uses_lapack: bool = False


class Workload(NamedTuple):
    """For one sample, on one core."""

    costs: list[Cost]
    bytes: int

    @property
    def seconds(self) -> float:
        return _LEAST_SECONDS + 1e-9 * sum(cost.nanoseconds for cost in self.costs)

    @property
    def uses_lapack(self) -> bool:
        return any(cost.uses_lapack for cost in self.costs)

    def by_column(self, rows: float) -> dict[str, float]:
        """The seconds that each column takes on this many rows."""
        seconds: dict[str, float] = defaultdict(float)
        for cost in self.costs:
            seconds[cost.column] += 1e-9 * cost.nanoseconds * rows
        return seconds

    def batch(self, device: Any) -> int:
        """A power of two."""
        on_cpu = device.platform == "cpu"
        block = max((cost.block for cost in self.costs), default=1)
        # Ctrl-C and the progress report wait for a batch, so slow samples go in small ones.
        block = min(block, int(10 * _BATCH_SECONDS[True] / self.seconds) + 1)
        by_time = max(_BATCH_SECONDS[on_cpu] / self.seconds, block)
        size = min(by_time, devices.working_memory(device) / self.bytes, _LARGEST_BATCH[on_cpu])
        return 1 << (max(int(size), 1).bit_length() - 1)


def workload(lifted: LiftedProblem, M: Operator, plan: Plan) -> Workload:
    order = sum(part.order for part in parts(M) if isinstance(part, Causal)) + M.shape[1]
    costs = [
        *_norm_cost(M, plan, order),
        *_radius_costs(M, plan),
        *_trial_cost(lifted, M, plan, order),
        *(_other_cost(lifted, M, name, order) for name in plan.wanted if name in columns.OTHERS),
    ]
    floats = 4 * order**2 + sum(cost.floats for cost in costs)
    if not is_toeplitz(M):
        size = M.shape[0] * M.shape[1]
        floats += min(sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(M)), 2 * size**2)
    return Workload(costs, 8 * floats)


def _norm_cost(M: Operator, plan: Plan, order: int) -> list[Cost]:
    if not spectral.needs_side(plan.route, plan.wanted):
        return []
    horizon, channels, _ = M.shape
    tests = methods.BISECTION_STEPS if spectral.needs_value(plan.route, plan.wanted) else 1
    method = "fourier" if plan.route == "fourier" else methods.choose(M, tests)
    per_step = {
        "chandrasekhar": 0,
        "schur": 4,
        "riccati": 4 * order**2,
        "gram": 24 * order**2,
        "fourier": channels * (M.edge_rank or 0),
        "dense": horizon * channels**2,
    }
    lapack = method in ("dense", "fourier")
    # A few samples at once share the work of lifting, and whatever comes from a fixed model.
    block = 16 if lapack else methods.group_size(M, method)
    column = _first(plan, "norm2", "monotonic", *columns.SPECTRAL, "error_limit")
    nanoseconds = methods.costs(M, tests).get(method, 0)
    return [Cost(column, nanoseconds, horizon * per_step[method], block, lapack)]


def _radius_costs(M: Operator, plan: Plan) -> list[Cost]:
    size, rank = M.shape[0] * M.shape[1], M.edge_rank or 0
    if plan.route == "fourier":
        sharp = "rho_bound" in plan.wanted
        weighted = methods.fourier_cost(size, rank, methods.BISECTION_STEPS if sharp else 1)
        search = methods.radius_cost(size, rank, M.shape[1]) * ("rho" in plan.wanted)
    elif plan.route == "host" and plan.may_form_matrix:
        weighted = ("rho_bound" in plan.wanted) * (2 * size + 800) * size**2
        search = (size + 400) * size**2
    else:
        return []
    column = _first(plan, "rho", "rho_bound", "region", "converges", "error_limit")
    return [Cost(column, weighted + search, uses_lapack=True)]


def _trial_cost(lifted: LiftedProblem, M: Operator, plan: Plan, order: int) -> list[Cost]:
    if not set(plan.wanted) & set(columns.ERRORS):
        return []
    horizon, channels, _ = M.shape
    trials = lifted.trials or 0
    nanoseconds = (trials + 1) * horizon * order**2 / 2
    column = _first(plan, "error_final", *columns.ERRORS)
    return [Cost(column, nanoseconds, 8 * horizon * channels + trials, 32)]


def _other_cost(lifted: LiftedProblem, M: Operator, name: str, order: int) -> Cost:
    horizon, channels, _ = M.shape
    size = horizon * channels
    nanoseconds = 20.0 * horizon * order**2 if is_toeplitz(M) else 20.0 * size**2
    if name in columns.POWERS:
        each = 80.0 * horizon * size if is_toeplitz(M) else 0.2 * size**3
        nanoseconds += (lifted.trials or 0) * each / len(set(columns.POWERS))
    floats = 4 * horizon * order + 2000 * order**2 * (name == "frequency_bound")
    return Cost(name, nanoseconds, floats, uses_lapack=True)


def _first(plan: Plan, *names: str) -> str:
    return next(name for name in names if name in plan.wanted)
