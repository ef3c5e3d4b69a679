"""Estimating a sample's time and memory, to size batches and chunks."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ilcjax.analysis import methods
from ilcjax.engine import devices
from ilcjax.metrics import columns
from ilcjax.metrics.passes import Plan
from ilcjax.operators import Causal, Operator
from ilcjax.operators.base import parts
from ilcjax.operators.convolution import is_toeplitz
from ilcjax.problem import Setup

_BATCH_SECONDS = {True: 0.03, False: 30.0}  # of one CPU core's work, by whether the device is one
_LARGEST_BATCH = {True: 16_384, False: 262_144}


class Workload(NamedTuple):
    """For one sample. `block` is how many a CPU takes at a time."""

    seconds: float
    bytes: int
    block: int
    uses_lapack: bool

    def batch(self, device: Any) -> int:
        """A power of two."""
        on_cpu = device.platform == "cpu"
        by_time = max(_BATCH_SECONDS[on_cpu] / self.seconds, self.block)
        size = min(by_time, devices.working_memory(device) / self.bytes, _LARGEST_BATCH[on_cpu])
        return 1 << (max(int(size), 1).bit_length() - 1)


def workload(setup: Setup, M: Operator, plan: Plan) -> Workload:
    names = set(plan.wanted)
    horizon, channels, _ = M.shape
    size = horizon * channels
    order = sum(part.order for part in parts(M) if isinstance(part, Causal)) + channels
    nanoseconds, floats, block, lapack = 200.0, 4 * order**2, 1, plan.needs_eigenvalues
    if names & set(columns.VERDICTS) - ({"rho", "converges"} if M.causal else set()):
        tests = methods.BISECTION_STEPS if "norm2" in names or setup.symmetric else 1
        method = methods.choose(M, tests)
        nanoseconds += methods.costs(M, tests).get(method, 0)
        block, lapack = methods.block_size(M, method), lapack or method == "dense"
        # A few samples at once share whatever is formed from a fixed model.
        block = 16 if method == "dense" else block
        per_step = {"chandrasekhar": 0, "schur": 4, "riccati": 4 * order**2, "gram": 24 * order**2}
        floats += size**2 if method == "dense" else horizon * per_step[method]
    if plan.needs_eigenvalues:
        nanoseconds, block = nanoseconds + size**3 + 400 * size**2, min(block, 8)
    if names & set(columns.ERRORS):
        nanoseconds += ((setup.trials or 0) + 1) * horizon * order**2 / 2
        floats += 8 * size + (setup.trials or 0)
        block = max(block, 1 if lapack else 32)
    if names - set(columns.VERDICTS + columns.ERRORS):
        nanoseconds += 20 * horizon * order**2 if is_toeplitz(M) else 20 * size**2
        floats += 4 * horizon * order + 2000 * order**2 * ("frequency_bound" in names)
        lapack = True
    if not is_toeplitz(M):
        floats += min(sum(np.size(leaf) for leaf in jax.tree.leaves(M)), 2 * size**2)
    return Workload(nanoseconds * 1e-9, 8 * floats, block, lapack)
