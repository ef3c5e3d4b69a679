"""What `degrees.py` knows of JAX's primitives, by their names.

Each function takes a step's settings and then its arrays, and does the same in NumPy.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

Rule = Callable[..., np.ndarray | list[np.ndarray]]


def _broadcast(settings: Mapping[str, Sequence[int]], array: np.ndarray) -> np.ndarray:
    sizes = dict(zip(settings["broadcast_dimensions"], array.shape))
    shape = settings["shape"]
    return np.broadcast_to(array.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(settings: Mapping[str, Sequence[int]], array: np.ndarray) -> np.ndarray:
    order = settings["dimensions"]
    return (array if order is None else array.transpose(order)).reshape(settings["new_sizes"])


def _slice(settings: Mapping[str, Sequence[int]], array: np.ndarray) -> np.ndarray:
    strides = settings["strides"] or [1] * array.ndim
    return array[tuple(map(slice, settings["start_indices"], settings["limit_indices"], strides))]


def _pad(
    settings: Mapping[str, Sequence[tuple[int, int, int]]], array: np.ndarray, filler: np.ndarray
) -> np.ndarray:
    """Along each axis it fills before, after and between the entries. A negative width cuts."""
    for axis, (before, after, between) in enumerate(settings["padding_config"]):
        rows = np.moveaxis(array, axis, 0)
        length = before + after + len(rows) + max(len(rows) - 1, 0) * between
        places = before + np.arange(len(rows)) * (between + 1)
        kept = (places >= 0) & (places < length)
        filled = np.full((length, *rows.shape[1:]), filler, array.dtype)
        filled[places[kept]] = rows[kept]
        array = np.moveaxis(filled, 0, axis)
    return array


def _iota(settings: Mapping[str, Sequence[int]]) -> np.ndarray:
    return np.indices(settings["shape"], sparse=True)[settings["dimension"]]  # type: ignore[call-overload]


# These only move entries about.
MOVES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "pad": _pad,
    "squeeze": lambda settings, array: array.squeeze(tuple(settings["dimensions"])),
    "transpose": lambda settings, array: array.transpose(settings["permutation"]),
    "rev": lambda settings, array: np.flip(array, settings["dimensions"]),
    "concatenate": lambda settings, *arrays: np.concatenate(arrays, settings["dimension"]),
    "stack": lambda settings, *arrays: np.stack(arrays, settings["axis"]),
    "unstack": lambda settings, array: list(np.moveaxis(array, settings["axis"], 0)),
    "tile": lambda settings, array: np.tile(array, settings["reps"]),
    "split": lambda settings, array: np.split(
        array, np.cumsum(settings["sizes"])[:-1], settings["axis"]
    ),
    **dict.fromkeys(("copy", "stop_gradient"), lambda _, array: array),
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda _, *arrays: list(arrays)),
}

# NumPy gives the very same values for these. They are enough to see the zeros of `jnp.eye`.
EXACT: dict[str, Rule] = {
    "iota": lambda settings: _iota(settings).astype(settings["dtype"]),
    "add": lambda _, left, right: left + right,
    "eq": lambda _, left, right: left == right,
    "convert_element_type": lambda settings, array: array.astype(settings["new_dtype"]),
}

# Each is linear in the arguments at these positions, taken together, while the others are fixed.
LINEAR = {
    "fft": (0,),
    "cumsum": (0,),
    "gather": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
    "triangular_solve": (1,),
}

# These call the program that is held in this setting.
SUBPROGRAMS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
