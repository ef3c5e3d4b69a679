"""Control over how a batch is run, where plain `vmap` or `while_loop` would be slow."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ilcjax.core.aliases import PyTree
from ilcjax.core.placement import on_cpu

T = TypeVar("T")
Result = TypeVar("Result")


def in_groups(function: Callable[..., Result], size: int) -> Callable[..., Result]:
    """The same function of a pytree. Under vmap on a CPU, it takes `size` samples at a time.

    Plain vmap does each operation for the whole batch before the next, so a large batch overflows
    the cache. It also runs both sides of every branch, and every loop until its slowest sample
    ends. Groups avoid the first, and a size of 1 avoids all three. Whatever the whole batch shares,
    such as a fixed model's factorisation, is still computed once, outside.
    """
    if not on_cpu():
        return function
    # The lambda hides any default arguments, which JAX would pass to the rule below.
    wrapped = jax.custom_batching.custom_vmap(lambda argument: function(argument))

    @wrapped.def_vmap
    def _(count: int, batched: PyTree, argument: PyTree) -> tuple[Result, PyTree]:
        leaves, structure = jax.tree.flatten(argument)
        flags = jax.tree.leaves(batched)

        def one(varying: list[Array | None]) -> Result:
            merged = [old if new is None else new for new, old in zip(varying, leaves)]
            return function(jax.tree.unflatten(structure, merged))

        varying = [leaf if flag else None for leaf, flag in zip(leaves, flags)]
        result = jax.lax.map(one, varying, batch_size=None if size == 1 else min(size, count))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def packed_while(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, with the state's real scalars in one vector.

    XLA compiles a kernel for each array of the state, and even a tiny one takes a while.
    """
    leaves, structure = jax.tree.flatten(state)
    scalar = [leaf.ndim == 0 and leaf.dtype.kind == "f" for leaf in leaves]

    def pack(state: T) -> tuple[Array, list[Array]]:
        pairs = list(zip(jax.tree.leaves(state), scalar))
        return jnp.stack([x for x, flag in pairs if flag]), [x for x, flag in pairs if not flag]

    def unpack(packed: tuple[Array, list[Array]]) -> T:
        scalars, others = iter(packed[0]), iter(packed[1])
        return jax.tree.unflatten(structure, [next(scalars if flag else others) for flag in scalar])

    return unpack(
        jax.lax.while_loop(
            lambda packed: condition(unpack(packed)),
            lambda packed: pack(body(unpack(packed))),
            pack(state),
        )
    )
