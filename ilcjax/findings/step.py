"""What one step from a real trial found."""

from typing import NamedTuple

import numpy as np

from ilcjax.files.signals import Log
from ilcjax.lab.history import Signals
from ilcjax.lab.noise import Repeats


class Step(NamedTuple):
    """A trial, and the input for the next.

    Attributes:
        signals: The trial's, with the next input.
        logs: Where the input and the output came from, by their keys.
        shift: The index n of the error's first sample.
        dt: The sample time, if there is one.
        coefficients: The next input's θ, if the law learns any.
        has_plant: Whether there was one to check the law on.
        fails_check: Whether the design was checked on a plant, and not shown to be safe there.
        repeats: The trial's runs, if there are several. Its signals are then their means.
        plant_signature: A few numbers by which a history knows the plant again.
    """

    signals: Signals
    logs: dict[str, Log]
    shift: int
    dt: float | None
    coefficients: dict[str, np.ndarray] | None
    has_plant: bool
    fails_check: bool
    repeats: Repeats | None = None
    plant_signature: tuple[float, ...] = ()
