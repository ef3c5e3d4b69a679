"""`read_plant`: a state-space or descriptor plant from a user's file."""

from pathlib import Path
from typing import cast

from ilcjax.core.aliases import Scalar
from ilcjax.core.errors import InputError, located
from ilcjax.files.models import read_model
from ilcjax.files.reading import read_bytes
from ilcjax.plants import from_file
from ilcjax.plants.base import Plant
from ilcjax.plants.descriptor import descriptor
from ilcjax.plants.state_space import (
    StateSpace,
    as_fitted,
    is_zero,
    require_same_sample_time,
    state_space,
)
from ilcjax.plants.transfer_function import transfer_function


def read_plant(
    path: str | Path,
    *,
    dt: float | None = None,
    continuous: bool | None = None,
    delay: Scalar = 0,
    method: str | None = None,
    prewarp: Scalar | None = None,
) -> Plant:
    """Read a state-space or descriptor plant from a file.

    The file holds the matrices A, B and C, and may hold D, E, x0 and the sample time Ts. With an E
    it needs no C. Their shapes are as for `state_space`, except that a .mat file has time as a
    matrix's last axis. A model that `ilcjax fit` wrote is known as a fit, and keeps the measured
    response that the file holds. A `delay` is added to that too. A .mat file may instead hold one
    of MATLAB's `ss`, `tf` and `zpk` objects.

    Args:
        path: A .mat, .npz or .json file.
        dt: The sample time, if the file has none. A continuous model is sampled at it.
        continuous: Whether the matrices describe dx/dt. A file says so itself by Ts = 0.
        delay: A delay of the input, in samples, as for `state_space`.
        method: How a continuous model is sampled, as for `state_space`: "zoh" or "tustin".
        prewarp: The frequency at which "tustin" is exact, in cycles per unit of time.

    Returns:
        A descriptor plant if the file has an E that is singular, or an E and no output matrix.
        A transfer function for a `tf` or a `zpk`. Otherwise a state-space plant.

    Raises:
        InputError: If a matrix is missing, or the file disagrees with `dt` or `continuous`.

    Examples:
        >>> import ilcjax as ilc
        >>> import numpy as np
        >>> np.savez("plant.npz", A=0.5, B=1, C=2, Ts=0.01)
        >>> ilc.read_plant("plant.npz").dt
        0.01
    """
    with located(file=str(path)):
        model = read_model(read_bytes(Path(path)), Path(path).suffix)
        matrices, sample_time, response, transfer = model
        require_same_sample_time(sample_time, dt)
        if transfer:
            return transfer_function(
                **from_file.of_factors(transfer),  # type: ignore[arg-type]
                dt=sample_time or dt,
                continuous=from_file.is_continuous({}, sample_time, continuous),
                delay=delay,
                method=method,
                prewarp=prewarp,
            )
        whole_state = from_file.has_e(matrices) and not from_file.has_output_matrix(matrices)
        singular = from_file.has_singular_e(matrices)
        if not (whole_state or singular):
            matrices = from_file.explicit(matrices)
        required = ("A", "B") if "E" in matrices else ("A", "B", "C")
        for name in required:
            if name not in matrices:
                raise InputError("is missing", name)
        dynamics_matrices = matrices
        if "E" in matrices:
            # A singular model without an output matrix is discrete unless it is said not to be.
            dynamics_matrices = {} if whole_state and singular else from_file.dynamics(matrices)
            if is_zero(delay):  # a delay needs the output matrix
                matrices = from_file.without_whole_state_output(matrices)
        continuous = from_file.is_continuous(dynamics_matrices, sample_time, continuous)
        make_plant = descriptor if "E" in matrices else state_space
        plant = make_plant(
            **matrices,
            dt=sample_time or dt,
            continuous=continuous,
            delay=delay,
            method=method,
            prewarp=prewarp,
        )
        if response is None or "E" in matrices:
            return plant
        return as_fitted(cast(StateSpace, plant), response)
