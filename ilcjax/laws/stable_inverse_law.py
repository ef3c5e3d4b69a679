"""Learning with the model's bounded inverse, whose unstable part runs backwards in time."""

import jax.numpy as jnp
from jax import Array

from ilcjax.core.aliases import CheckedSetting, Limits, Setting
from ilcjax.core.errors import InputError
from ilcjax.core.pytrees import pytree
from ilcjax.core.schedules import as_setting
from ilcjax.laws.base import Context, Law, Rule
from ilcjax.laws.inversion import designer, inverting_rule, miss, probes
from ilcjax.laws.settings import as_limits
from ilcjax.operators import Operator
from ilcjax.operators.two_sided import TwoSided, two_sided_inverse


@pytree
class StableInverse(Law):
    gain: CheckedSetting

    @property
    def factorises_model(self) -> bool:
        return True

    def init(self, context: Context) -> Rule:
        _, outputs, inputs = context.model.G.shape
        if outputs != inputs:
            raise InputError(
                f'"stable-inverse" needs as many inputs as outputs, not {inputs} and {outputs}; '
                'use "norm-optimal"',
                "type",
            )
        return inverting_rule(context, self.gain, _design)


def stable_inverse(gain: Setting = 1.0, *, input_limits: Limits | None = None) -> Law:
    """Stable inversion: u⁺ = u + L·e, with L(z)·G(z) = gain on the unit circle.

    The model's zeros outside the circle would make its causal inverse explode. Their part of L
    runs backwards in time instead, so the input starts to move before the error does. Leave the
    reference at rest for that long at the trial's start. L is the endless inverse, applied to an
    error that is zero outside the trial.

    Zeros on the circle are inverted forwards in time. One at z = 1, from a controller's integrator,
    makes L integrate. Any other, such as a sampled mass's at −1, makes L ring without decay, and
    needs a Q-filter or `zpetc`.

    The model must be square, linear and time-invariant, with at most 512 states or taps. If it is
    singular, the status is `not-invertible`. The law has a derivative with respect to its gain, but
    not to the model.

    Args:
        gain: The share of the correction to apply: a scalar, or a gain of shape inputs × inputs.
        input_limits: The pair (low, high) to which the new input is clipped.

    Returns:
        The law, for a `Problem`.

    Examples:
        The zero is at 2, and the input that makes a pulse at n = 3 builds up before it:

        >>> import ilcjax as ilc
        >>> plant = ilc.transfer_function([1, -2], [1, 0])
        >>> law, pulse = ilc.laws.stable_inverse(), [0, 0, 0, 8, 0]
        >>> trials = ilc.simulate(ilc.Problem(plant, law, horizon=5, reference=pulse, trials=1))
        >>> [round(u, 2) for u in trials.inputs[1, :3, 0].tolist()]
        [-1.0, -2.0, -4.0]
    """
    return StableInverse(as_limits(input_limits), as_setting(gain, "gain"))


@designer
def _design(G: Operator) -> tuple[TwoSided, Array]:
    found, z = two_sided_inverse(G), probes(G)
    return found, miss(found.operator().response(z), G.response(z), jnp.ones_like(z))
