"""How a problem's norm and spectral radius will be found. It is decided once, from its form."""

from enum import Flag, auto
from typing import Literal, NamedTuple

from ilcjax.analysis import methods
from ilcjax.analysis.methods import Method
from ilcjax.core import size_limits
from ilcjax.operators import Operator
from ilcjax.problem.lifting import LiftedProblem

# Where the radius comes from: a causal map's diagonal blocks, a symmetric map's norm, a constant
# map's Fourier form, or else the eigenvalues of the lifted matrix, which SciPy computes.
Route = Literal["none", "diagonal", "norm", "fourier", "dense"]


class Need(Flag):
    """What a column needs of the map. A side of 1 is far cheaper to find than a value."""

    NOTHING = 0
    NORM_SIDE = auto()
    NORM = auto()
    RADIUS_SIDE = auto()
    RADIUS = auto()
    RADIUS_BOUND = auto()


class Plan(NamedTuple):
    """The same for all samples of one structure.

    Attributes:
        wanted: The columns' names.
        needs: What they need, with what the route needs in turn.
        single: Whether the costly values are first computed in float32.
        size: Of the lifted matrix: the horizon times the channels.
        second_method: For a norm that the first method could not confirm.
    """

    wanted: tuple[str, ...]
    needs: Need
    single: bool
    horizon: int
    size: int
    causal: bool
    route: Route
    second_method: Method | None

    @classmethod
    def of(
        cls, lifted: LiftedProblem, M: Operator, wanted: tuple[str, ...], needs: Need, single: bool
    ) -> "Plan":
        """Only the shapes of `lifted` and of its map M are read."""
        route = _route(lifted, M, needs)
        if route == "norm" or (Need.RADIUS_BOUND in needs and route != "diagonal"):
            needs |= Need.NORM
        if Need.NORM in needs or route not in ("none", "diagonal"):
            needs |= Need.NORM_SIDE
        horizon, channels, _ = M.shape
        second = methods.second_opinion(M)
        return cls(wanted, needs, single, horizon, horizon * channels, M.causal, route, second)

    @property
    def may_form_matrix(self) -> bool:
        return self.size <= size_limits.EIGENVALUE_SIZE


def _route(lifted: LiftedProblem, M: Operator, needs: Need) -> Route:
    if not needs & (Need.RADIUS_SIDE | Need.RADIUS | Need.RADIUS_BOUND):
        return "none"
    if M.causal:
        return "diagonal"
    if lifted.symmetric:
        return "norm"
    return "fourier" if methods.has_fast_radius(M) else "dense"
