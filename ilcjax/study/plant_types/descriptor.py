"""type = "descriptor": the matrices E, A and B, in the table or in a model file."""

from ilcjax.core.errors import InputError, located
from ilcjax.plants import from_file
from ilcjax.plants.base import Plant
from ilcjax.plants.descriptor import descriptor
from ilcjax.study.plant_types.base import PlantType
from ilcjax.study.plant_types.matrices import read_matrices, stored_model, stored_sample_time
from ilcjax.study.section import Maker, Section


def _read(section: Section) -> Maker[Plant]:
    dt, stored = section.source.dt, stored_model(section)
    with located(section.key("file")):
        if from_file.has_output_matrix(stored.matrices):
            raise InputError(
                "holds a C or D, but a descriptor plant's output is its whole state; "
                'if E is invertible, the type is "state-space"'
            )
        from_file.require_discrete({}, stored.sample_time, None)
    matrices = read_matrices(section, stored.matrices, ("E", "A", "B"), ("x0",))
    return lambda scope: descriptor(**matrices(scope), dt=dt)  # type: ignore[arg-type]


TYPE = PlantType(
    keys=("E", "A", "B", "x0", "file"),
    implied_by=("E",),
    read=_read,
    sample_time=stored_sample_time,
)
