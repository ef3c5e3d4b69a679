"""What a study states to no effect. It draws a warning, or is refused if the answer would be false.

All here is decided after the tables have been read, from the names that each of them used.
"""

from collections.abc import Collection, Mapping
from typing import cast

from ilcjax.core.errors import InputError, suggest
from ilcjax.engine.cases import Cases
from ilcjax.engine.parameters import Choice, Random, Tunable
from ilcjax.study import learning
from ilcjax.study.axes import Parameter
from ilcjax.study.plant_sets import CASE, each_plant, names_set_by
from ilcjax.study.section import Section

_OF_THE_STUDY = ("dt", "trials", "shift")
_WORKBOOKS = (".xlsx", ".xlsm", ".xltx", ".xls")


def ignore_idle_keys(root: Section, given: Mapping[str, Parameter]) -> None:
    """Warn of the keys whose effect depends on another table, and is nil."""
    believed, of_plant = root.child("model").child("parameters"), root.child("plant").used
    # Without a plant, `step` checks the law on the model.
    if "plant" in root and not learning.needs_model(root.child("law")):
        root.ignore("model", f"the law {root.child('law').table['type']!r} uses no model")
    else:
        for name in believed.table:
            if name not in of_plant:
                believed.ignore(name, "the plant does not read that name")
    if "plant" not in root and "model" not in root:
        root.ignore("controller", "there is no plant or model for it to control")
    if not any(isinstance(value, Random) for value in given.values()):
        root.child("sampling").ignore("draws", "no parameter is random")
    task = root.child("task")
    signals = [task.child(name) for name, entry in task.table.items() if isinstance(entry, dict)]
    for section in (*map(root.child, ("plant", "model", "controller")), *signals):
        files = [str(one.table.get("file", "")).lower() for one in each_plant(section)]
        if "file" in section and not any(name.endswith(_WORKBOOKS) for name in files):
            section.ignore("sheet", "the file is not a workbook")


def unread_names(
    root: Section, given: Mapping[str, Parameter], overridden: Collection[str]
) -> list[str]:
    """The parameters, and the names set by the cases, that no key reads."""
    cases = cast(Cases, given[CASE]) if "cases" in root else None
    by_cases = names_set_by(cases) if cases else []
    read = list(dict.fromkeys(root.used))
    # The horizon and the lists of plants and cases act without being named in an expression.
    names = [n for n in given if n != "horizon" and not isinstance(given[n], Cases)] + by_cases
    unread = [name for name in names if name not in read]
    if cases:
        _require_distinct(cases, root, overridden)
    for name in unread:
        cause = f"nothing in the study reads it{_advice(name, read)}"
        if name in overridden:
            raise InputError(cause, f"--set {name}")
        if isinstance(given.get(name), Tunable | Choice):
            raise InputError(f"cannot be tuned or chosen, as {cause}", f"parameters.{name}")
        table = f"cases.{cases.labels[0]}" if cases and name in by_cases else "parameters"
        root.source.warn(f"{table}.{name}", cause)
    return unread


def _require_distinct(cases: Cases, root: Section, overridden: Collection[str]) -> None:
    """A verdict on all the cases would be false if what sets two of them apart is not read."""
    options = dict(zip(cases.labels, cast(tuple[dict[str, float], ...], cases.options)))
    read = list(dict.fromkeys(root.used))
    varied = {name for name in names_set_by(cases) if len({o[name] for o in options.values()}) > 1}
    if cases.count > 1 and not varied:
        raise InputError("do not differ: each sets the same values", "cases")
    first_alike: dict[tuple[float, ...], str] = {}
    for label, values in options.items():
        first = first_alike.setdefault(tuple(values[n] for n in read if n in values), label)
        if differing := [name for name in values if values[name] != options[first][name]]:
            raise InputError(
                f"differs from case {first} only in {', '.join(differing)}, which nothing in the "
                f"study reads{_advice(differing[0], read)}",
                f"cases.{label}",
            )
        if first != label:
            root.source.warn(f"cases.{label}", f"is the same as case {first}")
    effective = varied.intersection(read)
    if effective and effective <= set(overridden) and CASE not in overridden:
        root.source.warn(
            "cases", f"no longer differ, as --set fixes {', '.join(sorted(effective))}"
        )


def _advice(name: str, read: list[str]) -> str:
    if name in _OF_THE_STUDY:
        return f"; the study's own {name} goes before the first table"
    nearest = suggest(name, read)
    return f"; {nearest}" if nearest.startswith("did you mean") else ""
