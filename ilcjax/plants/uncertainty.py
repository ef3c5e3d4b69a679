"""An error band around a plant, and how it enters the path from the learned signal to the output.

With u the learned signal, every kind of band changes the output by

    X·W·Δ·(I − E·W·Δ)⁻¹·Y·u.

Here Y takes u to the input of the uncertain system, and X and E take that system's error to the
output and back to its input. In a loop, S = (I + P·K)⁻¹ and Tᵢ = (I + K·P)⁻¹·K·P.

    band                     X      E      Y
    relative                 G      0      I
    absolute                 I      0      I
    relative, in a loop      S·P    −Tᵢ    I − Tᵢ, or K·S if u is added to the reference
    absolute, in a loop      S      −K·S   the same

A trial judges y up to the sample N + shift − 1. If X responds sooner than the shift, Δ's output
counts beyond the sample N − 1, and so these operators have a longer horizon than the trial.
"""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from ilcjax.core import size_limits
from ilcjax.core.aliases import Scalar
from ilcjax.core.checks import NeedsConstant, as_scalar, require_sign
from ilcjax.core.errors import InputError, located, require_choice
from ilcjax.core.pytrees import is_traced, pytree, static
from ilcjax.execution.eager import constants_at_once
from ilcjax.operators import Operator, identity
from ilcjax.plants import weights
from ilcjax.plants.base import Plant, Window, as_operator, lift_realisation
from ilcjax.plants.foreign import System, as_plant
from ilcjax.plants.state_space import require_same_sample_time
from ilcjax.plants.transfer_function import Formula, TransferFunction, transfer_function
from ilcjax.plants.weights import SampledWeight, Weight

Size: TypeAlias = Scalar | Formula | System | tuple[ArrayLike, ArrayLike]
"""A band's W: a number, a function of s or z, a transfer function, or (frequencies, sizes)."""


@pytree
class Band:
    """A lifted error band.

    Attributes:
        weight: W.
        to_output: X, advanced by the shift less `extra`. None for the identity.
        from_input: Y, or None for the identity.
        feedback: E, or None for zero.
        extra: By how many samples these operators' horizon exceeds the trial's.
        scales_plant: Whether X is the lifted plant G itself.
        is_from_data: As in `Uncertainty`.
    """

    weight: SampledWeight
    to_output: Operator | None
    from_input: Operator | None
    feedback: Operator | None
    extra: int = static()
    scales_plant: bool = static()
    is_from_data: bool = static()


@pytree
class Uncertainty:
    """What `uncertainty` returns.

    `dt` is the sample time for which W is given, if it has one. `is_from_data` says that it is a
    plant's own band, which the user did not state.
    """

    weight: Weight
    is_relative: bool = static()
    of: str = static()
    dt: float | None = static(default=None)
    is_from_data: bool = static(default=False)

    @property
    def is_off(self) -> bool:
        """Whether the band has no width, so that the problem has none."""
        return self.weight.is_zero

    def lift(self, plant: Plant, G: Operator, window: Window) -> Band:
        """The band around a linear time-invariant plant, whose lifted operator is G."""
        with located("relative" if self.is_relative else "absolute"):
            require_same_sample_time(self.dt, plant.sample_time, "")
            with nullcontext() if is_traced(self.weight) else constants_at_once():
                weight = self.weight.sampled(plant.sample_time, window.dtype)
        _, outputs, inputs = G.shape
        with located("of"):
            loop = plant.loop_paths(window.span, window.dtype) if self.of == "plant" else None
        # With one channel, S·P·K·S = G·S, so X can be G wherever u is added.
        is_plant = self.is_relative and (loop is None or loop.at_input or outputs == inputs == 1)
        early = min(window.degree, window.shift) if is_plant else 0
        extra = window.shift - early
        size_limits.require_within(extra, size_limits.SHIFT, "under this band, the shift")
        longer = Window(window.horizon + extra, early, window.degree * is_plant, window.dtype)
        X = Y = E = None
        if is_plant:
            X = plant.lift(longer).G if extra else G
            if not X.causal:
                raise InputError("needs a causal plant")
        if loop is not None:
            T_input, KS = (
                as_operator(path, longer.horizon)
                for path in (loop.input_complementary, loop.control_sensitivity)
            )
            E = -T_input if self.is_relative else -KS
            Y = KS
            if is_plant or loop.at_input:
                Y = identity(inputs, longer.horizon, window.dtype) - T_input
            if not self.is_relative:
                T = as_operator(loop.complementary, longer.horizon)
                X = identity(outputs, longer.horizon, window.dtype) - T
            elif not is_plant:
                X = lift_realisation(loop.process_sensitivity, longer).G
        return Band(weight, X, Y, E, extra, is_plant and not extra, self.is_from_data)


def default_band(plant: Plant, shift: int | None) -> Uncertainty | None:
    """The band from a plant's own measurements, if it has one that can be lifted at this shift."""
    band = plant.data_band
    if band is None:
        return None
    if not band.is_relative and max(plant.least_degree, shift or 0) > size_limits.SHIFT:
        return None
    return Uncertainty(band.weight, band.is_relative, band.of, is_from_data=True)


def uncertainty(
    *, relative: Size | None = None, absolute: Size | None = None, of: str = "plant"
) -> Uncertainty:
    """An error band over frequency, for a `Problem`'s `uncertainty`.

        the true plant is P·(I + W·Δ) with `relative`, or P + W·Δ with `absolute`

    Δ is any stable, causal, time-invariant system of gain at most 1, and P is the sampled plant.
    Only |W| counts. With a band, a design is safe only if `robust_norm2` is below 1.

    Args:
        relative: W, as a number; a function whose argument is named `s` or `z`; a transfer
            function; or a pair of frequencies, in cycles per unit of time, and sizes. Such a
            table must reach the Nyquist frequency. 0 means that there is no band.
        absolute: W in the same forms, in the plant's own units. Give only one of the two.
        of: "plant", or "loop" for the closed loop from the learned signal to the output. Under a
            controller, "plant" needs a loop that is sampled part by part.

    Returns:
        The band.

    Examples:
        With a gain of 0.5 on a plant of 1 ± 20%, a trial leaves at most 0.6 of the error.

        >>> import ilcjax as ilc
        >>> plant, band = ilc.transfer_function([1], [1, 0]), ilc.uncertainty(relative=0.2)
        >>> problem = ilc.Problem(plant, ilc.laws.d(0.5), horizon=20, uncertainty=band)
        >>> round(ilc.analyse(problem)["robust_norm2"], 3)
        0.6
    """
    given = absolute if relative is None else relative
    if given is None or (relative is not None and absolute is not None):
        raise InputError("needs either relative or absolute, and not both")
    require_choice(of, ("plant", "loop"), "of")
    with located("absolute" if relative is None else "relative"):
        weight, dt = _as_weight(given)
    return Uncertainty(weight, relative is not None, of, dt)


def _as_weight(given: object) -> tuple[Weight, float | None]:
    """The weight, and the sample time of one that is a discrete system."""
    if isinstance(given, tuple | list) and len(given) == 2:
        return _as_table(*given), None
    if hasattr(given, "dt"):
        system = as_plant(given, key="")
    elif callable(given):
        system = _of_function(given)
    elif isinstance(given, str | dict | tuple | list):
        raise InputError("must be a number, a function of s or z, or (frequencies, sizes)")
    else:
        value = as_scalar(given, "")
        require_sign(value, "")
        return weights.Constant(cast(Scalar, value)), None
    if not isinstance(system, TransferFunction) or list(map(len, system.entries)) != [1]:
        raise InputError("must be a transfer function with one input and one output")
    weight = weights.Formula(system.entries[0][0].ratio(), system.continuous)
    return weight, None if system.continuous else system.dt


def _of_function(function: Callable[..., object]) -> TransferFunction:
    variable = next(iter(inspect.signature(function).parameters), "")
    if variable not in ("s", "z"):
        raise InputError(f"must name its argument s or z, not {variable!r}")
    return transfer_function(function, continuous=variable == "s")


def _as_table(frequencies: ArrayLike, sizes: ArrayLike) -> weights.Table:
    if is_traced(frequencies, sizes):
        raise NeedsConstant("must be constants, if it is a table")
    try:
        table = np.array([frequencies, sizes])
        is_usable = table.ndim == 2 and table.shape[1] >= 2 and table.dtype.kind in "fiu"
    except ValueError:
        is_usable = False
    if not is_usable:
        raise InputError("needs two or more frequencies, and a real size for each")
    if not np.isfinite(table).all():
        raise InputError("contains NaN or infinity")
    hertz, values = table[:, np.argsort(table[0])].astype(float)
    if hertz[0] < 0:
        raise InputError(f"has a negative frequency, {hertz[0]:g}")
    if values.min() < 0:
        raise InputError(f"must not be negative, as it is at {hertz[values.argmin()]:g} Hz")
    if not np.diff(hertz).all():
        raise InputError(f"lists {hertz[np.diff(hertz).argmin()]:g} Hz twice")
    return weights.Table(tuple(hertz.tolist()), tuple(values.tolist()))
