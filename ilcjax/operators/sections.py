"""A single-channel filter from its zeros and poles, as a chain of second-order sections.

The roots may be traced, so which of them are real is not known, and all shapes are fixed. They are
never multiplied out into a long polynomial, which would lose their digits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.operators.causal import Matrices


def from_roots(zeros: Array, poles: Array) -> Matrices:
    """(A, B, C, D) of Π(z − zero)/Π(z − pole), for equally many of each, in conjugate pairs."""
    (p, q), (a, b) = _in_pairs(zeros), _in_pairs(poles)
    count, dtype = len(a), a.real.dtype
    # A section has A = [[Re a, −(Im a)²], [1, Re b]] and B = (1, 0). A real pole is then an entry
    # of A, so that one at 1 stays exactly there.
    ones, square = jnp.ones(count, dtype), a.imag**2
    own = jnp.stack([a.real, -square, ones, b.real], 1).reshape(count, 2, 1, 2)
    C = jnp.stack([((a - p) + (b - q)).real, ((b.real - p) * (b.real - q)).real - square], 1)
    B = np.tile(np.array([1, 0], dtype), count)[:, None]
    # Each section passes its input straight through, so it is fed by all those before it.
    section = np.arange(2 * count) // 2
    fed = B * (section[:, None] > section[None]) * C.reshape(1, -1)
    A = (own * np.eye(count, dtype=dtype)[:, None, :, None]).reshape(2 * count, -1) + fed
    return A, jnp.asarray(B), C.reshape(1, -1), jnp.ones((1, 1), dtype)


def _in_pairs(roots: Array) -> tuple[Array, Array]:
    """Each section's two roots: a conjugate pair, or two real ones. An odd number gains a 0.

    The pairs are ranked by their distance from 1, so that a section's zeros and poles are alike.
    The ranks are then shuffled evenly, as a run of neighbours would build up a huge gain.
    """
    roots = jnp.pad(roots, (0, len(roots) % 2))
    count, distance = len(roots) // 2, jnp.abs(roots - 1)
    upper = roots[jnp.argsort(roots.imag <= 0)][:count]
    real = roots[jnp.argsort(jnp.where(roots.imag == 0, distance, -1))].reshape(count, 2)
    is_complex = upper.imag > 0
    first = jnp.where(is_complex, upper, real[:, 0])
    second = jnp.where(is_complex, upper.conj(), real[:, 1])
    ranked = jnp.argsort(jnp.abs(first - 1) + jnp.abs(second - 1))
    order = ranked[np.array(sorted(range(count), key=lambda rank: f"{rank:016b}"[::-1]))]
    return first[order], second[order]
