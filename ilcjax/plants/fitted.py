"""A state-space plant that was fitted to measurements, and carries what they showed."""

import dataclasses
from dataclasses import KW_ONLY

import jax.numpy as jnp
import numpy as np

from ilcjax.core.aliases import NumericArray
from ilcjax.core.pytrees import pytree
from ilcjax.plants.base import LiftedPlant, MeasuredLines, Window
from ilcjax.plants.state_space import StateSpace

FITTED = "The model was fitted to measurements, so it is only an estimate of the machine."


@pytree
class LiftedFit(LiftedPlant):
    _: KW_ONLY
    measured: MeasuredLines | None

    @property
    def lines(self) -> MeasuredLines | None:
        return self.measured


@pytree
class _Lines:
    """`MeasuredLines` in real numbers, as a plant's leaves set its dtype and may get gradients."""

    angles: NumericArray
    real: NumericArray
    imaginary: NumericArray
    shown: NumericArray


@pytree
class FittedStateSpace(StateSpace):
    """What `as_fitted` returns."""

    evidence: _Lines | None

    @property
    def is_fitted(self) -> bool:
        return True

    @property
    def notes(self) -> tuple[str, ...]:
        return (*super().notes, FITTED)

    def lift(self, window: Window) -> LiftedPlant:
        lifted, measured = super().lift(window), None
        if (lines := self.evidence) is not None:
            angles, real, imaginary = (
                jnp.asarray(part, window.dtype)
                for part in (lines.angles, lines.real, lines.imaginary)
            )
            values = (real + 1j * imaginary) * jnp.exp(1j * window.shift * angles)[:, None, None]
            measured = MeasuredLines(angles, values, jnp.asarray(lines.shown) > 0.5)
        return LiftedFit(lifted.G, lifted.free, lifted.fault, measured=measured)


def as_fitted(
    plant: StateSpace, lines: tuple[np.ndarray, np.ndarray, np.ndarray] | None
) -> FittedStateSpace:
    """The same plant, marked as a fit.

    Args:
        plant: The fitted model, or one that was derived from it.
        lines: The frequencies in Hz, the complex values as (lines, outputs, inputs), and whether
            each stands clear of the noise. They are dropped if the plant has been given a delay,
            as it is then another system than the one that was measured.

    Returns:
        A plant that is lifted with those lines.
    """
    evidence = None
    if lines is not None and plant.sampling.delay.whole == 0 and not plant.continuous:
        frequencies, values, shown = lines
        angles = np.minimum(2 * np.pi * frequencies * (plant.dt or 1.0), np.pi)
        evidence = _Lines(angles, values.real, values.imag, shown.astype(float))
    parts = {field.name: getattr(plant, field.name) for field in dataclasses.fields(plant)}
    return FittedStateSpace(**parts, evidence=evidence)
