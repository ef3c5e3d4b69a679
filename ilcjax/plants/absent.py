"""The plant of a problem that has none. Such a problem can only be stepped from logs."""

from jax.typing import DTypeLike

from ilcjax.core.errors import InputError
from ilcjax.core.pytrees import pytree, static
from ilcjax.plants.base import Degree, LiftedPlant, Plant, Window

_CAUSE = "is missing; only `step` can do without one"


@pytree
class AbsentPlant(Plant):
    dt: float | None = static(default=None)

    @property
    def is_absent(self) -> bool:
        return True

    def degree(self, horizon: int, dtype: DTypeLike) -> Degree:
        raise InputError(_CAUSE)

    def lift(self, window: Window) -> LiftedPlant:
        raise InputError(_CAUSE)
