"""A sample's estimated time and memory, and the size of batch that follows from them."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ilcjax.core import devices
from ilcjax.metrics import columns
from ilcjax.metrics.plan import Cost, CostModel, Plan, Sizes, of_basis, operations
from ilcjax.operators import Operator
from ilcjax.operators.algebra import is_toeplitz
from ilcjax.problem.lifting import LiftedProblem


class _BatchLimits(NamedTuple):
    seconds: float  # that one CPU core would need for the batch
    rows: int


# A CPU's batch is long enough to hide Python's overhead, and short enough to share out evenly. An
# accelerator's is about a thousand times the work, so that it fills the device.
_ON_CPU, _ON_ACCELERATOR = _BatchLimits(0.03, 16_384), _BatchLimits(30.0, 262_144)
# An interpreted batch takes all the rows, within these limits on its arithmetic. Below the first
# the interpreter's own time is all that counts, so padding is free.
_INTERPRETED_SECONDS = 0.002, 0.03
_LEAST_INTERPRETED_GROUP = 32  # for columns whose cost names no group
_MOST_INTERPRETED_SECONDS = 1.0  # in all batches; the interpreter takes some three times as long
# Ctrl-C and the progress report wait for a batch, so slow samples go in smaller groups.
LONGEST_GROUP_SECONDS = 0.3
LARGEST_CHUNK = 65_536  # rows; this limits the memory that waiting chunks take
_OVERHEAD_SECONDS = 2e-7  # of any row, however little is computed
# Each size of batch must be compiled, so an accelerator's are few and far apart.
_SIZE_STEP, _SMALLEST_ON_ACCELERATOR = 8, 64


class Workload(NamedTuple):
    """The time and memory of one sample on one core.

    Attributes:
        costs: Each piece of work, with the column that it is charged to.
        operations: A count of its arithmetic, which no measured cost enters.
    """

    costs: list[tuple[str, Cost]]
    bytes: int
    operations: float

    @property
    def seconds(self) -> float:
        return _OVERHEAD_SECONDS + 1e-9 * sum(cost.nanoseconds for _, cost in self.costs)

    @property
    def uses_lapack(self) -> bool:
        return any(cost.uses_lapack for _, cost in self.costs)

    @property
    def group(self) -> int:
        """How many samples a CPU should take at once."""
        return max((cost.group for _, cost in self.costs), default=1)

    def by_column(self, rows: float) -> dict[str, float]:
        """The seconds that each column takes on this many rows."""
        seconds: dict[str, float] = defaultdict(float)
        for name, cost in self.costs:
            seconds[name] += 1e-9 * cost.nanoseconds * rows
        return seconds

    def batch(self, device: jax.Device) -> int:
        """The most rows to compute at once: a power of two."""
        most = _ON_ACCELERATOR if devices.is_accelerator(device) else _ON_CPU
        group = min(self.group, int(LONGEST_GROUP_SECONDS / self.seconds) + 1)
        by_time = max(most.seconds / self.seconds, group)
        size = min(by_time, devices.working_memory(device) / self.bytes, most.rows)
        return power_of_two(size)

    def suits_interpreter(self, rows: float) -> bool:
        """Whether so many rows have little enough arithmetic. Compiled code does that faster."""
        return rows * self.seconds <= _MOST_INTERPRETED_SECONDS

    def interpreted_batch(self, rows: float) -> int:
        """The same for the interpreter, when there are about this many rows in all."""
        least, most = (seconds / self.seconds for seconds in _INTERPRETED_SECONDS)
        # A larger batch than a group would be a loop over groups, and each costs as much.
        size = min(np.clip(2 * rows - 1, least, most), max(self.group, _LEAST_INTERPRETED_GROUP))
        return min(power_of_two(size), self.batch(devices.host()))


def batch_for(rows: int, largest: int, device: jax.Device, redone: bool = False) -> int:
    """The size of batch for this many rows, which are `redone` if a first pass left them open.

    A CPU's largest batch is so quick that no second size would repay its compiling. Redoing is
    other code in any case, and few rows need it.
    """
    if not devices.is_accelerator(device):
        return max(largest // _SIZE_STEP, 1) if redone else largest
    size = largest
    while (smaller := size // _SIZE_STEP) >= _SMALLEST_ON_ACCELERATOR and rows <= 2 * smaller:
        size = smaller
    return size


def fitted(memory_for: Callable[[int], int], size: int, device: jax.Device) -> int:
    """This size of batch, or a smaller one if the compiler says that it would not fit."""
    most = devices.most_memory(device)
    while size > 1 and (needed := memory_for(size)) > most:
        size = power_of_two(size * most / needed)
    return size


def power_of_two(at_most: float) -> int:
    return 1 << (max(int(at_most), 1).bit_length() - 1)


def workload(lifted: LiftedProblem, M: Operator, plan: Plan) -> Workload:
    """Estimate the work from the shapes of `lifted` and of its map M."""
    sizes = Sizes(M, plan, M.state_count + M.shape[1], lifted.trials or 0)
    costs = [
        (name, cost)
        for work, name in _charged_columns(plan).items()
        if (cost := work(sizes)) != Cost()
    ]
    if count := lifted.rule.coefficient_count:
        # The map is tiny. The work is in making it, and in the trials, which it does not show.
        costs.append(
            (next(iter(plan.wanted), "status"), of_basis(lifted.plant.G, count, sizes.trials))
        )
    floats = 4 * sizes.order**2 + sum(cost.floats for _, cost in costs)
    if not is_toeplitz(M):
        stored = sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(M))
        floats += min(stored, 2 * plan.size**2)
    simulated = bool(columns.named(plan.wanted, "trials"))
    arithmetic = operations(sizes if simulated else sizes._replace(trials=0))
    return Workload(costs, 8 * floats, arithmetic + count * _basis_run(lifted.plant.G))


def _basis_run(G: Operator) -> int:
    """The multiplications in running one basis function through the plant."""
    horizon, outputs, inputs = G.shape
    return horizon * (G.state_count + outputs + inputs) ** 2


def _charged_columns(plan: Plan) -> dict[CostModel, str]:
    """The column that each piece of shared work is charged to: one whose own work it is."""
    claims = [
        ((rank, not column.scores), work, column.name)
        for column in columns.named(plan.wanted)
        for rank, work in enumerate(column.costs)
    ]
    charged: dict[CostModel, str] = {}
    for _, work, name in sorted(claims, key=lambda claim: claim[0]):
        charged.setdefault(work, name)
    return charged
