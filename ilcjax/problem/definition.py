"""A learning problem as the user states it: a plant, a law and the task's signals."""

import dataclasses
from typing import Protocol, TypeAlias, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ilcjax.analysis.norm.induced import NORMS
from ilcjax.core import size_limits
from ilcjax.core.aliases import Numbers, Scalar, Setting
from ilcjax.core.checks import as_array, as_count, as_scalar, on_grid, require_sign
from ilcjax.core.errors import InputError, located, require_choice
from ilcjax.core.pytrees import is_traced
from ilcjax.filters import Filter
from ilcjax.laws.base import Law
from ilcjax.plants.base import AbsentPlant, Plant
from ilcjax.plants.foreign import as_plant
from ilcjax.plants.state_space import as_sample_time, require_same_sample_time
from ilcjax.plants.uncertainty import Uncertainty, default_band


@runtime_checkable
class StoredSignal(Protocol):
    """A signal in a file. Which rows and columns are meant is known only once the plant is."""

    def samples(self, lengths: tuple[int, ...], channels: int) -> np.ndarray:
        """An array of shape (rows, channels), with one of these numbers of rows."""


Signal: TypeAlias = Setting | StoredSignal
"""A number, one number for each channel, an array over time, a function of n, or a file."""


def as_signal(
    value: Signal, key: str, horizon: int, shift: int, channels: int, dtype: DTypeLike
) -> Array:
    """Convert a signal to an array that starts at n = 0, of shape (horizon + shift, channels).

    An array of `horizon` rows covers the judged window, and zeros are put before it.
    """
    length = horizon + shift
    if isinstance(value, StoredSignal):
        with located(key):
            value = value.samples((horizon, length), channels)
    if callable(value):
        signal = on_grid(value, length, dtype).reshape(length, -1)
        # Before the window a formula such as 1/n need not be defined.
        signal = signal.at[:shift].set(jnp.nan_to_num(signal[:shift], posinf=0, neginf=0))
    else:
        signal = jnp.asarray(as_array(value, key), dtype)
        if signal.ndim == 0 or signal.shape == (channels,):
            signal = jnp.broadcast_to(signal, (length, channels))
        signal = signal.reshape(len(signal), -1)
        if len(signal) not in (horizon, length):
            rows = f"{horizon} or {length} (from n = 0)" if shift else f"{horizon}"
            raise InputError(f"has {len(signal)} rows, but needs {rows}, or one per channel", key)
        signal = jnp.pad(signal, [(length - len(signal), 0), (0, 0)])
    if signal.shape[1] != channels and not (callable(value) and signal.shape[1] == 1):
        raise InputError(f"has {signal.shape[1]} channels, but the plant has {channels}", key)
    return jnp.broadcast_to(signal, (length, channels))


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A plant, a law and a task: all that one analysis or simulation needs.

    A trial applies u(0 … N−1), and is judged on y(shift … shift+N−1). With G the lifted plant,

        y = G·u + the response to x0 + disturbance + noise,    e = reference − y.

    The law then updates u, the Q-filter smooths it, and the law's limits clip it. If the error e₀
    of trial 0 was measured, it stands for all that repeats: e = e₀ − G·(u − u₀) − noise.

    A **signal** is a number, one number for each channel, a function of the sample index n, or an
    array of shape (N, channels). A reference, a disturbance or an initial error may also have
    N + shift rows, from n = 0. All arguments after `horizon` are given by name. In a sweep, or
    under `jax.jit`, gains, matrices and signals may be traced values.

    Attributes:
        plant: The machine. A python-control or scipy.signal system is converted to a `Plant`.
            None will do for `next_input`, with a law that needs no model and a `shift`.
        law: The learning law, from `ilcjax.laws`.
        horizon: N, the number of samples in a trial.
        model: What a model-based law believes, given as `plant` is. By default, the plant.
        filter: A Q-filter from `ilcjax.filters`.
        uncertainty: An error band around the plant, from `ilcjax.uncertainty`. By default, a
            measured or fitted plant has the one that its data give.
        reference: The signal that the output should follow. Only simulating trials needs one.
        initial_input: The signal that trial 0 applies.
        initial_error: The measured error of trial 0. It holds what the reference, the disturbance
            and x0 cause, so they add nothing to it. Trials then need no reference, and without
            one y is simulated as −e.
        disturbance: A signal that is added to the output, the same in every trial.
        noise: The standard deviation of Gaussian measurement noise, which is new in each trial.
        seed: Picks the noise.
        trials: K, the number of updates to simulate. They give K + 1 trials.
        tolerance: The share of the initial error at which `trials_to_tolerance` is counted.
        shift: The first output sample that is judged. By default, the plant's relative degree.
        dt: The sample time, for a plant that has none of its own.
        domain: Which iteration map to analyse, "error" or "input". See `iteration_map`.
        lam: λ, between 0 and 1, for the λ-norm columns.
        norm: The vector norm for the λ-norm and Roesser columns: "inf", "1" or "2".
        max_change: The most by which `next_input` may change a sample of the input.

    Examples:
        >>> import ilcjax as ilc
        >>> plant = ilc.transfer_function([1.0], [1.0, -0.5], dt=0.01)
        >>> problem = ilc.Problem(plant, ilc.laws.d(0.5), horizon=100, reference=1.0, trials=20)
        >>> problem.dt
        0.01
    """

    plant: Plant
    law: Law
    horizon: int
    _: dataclasses.KW_ONLY
    model: Plant | None = None
    filter: Filter | None = None
    uncertainty: Uncertainty | None = None
    reference: Signal | None = None
    initial_input: Signal = 0.0
    initial_error: Signal | None = None
    disturbance: Signal = 0.0
    noise: Numbers = 0.0
    seed: int = 0
    trials: int | None = None
    tolerance: Scalar = 1e-3
    shift: int | None = None
    dt: float | None = None
    domain: str | None = None
    lam: Scalar = 0.5
    norm: str = "inf"
    max_change: Numbers | None = None

    def __post_init__(self) -> None:
        def set_field(name: str, value: object) -> None:
            object.__setattr__(self, name, value)  # the class is frozen

        plant = AbsentPlant() if self.plant is None else self.plant
        set_field("plant", _with_sample_time(plant, as_sample_time(self.dt), "plant"))
        set_field("dt", self.plant.sample_time)
        if self.model is not None:
            set_field("model", _with_sample_time(self.model, self.dt, "model"))
        if not isinstance(self.law, Law):
            raise InputError(
                f"must come from ilcjax.laws, not be a {type(self.law).__name__}", "law"
            )
        if not isinstance(self.filter, Filter | None):
            raise InputError("must come from ilcjax.filters", "filter")
        if not isinstance(self.uncertainty, Uncertainty | None):
            raise InputError("must come from ilcjax.uncertainty", "uncertainty")
        set_field("horizon", as_count(self.horizon, "horizon", size_limits.HORIZON, least=1))
        set_field("seed", as_count(self.seed, "seed", 2**63 - 1))
        for name, limit in (
            ("trials", size_limits.TRIALS),
            ("shift", size_limits.SHIFT + size_limits.DELAY),
        ):
            if getattr(self, name) is not None:
                set_field(name, as_count(getattr(self, name), name, limit))
        if self.domain is not None:
            require_choice(self.domain, ("error", "input"), "analysis.domain")
        require_choice(self.norm, NORMS, "analysis.norm")
        require_sign(self.noise, "task.noise")
        require_sign(self.tolerance, "task.tolerance", zero_allowed=False)
        if self.max_change is not None:
            require_sign(self.max_change, "machine.max_change")
        if not is_traced(self.lam) and not 0 < as_scalar(self.lam, "analysis.lambda") < 1:
            raise InputError(f"must lie between 0 and 1, not {self.lam}", "analysis.lambda")


def band_of(problem: Problem) -> Uncertainty | None:
    """The error band over which a design must be safe, if there is one."""
    band = problem.uncertainty
    if band is None and problem.law.allows_band:
        return default_band(problem.plant, problem.shift)
    return None if band is None or band.is_off else band


def has_noise(problem: Problem) -> bool:
    """Whether its measurements are noisy, or may be, as the noise is traced."""
    return is_traced(problem.noise) or bool(np.asarray(problem.noise).any())


def assumptions(problem: Problem) -> list[str]:
    """Sentences on what had to be assumed of the plant, the model and the law."""
    systems = [system for system in (problem.plant, problem.model) if system is not None]
    notes = [note for system in systems for note in system.notes]
    is_undisturbed = isinstance(problem.disturbance, int | float) and not problem.disturbance
    if problem.initial_error is not None and not is_undisturbed:
        notes.append("The disturbance is not added, as the initial error holds it already.")
    return list(dict.fromkeys([*notes, *problem.law.notes]))


def _with_sample_time(system: Plant, dt: float | None, key: str) -> Plant:
    """Convert a system to a plant with this sample time. If it has its own, the two must agree."""
    plant = as_plant(system, dt, key)
    require_same_sample_time(plant.sample_time, dt, key)
    return plant if plant.sample_time else plant.with_sample_time(dt)
