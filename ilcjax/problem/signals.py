"""The task's signals, from numbers, arrays, functions or files."""

from typing import Protocol, TypeAlias, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ilcjax.core.aliases import Setting
from ilcjax.core.checks import as_array
from ilcjax.core.errors import InputError, located
from ilcjax.core.schedules import on_grid


@runtime_checkable
class StoredSignal(Protocol):
    """A signal in a file. Which rows and columns are meant is known only once the plant is."""

    def samples(self, lengths: tuple[int, ...], channels: int) -> np.ndarray:
        """An array of shape (rows, channels), with one of these numbers of rows."""


Signal: TypeAlias = Setting | StoredSignal
"""A number, one number for each channel, an array over time, a function of n, or a file."""


def as_signal(
    value: Signal, key: str, horizon: int, shift: int, channels: int, dtype: DTypeLike
) -> Array:
    """The signal from n = 0, of shape (horizon + shift, channels).

    An array of `horizon` rows covers the judged window, and zeros are put before it.
    """
    length = horizon + shift
    if isinstance(value, StoredSignal):
        with located(key):
            value = value.samples((horizon, length), channels)
    if callable(value):
        signal = on_grid(value, length, dtype).reshape(length, -1)
        # Before the window a formula such as 1/n need not be defined.
        signal = signal.at[:shift].set(jnp.nan_to_num(signal[:shift], posinf=0, neginf=0))
    else:
        signal = jnp.asarray(as_array(value, key), dtype)
        if signal.ndim == 0 or signal.shape == (channels,):
            signal = jnp.broadcast_to(signal, (length, channels))
        signal = signal.reshape(len(signal), -1)
        if len(signal) not in (horizon, length):
            rows = f"{horizon} or {length} (from n = 0)" if shift else f"{horizon}"
            raise InputError(f"has {len(signal)} rows, but needs {rows}, or one per channel", key)
        signal = jnp.pad(signal, [(length - len(signal), 0), (0, 0)])
    if signal.shape[1] != channels and not (callable(value) and signal.shape[1] == 1):
        raise InputError(f"has {signal.shape[1]} channels, but the plant has {channels}", key)
    return jnp.broadcast_to(signal, (length, channels))
