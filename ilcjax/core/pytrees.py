"""Making classes into pytrees, and asking what a pytree holds."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field of a pytree that is known at trace time."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a JAX pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def float_type(*values: Any) -> np.dtype:
    """The floating dtype of these values, where Python numbers and functions have no say."""
    arrays = [leaf for leaf in jax.tree.leaves(values) if hasattr(leaf, "dtype")]
    return jnp.result_type(float, *arrays)


def all_finite(*values: Any) -> Array:
    checks = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(values)]
    return jnp.stack(checks).all() if checks else jnp.array(True)


def in_float32(tree: T) -> T:
    def lowered(leaf: Array) -> Array:
        return leaf.astype(jnp.float32) if getattr(leaf, "dtype", None) == jnp.float64 else leaf

    return jax.tree.map(lowered, tree)
