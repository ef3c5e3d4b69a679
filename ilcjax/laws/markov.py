"""Laws that are designed around the first Markov parameter CB, the diagonal block of a causal G.

With a causal law both iteration maps are block lower triangular, so their eigenvalues are those of
their diagonal blocks. The laws here place those blocks.

`markov_inverse` is u⁺(n) = u(n) + K(n)·e[n]. The error map has the blocks I − CB·K, so
K = (CB)⁺·gain makes them I − gain.

`two_d` also feeds back the change of state between two trials, η = x⁺ − x:

    Δu(n) = K1·η(n) + K2·e[n],    η(n + 1) = A·η(n) + B·Δu(n),    η(0) = 0.

So L is the system (A + B·K1, B·K2, K1, K2), and at a shift of 1 the next error is

    e⁺[n] = −(CA + CB·K1)·η(n) + (I − CB·K2)·e[n].

`deadbeat` takes K2 = (CB)⁺ and K1 = −K2·CA, which makes both terms zero. These three are law (31),
law (23) and Algorithm 1 of Li, Ho and Chow, *Iterative learning control for linear time-variant
discrete systems based on 2-D system theory* (2005).

`singular_pd` is for a descriptor plant E·x(n + 1) = A·x(n) + B·u(n) whose output is its state:

    u⁺(n) = u(n) + gain1·e₁(n + 1) + gain2·e₂(n).

The input reaches the dynamic states x₁ after one step, and the algebraic states x₂ at once. The
lifted plant's output is aligned in that way, so here too L is one static gain K for each step. This
is law (3) of Tian, Liu, Dai and Zhang, *A PD-type iterative learning control algorithm for singular
discrete systems* (2016).
"""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from ilcjax import operators
from ilcjax.core.aliases import CheckedSetting, Limits, Setting
from ilcjax.core.batching import time_scan
from ilcjax.core.checks import as_setting
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import mm, pseudo_inverse
from ilcjax.core.pytrees import pytree
from ilcjax.core.status import Fault, Status, fault_if, fault_unless_finite
from ilcjax.laws.base import (
    Bounds,
    Context,
    Law,
    Rule,
    Trial,
    as_limits,
    as_optional_setting,
    gain_matrix,
    limit_signals,
)
from ilcjax.operators import Causal, Operator
from ilcjax.plants.descriptor import basis

# A time-varying CB counts as zero at a step where it is below this many machine epsilons of its
# peak. A factor such as sin(πt) is computed as about 1e-16·t where it should be zero.
_ZERO_IN_EPSILONS = 100


def _right_inverse(G: Operator) -> tuple[Array, Fault]:
    """Return (CB)⁺, for each step if it varies, and a fault unless CB·(CB)⁺ = I."""
    if not G.causal:
        raise InputError("this law needs the shift to equal the relative degree", "type")
    first = G.diagonal()
    inverse, full_rank = pseudo_inverse(first)
    if first.ndim == 3:
        sizes = jnp.abs(first).max((1, 2))
        full_rank &= sizes > _ZERO_IN_EPSILONS * jnp.finfo(first.dtype).eps * sizes.max()
    return inverse, _rank_fault(full_rank & (G.shape[1] <= G.shape[2]))


def _rank_fault(full_rank: Array) -> Fault:
    """Make the fault that names the first t at which C(t)B(t−1) loses rank, if there is one."""
    return fault_if(~full_rank.all(), Status.RANK_DEFICIENT, jnp.argmin(full_rank.ravel()) + 1)


@pytree
class MarkovInverse(Law):
    """The `markov_inverse` law. Exactly one of `gain` and `phi` is None."""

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
        inverse, fault = _right_inverse(G)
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
    shares = as_optional_setting(gain, "gain"), as_optional_setting(phi, "phi")
    return MarkovInverse(as_limits(input_limits), *shares)


@pytree
class StateFeedbackRule(Rule):
    """Feeds back the change of state since the last trial, while the next trial runs.

    That change obeys the true plant's equations. So L is the plant itself under the feedback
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

        def step(state_change: Array, *current: Array) -> tuple[Array, Array]:
            A, B, K1, K2, u, e, low, high = current
            next_u = jnp.clip(u + mm(K1, state_change) + mm(K2, e), low, high)
            return mm(A, state_change) + mm(B, next_u - u), next_u[:, 0]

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
    """The `two_d` law, or `deadbeat` if both gains are None."""

    K1: CheckedSetting | None
    K2: CheckedSetting | None

    @property
    def is_model_based(self) -> bool:
        return self.K1 is None

    @property
    def allows_band(self) -> bool:
        return False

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
            K2, fault = _right_inverse(model)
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


@pytree
class SingularPD(Law):
    """The `singular_pd` law. Either `gain` is None, or both `gain1` and `gain2` are."""

    gain1: CheckedSetting | None
    gain2: CheckedSetting | None
    gain: CheckedSetting | None

    @property
    def is_model_based(self) -> bool:
        return self.gain is not None

    def init(self, context: Context) -> Rule:
        model = context.model
        dynamic = model.dynamic_projector
        if dynamic is None:
            raise InputError('"singular-pd" needs a descriptor plant', "type")
        G = model.G
        horizon, order, inputs = G.shape
        if self.gain is not None:
            left_inverse, full_rank = pseudo_inverse(G.diagonal())
            K = mm(gain_matrix(self.gain, "gain", inputs, inputs, G), left_inverse)
            fault = _rank_fault(full_rank & (order >= inputs)).otherwise(fault_unless_finite(K))
            return Rule(operators.gain(K, horizon), fault)
        assert self.gain1 is not None and self.gain2 is not None
        # Shapes cannot depend on E's values, which may be traced. So E's rank is read from the
        # width of gain1, and checked against the true rank below.
        sample = jnp.asarray(self.gain1(jnp.asarray(0.0)) if callable(self.gain1) else self.gain1)
        rank = sample.shape[-1] if sample.ndim > 1 else max(sample.size // inputs, 1)
        if rank >= order:
            raise InputError(f"has {rank} columns, but needs one per dynamic state", "gain1")
        algebraic = jnp.eye(order, dtype=G.dtype) - dynamic
        K = mm(gain_matrix(self.gain1, "gain1", inputs, rank, G), basis(dynamic, rank))
        gain2 = gain_matrix(self.gain2, "gain2", inputs, order - rank, G)
        K = K + mm(gain2, basis(algebraic, order - rank))
        true_rank = jnp.round(jnp.trace(dynamic)).astype(int)
        fault = fault_if(true_rank != rank, Status.GAIN_SHAPE, true_rank).otherwise(
            fault_unless_finite(K)
        )
        return Rule(operators.gain(K, horizon), fault)


def singular_pd(
    gain1: Setting | None = None,
    gain2: Setting | None = None,
    *,
    gain: Setting | None = None,
    input_limits: Limits | None = None,
) -> Law:
    """The PD-type law for a descriptor plant: u⁺(n) = u(n) + gain1·e₁(n+1) + gain2·e₂(n).

    e₁ and e₂ are the errors of the dynamic and the algebraic states, in orthonormal bases of E's
    row space and null space. With E = diag(I, 0) they are the first and the last states. Give
    both `gain1` and `gain2`, or `gain` alone.

    Args:
        gain1: A gain of shape inputs × rank(E).
        gain2: A gain of shape inputs × (states − rank(E)).
        gain: Designs the pair from the model, so that the diagonal blocks of the input map (the
            paper's G) are I − gain. A scalar, or a gain of shape inputs × inputs.
        input_limits: The pair (low, high) to which the new input is clipped.

    Returns:
        The law, for a `Problem`.

    References:
        Tian, Liu, Dai and Zhang, *A PD-type iterative learning control algorithm for singular
        discrete systems* (2016), law (3).
    """
    pair_alone = gain1 is not None and gain2 is not None and gain is None
    gain_alone = gain1 is None and gain2 is None and gain is not None
    if not (pair_alone or gain_alone):
        raise InputError("give both gain1 and gain2, or gain alone", "gain")
    gains = (
        as_optional_setting(gain1, "gain1"),
        as_optional_setting(gain2, "gain2"),
        as_optional_setting(gain, "gain"),
    )
    return SingularPD(as_limits(input_limits), *gains)
