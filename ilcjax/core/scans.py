"""Loops along a trial that suit the device.

On a GPU each turn of a loop starts at least one kernel, and takes the state through memory. Steps
that are written out one after another share a kernel, and the state stays in its registers. That
works only for *fusible* steps: elementwise arithmetic, with each number a variable of its own.
"""

from collections.abc import Callable
from typing import TypeVar

import jax

from ilcjax.core.aliases import PyTree
from ilcjax.core.matrices import on_cpu

Carry = TypeVar("Carry")
Output = TypeVar("Output")

FUSED_STEPS = 25  # more would save few launches, and the time to compile grows with them


def scan_steps(
    step: Callable[..., tuple[Carry, Output]],
    carry: Carry,
    inputs: PyTree,
    length: int,
    fused: int = FUSED_STEPS,
    reverse: bool = False,
) -> tuple[Carry, Output]:
    """`lax.scan`, with up to `fused` steps in each turn on a GPU."""
    # The steps that are left over would be compiled again, so a divisor of the length is best.
    unroll = min(range(fused, fused // 2, -1), key=lambda count: length % count, default=1)
    return jax.lax.scan(step, carry, inputs, length, reverse, 1 if on_cpu() else unroll)
