"""The state-space form that every linear plant passes through, and its lifting."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ilcjax import operators
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import mm
from ilcjax.core.pytrees import all_finite
from ilcjax.core.schedules import during
from ilcjax.core.status import NO_FAULT, Fault, Status, fault_if
from ilcjax.operators import Causal, Operator
from ilcjax.operators.simulation import run_system
from ilcjax.plants import degree as relative_degree
from ilcjax.plants.base import (
    NO_SAMPLE_TIME,
    Degree,
    LiftedPlant,
    Plant,
    StateMatrices,
    Window,
    no_output,
)
from ilcjax.plants.sampling import zero_order_hold


class Realisation(NamedTuple):
    """Matrices (A, B, C, D), each constant or with a leading time axis.

    An improper system has terms in s, s², … (or z, z², …) too, and `polynomial` holds their
    coefficients. `delay` is the input's, in samples.
    """

    matrices: StateMatrices
    x0: Array | None = None
    continuous: bool = False
    delay: int = 0
    polynomial: tuple[Array, ...] = ()
    fault: Fault = NO_FAULT

    def sampled(self, dt: float | None) -> "Realisation":
        """The discrete system, by a zero-order hold if this one is continuous."""
        if not self.continuous:
            return self
        if self.polynomial:
            raise InputError(
                "an improper continuous system cannot be sampled by itself with a hold; "
                'a plant or controller can be with method = "tustin"'
            )
        A, B, C, D = self.matrices
        if A.shape[-1]:
            A, B = zero_order_hold(A, B, 1.0 if dt is None else dt)
        return self._replace(matrices=(A, B, C, D), continuous=False)


class LinearPlant(Plant):
    """A plant with a state-space form. A subclass need only define `realise`."""

    @property
    def linear_form(self) -> Self:
        return self

    @property
    def is_rational_in_s(self) -> bool:
        """Whether it is continuous with no delay or method, so that a loop is closed unsampled."""
        return False

    @property
    def needs_sampling(self) -> bool:
        """Whether it is continuous, and more than a plain gain."""
        return False

    @property
    def is_held_by_default(self) -> bool:
        """Whether it needs sampling, and the user has not said how."""
        return self.needs_sampling

    @property
    def has_fractional_delay(self) -> bool:
        """Whether its delay may be other than a whole number of samples."""
        return False

    @property
    def notes(self) -> tuple[str, ...]:
        return (NO_SAMPLE_TIME,) * (self.needs_sampling and self.sample_time is None)

    def in_loop(
        self, controller: "LinearPlant", inject: str, dt: float | None
    ) -> "LinearPlant | None":
        """The closed loop, if this plant has its own way to close one. See `feedback`."""
        return None

    def realise(self, span: int, dtype: DTypeLike, dt: float | None) -> Realisation:
        """The matrices over n < span. Only a method or a fractional delay has sampled them yet."""
        raise NotImplementedError

    def discrete(self, span: int, dtype: DTypeLike) -> Realisation:
        """The matrices over n < span, sampled if need be."""
        system = self.realise(span, dtype, self.sample_time)
        if system.polynomial:
            raise InputError("is improper: its numerator has a higher degree than its denominator")
        return system.sampled(self.sample_time)

    def degree(self, horizon: int, dtype: DTypeLike) -> Degree:
        system = self.discrete(horizon + 1, dtype)
        return system.delay + relative_degree.of_matrices(system.matrices, horizon)

    def first_response(self, window: Window) -> np.ndarray | None:
        system = self.discrete(window.span, window.dtype)
        A, state, C, D = (np.asarray(matrix) for matrix in system.matrices)
        if max(matrix.ndim for matrix in (A, state, C, D)) > 2:
            return None
        # In NumPy, since `Causal.markov` would compile a program for these few products.
        taps = [0 * D] * system.delay + [D]
        with np.errstate(all="ignore"):
            while len(taps) < window.shift + relative_degree.LAGS_IN_DOUBT:
                taps, state = [*taps, C @ state], A @ state
        return np.array(taps)

    def lift(self, window: Window) -> LiftedPlant:
        return lift_realisation(self.discrete(window.span, window.dtype), window)


def lift_realisation(system: Realisation, window: Window) -> LiftedPlant:
    """A discrete system over one trial. Its delay uses up part of the shift, and adds no states."""
    horizon, shift, delay = window.horizon, window.shift, system.delay
    A, B, C, D = (jnp.asarray(matrix) for matrix in system.matrices)
    matrices = A, B, C, D
    G = _shifted(matrices, horizon, delay, max(shift - delay, 0), max(window.degree - delay, 0))
    if shift < delay:
        G = operators.lead(shift - delay, G.shape[1], horizon, window.dtype) @ G
    free = no_output(G)
    if system.x0 is not None:
        rest = jnp.zeros((window.span, G.shape[2]), window.dtype)
        free = run_system([during(m, 0, window.span) for m in matrices], rest, system.x0)[shift:]
    invalid = fault_if(~all_finite(matrices, system.x0), Status.INVALID)
    return LiftedPlant(G, free, system.fault.otherwise(invalid))


def _shifted(
    matrices: tuple[Array, Array, Array, Array], horizon: int, start: int, shift: int, degree: int
) -> Operator:
    """The operator from u(n) to y(n + shift), with no more states than the plant has.

    For constant matrices and a shift of d,

        y(n + d) = C·Aᵈ·x(n) + C·Aᵈ⁻¹·B·u(n) + … + C·B·u(n + d − 1) + D·u(n + d).

    The first two terms are a causal system. Of the others, the last `degree` are zero, and any that
    remain look ahead. Time-varying matrices are read from step `start` on.
    """

    def at(step: int) -> list[Array]:
        return [during(matrix, start + step, horizon) for matrix in matrices]

    # `row` grows into the factor of x(n). `ahead` lists those of u(n + shift), …, u(n).
    row, ahead = at(shift)[2], [at(shift)[3]]
    for step in reversed(range(shift)):
        A, B, _, _ = at(step)
        row, ahead = mm(row, A), [*ahead, mm(row, B)]
    A, B, _, _ = at(0)
    G: Operator = Causal(A, B, row, ahead.pop(), horizon)
    ahead = ahead[degree:]
    if ahead and all(term.ndim == 2 for term in ahead):
        return G + operators.toeplitz(jnp.stack(ahead), len(ahead), horizon)
    for steps, term in enumerate(reversed(ahead), 1):
        advance = operators.lead(steps, G.shape[2], horizon, G.dtype)
        G = G + operators.gain(term, horizon) @ advance
    return G


def on_each_channel(system: Realisation, channels: int) -> Realisation:
    """A single-channel system, repeated for each channel. Any other is returned as it is."""
    if channels == 1 or system.matrices[3].shape[-2:] != (1, 1):
        return system
    unit = jnp.eye(channels, dtype=system.matrices[3].dtype)
    A, B, C, D = (jnp.kron(unit, matrix) for matrix in system.matrices)
    return system._replace(
        matrices=(A, B, C, D),
        x0=None if system.x0 is None else jnp.tile(system.x0, channels),
        polynomial=tuple(jnp.kron(unit, term) for term in system.polynomial),
    )


def as_operator(system: Realisation, horizon: int) -> Operator:
    """The lifted matrix of a discrete system from rest; an improper one looks ahead."""
    A, B, C, D = map(jnp.asarray, system.matrices)
    operator = Causal(A, B, C, D, horizon)
    if system.polynomial:
        taps = jnp.stack(system.polynomial[::-1])
        return operator + operators.toeplitz(taps, len(taps), horizon)
    return operator
