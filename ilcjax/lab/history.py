"""The history of a machine's trials, with its noise floor and the advice when to stop.

A history is a folder with `trial-0000.csv`, … for each trial's signals, and `history.json`, the
index with each trial's figures. `trials.csv`, `errors.png` and `report.html` present them.

The tests in `trends` run as a trial is added. The fields on noise and on the setup are optional, so
an index without them has the same format.
"""

import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.replacing import unused
from ilcjax.files.writing import channel_columns, columns_text, deliver_together, json_text
from ilcjax.lab import setups
from ilcjax.lab.history_files import (
    FORMAT,
    INDEX,
    PAGE,
    PICTURE,
    TABLE,
    TRIAL_FILE,
    Entry,
    entry_of,
    read_index,
    read_trial,
    trial_file,
)
from ilcjax.lab.noise import Repeats, noise_between_trials, rms, rms_by_channel
from ilcjax.lab.setups import Setup
from ilcjax.lab.trends import (
    RECENT,
    growing_band,
    growing_since,
    level_trials,
    trial_to_keep,
)

FIGURES = ("error_rms", "error_max", "predicted_rms", "input_max", "largest_change")
_DAMAGED_INDEX = "history-damaged.json"
ROUNDING = 0.01  # a logged input may differ from the one sent by this share of its peak


class Signals(NamedTuple):
    """The signals of one trial, each of shape (N, channels).

    Attributes:
        u: The applied input.
        y: The measured output, or None if only the error is known.
        error: The tracking error.
        next: The input that was computed for the next trial.
        predicted: The error that the plant's model predicts for `next`, or None without a model.
        noise: A sample of the noise in one run, if the trial was repeated. Then `y` and `error` are
            the means of the runs.
    """

    u: np.ndarray
    y: np.ndarray | None
    error: np.ndarray
    next: np.ndarray
    predicted: np.ndarray | None
    noise: np.ndarray | None = None

    def known(self) -> dict[str, np.ndarray]:
        """Return those that the trial has, by name."""
        return {name: signal for name, signal in self._asdict().items() if signal is not None}


class Floor(NamedTuple):
    """The noise floor, as far as a history knows it.

    Attributes:
        rms: The RMS of the noise in one run, for each output.
        noise: Samples of that noise, of shape (samples, N, outputs), or None if they are lost.
        trials: The one trial whose repeats measured it, or those from which it is estimated.
    """

    rms: np.ndarray
    noise: np.ndarray | None
    trials: range

    @property
    def is_estimate(self) -> bool:
        """Whether it comes from successive trials, and not from repeats of one."""
        return len(self.trials) > 1


class Stop(NamedTuple):
    """The advice to stop learning.

    Attributes:
        reason: The error is at its floor by this trial's repeats, is level, or is growing.
        trials: Those that show it.
        keep: The trial whose applied input to keep.
    """

    reason: Literal["floor", "level", "growth"]
    trials: range
    keep: int


class Logbook:
    """The trials in a history folder, and one more that `add` holds in memory until `save`.

    Attributes:
        path: The folder.
        shape: The numbers of samples, inputs and outputs that all its trials have.
        entries: The figures of each trial.
        is_repeat: Whether the added trial has the last one's input and one of its logs, and so
            replaces it.
        floor: The noise floor after the added trial, if it is known.
        stop: The advice after the added trial, or None to go on.
        design_changes: The settings in which the added trial's design differs from the last one's.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.shape, self.entries, self._is_damaged, self._repairs = read_index(path)
        self.is_repeat = False
        self.floor: Floor | None = None
        self.stop: Stop | None = None
        self.design_changes: list[str] = []
        self._added: Signals | None = None
        self._read: dict[int, dict[str, np.ndarray]] = {}

    def add(
        self,
        signals: Signals,
        dt: float | None,
        warnings: list[str],
        repeats: Repeats | None = None,
        setup: Setup | None = None,
    ) -> list[str]:
        """Add a trial, or replace the last one if it is stepped again.

        Args:
            signals: The trial's signals.
            dt: The sample time, if there is one.
            warnings: The warnings given for this trial so far, to be kept with it.
            repeats: Its runs, if there are several.
            setup: What it was stepped under, if that is known.

        Returns:
            Further warnings, from comparing it with the earlier trials.
        """
        shape = [*signals.u.shape, signals.error.shape[1]]
        if self.entries and self.shape not in ([], shape):
            sizes = "{} samples, {} inputs and {} outputs"
            cause = f"holds trials of {sizes.format(*self.shape)}, not {sizes.format(*shape)}"
            raise InputError(f"{cause}; choose another folder", file=str(self.path))
        last = len(self.entries) - 1
        self.is_repeat = (
            last >= 0
            and np.array_equal(self._stored(last, "u"), signals.u)
            and self._shares_a_log(last, signals, repeats)
        )
        found = [*self._repairs, *self._other_study_warnings(signals, setup)]
        if self.is_repeat:
            self.entries.pop()
        elif os.path.lexists(file := self.trial_file(last + 1)):
            raise InputError("is in the way, and ilcjax did not write it; move it", file=str(file))
        sent = self._stored(len(self.entries) - 1, "next")
        self.shape, self._added = shape, signals
        self.entries.append(_entry(signals, repeats, setup))
        level, self.stop = self._trend(signals.error.size, repeats)
        self.floor = self._floor(level, repeats)
        if self.floor and self.floor.is_estimate:
            self.entries[-1]["estimated_floor_rms"] = self.floor.rms.tolist()
        if self.stop:
            self.entries[-1]["keep"] = self.stop.keep
        found += _growth_warnings(self.run_errors(), self.stop) + self._band_warnings(signals, dt)
        found += self._reused_log_warnings(signals, repeats)
        found += _mismatch_warnings(sent, signals.u)
        found += self._lost_file_warnings(signals)
        self.entries[-1]["warnings"] = warnings + found
        return found

    def run_errors(self) -> list[float]:
        """Return each trial's RMS error in one run, with the noise that averaging has removed.

        Unlike the means, these can be compared between trials with different numbers of repeats.
        """
        return [
            float(np.hypot(one["error_rms"], _floor_of(one) * np.sqrt(1 - 1 / _run_count(one))))
            if "floor_rms" in one
            else one["error_rms"]
            for one in self.entries
        ]

    def columns(self) -> dict[str, np.ndarray]:
        """Return the table of figures, with a row for each trial."""
        figures = {name: [one.get(name) for one in self.entries] for name in FIGURES}
        figures["predicted_rms"] = [None, *(one["next_rms"] for one in self.entries[:-1])]
        columns = {"trial": np.arange(len(self.entries))}
        columns |= {name: np.array(values, float) for name, values in figures.items()}
        runs = np.array(list(map(_run_count, self.entries)))
        floors = np.array(list(map(_floor_of, self.entries)))
        estimates = [rms(np.array(one.get("estimated_floor_rms", np.nan))) for one in self.entries]
        return columns | {
            "runs": runs,
            "floor_rms": floors,
            "learnable_rms": np.array(list(map(_learnable_of, self.entries))),
            "estimated_floor_rms": np.array(estimates),
        }

    def save(
        self, pages: Mapping[str, bytes] | None = None, outputs: Mapping[Path, bytes] | None = None
    ) -> None:
        """Write the added trial, and then the index. All the files change, or none does.

        Args:
            pages: Further files of the history, by name.
            outputs: The files that the user named, such as the next input.
        """
        assert self._added is not None
        columns = {"n": np.arange(len(self._added.u))}
        for name, signal in self._added.known().items():
            columns |= channel_columns(name, signal)
        texts = {
            self.trial_file(len(self.entries) - 1).name: columns_text(columns),
            INDEX: json_text({"format": FORMAT, "shape": self.shape, "trials": self.entries}),
            TABLE: columns_text(self.columns()),
        }
        files = {name: text.encode() for name, text in texts.items()} | dict(pages or {})
        if self._is_damaged:
            kept = unused(self.path / _DAMAGED_INDEX).name
            files = {kept: (self.path / INDEX).read_bytes()} | files
        deliver_together(outputs or {}, {self.path / name: one for name, one in files.items()})

    def _shares_a_log(self, trial: int, signals: Signals, repeats: Repeats | None) -> bool:
        """Return whether a stored trial has one of these runs, or their mean."""
        runs = [signals.error, *(repeats.errors if repeats else ())]
        entry = self.entries[trial]
        if not set(entry.get("runs", ())).isdisjoint(map(_hashed, runs)):
            return True
        # Only a file whose figure fits is read, so that a long history stays quick.
        return any(
            np.isclose(rms(run), entry["error_rms"], atol=0)
            and np.array_equal(self._stored(trial, "error"), run)
            for run in runs
        )

    def _trend(self, samples: int, repeats: Repeats | None) -> tuple[range | None, Stop | None]:
        """Return the level trials and the advice to stop. Only those after a lost one count."""
        errors = self.run_errors()
        first = max((trial + 1 for trial, one in enumerate(errors) if np.isnan(one)), default=0)
        errors, trials = errors[first:], range(first, len(errors))

        def signals(positions: Sequence[int]) -> list[np.ndarray]:
            return self._errors([trials[position] for position in positions])

        growth = growing_since(errors, samples, signals)
        level = level_trials(errors, signals) if growth is None else None
        if stop := _stop(errors, growth, level, repeats):
            stop = Stop(stop.reason, trials[stop.trials.start :], trials[stop.keep])
        return trials[level.start :] if level else None, stop

    def _errors(self, trials: Sequence[int]) -> list[np.ndarray]:
        """Return the errors of those of these trials that can be read."""
        assert self._added is not None
        added, last = self._added.error, len(self.entries) - 1
        errors = [added if trial == last else self._stored(trial, "error") for trial in trials]
        return [one for one in errors if one.shape == added.shape and np.isfinite(one).all()]

    def _floor(self, level: range | None, repeats: Repeats | None) -> Floor | None:
        """Return the latest measured floor, or else an estimate from the level trials."""
        last = len(self.entries) - 1
        if repeats and repeats.odd is None:
            return Floor(repeats.floor, repeats.noise, range(last, last + 1))
        for trial in reversed(range(last)):
            if measured := self.entries[trial].get("floor_rms"):
                sample = self._stored(trial, "noise")
                noise = sample[None] if sample.shape == (self.shape[0], self.shape[2]) else None
                return Floor(np.array(measured), noise, range(trial, trial + 1))
        if level and len(errors := self._errors(level)) == len(level):
            noise = noise_between_trials(np.array(errors))
            return Floor(rms_by_channel(noise), noise, level)
        return None

    def _other_study_warnings(self, signals: Signals, setup: Setup | None) -> list[str]:
        """Compare with the last trial, before this one is added, and note any change of design."""
        last, changes = len(self.entries) - 1, []
        before = next((one["setup"] for one in reversed(self.entries) if "setup" in one), None)
        if before and setup:
            changes = setups.study_changes(before, setup)
            self.design_changes = setups.design_changes(before, setup)
        y, error = self._stored(last, "y"), self._stored(last, "error")
        if signals.y is not None and y.shape == error.shape == signals.y.shape:
            size = max(np.abs(y).max(), np.abs(signals.y).max())
            if setups.differ(y + error, signals.y + signals.error, size):
                changes.append("the reference")
        if not changes:
            return []
        return [
            f"the study is not that of trial {last} in {self.path}; changed: {', '.join(changes)}; "
            "if it is for another machine or task, do not apply this input, and give it its own "
            "history"
        ]

    def _reused_log_warnings(self, signals: Signals, repeats: Repeats | None) -> list[str]:
        last = len(self.entries) - 1

        def has_log(trial: int) -> bool:
            # Under another reference the same log has another error, but the same output.
            has_output = signals.y is not None and trial >= last - RECENT
            if has_output and np.array_equal(self._stored(trial, "y"), np.asarray(signals.y)):
                return True
            return self._shares_a_log(trial, signals, repeats)

        # An error of zero can well come again, and nothing is learned from it.
        trials = list(filter(has_log, range(last))) if signals.error.any() else []
        if repeats:
            clause = "one of these logs was kept as trial {}, so it is no repeat of this one"
            return list(map(clause.format, trials))
        return [
            f"this log is already in the history, as trial {trial}, so the next input learns the "
            "same error twice; give the log that this input produced"
            for trial in trials[:1]
        ]

    def _band_warnings(self, signals: Signals, dt: float | None) -> list[str]:
        earlier = [self._stored(trial, "u") for trial in self._recent()]
        inputs = [*(u for u in earlier if u.shape == signals.u.shape), signals.u]
        band = growing_band(inputs) or growing_band([*inputs, signals.next])
        if not band:
            return []
        low, high = np.array([band.start, band.stop]) / (2 * len(signals.u) * (dt or 1))
        return [
            f"the input's high frequencies keep growing, most from {low:.3g} to {high:.3g} "
            f"{'Hz' if dt else 'cycles per sample'}; put a Q-filter's cutoff below that"
        ]

    def _recent(self) -> range:
        """Return the earlier trials that `growing_band` needs beside the last one."""
        last = len(self.entries) - 1
        return range(max(last - 3, 0), last)

    def _lost_file_warnings(self, signals: Signals) -> list[str]:
        return [
            f"{self.trial_file(trial)} is missing or damaged, so this trial's input was not "
            "compared with it"
            for trial in self._recent()
            if self._stored(trial, "next").shape != signals.u.shape
        ]

    def trial_file(self, trial: int) -> Path:
        return trial_file(self.path, trial)

    def _stored(self, trial: int, name: str) -> np.ndarray:
        """Return one of a trial's signals, or an empty array if it cannot be read."""
        if trial not in self._read:
            self._read[trial] = read_trial(self.trial_file(trial))
        return self._read[trial].get(name, np.empty((0, 0)))


def is_own_file(history: Path, file: Path) -> bool:
    """Return whether the history in this folder writes that file, now or at a later trial."""

    def is_named(one: Path) -> bool:
        return one.name in (INDEX, TABLE, PICTURE, PAGE) or bool(TRIAL_FILE.fullmatch(one.name))

    file = Path(os.path.realpath(file))
    if is_named(file) and file.parent == Path(os.path.realpath(history)):
        return True
    own = (one for one in history.glob("*") if is_named(one) and one.is_file())
    return file.is_file() and any(map(file.samefile, own))  # as by a hard link


def _entry(signals: Signals, repeats: Repeats | None, setup: Setup | None) -> Entry:
    entry = entry_of(signals.known())
    if setup:
        entry["setup"] = setup
    if repeats:
        entry["runs"] = list(map(_hashed, repeats.errors))
    if repeats and repeats.odd is None:
        entry["floor_rms"] = repeats.floor.tolist()
    return entry


def _hashed(error: np.ndarray) -> str:
    # Adding zero makes −0 and 0 the same.
    return hashlib.sha256((error + 0.0).astype("<f8").tobytes()).hexdigest()[:16]


def _run_count(entry: Entry) -> int:
    return len(entry.get("runs", ())) or 1


def _floor_of(entry: Entry) -> float:
    """Return the measured floor over all outputs, or NaN."""
    return rms(np.array(entry.get("floor_rms", np.nan)))


def _learnable_of(entry: Entry) -> float:
    """Return the RMS of the error that repeats over all outputs, or NaN."""
    mean, noise = entry["error_rms"], _floor_of(entry) / np.sqrt(_run_count(entry))
    return float(np.sqrt(np.maximum(mean - noise, 0)) * np.sqrt(mean + noise))


def _stop(
    errors: list[float], growth: int | None, level: range | None, repeats: Repeats | None
) -> Stop | None:
    last = len(errors) - 1
    if growth is not None:
        before = errors[: growth + 1]
        return Stop("growth", range(growth, last + 1), trial_to_keep(before, level_trials(before)))
    if repeats and repeats.is_at_floor:
        return Stop("floor", range(last, last + 1), last)
    return Stop("level", level, trial_to_keep(errors, level)) if level else None


def _growth_warnings(errors: list[float], stop: Stop | None) -> list[str]:
    if stop is None or stop.reason != "growth":
        return []
    start = stop.trials[0]
    return [
        f"the error keeps growing: its RMS has gone from {errors[start]:.3g} in trial "
        f"{start} to {errors[-1]:.3g} in trial {len(errors) - 1}"
    ]


def _mismatch_warnings(sent: np.ndarray, applied: np.ndarray) -> list[str]:
    """Return a warning if the applied input is not the one that the last step computed."""
    if sent.shape != applied.shape:
        return []
    difference = np.abs(sent - applied).max()
    if difference <= ROUNDING * np.abs(sent).max():
        return []
    return [
        f"the applied input differs by up to {difference:.3g} from the one that the last step gave"
    ]
