"""Warnings for what is valid in a study, but was probably not meant."""

from collections.abc import Mapping
from contextlib import suppress
from typing import cast

import numpy as np
import scipy.linalg

from ilcjax.core.errors import InputError, shorten
from ilcjax.engine.parameters import Grid, Random, Tunable
from ilcjax.engine.space import Space
from ilcjax.study import syntax
from ilcjax.study.axes import Parameter
from ilcjax.study.section import Scope, Section

_ROUND_OFF = 1e-4  # it moves a repeated root by up to about this much
_ABSURD_POLE = 10  # no sampled system grows by this factor in one step
_NEGLIGIBLE_DELAY = 0.1  # samples; few would trouble to state less
_FEW_SAMPLES = 10
_HIGHEST_ORDER = 100  # no one types more, and its roots would be slow to find


def warn_of_slips(root: Section, text: str, given: Mapping[str, Parameter]) -> None:
    """Add to the warnings of a study whose tables have been read. `given` has the horizon too."""
    source = root.source
    with_commas = set()
    for key, read, meant in syntax.decimal_commas(text):
        with_commas.add(key.partition(".")[0])
        source.warn(
            key,
            f"seems to have decimal commas, but is read as {shorten(read)}; write "
            f"{shorten(meant)}, or else put a space after every comma",
        )
    scopes = _scopes(given, source.dt or 1.0)
    for name in ("plant", "model", "controller", "law", "filter"):
        section = root.child(name)
        # What cannot be evaluated is reported when the problem is built.
        with suppress(InputError, ValueError, TypeError), np.errstate(all="ignore"):
            if name not in with_commas:
                _check_time_base(section, scopes[0])
            _check_delay(section, scopes)
    if "dt" in given and "dt" in root.used and given["dt"] != (source.dt or 1):
        source.warn(
            "parameters.dt",
            f"does not set the sample time, which is {source.dt or 1:g}; the study's own dt goes "
            "before the first table",
        )
    horizon = root.table["horizon"]
    if isinstance(horizon, float) and horizon <= _FEW_SAMPLES and (source.dt or 1) < 1:
        dt = cast(float, source.dt)
        source.warn("horizon", _in_samples(horizon, dt, str(round(horizon / dt))))


def _scopes(given: Mapping[str, Parameter], dt: float) -> list[Scope]:
    """The nominal values on each case, and then the lowest and the highest values."""
    space = Space(dict(given), draws=1, seed=0)
    points = [space.nominal]
    points += [
        space.nominal | {name: position}
        for name, cases in space.cases.items()
        for position in range(1, cases.count)
    ]
    ranges = {name: ends for name, value in given.items() if (ends := _ends(value))}
    points += [space.nominal | {n: ends[side] for n, ends in ranges.items()} for side in (0, 1)]
    return [cast(Scope, {"dt": dt} | space.arguments(point)) for point in points]


def _ends(parameter: Parameter) -> tuple[float, float] | None:
    if isinstance(parameter, Grid):
        return min(parameter.points), max(parameter.points)
    if isinstance(parameter, Tunable):
        return cast(float, parameter.low), cast(float, parameter.high)
    return parameter.ends if isinstance(parameter, Random) else None


def _check_time_base(section: Section, scope: Scope) -> None:
    """Coefficients and matrices are discrete by default, which their poles may belie."""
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
        is_lag = len(den) > 1 and den[-1] == 1 < den[0]
    elif "A" in section and "C" in section and not callable(section.array("A")(scope)):
        E = np.atleast_2d(value("E")) if "E" in section else None
        key, poles = "A", scipy.linalg.eigvals(np.atleast_2d(value("A")), E)
        poles, zeros, is_lag = poles[np.isfinite(poles)], np.zeros(0), False
    else:
        return
    if not poles.size:
        return
    pole = poles[np.abs(poles).argmax()]
    suits_s, belies_z = _on_the_left(poles), abs(pole) >= 1 - _ROUND_OFF or is_lag
    if section.path not in ("plant", "model"):
        # A design in z may well have a pole at −1 or beyond, but then has zeros on the right.
        suits_s &= _on_the_left(zeros)
    if section.path == "controller":  # a PI controller's only pole, at 0, suits z too
        belies_z |= np.abs(zeros).max(initial=0) > 1 + 10 * _ROUND_OFF
    if (suits_s and belies_z) or abs(pole) > _ABSURD_POLE:
        place = f"{pole.real + 0:.4g}" + (f" ± {abs(pole.imag):.4g}j" if pole.imag else "")
        section.source.warn(
            section.key(key),
            f"is taken as discrete, with a pole at z = {place}, but a continuous system was "
            "probably meant; set continuous = true, or false to confirm it",
        )


def _on_the_left(roots: np.ndarray) -> bool:
    return bool(np.all(roots.real <= _ROUND_OFF * np.abs(roots).max(initial=0)))


def _check_delay(section: Section, scopes: list[Scope]) -> None:
    """A delay is suspect if it is next to nothing in samples, but plausible in seconds."""
    dt = section.source.dt
    if "delay" not in section or dt is None:
        return
    make = section.entries("delay")

    def longest(dt: float) -> float:
        return max(float(cast(float, make(scope | {"dt": dt}))) for scope in scopes)

    delay, horizon = longest(dt), max(cast(float, scope["horizon"]) for scope in scopes)
    is_converted = longest(2 * dt) < delay  # it is divided by dt
    if not is_converted and delay < _NEGLIGIBLE_DELAY <= delay / dt < horizon:
        written = str(section.table["delay"])
        factor = written if written.replace(".", "").isalnum() else f"({written})"
        section.source.warn(section.key("delay"), _in_samples(delay, dt, f'"{factor}/dt"'))


def _in_samples(count: float, dt: float, instead: str) -> str:
    return (
        f"counts samples, so {count:g} is only {count * dt:.3g} s; if seconds were meant, "
        f"write {instead}"
    )
