"""The answer of `step`: a real trial's error and noise, the change of input, and when to stop."""

from collections.abc import Sequence

import numpy as np

from ilcjax.core.aliases import Numbers
from ilcjax.files.signals import Log
from ilcjax.findings.step import Step
from ilcjax.lab.history import Floor, Logbook, Stop
from ilcjax.lab.noise import Repeats, rms
from ilcjax.report.answer import Answer, Entry
from ilcjax.report.answers.entries import OUTPUT_UNITS
from ilcjax.report.answers.run import of_coefficients

_UNUSED_SHOWN = 6  # columns of a log, so that a wide one does not fill the screen
# Learning adds noise of its own, up to about the floor again. A level above this many times the
# floor is not explained by that.
_ABOVE_FLOOR = 2.0
_AT_FLOOR = "Stop: the error is at the noise floor."


def step_answer(step: Step, verdict: Sequence[str], max_change: Numbers | None = None) -> Answer:
    """Put a step into words.

    Args:
        step: The trial, and the next input.
        verdict: What became of that input.
        max_change: The limit on its change: one number, or one for each input.

    Returns:
        The answer, to which the caller adds the warnings.
    """
    answer = Answer(list(verdict), table=_errors(step) + _inputs(step, max_change))
    if step.repeats:
        count = len(step.repeats.errors)
        answer.notes.append(
            f"The error is the mean of {count} logs, and the next input learns from it."
        )
    for key, log in step.logs.items():
        if log.unused or len(log.names) > 1:  # there was a choice of columns
            answer.notes.append(_columns_read(key, log))
    if not step.has_plant:
        answer.notes.append("The study has no plant, so nothing checks that this law converges.")
    if step.coefficients:
        answer.notes.append(of_coefficients(step.coefficients))
    return answer


def add_progress(answer: Answer, step: Step, logbook: Logbook | None) -> None:
    """Add how far learning has come: the floor that a history knows, and whether to stop.

    Args:
        answer: The step's answer, which is changed.
        step: The trial.
        logbook: The history that it was added to, if any.
    """
    if logbook is None:
        if step.repeats and step.repeats.is_at_floor:
            answer.verdict.append(f"{_AT_FLOOR} Keep the input that was applied.")
        return
    if logbook.design_changes:
        answer.notes.append(f"Changed since the last step: {', '.join(logbook.design_changes)}.")
    floor, stop = logbook.floor, logbook.stop
    if floor and (floor.is_estimate or not step.repeats):
        remark = f"measured in trial {floor.trials[0]}"
        if floor.is_estimate:
            remark = f"an estimate from {_span(floor.trials)}; --repeats measures it"
        for name, (size,) in _by_channel("noise floor", floor.rms[None]):
            answer.table.append(Entry(name, f"{size:.4g} RMS", remark))
    if stop is None:
        return
    errors = np.array(logbook.run_errors())
    level = rms(errors[stop.trials])
    reasons = {
        "floor": _AT_FLOOR,
        "level": f"Stop: the error has levelled off, at {level:.3g} RMS in {_span(stop.trials)}.",
        "growth": f"Stop: the error has risen since trial {stop.trials[0]}.",
    }
    file = logbook.trial_file(stop.keep)
    answer.verdict.append(
        f"{reasons[stop.reason]} Keep the input of trial {stop.keep}, which is u in {file}."
    )
    if stop.reason == "level":
        answer.notes += _of_level(stop, level, errors[stop.keep], floor)


def _of_level(stop: Stop, level: float, kept: float, floor: Floor | None) -> list[str]:
    notes = []
    if stop.keep in stop.trials:
        notes.append(
            f"Trial {stop.keep} is the latest with a typical error. On a level, a lower one is "
            "chance and would not repeat."
        )
    else:
        notes.append(f"Trial {stop.keep} was clearly better, at {kept:.3g} RMS.")
    if floor and level > _ABOVE_FLOOR * rms(floor.rms):
        notes.append(
            "The error has levelled off well above the noise floor. A Q-filter, a limit or the law "
            "may keep this design from learning the rest; the spectrum shows where it lies."
        )
    return notes


def _span(trials: range) -> str:
    return f"trials {trials[0]} to {trials[-1]}"


def _noise(repeats: Repeats) -> list[Entry]:
    table, origin = [], f"in one run, from {len(repeats.errors)} logs"
    if repeats.odd is not None:
        origin += ", of which one is in doubt"
    floors = _by_channel("noise floor", repeats.floor[None])
    parts = _by_channel("learnable error", repeats.learnable[None])
    for (name, (floor,)), (label, (part,)), counts in zip(floors, parts, repeats.is_significant):
        remark = "the part that repeats, and can still be learned"
        if not counts:
            remark = "not significant: noise alone could give it"
        table += [Entry(name, f"{floor:.4g} RMS", origin), Entry(label, f"{part:.4g} RMS", remark)]
    return table


def _errors(step: Step) -> list[Entry]:
    table, predicted = [], step.signals.predicted
    for name, error in _by_channel("error", step.signals.error):
        at = int(np.abs(error).argmax())
        table += [
            Entry(f"this trial's {name}", f"{rms(error):.4g} RMS", OUTPUT_UNITS),
            Entry(f"peak of {name}", f"{abs(error[at]):.4g}", _when(at + step.shift, step.dt)),
        ]
    if step.repeats:
        table += _noise(step.repeats)
    if predicted is not None:
        remark = "predicted on the study's plant, without new noise"
        table.append(Entry("next trial's error", f"{rms(predicted):.4g} RMS", remark))
    return table


def _inputs(step: Step, max_change: Numbers | None) -> list[Entry]:
    table, applied = [], step.signals.u
    given = np.asarray(np.inf if max_change is None else max_change, float)
    limits = np.broadcast_to(given, applied.shape[1:])
    channels = zip(_by_channel("input", applied), step.signals.next.T, limits)
    for (name, before), after, limit in channels:
        change = np.abs(after - before)
        remark = _when(int(change.argmax()), step.dt)
        if np.isfinite(limit):
            remark += f"; the limit is {limit:g}"
        was = f"in the input's units; it was {abs(before).max():.4g}"
        table += [
            Entry(f"largest change of {name}", f"{change.max():.4g}", remark),
            Entry(f"peak of next {name}", f"{abs(after).max():.4g}", was),
        ]
    return table


def _columns_read(key: str, log: Log) -> str:
    text = f"Read as {key}: {', '.join(log.names)}"
    if log.unused:
        text += f"; not used: {', '.join(log.unused[:_UNUSED_SHOWN])}"
    if len(log.unused) > _UNUSED_SHOWN:
        text += ", …"
    return f"{text}."


def _by_channel(name: str, signal: np.ndarray) -> list[tuple[str, np.ndarray]]:
    if signal.shape[1] == 1:
        return [(name, signal[:, 0])]
    return [(f"{name} {number}", column) for number, column in enumerate(signal.T, 1)]


def _when(n: int, dt: float | None) -> str:
    return f"at n = {n} (t = {n * dt:.6g} s)" if dt else f"at n = {n}"
