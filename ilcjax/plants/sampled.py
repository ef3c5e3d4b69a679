"""What plants that may be continuous share: their delay, and how they are sampled."""

import dataclasses
from collections.abc import Sequence
from typing import Self

from jax import Array
from jax.typing import DTypeLike

from ilcjax.core.aliases import Scalar
from ilcjax.core.checks import as_scalar, require_sign
from ilcjax.core.errors import InputError, require_choice
from ilcjax.core.pytrees import is_traced, pytree, static
from ilcjax.plants import degree as relative_degree
from ilcjax.plants import tustin
from ilcjax.plants.base import Degree, needs_ranges
from ilcjax.plants.delay import Delay, as_delay
from ilcjax.plants.realisation import LinearPlant, Realisation

METHODS = ("zoh", "tustin")


@pytree
class Sampling:
    """The arguments `delay`, `prewarp` and `method`, checked."""

    delay: Delay
    prewarp: Scalar | None
    method: str | None = static()


def as_sampling(
    continuous: bool, dt: float | None, delay: Scalar, method: str | None, prewarp: Scalar | None
) -> Sampling:
    if method is not None:
        require_choice(method, METHODS, "method")
        if not continuous:
            raise InputError("samples a continuous system, but this one is discrete", "method")
    if prewarp is not None:
        if method != "tustin":
            raise InputError('needs method = "tustin"', "prewarp")
        prewarp = as_scalar(prewarp, "prewarp")
        require_sign(prewarp, "prewarp")
        if not is_traced(prewarp):
            prewarp = float(prewarp)
            if dt is not None:
                tustin.half_step(dt, prewarp)  # which checks its range
    why_whole = ""
    if not continuous:
        why_whole = "only a continuous system can be delayed by part of a sample"
    elif method == "tustin":
        why_whole = 'part of a sample needs method = "zoh"; in a loop, give the delay to the plant'
    return Sampling(as_delay(delay, why_whole), prewarp, method)


class SampledPlant(LinearPlant):
    """A linear plant with a `Sampling`. A subclass defines `as_given` and `undelayed_degree`."""

    continuous: bool
    sampling: Sampling

    def as_given(self, span: int, dtype: DTypeLike, dt: float | None) -> Realisation:
        """The matrices over n < span, neither sampled nor delayed."""
        raise NotImplementedError

    @property
    def undelayed_degree(self) -> int:
        """As `least_degree`, without the delay, and with a hold if the plant is continuous."""
        raise NotImplementedError

    def by_tustin(self, span: int, dtype: DTypeLike, dt: float | None, h: Scalar) -> Realisation:
        """Sampled by Tustin's method with the half step h, and not delayed."""
        system = self.as_given(span, dtype, dt)
        return system._replace(matrices=tustin.of_matrices(system.matrices, h), continuous=False)

    @property
    def least_degree(self) -> int:
        # Tustin's method gives every system a feedthrough.
        undelayed = 0 if self.sampling.method == "tustin" else self.undelayed_degree
        return self.sampling.delay.least_degree(undelayed)

    @property
    def needs_sampling(self) -> bool:
        return self.continuous

    @property
    def is_held_by_default(self) -> bool:
        return self.needs_sampling and self.sampling.method is None

    @property
    def is_rational_in_s(self) -> bool:
        return self.continuous and self.sampling.method is None and self.sampling.delay.whole == 0

    @property
    def has_fractional_delay(self) -> bool:
        return self.sampling.delay.whole is None

    @property
    def traced_delays(self) -> tuple[Array, ...]:
        traced = self.sampling.delay.traced
        return () if traced is None else (traced,)

    def with_delay_ranges(self, ranges: Sequence[tuple[float, float]]) -> Self:
        if not needs_ranges(self, ranges):
            return self
        delay = self.sampling.delay.within(*map(float, ranges[0]))
        sampling = dataclasses.replace(self.sampling, delay=delay)
        return dataclasses.replace(self, sampling=sampling)  # type: ignore[type-var]

    def realise(self, span: int, dtype: DTypeLike, dt: float | None) -> Realisation:
        delay, method = self.sampling.delay, self.sampling.method
        if method == "tustin":
            system = self.by_tustin(span, dtype, dt, tustin.half_step(dt, self.sampling.prewarp))
        else:
            system = self.as_given(span, dtype, dt)
        if delay.whole is None:
            return delay.held(system, dt, strictly_proper=self.undelayed_degree > 0)
        return (system.sampled(dt) if method else system)._replace(delay=delay.whole)

    def degree(self, horizon: int, dtype: DTypeLike) -> Degree:
        if not self.has_fractional_delay:
            return super().degree(horizon, dtype)
        system = self.as_given(horizon + 1, dtype, self.sample_time).sampled(self.sample_time)
        undelayed = relative_degree.of_matrices(system.matrices, horizon)
        return self.sampling.delay.degree(undelayed, dtype)
