"""Uncertainty that is listed by name: the [cases] tables, and a list of files in [plant]."""

from pathlib import PurePosixPath
from typing import cast

from ilcjax.core.errors import InputError, located
from ilcjax.core.pytrees import is_traced, one_of
from ilcjax.engine.cases import Cases, cases
from ilcjax.plants.base import Plant
from ilcjax.study import axes, systems
from ilcjax.study.section import Maker, Scope, Section
from ilcjax.study.syntax import require_no_escapes

CASE, PLANT = "case", "plant"  # the two axes' names, which are also their columns'


def read_cases(section: Section) -> Cases:
    options = {}
    for label in section.table:
        case = section.child(label)
        options[label] = axes.read_parameters(case)
        for name, value in options[label].items():
            if not isinstance(value, int | float):
                raise InputError("must be one number; ranges go in [parameters]", case.key(name))
        if not options[label]:
            raise InputError("sets nothing; give it a value for some parameter", case.path)
    return cases(options)


def names_set_by(axis: Cases) -> list[str]:
    return list(cast(dict[str, float], axis.options[0]))


def each_plant(section: Section) -> list[Section]:
    """The table once for each of its files."""
    files = section.table.get("file")
    if not isinstance(files, list):
        return [section]
    if not files or not all(isinstance(name, str) for name in files):
        raise InputError("must be a file's name, or a list of them", section.key("file"))
    if len(set(files)) < len(files):
        raise InputError("lists a file twice", section.key("file"))
    return [Section(section.table | {"file": name}, section.path, section.source) for name in files]


def plant_axis(section: Section) -> Cases | None:
    """For a list of files. A plant is named after its file, with the folder if two would clash."""
    if not isinstance(section.table.get("file"), list):
        return None
    names = [str(one.table["file"]) for one in each_plant(section)]
    stems = [PurePosixPath(name.replace("\\", "/")).stem for name in names]
    labels = stems if len(set(stems)) == len(stems) else names
    with located(section.key("file")):
        for name in names:
            require_no_escapes(name)
        return cases({label: position for position, label in enumerate(labels)})


def read_plants(section: Section) -> Maker[Plant]:
    """For a list of files, the scope says which."""
    makers = [systems.system(one) for one in each_plant(section)]
    axis = plant_axis(section)
    if axis is None:
        return makers[0]

    def make(scope: Scope) -> Plant:
        position = cast(float, axis.position(scope.get(PLANT, 0), "file"))
        if is_traced(position):  # plants of one form then share their compiled code
            return one_of([one(scope) for one in makers], position)
        return makers[int(position)](scope)

    return make
