"""What a trial was stepped under, so that a history notices another study.

The plant and the reference are compared as numbers, and not as a study's text. So rewording a study
is no change, editing one of its data files is one, and a problem from Python is covered too.
"""

from collections.abc import Mapping
from typing import TypedDict

import numpy as np

FORMAT = 1
LAW = "law.type"
_PROJECTIONS = 4  # several, so that a change cannot be orthogonal to them all by chance
_SAME = 1e-6  # of the largest number: far above round-off, and below any change that is meant


class Setup(TypedDict):
    """The circumstances of one step, as the index stores them.

    Attributes:
        format: The version of these fields.
        dt: The sample time, if there is one.
        shift: The index n of the error's first sample.
        plant: The `signature` of the plant's response to `broad_signal`, if there is a plant.
        design: The keys of the law and the filter, and the design's parameters, as text. Only a
            study file has them.
    """

    format: int
    dt: float | None
    shift: int
    plant: list[float]
    design: dict[str, str]


def broad_signal(horizon: int, channels: int, kind: int = 1) -> np.ndarray:
    """Return a fixed signal that has all frequencies, and differs by channel and by `kind`."""
    return np.cos(kind * np.arange(horizon * channels) ** 2.0).reshape(horizon, channels)


def signature(signal: np.ndarray) -> list[float]:
    """Return a few numbers that tell a signal from another. One that overflows has none."""
    horizon, channels = signal.shape
    weights = [broad_signal(horizon, channels, kind) for kind in range(2, 2 + _PROJECTIONS)]
    with np.errstate(all="ignore"):
        numbers = [float(np.mean(signal * one)) for one in weights]
    return numbers if np.isfinite(numbers).all() else []


def checked(stored: Setup) -> Setup | None:
    """Return a stored setup with the right types, or None if a later release wrote it."""
    if stored["format"] != FORMAT:
        return None
    return {
        "format": FORMAT,
        "dt": None if stored["dt"] is None else float(stored["dt"]),
        "shift": int(stored["shift"]),
        "plant": list(map(float, stored["plant"])),
        "design": {str(key): str(value) for key, value in dict(stored["design"]).items()},
    }


def study_changes(before: Setup, now: Setup) -> list[str]:
    """Name what makes this another study. New gains do not."""
    times = [{key: str(one.get(key) or 0) for key in ("dt", "shift")} for one in (before, now)]
    changes = list(_changes(*times).values())
    if differ(np.array(before["plant"]), np.array(now["plant"])):
        changes.append("the plant")
    if law := _changes(before["design"], now["design"]).get(LAW):
        changes.append(law)
    return changes


def design_changes(before: Setup, now: Setup) -> list[str]:
    """Name the settings of the law and the filter that have changed."""
    return [text for key, text in _changes(before["design"], now["design"]).items() if key != LAW]


def differ(before: np.ndarray, now: np.ndarray, size: float = 0.0) -> bool:
    """Return whether two arrays differ by more than round-off, in them or in numbers of `size`."""
    if before.shape != now.shape:
        return True
    return bool(np.any(np.abs(now - before) > _SAME * np.abs(before).max(initial=size)))


def _changes(before: Mapping[str, str], now: Mapping[str, str]) -> dict[str, str]:
    if not (before and now):
        return {}
    return {
        key: f"{key} from {before.get(key, 'unset')} to {now.get(key, 'unset')}"
        for key in {**before, **now}
        if before.get(key) != now.get(key)
    }
