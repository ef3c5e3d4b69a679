"""Turning a continuous system into a discrete one: the zero-order hold, and Tustin's method.

Both are defined as in SciPy's documentation of `scipy.signal.cont2discrete` ("zoh" and "bilinear").
The transfer functions are the same, but our Tustin form has other state coordinates.

**The zero-order hold.** The discrete A and B are the top rows of exp(X), where

    X = [[A, B], [0, 0]]·dt.

The exponential is found by scaling and squaring: exp(X) = exp(X/2ˢ)^(2ˢ), with s so large that a
short Taylor series gives exp(X/2ˢ) to working precision. We square F = exp(X/2ˢ) − I, by
F ← 2F + F², and not the exponential itself, in which a tiny X/2ˢ would be lost beside I. Too large
an s then costs no accuracy, so s can be generous and the states' units do not matter.
`jax.scipy.linalg.expm` is not used, as it gives NaN for a resonance written with ω² in A.

**Tustin's method**, the bilinear transform, replaces the Laplace variable by (z − 1)/(h·(z + 1)).
The *half step* h is dt/2. With prewarping it is tan(π·f·dt)/(2π·f), which makes the response exact
at the frequency f.

A transfer function is converted factor by factor, so it may be improper, and is never multiplied
out. The new factors are polynomials in δ = z − 1. In z, the coefficients of a slow factor would be
close to whole numbers, and its roots would be lost in their last digits.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core.aliases import Scalar, StateMatrices
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import block, inverse, mm
from ilcjax.core.pytrees import is_traced
from ilcjax.plants.rational import Parallel, Polynomial, Ratio, Rational, expanded

# The halvings bring ‖A·dt‖∞ to below 2⁻⁵. The Taylor series' relative error is then about
# (2⁻⁵)⁸/9! = 2.5e-18, which is below the round-off of a double.
_SPARE_HALVINGS = 6  # less one, as the count is rounded down
_TAYLOR_TERMS = 8
# This many serve ‖A·dt‖∞ up to 5e5, so the samples of a batch nearly always take the same number.
_LEAST_HALVINGS = 24

_Z_PLUS_ONE: Polynomial = [2.0, 1.0]  # in δ

# Being jitted, `zero_order_hold` is one call with this name in a traced program. The proof in
# `engine/affinity.py` looks for that call, and reasons from the power series in its place.
HOLD_NAME = "zero_order_hold"


@jax.jit
def zero_order_hold(A: Array, B: Array, dt: Array | float) -> tuple[Array, Array]:
    """Sample dx/dt = A·x + B·u, where u is held constant over each step.

    Args:
        A: The continuous state matrix, or a stack of them.
        B: The continuous input matrix, or a stack of them.
        dt: The length of a step.

    Returns:
        The discrete A and B.
    """
    order, change = A.shape[-1], _expm1(block([[A, B]]) * dt)
    return change[..., :order] + jnp.eye(order, dtype=change.dtype), change[..., order:]


def with_early_input(matrices: StateMatrices, early: Array) -> StateMatrices:
    """The discrete system in which part of the next input already acts during a step:

        x(n+1) = A·x(n) + (B − early)·u(n) + early·u(n+1).

    It needs no more states, as x(n) − early·u(n) serves in place of x(n). If `early` varies, that
    is x(n) − early(n−1)·u(n).

    Args:
        matrices: The discrete A, B, C and D.
        early: The part of B that acts on the next input. It may vary along the trial.

    Returns:
        The A, B, C and D for that new state.
    """
    A, B, C, D = matrices
    before = early if early.ndim == 2 else jnp.concatenate([early[:1], early[:-1]])
    return A, B - early + mm(A, before), C, D + mm(C, before)


@jax.custom_jvp
def _expm1(step: Array) -> Array:
    """The top rows of exp(X) − I, which are the sampled [A − I, B], from those of X."""
    size = jnp.abs(step[..., : step.shape[-2]]).sum(-1).max()
    needed = jnp.nan_to_num(jnp.log2(size) + _SPARE_HALVINGS)
    halvings = jnp.clip(needed, _LEAST_HALVINGS, _most_halvings(step))
    return _by_squaring(step, halvings.astype(int))


@_expm1.defjvp
def _expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate with the most halvings, since reverse mode needs a loop of fixed length."""
    return jax.jvp(lambda step: _by_squaring(step, _most_halvings(step)), primals, tangents)


def _most_halvings(step: Array) -> int:
    """Keeps X/2ˢ far from underflow. It serves ‖A·dt‖∞ up to 4e22, or in float32 up to 1e8."""
    return 80 if step.dtype == jnp.float64 else 32


def _by_squaring(step: Array, halvings: Array | int) -> Array:
    """`_expm1` with this many halvings. The series is summed by Horner's rule."""
    order, X = step.shape[-2], step * jnp.ldexp(jnp.ones((), step.dtype), -halvings)

    def add_term(k: Array, total: Array) -> Array:
        return X + mm(X[..., :order], total) / (_TAYLOR_TERMS - k).astype(X.dtype)

    def square(_: Array, change: Array) -> Array:
        return 2 * change + mm(change[..., :order], change)

    change = jax.lax.fori_loop(0, _TAYLOR_TERMS - 1, add_term, X)
    return jax.lax.fori_loop(0, halvings, square, change)


def half_step(dt: float | None, prewarp: Scalar | None) -> Scalar:
    """The h of Tustin's method.

    Args:
        dt: The sampling time. None means 1.
        prewarp: The frequency at which the response is to be exact, if any.

    Returns:
        h. It is NaN for a traced frequency that is out of range, which makes the sample invalid.

    Raises:
        InputError: If a frequency that is not traced is out of range.
    """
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
    """Tustin's method for a state-space system, where it is the trapezoidal rule:

        (I − hA)·x(n+1) = (I + hA)·x(n) + hB·(u(n) + u(n+1)).

    Args:
        matrices: The continuous A, B, C and D.
        h: The half step.

    Returns:
        The discrete A, B, C and D.
    """
    A, B, C, D = (jnp.asarray(matrix) for matrix in matrices)
    step, unit = jnp.asarray(h, A.dtype), jnp.eye(A.shape[-1], dtype=A.dtype)
    solve = inverse(unit - step * A)
    half = mm(solve, step * B)
    return with_early_input((2 * solve - unit, 2 * half, C, D), half)


def of_rational(function: Rational, h: Scalar) -> Rational:
    """Tustin's method for a transfer function.

    Args:
        function: A function of s, which may be improper.
        h: The half step.

    Returns:
        A proper function of δ = z − 1, made of the same sums and products.
    """
    if isinstance(function, Parallel):
        return type(function)(of_rational(function.first, h), of_rational(function.second, h))
    ratio = function.ratio()
    # Clearing the fractions of all factors leaves (z + 1) to the power of the relative degree.
    numerator = [_substituted(factor, h) for factor in ratio.numerator]
    denominator = [_substituted(factor, h) for factor in ratio.denominator]
    shorter = numerator if ratio.excess > 0 else denominator
    shorter.extend([_Z_PLUS_ONE] * abs(ratio.excess))
    return Ratio(numerator, denominator)


def _substituted(factor: Polynomial, h: Scalar) -> Polynomial:
    """(z + 1)ⁿ·p(s) in powers of δ, for a polynomial p of degree n."""
    order = len(factor) - 1
    total: Polynomial = [0.0] * (order + 1)
    for power, coefficient in enumerate(factor):
        term = expanded([[coefficient / h**power], *[_Z_PLUS_ONE] * (order - power)])
        total[power:] = [old + new for old, new in zip(total[power:], term)]
    return total
