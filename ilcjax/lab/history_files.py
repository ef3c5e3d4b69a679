"""Reading a history's folder, and mending its index from the files of its trials.

The files are the record, and the index adds only what they cannot hold: warnings, noise floors and
setups. A trial's number is that of its file. So an index that is lost, damaged or edited costs no
trial, and the next trial never gets the number of one that is there.
"""

import json
import math
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.lab import setups
from ilcjax.lab.noise import rms
from ilcjax.lab.setups import Setup

FORMAT = 1
INDEX, TABLE, PICTURE, PAGE = "history.json", "trials.csv", "errors.png", "report.html"
TRIAL_FILE = re.compile(r"trial-(\d{4,})\.csv")
_MEASURED = ("error_rms", "error_max", "input_max", "largest_change")
_MALFORMED = (ValueError, KeyError, TypeError, OverflowError, RecursionError)
_LONGEST_GAP = 100  # trials; a file beyond that is a copy that was given some other number
_SAME_FIGURE = 1e-6  # relative, as a spreadsheet rounds the numbers of a file that it saves


class Entry(TypedDict):
    """A trial's figures in the index. They are NaN if both its file and its entry were lost.

    Attributes:
        next_rms: The RMS error predicted for the next trial.
        runs: A hash of each run's error, if there are several, by which a log is known again.
        floor_rms: The noise floor of each output that they gave, unless one was odd.
        estimated_floor_rms: The same from the level trials, if no trial so far has measured it.
        keep: The trial whose input to keep, if the advice was to stop.
        setup: What the trial was stepped under.
    """

    error_rms: float
    error_max: float
    next_rms: float | None
    input_max: float
    largest_change: float
    warnings: list[str]
    runs: NotRequired[list[str]]
    floor_rms: NotRequired[list[float]]
    estimated_floor_rms: NotRequired[list[float]]
    keep: NotRequired[int]
    setup: NotRequired[Setup]


class Index(NamedTuple):
    """A history's index.

    Attributes:
        shape: The numbers of samples, inputs and outputs, or nothing if there is no trial.
        entries: The figures of each trial.
        is_damaged: Whether its file holds something that could not be read.
        repairs: Warnings on what was mended.
    """

    shape: list[int]
    entries: list[Entry]
    is_damaged: bool = False
    repairs: tuple[str, ...] = ()


def trial_file(folder: Path, trial: int) -> Path:
    return folder / f"trial-{trial:04d}.csv"


def read_trial(file: Path) -> dict[str, np.ndarray]:
    """Return a trial's signals by name, each of shape (N, channels). A damaged file gives none."""
    try:
        with file.open(encoding="utf-8-sig") as text, warnings.catch_warnings(action="ignore"):
            headings = text.readline().strip().split(",")
            values = np.loadtxt(text, delimiter=",", ndmin=2)
    except (OSError, ValueError):
        return {}
    names = np.array([heading.rstrip("0123456789") for heading in headings])
    if values.shape[1] != len(names) or not {"u", "error", "next"} <= set(names):
        return {}
    signals = {str(name): values[:, names == name] for name in names}
    is_whole = np.isfinite(values).all() and signals["u"].shape == signals["next"].shape
    return signals if is_whole else {}


def entry_of(signals: Mapping[str, np.ndarray]) -> Entry:
    """Return the figures that a trial's signals give."""
    return {
        "error_rms": rms(signals["error"]),
        "error_max": float(np.abs(signals["error"]).max()),
        "next_rms": rms(signals["predicted"]) if "predicted" in signals else None,
        "input_max": float(np.abs(signals["u"]).max()),
        "largest_change": float(np.abs(signals["next"] - signals["u"]).max()),
        "warnings": [],
    }


def read_index(folder: Path) -> Index:
    """Return a history's index, with an entry for every trial up to the last that has a file."""
    file = folder / INDEX
    index = _stored_index(file) if file.exists() else Index([], [])
    count = _count_trials(folder, len(index.entries))
    if index.is_damaged and not count:
        raise InputError("is damaged, or is not a history of ilcjax", file=str(file))
    if not index.shape:
        _require_no_foreign_file(folder)
    # Reading every file takes long, and an entry that is lost or added shows at the end.
    last = read_trial(trial_file(folder, count - 1)) if count else {}
    is_whole = (
        count == len(index.entries)
        and last
        and _shape_of(last) == index.shape
        and _agree(index.entries[-1], entry_of(last))
    )
    return index if is_whole or not count else _mended(folder, index, count)


def _shape_of(signals: Mapping[str, np.ndarray]) -> list[int]:
    return [*signals["u"].shape, signals["error"].shape[1]]


def _stored_index(file: Path) -> Index:
    """Read what can be read of the index. Only a newer format is refused."""
    try:
        stored = json.loads(file.read_bytes())  # which also knows byte-order marks and UTF-16
        version = int(stored["format"])
        if version > FORMAT:
            cause = f"is {version}, but this version of ilcjax knows up to {FORMAT}; upgrade it"
            raise InputError(cause, "format", str(file))
        horizon, inputs, outputs = map(int, stored["shape"])
        trials = list(stored["trials"])
    except InputError:
        raise
    except _MALFORMED:
        return Index([], [], is_damaged=True)
    entries = []
    for trial in trials:
        with suppress(*_MALFORMED):
            entries.append(_checked(trial, outputs))
    return Index([horizon, inputs, outputs], entries, len(entries) < len(trials))


def _checked(stored: Entry, outputs: int) -> Entry:
    def by_output(values: list[float]) -> list[float]:
        return [float(value) for value, _ in zip(values, range(outputs), strict=True)]

    if stored["error_rms"] is None:
        return _lost()
    entry: Entry = {
        "error_rms": float(stored["error_rms"]),
        "error_max": float(stored["error_max"]),
        "next_rms": None if stored["next_rms"] is None else float(stored["next_rms"]),
        "input_max": float(stored["input_max"]),
        "largest_change": float(stored["largest_change"]),
        "warnings": list(map(str, stored["warnings"])),
    }
    if not 0 <= entry["error_rms"] < math.inf:
        raise ValueError
    if "runs" in stored:
        entry["runs"] = list(map(str, stored["runs"]))
    if "floor_rms" in stored:
        entry["floor_rms"] = by_output(stored["floor_rms"])
    if "estimated_floor_rms" in stored:
        entry["estimated_floor_rms"] = by_output(stored["estimated_floor_rms"])
    if "keep" in stored:
        entry["keep"] = int(stored["keep"])
    if "setup" in stored and (setup := setups.checked(stored["setup"])):
        entry["setup"] = setup
    return entry


def _lost() -> Entry:
    return entry_of(dict.fromkeys(("u", "error", "next"), np.array([np.nan])))


def _count_trials(folder: Path, listed: int) -> int:
    """Return the number of trials, by the index or by the files, whichever shows more."""
    names = map(TRIAL_FILE.fullmatch, (file.name for file in folder.glob("trial-*.csv")))
    count = listed
    for trial in sorted(int(name[1]) for name in names if name):
        if count <= trial <= count + _LONGEST_GAP:
            heading = _beginning(trial_file(folder, trial))
            if heading.startswith(b"n,u") and b",next" in heading:
                count = trial + 1
    return count


def _beginning(file: Path) -> bytes:
    """Return enough of a file to tell who wrote it, or nothing if it cannot be read."""
    try:
        with file.open("rb") as content:
            return content.read(10_000).removeprefix(b"\xef\xbb\xbf")
    except OSError:
        return b""


def _require_no_foreign_file(folder: Path) -> None:
    """Without an index, refuse to replace a table, picture or page that may be the user's."""
    is_ours = {
        TABLE: _beginning(folder / TABLE).startswith(b"trial,error_rms,error_max,predicted_rms"),
        PAGE: b"The machine after trial" in _beginning(folder / PAGE),
    }
    is_ours[PICTURE] = any(is_ours.values())
    if foreign := [name for name, ours in is_ours.items() if not ours and (folder / name).exists()]:
        advice = f"move {'them' if len(foreign) > 1 else 'it'}, or choose another folder"
        raise InputError(f"already holds {', '.join(foreign)}; {advice}", file=str(folder))


def _agree(one: Entry, other: Entry) -> bool:
    """Return whether two entries are of the same trial."""
    figures = np.array([[entry.get(name) for name in _MEASURED] for entry in (one, other)], float)
    return bool(np.allclose(figures[0], figures[1], rtol=_SAME_FIGURE, atol=0))


def _mended(folder: Path, index: Index, count: int) -> Index:
    """Give each trial its own entry if the index has that, or else one from its file."""
    shapes, computed = {}, {}
    for trial in range(count):
        if signals := read_trial(trial_file(folder, trial)):
            shapes[trial], computed[trial] = _shape_of(signals), entry_of(signals)
    own = _own_entries(index.entries, computed, count)
    confirmed = [shapes[t] for t in own if t in computed and _agree(own[t], computed[t])]
    # A file that was cut short has fewer rows.
    shape = max(confirmed or ([index.shape] if index.shape else shapes.values()), default=[])
    rebuilt = [trial for trial in range(count) if trial not in own and shapes.get(trial) == shape]
    known = own | {trial: computed[trial] for trial in rebuilt}
    while count and count - 1 not in known and not trial_file(folder, count - 1).exists():
        count -= 1  # as when an entry was listed twice
    repairs = []
    if rebuilt:
        state = "damaged" if index.is_damaged else "incomplete" if index.shape else "missing"
        repairs.append(
            f"{folder / INDEX} is {state}, so {_listed(rebuilt)} rebuilt from the trial files, "
            "without any warnings or noise floors"
        )
    if lost := [trial for trial in range(count) if trial not in known]:
        repairs.append(
            f"{_listed(lost)} neither in {folder / INDEX} nor in a whole file, so trends are "
            f"judged from trial {lost[-1] + 1} on"
        )
    unplaced = sum(not math.isnan(entry["error_rms"]) for entry in index.entries) - len(own)
    is_damaged = index.is_damaged or unplaced > 0 or index.shape not in ([], shape)
    entries = [known.get(trial) or _lost() for trial in range(count)]
    return Index(shape, entries, is_damaged, tuple(repairs))


def _own_entries(
    listed: list[Entry], computed: Mapping[int, Entry], count: int
) -> dict[int, Entry]:
    """Return the listed entry of each trial that has one, given the entries that its files give."""
    spare, positions = list(range(len(listed))), {}
    for trial, entry in computed.items():
        if (position := next((j for j in spare if _agree(listed[j], entry)), None)) is not None:
            positions[trial] = position
            spare.remove(position)
    # An entry that fits no file is that of a missing or damaged one, if it stands in its place.
    position = -1
    for trial in range(count):
        if trial not in positions and position + 1 in spare:
            positions[trial] = position + 1
            spare.remove(position + 1)
        position = positions.get(trial, position)
    return {t: listed[j] for t, j in positions.items() if not math.isnan(listed[j]["error_rms"])}


def _listed(trials: list[int]) -> str:
    """Return the start of a clause, such as "trials 0 to 3 are"."""
    if len(trials) == 1:
        return f"trial {trials[0]} is"
    if trials[-1] - trials[0] == len(trials) - 1:
        return f"trials {trials[0]} to {trials[-1]} are"
    return f"trials {', '.join(map(str, trials))} are"
