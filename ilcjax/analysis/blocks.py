"""Running a function on a batch a few samples at a time."""

from collections.abc import Callable
from typing import Any

import jax

from ilcjax.matrices import on_cpu


def in_blocks(function: Callable[[Any], Any], size: int) -> Callable[[Any], Any]:
    """The same function of a pytree. Under vmap on a CPU, it takes `size` samples at a time.

    The block stays in cache, and whatever the whole batch shares, such as a fixed model's
    factorisation, is still computed once outside.
    """
    if not on_cpu():
        return function
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def _(count: int, batched: Any, argument: Any) -> Any:
        leaves, structure = jax.tree.flatten(argument)
        flags = jax.tree.leaves(batched)

        def one(varying: list[Any]) -> Any:
            merged = [old if new is None else new for new, old in zip(varying, leaves)]
            return function(jax.tree.unflatten(structure, merged))

        varying = [leaf if flag else None for leaf, flag in zip(leaves, flags)]
        result = jax.lax.map(one, varying, batch_size=None if size == 1 else min(size, count))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
