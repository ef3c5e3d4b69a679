"""The zero-phase-error tracking controller (ZPETC) as a learning filter.

Write the model as G(z) = k·B(z)·Π(z − cancelled zero)/Π(z − pole), where B has the m zeros that
are kept. Then L·G = B(z)·B(1/z)/B(1)² for

    L(z) = constant · Π(z − pole)/(zᵐ·Π(z − cancelled zero)) · Π(1 − kept zero·z)/(1 − kept zero).

The first ratio is causal and stable. The last product looks m samples ahead, and is 1 at z = 1.
A zero at infinity, which is a delay, counts as kept: its factor is z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax import operators
from ilcjax.core.aliases import CheckedSetting, Limits, NumericArray, Scalar, Setting
from ilcjax.core.checks import as_scalar
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import eigenvalues, mm
from ilcjax.core.pytrees import is_traced, pytree
from ilcjax.core.schedules import as_setting
from ilcjax.laws.base import Context, Law, Rule
from ilcjax.laws.inversion import designer, inverting_rule, miss, probes
from ilcjax.laws.settings import as_limits
from ilcjax.operators import Causal, Convolution, Operator
from ilcjax.operators.causal import series
from ilcjax.operators.pencil import Zeros, proper, zeros_of
from ilcjax.operators.sections import from_roots


@pytree
class Zpetc(Law):
    gain: CheckedSetting
    min_damping: NumericArray

    @property
    def factorises_model(self) -> bool:
        return True

    def init(self, context: Context) -> Rule:
        _, outputs, inputs = context.model.G.shape
        if (outputs, inputs) != (1, 1):
            raise InputError(
                f'"zpetc" needs one input and one output, not {inputs} and {outputs}; '
                'use "stable-inverse" or "norm-optimal"',
                "type",
            )
        return inverting_rule(context, self.gain, _design, self.min_damping)


def zpetc(
    gain: Setting = 1.0, *, min_damping: Scalar = 0.0, input_limits: Limits | None = None
) -> Law:
    """Zero-phase-error tracking: u⁺ = u + L·e, with L(z)·G(z) = gain·|B(z)|²/B(1)².

    L cancels the model's poles, and its zeros inside the unit circle. B holds the other zeros,
    those outside the circle or on it, and L looks one sample ahead for each. A zero at z = 1, from
    a controller's integrator, is cancelled too, since B(1) would be 0.

    A lightly damped zero just inside the circle is cancelled like any other, so L rings at its
    frequency. `min_damping` moves such zeros to B. That suits those near −1, which sampling makes.
    For one at a low frequency B(1) is small and L·G far above the gain, so use a Q-filter instead.

    The model must have one channel, and be linear and time-invariant, with at most 512 states or
    taps. The law has a derivative with respect to its gain, but not to the model.

    Args:
        gain: The share of the correction to apply at low frequencies.
        min_damping: Zeros with a damping ratio −ln|z|/|ln z| below this are not cancelled. It is at
            least 0 and below 1. A zero at −0.9 has 0.034.
        input_limits: The pair (low, high) to which the new input is clipped.

    Returns:
        The law, for a `Problem`.

    Examples:
        The zero at −1 cannot be cancelled, so a pulse comes out smoothed, but not delayed:

        >>> import ilcjax as ilc
        >>> plant = ilc.transfer_function([1, 1], [1, 0])
        >>> law, pulse = ilc.laws.zpetc(), [0, 0, 4, 0, 0]
        >>> trials = ilc.simulate(ilc.Problem(plant, law, horizon=5, reference=pulse, trials=1))
        >>> [round(y, 2) for y in trials.outputs[1, 1:4, 0].tolist()]
        [1.0, 2.0, 1.0]
    """
    damping = as_scalar(min_damping, "min_damping")
    if not is_traced(damping) and not 0 <= damping < 1:
        raise InputError(f"must be at least 0 and below 1, not {damping}", "min_damping")
    return Zpetc(as_limits(input_limits), as_setting(gain, "gain"), damping)


class _Filter(NamedTuple):
    """A causal part, plus the factors of z, z², … in `ahead`. Those past `lead` are zero."""

    causal: Causal
    ahead: Array
    lead: Array

    @property
    def looks_ahead(self) -> Array:
        return self.lead > 0

    def operator(self) -> Operator:
        if not len(self.ahead):
            return self.causal
        taps = self.ahead[::-1, None, None]
        return self.causal + operators.toeplitz(taps, len(taps), self.causal.horizon)

    def trimmed(self) -> Operator:
        return self._replace(ahead=self.ahead[: int(self.lead)]).operator()


@designer
def _design(G: Operator, min_damping: Array) -> tuple[_Filter, Array]:
    system, horizon = proper(G), G.shape[0]
    A, order = system.matrices[0], len(system.matrices[0])
    zeros, kept = _classified(zeros_of(system), min_damping)

    def preview(z: Array) -> Array:
        factors = (1 - zeros[None] * z[:, None]) / (1 - zeros[None])
        return jnp.where(kept[None], factors, 1).prod(1)

    # Its coefficients come from its values round the circle: multiplying out would lose digits.
    circle = jnp.asarray(np.exp(2j * np.pi * np.arange(order + 1) / (order + 1)), zeros.dtype)
    taps = jnp.fft.fft(preview(circle)).real / (order + 1)
    taps = jnp.where(jnp.arange(order + 1) <= kept.sum(), taps, 0)
    poles = 1 + eigenvalues(A - jnp.eye(order, dtype=A.dtype))
    matrices = from_roots(poles, jnp.where(kept, 0, zeros))
    if system.lead:
        delay = jnp.zeros((system.lead + 1, 1, 1), A.dtype).at[-1].set(1)
        matrices = series(matrices, Convolution(delay, 0, horizon).shift_register().matrices)
    causal, ahead = _times_polynomial(Causal(*matrices, horizon), taps)
    lead = jnp.maximum(kept.sum() - system.lead, 0)

    z = probes(G)
    wanted, model = jnp.abs(preview(z)) ** 2, G.response(z)
    unscaled = _Filter(causal, ahead, lead).operator().response(z)
    constant = jnp.median((wanted / (unscaled * model)[:, 0, 0]).real)
    found = _Filter(causal.scaled(constant), constant * ahead, lead)
    return found, miss(constant * unscaled, model, wanted)


def _classified(zeros: Zeros, min_damping: Array) -> tuple[Array, Array]:
    """The zeros, with an integrator's exactly at 1, and which of them are kept in B."""
    values, sizes = zeros.values, jnp.abs(zeros.values)
    at_one = jnp.abs(values - 1) <= zeros.slack
    rings = -jnp.log(sizes) < min_damping * jnp.abs(jnp.log(values))
    kept = ((sizes >= 1 - zeros.slack) | rings) & ~at_one
    return jnp.where(at_one & (sizes >= 1 - zeros.errors), 1, values), kept


def _times_polynomial(system: Causal, taps: Array) -> tuple[Causal, Array]:
    """The system times Σ taps[k]·zᵏ: its causal part, and the factors of z, z², …

    This is Horner's rule, with z·(A, B, C, D) = D·z + (A, B, C·A, C·B).
    """
    A, B, C, D = system.matrices

    def step(total: tuple[Array, Array], tap: Array) -> tuple[tuple[Array, Array], Array]:
        row, direct = total
        return (mm(row, A) + tap * C, mm(row, B) + tap * D), direct[0, 0]

    start = taps[-1] * C, taps[-1] * D
    (row, direct), ahead = jax.lax.scan(step, start, taps[:-1], reverse=True)
    return Causal(A, B, row, direct, system.horizon), ahead
