"""type = "descriptor": E, A, B and perhaps C and D, in the table or in a model file."""

from ilcjax.core.errors import located
from ilcjax.plants import from_file
from ilcjax.plants.base import Plant
from ilcjax.plants.descriptor import descriptor
from ilcjax.study.plant_types.base import SAMPLING_KEYS, PlantType, read_sampling
from ilcjax.study.plant_types.matrices import read_matrices, stored_model, stored_sample_time
from ilcjax.study.section import Maker, Section


def _read(section: Section) -> Maker[Plant]:
    dt, sampling = section.source.dt, read_sampling(section)
    stored, stated = stored_model(section), section.typed("continuous", bool)
    in_file = stored.matrices
    if "delay" not in section:  # a delay needs the output matrix
        in_file = from_file.without_whole_state_output(in_file)
    matrices = read_matrices(section, in_file, ("E", "A", "B"), ("C", "D", "x0"))
    # As for a state-space file, the poles may cast doubt on a time base that is not stated. A
    # "descriptor" without an output matrix is discrete unless it is said not to be.
    has_output = any(name in section or name in in_file for name in "CD")
    named = section.table.get("type") == "descriptor"
    in_doubt = (has_output or not named) and not ("E" in section or "A" in section)
    with located(section.path):
        evidence = from_file.dynamics(in_file) if in_doubt else {}
        continuous = from_file.is_continuous(evidence, stored.sample_time, stated)
    return lambda scope: descriptor(
        **(matrices(scope) | sampling(scope)),  # type: ignore[arg-type]
        dt=dt,
        continuous=continuous,
    )


TYPE = PlantType(
    keys=("E", "A", "B", "C", "D", "x0", "file", "continuous", *SAMPLING_KEYS),
    implied_by=("E",),
    read=_read,
    sample_time=stored_sample_time,
)
