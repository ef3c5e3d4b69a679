"""Accepting python-control and scipy.signal systems, without importing either."""

from dataclasses import replace
from typing import Any

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.plants import rational
from ilcjax.plants.base import Plant
from ilcjax.plants.degree import leading_residue
from ilcjax.plants.state_space import state_space
from ilcjax.plants.transfer_function import transfer_function

_ROUND_OFF, _PAIRING = 1e-8, 1e-6


def as_plant(system: Any, dt: float | None = None, key: str = "plant") -> Plant:
    """`dt` is the sample time for a system that has none of its own."""
    if isinstance(system, Plant):
        return system
    if not hasattr(system, "dt"):
        raise InputError(f"must be a plant, not {type(system).__name__}", key)
    from_scipy = hasattr(system, "to_tf") and hasattr(system, "to_zpk")
    # python-control marks continuous time by dt = 0, and SciPy by None. True is "unspecified".
    continuous = not system.dt
    if system.dt is None and not from_scipy and _has_dynamics(system):
        cause = "has dt=None, so it could be continuous or discrete; give it dt=0 or a sample time"
        raise InputError(cause, key)
    timing: dict[str, Any] = {"continuous": continuous, "dt": dt}
    if system.dt and system.dt is not True:
        timing["dt"] = system.dt
    if hasattr(system, "A"):
        if np.size(system.A):
            return state_space(system.A, system.B, system.C, system.D, **timing)
        return transfer_function(lambda _: np.atleast_2d(system.D).tolist(), **timing)
    if from_scipy and hasattr(system, "gain"):
        return transfer_function(lambda _: _from_roots(system, key), **timing)
    if from_scipy:
        entries = [[(row, system.den)] for row in np.atleast_2d(system.num)]
    elif hasattr(system, "num"):
        entries = [list(zip(*rows)) for rows in zip(system.num, system.den)]
    else:
        raise InputError(f"cannot use a {type(system).__name__}: it is no linear model", key)
    residues = [[0 if continuous else leading_residue(*pair) for pair in row] for row in entries]
    ratios = [
        [rational.from_coefficients(num[count:], den) for (num, den), count in zip(*rows)]
        for rows in zip(entries, residues)
    ]
    return replace(transfer_function(lambda _: ratios, **timing), residue=max(map(max, residues)))


def _has_dynamics(system: object) -> bool:
    if hasattr(system, "A"):
        return bool(np.size(system.A))
    tables = (getattr(system, name, ()) for name in ("num", "den"))
    return any(len(entry) > 1 for table in tables for row in table for entry in row)


def _from_roots(system: Any, key: str) -> rational.Ratio:
    gain = complex(system.gain)
    if abs(gain.imag) > _ROUND_OFF * abs(gain):
        raise InputError(f"its gain {gain:.6g} is not real", key)
    zeros, poles = (_real_factors(roots, key) for roots in (system.zeros, system.poles))
    return rational.Ratio([[gain.real], *zeros], poles)


def _real_factors(roots: np.ndarray, key: str) -> list[rational.Polynomial]:
    """Each root is real or has a conjugate, both only to within round-off."""
    left, factors = [complex(root) for root in np.ravel(roots)], []
    floor = _ROUND_OFF * max(map(abs, left), default=0)
    while left:
        root = left.pop(0)
        slack = _ROUND_OFF * max(abs(root), floor)
        partner = min(left, key=lambda other: abs(other - root.conjugate()), default=np.inf)
        if abs(root.imag) <= slack:
            factors.append([-root.real, 1.0])
        elif abs(partner - root.conjugate()) <= _PAIRING * abs(root):
            left.remove(partner)
            factors.append([(root * partner).real, -(root + partner).real, 1.0])
        else:
            raise InputError(f"its root {root:.6g} has no conjugate, so it is no real system", key)
    return factors
