"""Tustin's method, which replaces s by (z − 1)/(h·(z + 1)).

The *half step* h is dt/2. With prewarping it is tan(π·f·dt)/(2π·f), which makes the response exact
at the frequency f.

A transfer function is converted factor by factor, so it may be improper, and is never multiplied
out. The new factors are polynomials in δ = z − 1. In z, the coefficients of a slow factor would be
close to whole numbers, and its roots would be lost in their last digits.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from ilcjax.core.aliases import Scalar
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import inverse, mm
from ilcjax.core.pytrees import is_traced
from ilcjax.plants.base import StateMatrices
from ilcjax.plants.rational import Parallel, Polynomial, Ratio, Rational, expanded
from ilcjax.plants.sampling import with_early_input

_Z_PLUS_ONE: Polynomial = [2.0, 1.0]  # in δ


def half_step(dt: float | None, prewarp: Scalar | None) -> Scalar:
    """h. It is NaN for a traced frequency that is out of range, which makes the sample invalid."""
    dt = dt or 1.0
    if prewarp is None:
        return dt / 2
    cycles = prewarp * dt
    usable = (cycles >= 0) & (cycles < 0.5)
    xp: ModuleType = jnp if is_traced(prewarp) else np
    if xp is np and not usable:
        cause = f"must lie between 0 and the Nyquist frequency, {0.5 / dt:g}, but is {prewarp:g}"
        raise InputError(cause, "prewarp")
    step: Scalar = xp.where(usable, dt / 2 * xp.sinc(cycles) / xp.cos(np.pi * cycles), np.nan)
    return step


def of_matrices(matrices: StateMatrices, h: Scalar) -> StateMatrices:
    """By the trapezoidal rule: (I − hA)·x(n+1) = (I + hA)·x(n) + hB·(u(n) + u(n+1))."""
    A, B, C, D = (jnp.asarray(matrix) for matrix in matrices)
    step, unit = jnp.asarray(h, A.dtype), jnp.eye(A.shape[-1], dtype=A.dtype)
    solve = inverse(unit - step * A)
    half = mm(solve, step * B)
    return with_early_input((2 * solve - unit, 2 * half, C, D), half)


def of_rational(function: Rational, h: Scalar) -> Rational:
    """A function of s as a proper one of δ = z − 1, with the same sums and products."""
    if isinstance(function, Parallel):
        return type(function)(of_rational(function.first, h), of_rational(function.second, h))
    ratio = function.ratio()
    # Each factor leaves a power of z + 1 behind, and all but the excess of them cancel.
    return Ratio(
        [_substituted(factor, h) for factor in ratio.numerator] + [_Z_PLUS_ONE] * ratio.excess,
        [_substituted(factor, h) for factor in ratio.denominator] + [_Z_PLUS_ONE] * -ratio.excess,
    )


def _substituted(factor: Polynomial, h: Scalar) -> Polynomial:
    """(z + 1)ⁿ·p(s) in powers of δ, for a polynomial p of degree n."""
    order = len(factor) - 1
    total: Polynomial = [0.0] * (order + 1)
    for power, coefficient in enumerate(factor):
        term = expanded([[coefficient / h**power], *[_Z_PLUS_ONE] * (order - power)])
        total[power:] = [old + new for old, new in zip(total[power:], term)]
    return total
