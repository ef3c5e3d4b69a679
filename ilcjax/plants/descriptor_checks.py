"""Whether a descriptor plant meets condition (1) of Tian, Liu, Dai and Zhang."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ilcjax.core.aliases import Numbers
from ilcjax.core.checks import as_array
from ilcjax.core.errors import InputError
from ilcjax.plants.descriptor import Descriptor, LinearDescriptor, decompose, is_regular
from ilcjax.plants.reduction import reduced
from ilcjax.plants.state_space import matrix


class DescriptorChecks(NamedTuple):
    """What `check_descriptor` found.

    Attributes:
        regular: det(zE − A) is not zero for every z.
        a22_invertible: The algebraic equations determine the algebraic part of the state.
        controllable: The plant is regular and controllable.
        observable: The plant is regular and observable.
    """

    regular: bool
    a22_invertible: bool
    controllable: bool
    observable: bool


def check_descriptor(
    plant: Descriptor | LinearDescriptor, C: Numbers | None = None
) -> DescriptorChecks:
    """Whether a descriptor plant meets the assumptions of the convergence theorem.

    The plant is controllable if `[E, B]` has full row rank, and so has `[zE − A, B]` for every z.
    It is observable if the same holds for Eᵀ, Aᵀ and Cᵀ.

    Args:
        plant: From `descriptor`, with constant matrices of plain numbers.
        C: What is measured, of shape (outputs, states). By default, the plant's output.

    Returns:
        A named tuple of four booleans: `regular` (det(zE − A) is not zero for every z),
        `a22_invertible` (the algebraic equations determine x₂), `controllable` and `observable`.

    Examples:
        >>> import ilcjax as ilc
        >>> plant = ilc.descriptor(E=[[1, 0], [0, 0]], A=[[1, 2], [1, 1]], B=[[1, 0], [0, 1]])
        >>> ilc.check_descriptor(plant)
        DescriptorChecks(regular=True, a22_invertible=True, controllable=True, observable=True)

    References:
        Tian, Liu, Dai and Zhang, "A PD-type iterative learning control algorithm for singular
        discrete systems" (2016), condition (1).
    """
    import scipy.linalg

    if not isinstance(plant, Descriptor | LinearDescriptor):
        raise InputError("must be a descriptor plant", "plant")
    with jax.enable_x64(True):
        E, A, B, output = _matrices(plant)
        if max(A.ndim, B.ndim, output.ndim) > 2:
            raise InputError("the checks need constant matrices", "plant")
        solvable = _is_solvable(plant)
        regular = solvable or bool(is_regular(jnp.asarray(E), jnp.asarray(A)))
    C = output if C is None else as_array(C, "C")
    measured = np.asarray(matrix(C, "C", None, len(E), 1, float))
    # zE − A can lose rank only at a pole.
    poles = scipy.linalg.eigvals(A, E)
    pencils = [E, *(z * E - A for z in poles[np.isfinite(poles)])]

    def spans(pencil: np.ndarray, side: np.ndarray) -> bool:
        joined = np.hstack([part / (np.abs(part).max() or 1) for part in (pencil, side)])
        return bool(np.linalg.matrix_rank(joined, rtol=1e-8) == len(E))

    controllable = regular and all(spans(pencil, B) for pencil in pencils)
    observable = regular and all(spans(pencil.T, measured.T) for pencil in pencils)
    return DescriptorChecks(regular, solvable, controllable, observable)


def _matrices(plant: Descriptor | LinearDescriptor) -> list[np.ndarray]:
    """E, A, B and C."""
    if isinstance(plant, Descriptor):
        E, A, B = map(np.asarray, plant.matrices(1, float))
        return [E, A, B, np.eye(len(E))]
    mass, system = plant.equations(1, float)
    return [np.asarray(part) for part in (mass, *system.matrices[:3])]


def _is_solvable(plant: Descriptor | LinearDescriptor) -> bool:
    """By the method that lifting the plant uses."""
    if isinstance(plant, Descriptor):
        return bool(decompose(*map(jnp.asarray, plant.matrices(1, float))).solvable)
    try:
        reduced(*plant.equations(1, float))
    except InputError:
        return False
    return True
