"""The laws of Li, Ho and Chow, from two-dimensional system theory."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from ilcjax import operators
from ilcjax.core.aliases import CheckedSetting, Limits, Setting
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import mm
from ilcjax.core.pytrees import pytree
from ilcjax.core.scans import time_scan
from ilcjax.core.schedules import as_setting
from ilcjax.core.status import fault_unless_finite
from ilcjax.laws.base import Context, Law, Rule, Trial
from ilcjax.laws.first_markov import right_inverse
from ilcjax.laws.settings import Bounds, as_limits, gain_matrix, limit_signals
from ilcjax.operators import Causal, Operator


@pytree
class MarkovInverse(Law):
    """One of `gain` and `phi` is None."""

    gain: CheckedSetting | None
    phi: CheckedSetting | None

    def init(self, context: Context) -> Rule:
        G = context.model.G
        horizon, outputs, _ = G.shape
        if self.phi is None:
            assert self.gain is not None
            share = gain_matrix(self.gain, "gain", outputs, outputs, G)
        else:
            phi = gain_matrix(self.phi, "phi", outputs, outputs, G)
            share = jnp.broadcast_to(jnp.eye(outputs, dtype=G.dtype), phi.shape) - phi
        inverse, fault = right_inverse(G)
        return Rule(
            operators.gain(mm(inverse, share), horizon), fault.otherwise(fault_unless_finite(share))
        )


def markov_inverse(
    gain: Setting | None = None, *, phi: Setting | None = None, input_limits: Limits | None = None
) -> Law:
    """A gain designed from the model's first Markov parameter: `u⁺(n) = u(n) + K(n)·e[n]`.

    K is (CB)⁺·gain or (CB)⁺(I − phi), where (CB)⁺ is the right inverse of the model's C(n+1)·B(n).
    That must have full row rank at every step, or the status is `rank-deficient`. With an exact
    model, the diagonal blocks of the error map are I − gain, or phi. Give one of the two.

    Args:
        gain: The share of each step's error to remove: a gain of shape outputs × outputs.
        phi: The share to leave, of the same shape.
        input_limits: The pair (low, high) to which the new input is clipped.

    Returns:
        The law, for a `Problem`.

    References:
        Li, Ho and Chow, *Iterative learning control for linear time-variant discrete systems
        based on 2-D system theory* (2005), law (31).
    """
    if (gain is None) == (phi is None):
        raise InputError("give either gain or phi", "gain")
    settings = {"gain": gain, "phi": phi}
    shares = [None if value is None else as_setting(value, key) for key, value in settings.items()]
    return MarkovInverse(as_limits(input_limits), *shares)


@pytree
class StateFeedbackRule(Rule):
    """Feeds back how the state differs from the last trial's, while the next trial runs.

    That difference obeys the true plant's equations. So L is the plant itself under the feedback
    K1, driven by K2·e.

    Attributes:
        plant: The plant, whose state is fed back.
        bounds: The limits on the input, if there are any.
    """

    _: KW_ONLY
    plant: Causal
    bounds: Bounds | None

    @property
    def needs_states(self) -> bool:
        return True

    @property
    def adds_learned_error(self) -> bool:
        return self.bounds is None

    def update(self, trial: Trial) -> Array:
        if self.bounds is None:
            return super().update(trial)
        # Each sample is clipped before it moves the state, on which the later samples depend.
        L = self.L.state_space()
        assert L

        def step(moved: Array, *current: Array) -> tuple[Array, Array]:
            A, B, K1, K2, u, e, low, high = current
            following = jnp.clip(u + mm(K1, moved) + mm(K2, e), low, high)
            return mm(A, moved) + mm(B, following - u), following[:, 0]

        signals = (signal[:, :, None] for signal in (trial.u, trial.e, *self.bounds))
        matrices = (self.plant.A, self.plant.B, L.C, L.D, *signals)
        return time_scan(step, jnp.zeros((L.order, 1), trial.u.dtype), matrices, L.horizon)[1]

    def error_map(self, G: Operator) -> Operator:
        # G and L have the same state, so I − G·L needs it only once. As a product it would be
        # there twice, and the two copies would cancel only to within round-off.
        plant, L = G.state_space(), self.L.state_space()
        assert plant and L
        direct = mm(plant.D, L.D)
        unit = jnp.broadcast_to(jnp.eye(G.shape[1], dtype=G.dtype), direct.shape)
        return Causal(L.A, L.B, -(plant.C + mm(plant.D, L.C)), unit - direct, L.horizon)


@pytree
class TwoD(Law):
    """With no gains of its own, it takes the deadbeat ones."""

    K1: CheckedSetting | None
    K2: CheckedSetting | None

    @property
    def is_model_based(self) -> bool:
        return self.K1 is None

    def init(self, context: Context) -> Rule:
        plant, model = context.plant.G.state_space(), context.model.G.state_space()
        if not (plant and model and context.plant.linear):
            cause = "this law needs a linear state-space plant, judged at its relative degree"
            raise InputError(cause, "type")
        horizon, outputs, inputs = plant.shape
        if self.K1 is None or self.K2 is None:
            if model.order != plant.order:
                cause = f"needs a model with the plant's {plant.order} states, not {model.order}"
                raise InputError(cause, "type")
            K2, fault = right_inverse(model)
            K1 = -mm(K2, model.C)  # the lifted model's C is the paper's CA
        else:
            K1 = gain_matrix(self.K1, "K1", inputs, plant.order, plant)
            K2 = gain_matrix(self.K2, "K2", inputs, outputs, plant)
            fault = fault_unless_finite(K1, K2)
        L = Causal(plant.A + mm(plant.B, K1), mm(plant.B, K2), K1, K2, horizon)
        bounds = None
        if self.input_limits is not None:
            bounds = limit_signals(self.input_limits, "input_limits", horizon, inputs, plant.dtype)
        return StateFeedbackRule(L, fault, plant=plant, bounds=bounds)


def two_d(K1: Setting, K2: Setting, *, input_limits: Limits | None = None) -> Law:
    """Learning with state feedback: `u⁺(n) = u(n) + K1·(x⁺(n) − x(n)) + K2·e[n]`.

    x and x⁺ are the plant's states in this trial and in the next, and both are measured. So
    `next_input`, which has only inputs and outputs, cannot step this law. The plant must be linear,
    have a state-space form, and be judged at its relative degree.

    Args:
        K1: The gain on the change of state, of shape inputs × states.
        K2: The gain on the error, of shape inputs × outputs.
        input_limits: The pair (low, high) to which each sample of the new input is clipped. x⁺ is
            the state under that clipped input. A Q-filter acts on the whole input afterwards.

    Returns:
        The law, for a `Problem`.

    References:
        Li, Ho and Chow, *Iterative learning control for linear time-variant discrete systems
        based on 2-D system theory* (2005), law (23).
    """
    limits = as_limits(input_limits)
    return TwoD(limits, as_setting(K1, "K1"), as_setting(K2, "K2"))


def deadbeat(*, input_limits: Limits | None = None) -> Law:
    """The `two_d` law with K2 = (CB)⁺ and K1 = −K2·CA, both from the model.

    With an exact model the error is zero after one update. The model must have the same states as
    the plant, and its CB must have full row rank at every step.

    Args:
        input_limits: As for `two_d`.

    Returns:
        The law, for a `Problem`.

    References:
        Li, Ho and Chow, *Iterative learning control for linear time-variant discrete systems
        based on 2-D system theory* (2005), Algorithm 1.
    """
    return TwoD(as_limits(input_limits), None, None)
