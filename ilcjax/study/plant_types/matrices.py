"""What the state-space and descriptor types share: matrices, in the table or in a model file."""

from ilcjax.core.aliases import Setting
from ilcjax.core.errors import InputError, located
from ilcjax.files.models import Model
from ilcjax.plants.from_file import Matrices
from ilcjax.study.section import Maker, Section


def stored_model(section: Section) -> Model:
    """What the table's file holds, which is nothing if it names no file."""
    name = section.typed("file", str)
    if name is None:
        return Model({}, None)
    with located(section.key("file")):
        return section.source.model(name)


def stored_sample_time(section: Section) -> float | None:
    return stored_model(section).sample_time


def read_matrices(
    section: Section, stored: Matrices, required: tuple[str, ...], optional: tuple[str, ...]
) -> Maker[dict[str, Setting]]:
    """The matrices by name. One in the table replaces the file's."""
    names = required + optional
    makers: dict[str, Maker[Setting]] = {
        name: section.entries(name) if name == "x0" else section.array(name)
        for name in names
        if name in section
    }
    fixed: dict[str, Setting] = {name: stored[name] for name in names if name in stored}
    for name in required:
        if name not in makers and name not in fixed:
            elsewhere = ", here and in the file" if "file" in section else ""
            raise InputError(f"is missing{elsewhere}", section.key(name))
    return lambda scope: fixed | {name: make(scope) for name, make in makers.items()}
