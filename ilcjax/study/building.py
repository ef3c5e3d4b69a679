"""Assembling a `Problem` from a study's tables.

`read_problem` reads each table once, into a function of the parameters. It returns the study's
`build`, which evaluates them for one sample, closes the feedback loop if there is a controller, and
constructs the `Problem`. A sweep calls `build` with traced parameters.
"""

from collections.abc import Callable
from typing import cast

from ilcjax.core.aliases import Scalar
from ilcjax.core.checks import as_count
from ilcjax.core.errors import InputError, located
from ilcjax.engine.parameters import Grid
from ilcjax.files.bands import read_band
from ilcjax.plants.base import Plant
from ilcjax.plants.feedback import feedback
from ilcjax.plants.transfer_function import transfer_function
from ilcjax.plants.uncertainty import Size, Uncertainty, uncertainty
from ilcjax.problem.definition import Problem, Signal
from ilcjax.study import axes, learning, systems
from ilcjax.study.expression import names_in
from ilcjax.study.logged_error import LoggedError
from ilcjax.study.section import Constant, Maker, Scope, Section, constant_maker, make_all

# For each of the task's signals, the headings by which it is found in a file of several columns.
_SIGNALS = {"reference": ("reference", "r"), "initial_input": ("u",), "disturbance": ("d",)}
_DEFAULT_LAMBDA = 0.5  # the same as `Problem`'s
_MAX_SEED = 2**63 - 1


def read_problem(
    root: Section, horizon: int | Grid, shift: Constant | None
) -> Callable[..., Problem]:
    """Read every table that describes the problem.

    Args:
        root: The study's top-level table. The names of its parameters must be known already.
        horizon: The horizon, or its grid if it is swept.
        shift: The shift that the study or `--set` states, if any.

    Returns:
        The function from a value for every parameter, by keyword, to the `Problem`.
    """
    # A model file may state the sample time, on which any table may depend.
    plants = axes.each_plant(root.child("plant"))
    for section in (*plants, root.child("model"), root.child("controller")):
        systems.settle_sample_time(section)
    dt = root.context.dt

    plant = axes.read_plants(root.child("plant")) if "plant" in root else None
    makers: dict[str, Maker[object]] = {"plant": plant} if plant else {}
    makers["law"] = learning.law(root.child("law"))
    if "model" in root:
        makers["model"] = _model(root.child("model"), plant)
    if "filter" in root:
        makers["filter"] = learning.q_filter(root.child("filter"))
    if "uncertainty" in root:
        makers["uncertainty"] = _uncertainty(root.child("uncertainty"))
    loop = root.child("controller")
    make_controller = systems.system(loop, ("inject",)) if "controller" in root else None
    inject = loop.choice("inject", ("input", "reference"), "input")
    task = _task(root.child("task"))
    analysis = root.child("analysis").allow(("metrics", "domain", "norm", "lambda", "precision"))
    lam = _entries_or(analysis, "lambda", _DEFAULT_LAMBDA)
    max_change = _entries_or(root.child("machine").allow(("max_change",)), "max_change", None)
    options = {
        "trials": root.constant("trials"),
        "shift": shift,
        "seed": as_count(root.child("sampling").constant("seed", 0), "sampling.seed", _MAX_SEED),
        "domain": analysis.table.get("domain"),
        "norm": str(analysis.table.get("norm", "inf")),
        "dt": dt,
    }

    def build(**values: Scalar) -> Problem:
        # If the horizon is swept, `values` replaces its grid by one number.
        scope = cast(Scope, {"dt": dt or 1.0, "horizon": horizon} | values)
        parts: dict[str, object] = {}
        for name, make in makers.items():
            with located(name):
                parts[name] = make(scope)
        if make_controller:
            with located("controller"):
                controller = make_controller(scope)
            for name in ("plant", "model"):
                if name in parts:
                    parts[name] = feedback(cast(Plant, parts[name]), controller, inject=inject)
        with located("task"):
            parts |= make_all(task, scope)
        with located("analysis"):
            parts["lam"] = lam(scope)
        with located("machine"):
            parts["max_change"] = max_change(scope)
        parts.setdefault("plant", None)
        # Problem checks each of its arguments.
        return Problem(horizon=scope["horizon"], **parts, **options)  # type: ignore[arg-type]

    return build


def _entries_or(section: Section, name: str, default: float | None) -> Maker[object]:
    return section.entries(name) if name in section else constant_maker(default)


def _model(section: Section, plant: Maker[Plant] | None) -> Maker[Plant]:
    """Read [model]: a system of its own, or the plant with other values for some parameters."""
    if "parameters" not in section:
        return systems.system(section, ("parameters",))
    if plant is None:
        raise InputError("is missing; model.parameters refers to it", "plant")
    changed = section.allow(("parameters",)).child("parameters").allow(section.context.names)
    makers = {name: changed.entries(name) for name in changed.table}
    for name in makers:
        if isinstance(changed.table[name], list):
            raise InputError("must be one number", changed.key(name))

    def make(scope: Scope) -> Plant:
        return plant(scope | cast(Scope, make_all(makers, scope)))

    return make


def _uncertainty(section: Section) -> Maker[Uncertainty]:
    """Read [uncertainty]."""
    section.allow(("relative", "absolute", "of"))
    of = section.choice("of", ("plant", "loop"), "plant")
    sizes = {name: _size(section, name) for name in ("relative", "absolute") if name in section}
    return lambda scope: uncertainty(**make_all(sizes, scope), of=of)


def _size(section: Section, name: str) -> Maker[Size]:
    """Read a band's W: a number, an expression in s or z, or a table that names a file."""
    entry = section.table[name]
    if isinstance(entry, dict):
        table = section.child(name).allow(("file", "sheet"))
        table.require("file")
        file, sheet = table.typed("file", str, ""), table.typed("sheet", str)
        with located(table.key("file")), table.keeping_warnings():
            path, content = section.context.read(file)
            with located(file=str(path)):
                return constant_maker(read_band(content, sheet))
    if isinstance(entry, list):
        cause = "must be a number, an expression in s or z, or { file = … }"
        raise InputError(cause, section.key(name))
    variables = {"s", "z"} & names_in(entry) - set(section.context.names)
    if len(variables) > 1:
        raise InputError("must use only one of s and z", section.key(name))
    function = cast(Maker[Size], section.entries(name, variables))
    if not variables:
        return function
    (variable,) = variables
    return lambda scope: transfer_function(
        lambda value: function(scope | {variable: value}), continuous=variable == "s"
    )


def _task(section: Section) -> dict[str, Maker[Signal]]:
    """Read [task]. A signal is given by numbers or expressions, or by a table that names a file."""
    section.allow((*_SIGNALS, "initial_error", "noise", "tolerance"))

    def maker(name: str) -> Maker[Signal]:
        if name in ("noise", "tolerance"):
            return section.entries(name)
        if not isinstance(section.table[name], dict):
            return section.array(name)
        if name == "initial_error":
            return constant_maker(LoggedError(section.child(name)))
        table = section.child(name).allow(("file", "columns", "sheet"))
        return constant_maker(table.signal_file(*_SIGNALS[name]))

    return {name: maker(name) for name in section.table}
