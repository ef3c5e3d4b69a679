"""Condition (1) of Tian, Liu, Dai and Zhang."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ilcjax.core.checks import as_array
from ilcjax.core.errors import InputError
from ilcjax.plants.descriptor import Descriptor, decompose, is_regular
from ilcjax.plants.state_space import matrix


class DescriptorChecks(NamedTuple):
    regular: bool
    a22_invertible: bool
    controllable: bool
    observable: bool


def check_descriptor(plant: Descriptor, C: Any = None) -> DescriptorChecks:
    """Whether a constant descriptor plant meets the paper's assumptions.

    It is controllable if [zE − A, B] has full row rank for every z and so has [E, B]. Observability
    is the dual, through C; by default the whole state is measured.
    """
    import scipy.linalg

    if not isinstance(plant, Descriptor):
        raise InputError("must be a descriptor plant", "plant")
    with jax.enable_x64(True):
        E, A, B = (np.asarray(part) for part in plant.matrices(1, float))
        if A.ndim + B.ndim > 4:
            raise InputError("the checks need constant matrices", "plant")
        regular = bool(is_regular(jnp.asarray(E), jnp.asarray(A)))
        solvable = bool(decompose(*map(jnp.asarray, (E, A, B))).solvable)
    C = np.eye(len(E)) if C is None else matrix(as_array(C, "C"), "C", None, len(E), 1, float)
    poles = scipy.linalg.eigvals(A, E)
    pencils = [E, *(z * E - A for z in poles[np.isfinite(poles)])]

    def spans(pencil: np.ndarray, side: np.ndarray) -> bool:
        joined = np.hstack([part / (np.abs(part).max() or 1) for part in (pencil, side)])
        return bool(np.linalg.matrix_rank(joined, rtol=1e-8) == len(E))

    controllable = regular and all(spans(pencil, B) for pencil in pencils)
    observable = regular and all(spans(pencil.T, C.T) for pencil in pencils)
    return DescriptorChecks(regular, solvable, controllable, observable)
