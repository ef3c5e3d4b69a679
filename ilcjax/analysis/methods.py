"""Choosing how to compute ‖M‖₂, from the operator's structure and a measured cost model."""

from typing import Literal

from ilcjax import limits
from ilcjax.operators import Causal, Operator, semiseparable
from ilcjax.operators.convolution import is_toeplitz

Method = Literal["chandrasekhar", "schur", "riccati", "gram", "dense"]

BISECTION_STEPS = 31
# The tests unroll the pivot's inverse and each product's sum, so compile time bounds these.
_LARGEST_CHANNELS = 6
_LARGEST_ORDER = 64


def costs(operator: Operator, tests: int = BISECTION_STEPS) -> dict[Method, float]:
    """Nanoseconds a sample on one core of a busy machine, for each method that applies."""
    horizon, outputs, inputs = operator.shape
    p = max(outputs, inputs)
    size = horizon * p
    steps = horizon * tests
    pivots = 0 if p == 1 else 10 * p**3
    found: dict[Method, float] = {}
    if size <= limits.DENSE_SIZE:
        found["dense"] = _dense_cost(size, tests, is_toeplitz(operator))
    if p > _LARGEST_CHANNELS and found:
        return found
    if is_toeplitz(operator):
        taps = len(getattr(operator, "taps", range(horizon)))
        found["schur"] = steps * (5 + pivots + taps * 2.7 * p**3)
    if isinstance(operator, Causal) and operator.order <= _LARGEST_ORDER:
        n = operator.order
        if operator.constant:
            found["chandrasekhar"] = steps * (1 + pivots + 0.44 * n * n * p + 1.5 * n * (p * p - 1))
        else:
            found["riccati"] = steps * (2 + pivots + 0.7 * n**3 + n * n * p + n * p * p)
    elif (orders := semiseparable.orders(operator)) and 0 < sum(orders) <= _LARGEST_ORDER:
        n = sum(orders)
        found["gram"] = horizon * (tests + 12) * (5 + pivots + 0.5 * n**3 + n * n * p)
    return found


def _dense_cost(size: int, tests: int, toeplitz: bool) -> float:
    """A Toeplitz matrix's Gram matrix is nearly free."""
    if toeplitz and tests > 1:
        return (0.04 * size + 57) * size**2 + 1e5
    if toeplitz:
        return (0.018 * size + 9) * size**2 + 3e4
    return (0.22 * size + 55 if tests > 1 else 0.12 * size + 20) * size**2


def choose(operator: Operator, tests: int = BISECTION_STEPS) -> Method:
    found = costs(operator, tests)
    return min(found, key=found.__getitem__, default="dense")


def block_size(operator: Operator, method: Method) -> int:
    """How many samples a CPU should take at a time: enough for its vectors, few for its cache."""
    if method == "dense":
        return 1
    if method == "schur":
        return 8
    small = getattr(operator, "order", 99) * operator.shape[2] <= 3
    return 32 if small else 16
