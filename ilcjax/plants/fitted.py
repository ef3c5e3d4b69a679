"""A state-space plant that was fitted to measurements, and carries what they showed."""

import dataclasses
from dataclasses import KW_ONLY

import jax.numpy as jnp
import numpy as np

from ilcjax.core.aliases import NumericArray
from ilcjax.core.pytrees import pytree, static
from ilcjax.plants.base import LiftedPlant, MeasuredLines, Window
from ilcjax.plants.state_space import StateSpace

FITTED = "The model was fitted to measurements, so it is only an estimate of the machine."
_NO_LINES = (
    "a matrix of the fitted model is replaced, so no design can be tested on the measured lines"
)
_REPEATED_MOVE = (
    "the model was fitted to one repeated move, and may only imitate that move, so a design can "
    "diverge whatever the model says; fit it again with a trial of noise or a chirp"
)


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
    repeated_move: bool = static()

    @property
    def is_fitted(self) -> bool:
        return True

    @property
    def notes(self) -> tuple[str, ...]:
        return (*super().notes, FITTED)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (_NO_LINES,) * (self.evidence is None) + (_REPEATED_MOVE,) * self.repeated_move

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
    plant: StateSpace,
    lines: tuple[np.ndarray, np.ndarray, np.ndarray, bool],
    is_changed: bool = False,
) -> FittedStateSpace:
    """The same plant, marked as a fit.

    Args:
        plant: The fitted model. If it has been given a delay, the lines get that delay too.
        lines: The frequencies in Hz, the complex values as (lines, outputs, inputs), whether each
            stands clear of the noise, and whether they come from one repeated move.
        is_changed: Whether a matrix was replaced. It is then not the system that the lines show.

    Returns:
        A plant that is lifted with those lines.
    """
    frequencies, values, shown, repeated_move = lines
    evidence, delay = None, plant.sampling.delay.whole
    if not (is_changed or plant.continuous or delay is None):
        angles = np.minimum(2 * np.pi * frequencies * (plant.dt or 1.0), np.pi)
        values = values * np.exp(-1j * delay * angles)[:, None, None]
        evidence = _Lines(angles, values.real, values.imag, shown.astype(float))
    parts = {field.name: getattr(plant, field.name) for field in dataclasses.fields(plant)}
    return FittedStateSpace(**parts, evidence=evidence, repeated_move=repeated_move)
