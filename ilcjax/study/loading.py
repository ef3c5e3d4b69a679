"""A study file as a whole."""

import dataclasses
import hashlib
import json
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ilcjax import examples
from ilcjax.core import size_limits
from ilcjax.core.checks import as_count
from ilcjax.core.errors import InputError, located
from ilcjax.engine import parameters
from ilcjax.engine.space import Space
from ilcjax.files.reading import TYPOGRAPHY, decode, read_bytes
from ilcjax.plants.feedback import feedback
from ilcjax.plants.state_space import as_sample_time
from ilcjax.problem.definition import Problem
from ilcjax.study import axes, learning, systems
from ilcjax.study.section import Maker, Scope, Section, Source

FORMAT = 1
_SCALARS = ("format", "title", "horizon", "trials", "dt", "shift")
_TABLES = ("parameters", "sampling", "plant", "model", "controller", "law", "filter", "task")
_SIGNALS = {"reference": ("reference", "r"), "initial_input": ("u",), "disturbance": ("d",)}


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A study file, read. `build` and `parameters` are what `sweep` and `tune` take.

    Attributes:
        gains: The parameters that the law and its filter use, the law's first gain first.
        analysis, tuning: The options of [analysis] and [tune] that `sweep` and `tune` take.
    """

    name: str
    title: str
    build: Callable[..., Problem]
    parameters: dict[str, Any]
    draws: int
    seed: int
    gains: tuple[str, ...]
    analysis: dict[str, Any]
    tuning: dict[str, Any]
    _label: str
    _record: dict[str, Any]
    _inputs: tuple[Path, ...]

    def problem(self, **values: Any) -> Problem:
        """One sample: these values, and the nominal ones for the rest."""
        with naming(self):
            return self.build(**(space_of(self).nominal | values))


def space_of(study: Study) -> Space:
    return Space.of(study.parameters, study.draws, study.seed)


def with_metrics(study: Study, metrics: list[str]) -> Study:
    """The record holds them too, so that a folder with other columns is not resumed."""
    chosen = {"metrics": metrics}
    return dataclasses.replace(
        study, analysis=study.analysis | chosen, _record=study._record | chosen
    )


@contextmanager
def naming(study: "Study | str") -> Iterator[None]:
    """Put the study's name before any InputError, also one that names a data file."""
    label = study if isinstance(study, str) else study._label
    try:
        yield
    except InputError as error:
        if error.file == label or (error.file and not error.key) or error.key.startswith("-"):
            raise
        cause = f"{error.file}: {error.cause}" if error.file else error.cause
        raise type(error)(cause, error.key, label) from None


def load_study(study: str | Path, /, **overrides: Any) -> Study:
    """Read a TOML file, or a bundled study by name. Each override makes a parameter constant."""
    path, label = examples.locate(study), str(study)
    content = read_bytes(path, size_limits.STUDY_BYTES)
    with naming(label):
        text = decode(content)
        return _read(_parse(text), text, path, label, overrides)


def _parse(text: str) -> dict[str, Any]:
    mended = text.translate(TYPOGRAPHY | str.maketrans("“”„", '"""'))
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(mended)  # it was pasted from a paper or a word processor
    except (ValueError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        quoted = f": {text.split(chr(10))[int(line[1]) - 1].strip()[:80]}" if line else ""
        raise InputError(f"is not valid TOML: {error}{quoted}") from None


def _read(
    table: dict[str, Any], text: str, path: Path, label: str, overrides: Mapping[str, Any]
) -> Study:
    source = Source(path.parent, [])
    root = Section(table, "", source)
    version = as_count(root.constant("format", FORMAT), "format", 10**18, least=1)
    if version > FORMAT:
        raise InputError(
            f"is {version}, but this ilcjax knows up to {FORMAT}; upgrade it", "format"
        )
    root.allow((*_SCALARS, *_TABLES, "analysis", "tune")).require("horizon", "plant", "law")
    given = axes.read_parameters(root.child("parameters"))
    horizon = _horizon(root.constant("horizon"))
    given = given if isinstance(horizon, int) else {"horizon": horizon} | given
    source.names, source.dt = (
        list(dict.fromkeys([*given, "horizon", "dt"])),
        as_sample_time(root.constant("dt")),
    )
    fixed = axes.read_overrides(overrides, [*given, "horizon"])
    law, q_filter = root.child("law"), root.child("filter")
    build = _builder(root, law, q_filter, horizon)
    sampling = root.child("sampling").allow(("draws", "seed"))
    space = Space.of(given | fixed, sampling.constant("draws", 100), sampling.constant("seed", 0))
    analysis = root.child("analysis")
    identity = json.dumps([table, source.files], default=str)
    record = {"name": path.stem, "text": text, "set": fixed, "files": source.files}
    return Study(
        name=path.stem,
        title=root.typed("title", str, path.stem),
        build=build,
        parameters=space.parameters,
        draws=space.draws,
        seed=space.seed,
        gains=tuple(
            name
            for name in dict.fromkeys(law.used + q_filter.used)
            if name in given and name != "horizon"
        ),
        analysis={
            "metrics": analysis.typed("metrics", list),
            "precision": analysis.choice("precision", ("float64", "float32"), "float64"),
        },
        tuning=_tuning(root.child("tune")),
        _label=label,
        _record=record | {"hash": hashlib.sha256(identity.encode()).hexdigest()},
        _inputs=(path, *source.paths),
    )


def _horizon(value: Any) -> Any:
    if not isinstance(value, list):
        return as_count(value, "horizon", size_limits.HORIZON, least=1)
    with located("horizon"):
        return parameters.values(
            [as_count(entry, "", size_limits.HORIZON, least=1) for entry in value]
        )


def _tuning(section: Section) -> dict[str, Any]:
    section.allow(("objective", "over", "monotonic", "starts", "steps"))
    return {
        "objective": section.choice("objective", ("final-error", "norm2"), "final-error"),
        "over": section.choice("over", ("worst", "mean"), "worst"),
        "monotonic": section.typed("monotonic", bool, True),
    } | {name: section.constant(name) for name in ("starts", "steps") if name in section}


def _builder(
    root: Section, law: Section, q_filter: Section, horizon: Any
) -> Callable[..., Problem]:
    for name in ("plant", "model", "controller"):
        systems.settle_sample_time(root.child(name))
    plant = systems.system(root.child("plant"))
    makers = {"plant": plant, "law": learning.law(law)}
    if "model" in root:
        makers["model"] = _model(root.child("model"), plant)
    if "filter" in root:
        makers["filter"] = learning.q_filter(q_filter)
    loop = root.child("controller")
    if "controller" in root:
        makers["controller"] = systems.system(loop, ("inject",))
    inject = loop.choice("inject", ("input", "reference"), "input")
    task = _task(root.child("task"))
    analysis = root.child("analysis").allow(("metrics", "domain", "norm", "lambda", "precision"))
    lam = analysis.entries("lambda") if "lambda" in analysis else lambda _: 0.5
    dt = root.source.dt
    options = {
        "trials": root.constant("trials"),
        "shift": root.constant("shift"),
        "seed": as_count(root.child("sampling").constant("seed", 0), "sampling.seed", 2**63 - 1),
        "domain": analysis.table.get("domain"),
        "norm": str(analysis.table.get("norm", "inf")),
        "dt": dt,
    }

    def build(**values: Any) -> Problem:
        scope = {"dt": dt or 1.0, "horizon": horizon} | values
        parts = {}
        for name, make in makers.items():
            with located(name):
                parts[name] = make(scope)
        if controller := parts.pop("controller", None):
            for name in {"plant", "model"} & set(parts):
                parts[name] = feedback(parts[name], controller, inject=inject)
        with located("task"):
            parts |= {name: make(scope) for name, make in task.items()}
        with located("analysis"):
            parts["lam"] = lam(scope)
        return Problem(horizon=scope["horizon"], **parts, **options)

    return build


def _model(section: Section, plant: Maker) -> Maker:
    if "parameters" not in section:
        return systems.system(section, ("parameters",))
    believed = section.allow(("parameters",)).child("parameters").allow(section.source.names)
    makers = {name: believed.entries(name) for name in believed.table}
    for name in makers:
        if isinstance(believed.table[name], list):
            raise InputError("must be one number", believed.key(name))

    def make(scope: Scope) -> Any:
        return plant(scope | {name: value(scope) for name, value in makers.items()})

    return make


def _task(section: Section) -> dict[str, Maker]:
    section.allow((*_SIGNALS, "noise", "tolerance"))

    def maker(name: str) -> Maker:
        if name not in _SIGNALS:
            return section.entries(name)
        if not isinstance(section.table[name], dict):
            return section.array(name)
        file = section.child(name).allow(("file", "columns", "sheet")).signal_file(*_SIGNALS[name])
        return lambda _: file

    return {name: maker(name) for name in section.table}
