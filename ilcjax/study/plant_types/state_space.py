"""type = "state-space": the matrices A, B, C and D, in the table or in a model file."""

from ilcjax.core.errors import InputError, located
from ilcjax.plants import from_file
from ilcjax.plants.base import Plant
from ilcjax.plants.fitted import as_fitted
from ilcjax.plants.state_space import state_space
from ilcjax.study.plant_types import descriptor
from ilcjax.study.plant_types.base import SAMPLING_KEYS, PlantType, read_sampling
from ilcjax.study.plant_types.matrices import read_matrices, stored_model, stored_sample_time
from ilcjax.study.section import Maker, Scope, Section


def _read(section: Section) -> Maker[Plant]:
    dt, sampling = section.source.dt, read_sampling(section)
    stored, stated = stored_model(section), section.typed("continuous", bool)
    with located(section.key("file")):
        singular = from_file.has_singular_e(stored.matrices)
    has_c = "C" in section or "C" in stored.matrices
    if singular or (from_file.has_e(stored.matrices) and not has_c):
        return descriptor.TYPE.read(section)
    with located(section.path):
        with located("file"):
            explicit = from_file.explicit(stored.matrices)
        for name in "AB":
            solved_for_e = explicit.get(name) is not stored.matrices.get(name)
            if name in section and solved_for_e:
                raise InputError("cannot replace a matrix of a file that holds an E", name)
        # The file's poles say nothing about the time base if the table replaces its A.
        evidence = {} if "A" in section else explicit
        continuous = from_file.is_continuous(evidence, stored.sample_time, stated)
    matrices = read_matrices(section, explicit, ("A", "B", "C"), ("D", "x0"))
    is_changed = any(name in section for name in "ABCD")

    def make(scope: Scope) -> Plant:
        plant = state_space(
            **(matrices(scope) | sampling(scope)),  # type: ignore[arg-type]
            dt=dt,
            continuous=continuous,
        )
        return plant if stored.lines is None else as_fitted(plant, stored.lines, is_changed)

    return make


TYPE = PlantType(
    keys=("A", "B", "C", "D", "x0", "file", "continuous", *SAMPLING_KEYS),
    implied_by=("A", "file"),
    read=_read,
    sample_time=stored_sample_time,
)
