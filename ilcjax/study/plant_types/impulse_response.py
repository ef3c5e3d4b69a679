"""type = "impulse-response": the taps g, in the table or in a signal file."""

from ilcjax.core.aliases import Numbers
from ilcjax.core.errors import InputError, located
from ilcjax.plants.base import Plant
from ilcjax.plants.impulse_response import impulse_response
from ilcjax.study.plant_types.base import PlantType, read_delay
from ilcjax.study.section import Maker, Section


def _read(section: Section) -> Maker[Plant]:
    dt, delay, taps = section.source.dt, read_delay(section), _taps(section)
    return lambda scope: impulse_response(taps(scope), dt=dt, delay=delay(scope))


def _taps(section: Section) -> Maker[Numbers]:
    if ("g" in section) == ("file" in section):
        raise InputError("needs either g or file", section.path)
    if "g" in section:
        for name in ("columns", "sheet"):
            section.ignore(name, "the taps are given by g, and not in a file")
        return section.entries("g")
    file = section.signal_file("g", "h")
    with located(section.key("file")):
        taps = file.impulse_response()
    return lambda _: taps


TYPE = PlantType(keys=("g", "file", "columns", "sheet", "delay"), implied_by=("g",), read=_read)
