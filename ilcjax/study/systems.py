"""The [plant], [model] and [controller] tables.

To add a type of plant, write a module in `plant_types/` and give it a line in `PLANT_TYPES`.
"""

from collections.abc import Iterable

from ilcjax.plants.base import Plant
from ilcjax.plants.state_space import require_same_sample_time
from ilcjax.study.plant_types import (
    descriptor,
    frequency_response,
    impulse_response,
    state_space,
    transfer_function,
)
from ilcjax.study.plant_types.transfer_function import RATIONAL_KEYS, rational
from ilcjax.study.section import Maker, Section

__all__ = ["PLANT_TYPES", "RATIONAL_KEYS", "rational", "settle_sample_time", "system"]

# From the general to the particular: if a table's keys imply several types, the last one wins.
PLANT_TYPES = {
    "state-space": state_space.TYPE,
    "transfer-function": transfer_function.TYPE,
    "impulse-response": impulse_response.TYPE,
    "descriptor": descriptor.TYPE,
    "frequency-response": frequency_response.TYPE,
}


def system(section: Section, extra: Iterable[str] = ()) -> Maker[Plant]:
    """Read a table of any type. It may also hold the `extra` keys, which the caller reads."""
    if "type" not in section:
        # A misspelt key may be why no type is implied, so it is reported first.
        section.allow(
            {"type", *extra, *(key for kind in PLANT_TYPES.values() for key in kind.keys)}
        )
    kind = PLANT_TYPES[section.choice("type", PLANT_TYPES, _implied_type(section))]
    with section.keeping_warnings():
        return kind.read(section.allow(("type", *kind.keys, *extra)))


def settle_sample_time(section: Section) -> None:
    """Take the study's dt from the table's file, or check that the two agree."""
    kind = PLANT_TYPES.get(str(section.table.get("type", _implied_type(section))))
    if kind is None:  # the table describes no system, or `system` will report its type
        return
    found, source = kind.sample_time(section), section.source
    require_same_sample_time(found, source.dt, section.key("file"))
    source.dt = source.dt or found or None


def _implied_type(section: Section) -> str | None:
    for name, kind in reversed(PLANT_TYPES.items()):
        if any(key in section for key in kind.implied_by):
            return name
    return None
