"""The [tune] table."""

from typing import NotRequired, TypedDict, cast

from ilcjax.study.section import Section

_NUMBERS = ("starts", "steps", "input_max", "margin")


class TuningOptions(TypedDict):
    """The keys of [tune], which `tune` takes and checks."""

    objective: str
    over: str
    monotonic: bool
    starts: NotRequired[int]
    steps: NotRequired[int]
    input_max: NotRequired[float]
    margin: NotRequired[float]


def read_tuning(section: Section) -> TuningOptions:
    section.allow(("objective", "over", "monotonic", *_NUMBERS))
    options = {
        "objective": section.choice("objective", ("final-error", "norm2"), "final-error"),
        "over": section.choice("over", ("worst", "mean"), "worst"),
        "monotonic": section.typed("monotonic", bool, True),
    } | {name: section.constant(name) for name in _NUMBERS if name in section}
    return cast(TuningOptions, options)
