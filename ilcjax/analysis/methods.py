"""Choosing how to compute ‖M‖₂, from the operator's structure and a measured cost model."""

from typing import Literal

from ilcjax.analysis import cost_model
from ilcjax.analysis.cost_model import Terms
from ilcjax.core import size_limits
from ilcjax.operators import Operator, semiseparable
from ilcjax.operators.convolution import is_toeplitz

Method = Literal["chandrasekhar", "schur", "riccati", "gram", "fourier", "dense"]

BISECTION_STEPS = 31  # about how many tests a value takes
# The recursions are written out term by term, so beyond these sizes they take too long to compile.
_LARGEST_CHANNELS = 6
_LARGEST_ORDER = 64

# Up to this size (horizon × channels), a dense eigensolver always beats the Fourier form.
_LARGEST_FOR_DENSE_RADIUS = 50
# Above it, the Fourier form is used if its rank is at most this share of the size. The second
# share is for a map that is too large for the dense eigensolver.
_RANK_SHARE, _RANK_SHARE_IF_LARGE = 0.5, 0.25

# Samples in a group. The less memory a sample needs, the more of them fit in the cache.
_SCHUR_GROUP, _USUAL_GROUP, _SMALL_SYSTEM_GROUP = 8, 16, 32
_SMALL_SYSTEM = 3  # states × inputs


def work(operator: Operator, tests: int = BISECTION_STEPS) -> dict[Method, Terms]:
    """The methods that apply to this operator, each with the terms of its cost."""
    horizon, outputs, inputs = operator.shape
    channels = max(outputs, inputs)
    size = horizon * channels
    system = operator.state_space()
    order = system.order if system else 0
    found: dict[Method, Terms] = {}
    if size <= size_limits.DENSE_SIZE:
        found["dense"] = cost_model.dense(horizon, order, channels, is_toeplitz(operator), tests)
    if not operator.causal and (rank := operator.edge_rank) is not None:
        found["fourier"] = cost_model.fourier(size, rank, tests)
    if channels > _LARGEST_CHANNELS and found:
        return found
    if is_toeplitz(operator):
        found["schur"] = cost_model.schur(horizon, order, operator.tap_count, channels, tests)
    if system and order <= _LARGEST_ORDER:
        sizes = horizon, order, channels, tests
        if operator.constant:
            found["chandrasekhar"] = cost_model.chandrasekhar(*sizes)
        else:
            found["riccati"] = cost_model.riccati(*sizes)
    elif (orders := semiseparable.orders(operator)) and 0 < sum(orders) <= _LARGEST_ORDER:
        found["gram"] = cost_model.gram(horizon, sum(orders), channels, tests)
    return found


def costs(operator: Operator, tests: int = BISECTION_STEPS) -> dict[Method, float]:
    """Nanoseconds a sample on one core of a busy machine, for each method that applies."""
    found = work(operator, tests)
    return {method: cost_model.nanoseconds(method, terms) for method, terms in found.items()}


def fourier_cost(size: int, rank: int, tests: int) -> float:
    """Nanoseconds for one norm of a Fourier form."""
    return cost_model.nanoseconds("fourier", cost_model.fourier(size, rank, tests))


def radius_cost(size: int, rank: int, channels: int) -> float:
    """Nanoseconds for choosing the weight and searching for the outermost eigenvalue."""
    return cost_model.nanoseconds("radius", cost_model.radius(size, rank, channels))


def choose(operator: Operator, tests: int = BISECTION_STEPS) -> Method:
    """The cheapest method for a value, or with `tests=1` for the side of 1."""
    found = costs(operator, tests)
    if "fourier" in found:  # it is quicker to compile, and loses fewer digits
        found.pop("gram", None)
    return min(found, key=found.__getitem__, default="dense")


def second_opinion(operator: Operator) -> Method | None:
    """The method for a norm that the first choice could not confirm."""
    if operator.shape[0] * operator.shape[1] <= size_limits.EIGENVALUE_SIZE:
        return "dense"
    return "gram" if {"gram", "fourier"} <= set(costs(operator)) else None


def has_fast_radius(operator: Operator) -> bool:
    """Whether the Fourier form gives the radius sooner than a dense eigensolver."""
    size, rank = operator.shape[0] * operator.shape[1], operator.edge_rank
    if rank is None or size <= _LARGEST_FOR_DENSE_RADIUS:
        return False
    share = _RANK_SHARE if size <= size_limits.EIGENVALUE_SIZE else _RANK_SHARE_IF_LARGE
    return rank <= size * share


def group_size(operator: Operator, method: Method) -> int:
    """How many samples a CPU should take at a time: enough for its vectors, few for its cache."""
    if method in ("dense", "fourier"):
        return 1
    if method == "schur":
        return _SCHUR_GROUP
    system = operator.state_space()
    small = system is not None and system.order * operator.shape[2] <= _SMALL_SYSTEM
    return _SMALL_SYSTEM_GROUP if small else _USUAL_GROUP
