"""Recognising code by what it computes, so that compiled code is reused only where it is right.

A function's identity would miss a changed global, and JAX's own caches go by identity.
"""

import hashlib
import os
import re
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ilcjax.core.aliases import PyTree
from ilcjax.operators import Operator
from ilcjax.problem.lifting import LiftedProblem
from ilcjax.problem.trials import next_input, perform

_CALLBACK = re.compile(r"python_\w+_callback")


class Traced(NamedTuple):
    """What tracing shows of a function that makes a problem.

    Attributes:
        fingerprint: Equal for two functions only if their problems are equal, and behave alike,
            at any argument.
        lifted, M: The problem and its iteration map, with shapes in place of their arrays.
    """

    fingerprint: bytes
    lifted: LiftedProblem
    M: Operator


def trace(make: Callable[..., LiftedProblem], *arguments: PyTree) -> Traced:
    """`arguments` are arrays, or their shapes."""
    traced = staged(make, *arguments)
    lifted, M, _ = traced.out_info
    return Traced(_fingerprint(traced, lifted), lifted, M)


def staged(make: Callable[..., LiftedProblem], *arguments: PyTree) -> jax.stages.Traced:
    """The code that gives the problem, its map, and what any users' functions in it do."""

    def content(*arguments: PyTree) -> tuple[LiftedProblem, Operator, PyTree]:
        lifted = make(*arguments)
        behaviour = _behaviour(lifted) if _calls_users_code(lifted) else None
        return lifted, lifted.iteration_map(), behaviour

    return jax.jit(content, keep_unused=True).trace(*arguments)


def constants(jaxpr: object) -> Iterator[np.ndarray]:
    for constant in _constants(jaxpr):
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(constant) if is_key else constant)


def _fingerprint(traced: jax.stages.Traced, lifted: LiftedProblem) -> bytes:
    digest = hashlib.sha256(str(jax.tree.structure(lifted)).encode())
    text = traced.lower().as_text()
    if _CALLBACK.search(text):
        return os.urandom(digest.digest_size)  # nothing tells one callback from another
    digest.update(text.encode())
    # The text leaves out large constants, which JAX passes as hidden arguments.
    for constant in constants(traced.jaxpr):
        digest.update(constant.tobytes())
    return digest.digest()


def of_form(lifted: LiftedProblem) -> Hashable:
    """Equal for problems that differ only in their numbers."""
    if _calls_users_code(lifted):
        return trace(lambda same: same, lifted).fingerprint
    leaves, tree = jax.tree.flatten(lifted)
    return str(tree), repr([jax.typeof(leaf) for leaf in leaves])


def _calls_users_code(lifted: LiftedProblem) -> bool:
    return lifted.has_functions or _has_users_class(jax.tree.structure(lifted))


def _has_users_class(tree: jax.tree_util.PyTreeDef) -> bool:
    node = tree.node_data()
    foreign = node and node[0].__module__.partition(".")[0] not in ("ilcjax", "builtins")
    return bool(foreign) or any(map(_has_users_class, tree.children()))


def _behaviour(lifted: LiftedProblem) -> PyTree:
    """One update, and the map both ways: between them they call all of a user's code."""
    M = lifted.iteration_map()
    image = M.apply(jnp.ones(M.shape[::2], M.dtype))
    return next_input(lifted, perform(lifted, lifted.initial_input, 0)), M.apply_transpose(image)


def _constants(part: object) -> Iterator[jax.Array]:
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
        yield from _constants(getattr(part, "outvars", ()))
