"""The iteration map over an error band, and the columns that bound it.

The law stays as it was designed, so for a plant G + δG the map is

    M − Q·L·δG   on the input,      M − δG·L   on the error,

with δG = X·W·Δ·(I − E·W·Δ)⁻¹·Y as in `plants/uncertainty.py`. That has the form which
`analysis/robust.py` bounds. The bound does not know that Δ is time-invariant, and is loose if the
operators on Δ's two sides peak at different frequencies. So wherever they commute with Δ, as causal
systems of one channel do, they are gathered on one side.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis.frequency.peak import highest_gain, largest_gains
from ilcjax.analysis.norm import methods
from ilcjax.analysis.norm.base import NormMethod
from ilcjax.analysis.robust import UncertainMap, robust_norm, tangent_bound, worst_gains
from ilcjax.core.batching import in_groups
from ilcjax.core.errors import InputError
from ilcjax.core.status import LOOP_FAULTS
from ilcjax.metrics import frequency_response
from ilcjax.operators import Causal, Operator, gain, lead
from ilcjax.operators.algebra import Matrices, stateless
from ilcjax.operators.longer import padded
from ilcjax.plants.uncertainty import Band
from ilcjax.problem.lifting import LiftedProblem


def robust_norm2(
    lifted: LiftedProblem, choose: Callable[[Operator], NormMethod] = methods.choose
) -> Array:
    """A proven upper bound on ‖M‖₂ over the band, or NaN if it could not be confirmed."""
    band = lifted.band
    assert band is not None
    M = uncertain_map(lifted, band, band.weight.stand_in)
    # Each sample takes its own number of rounds.
    group = choose(M.K).group_size(M.K) if M.K.causal else 1
    bound = in_groups(lambda one: robust_norm(one, choose), group)(M)
    return _unless_unstable(lifted, band, bound)


def differentiable_robust_norm2(lifted: LiftedProblem) -> Array:
    """A function with the gradient of `robust_norm2`. Its value is close, but proves nothing."""
    band = lifted.band
    assert band is not None
    return tangent_bound(uncertain_map(lifted, band, band.weight.stand_in), methods.choose)


def has_convex_bound(lifted: LiftedProblem) -> bool:
    """Whether `robust_norm2` is a norm of the map's blocks. Only the problem's shapes are read."""

    def of(lifted: LiftedProblem) -> UncertainMap:
        assert lifted.band is not None
        return uncertain_map(lifted, lifted.band, lifted.band.weight.stand_in)

    M = jax.eval_shape(of, lifted)
    return bool(M.is_one_norm and not M.takes_filters)


def robust_frequency_bound(lifted: LiftedProblem) -> Array:
    """The peak over frequency of the map's largest gain on any plant of the band."""
    band = lifted.band
    if band is None:
        return frequency_response.peak(lifted)[0]
    M = unweighted_map(lifted, band)
    if not M.K.constant:
        raise InputError("robust_frequency_bound needs a time-invariant law and filter")

    def worst(responses: Array, omega: Array) -> Array:
        return worst_gains(M, responses, band.weight.size(omega))

    return _unless_unstable(lifted, band, highest_gain(M.K, worst, band.weight.angles)[0])


def unweighted_map(lifted: LiftedProblem, band: Band) -> UncertainMap:
    """The uncertain map with W = 1. At one frequency, |W| itself then serves as the size of Δ."""
    return uncertain_map(lifted, band, stateless(jnp.ones((1, 1), lifted.plant.G.dtype)))


def _unless_unstable(lifted: LiftedProblem, band: Band, bound: Array) -> Array:
    """The bound, or infinity unless the small-gain theorem keeps the loop stable on the band."""
    is_stable = ~jnp.isin(lifted.fault.code, np.array(LOOP_FAULTS))
    if band.feedback is not None:

        def loop_gain(responses: Array, omega: Array) -> Array:
            return largest_gains(responses) * band.weight.size(omega)

        is_stable &= highest_gain(band.feedback, loop_gain, band.weight.angles)[0] < 1
    return jnp.where(is_stable, bound, jnp.inf)


def uncertain_map(lifted: LiftedProblem, band: Band, weight: Matrices) -> UncertainMap:
    """The map of the problem's domain with Δ taken out, and with this system as W."""
    G, rule = lifted.plant.G, lifted.rule
    (trial, outputs, inputs), dtype = G.shape, G.dtype
    horizon = trial + band.extra
    X, Y, E = band.to_output, band.from_input, band.feedback
    errors = outputs if X is None else X.shape[2]  # the channels of Δ's output
    L, advance = padded(rule.L, horizon), lead(band.extra, outputs, horizon, dtype)
    is_scalar, is_steep = outputs == inputs == 1, band.weight.is_table

    def W(channels: int) -> Operator:
        unit = jnp.eye(channels, dtype=dtype)
        A, B, C, D = (jnp.kron(unit, matrix) for matrix in weight)
        return Causal(A, B, C, D, horizon)

    def parts(first: int, second: int, stack: bool = False) -> list[Operator]:
        """The gains that pick each part of a stacked signal, or else put it in its place."""
        rows = jnp.split(jnp.eye(first + second, dtype=dtype), [first])
        return [gain(part.T if stack else part, horizon) for part in rows]

    def beside_W(channels: int, uncertain: int) -> Operator:
        """The identity on the map's own channels, and W on those of Δ."""
        (u, w), (y, z) = parts(channels, uncertain), parts(channels, uncertain, stack=True)
        return y @ u + z @ W(uncertain) @ w

    # The work goes with the square of the number of states, so no system is held twice if that can
    # be avoided. Where the band scales the plant, X is G, and in a loop Y is I + E.
    if lifted.domain == "input":
        (u, w), (y, z) = parts(inputs, errors), parts(inputs, inputs, stack=True)
        Q = lifted.Q and padded(lifted.Q, horizon)
        if not band.scales_plant or rule.has_leakage:
            injected = _product(L, advance, X, Y if is_scalar else None, w)
            K = _product(Q, padded(rule.input_map(G), horizon) @ u - injected)
            if E is not None:
                K = y @ K + z @ (_product(None if is_scalar else Y, u) + E @ w)
        elif E is None:
            K = _product(Q, u - L @ (G @ (u + w)))
        else:
            # The signal that goes round the loop, once, is carried as a third beside u and w.
            (both, echo), (keep, add) = (parts(2 * inputs, inputs, s) for s in (False, True))
            looped = keep + add @ E @ (w if is_scalar else u + w)
            driven = (u + w) @ both + echo if is_scalar else (u + w) @ both
            K = (y @ _product(Q, u @ both - L @ (G @ driven)) + z @ (u @ both + echo)) @ looped
        return UncertainMap(K @ beside_W(inputs, errors), inputs, has_steep_weight=is_steep)

    (u, w), (y, z) = parts(outputs, errors), parts(outputs, inputs, stack=True)
    A = y @ padded(rule.error_map(G), horizon)
    if not (is_scalar or X is None):
        if band.scales_plant:
            # The change of the plant's input, −L·u, is carried as a third signal.
            (both, change), (keep, add) = (parts(u.shape[2], inputs, s) for s in (False, True))
            driven = w @ both + change
            K = y @ (u @ both + G @ driven) + z @ (change if E is None else change + E @ driven)
            K = K @ (keep - add @ L @ u) @ beside_W(outputs, errors)
        else:
            weighted = y @ advance @ X if E is None else y @ advance @ X + z @ E
            K = (A - _product(z, Y, L)) @ u + weighted @ W(errors) @ w
        is_gain = Y is None and L.state_space() is not None and not L.state_count
        return UncertainMap(K, outputs, has_flat_side=is_gain)
    if not band.scales_plant:
        K = A - _product(z, Y, X, L)
        K = K if E is None else K @ u + (y @ advance + z @ E) @ w
    elif E is None:
        K = y - (y + z) @ G @ L
    else:
        # With g = G·L·u, the outputs are u + (w − g) and (I + E)·(w − g) − w.
        K = y @ u - z @ w + (y + z + z @ E) @ (w - G @ L @ u)
    return UncertainMap(beside_W(outputs, inputs) @ K, outputs, has_steep_weight=is_steep)


def _product(*factors: Operator | None) -> Operator:
    """The product from the right, where None is the identity."""
    *others, result = (factor for factor in factors if factor is not None)
    for factor in reversed(others):
        result = factor @ result
    return result
