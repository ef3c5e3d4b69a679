"""type = "transfer-function": a formula `tf` in s or z, or the coefficients `num` and `den`."""

from ilcjax.core.errors import InputError
from ilcjax.plants.base import Plant
from ilcjax.plants.transfer_function import transfer_function
from ilcjax.study.expression import NAME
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
    variables = {"s", "z"} & set(NAME.findall(str(section.table["tf"])))
    if len(variables) > 1:  # one of the two may be a parameter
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


def _read(section: Section) -> Maker[Plant]:
    dt, sampling, arguments = section.source.dt, read_sampling(section), rational(section)
    return lambda scope: transfer_function(
        **(arguments(scope) | sampling(scope)),  # type: ignore[arg-type]
        dt=dt,
    )


TYPE = PlantType(keys=(*RATIONAL_KEYS, *SAMPLING_KEYS), implied_by=("tf", "num"), read=_read)
