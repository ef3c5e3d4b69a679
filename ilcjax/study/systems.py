"""The [plant], [model] and [controller] tables."""

from collections.abc import Iterable
from typing import Any

from ilcjax.core.errors import InputError, located
from ilcjax.files.models import Model, read_model
from ilcjax.plants import from_file
from ilcjax.plants.descriptor import descriptor
from ilcjax.plants.impulse_response import impulse_response
from ilcjax.plants.state_space import require_same_sample_time, state_space
from ilcjax.plants.transfer_function import transfer_function
from ilcjax.study.expression import NAME
from ilcjax.study.section import Maker, Scope, Section

RATIONAL_KEYS = ("tf", "num", "den", "continuous")
_KEYS = {
    "state-space": ("A", "B", "C", "D", "x0", "file", "continuous", "delay"),
    "transfer-function": (*RATIONAL_KEYS, "delay"),
    "impulse-response": ("g", "file", "columns", "sheet", "delay"),
    "descriptor": ("E", "A", "B", "x0", "file"),
}


def system(section: Section, extra: Iterable[str] = ()) -> Maker:
    kind = _kind(section, extra)
    dt = section.source.dt
    delay = section.entries("delay") if "delay" in section else lambda _: 0
    if kind == "transfer-function":
        arguments = rational(section)
        return lambda scope: transfer_function(**arguments(scope), dt=dt, delay=delay(scope))
    if kind == "impulse-response":
        taps = _taps(section)
        return lambda scope: impulse_response(taps(scope), dt=dt, delay=delay(scope))
    stored = _stored(section)
    stated = section.typed("continuous", bool)
    with located(section.path):
        stored, continuous = _understood(stored, section, kind, stated)
    names = [name for name in _KEYS[kind] if len(name) == 1 or name == "x0"]
    makers = {name: section.array(name) for name in names if name in section and name != "x0"}
    makers |= {"x0": section.entries("x0")} if "x0" in section else {}
    fixed = {name: value for name, value in stored.matrices.items() if name in names}
    for name in names[:3]:
        if name not in makers | fixed:
            elsewhere = ", here and in the file" if "file" in section else ""
            raise InputError(f"is missing{elsewhere}", section.key(name))

    def matrices(scope: Scope) -> dict[str, Any]:
        return fixed | {name: make(scope) for name, make in makers.items()}

    if kind == "descriptor":
        return lambda scope: descriptor(**matrices(scope), dt=dt)
    return lambda scope: state_space(
        **matrices(scope), dt=dt, continuous=continuous, delay=delay(scope)
    )


def _understood(
    stored: Model, section: Section, kind: str, stated: bool | None
) -> tuple[Model, bool]:
    """The file's model in the form that the type needs, and whether it is continuous."""
    matrices = stored.matrices
    if kind == "descriptor":
        if from_file.has_output_matrix(matrices):
            cause = (
                "holds a C or D, but a descriptor plant's output is its whole state; "
                'if E is invertible, the type is "state-space"'
            )
            raise InputError(cause, "file")
        with located("file"):
            from_file.require_discrete({}, stored.sample_time, None)
        return stored, False
    with located("file"):
        solved = from_file.explicit(matrices)
    for name in "AB":
        if name in section and solved.get(name) is not matrices.get(name):
            raise InputError("cannot replace a matrix of a file that holds an E", name)
    own = {} if "A" in section else solved
    return stored._replace(matrices=solved), from_file.is_continuous(
        own, stored.sample_time, stated
    )


def settle_sample_time(section: Section) -> None:
    """Take dt from a model file, or check that the two agree."""
    if section.table.get("type") != "impulse-response":
        found, source = _stored(section).sample_time, section.source
        require_same_sample_time(found, source.dt, section.key("file"))
        source.dt = source.dt or found or None


def rational(section: Section) -> Maker:
    """The arguments of a transfer function, for a plant, a law or a filter."""
    if "tf" not in section:
        if "num" not in section:
            raise InputError("needs tf, or num and den", section.path)
        makers = {name: section.entries(name) for name in ("num", "den") if name in section}
        flag = {"continuous": section.typed("continuous", bool, False)}
        return lambda scope: flag | {name: make(scope) for name, make in makers.items()}
    if "num" in section or "den" in section:
        raise InputError("give tf, or num and den, not both", section.key("tf"))
    variables = {"s", "z"} & set(NAME.findall(str(section.table["tf"])))
    if len(variables) > 1:
        variables -= set(section.source.names)
    if len(variables) > 1 or variables & set(section.source.names):
        cause = "must use one of s and z, and no parameter may have that name"
        raise InputError(cause, section.key("tf"))
    continuous = section.typed("continuous", bool, variables != {"z"} and bool(variables))
    if variables and continuous != (variables == {"s"}):
        raise InputError(f"contradicts the {variables.pop()} in tf", section.key("continuous"))
    # A plain gain suits either kind of loop, and counts as continuous so as not to force sampling.
    continuous = continuous or not (variables or "continuous" in section)
    function, variable = section.entries("tf", variables), next(iter(variables), "")
    return lambda scope: {
        "num": lambda value: function(scope | {variable: value}),
        "continuous": continuous,
    }


def _kind(section: Section, extra: Iterable[str]) -> str:
    if "type" not in section:
        section.allow({"type", *extra, *(key for keys in _KEYS.values() for key in keys)})
    hints = {"E": "descriptor", "g": "impulse-response", "tf": "transfer-function"}
    hints |= {"num": "transfer-function", "A": "state-space", "file": "state-space"}
    kind = section.choice(
        "type", _KEYS, next((hints[key] for key in hints if key in section), None)
    )
    section.allow(("type", *_KEYS[kind], *extra))
    return kind


def _stored(section: Section) -> Model:
    if "file" not in section:
        return Model({}, None)
    name = section.typed("file", str)
    with located(section.key("file")):
        path, content = section.source.read(name)
        with located(file=str(path)):
            return read_model(content, path.suffix)


def _taps(section: Section) -> Maker:
    if ("g" in section) == ("file" in section):
        raise InputError("needs either g or file", section.path)
    if "g" in section:
        return section.entries("g")
    file = section.signal_file("g", "h")
    with located(section.key("file")):
        taps = file.impulse_response()
    return lambda _: taps
