"""Loops along a trial that suit the device.

On a GPU each turn of a loop starts at least one kernel, and takes the state through memory. Steps
that are written out one after another share a kernel, and the state stays in its registers. That
works only for *fusible* steps: elementwise arithmetic, with each number a variable of its own.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax

from ilcjax.core.aliases import NumericArray, PyTree
from ilcjax.core.placement import on_cpu

Carry = TypeVar("Carry")
Output = TypeVar("Output")

# In one turn. More would save few launches, and the time to compile grows with them.
_MOST_STEPS, _MOST_PRODUCTS = 40, 500
_MATRIX_STEPS = 8  # these do not fuse, but they do share the loop's own kernels


def scan_steps(
    step: Callable[..., tuple[Carry, Output]],
    carry: Carry,
    inputs: PyTree,
    length: int,
    products: int | None,
    reverse: bool = False,
) -> tuple[Carry, Output]:
    """`lax.scan`. `products` counts a step's multiplications, or is None if it is not fusible."""
    most = min(_MOST_PRODUCTS // products, _MOST_STEPS) if products else 1
    return jax.lax.scan(step, carry, inputs, length, reverse, _steps_in_a_turn(most, length))


def _steps_in_a_turn(most: int, length: int) -> int:
    """The steps that are left over are compiled again, so a divisor of the length is best."""
    counts = () if on_cpu() else range(most, most // 2, -1)
    return min(counts, key=lambda count: length % count, default=1)


def time_scan(
    step: Callable[..., tuple[Carry, Output]],
    carry: Carry,
    matrices: Sequence[NumericArray],
    horizon: int,
    reverse: bool = False,
) -> tuple[Carry, Output]:
    """Run `carry, output = step(carry, *matrices)` for each time step, as `lax.scan` does.

    A matrix with three axes is indexed by time, and one with two is the same at every step.
    The result is the last carry, and the outputs stacked in order of time.
    """
    varying = [matrix if matrix.ndim == 3 else None for matrix in matrices]

    def body(state: Carry, current: Sequence[NumericArray | None]) -> tuple[Carry, Output]:
        return step(state, *(old if new is None else new for new, old in zip(current, matrices)))

    return jax.lax.scan(
        body, carry, varying, horizon, reverse, _steps_in_a_turn(_MATRIX_STEPS, horizon)
    )
