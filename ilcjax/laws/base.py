"""The interface that every law implements, and the checks of gains and limits that they share.

A `Law` holds the user's settings, and is independent of any plant. Its `init` designs it for one
plant, and returns a `Rule`. The rule updates the input after a trial, by default as

    u⁺ = u + L·e.

On a plant y = G·u + d, the error e and the input's distance δu from its fixed point then obey

    e⁺ = (I − G·L)·e,    δu⁺ = (I − L·G)·δu.

These two iteration maps are the rule's `error_map` and `input_map`, which the analyses examine.

To add a law, write a subclass of `Law`, and a function that checks the settings and constructs it.
`Gradient` in `gradient_descent.py` is a short example. Export the function from `laws/__init__.py`,
and give it a line in `study/learning.py`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ilcjax import operators
from ilcjax.core.aliases import CheckedSetting, Limits, Setting
from ilcjax.core.checks import as_setting, during, on_grid, schedule
from ilcjax.core.errors import InputError
from ilcjax.core.pytrees import is_traced, pytree, static
from ilcjax.core.status import NO_FAULT, Fault
from ilcjax.operators import Operator, identity
from ilcjax.plants.base import LiftedPlant

CheckedLimits: TypeAlias = tuple[CheckedSetting, CheckedSetting]
"""The pair (low, high) after `as_limits`."""


class Bounds(NamedTuple):
    """Limits as two signals of shape (N, channels). They are infinite where there is no limit."""

    low: Array
    high: Array


class Context(NamedTuple):
    """What a law is designed for.

    Attributes:
        model: The model from which the law is designed.
        plant: The true plant. Only a law that measures on the plant may read it.
        dt: The sample time, if there is one.
        reference: The task's reference from n = 0, of shape (N + shift, outputs), if it has one.
    """

    model: LiftedPlant
    plant: LiftedPlant
    dt: float | None
    reference: Array | None = None

    @property
    def exact(self) -> bool:
        """Whether the model is the plant itself, as it is when the problem gives no model."""
        return self.model is self.plant


class Trial(NamedTuple):
    """What was applied and measured in one trial.

    Attributes:
        u: The input, of shape (N, inputs).
        y: The measured output over the judged window, of shape (N, outputs).
        e: The reference less y.
        experiment: Applies another input to the machine, and returns the measured output.
    """

    u: Array
    y: Array
    e: Array
    experiment: Callable[[Array], Array]


@pytree
class Rule:
    """A law, designed for one plant. This base class is the update u⁺ = u + L·e.

    A subclass that updates in another way overrides `update`, and the properties that then differ.
    The rest of ilcjax asks those properties, and never the rule's class.

    Attributes:
        L: How the next input depends on the error: an operator from (N, outputs) to (N, inputs).
        fault: Why the design failed, if it did.
        symmetric: Whether both iteration maps are known to be symmetric. The spectral radius is
            then taken from the norm without a check, so setting this wrongly gives wrong verdicts.
    """

    L: Operator
    fault: Fault = NO_FAULT
    symmetric: bool = static(default=False)

    @property
    def has_leakage(self) -> bool:
        """Whether the update has leakage, so that the input may change even at zero error."""
        return False

    @property
    def adds_learned_error(self) -> bool:
        """Whether `update` is u + L·e and nothing more, so the error map can replace a trial."""
        return True

    @property
    def is_constrained(self) -> bool:
        """Whether the update is a constrained minimisation, whose failure `attempt` reports."""
        return False

    @property
    def calls_users_code(self) -> bool:
        """Whether the update calls a function of the user's, and not only operators."""
        return False

    @property
    def needs_states(self) -> bool:
        """Whether the update feeds back the plant's state, which a log of outputs does not hold."""
        return False

    @property
    def needs_experiment(self) -> bool:
        """Whether the update calls the trial's `experiment`."""
        return False

    @property
    def follows_error_map(self) -> bool:
        """Whether errors should be simulated as e⁺ = M·e, with M the error map.

        That must hold exactly. It is chosen where M loses fewer digits than running the plant.
        """
        return False

    @property
    def coefficient_count(self) -> int:
        """How many coefficients θ it learns, or 0 if it learns every sample of the input.

        If there are any, `input_map` acts on them and has no time axis, and there is no error map.
        """
        return 0

    def coefficients(self, u: Array) -> dict[str, Array] | None:
        """Project an input on the basis functions Ψ, or return None if the rule has none.

        The result is the θ that minimises ‖u − Ψθ‖, by the functions' names. Each entry is a
        scalar, or has one value for each input.
        """
        return None

    def asymptotic_error(self, G: Operator, first: Array) -> Array:
        """The error to which a rule with coefficients converges on G, from that of trial 0."""
        raise NotImplementedError

    def is_monotonic_by_theorem(
        self, G: Operator, is_contraction: Callable[[Operator], Array]
    ) -> Array | bool:
        """Whether a theorem proves both maps' 2-norms to be below 1, given that G has full rank.

        This decides the verdict where the computed norm is within round-off of 1. It is asked
        only of a `symmetric` rule. `is_contraction` tests whether an operator's norm is below 1.
        """
        return False

    def update(self, trial: Trial) -> Array:
        """The next input, before the Q-filter and the limits."""
        return trial.u + self.L.apply(trial.e)

    def attempt(self, trial: Trial) -> tuple[Array, Fault]:
        """The result of `update`, and the fault that explains it if it is NaN."""
        return self.update(trial), NO_FAULT

    def error_map(self, G: Operator) -> Operator:
        """The iteration map from one trial's error to the next one's, on the plant G."""
        return identity_like(G, G.shape[1]) - G @ self.L

    def input_map(self, G: Operator) -> Operator:
        """The iteration map of the input's distance from its fixed point, without the Q-filter."""
        return identity_like(G, G.shape[2]) - self.L @ G


@pytree
class Law:
    """A learning law's settings, not yet tied to a plant.

    Make one with a function of `ilcjax.laws`, and give it to a `Problem`, which calls its methods.
    For a law of your own, use `laws.linear` or `laws.custom`.

    Attributes:
        input_limits: The pair (low, high) to which each new input is clipped, or None.
    """

    input_limits: CheckedLimits | None

    def init(self, context: Context) -> Rule:
        """Design the law for one plant.

        Args:
            context: The lifted model, the lifted plant, the sample time and the reference.

        Returns:
            The rule that updates the input, and that gives the iteration maps.
        """
        raise NotImplementedError

    def first_input(self, given: Array, reference: Array | None, dt: float | None) -> Array:
        """The input of trial 0, to which a law may add what it has learned before.

        Args:
            given: The task's initial input, of shape (N, inputs).
            reference: The task's reference from n = 0, if it has one.
            dt: The sample time, if there is one.

        Returns:
            An input of the same shape.
        """
        return given

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences that warn the user about these settings. The settings must not be traced."""
        return ()

    @property
    def needs_model(self) -> bool:
        """Whether its update depends on more of the plant than its numbers of channels."""
        return True

    @property
    def is_model_based(self) -> bool:
        """Whether its gains are derived from a model, and so suit that model best."""
        return self.needs_model

    @property
    def allows_band(self) -> bool:
        """Whether its map can be bounded over an error band around the plant."""
        return True

    @property
    def needs_output(self) -> bool:
        """Whether its update reads the output itself, and not only the error."""
        return False

    @property
    def factorises_model(self) -> bool:
        """Whether the design needs fewer states if the model's values are known during tracing."""
        return False

    @property
    def lead(self) -> int | Array:
        """The law's phase lead in samples, which a sweep may trace."""
        return 0

    def with_leads(self, span: range) -> "Law":
        """Tell the law which values its lead takes in a sweep, so that one kernel serves them all.

        Args:
            span: The leads from the least to the greatest.

        Returns:
            The same law, ready for any lead in that span.
        """
        return self


def identity_like(like: Operator, channels: int) -> Operator:
    """The identity on this many channels, with another operator's horizon and dtype."""
    return identity(channels, like.shape[0], like.dtype)


def is_scalar(setting: CheckedSetting) -> bool:
    """Whether a setting is one number, the same for all channels and steps."""
    return not callable(setting) and setting.ndim == 0


def gain_matrix(
    setting: CheckedSetting, key: str, rows: int, columns: int, like: Operator
) -> Array:
    """Expand a gain to a matrix, or to one matrix for each step. A scalar multiplies the identity.

    Args:
        setting: The gain, in any of the forms that `ilcjax.laws` lists.
        key: Its name, for an error message.
        rows: The number of rows that the plant requires.
        columns: The number of columns.
        like: An operator with the wanted horizon and dtype.

    Returns:
        An array of shape (rows, columns), or (N, rows, columns) if the gain is time-varying.
    """
    horizon = like.shape[0]

    def shaped(value: Array) -> Array:
        if value.ndim == 0 and (rows == columns or 0 in (rows, columns)):
            return value * jnp.eye(rows, columns, dtype=value.dtype)
        if value.ndim == 1 and 1 in (rows, columns) and len(value) == rows * columns:
            return value.reshape(rows, columns)
        if value.shape == (horizon,) and rows == columns:
            return value[:, None, None] * jnp.eye(rows, dtype=value.dtype)[None]
        return value

    result = schedule(setting, shaped, horizon, like.dtype)
    allowed: list[tuple[int, ...]] = [(horizon, rows, columns)]
    if not callable(setting):
        allowed.append((rows, columns))
    if result.shape not in allowed:
        found = result.shape[1:] if callable(setting) else result.shape
        what = f"has shape {'×'.join(map(str, found))}" if found else "is a scalar"
        raise InputError(f"{what}, but this plant needs a {rows}×{columns} matrix", key)
    return during(result, 0, horizon)


def with_gain(gain: CheckedSetting, operator: Operator) -> Operator:
    """Multiply an operator from errors to inputs, on the left, by the setting named "gain"."""
    if is_scalar(gain):
        return jnp.asarray(gain, operator.dtype) * operator
    horizon, inputs, _ = operator.shape
    return operators.gain(gain_matrix(gain, "gain", inputs, inputs, operator), horizon) @ operator


def as_optional_setting(value: Setting | None, key: str) -> CheckedSetting | None:
    """Check a gain that may be left out."""
    return None if value is None else as_setting(value, key)


def as_limits(limits: Limits | None, key: str = "input_limits") -> CheckedLimits | None:
    """Check a pair (low, high). Each is a number, one for each channel, or a function of n."""
    if limits is None:
        return None
    if isinstance(limits, str) or not hasattr(limits, "__len__") or len(limits) != 2:
        raise InputError("must be [low, high]", key)
    if any(callable(side) or is_traced(side) for side in limits):
        # Their values are not known yet, so their order cannot be checked.
        sides = [as_setting(s, key) if callable(s) else jnp.asarray(s, float) for s in limits]
        return sides[0], sides[1]
    try:
        low, high = (np.asarray(side, float) for side in limits)
        ordered = np.all(low < high)
    except (TypeError, ValueError):
        raise InputError("must hold numbers, or lists of one per channel", key) from None
    if not ordered:
        raise InputError("needs low < high, and no NaN", key)
    return low, high


def limit_signals(
    limits: CheckedLimits | None, key: str, horizon: int, channels: int, dtype: DTypeLike
) -> Bounds:
    """Expand a pair of limits to each step of each channel.

    Args:
        limits: The pair from `as_limits`, or None for no limits.
        key: Its name, for an error message.
        horizon: The number of steps.
        channels: The number of channels.
        dtype: The floating type of the result.

    Returns:
        The lower and the upper limit, as signals.
    """
    signals = []
    for side in (-np.inf, np.inf) if limits is None else limits:
        value = on_grid(side, horizon, dtype).reshape(horizon, -1) if callable(side) else side
        try:
            signals.append(jnp.broadcast_to(jnp.asarray(value, dtype), (horizon, channels)))
        except (TypeError, ValueError):
            raise InputError(
                f"needs one number, or one for each of {channels} channels", key
            ) from None
    return Bounds(*signals)
