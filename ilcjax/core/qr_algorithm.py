"""The eigenvalues of a small real matrix by plain array arithmetic, so that a GPU can batch them.

A GPU's library routine takes one matrix at a time. These are the same steps as LAPACK's: part the
blocks, even out the units, reduce to Hessenberg form, and run Francis's double-shift QR iteration
(Golub and Van Loan, *Matrix Computations*, section 7.5). Masks take the place of changing sizes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_BALANCING_ROUNDS = 12
_MOST_SWEEPS = 30  # for each eigenvalue; about two are usual
_ODD_SHIFT_EVERY = 10  # sweeps without progress


def eigenvalues(matrix: Array) -> Array:
    """Real ones have no imaginary part, and the others are exact conjugates. NaN if it fails."""
    size, finite = len(matrix), jnp.isfinite(matrix).all()
    H = _balanced(_parted(jnp.where(finite, matrix, 0)))
    scale = jnp.ldexp(jnp.ones((), H.dtype), jnp.frexp(jnp.abs(H).max())[1])
    rows = jnp.arange(size)

    def reduce(column: Array, H: Array) -> Array:
        return _reflected(H, H[:, column], column + 1, size - 1)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        H, sweeps, _ = state
        return (_active_block(H)[1] > 0) & (sweeps < _MOST_SWEEPS * size)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        H, sweeps, stalled = state
        first, last = _active_block(H)
        start = _shifted_column(H, first, last, stalled % _ODD_SHIFT_EVERY == _ODD_SHIFT_EVERY - 1)

        def chase(row: Array, H: Array) -> Array:
            """The first reflection makes a bulge below the subdiagonal, and each next moves it."""
            column = jnp.where(row == first, start, H[:, row - 1])
            inside = (first <= row) & (row < last)
            return _reflected(H, jnp.where(inside, column, 0), row, jnp.minimum(row + 2, last))

        H = _tidied(jax.lax.fori_loop(0, size - 1, chase, H))
        return H, sweeps + 1, jnp.where(_active_block(H)[1] == last, stalled + 1, 0)

    H = _tidied(jax.lax.fori_loop(0, size - 2, reduce, H / scale))
    H = jax.lax.while_loop(unfinished, sweep, (H, 0 * rows[0], 0 * rows[0]))[0]
    return jnp.where(finite & (_active_block(H)[1] == 0), scale * _of_blocks(H), jnp.nan)


def _parted(matrix: Array) -> Array:
    """Only loops of non-zero entries move an eigenvalue. So a triangular matrix's are exact."""
    reaches = (matrix != 0) | np.eye(len(matrix), dtype=bool)
    for _ in range((len(matrix) - 1).bit_length()):
        reaches = (reaches[:, :, None] & reaches[None]).any(1)
    together = reaches & reaches.T
    order = jnp.argsort(together.argmax(1))
    return jnp.where(together, matrix, 0)[order][:, order]


def _balanced(matrix: Array) -> Array:
    """A similar matrix, in which each row is about as large as its column."""
    sizes = jnp.where(np.eye(len(matrix), dtype=bool), 0, jnp.abs(matrix))

    def even(_: int, scales: Array) -> Array:
        scaled = sizes * (scales / scales[:, None])
        rows, columns = scaled.sum(1), scaled.sum(0)
        # All move at once, so a full step, the square root, would overshoot.
        return scales * jnp.where(columns > 0, rows / columns, 1) ** 0.35

    ones = jnp.ones(len(matrix), matrix.dtype)
    scales = jax.lax.fori_loop(0, _BALANCING_ROUNDS, even, ones, unroll=True)
    exact = jnp.ldexp(ones, jnp.frexp(scales)[1])  # powers of two
    return matrix * (exact / exact[:, None])


def _reflected(H: Array, column: Array, first: Array, last: Array | int) -> Array:
    """P·H·P, for the reflection P that gathers the column's rows `first` … `last` in the first."""
    rows = jnp.arange(len(H))
    head, tail = column[first], jnp.where((first < rows) & (rows <= last), column, 0)
    rest = (tail * tail).sum()
    length = jnp.sqrt(head * head + rest)
    lead = head + jnp.where(head < 0, -length, length)
    normal = jnp.where(rows == first, lead, tail)
    pull = jnp.where(rest > 0, normal / (jnp.abs(lead) * length), 0)
    H = H - pull[:, None] * (normal[:, None] * H).sum(0)
    return H - (H * normal).sum(1)[:, None] * pull


def _tidied(H: Array) -> Array:
    """With zeros below the subdiagonal, and on it wherever an entry is only round-off."""
    sizes, eps = jnp.abs(jnp.diagonal(H)), jnp.finfo(H.dtype).eps
    floor = eps * jnp.maximum(sizes + jnp.roll(sizes, -1), eps)
    below = np.eye(len(H), k=-1, dtype=bool) & (jnp.abs(H) > floor)
    return jnp.where(np.tri(len(H), dtype=bool).T | below, H, 0)


def _active_block(H: Array) -> tuple[Array, Array]:
    """The first and last rows of the last block that is larger than 2×2, or zeros if none is."""
    rows, joined = jnp.arange(len(H)), jnp.pad(jnp.diagonal(H, -1) != 0, (1, 0))
    last = jnp.where(joined & jnp.roll(joined, 1), rows, 0).max()
    return jnp.where(~joined & (rows <= last), rows, 0).max(), last


def _shifted_column(H: Array, first: Array, last: Array, odd: Array) -> Array:
    """The block's first column of (H − s₁)(H − s₂), for the eigenvalues s of its last corner."""
    a, b, c, d = (H[last - i, last - j] for i in (1, 0) for j in (1, 0))
    # A permutation matrix would go round for ever on the usual shifts.
    kick = jnp.abs(c) + jnp.abs(H[last - 1, last - 2])
    a, d = (jnp.where(odd, d + 0.75 * kick, entry) for entry in (a, d))
    product = jnp.where(odd, -0.4375 * kick**2, b * c)
    unit = jnp.arange(len(H)) == first
    once = jnp.where(jnp.arange(len(H)) < first, 0, H[:, first] - d * unit)
    return ((H - a * jnp.eye(len(H), dtype=H.dtype)) * once).sum(1) - product * unit


def _of_blocks(H: Array) -> Array:
    """The eigenvalues of a block triangular matrix with blocks of one or two rows."""
    a, below = jnp.diagonal(H), jnp.pad(jnp.diagonal(H, -1), (0, 1))
    d, above = jnp.roll(a, -1), jnp.pad(jnp.diagonal(H, 1), (0, 1))
    square = ((a - d) / 2) ** 2 + above * below
    root = jax.lax.complex(jnp.sqrt(jnp.maximum(square, 0)), jnp.sqrt(jnp.maximum(-square, 0)))
    opens, middle = below != 0, (a + d) / 2
    second = jnp.where(jnp.roll(opens, 1), jnp.roll(middle - root, 1), a)
    return jnp.where(opens, middle + root, second)
