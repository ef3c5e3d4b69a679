"""type = "transfer-function": a formula `tf` in s or z, or the coefficients `num` and `den`."""

from ilcjax.core.errors import InputError
from ilcjax.plants.base import Plant
from ilcjax.plants.transfer_function import transfer_function
from ilcjax.study.expression import names_in
from ilcjax.study.plant_types.base import SAMPLING_KEYS, PlantType, read_sampling
from ilcjax.study.section import Maker, Section

RATIONAL_KEYS = ("tf", "num", "den", "continuous")


def rational(section: Section) -> Maker[dict[str, object]]:
    """The arguments `num`, `den` and `continuous` by name, for a plant, a law or a filter."""
    return _formula(section) if "tf" in section else _coefficients(section)


def _coefficients(section: Section) -> Maker[dict[str, object]]:
    if "num" not in section:
        raise InputError("needs tf, or num and den", section.path)
    makers = {name: section.entries(name) for name in ("num", "den") if name in section}
    flag: dict[str, object] = {"continuous": section.typed("continuous", bool, False)}
    return lambda scope: flag | {name: make(scope) for name, make in makers.items()}


def _formula(section: Section) -> Maker[dict[str, object]]:
    """Its variable, s or z, tells whether it is continuous."""
    if "num" in section or "den" in section:
        raise InputError("give tf, or num and den, not both", section.key("tf"))
    variables = _variables(section)
    if len(variables) > 1:  # one of the two may be a parameter
        variables -= set(section.source.names)
    if len(variables) > 1 or variables & set(section.source.names):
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


def _read(section: Section) -> Maker[Plant]:
    dt, sampling, arguments = section.source.dt, read_sampling(section), rational(section)
    # A plain gain is discrete, but may take a method or part of a sample's delay. So it is made
    # a continuous one that is sampled by itself, which is otherwise the same system.
    is_gain = "tf" in section and "continuous" not in section and not _variables(section)
    sampled: dict[str, object] = {}
    if is_gain and ("method" in section or "delay" in section):
        sampled = {"continuous": True, "method": "zoh"}
    return lambda scope: transfer_function(
        **(arguments(scope) | sampled | sampling(scope)),  # type: ignore[arg-type]
        dt=dt,
    )


TYPE = PlantType(keys=(*RATIONAL_KEYS, *SAMPLING_KEYS), implied_by=("tf", "num"), read=_read)
