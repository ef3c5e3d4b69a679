"""An axis of named alternatives, such as several measured plants or operating conditions."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, cast

import numpy as np

from ilcjax.core import size_limits
from ilcjax.core.errors import InputError, require_choice, shorten
from ilcjax.core.pytrees import one_of


@dataclasses.dataclass(frozen=True, eq=False)
class Cases:
    """Inside the engine a case is its position, so that it is a number like any other value.

    Attributes:
        labels: The cases' names.
        options: What each one stands for. It is empty for an axis that was read from a result.
    """

    labels: tuple[str, ...]
    options: tuple[object, ...] = ()
    nominal: ClassVar[float] = 0.0

    @property
    def count(self) -> int:
        return len(self.labels)

    def at(self, index: np.ndarray) -> np.ndarray:
        return index.astype(float)

    def all(self) -> np.ndarray:
        return self.at(np.arange(self.count))

    def position(self, case: object, key: str) -> object:
        """Of a case that is given by its name. A position stays as it is."""
        if isinstance(case, str):
            return self.labels.index(require_choice(case, self.labels, key))
        return case

    def only(self, label: str) -> "Cases":
        position = self.labels.index(require_choice(label, self.labels, ""))
        return Cases((label,), self.options[position : position + 1])

    def arguments(self, name: str, case: object) -> dict[str, object]:
        """What this case passes to the function that builds a problem."""
        chosen = one_of(self.options, cast(float, self.position(case, name)))
        return chosen if isinstance(chosen, dict) else {name: chosen}


def cases(options: Mapping[str, object]) -> Cases:
    """An axis of named alternatives, on all of which a design must be safe.

    Like random draws, they count as uncertainty in the regions, the best pick and `tune`. They
    vary faster than the grid and slower than the draws, and their column holds their names.

    Args:
        options: What each name stands for. A dict sets several of the function's arguments, and
            every case must then set the same ones. Anything else, such as a plant, is passed as
            the argument that has the axis's own name. The first case is the nominal one.

    Returns:
        An axis for `sweep`'s or `tune`'s parameters.

    Examples:
        >>> import ilcjax as ilc
        >>> def build(a, b):
        ...     return ilc.Problem(ilc.transfer_function([b], [1, -a]), ilc.laws.d(1.0), 20)
        >>> conditions = ilc.cases({"cold": {"a": 0.5, "b": 0.5}, "hot": {"a": 0.4, "b": 1.25}})
        >>> ilc.sweep(build, {"case": conditions}, metrics=["rho"])
           case   rho status
        0  cold  0.50     ok
        1   hot  0.25     ok
    """
    if not isinstance(options, Mapping) or not options:
        raise InputError("needs at least one case, by name", "cases")
    size_limits.require_within(len(options), size_limits.STRUCTURES, "their number", "cases")
    for label in options:
        if not (isinstance(label, str) and label and label.isprintable()):
            raise InputError(f"a case's name must be plain text, not {shorten(label)}", "cases")
    given = [dict(value) if isinstance(value, Mapping) else value for value in options.values()]
    names = [sorted(value) if isinstance(value, dict) else [] for value in given]
    for label, own in zip(options, names):
        if own != names[0]:
            first, found = (", ".join(listed) or "nothing" for listed in (names[0], own))
            cause = f"sets {found}, but every case must set what the first does: {first}"
            raise InputError(cause, f"cases.{label}")
    return Cases(tuple(options), tuple(given))
