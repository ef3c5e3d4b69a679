"""Choosing how to compute ‖M‖₂, from the operator's structure and a measured cost model."""

from typing import Literal

from ilcjax.core import size_limits
from ilcjax.operators import Operator, semiseparable
from ilcjax.operators.convolution import is_toeplitz

Method = Literal["chandrasekhar", "schur", "riccati", "gram", "fourier", "dense"]

BISECTION_STEPS = 31
# The tests unroll the pivot's inverse and each product's sum, so compile time bounds these.
_LARGEST_CHANNELS = 6
_LARGEST_ORDER = 64
_LARGEST_FOR_DENSE_RADIUS = 50


def costs(operator: Operator, tests: int = BISECTION_STEPS) -> dict[Method, float]:
    """Nanoseconds a sample on one core of a busy machine, for each method that applies."""
    horizon, outputs, inputs = operator.shape
    p = max(outputs, inputs)
    size = horizon * p
    steps = horizon * tests
    pivots = 0 if p == 1 else 10 * p**3
    found: dict[Method, float] = {}
    if size <= size_limits.DENSE_SIZE:
        found["dense"] = _dense_cost(size, tests, is_toeplitz(operator))
    if not operator.causal and (rank := operator.edge_rank) is not None:
        found["fourier"] = fourier_cost(size, rank, tests)
    if p > _LARGEST_CHANNELS and found:
        return found
    if is_toeplitz(operator):
        taps = operator.tap_count
        found["schur"] = steps * (5 + pivots + taps * 2.7 * p**3)
    if (system := operator.state_space()) and system.order <= _LARGEST_ORDER:
        n = system.order
        if operator.constant:
            found["chandrasekhar"] = steps * (1 + pivots + 0.44 * n * n * p + 1.5 * n * (p * p - 1))
        else:
            found["riccati"] = steps * (2 + pivots + 0.7 * n**3 + n * n * p + n * p * p)
    elif (orders := semiseparable.orders(operator)) and 0 < sum(orders) <= _LARGEST_ORDER:
        n = sum(orders)
        found["gram"] = horizon * (tests + 12) * (5 + pivots + 0.5 * n**3 + n * n * p)
    return found


def fourier_cost(size: int, rank: int, tests: int) -> float:
    """A bracket takes about three of this method's tests."""
    building = 2e5 + size * (500 + 50 * rank + 0.6 * rank**2)
    test = 5e4 + 0.5 * size * rank**2 + 0.6 * rank**3
    return building + (3 * test + 60 * size * rank if tests > 1 else test)


def radius_cost(size: int, rank: int, channels: int) -> float:
    """Of choosing the weight and searching for the outermost eigenvalue."""
    blocks = 2e4 * size * (channels > 1)
    return 1e6 + blocks + size * (4000 + 80 * rank + 2 * rank**2) + 15 * rank**3


def _dense_cost(size: int, tests: int, toeplitz: bool) -> float:
    """A Toeplitz matrix's Gram matrix is nearly free."""
    if toeplitz and tests > 1:
        return (0.04 * size + 57) * size**2 + 1e5
    if toeplitz:
        return (0.018 * size + 9) * size**2 + 3e4
    return (0.22 * size + 55 if tests > 1 else 0.12 * size + 20) * size**2


def choose(operator: Operator, tests: int = BISECTION_STEPS) -> Method:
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
    return rank <= size * (0.5 if size <= size_limits.EIGENVALUE_SIZE else 0.25)


def group_size(operator: Operator, method: Method) -> int:
    """How many samples a CPU should take at a time: enough for its vectors, few for its cache."""
    if method in ("dense", "fourier"):
        return 1
    if method == "schur":
        return 8
    system = operator.state_space()
    small = system is not None and system.order * operator.shape[2] <= 3
    return 32 if small else 16
