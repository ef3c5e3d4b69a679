"""Accepting python-control and scipy.signal systems, without importing either."""

from typing import Any

import numpy as np

from ilcjax.errors import InputError
from ilcjax.plants import rational
from ilcjax.plants.base import Plant
from ilcjax.plants.state_space import state_space
from ilcjax.plants.transfer_function import transfer_function


def as_plant(system: Any, dt: float | None = None, key: str = "plant") -> Plant:
    """`dt` is the sample time for a system that has none of its own."""
    if isinstance(system, Plant):
        return system
    if not hasattr(system, "dt"):
        raise InputError(f"must be a plant, not {type(system).__name__}", key)
    from_scipy = hasattr(system, "to_tf") and hasattr(system, "to_zpk")
    # python-control marks continuous time by dt = 0, and SciPy by None. True is "unspecified".
    continuous = system.dt is None if from_scipy else system.dt == 0
    timing: dict[str, Any] = {"continuous": continuous, "dt": dt}
    if system.dt and system.dt is not True:
        timing["dt"] = system.dt
    if hasattr(system, "A"):
        if np.size(system.A):
            return state_space(system.A, system.B, system.C, system.D, **timing)
        return transfer_function(lambda _: np.atleast_2d(system.D).tolist(), **timing)
    if from_scipy and hasattr(system, "gain"):
        return transfer_function(lambda _: _from_roots(system), **timing)
    if from_scipy:
        entries = [[(row, system.den)] for row in np.atleast_2d(system.num)]
    elif hasattr(system, "num"):
        entries = [list(zip(*rows)) for rows in zip(system.num, system.den)]
    else:
        raise InputError(f"cannot use a {type(system).__name__}: it is no linear model", key)
    ratios = [[rational.from_coefficients(*np_pair) for np_pair in row] for row in entries]
    return transfer_function(lambda _: ratios, **timing)


def _from_roots(system: Any) -> rational.Ratio:
    def factors(roots: Any) -> list[rational.Polynomial]:
        real = [[-root.real, 1.0] for root in roots if root.imag == 0]
        return real + [[abs(root) ** 2, -2 * root.real, 1.0] for root in roots if root.imag > 0]

    return rational.Ratio([[float(system.gain)], *factors(system.zeros)], factors(system.poles))
