"""The [law] and [filter] tables."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ilcjax import filters, laws
from ilcjax.study.section import Maker, Scope, Section
from ilcjax.study.systems import RATIONAL_KEYS, rational


class _Form(NamedTuple):
    """The keys are the constructor's arguments."""

    constructor: Callable[..., Any]
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()


_LAWS = {
    "d": _Form(laws.d, ("gain",), ("lead",)),
    "pd": _Form(laws.pd, ("kp", "kd"), ("lead",)),
    "singular-pd": _Form(laws.singular_pd, (), ("gain1", "gain2", "gain")),
    "markov-inverse": _Form(laws.markov_inverse, (), ("gain", "phi")),
    "two-d": _Form(laws.two_d, ("K1", "K2")),
    "deadbeat": _Form(laws.deadbeat),
    "transfer-function": _Form(laws.transfer_function, (), RATIONAL_KEYS),
    "gradient": _Form(laws.gradient, ("gain",)),
    "inverse": _Form(laws.inverse, (), ("gain", "regularization")),
    "norm-optimal": _Form(
        laws.norm_optimal, ("change_weight",), ("error_weight", "input_weight", "output_limits")
    ),
    "model-free": _Form(laws.model_free, ("gain",), ("probe",)),
}
_FILTERS = {
    "butterworth": _Form(filters.butterworth, ("cutoff", "order")),
    "transfer-function": _Form(filters.transfer_function, (), RATIONAL_KEYS),
    "fir": _Form(filters.fir, ("taps",)),
}


def law(section: Section) -> Maker:
    return _construct(section, _LAWS, "input_limits")


def q_filter(section: Section) -> Maker:
    return _construct(section, _FILTERS, "zero_phase")


def _construct(section: Section, forms: dict[str, _Form], shared: str) -> Maker:
    if "type" not in section:
        section.allow(
            {"type", shared, *(k for f in forms.values() for k in f.required + f.optional)}
        )
    kind = section.choice("type", forms)
    form = forms[kind]
    keys = (*form.required, *form.optional, shared)
    section.allow(("type", *keys)).require(*form.required)
    system = rational(section) if kind == "transfer-function" else lambda _: {}
    makers = {
        key: _setting(section, key) for key in keys if key in section and key not in RATIONAL_KEYS
    }

    def make(scope: Scope) -> Any:
        return form.constructor(
            **system(scope), **{key: part(scope) for key, part in makers.items()}
        )

    return make


def _setting(section: Section, key: str) -> Maker:
    if key == "zero_phase":
        flag = section.typed(key, bool)
        return lambda _: flag
    if key.endswith("_limits"):
        return section.pair(key)
    fixed_in_time = ("lead", "order", "cutoff", "taps", "probe", "regularization")
    return section.entries(key) if key in fixed_in_time else section.array(key)
