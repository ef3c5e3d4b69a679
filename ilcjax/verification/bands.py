"""Each frequency band's gain, which shows the hills that the norm hides.

The norm is that of the highest band. A band that a resonance drives up gives no sign of it until it
is the highest, which it may be on only a sliver of the box. By itself it is a broad hill.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.engine.job import Job
from ilcjax.engine.space import Values
from ilcjax.problem.lifting import LiftedProblem

_MOST_BANDS = 1024
# Keeps a band that is all but 1 on every plant from looking as if it had used up its room.
_LEAST_ROOM = 0.02


def band_gains(job: Job, values: Values, count: int) -> np.ndarray:
    """A row for each plant. It is only a guide, and costs far less than a norm."""
    rows = []
    for row in range(count):
        point = {name: column[row] for name, column in values.items()}
        kernel = job.kernels[job.template.structure_at(point)]
        gains = kernel.on_one_sample(point, job.devices[0], "band gains", _spectrum)["gains"]
        edges = np.unique(np.geomspace(1, len(gains), _MOST_BANDS).astype(int)) - 1
        rows.append(np.maximum.reduceat(gains, edges))
    return np.array(rows)


def room_used(gains: np.ndarray, usual: np.ndarray, ceiling: float) -> np.ndarray:
    """For each plant, the largest share of the way from a band's usual gain up to the ceiling."""
    room = np.maximum(ceiling - usual, 0) + _LEAST_ROOM * ceiling
    with np.errstate(all="ignore"):
        used = ((gains - usual) / room).max(-1)
    return np.where(np.isfinite(used), used, -np.inf)


def _spectrum(lifted: LiftedProblem) -> dict[str, Array]:
    """Of M's response to an early impulse. It is tapered, as no trial can tell finer detail."""
    M = lifted.iteration_map()
    horizon, _, inputs = M.shape
    start = horizon // 5
    impulse = jnp.zeros((horizon, inputs, inputs)).at[start].set(jnp.eye(inputs))
    taper = jnp.cos(jnp.pi / 2 * (jnp.arange(horizon) - start) / (horizon - start)) ** 2
    response = M.apply(impulse) * taper[:, None, None]
    spectrum = jnp.fft.rfft(response, 2 << (horizon - 1).bit_length(), 0)
    return {"gains": jnp.linalg.norm(spectrum, 2, (1, 2)) if inputs > 1 else abs(spectrum[:, 0, 0])}
