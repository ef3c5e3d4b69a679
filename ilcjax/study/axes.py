"""The [parameters] table, and the overrides of `--set`."""

from collections.abc import Callable, Mapping
from typing import TypeAlias, cast

from ilcjax.core.errors import InputError, located, shorten, suggest
from ilcjax.engine import parameters
from ilcjax.engine.cases import Cases
from ilcjax.engine.parameters import Grid, Random, Tunable
from ilcjax.study.expression import NAME, Expression
from ilcjax.study.section import Section

Axis: TypeAlias = Grid | Random | Tunable
Parameter: TypeAlias = Axis | Cases | float

_RESERVED = ("n", "t", "pi", "horizon")
# For each key: the function that makes the axis, and the numbers that its list must hold.
_FORMS: dict[str, tuple[Callable[..., Axis], tuple[str, ...]]] = {
    "values": (parameters.values, ()),
    "linspace": (parameters.linspace, ("start", "stop", "count")),
    "geomspace": (parameters.geomspace, ("start", "stop", "count")),
    "uniform": (parameters.uniform, ("low", "high")),
    "loguniform": (parameters.loguniform, ("low", "high")),
    "normal": (parameters.normal, ("mean", "sd")),
    "choose": (parameters.choose, ()),
    "tune": (parameters.tunable, ("low", "high")),
}


def read_parameters(section: Section) -> dict[str, Parameter]:
    found: dict[str, Parameter] = {}
    for name, entry in section.table.items():
        if not NAME.fullmatch(name):
            raise InputError("a name needs letters, digits and _ only", section.key(shorten(name)))
        if name in _RESERVED:
            raise InputError("is a reserved name; choose another", section.key(name))
        if isinstance(entry, list):
            raise InputError(
                "must be a number or a table, such as { values = [1, 2] }", section.key(name)
            )
        if isinstance(entry, dict):
            found[name] = _axis(section.child(name))
        else:
            found[name] = cast(float, section.constant(name))
    return found


def read_overrides(
    overrides: Mapping[str, object], given: Mapping[str, Parameter], others: list[str]
) -> dict[str, float | Cases]:
    """`others` are names that can be set though they are not parameters."""
    found: dict[str, float | Cases] = {}
    for name, value in overrides.items():
        with located(f"--set {name}"):
            if name not in (*given, *others):
                raise InputError(f"unknown parameter; {suggest(name, [*given, *others])}")
            if isinstance(axis := given.get(name), Cases):
                found[name] = axis.only(str(value).strip())
            else:
                found[name] = Expression(str(value), ()).constant()
    return found


def _axis(section: Section) -> Axis:
    section.allow((*_FORMS, "nominal"))
    forms = [name for name in _FORMS if name in section]
    if len(forms) != 1:
        raise InputError(f"needs exactly one of {', '.join(_FORMS)}", section.path)
    constructor, fields = _FORMS[forms[0]]
    numbers, nominal = section.constant(forms[0]), section.constant("nominal")
    if fields and not (
        isinstance(numbers, list)
        and len(numbers) == len(fields)
        and not any(isinstance(entry, list) for entry in (*numbers, nominal))
    ):
        raise InputError(f"must be [{', '.join(fields)}], each one number", section.key(forms[0]))
    arguments = numbers if fields and isinstance(numbers, list) else [numbers]
    with located(section.path), section.keeping_warnings():
        return constructor(*arguments, nominal=nominal)
