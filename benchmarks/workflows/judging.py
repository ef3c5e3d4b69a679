"""Designing from a machine's measurements alone, and judging each design on the machine itself."""

import dataclasses
import warnings
from collections import Counter
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import scipy.signal

import ilcjax as ilc
from benchmarks.workflows import machines
from benchmarks.workflows.machines import DT, NYQUIST, Log, Machine, Response
from ilcjax.execution import eager
from ilcjax.problem.lifting import lift_problem

HORIZON = 128
DESIGNS = 4  # cutoffs for each machine, from timid to bold
_ONE_IN = 10  # machines, of which every design is analysed; of the others, only those that diverge
_FINE = np.linspace(0, NYQUIST, 2001)[1:]

# Every machine's gain is about 1 at low frequencies, so these settings suit them all.
LAWS = (ilc.laws.zpetc, partial(ilc.laws.norm_optimal, 1e-4), partial(ilc.laws.d, 0.6, lead=4))


class Family(NamedTuple):
    """`data` is a number of lines, or the signal of a log."""

    name: str
    data: int | str
    in_loop: bool = False
    machines: int = 80


FAMILIES = (
    *(Family(f"{count} frequency points", count) for count in machines.LINE_COUNTS),
    *(Family(f"{count} lines, in a loop", count, True) for count in machines.LINE_COUNTS),
    *(Family(f"Log of {signal}", signal) for signal in ("noise", "steps")),
    Family("Log of moves", "moves", machines=225),  # they show least, so most goes wrong there
)


class Truth(NamedTuple):
    """What a design does on the machine.

    Attributes:
        good: Whether it is monotonic, and the error grows at no frequency.
    """

    diverges: bool
    good: bool


def judge(family: Family, seed: int, in_full: bool = False) -> Counter[str]:
    """Counts for one machine: of its designs, by their verdicts and by what they really do.

    Designs that do not diverge are analysed only `in_full`, or on one machine in `_ONE_IN`.
    """
    random = np.random.default_rng([seed, FAMILIES.index(family)])
    machine = machines.loop(random) if family.in_loop else machines.stable_machine(random)
    if isinstance(family.data, str):
        data = machines.logged_trial(machine.plant, family.data, random)
    else:
        data = machines.measured_response(machine.plant, family.data, random)
    is_stable, in_full = machine.learned.radius < 1, in_full or seed % _ONE_IN == 0
    counts = Counter(machines=1, unstable_loops=int(not is_stable))
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            plant, law = _plant(machine, data), LAWS[seed % len(LAWS)]()
            for cutoff in np.geomspace(20, 400, DESIGNS) * random.uniform(0.7, 1.1):
                q_filter = ilc.filters.butterworth(2, cutoff)
                problem = ilc.Problem(plant, law, HORIZON, filter=q_filter)
                counts += _judged(problem, machine, data, in_full)
        except ilc.InputError:  # no design could be made, so all count as good and refused
            good = DESIGNS * (is_stable and in_full)
            counts.update(good=good, refused=good, no_model=1)
    return counts


def _plant(machine: Machine, data: Response | Log) -> ilc.Plant:
    if isinstance(data, Log):
        return ilc.fit(applied=data.applied, measured=data.measured, dt=DT).plant
    plant = ilc.frequency_response(data.hertz, data.values, dt=DT)
    if machine.controller is None:
        return plant
    return ilc.feedback(plant, ilc.state_space(*machine.controller, dt=DT), inject="reference")


def _is_safe(problem: ilc.Problem) -> bool:
    return bool(ilc.analyse(problem, ["safe"])["safe"])


def _judged(
    problem: ilc.Problem, machine: Machine, data: Response | Log, in_full: bool
) -> Counter[str]:
    truth = _truth(problem, machine)
    good = truth.good and in_full
    # The band takes most of the time, and can only refuse what is safe without it.
    bare = dataclasses.replace(problem, uncertainty=ilc.uncertainty(relative=0))
    passes_bare = truth.diverges and _is_safe(bare)
    safe = (in_full or passes_bare) and _is_safe(problem)
    fails = safe and truth.diverges
    between = fails and not _truth(problem, _without_hidden_modes(machine, data)).diverges
    return Counter(
        designs=1,
        safe=safe,
        bare=passes_bare,
        diverging=truth.diverges,
        wrong=fails and not between,
        between=between,
        good=good,
        refused=good and not safe,
    )


def _truth(problem: ilc.Problem, machine: Machine) -> Truth:
    """Only the law's own operator comes from ilcjax."""
    true = machine.learned
    if true.radius >= 1:
        return Truth(True, False)
    z = np.exp(2j * np.pi * DT * _FINE)
    with eager.in_numpy_float64():  # each order of model would otherwise be compiled anew
        lifted = lift_problem(problem)
        L, law = np.asarray(lifted.rule.L.dense()), np.asarray(lifted.rule.L.response(z))[:, 0, 0]
    shift = lifted.window.shift
    sections = scipy.signal.butter(2, float(problem.filter.cutoff), fs=1 / DT, output="sos")
    F = scipy.signal.sosfilt(sections, np.eye(HORIZON), axis=0)
    M = F.T @ F @ (np.eye(HORIZON) - L @ true.lifted(HORIZON, shift))
    with np.errstate(all="ignore"):
        diverges = not np.linalg.norm(np.linalg.matrix_power(M, 2048)) < 1
    Q = np.abs(scipy.signal.sosfreqz(sections, _FINE, fs=1 / DT)[1]) ** 2
    gains = Q * np.abs(1 - law * z**shift * true.response(_FINE))
    return Truth(diverges, bool(np.linalg.norm(M, 2) < 1 and gains.max() < 1))


def _without_hidden_modes(machine: Machine, data: Response | Log) -> Machine:
    """Without each mode whose half-power band lies wholly between two lines. A log has no gaps."""
    if isinstance(data, Log):
        return machine
    for mode in machine.modes:
        low, high = np.searchsorted(data.hertz, mode.hertz * (1 + np.array([-1, 1]) * mode.damping))
        if 0 < low == high < len(data.hertz):
            machine = machine.without(mode)
    return machine
