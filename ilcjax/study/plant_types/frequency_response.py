"""type = "frequency-response": measured lines in a file."""

from ilcjax.core.errors import InputError, located
from ilcjax.files.responses import Response, read_response
from ilcjax.plants.base import Plant
from ilcjax.plants.measured import frequency_response
from ilcjax.study.plant_types.base import PlantType
from ilcjax.study.section import Maker, Section


def _stored(section: Section) -> Response:
    section.require("file")
    name, sheet = section.typed("file", str, ""), section.typed("sheet", str)
    with located(section.key("file")):
        path, content = section.source.read(name)
        with located(file=str(path)):
            return read_response(content, path.suffix, sheet)


def _read(section: Section) -> Maker[Plant]:
    (frequencies, values, _), dt = _stored(section), section.source.dt
    if dt is None:
        raise InputError("is missing; a measured response needs the sample time", "dt")
    options = {name: section.constant(name) for name in ("order", "unstable_poles")}
    options |= {name: section.typed(name, bool, False) for name in ("continuous", "stable_loop")}
    with located(section.path):
        plant = frequency_response(frequencies, values, dt=dt, **options)  # type: ignore[arg-type]
    return lambda _: plant


TYPE = PlantType(
    keys=("file", "sheet", "order", "continuous", "unstable_poles", "stable_loop"),
    implied_by=(),
    read=_read,
    sample_time=lambda section: _stored(section).sample_time,
)
