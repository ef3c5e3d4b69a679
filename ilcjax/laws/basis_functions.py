"""The functions of a basis law, from the user's settings to signals over one trial."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core.aliases import CheckedSetting, NumericArray, Setting
from ilcjax.core.errors import InputError, require_choice, shorten
from ilcjax.core.pytrees import pytree, static
from ilcjax.core.schedules import as_setting, on_grid

DERIVATIVES = ("position", "velocity", "acceleration", "jerk", "snap")

Functions: TypeAlias = Sequence[str | Setting] | Mapping[str, str | Setting] | NumericArray
"""A list of basis functions, a dict of them by name, or an array with one in each column."""

# In units of the machine epsilon times the reference, for each time that it is differenced.
_ROUND_OFF = 2


@pytree
class Function:
    """One basis function: a `setting` of the user's, or else a derivative of the reference."""

    setting: CheckedSetting | None
    name: str = static()
    derivative: int = static(default=0)

    def signals(self, like: Array, reference: Array | None, dt: float | None) -> Array:
        """Its columns of Ψ, of shape (N, inputs, columns), for an input like `like`.

        One value for each input makes one column. Otherwise each input has a column of its own.
        """
        horizon, inputs = like.shape
        if self.setting is None:
            values = self._of_reference(reference, inputs)[:horizon] / (dt or 1) ** self.derivative
        else:
            values = self._sampled(self.setting, like)
            if values.shape[1] > 1:
                return values[:, :, None]
        return values[:, :, None] * jnp.eye(inputs, dtype=like.dtype)[None]

    def _of_reference(self, reference: Array | None, inputs: int) -> Array:
        if reference is None:
            raise self._fault("is taken from task.reference, which is missing")
        if reference.shape[1] not in (1, inputs):
            raise self._fault("needs a plant with one output, or with one for each input")
        if len(reference) <= self.derivative + self.derivative % 2:
            raise self._fault("needs a longer trial")
        return _central_difference(reference, self.derivative)

    def _sampled(self, setting: CheckedSetting, like: Array) -> Array:
        horizon, inputs = like.shape
        if callable(setting):
            values = on_grid(setting, horizon, like.dtype)
        else:
            values = jnp.asarray(setting, like.dtype)
            if values.ndim == 0 or values.shape == (inputs,) != (horizon,):
                values = jnp.broadcast_to(values, (horizon, *values.shape))
        if values.shape not in ((horizon,), (horizon, 1), (horizon, inputs)):
            raise self._fault(
                f"has shape {values.shape}, but needs {horizon} rows, each of one number or of "
                f"one for each of {inputs} inputs"
            )
        return values.reshape(horizon, -1)

    def _fault(self, cause: str) -> InputError:
        return InputError(f"{shorten(self.name)} {cause}", "functions")


def as_functions(given: Functions) -> tuple[Function, ...]:
    """Check the user's functions. One without a name is called f0, f1, … by its position."""
    if isinstance(given, np.ndarray | Array) and given.ndim in (2, 3):
        given = [given[..., column] for column in range(given.shape[-1])]
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, list | tuple):
        pairs = [(f if isinstance(f, str) else f"f{index}", f) for index, f in enumerate(given)]
    else:
        raise InputError(f"must be a list of functions, not {shorten(given)}", "functions")
    if not pairs:
        raise InputError("is empty", "functions")
    return tuple(
        Function(None, name, DERIVATIVES.index(require_choice(value, DERIVATIVES, "functions")))
        if isinstance(value, str)
        else Function(as_setting(value, "functions"), name)
        for name, value in pairs
    )


def _central_difference(signal: Array, order: int) -> Array:
    """The shortest difference that is centred on each sample.

    At the two ends, where that would reach outside the signal, the nearest one is repeated.
    """
    values = jnp.diff(signal, order, axis=0)
    if order % 2:
        values = (values[1:] + values[:-1]) / 2
    # Scaled up, the round-off in a derivative that should be zero would pass for a function.
    noise = _ROUND_OFF * 2**order * jnp.finfo(signal.dtype).eps * jnp.abs(signal).max(0)
    values = jnp.where((jnp.abs(values).max(0) <= noise)[None], 0, values)
    reach = (order + 1) // 2
    return jnp.pad(values, [(reach, reach), (0, 0)], mode="edge")
