"""Reading the [plant], [model] and [controller] tables, each of which describes a system.

    state-space         A, B, C and D, in the table or in a model file
    descriptor          E, A, B and perhaps C and D, likewise
    transfer-function   a formula `tf` in s or z, the coefficients `num` and `den`, or a file
    impulse-response    the taps `g`, in the table or in a signal file
    frequency-response  a measured response in a file

The key `type` names one of these, or else the other keys imply it. To add a type, write its reader
here, and give it a `PlantType` in `PLANT_TYPES`.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

from ilcjax.core.aliases import Numbers, Setting
from ilcjax.core.errors import InputError, located
from ilcjax.files.models import Model
from ilcjax.files.responses import Response, read_response
from ilcjax.plants import from_file
from ilcjax.plants.base import Plant
from ilcjax.plants.descriptor import descriptor
from ilcjax.plants.from_file import Matrices
from ilcjax.plants.impulse_response import impulse_response
from ilcjax.plants.measured import frequency_response
from ilcjax.plants.sampled import METHODS
from ilcjax.plants.state_space import as_fitted, require_same_sample_time, state_space
from ilcjax.plants.transfer_function import transfer_function
from ilcjax.study.expression import names_in
from ilcjax.study.section import Maker, Scope, Section, constant_maker, make_all

_SAMPLING_KEYS = ("delay", "method", "prewarp")
RATIONAL_KEYS = ("tf", "num", "den", "continuous")


class PlantType(NamedTuple):
    """One value of the key `type`.

    Attributes:
        keys: The keys that its table may hold.
        implied_by: Any one of these keys selects this type in a table that has no `type`.
        read: Reads a table whose keys have been checked. The study's dt is settled by then.
        sample_time: The sample time that the table's file states, if any. It is asked for before
            any table is read, since every table may depend on dt.
    """

    keys: tuple[str, ...]
    implied_by: tuple[str, ...]
    read: Callable[[Section], Maker[Plant]]
    sample_time: Callable[[Section], float | None] = lambda _: None


def _read_sampling(section: Section) -> Maker[dict[str, object]]:
    """Read those of `_SAMPLING_KEYS` that the table holds. The plant checks their values."""
    makers = {name: section.entries(name) for name in ("delay", "prewarp") if name in section}
    method: dict[str, object] = {}
    if "method" in section:
        method["method"] = section.choice("method", METHODS)
    return lambda scope: method | make_all(makers, scope)


def _stored_model(section: Section) -> Model:
    """Return the model in the table's file, or an empty one if it names no file."""
    name = section.typed("file", str)
    if name is None:
        return Model({}, None)
    with located(section.key("file")):
        return section.context.model(name)


def _stored_sample_time(section: Section) -> float | None:
    return _stored_model(section).sample_time


def _read_matrices(
    section: Section, stored: Matrices, required: tuple[str, ...], optional: tuple[str, ...]
) -> Maker[dict[str, Setting]]:
    """Read the matrices by name. One in the table replaces the file's."""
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
    return lambda scope: fixed | make_all(makers, scope)


def _read_descriptor(section: Section) -> Maker[Plant]:
    dt, sampling = section.context.dt, _read_sampling(section)
    stored, stated = _stored_model(section), section.typed("continuous", bool)
    in_file = stored.matrices
    if "delay" not in section:  # a delay needs the output matrix
        in_file = from_file.without_whole_state_output(in_file)
    matrices = _read_matrices(section, in_file, ("E", "A", "B"), ("C", "D", "x0"))
    # If the time base is not stated, the file's poles are checked against it, unless the table
    # replaces E or A. But type = "descriptor" without an output matrix is simply taken as discrete.
    has_output = any(name in section or name in in_file for name in "CD")
    is_named_descriptor = section.table.get("type") == "descriptor"
    poles_are_evidence = (has_output or not is_named_descriptor) and not (
        "E" in section or "A" in section
    )
    with located(section.path):
        evidence = from_file.dynamics(in_file) if poles_are_evidence else {}
        continuous = from_file.is_continuous(evidence, stored.sample_time, stated)
    return lambda scope: descriptor(
        **(matrices(scope) | sampling(scope)),  # type: ignore[arg-type]
        dt=dt,
        continuous=continuous,
    )


_DESCRIPTOR = PlantType(
    keys=("E", "A", "B", "C", "D", "x0", "file", "continuous", *_SAMPLING_KEYS),
    implied_by=("E",),
    read=_read_descriptor,
    sample_time=_stored_sample_time,
)


def _read_state_space(section: Section) -> Maker[Plant]:
    """Read a state-space table. A file with an E is solved for it, or read as a descriptor."""
    dt, sampling = section.context.dt, _read_sampling(section)
    stored, stated = _stored_model(section), section.typed("continuous", bool)
    if stored.transfer:
        return _read_stored_transfer_function(section)
    with located(section.key("file")):
        singular = from_file.has_singular_e(stored.matrices)
    has_c = "C" in section or "C" in stored.matrices
    if singular or (from_file.has_e(stored.matrices) and not has_c):
        return _DESCRIPTOR.read(section)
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
    matrices = _read_matrices(section, explicit, ("A", "B", "C"), ("D", "x0"))
    is_changed = any(name in section for name in "ABCD")

    def make(scope: Scope) -> Plant:
        plant = state_space(
            **(matrices(scope) | sampling(scope)),  # type: ignore[arg-type]
            dt=dt,
            continuous=continuous,
        )
        return (
            plant
            if stored.measured_response is None
            else as_fitted(plant, stored.measured_response, is_changed)
        )

    return make


_STATE_SPACE = PlantType(
    keys=("A", "B", "C", "D", "x0", "file", "continuous", *_SAMPLING_KEYS),
    implied_by=("A", "file"),
    read=_read_state_space,
    sample_time=_stored_sample_time,
)


def rational(section: Section) -> Maker[dict[str, object]]:
    """Read a transfer function as the keyword arguments `num`, `den` and `continuous`."""
    return _formula(section) if "tf" in section else _coefficients(section)


def _coefficients(section: Section) -> Maker[dict[str, object]]:
    if "num" not in section:
        raise InputError("needs tf, or num and den", section.path)
    makers = {name: section.entries(name) for name in ("num", "den") if name in section}
    flag: dict[str, object] = {"continuous": section.typed("continuous", bool, False)}
    return lambda scope: flag | make_all(makers, scope)


def _formula(section: Section) -> Maker[dict[str, object]]:
    """Read the key `tf`. Its variable, s or z, tells whether the system is continuous."""
    if "num" in section or "den" in section:
        raise InputError("give tf, or num and den, not both", section.key("tf"))
    variables = _variables(section)
    if len(variables) > 1:  # one of the two may be a parameter
        variables -= set(section.context.names)
    if len(variables) > 1 or variables & set(section.context.names):
        cause = "must use one of s and z, and no parameter may have that name"
        raise InputError(cause, section.key("tf"))
    continuous = section.typed("continuous", bool, variables == {"s"})
    if variables and continuous != (variables == {"s"}):
        raise InputError(f"contradicts the {variables.pop()} in tf", section.key("continuous"))
    function, variable = section.entries("tf", variables), next(iter(variables), "")
    return lambda scope: {
        "num": lambda value: function(scope | {variable: value}),
        "continuous": continuous,
    }


def _variables(section: Section) -> set[str]:
    return {"s", "z"} & names_in(section.table["tf"])


def _read_stored_transfer_function(section: Section) -> Maker[Plant]:
    dt, sampling, stored = section.context.dt, _read_sampling(section), _stored_model(section)
    if not stored.transfer:
        cause = 'holds matrices, and no transfer function; set type = "state-space"'
        raise InputError(cause, section.key("file"))
    for name in ("A", "B", "C", "D", "x0", "tf", "num", "den"):
        if name in section:
            raise InputError("cannot go with a file's transfer function", section.key(name))
    stated = section.typed("continuous", bool)
    with located(section.path):
        continuous = from_file.is_continuous({}, stored.sample_time, stated)
    arguments = from_file.of_factors(stored.transfer) | {"dt": dt, "continuous": continuous}
    return lambda scope: transfer_function(**(arguments | sampling(scope)))  # type: ignore[arg-type]


def _read_transfer_function(section: Section) -> Maker[Plant]:
    if "file" in section:
        return _read_stored_transfer_function(section)
    dt, sampling, arguments = section.context.dt, _read_sampling(section), rational(section)
    # A static gain counts as discrete, yet may be given a method or a fractional delay, which only
    # a continuous system accepts. It is then made continuous and sampled, which leaves it the same.
    is_gain = "tf" in section and "continuous" not in section and not _variables(section)
    sampled: dict[str, object] = {}
    if is_gain and ("method" in section or "delay" in section):
        sampled = {"continuous": True, "method": "zoh"}
    return lambda scope: transfer_function(
        **(arguments(scope) | sampled | sampling(scope)),  # type: ignore[arg-type]
        dt=dt,
    )


_TRANSFER_FUNCTION = PlantType(
    keys=(*RATIONAL_KEYS, "file", *_SAMPLING_KEYS),
    implied_by=("tf", "num"),
    read=_read_transfer_function,
    sample_time=_stored_sample_time,
)


def _read_impulse_response(section: Section) -> Maker[Plant]:
    delay = section.entries("delay") if "delay" in section else constant_maker(0)
    dt, taps = section.context.dt, _taps(section)
    # The plant checks that the delay is a whole number.
    return lambda scope: impulse_response(taps(scope), dt=dt, delay=cast(int, delay(scope)))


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
    return constant_maker(taps)


_IMPULSE_RESPONSE = PlantType(
    keys=("g", "file", "columns", "sheet", "delay"), implied_by=("g",), read=_read_impulse_response
)


def _stored_response(section: Section) -> Response:
    section.require("file")
    name, sheet = section.typed("file", str, ""), section.typed("sheet", str)
    columns = section.columns()
    with located(section.key("file")):
        path, content = section.context.read(name)
    try:
        return read_response(content, path.suffix, sheet, columns)
    except InputError as error:
        key = "columns" if error.key == "columns" else f"file.{error.key}".rstrip(".")
        raise InputError(error.cause, section.key(key), str(path)) from None


def _read_frequency_response(section: Section) -> Maker[Plant]:
    lines, dt = _stored_response(section), section.context.dt
    if dt is None:
        raise InputError("is missing; a measured response needs the sample time", "dt")
    options = {name: section.constant(name) for name in ("order", "unstable_poles")}
    options |= {name: section.typed(name, bool, False) for name in ("continuous", "stable_loop")}
    with located(section.path):
        plant = frequency_response(
            lines.frequencies,
            lines.values,
            dt=dt,
            std=lines.deviations,
            **options,  # type: ignore[arg-type]
        )
    return constant_maker(plant)


_FREQUENCY_RESPONSE = PlantType(
    keys=("file", "columns", "sheet", "order", "continuous", "unstable_poles", "stable_loop"),
    implied_by=(),
    read=_read_frequency_response,
    sample_time=lambda section: _stored_response(section).sample_time,
)


# From the general to the particular: if a table's keys imply several types, the last one wins.
PLANT_TYPES = {
    "state-space": _STATE_SPACE,
    "transfer-function": _TRANSFER_FUNCTION,
    "impulse-response": _IMPULSE_RESPONSE,
    "descriptor": _DESCRIPTOR,
    "frequency-response": _FREQUENCY_RESPONSE,
}


def system(section: Section, extra: Iterable[str] = ()) -> Maker[Plant]:
    """Read a table of any type. It may also hold the `extra` keys, which the caller reads."""
    if "type" not in section:
        # A misspelt key may be why no type is implied, so it is reported first.
        any_type = {key for kind in PLANT_TYPES.values() for key in kind.keys}
        section.allow({"type", *extra, *any_type})
    kind = PLANT_TYPES[section.choice("type", PLANT_TYPES, _implied_type(section))]
    with section.keeping_warnings():
        return kind.read(section.allow(("type", *kind.keys, *extra)))


def settle_sample_time(section: Section) -> None:
    """Take the study's dt from the table's file, or check that the two agree."""
    kind = PLANT_TYPES.get(str(section.table.get("type", _implied_type(section))))
    if kind is None:  # the table describes no system, or `system` will report its type
        return
    found, context = kind.sample_time(section), section.context
    require_same_sample_time(found, context.dt, section.key("file"))
    context.dt = context.dt or found or None


def _implied_type(section: Section) -> str | None:
    """Return the type that the keys imply, for a table that has no `type`."""
    for name, kind in reversed(PLANT_TYPES.items()):
        if any(key in section for key in kind.implied_by):
            return name
    return None
