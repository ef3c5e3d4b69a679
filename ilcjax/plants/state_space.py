"""State-space plants, constant or time-varying."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ilcjax.core import size_limits
from ilcjax.core.checks import as_array, as_count
from ilcjax.core.errors import InputError, shorten
from ilcjax.core.pytrees import is_traced, pytree, static
from ilcjax.core.schedules import as_setting, during, schedule
from ilcjax.plants.realisation import LinearPlant, Realisation


@pytree
class StateSpace(LinearPlant):
    A: Any
    B: Any
    C: Any
    D: Any
    x0: Any
    dt: float | None = static()
    continuous: bool = static()
    delay: int = static()

    @property
    def least_degree(self) -> int:
        direct = callable(self.D) or is_traced(self.D) or np.any(self.D)
        if (
            direct
            or self.continuous
            or not all(isinstance(m, np.ndarray) for m in (self.B, self.C))
        ):
            return self.delay + (not direct)
        single = max(self.B.ndim, self.C.ndim) < 3 and self.B.size == self.C.size == max(
            self.B.shape, default=1
        )
        return self.delay + 1 + (single and not np.any(self.B.ravel() * self.C.ravel()))

    @property
    def needs_sampling(self) -> bool:
        return self.continuous

    def realise(self, span: int, dtype: Any, dt: float | None) -> Realisation:
        A = square_matrix(self.A, "A", span, dtype)
        order = A.shape[-1]
        B = matrix(self.B, "B", order, None, span, dtype)
        C = matrix(self.C, "C", None, order, span, dtype)
        outputs, inputs = C.shape[-2], B.shape[-1]
        plain_zero = not (callable(self.D) or is_traced(self.D) or np.size(self.D) > 1 or self.D)
        direct = np.zeros((outputs, inputs)) if plain_zero else self.D
        D = matrix(direct, "D", outputs, inputs, span, dtype)
        return Realisation((A, B, C, D), state(self.x0, order, dtype), self.continuous, self.delay)


def state_space(
    A: Any,
    B: Any,
    C: Any,
    D: Any = None,
    x0: Any = None,
    *,
    dt: float | None = None,
    continuous: bool = False,
    delay: int = 0,
) -> StateSpace:
    """x(n+1) = A x(n) + B u(n − delay), y(n) = C x(n) + D u(n − delay), from x(0) = x0.

    A time-varying matrix is a function of n, or an array with a leading time axis whose last entry
    holds from then on. A flat list serves for a single-channel B or C. With `continuous`, the
    matrices describe dx/dt and are sampled with a zero-order hold at `dt`.
    """
    A, B, C = (as_setting(value, key) for value, key in zip((A, B, C), "ABC"))
    D = None if D is None else as_setting(D, "D")
    x0 = None if x0 is None else as_array(x0, "x0")
    delay = as_count(delay, "delay", size_limits.DELAY)
    return StateSpace(A, B, C, D, x0, as_sample_time(dt), bool(continuous), delay)


def as_sample_time(dt: Any) -> float | None:
    if dt is None:
        return None
    if is_traced(dt):
        raise InputError("must be a constant", "dt")
    value = as_array(dt, "dt")
    if value.size != 1 or value.item() <= 0:
        raise InputError(f"must be a positive number, not {shorten(dt)}", "dt")
    return float(value.item())


def sample_times_differ(first: float, second: float) -> bool:
    """To six digits, as a file may hold either in single precision."""
    return abs(first - second) > 1e-6 * second


def require_same_sample_time(own: float | None, dt: float | None, key: str = "") -> None:
    if own and dt and sample_times_differ(own, dt):
        raise InputError(f"its sample time Ts is {own:.7g}, but dt is {dt:.7g}", key)


def matrix(
    setting: Any, key: str, rows: int | None, columns: int | None, span: int, dtype: Any
) -> Any:
    """A matrix of the stated size, or one per step. Constants stay in NumPy."""

    def shaped(value: Any) -> Any:
        if value.ndim < 2:
            as_column = rows not in (None, 1) or columns == 1
            return value.reshape((-1, 1) if as_column else (1, -1))
        return value

    if callable(setting) or is_traced(setting):
        result = during(schedule(setting, shaped, span, dtype), 0, span)
    else:
        result = shaped(np.asarray(setting, dtype))
        if result.ndim == 3 and len(result):
            result = result[np.minimum(np.arange(span), len(result) - 1)]
    found = result.shape[-2:]
    if result.ndim > 3 or 0 in result.shape:
        raise InputError(f"must be a matrix, not an array of shape {result.shape}", key)
    if (rows or found[0], columns or found[1]) != found:
        wanted = [f"{n} {word}" for n, word in ((rows, "rows"), (columns, "columns")) if n]
        raise InputError(f"has shape {found[0]}×{found[1]}, but needs {' and '.join(wanted)}", key)
    return result


def square_matrix(setting: Any, key: str, span: int, dtype: Any) -> Any:
    result = matrix(setting, key, None, None, span, dtype)
    rows, columns = result.shape[-2:]
    if rows != columns:
        raise InputError(f"has shape {rows}×{columns}, but must be square", key)
    size_limits.require_within(rows, size_limits.ORDER, "the order", key)
    return result


def state(x0: Any, order: int, dtype: Any) -> Any:
    if x0 is None:
        return None
    if x0.size != order:
        raise InputError(f"has shape {x0.shape}, but the plant has {order} states", "x0")
    return jnp.asarray(x0, dtype).reshape(order)
