"""What every method for ‖M‖₂ offers: the maps that it serves, its cost, and its result."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis import costs
from ilcjax.analysis.results import Norm
from ilcjax.operators import Operator

Solver = Callable[[Array], Array]
# See `two_norm.scaled_norms`.
ScaledNorms = Callable[[Array, Array, Array], tuple[Array, Array]]

# The cost of a method is counted in tests of ‖M‖₂ < γ. A value takes about this many.
VALUE_TESTS = 9
# Each step shrinks the other singular vectors by the shift's distance from the norm, about 1e-8,
# over their own distance from it. A few steps are thus enough even for a tight cluster.
INVERSE_ITERATIONS = 4


class NormMethod(ABC):
    """One way to find ‖M‖₂. Its costs are read from the shapes of M alone.

    Attributes:
        name: What `norm2(M, method=...)` calls it, and its key in the table of costs.
        uses_lapack: Whether its work is in LAPACK's routines, which take one sample at a time.
        groups_itself: Whether it divides a batch into groups, so that its caller need not.
    """

    name: str
    uses_lapack = False
    groups_itself = False

    @abstractmethod
    def serves(self, M: Operator) -> bool:
        """Whether it applies to a map of this structure."""

    @abstractmethod
    def work(self, M: Operator, tests: int) -> costs.Terms:
        """The work for one sample. `tests` is 1 for `test`, and `VALUE_TESTS` for `norm`."""

    @abstractmethod
    def floats_per_step(self, M: Operator, tests: int) -> int:
        """About how many numbers it stores for each time step of one sample."""

    @abstractmethod
    def norm(self, M: Operator) -> Norm:
        """The norm's value, confirmed."""

    @abstractmethod
    def test(self, M: Operator) -> Norm:
        """Only whether the norm is below 1, which is far cheaper."""

    @abstractmethod
    def top_right_vector(self, M: Operator, above: Array) -> Array:
        """The unit input that M magnifies most, given a number just above ‖M‖₂."""

    def scaled_norms(self, M: Operator, width: float, tests_first: bool) -> ScaledNorms | None:
        """What `two_norm.scaled_norms` returns, if this method can share work among them."""
        return None

    def nanoseconds(self, M: Operator, tests: int = VALUE_TESTS) -> float:
        """The time for one sample on one core of a busy machine."""
        return costs.nanoseconds(self.name, self.work(M, tests))

    def group_size(self, M: Operator) -> int:
        """How many samples a CPU should take at a time."""
        return 1


def inverse_iteration(solve: Solver, M: Operator) -> Array:
    """The top right singular vector of M, where `solve` applies (I − MᵀM/γ²)⁻¹.

    With γ just above the norm, that matrix is nearly singular along the wanted vector. So a few
    solves turn almost any start into it.
    """
    horizon, _, inputs = M.shape

    def iterate(_: int, v: Array) -> Array:
        solved = solve(v)
        return solved / jnp.linalg.norm(solved)

    start = np.random.default_rng(0).normal(size=(horizon, inputs))
    return jax.lax.fori_loop(0, INVERSE_ITERATIONS, iterate, jnp.asarray(start, M.dtype))
