"""What a study file needs to know about a type of plant."""

from collections.abc import Callable
from typing import NamedTuple, cast

from ilcjax.plants.base import Plant
from ilcjax.study.section import Maker, Section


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


def read_delay(section: Section) -> Maker[int]:
    """The key `delay`. The plant checks that it is a whole number."""
    return cast(Maker[int], section.entries("delay")) if "delay" in section else lambda _: 0
