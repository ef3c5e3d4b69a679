"""A law holds settings. `init` turns it into a rule, which updates inputs and knows its own map."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core.checks import as_array
from ilcjax.core.errors import InputError
from ilcjax.core.pytrees import all_finite, is_traced, pytree, static
from ilcjax.core.schedules import as_setting, during, schedule
from ilcjax.core.status import NO_FAULT, Fault, Status, fault_if
from ilcjax.operators import Operator, identity
from ilcjax.plants.base import LiftedPlant


class Context(NamedTuple):
    """What a law may use. Only a law that measures on the machine reads `plant`."""

    model: LiftedPlant
    plant: LiftedPlant
    dt: float | None

    @property
    def exact(self) -> bool:
        return self.model is self.plant


class Trial(NamedTuple):
    """What was applied and measured. `experiment` measures the output for another input."""

    u: Array
    y: Array
    e: Array
    experiment: Callable[[Array], Array]


@pytree
class Rule:
    """u⁺ = u + L·e. `symmetric` promises symmetric iteration maps, whose radius is their norm."""

    L: Operator
    fault: Fault = NO_FAULT
    symmetric: bool = static(default=False)

    @property
    def leaks(self) -> bool:
        """Whether the input changes even when the error is zero."""
        return False

    @property
    def adds_learned_error(self) -> bool:
        """Whether the update is u + L·e and nothing more, so that a trial can be replaced by M."""
        return True

    @property
    def is_constrained(self) -> bool:
        """Whether the update solves a problem under limits. It is NaN if they cannot be met."""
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
        """Whether e⁺ = M·e holds exactly, and M keeps more digits than the trial itself would."""
        return False

    def shrinks(self, G: Operator, is_contraction: Callable[[Operator], Array]) -> Array | bool:
        """Whether a theorem puts both maps' norms below 1, if G has full rank.

        `is_contraction` tests whether an operator's norm is below 1.
        """
        return False

    def update(self, trial: Trial) -> Array:
        return trial.u + self.L.apply(trial.e)

    def error_map(self, G: Operator) -> Operator:
        return unit(G, G.shape[1]) - G @ self.L

    def input_map(self, G: Operator) -> Operator:
        return unit(G, G.shape[2]) - self.L @ G


@pytree
class Law:
    input_limits: Any

    def init(self, context: Context) -> Rule:
        raise NotImplementedError

    @property
    def lead(self) -> int | Array:
        """The law's own setting of how many samples to look ahead, which a sweep may trace."""
        return 0

    def with_leads(self, span: range) -> "Law":
        """The same law, told that its traced lead lies within this span."""
        return self


def unit(like: Operator, channels: int) -> Operator:
    return identity(channels, like.shape[0], like.dtype)


def finite(*values: Any) -> Fault:
    return fault_if(~all_finite(*values), Status.INVALID)


def gain_matrix(setting: Any, key: str, rows: int, columns: int, like: Operator) -> Array:
    """A gain as one matrix or one per step. A scalar multiplies the identity."""
    horizon = like.shape[0]

    def shaped(value: Array) -> Array:
        if value.ndim == 0 and (rows == columns or not rows * columns):
            return value * jnp.eye(rows, columns, dtype=value.dtype)
        if value.ndim == 1 and 1 in (rows, columns) and len(value) == rows * columns:
            return value.reshape(rows, columns)
        if value.shape == (horizon,) and rows == columns:
            return value[:, None, None] * jnp.eye(rows, dtype=value.dtype)[None]
        return value

    result = schedule(setting, shaped, horizon, like.dtype)
    if result.shape not in ((rows, columns), (horizon, rows, columns)) or (
        callable(setting) and result.ndim != 3
    ):
        found = result.shape[callable(setting) :]
        what = f"has shape {'×'.join(map(str, found))}" if found else "is a scalar"
        raise InputError(f"{what}, but this plant needs a {rows}×{columns} matrix", key)
    return during(result, 0, horizon)


def scalar(value: Any, key: str) -> Any:
    if callable(value) or as_array(value, key).size != 1:
        raise InputError("must be one number, the same at every step", key)
    return as_array(value, key).reshape(())


def as_limits(limits: Any, key: str) -> Any:
    """(low, high), each a number, one per channel, or a function of n. Infinity is no limit."""
    if limits is None:
        return None
    if isinstance(limits, str) or not hasattr(limits, "__len__") or len(limits) != 2:
        raise InputError("must be [low, high]", key)
    if any(callable(side) or is_traced(side) for side in limits):
        return tuple(as_setting(s, key) if callable(s) else jnp.asarray(s, float) for s in limits)
    try:
        low, high = (np.asarray(side, float) for side in limits)
        ordered = np.all(low < high)
    except (TypeError, ValueError):
        raise InputError("must hold numbers, or lists of one per channel", key) from None
    if not ordered:
        raise InputError("needs low < high, and no NaN", key)
    return low, high


def limit_signals(limits: Any, key: str, horizon: int, channels: int, dtype: Any) -> Any:
    """Each limit as a signal of shape (N, channels)."""
    signals = []
    for side in (-np.inf, np.inf) if limits is None else limits:
        steps = jnp.arange(horizon, dtype=dtype)
        value = jax.vmap(side)(steps).reshape(horizon, -1) if callable(side) else side
        try:
            signals.append(jnp.broadcast_to(jnp.asarray(value, dtype), (horizon, channels)))
        except (TypeError, ValueError):
            raise InputError(
                f"needs one number, or one for each of {channels} channels", key
            ) from None
    return tuple(signals)


def is_scalar(setting: Any) -> bool:
    return not callable(setting) and setting.ndim == 0
