"""Checks for what is valid in a study, but has no effect or was probably not meant.

The likely mistakes are decimal commas, continuous coefficients that are taken as discrete, and
seconds where samples are counted. They are found by heuristics, and only draw warnings.

A key without effect, or a parameter that nothing reads, draws a warning too. It is an error where
the answer would otherwise mislead: if that parameter is set by `--set`, is tuned, or is all that
distinguishes two cases.

These checks run after all the tables have been read, since they need the names that each one used.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import cast

import numpy as np

from ilcjax.core.errors import InputError, shorten, suggest
from ilcjax.engine.parameters import Cases, Choice, Grid, Random, Tunable
from ilcjax.engine.space import Space
from ilcjax.study import learning
from ilcjax.study.axes import CASE, Parameter, each_plant, names_set_by
from ilcjax.study.section import Scope, Section
from ilcjax.study.syntax import decimal_commas

# These thresholds only decide whether to warn. Each trades missed mistakes against false alarms.
# Round-off moves a fourfold root by about eps^(1/4), which is this much.
_ROOT_TOLERANCE = 1e-4
# A discrete pole of this size would grow tenfold in each step, so it was surely meant in s.
_IMPLAUSIBLE_POLE = 10
# A delay of fewer samples than this is hardly worth stating, and may be in seconds.
_NEGLIGIBLE_DELAY = 0.1
# A horizon of no more samples than this, written with a decimal point, may be in seconds.
_SHORT_HORIZON = 10
# The poles of a system of higher order are not checked, as they would be slow to compute.
_HIGHEST_ORDER = 100

# The keys before the first table that are easily put under [parameters] by mistake.
_TOP_LEVEL_KEYS = ("dt", "trials", "shift")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xltx", ".xls")


def warn_of_likely_mistakes(root: Section, text: str, given: Mapping[str, Parameter]) -> None:
    """Add a warning to the study for each likely mistake.

    Args:
        root: The study's top-level table, with all its tables read.
        text: The study's text, in which decimal commas can still be seen.
        given: The parameters, with the horizon and the values of `--set`.
    """
    context = root.context
    with_commas = set()
    for key, read, meant in decimal_commas(text):
        with_commas.add(key.partition(".")[0])
        context.warn(
            key,
            f"seems to have decimal commas, but is read as {shorten(read)}; write "
            f"{shorten(meant)}, or else put a space after every comma",
        )
    scopes = _scopes(given, context.dt or 1.0)
    for name in ("plant", "model", "controller", "law", "filter"):
        section = root.child(name)
        # What cannot be evaluated is reported when the problem is built.
        with suppress(InputError, ValueError, TypeError), np.errstate(all="ignore"):
            if name not in with_commas:
                _check_time_base(section, scopes[0])
            _check_delay(section, scopes)
    if "dt" in given and "dt" in root.used and given["dt"] != (context.dt or 1):
        context.warn(
            "parameters.dt",
            f"does not set the sample time, which is {context.dt or 1:g}; the study's own dt goes "
            "before the first table",
        )
    horizon = root.table["horizon"]
    if isinstance(horizon, float) and horizon <= _SHORT_HORIZON and (context.dt or 1) < 1:
        dt = cast(float, context.dt)
        context.warn("horizon", _in_samples(horizon, dt, str(round(horizon / dt))))


def _scopes(given: Mapping[str, Parameter], dt: float) -> list[Scope]:
    """Return the points to check: the nominal one, each other case, all lowest and all highest."""
    space = Space(dict(given), draws=1, seed=0)
    points = [space.nominal]
    for name, cases in space.cases.items():
        points += [space.nominal | {name: position} for position in range(1, cases.count)]
    lowest, highest = {}, {}
    for name, parameter in given.items():
        if ends := _range_of(parameter):
            lowest[name], highest[name] = ends
    points += [space.nominal | lowest, space.nominal | highest]
    return [cast(Scope, {"dt": dt} | space.arguments(point)) for point in points]


def _range_of(parameter: Parameter) -> tuple[float, float] | None:
    """Return the lowest and the highest value of a parameter, or None if it has no range."""
    if isinstance(parameter, Grid):
        return min(parameter.points), max(parameter.points)
    if isinstance(parameter, Tunable):
        return cast(float, parameter.low), cast(float, parameter.high)
    return parameter.ends if isinstance(parameter, Random) else None


def _check_time_base(section: Section, scope: Scope) -> None:
    """Warn if a system is discrete only by default, and its poles suggest a continuous one."""
    if "continuous" in section or "file" in section:
        return

    def value(name: str) -> np.ndarray:
        return np.asarray(section.entries(name)(scope), float)

    lists = [section.table.get(name) for name in ("num", "den", "A")]
    if any(isinstance(entry, list) and len(entry) > _HIGHEST_ORDER for entry in lists):
        return

    if "den" in section and "num" in section:
        key, den = "den", np.trim_zeros(value("den").ravel(), "f")
        poles, zeros = np.roots(den), np.roots(value("num").ravel())
        # A lag is written as T·s + 1, but a polynomial in z seldom ends in 1 and starts with more.
        is_lag = len(den) > 1 and den[-1] == 1 and den[0] > 1
    elif "A" in section and "C" in section and not callable(section.array("A")(scope)):
        key, A = "A", np.atleast_2d(value("A"))
        if "E" in section:
            import scipy.linalg  # SciPy is slow to import

            poles = scipy.linalg.eigvals(A, np.atleast_2d(value("E")))
        else:
            poles = np.linalg.eigvals(A)
        poles, zeros, is_lag = poles[np.isfinite(poles)], np.zeros(0), False
    else:
        return
    if not poles.size:
        return
    pole = poles[np.abs(poles).argmax()]
    stable_in_s = _in_left_half_plane(poles)
    unlikely_in_z = abs(pole) >= 1 - _ROOT_TOLERANCE or is_lag
    if section.path not in ("plant", "model"):
        # A design in z may well have a pole at −1 or beyond, but then has zeros on the right.
        stable_in_s &= _in_left_half_plane(zeros)
    if section.path == "controller":
        # A PI controller's only pole, at s = 0, is plausible in z too, so its zeros decide.
        unlikely_in_z |= np.abs(zeros).max(initial=0) > 1 + 10 * _ROOT_TOLERANCE
    if (stable_in_s and unlikely_in_z) or abs(pole) > _IMPLAUSIBLE_POLE:
        place = f"{pole.real + 0:.4g}"  # adding 0 turns −0 into 0
        if pole.imag:
            place += f" ± {abs(pole.imag):.4g}j"
        section.context.warn(
            section.key(key),
            f"is taken as discrete, with a pole at z = {place}, but a continuous system was "
            "probably meant; set continuous = true, or false to confirm it",
        )


def _in_left_half_plane(roots: np.ndarray) -> bool:
    return bool(np.all(roots.real <= _ROOT_TOLERANCE * np.abs(roots).max(initial=0)))


def _check_delay(section: Section, scopes: list[Scope]) -> None:
    """Warn of a delay that is negligible in samples, but would be plausible in seconds."""
    dt = section.context.dt
    if "delay" not in section or dt is None:
        return
    make = section.entries("delay")

    def longest(dt: float) -> float:
        return max(float(cast(float, make(scope | {"dt": dt}))) for scope in scopes)

    delay, horizon = longest(dt), max(cast(float, scope["horizon"]) for scope in scopes)
    is_divided_by_dt = longest(2 * dt) < delay
    is_plausible_in_seconds = _NEGLIGIBLE_DELAY <= delay / dt < horizon
    if not is_divided_by_dt and delay < _NEGLIGIBLE_DELAY and is_plausible_in_seconds:
        written = str(section.table["delay"])
        factor = written if written.replace(".", "").isalnum() else f"({written})"
        section.context.warn(section.key("delay"), _in_samples(delay, dt, f'"{factor}/dt"'))


def _in_samples(count: float, dt: float, instead: str) -> str:
    """Word the warning for a count of samples that may have been meant in seconds."""
    return (
        f"counts samples, so {count:g} is only {count * dt:.3g} s; if seconds were meant, "
        f"write {instead}"
    )


def warn_of_ineffective_keys(root: Section, given: Mapping[str, Parameter]) -> None:
    """Warn of each key that another table deprives of its effect.

    The names in such a key no longer count as read, so this must precede `unread_names`.
    """
    of_model, of_plant = root.child("model").child("parameters"), root.child("plant").used
    # Without a plant, `step` checks the law on the model.
    if "plant" in root and not learning.needs_model(root.child("law")):
        root.ignore("model", f"the law {root.child('law').table['type']!r} uses no model")
    else:
        for name in of_model.table:
            if name not in of_plant:
                of_model.ignore(name, "the plant does not read that name")
    if "plant" not in root and "model" not in root:
        root.ignore("controller", "there is no plant or model for it to control")
        root.ignore("uncertainty", "there is no plant or model for it to lie around")
    if not any(isinstance(value, Random) for value in given.values()):
        root.child("sampling").ignore("draws", "no parameter is random")
    task = root.child("task")
    if "initial_error" in task:
        task.ignore("disturbance", "the measured initial_error holds it already")
    signals = [task.child(name) for name, entry in task.table.items() if isinstance(entry, dict)]
    systems = [root.child(name) for name in ("plant", "model", "controller")]
    for section in systems + signals:
        files = [str(one.table.get("file", "")).lower() for one in each_plant(section)]
        if "file" in section and not any(name.endswith(_WORKBOOK_SUFFIXES) for name in files):
            section.ignore("sheet", "the file is not a workbook")


def warn_of_error_under_other_controllers(root: Section, given: Mapping[str, Parameter]) -> None:
    """Warn if one logged error stands for several controllers. `given` has the values of --set."""
    varied = [n for n in root.child("controller").used if isinstance(given.get(n), Grid | Tunable)]
    if varied and isinstance(root.child("task").table.get("initial_error"), dict):
        root.context.warn(
            "task.initial_error",
            f"was measured under one controller, but is taken for every value of {varied[0]}; to "
            "compare the controllers' errors, give the reference and the disturbance instead",
        )


def unread_names(
    root: Section, given: Mapping[str, Parameter], overridden: Collection[str]
) -> list[str]:
    """Find the parameters, and the names set by the cases, that no key reads, and warn of each.

    Args:
        root: The study's top-level table, with all its tables read.
        given: The parameters, before `--set`.
        overridden: The names given to `--set`.

    Returns:
        The names.

    Raises:
        InputError: If such a name is set, tuned or chosen, or is all that distinguishes two cases.
    """
    cases = cast(Cases, given[CASE]) if "cases" in root else None
    by_cases = names_set_by(cases) if cases else []
    read = list(dict.fromkeys(root.used))
    # The horizon and the lists of plants and cases act without being named in an expression.
    names = [n for n in given if n != "horizon" and not isinstance(given[n], Cases)] + by_cases
    unread = [name for name in names if name not in read]
    if cases:
        _require_distinct(cases, root, overridden)
    for name in unread:
        cause = f"nothing in the study reads it{_advice(name, read)}"
        if name in overridden:
            raise InputError(cause, f"--set {name}")
        if isinstance(given.get(name), Tunable | Choice):
            raise InputError(f"cannot be tuned or chosen, as {cause}", f"parameters.{name}")
        table = f"cases.{cases.labels[0]}" if cases and name in by_cases else "parameters"
        root.context.warn(f"{table}.{name}", cause)
    return unread


def _require_distinct(cases: Cases, root: Section, overridden: Collection[str]) -> None:
    """Refuse cases that differ only in unread names, since a verdict would not cover them all."""
    options = dict(zip(cases.labels, cast(tuple[dict[str, float], ...], cases.options)))
    read = list(dict.fromkeys(root.used))
    varied = {name for name in names_set_by(cases) if len({o[name] for o in options.values()}) > 1}
    if cases.count > 1 and not varied:
        raise InputError("do not differ: each sets the same values", "cases")
    first_alike: dict[tuple[float, ...], str] = {}
    for label, values in options.items():
        values_read = tuple(values[name] for name in read if name in values)
        first = first_alike.setdefault(values_read, label)
        differing = [name for name in values if values[name] != options[first][name]]
        if differing:
            raise InputError(
                f"differs from case {first} only in {', '.join(differing)}, which nothing in the "
                f"study reads{_advice(differing[0], read)}",
                f"cases.{label}",
            )
        if first != label:
            root.context.warn(f"cases.{label}", f"is the same as case {first}")
    effective = varied.intersection(read)
    if effective and effective <= set(overridden) and CASE not in overridden:
        root.context.warn(
            "cases", f"no longer differ, as --set fixes {', '.join(sorted(effective))}"
        )


def _advice(name: str, read: list[str]) -> str:
    """Return advice to append to the message about an unread name, if there is any."""
    if name in _TOP_LEVEL_KEYS:
        return f"; the study's own {name} goes before the first table"
    nearest = suggest(name, read)
    return f"; {nearest}" if nearest.startswith("did you mean") else ""
