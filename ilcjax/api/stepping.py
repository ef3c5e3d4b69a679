"""From a trial on a real machine to its next input: `next_input`, and the work of `ilcjax step`.

A step reads and checks the logs, and applies the same update as a simulation does. If the problem
has a plant, the design is also analysed on it, and draws a warning unless `metrics.safety` calls it
safe. Only `max_change` refuses an input.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.api.running import (
    coefficients_of,
    lift_checked,
    measured_response_warnings,
    measured_view,
    plant_warnings,
    require_problem,
    row_of,
    warn_of_assumptions,
)
from ilcjax.core import devices
from ilcjax.core.activity import doing
from ilcjax.core.aliases import Numbers
from ilcjax.core.checks import as_array, require_sign
from ilcjax.core.errors import ConvergenceWarning, InputError
from ilcjax.core.status import STATUS_WORDS, Fault, Status, explain
from ilcjax.engine import one_sample
from ilcjax.files.selection import Cut
from ilcjax.files.signals import Log, SignalFile
from ilcjax.files.writing import deliver_together
from ilcjax.findings.step import Step
from ilcjax.lab import logs, setups
from ilcjax.lab.history import ROUNDING, Logbook, Signals
from ilcjax.lab.logs import Columns, Given, spike_warning
from ilcjax.lab.noise import Repeats, rms
from ilcjax.laws.base import Trial
from ilcjax.metrics import safety
from ilcjax.metrics.columns import Row
from ilcjax.metrics.notes import assumed
from ilcjax.plants.impulse_response import impulse_response
from ilcjax.problem import trials
from ilcjax.problem.definition import Problem
from ilcjax.problem.lifting import LiftedProblem, lift_problem
from ilcjax.report.answers.entries import why_not_robust
from ilcjax.report.phrases import number
from ilcjax.storage.folder import locked, versions

_OUTLIERS_NAMED = 5  # rows, so that the warning stays one short line
_NEEDS_STATES = (
    "this law feeds back the plant's state while the next trial runs, so it needs the measured "
    'states of both trials and cannot be stepped from an input and an output; use "markov-inverse"'
)
_NEEDS_EXPERIMENT = (
    '"model-free" needs an extra experiment: apply the input plus probe × the time-reversed error, '
    "and measure the output. Pass `experiment` in Python; on the command line, --probe writes that "
    "input and --probed takes its output"
)


Experiment = Callable[[np.ndarray], Given]


class ChangeTooLarge(InputError):
    """The input would change by more than `max_change`."""


class Reading(NamedTuple):
    """How to read the logs: `next_input`'s arguments of the same names."""

    columns: Columns = None
    applied_columns: Columns = None
    sheet: str | None = None
    start: float | str | None = None
    resample: bool = False


def next_input(
    problem: Problem,
    applied: Given,
    measured: Given | None = None,
    *,
    experiment: Experiment | None = None,
    error: Given | None = None,
    repeats: Sequence[Given] | None = None,
    columns: Columns = None,
    applied_columns: Columns = None,
    sheet: str | None = None,
    start: float | str | None = None,
    resample: bool = False,
    max_change: Numbers | None = None,
    history: str | Path | None = None,
) -> np.ndarray:
    """The input for a real machine's next trial: the same update as in a simulation.

    For a linear law it is Q·(applied + L·(reference − measured)), clipped to the law's limits.
    Each log is an array, or the path of a file that `read_signal` can read.

    Args:
        problem: The law, the filter and the reference. Its plant is only used to check them. It
            may be None if the law needs no model and the problem gives its `shift`.
        applied: The last trial's input, of shape (N,) or (N, inputs).
        measured: Its output, with a column for each channel. It has N rows for the judged window,
            or N + shift rows from n = 0.
        experiment: For the model-free law: a function that applies an input to the machine, and
            returns its log, of the same kind as `measured` or `error`.
        error: The logged error, reference − output, in place of `measured`.
        repeats: Further logs of the same trial, of the same kind as `measured` or `error`. The
            update learns from the mean of all, and the `history` keeps their noise floor.
        columns: Which columns of the measured file to read, by name or by position.
        applied_columns: The same for the applied file.
        sheet: The worksheet of the measured file, for a workbook with numbers on several.
        start: The time of u(0) on the measured file's clock, in seconds or as a time of day. The
            file may then be longer than the trial.
        resample: Whether to interpolate the file linearly onto the times n·dt.
        max_change: The most by which a sample of the input may change: one number, or one for each
            input. By default, the problem's own.
        history: A folder in which to keep every trial, with a page of the errors so far.

    Returns:
        The next input, of shape (N, inputs).

    Raises:
        InputError: If a log cannot be used, or the input would change by more than `max_change`.

    Warns:
        ConvergenceWarning: If the design is not safe on the problem's own plant, if the
            log has an outlier, if a repeat seems to be of another trial, or if the `history` shows
            learning running away, has this log already, or is of another problem.

    Examples:
        >>> import ilcjax as ilc
        >>> plant = ilc.transfer_function([1], [1, 0])
        >>> problem = ilc.Problem(plant, ilc.laws.d(0.5), horizon=3, reference=1.0)
        >>> ilc.next_input(problem, applied=[0, 0, 0], measured=[0, 0.5, 1]).ravel().tolist()
        [0.5, 0.25, 0.0]
    """
    require_problem(problem)
    if (measured is None) == (error is None):
        raise InputError("give either it or `error`", "measured")
    limit = problem.max_change if max_change is None else max_change

    def guarded(u: np.ndarray, last: np.ndarray) -> Given:
        assert experiment is not None
        require_small_change(last, u, limit)
        with jax.core.eval_context():  # the user's own JAX code is not ours to interpret
            return experiment(u)

    given = {"applied": applied, "measured": measured, "error": error}
    reading = Reading(columns, applied_columns, sheet, start, resample)
    with one_sample.working_on(problem, "next input"):
        found = step(
            {"": problem}, given, reading, guarded if experiment else None, logs.listed(repeats)
        )
    require_small_change(found.signals.u, found.signals.next, limit)
    no_study = {"set": {}, "text": "", "files": {}}
    with kept_in(history, found, [], no_study, design={}, outputs={}) as (of_history, _):
        for clause in of_history:
            warnings.warn(clause, ConvergenceWarning, stacklevel=2)
    return found.signals.next


def step(
    problems: Mapping[str, Problem],
    given: dict[str, Given | None],
    reading: Reading,
    experiment: Callable[[np.ndarray, np.ndarray], Given] | None,
    repeats: Sequence[Given] = (),
    only_probing: bool = False,
) -> Step:
    """Compute the first problem's update, and check its law on all the problems.

    Args:
        problems: A study's plants and cases, by name.
        given: The logs: "applied", and "measured" or "error".
        reading: How to read them.
        experiment: Applies an input to the machine and returns its log. It is also given the last
            trial's input.
        repeats: Further logs of the output or the error.
        only_probing: Whether only the experiments' inputs are wanted, and not the next input.

    Returns:
        The trial's signals, with the next input.
    """
    problems = {name: _with_model_as_plant(one) for name, one in problems.items()}
    problem = next(iter(problems.values()))

    key = "measured" if given.get("error") is None else "error"
    paths = [log for log in (given["applied"], given[key]) if isinstance(log, str | Path)]
    applied_sheet = reading.sheet if len(paths) == 2 and paths[0] == paths[1] else None

    def opened(log: Given, key: str) -> logs.Source:
        if key == "applied":
            return logs.opened(log, key, problem.dt, reading.applied_columns, applied_sheet)
        return logs.opened(log, key, problem.dt, reading.columns, reading.sheet)

    sources = {name: opened(log, name) for name, log in given.items() if log is not None}
    with devices.float64_on():
        lifted = _lifted_for(problem, sources)
        _refuse_unsuitable(problem, lifted, key == "error", experiment is not None)
        horizon, outputs, inputs = lifted.plant.G.shape
        shift = lifted.window.shift
        frame = logs.Frame(horizon, shift, problem.dt or 1.0, lifted.plant.output_is_state)
        is_cut = reading.start is not None or reading.resample
        cut = Cut(reading.start, reading.resample) if is_cut else None

        def output(log: Log) -> Array:
            padded = np.pad(log.values, [(horizon + shift - len(log.values), 0), (0, 0)])
            judged = lifted.plant.judged(jnp.asarray(padded))
            return lifted.reference - judged if key == "error" else judged

        def probe(trial_input: Array) -> Array:
            assert experiment is not None
            log = experiment(np.array(trial_input), u)
            if isinstance(log, str | Path):
                source, own_cut = opened(log, key), cut
            else:
                source, own_cut = logs.opened(log, key, None, None, None), None
            probed = logs.output_log(source, "probed", frame, outputs, own_cut)
            result, reference = output(probed), np.asarray(lifted.reference)
            # The experiment plays the error backwards, so a pulse that the error has is expected.
            if log is not given[key] and not logs.find(np.asarray(e), reference):
                _warn_of_outliers(reference - np.asarray(result), reference, probed, source)
            return result

        read = {
            "applied": logs.input_log(sources["applied"], sources[key], frame, inputs, cut),
            key: logs.output_log(sources[key], key, frame, outputs, cut),
        }
        logs.warn_of_mix_ups(read, sources, frame, is_aligned=reading.start is not None)
        runs = [logs.Run(getattr(sources[key], "path", key), sources[key], read[key])]
        for position, log in enumerate(repeats):
            role = "repeats" if isinstance(log, str | Path) else f"repeats[{position}]"
            source = logs.opened(log, role, problem.dt, reading.columns, reading.sheet, key)
            repeat = logs.output_log(source, role, frame, outputs, cut)
            run = logs.Run(getattr(source, "path", role), source, repeat)
            if not logs.is_new_run(run, runs):
                continue
            runs.append(run)
            is_aligned = reading.start is not None
            logs.warn_of_mix_ups(read | {key: repeat}, sources | {key: source}, frame, is_aligned)
            if logs.is_same_file(*sources.values()) and isinstance(log, str | Path):
                with suppress(InputError):  # a repeat need not hold the input too
                    own = logs.input_log(opened(log, "applied"), source, frame, inputs, cut)
                    _warn_of_other_input(run.name, own, read["applied"])
        u, measured = read["applied"].values, [output(run.log) for run in runs]
        errors = np.array([lifted.error(one) for one in measured])
        for run, error in zip(runs, errors):
            _warn_of_outliers(error, np.asarray(lifted.reference), run.log, run.source)
        repeated = _compared(runs, errors)
        y = jnp.asarray(np.mean(measured, 0))
        e = lifted.error(y)
        with doing("Checking the design"):
            fails_check = _warn_if_unsafe(_under_first_law(problems), lifted)
        next_u = _checked(*trials.attempt_update(lifted, Trial(jnp.asarray(u), y, e, probe)))
        if not only_probing and (spike := spike_warning(u, next_u, np.asarray(e))):
            warnings.warn(spike, ConvergenceWarning, stacklevel=3)
        has_plant = not problem.plant.is_absent
        known_y = np.asarray(y) if problem.reference is not None else None
        predicted = _predicted(lifted, u, next_u, e) if has_plant else None
        noise = repeated.noise[0] if repeated else None
        signals = Signals(u, known_y, np.asarray(e), next_u, predicted, noise)
        return Step(
            signals,
            read,
            shift,
            problem.dt,
            coefficients_of(lifted, next_u),
            has_plant,
            fails_check,
            repeated,
            _signature(lifted) if has_plant else (),
        )


def require_small_change(last: np.ndarray, new: np.ndarray, limit: Numbers | None) -> None:
    """Raise `ChangeTooLarge` if any sample of the input changes by more than its limit."""
    if limit is None:
        return
    key = "machine.max_change"
    require_sign(limit, key)
    limits = np.asarray(as_array(limit, key), float)
    if limits.shape not in ((), (1,), last.shape[1:]):
        raise InputError(f"must be one number, or one for each of the {last.shape[1]} inputs", key)
    excess = np.abs(new - last) - limits
    if excess.max() > 0:
        n, channel = np.unravel_index(excess.argmax(), excess.shape)
        which = f"input {channel + 1}" if last.shape[1] > 1 else "the input"
        raise ChangeTooLarge(
            f"is {np.broadcast_to(limits, last.shape)[n, channel]:g}, but {which} would change by "
            f"{abs(new - last)[n, channel]:.6g} at n = {n}",
            key,
        )


@contextmanager
def kept_in(
    history: str | Path | None,
    found: Step,
    warned: list[str],
    study: Mapping[str, object],
    design: Mapping[str, str],
    outputs: Mapping[Path, bytes],
) -> Iterator[tuple[list[str], Logbook | None]]:
    """Write a step's files and add it to its history, if the block ends without an error.

    Args:
        history: The history's folder, if there is one.
        found: The step.
        warned: Its warnings so far.
        study: The study's record, for the page.
        design: The settings of the law and the filter, if they are known.
        outputs: The content of the files that the user named. They change with the history.

    Yields:
        The warnings that the earlier trials give, and the logbook if there is a history.
    """
    if history is None:
        yield [], None
        deliver_together(outputs)
        return
    from ilcjax.report import contents  # matplotlib is slow to import

    path = Path(history)
    if path.exists() and not path.is_dir():
        raise InputError("is a file, but the history needs a folder", "history", str(path))
    path.mkdir(parents=True, exist_ok=True)
    with locked(path):
        logbook = Logbook(path)
        setup = setups.Setup(
            format=setups.FORMAT,
            dt=found.dt,
            shift=found.shift,
            plant=list(found.plant_signature),
            design=dict(design),
        )
        of_history = logbook.add(found.signals, found.dt, warned, found.repeats, setup)
        files = contents.history_files(logbook, found, {"study": study, "versions": versions()})
        yield of_history, logbook
        logbook.save(files, outputs)


def _signature(lifted: LiftedProblem) -> tuple[float, ...]:
    horizon, _, inputs = lifted.plant.G.shape
    response = lifted.plant.G.apply(jnp.asarray(setups.broad_signal(horizon, inputs)))
    return tuple(setups.signature(np.asarray(response)))


def _checked(u: Array, fault: Fault) -> np.ndarray:
    if not jnp.isfinite(u).all():
        key, cause = explain(int(fault.code) or Status.OVERFLOW)
        raise InputError(cause, key or "law")
    return np.array(u)


def _predicted(
    lifted: LiftedProblem, u: np.ndarray, next_u: np.ndarray, e: Array
) -> np.ndarray | None:
    """Predict the next error: the measured one, less the response to the change of input."""
    before, after = (lifted.plant.output(jnp.asarray(signal)) for signal in (u, next_u))
    predicted = np.asarray(e - (after - before))
    return predicted if np.isfinite(predicted).all() else None


def _compared(runs: list[logs.Run], errors: np.ndarray) -> Repeats | None:
    """Split the errors of a repeated trial, and warn of a run that does not belong."""
    if len(runs) == 1:
        return None
    repeats = Repeats.of(errors)
    if repeats.odd is not None:
        odd, others = errors[repeats.odd], np.delete(errors, repeats.odd, 0).mean(0)
        warnings.warn(
            f"{runs[repeats.odd].name}: seems to be of another trial, or was disturbed: its error "
            f"of {rms(odd):.3g} RMS differs by {rms(odd - others):.3g} from that of "
            f"{runs[0].name if len(runs) == 2 else 'the other logs'}; the next input learns from "
            "it and the noise floor is too high, so leave it out if it is no true repeat",
            ConvergenceWarning,
            stacklevel=4,
        )
    return repeats


def _warn_of_other_input(name: str, own: Log, applied: Log) -> None:
    """Warn if the input in a repeat's file is not the trial's."""
    difference = np.abs(own.values - applied.values).max()
    if own.names == applied.names and difference > ROUNDING * np.abs(applied.values).max():
        warnings.warn(
            f"{name}: its input differs by up to {difference:.3g} from the applied one, so it may "
            "be of another trial",
            ConvergenceWarning,
            stacklevel=4,
        )


def _warn_of_outliers(e: np.ndarray, reference: np.ndarray, log: Log, source: logs.Source) -> None:
    found = logs.find(e, reference)
    if not found:
        return
    rows, worst = log.rows[len(log.rows) - len(e) :], found[0]
    others = sorted({rows[one.sample] for one in found} - {rows[worst.sample]})
    listed = ", ".join(map(str, others[:_OUTLIERS_NAMED]))
    if len(others) > _OUTLIERS_NAMED:
        listed += ", …"
    file = f"{source.path}: " if isinstance(source, SignalFile) else ""
    channel = f" of channel {worst.channel + 1}" if e.shape[1] > 1 else ""
    warnings.warn(
        f"{file}row {rows[worst.sample]}{channel} is an outlier, {worst.height:.3g} from where "
        f"its neighbours point{f' (also row {listed})' if others else ''}; if it is a glitch, the "
        "next input will learn it",
        ConvergenceWarning,
        stacklevel=4,
    )


def _with_model_as_plant(problem: Problem) -> Problem:
    """Let the model stand in for the plant, if the problem has only a model."""
    if not problem.plant.is_absent or problem.model is None:
        return problem
    return dataclasses.replace(problem, plant=problem.model, model=None)


def _under_first_law(problems: Mapping[str, Problem]) -> dict[str, Problem]:
    """Give each plant the law that is applied, which is designed on the first problem's model."""
    (name, first), *others = problems.items()
    model = first.model or (first.plant if first.law.is_model_based else None)
    applied = {"law": first.law, "filter": first.filter, "model": model}
    return {name: first} | {n: dataclasses.replace(one, **applied) for n, one in others}  # type: ignore[arg-type]


def _lifted_for(problem: Problem, sources: dict[str, logs.Source]) -> LiftedProblem:
    """Lift the problem. Without a plant a delay stands in, as the update needs only a shape."""
    if not problem.plant.is_absent:
        return lift_checked(problem)
    if problem.law.needs_model:
        raise InputError("is missing; this law is designed from a plant or a model", "plant")
    if problem.shift is None:
        raise InputError("is missing; without a plant, give the samples that it lags by", "shift")

    def with_channels(outputs: int) -> LiftedProblem:
        g = np.eye(outputs, inputs)[None]
        delay = impulse_response(g, dt=problem.dt, delay=problem.shift or 0)
        return lift_checked(dataclasses.replace(problem, plant=delay, uncertainty=None))

    (_, applied), (key, output) = sources.items()
    inputs = logs.channel_count(applied, "applied")
    # A log may have columns to spare, so its width is used only if a square plant does not fit.
    try:
        return with_channels(inputs)
    except InputError:
        outputs = logs.channel_count(output, key)
        if outputs == inputs:
            raise
    return with_channels(outputs)


def _refuse_unsuitable(
    problem: Problem, lifted: LiftedProblem, has_error: bool, can_experiment: bool
) -> None:
    """Refuse a law that needs more than the logs hold, or whose inverse is unstable."""
    if problem.reference is None and not has_error:
        cause = "is missing; the error is measured against it, unless the log is given as the error"
        raise InputError(cause, "task.reference")
    if problem.reference is None and problem.law.needs_output:
        raise InputError(
            "is missing; this law needs the output, not only its error", "task.reference"
        )
    if lifted.rule.needs_states:
        raise InputError(_NEEDS_STATES, "law.type")
    if lifted.rule.needs_experiment and not can_experiment:
        raise InputError(_NEEDS_EXPERIMENT, "law.type")
    if lifted.fault.code == Status.UNSTABLE_INVERSE:
        key, cause = explain(Status.UNSTABLE_INVERSE)
        raise InputError(cause, key)


def _warn_if_unsafe(problems: Mapping[str, Problem], first: LiftedProblem) -> bool:
    """Check the design on each plant and case, by its name, and return whether it fails on any.

    The first has been lifted already.
    """
    assumptions: list[str] = []
    fails = False
    for position, (name, problem) in enumerate(problems.items()):
        plant, where = (name, f"on {name}, ") if name else ("its own plant", "")
        try:
            lifted = lift_problem(problem, dtype=np.float64) if position else first
            assumptions += assumed(problem, lifted.window)
            if problem.plant.is_absent:
                break
            assumptions += [where + clause for clause in plant_warnings(problem, lifted)]
            is_safe, clauses = _safety_warnings(lifted, plant, where)
        except InputError as error:
            is_safe = False
            clauses = [f"the law could not be shown to converge on {plant} ({error.cause})"]
        fails |= not is_safe
        for clause in clauses:
            warnings.warn(clause, ConvergenceWarning, stacklevel=4)
    warn_of_assumptions(list(dict.fromkeys(assumptions)))
    return fails


def _safety_warnings(lifted: LiftedProblem, plant: str, where: str) -> tuple[bool, list[str]]:
    """Return whether the design is safe, and clauses on why not and on what the data leave open.

    `plant` names the plant inside a clause, and `where` before one.
    """
    if lifted.fault.code:
        return False, [where + explain(int(lifted.fault.code))[1]]
    row, table = row_of(lifted, ["monotonic"])
    if not safety.passes_on_model(table).all():  # the other columns cost more, so they come second
        simulates = lifted.trials is not None and lifted.has_reference
        row, table = row_of(lifted, ["norm2", "region", *(safety.ERRORS if simulates else ())])
    clauses = [where + text for text in measured_response_warnings(measured_view(lifted), table)]
    if safety.is_safe(table).all():
        return True, clauses
    if safety.passes_on_model(table).all():
        refuted = f"the design is not safe on {plant}, as the measured response refutes it"
        return False, [*clauses, refuted]
    if safety.is_only_not_robust(table).all():
        why = why_not_robust(float(table["robust_norm2"][0]), 3)
        return False, [*clauses, f"the design is not shown to be safe on {plant}: {why}"]
    return False, [*clauses, _failure_on_model(row, plant)]


def _failure_on_model(row: Row, plant: str) -> str:
    """Word the failure of a design that `metrics.safety` has found not to be safe on the model."""
    if row["region"] in ("divergent", "marginal"):
        remedy = "sweep or tune the study for a design that does"
        return f"the law does not converge on {plant}: it is {row['region']}; {remedy}"
    if row["region"] == "asymptotic" and row["status"] == STATUS_WORDS[Status.OK]:
        norm = number(float(row["norm2"] or np.nan), 3)
        return f"the law converges on {plant}, but may grow first: ‖M‖₂ is {norm}"
    return f"the law could not be shown to converge on {plant} ({row['status']})"
