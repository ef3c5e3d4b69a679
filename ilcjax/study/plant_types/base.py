"""What a study file needs to know about a type of plant."""

from collections.abc import Callable
from typing import NamedTuple, cast

from ilcjax.plants.base import Plant
from ilcjax.plants.sampled import METHODS
from ilcjax.study.section import Maker, Section

SAMPLING_KEYS = ("delay", "method", "prewarp")


class PlantType(NamedTuple):
    """One value of the key `type`.

    Attributes:
        keys: The keys that its table may hold.
        implied_by: Any one of these keys selects this type in a table that has no `type`.
        read: Reads a table whose keys have been checked. The study's dt is settled by then.
        sample_time: The sample time that the table's file states, if any. It is asked for before
            any table is read, since every table may depend on dt.
    """

    keys: tuple[str, ...]
    implied_by: tuple[str, ...]
    read: Callable[[Section], Maker[Plant]]
    sample_time: Callable[[Section], float | None] = lambda _: None


def read_sampling(section: Section) -> Maker[dict[str, object]]:
    """Those of `SAMPLING_KEYS` that the table holds, by name. The plant checks their values."""
    makers = {name: section.entries(name) for name in ("delay", "prewarp") if name in section}
    method: dict[str, object] = {}
    if "method" in section:
        method["method"] = section.choice("method", METHODS)
    return lambda scope: method | {name: make(scope) for name, make in makers.items()}


def read_delay(section: Section) -> Maker[int]:
    """The key `delay`. The plant checks that it is a whole number."""
    return cast(Maker[int], section.entries("delay")) if "delay" in section else lambda _: 0
