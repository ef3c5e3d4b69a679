"""Recognising code by what it computes, so that compiled code is reused only where it is right.

A function's identity would miss a changed global, and JAX's own caches go by identity.
"""

import hashlib
import os
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ilcjax.problem.lifting import LiftedProblem
from ilcjax.problem.trials import next_input, perform

_CALLBACK = re.compile(r"python_\w+_callback")


def of_lifted(make: Callable[..., LiftedProblem], *arguments: Any) -> bytes:
    """Equal for two functions only if their setups are equal, and behave alike, at any argument."""
    digest = hashlib.sha256()

    def content(*arguments: Any) -> Any:
        lifted = make(*arguments)
        digest.update(str(jax.tree.structure(lifted)).encode())
        return jax.tree.leaves(lifted), _behaviour(lifted) if _calls_users_code(lifted) else None

    traced = jax.jit(content, keep_unused=True).trace(*arguments)
    text = traced.lower().as_text()
    if _CALLBACK.search(text):
        return os.urandom(digest.digest_size)  # nothing tells one callback from another
    digest.update(text.encode())
    # The text leaves out large constants, which JAX passes as hidden arguments.
    for constant in _constants(traced.jaxpr):
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.digest()


def of_form(lifted: LiftedProblem) -> Hashable:
    """Equal for setups that differ only in their numbers."""
    if _calls_users_code(lifted):
        return of_lifted(lambda same: same, lifted)
    leaves, tree = jax.tree.flatten(lifted)
    return str(tree), repr([jax.typeof(leaf) for leaf in leaves])


def _calls_users_code(lifted: LiftedProblem) -> bool:
    return lifted.has_functions or _has_users_class(jax.tree.structure(lifted))


def _has_users_class(tree: Any) -> bool:
    node = tree.node_data()
    foreign = node and node[0].__module__.partition(".")[0] not in ("ilcjax", "builtins")
    return bool(foreign) or any(map(_has_users_class, tree.children()))


def _behaviour(lifted: LiftedProblem) -> Any:
    M = lifted.iteration_map()
    image = M.apply(jnp.ones(M.shape[::2], M.dtype))
    return next_input(lifted, perform(lifted, lifted.initial_input, 0)), M.apply_transpose(image)


def _constants(part: Any) -> Iterator[Any]:
    """Of a jaxpr and those inside it. Their classes differ between releases of JAX."""
    if hasattr(part, "val"):
        yield part.val
    elif isinstance(part, tuple | list):
        for entry in part:
            yield from _constants(entry)
    elif hasattr(part, "eqns"):
        yield from getattr(part, "consts", ())
        for equation in part.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])
        yield from _constants(part.outvars)
