"""Whether two processes make the same problem from one function.

A function may read a file, or come from a module, that differs between machines. A fingerprint
would be too strict a test, since two processors round the function's NumPy arithmetic differently.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np

from ilcjax.core.aliases import PyTree
from ilcjax.engine import fingerprints
from ilcjax.problem.lifting import LiftedProblem

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, Literal, Var

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_PLAIN = str | int | float | np.dtype | Enum | None
# Round-off as a share of an entry, and where a zero was meant, as a share of the array's scale.
_OF_ENTRY, _OF_SCALE = 1e-10, 1e-14


class Signature(NamedTuple):
    """`form` is a digest of the operations and shapes, and `numbers` holds their constants."""

    form: bytes
    numbers: list[np.ndarray]

    def matches(self, other: "Signature") -> bool:
        return self.form == other.form and all(map(_close, self.numbers, other.numbers))


def of(make: Callable[..., LiftedProblem], nominal: PyTree) -> Signature:
    """`nominal` is an argument of `make`. The signature holds for any other of its shape."""
    traced = fingerprints.staged(make, nominal)
    operations = list(_operations(traced.jaxpr))
    numbers = list(fingerprints.constants(traced.jaxpr))
    if any("callback" in operation for operation in operations):
        # Python that is called back shows only in what it returns.
        numbers += map(np.asarray, jax.tree.leaves(traced.lower().compile()(nominal)))
    form = jax.tree.structure(traced.out_info[0]), operations, [x.shape for x in numbers]
    return Signature(hashlib.sha256(_ADDRESS.sub("", repr(form)).encode()).digest(), numbers)


def _operations(part: object) -> Iterator[str]:
    """Of a jaxpr and those inside it, with their wiring and options but no constant's value."""
    if isinstance(part, _PLAIN):
        yield repr(part)
    elif isinstance(part, tuple | list):
        for entry in part:
            yield from _operations(entry)
    elif hasattr(part, "eqns"):
        yield from _equations(cast("Jaxpr", getattr(part, "jaxpr", part)))


def _equations(jaxpr: "Jaxpr") -> Iterator[str]:
    places: dict[int, int] = {}

    def wiring(*atoms: "Var | Literal") -> str:
        names = [hasattr(one, "val") or places.setdefault(id(one), len(places)) for one in atoms]
        return repr([names, [one.aval.str_short() for one in atoms]])

    yield wiring(*jaxpr.constvars, *jaxpr.invars)
    for equation in jaxpr.eqns:
        yield equation.primitive.name + wiring(*equation.invars, *equation.outvars)
        yield from _operations(sorted(equation.params.items()))
    yield wiring(*jaxpr.outvars)


def _close(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if not np.issubdtype(ours.dtype, np.inexact):
        return np.array_equal(ours, theirs)
    # A polynomial's huge coefficients must not hide a change in its small ones.
    scale = min(np.abs(ours[np.isfinite(ours)]).max(initial=0), 1)
    return np.allclose(theirs, ours, _OF_ENTRY, _OF_SCALE * scale, equal_nan=True)
