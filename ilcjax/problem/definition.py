"""One learning problem, as the user states it."""

import dataclasses
from typing import Any

from ilcjax.analysis.weighted import NORMS
from ilcjax.core import size_limits
from ilcjax.core.checks import as_count, require_sign
from ilcjax.core.errors import InputError, require_choice
from ilcjax.core.pytrees import is_traced
from ilcjax.filters import Filter
from ilcjax.laws.base import Law, scalar
from ilcjax.plants.base import Plant
from ilcjax.plants.foreign import as_plant
from ilcjax.plants.state_space import as_sample_time, require_same_sample_time


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A plant, a law and a task. Any number in it may be a traced value.

    Attributes:
        plant: The machine: an ilcjax, python-control or scipy.signal system.
        law: From `ilcjax.laws`.
        horizon: N. A trial applies u(0 … N−1) and is judged on y(shift … shift+N−1).
        model: What a model-based law believes. By default, the plant.
        filter: A Q-filter from `ilcjax.filters`.
        reference, initial_input, disturbance: Each a number, one per channel, a function of the
            sample index n, or an array of N rows (the window) or N + shift rows (from n = 0).
        noise: The standard deviation of measurement noise, drawn from `seed` in each trial.
        trials: The number of updates to simulate.
        tolerance: For `trials_to_tolerance`, relative to the initial error.
        shift: By default, the plant's relative degree.
        dt: The sample time, for a plant that has none of its own.
        domain: "error" or "input": which iteration map to analyse.
        lam, norm: λ, and the vector norm ("inf", "1" or "2"), for the λ-norm figures.
    """

    plant: Any
    law: Law
    horizon: int
    _: dataclasses.KW_ONLY
    model: Any = None
    filter: Filter | None = None
    reference: Any = None
    initial_input: Any = 0.0
    disturbance: Any = 0.0
    noise: Any = 0.0
    seed: int = 0
    trials: int | None = None
    tolerance: Any = 1e-3
    shift: int | None = None
    dt: float | None = None
    domain: str | None = None
    lam: Any = 0.5
    norm: str = "inf"

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        settle("plant", _timed(self.plant, as_sample_time(self.dt), "plant"))
        settle("dt", self.plant.sample_time)
        if self.model is not None:
            settle("model", _timed(self.model, self.dt, "model"))
        if not isinstance(self.law, Law):
            raise InputError(
                f"must come from ilcjax.laws, not be a {type(self.law).__name__}", "law"
            )
        if not isinstance(self.filter, Filter | None):
            raise InputError("must come from ilcjax.filters", "filter")
        settle("horizon", as_count(self.horizon, "horizon", size_limits.HORIZON, least=1))
        settle("seed", as_count(self.seed, "seed", 2**63 - 1))
        for name, limit in (
            ("trials", size_limits.TRIALS),
            ("shift", size_limits.SHIFT + size_limits.DELAY),
        ):
            if getattr(self, name) is not None:
                settle(name, as_count(getattr(self, name), name, limit))
        if self.domain is not None:
            require_choice(self.domain, ("error", "input"), "analysis.domain")
        require_choice(self.norm, NORMS, "analysis.norm")
        require_sign(self.noise, "task.noise")
        require_sign(self.tolerance, "task.tolerance", zero_allowed=False)
        if not is_traced(self.lam) and not 0 < scalar(self.lam, "analysis.lambda") < 1:
            raise InputError(f"must lie between 0 and 1, not {self.lam}", "analysis.lambda")


def assumptions(problem: Problem) -> list[str]:
    """What had to be assumed of the plant and the model, in sentences for the user."""
    systems = [system for system in (problem.plant, problem.model) if system is not None]
    return list(dict.fromkeys(note for system in systems for note in system.notes))


def _timed(system: Any, dt: float | None, key: str) -> Plant:
    plant: Any = as_plant(system, dt, key)
    require_same_sample_time(plant.sample_time, dt, key)
    return plant if plant.sample_time else dataclasses.replace(plant, dt=dt)
