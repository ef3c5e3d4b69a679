"""The `Study`, and how a study file is read into one.

`load_study` parses the TOML, and then reads in this order:

1. the parameters, the cases and the values of `--set` (`axes.py`);
2. the tables that describe the problem, into the function `Study.build` (`building.py`);
3. the warnings, which need to know the names that those tables used (`diagnostics.py`).

What only the commands need, such as the file's hash and its warnings, is kept in a `StudySource`.
"""

import dataclasses
import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, NotRequired, TypedDict, cast

from ilcjax import examples
from ilcjax.core import size_limits
from ilcjax.core.aliases import Numbers
from ilcjax.core.checks import as_count
from ilcjax.core.errors import InputError, located
from ilcjax.core.pytrees import is_traced
from ilcjax.engine import parameters
from ilcjax.engine.nominal import at_shift, least_shift
from ilcjax.engine.parameters import Cases, Grid
from ilcjax.engine.space import Space
from ilcjax.execution import eager
from ilcjax.files.reading import decode, read_bytes
from ilcjax.plants.state_space import as_sample_time
from ilcjax.problem.definition import Problem
from ilcjax.study import axes, diagnostics
from ilcjax.study.axes import CASE, PLANT, Held, HeldArray, Parameter
from ilcjax.study.building import read_problem
from ilcjax.study.section import Constant, Section, StudyContext
from ilcjax.study.syntax import parse

FORMAT = 1
"""The newest version of the study format that this ilcjax can read."""

_SCALARS = ("format", "title", "horizon", "trials", "dt", "shift")
_TABLES = (
    *("parameters", "sampling", "plant", "model", "controller", "law", "filter", "task"),
    *("cases", "analysis", "tune", "machine", "uncertainty"),
)
_OBJECTIVES = ("final-error", "norm2", "frequency-bound")
_TUNING_NUMBERS = ("starts", "steps", "input_max", "margin")
_DEFAULT_DRAWS = 100


class TuningOptions(TypedDict):
    """The keys of [tune], which `tune` takes and checks."""

    objective: str
    over: str
    monotonic: bool
    starts: NotRequired[int]
    steps: NotRequired[int]
    input_max: NotRequired[float]
    margin: NotRequired[float]


class StudySource(NamedTuple):
    """What the commands need to know of a study's file, beyond the public attributes of `Study`.

    Attributes:
        label: The study as the user named it, for messages.
        record: What a result folder keeps, to recognise its study.
        inputs: The study file and its data files, which no output may replace.
        of_plant: The parameters that [plant] reads.
        shift_parameters: The parameters on which the relative degree, and so the shift, may depend.
            There are none if the study states its shift.
        unread: The parameters, and the names set by cases, that nothing reads.
        warnings: The study's warnings. Each starts with its key, and has no final full stop.
    """

    label: str
    record: dict[str, object]
    inputs: tuple[Path, ...]
    of_plant: tuple[str, ...]
    shift_parameters: tuple[str, ...]
    unread: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def settings(self) -> dict[str, float | str]:
        """The values that were given to `--set`."""
        return cast(dict[str, float | str], self.record["set"])


class AnalysisOptions(TypedDict):
    """The keys of [analysis] that `sweep` takes."""

    metrics: list[str] | None
    precision: str


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A study file, as `load_study` reads it.

    Its attributes are the arguments of `sweep` and `tune`:

        ilc.sweep(study.build, study.parameters, draws=study.draws, seed=study.seed,
                  **study.analysis)

    Attributes:
        name: The file's name, without its suffix.
        title: The study's title, or else its name.
        build: Makes a `Problem` from a value for every parameter, given by keyword.
        parameters: Each parameter by name: a constant, a grid, a distribution or a tunable.
            A list of plants is the axis `plant`, and the cases are the axis `case`.
        draws: The number of random draws at each point of the grid; 1 if nothing is random.
        seed: The seed of those draws.
        gains: The names of the parameters that the law and its filter use, the law's first.
        analysis: `metrics` and `precision`, from the `[analysis]` table, for `sweep`.
        tuning: The options in the `[tune]` table, for `tune`.
    """

    name: str
    title: str
    build: Callable[..., Problem]
    parameters: dict[str, Parameter]
    draws: int
    seed: int
    gains: tuple[str, ...]
    analysis: AnalysisOptions
    tuning: TuningOptions
    _source: StudySource

    def problem(self, **values: Numbers | str) -> Problem:
        """The problem of one sample.

        Args:
            **values: Values of parameters, by name. The others take their nominal values.
                A `plant` or a `case` is given by its name, and is otherwise the first.

        Returns:
            The problem, for `analyse`, `run`, `simulate` or `next_input`. Its shift is the one at
                which the commands judge the study, with these values given to `--set`.
        """
        with naming(self):
            space = space_of(self)
            known = {*space.parameters, *space.arguments(space.nominal), "horizon", "dt"}
            for name in values:
                if name in self._source.unread or name not in known:
                    warnings.warn(f"{name}: nothing in the study reads it", stacklevel=2)
            problem = self.build(**space.arguments(space.nominal | values))
            # A sweep judges all its samples at their least relative degree. So if a parameter that
            # affects it is still swept, the shift must come from the sweep and not from this plant.
            shift_parameters = self._source.shift_parameters
            deciding = {name: values[name] for name in shift_parameters if name in values}
            still_swept = set(shift_parameters).intersection(space.swept) - set(deciding)
            if not still_swept or is_traced(deciding):
                return problem
            settings = tuple(
                (name, value if isinstance(value, str) else axes.as_held(value))
                for name, value in deciding.items()
            )
            with eager.in_numpy_float64():
                return at_shift(problem, shift_with(self, settings))


@lru_cache(64)
def shift_with(
    study: Study, settings: tuple[tuple[str, float | HeldArray | str], ...]
) -> int | None:
    """Compute the shift at which the study would be judged with further `--set` values.

    The result is cached, since it takes a pass over the study's plants.

    Args:
        study: The study.
        settings: Pairs of a name and its value. A case or a plant is given by label or position.

    Returns:
        The shift, or None if the study has no plant.
    """
    space = space_of(study)
    fixed: dict[str, object] = dict(settings)
    for name, value in settings:
        if axis := space.cases.get(name):
            label = value if isinstance(value, str) else axis.labels[int(cast(float, value))]
            fixed[name] = axis.only(label)
    with eager.in_numpy_float64():
        return least_shift(study.build, space.with_parameters(**fixed))


def source_of(study: Study) -> StudySource:
    """Return what is known of the study's file."""
    return study._source


def with_warnings(study: Study, texts: list[str]) -> Study:
    """Return the study with these warnings before its own, and none of them twice."""
    merged = tuple(dict.fromkeys([*texts, *study._source.warnings]))
    return dataclasses.replace(study, _source=study._source._replace(warnings=merged))


def space_of(study: Study) -> Space:
    """Return the space of samples that the study sweeps."""
    return Space.of(study.parameters, study.draws, study.seed)


def with_metrics(study: Study, metrics: list[str]) -> Study:
    """Return the study with other columns.

    They are added to its record, so that a result folder with different columns is not resumed.
    """
    source = study._source._replace(record=study._source.record | {"metrics": metrics})
    analysis = study.analysis | {"metrics": metrics}
    return dataclasses.replace(study, analysis=analysis, _source=source)


def design_parameters(study: Study) -> list[str]:
    """Return the parameters that the user is free to design: the gains and the `choose` axes.

    A gain that the plant uses too is left out. A law may be matched to a mass or a delay, but the
    machine decides their values.
    """
    gains = [name for name in study.gains if name not in study._source.of_plant]
    return list(dict.fromkeys([*gains, *space_of(study).choices]))


@contextmanager
def naming(study: "Study | str") -> Iterator[None]:
    """Prefix the study's name to any InputError raised inside, even one about a data file."""
    label = study if isinstance(study, str) else study._source.label
    try:
        yield
    except InputError as error:
        # Leave an error that names the study already, or is about an option or a file outside it.
        if error.file == label or (error.file and not error.key) or error.key.startswith("-"):
            raise
        cause = f"{error.file}: {error.cause}" if error.file else error.cause
        raise type(error)(cause, error.key, label) from None


def load_study(study: str | Path, /, **overrides: Numbers | str) -> Study:
    """Read a study file, and the data files that it names.

    Args:
        study: The path of a TOML file, or the name of a bundled study.
        overrides: Parameters, `horizon` or `shift`, to hold constant, as `--set` does on the
            command line. Each is a number, or an expression such as "1/3". `plant` and `case` take
            a name, and a tuned array takes a list.

    Returns:
        The study. Give its `build` and `parameters` to `sweep` or `tune`, or take one `problem`.

    Raises:
        InputError: If the study has a mistake. The message names the file, the key and the cause.

    Warns:
        UserWarning: For a name that nothing reads, a key that has no effect, or a likely mistake.

    Examples:
        >>> import ilcjax as ilc
        >>> study = ilc.load_study("tian", g2=0.5)
        >>> study.gains, study.parameters["g2"]
        (('g1', 'g2'), 0.5)
        >>> study.problem(g1=2).horizon
        21
    """
    found = read_study(study, overrides)
    for message in found._source.warnings:
        warnings.warn(message, stacklevel=2)
    return found


def read_study(study: str | Path, overrides: Mapping[str, Numbers | str]) -> Study:
    """Read a study as `load_study` does, but leave its warnings for the caller to show."""
    path, label = examples.locate(study), str(study)
    content = read_bytes(path, size_limits.STUDY_BYTES)
    with naming(label):
        text = decode(content)
        return _read(text, path, label, overrides)


def _read(text: str, path: Path, label: str, overrides: Mapping[str, Numbers | str]) -> Study:
    """Read a study from its text. `path` locates its data files, and `label` is for messages."""
    context = StudyContext(path.parent, [])
    root = Section(parse(text), "", context)
    _check_top_level(root)

    # The parameters come first, since the expressions in the other tables may name only those.
    given = axes.read_parameters(root.child("parameters"))
    horizon = _horizon(root.constant("horizon"))
    if not isinstance(horizon, int):
        given = {"horizon": horizon} | given
    listed = _listed_axes(root, given)
    by_cases = axes.names_set_by(listed[CASE]) if CASE in listed else []
    # A constant in [parameters] is only what the study would take without its cases.
    given = {name: value for name, value in given.items() if name not in by_cases}
    context.names = list(dict.fromkeys([*given, *by_cases, "horizon", "dt"]))
    given |= listed
    context.dt = as_sample_time(root.constant("dt"))

    fixed = axes.read_overrides(overrides, given, [*by_cases, "horizon", "shift"])
    settings, shift = _as_written(fixed), root.constant("shift")
    if "shift" in fixed and "shift" not in context.names:
        shift = as_count(fixed.pop("shift"), "--set shift", size_limits.SHIFT + size_limits.DELAY)

    build = read_problem(root, horizon, shift)
    axes.check_array_uses(root, given)
    sampling = root.child("sampling").allow(("draws", "seed"))
    draws = sampling.constant("draws", _DEFAULT_DRAWS)
    space = Space.of(given | fixed, draws, sampling.constant("seed", 0))

    diagnostics.warn_of_likely_mistakes(root, text, {"horizon": horizon} | given | fixed)
    diagnostics.warn_of_ineffective_keys(root, given)
    diagnostics.warn_of_error_under_other_controllers(root, given | fixed)
    unread = diagnostics.unread_names(root, given, fixed)

    source = StudySource(
        label=label,
        record=_record(root, path.stem, text, settings),
        inputs=(path, *context.paths),
        of_plant=tuple(dict.fromkeys(root.child("plant").used)),
        shift_parameters=_deciding_shift(root, listed, by_cases) if shift is None else (),
        unread=tuple(unread),
        warnings=tuple(dict.fromkeys(context.warnings)),
    )
    of_law = dict.fromkeys(root.child("law").used + root.child("filter").used)
    analysis = root.child("analysis")
    study = Study(
        name=path.stem,
        title=root.typed("title", str, path.stem),
        build=build,
        parameters=given | fixed,
        draws=space.draws,
        seed=space.seed,
        gains=tuple(name for name in of_law if name in given and name != "horizon"),
        analysis={
            "metrics": analysis.typed("metrics", list),
            "precision": analysis.choice("precision", ("float64", "float32"), "float64"),
        },
        tuning=_read_tuning(root.child("tune")),
        _source=source,
    )
    # Around a measured plant, a sweep judges each controller at its own shift, as --set does.
    kinds = [root.child(name).table.get("type") for name in ("plant", "model")]
    of_loop = root.child("controller").used if "frequency-response" in kinds else []
    held = {name: fixed[name] for name in of_loop if name in fixed and name in given}
    return _warned_of_other_shift(study, Space.of(given | held, draws, space.seed), list(fixed))


def _check_top_level(root: Section) -> None:
    """Check the format's version, and then that the top-level keys are known and complete."""
    version = as_count(root.constant("format", FORMAT), "format", 10**18, least=1)
    if version > FORMAT:
        raise InputError(
            f"is {version}, but this ilcjax knows up to {FORMAT}; upgrade it", "format"
        )
    root.allow((*_SCALARS, *_TABLES))
    root.require("horizon")
    if not any(name in root for name in ("plant", "model", "shift")):
        raise InputError("is missing; only `step` can do without one, if `shift` is given", "plant")
    root.require("law")


def _record(
    root: Section, name: str, text: str, settings: dict[str, float | str]
) -> dict[str, object]:
    """Make the record by which a result folder recognises its study.

    Its hash covers the parsed tables and the data files, so comments and layout do not count. Nor
    does [machine], whose limits change no result.
    """
    files = root.context.files
    tables = {key: value for key, value in root.table.items() if key != "machine"}
    digest = hashlib.sha256(json.dumps([tables, files], default=str).encode()).hexdigest()
    return {"name": name, "text": text, "set": settings, "files": files, "hash": digest}


def _deciding_shift(
    root: Section, listed: Mapping[str, Cases], by_cases: list[str]
) -> tuple[str, ...]:
    """Return the parameters and the listed axes on which the plant or its controller depends."""
    names = root.child("plant").used + root.child("controller").used
    cases_matter = any(name in names for name in by_cases)
    if PLANT in listed:
        names.append(PLANT)
    if cases_matter:
        names.append(CASE)
    return tuple(dict.fromkeys(names))


def _warned_of_other_shift(study: Study, unset: Space, fixed: list[str]) -> Study:
    """Add a warning if `--set` changes the shift, as holding a delay at one value can.

    The same gains are another law at another shift. `unset` is the study's space without `--set`,
    and `fixed` lists the names that were set.
    """
    names = [
        name for name in fixed if name in study._source.shift_parameters and name in unset.swept
    ]
    if not names:
        return study
    others = {name: study.parameters[name] for name in fixed if name not in names}
    parameters = cast(dict[str, Parameter], {**unset.parameters, **others})
    whole = shift_with(dataclasses.replace(study, parameters=parameters, draws=unset.draws), ())
    own = shift_with(study, ())
    if whole is None or own is None or whole == own:
        return study
    warning = (
        f"--set {', '.join(names)}: makes the shift {own}, but the whole study is judged at shift "
        f"{whole}, where the same gains are another law; add --set shift={whole} for that one"
    )
    source = study._source._replace(warnings=(*study._source.warnings, warning))
    return dataclasses.replace(study, _source=source)


def _read_tuning(section: Section) -> TuningOptions:
    """Read the [tune] table."""
    section.allow(("objective", "over", "monotonic", *_TUNING_NUMBERS))
    options: dict[str, object] = {
        "objective": section.choice("objective", _OBJECTIVES, "final-error"),
        "over": section.choice("over", ("worst", "mean"), "worst"),
        "monotonic": section.typed("monotonic", bool, True),
    }
    options |= {name: section.constant(name) for name in _TUNING_NUMBERS if name in section}
    return cast(TuningOptions, options)


def _listed_axes(root: Section, given: Mapping[str, Parameter]) -> dict[str, Cases]:
    """Read the axes `plant` and `case`, where the study has them, and refuse clashing names."""
    listed = {}
    if plants := axes.plant_axis(root.child("plant")):
        listed[PLANT] = plants
    if "cases" in root:
        listed[CASE] = axes.read_cases(root.child("cases"))
    by_cases = axes.names_set_by(listed[CASE]) if CASE in listed else []
    for name in listed:
        if name in (*given, *by_cases):
            cause = f"is the name of the column of {name}s; choose another"
            raise InputError(cause, f"parameters.{name}")
    for name in by_cases:
        if not isinstance(given.get(name, 0), int | float):
            raise InputError("is set by the cases, so it cannot vary here", f"parameters.{name}")
    return listed


def _as_written(fixed: Mapping[str, Held]) -> dict[str, float | str]:
    """Return the values of `--set` for the record: a case or a plant by label, an array as text."""

    def written(value: Held) -> float | str:
        if isinstance(value, tuple):
            return json.dumps(value, separators=(",", ":"))
        return value.labels[0] if isinstance(value, Cases) else value

    return {name: written(value) for name, value in fixed.items()}


def _horizon(value: Constant | None) -> int | Grid:
    """Check the horizon. A list of horizons becomes an axis of the sweep."""
    if not isinstance(value, list):
        return as_count(value, "horizon", size_limits.HORIZON, least=1)
    with located("horizon"):
        return parameters.values(
            [as_count(entry, "", size_limits.HORIZON, least=1) for entry in value]
        )
