"""The methods for the spectral radius ρ(M), and the rule that chooses among them.

A dense eigensolver can be badly wrong on a nearly triangular matrix, so it comes last. The rule is
to take the first of these that serves the map:

1. `DIAGONAL`, if it is causal.
2. `SYMMETRIC`, if its law promises that it is symmetric.
3. `FOURIER`, if it is time-invariant, and of a low order beside its horizon.
4. `DENSE`.

The last two may leave a map undecided. It then gets a second pass, in `second_pass.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.analysis import costs
from ilcjax.analysis.norm.base import VALUE_TESTS, NormMethod
from ilcjax.analysis.norm.fourier import FOURIER as FOURIER_NORM
from ilcjax.analysis.norm.induced import matrix_norm
from ilcjax.analysis.radius import weighted_form
from ilcjax.analysis.results import Need, Norm, Radius, proof_where
from ilcjax.core import size_limits
from ilcjax.core.batching import in_groups
from ilcjax.core.matrices import eigenvalues
from ilcjax.operators import Operator

NormFinder = Callable[[], Norm | None]
"""Returns the map's norm by `norm/methods.py`: a value, a test, or None if neither is needed."""

_ANY_RADIUS = Need.RADIUS_TEST | Need.RADIUS | Need.RADIUS_BOUND
# Up to this size (horizon × channels), a dense eigensolver always beats the Fourier form.
_LARGEST_FOR_DENSE = 50
# Above it, the Fourier form is used if its rank is at most this share of the size. The second
# share is for a map that is too large for the dense eigensolver.
_RANK_SHARE, _RANK_SHARE_IF_LARGE = 0.5, 0.25
# Rough times in nanoseconds, as the factors of the size cubed and of the size squared.
_DENSE_EIGENVALUES = (1.0, 400.0)
_DENSE_WEIGHTED_NORM = (2.0, 800.0)


class RadiusMethod(ABC):
    """One way to find ρ(M). Most rest on a norm, so each finds the two together.

    Attributes:
        norm_method: The method that it uses for the norm, if it does not leave that open.
        has_second_pass: Whether it may leave a map to `second_pass.py`.
    """

    norm_method: NormMethod | None = None
    has_second_pass = False

    @abstractmethod
    def serves(self, M: Operator, symmetric: bool) -> bool:
        """Whether it applies to a map of this structure."""

    @abstractmethod
    def solve(self, M: Operator, needs: Need, find_norm: NormFinder) -> tuple[Norm | None, Radius]:
        """What compiled code can find of the norm and the radius."""

    def with_own_needs(self, needs: Need) -> Need:
        """These needs, and what it needs of the norm, which bounds the radius."""
        if Need.RADIUS_BOUND in needs:
            needs |= Need.NORM
        return needs | Need.NORM_TEST

    def nanoseconds(self, M: Operator, needs: Need) -> float:
        """The time for one sample on one core, beyond that of its norm."""
        return 0.0


class Diagonal(RadiusMethod):
    """A causal map is block triangular, so it has the eigenvalues of its diagonal blocks."""

    def serves(self, M: Operator, symmetric: bool) -> bool:
        return M.causal

    def with_own_needs(self, needs: Need) -> Need:
        return needs

    def solve(self, M: Operator, needs: Need, find_norm: NormFinder) -> tuple[Norm | None, Radius]:
        value = block_radius(M.diagonal())
        radius = Radius(value, status=proof_where(value < 1, value > 1))
        if Need.RADIUS_BOUND in needs:
            # As the weight of sample n falls ever faster, the map tends to its diagonal blocks.
            radius = radius._replace(upper=jnp.maximum(matrix_norm(M.diagonal(), "2").max(), value))
        return find_norm(), radius


class Symmetric(RadiusMethod):
    """A symmetric map's radius is its norm."""

    def serves(self, M: Operator, symmetric: bool) -> bool:
        return symmetric

    def with_own_needs(self, needs: Need) -> Need:
        return needs | Need.NORM | Need.NORM_TEST

    def solve(self, M: Operator, needs: Need, find_norm: NormFinder) -> tuple[Norm | None, Radius]:
        norm = find_norm()
        assert norm is not None
        return norm, Radius(norm.value, status=proof_where(norm.value < 1, norm.value > 1))


class Fourier(RadiusMethod):
    """A weighted norm bounds the radius from above, and a Krylov search from below.

    Both work on the Fourier form, at a cost that is linear in the horizon. See `weighted_form.py`.
    """

    norm_method = FOURIER_NORM
    has_second_pass = True

    def serves(self, M: Operator, symmetric: bool) -> bool:
        size, rank = M.shape[0] * M.shape[1], M.edge_rank
        if rank is None or size <= _LARGEST_FOR_DENSE:
            return False
        share = _RANK_SHARE if size <= size_limits.EIGENVALUE_SIZE else _RANK_SHARE_IF_LARGE
        return rank <= size * share

    def solve(self, M: Operator, needs: Need, find_norm: NormFinder) -> tuple[Norm | None, Radius]:
        return self.at_rate(M, needs, None)

    def at_rate(self, M: Operator, needs: Need, rate: Array | None) -> tuple[Norm, Radius]:
        """As `solve`, with sample n weighted by exp(rate·n). With None or NaN it chooses a rate."""
        search: weighted_form.Search = "never"
        if Need.RADIUS in needs:
            search = "always"
        elif Need.RADIUS_TEST in needs:
            search = "for-verdict"
        with_norm, with_bound = Need.NORM in needs, Need.RADIUS_BOUND in needs

        def solve(pair: tuple[Operator, Array | None]) -> tuple[Norm, Radius]:
            return weighted_form.norm_and_radius(pair[0], with_norm, with_bound, search, pair[1])

        return in_groups(solve, 1)((jax.lax.stop_gradient(M), rate))

    def nanoseconds(self, M: Operator, needs: Need) -> float:
        time = FOURIER_NORM.nanoseconds(M, VALUE_TESTS if Need.RADIUS_BOUND in needs else 1)
        if Need.RADIUS in needs:
            time += costs.nanoseconds("radius", self.search_work(M))
        return time

    def search_work(self, M: Operator) -> costs.Terms:
        """The work of choosing the weight, and of searching for the outermost eigenvalue."""
        horizon, channels, _ = M.shape
        size, rank = horizon * channels, M.edge_rank or 0
        return {
            "call": 1,
            "diagonal": size,
            "channel_blocks": size if channels > 1 else 0,
            "factors": size * rank,
            "products": size * rank**2,
            "factorisation": rank**3,
        }


class Dense(RadiusMethod):
    """The eigenvalues of the lifted matrix, at a cost of N³. All that work is the second pass's."""

    has_second_pass = True

    def serves(self, M: Operator, symmetric: bool) -> bool:
        return True

    def solve(self, M: Operator, needs: Need, find_norm: NormFinder) -> tuple[Norm | None, Radius]:
        return find_norm(), Radius()

    def nanoseconds(self, M: Operator, needs: Need) -> float:
        size = M.shape[0] * M.shape[1]
        if size > size_limits.EIGENVALUE_SIZE:
            return 0.0
        steps = [_DENSE_EIGENVALUES]
        if Need.RADIUS_BOUND in needs:
            steps.append(_DENSE_WEIGHTED_NORM)
        return sum(cubic * size**3 + quadratic * size**2 for cubic, quadratic in steps)


DIAGONAL, SYMMETRIC, FOURIER, DENSE = Diagonal(), Symmetric(), Fourier(), Dense()


def choose(M: Operator, needs: Need, symmetric: bool = False) -> RadiusMethod | None:
    """The first method that serves this map, or None if nothing is needed of its radius."""
    if not needs & _ANY_RADIUS:
        return None
    in_order = (DIAGONAL, SYMMETRIC, FOURIER, DENSE)
    return next(method for method in in_order if method.serves(M, symmetric))


def block_radius(blocks: Array) -> Array:
    """The radius of a block triangular matrix, from its diagonal blocks."""
    size = jnp.abs(blocks if blocks.shape[-1] == 1 else eigenvalues(blocks)).max()
    # Within a few roundings of 1, the computed value cannot show that the radius is below it.
    return jnp.where((size < 1) & (size > 1 - 8 * jnp.finfo(size.dtype).eps), 1, size)
