"""The size |W| of an error band over frequency, and the system that stands for it in a proof.

Only |W| counts. But a proof on a finite trial needs a causal system Ŵ, such that every plant of the
band is reached by Ŵ·Δ with a stable, causal Δ of gain at most 1. That holds if Ŵ is stable, has a
stable inverse, and is nowhere smaller than |W| up to the Nyquist frequency.

- A function of z has its roots reflected into the unit circle, which keeps its size.
- A function of s has its roots r reflected, and mapped to exp(r·dt). That keeps a resonance where
  it is, as Tustin's method would not. What remains of the error is smooth: one more pole and zero
  take out most of it, and the gain is raised to cover the rest.
- A table is covered by a few second-order sections, whose gain is raised in the same way.

Nobody stated the ragged table that data give. So the size of its Ŵ is taken as the band itself, and
every figure then speaks of the band that is proved.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ilcjax.core import size_limits
from ilcjax.core.aliases import NumericArray, Scalar
from ilcjax.core.errors import InputError
from ilcjax.core.matrices import eigenvalues
from ilcjax.core.pytrees import Selectable, is_traced, one_of, pytree, static
from ilcjax.operators.algebra import Matrices, stateless
from ilcjax.operators.constructors import from_roots
from ilcjax.plants.rational import Polynomial, Ratio

# The error of mapping s to z is smooth, so a coarse grid shows it. Only at the Nyquist frequency,
# where a root meets its alias, can it change quickly.
_ANGLES = np.pi * (1 - np.linspace(1, 0, 97) ** 3)
# The correcting pole and zero are each picked from these. They only have to act near z = −1.
_CORRECTIONS = np.linspace(-0.8, 0.2, 41)
_LOW_FREQUENCY = 0.1  # rad/sample; above it, being tight counts in inverse proportion to frequency
_ON_A_ROOT = 1e-6  # nearer than this, the error is about 0/0, and is taken as its limit

# A table's end values are held over this much of the range up to the Nyquist frequency, at most.
_HELD_BELOW, _HELD_ABOVE = 0.05, 0.01
_LEAST_SHARE = 1e-5  # of a table's largest size; less cannot be followed by a few sections
_MOST_SECTIONS = 6  # each adds two states to every norm
_CLOSE_ENOUGH = 0.06  # the mean of log(|Ŵ|/|W|) at which no section is added
_WORTH_A_SECTION = 0.02  # nor is one that lowers that mean by less, as for a ragged table
_UNDERSHOOT = 30.0  # in the fit, falling short counts this many times as much as exceeding
_FIT_POINTS, _FIT_STEPS = 300, 60
_LEAST_DAMPING, _MOST_DAMPING = 0.01, 30.0
# The check's step in log tan(ω/2). The sharpest section sags by 0.1% between two points.
_CHECK_STEP = _LEAST_DAMPING / 10
_CHECK_RANGE = 16.0  # it covers ± this, outside which every section is flat
_FLAT_BEYOND = 10.0  # so no section's corner lies outside ± this
# Straight lines follow the size of Ŵ to this share, if its points are halved at most so often.
_LINE_ERROR, _LINE_HALVINGS = 2e-3, 30
_EXCESS_MARGIN = 1.1  # on that error, of which a check at eighths of each line misses under 2%

_Cover = tuple[float, tuple[complex, ...], tuple[complex, ...]]
_TableNumbers = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@pytree
class SampledWeight:
    """A band's size at one sample time.

    Attributes:
        stand_in: (A, B, C, D) of Ŵ, with one input and one output.
        angles: Where |W| may have a corner or a peak, in radians per sample.
    """

    stand_in: Matrices
    angles: Array

    @property
    def is_table(self) -> bool:
        """Whether |W| comes from a table, which may have steep walls and narrow peaks."""
        return isinstance(self, _Interpolated)

    def size(self, omega: Array) -> Array:
        """|W| itself, at frequencies from 0 to π radians per sample."""
        raise NotImplementedError


@pytree
class _Factored(SampledWeight):
    """|W| = gain·Π|x − zero|/Π|x − pole|, where x is jω if `continuous`, and else exp(jω)."""

    gain: Array
    zeros: Array
    poles: Array
    continuous: bool = static()

    def size(self, omega: Array) -> Array:
        x = (1j * omega if self.continuous else jnp.exp(1j * omega))[..., None]
        return self.gain * jnp.abs(x - self.zeros).prod(-1) / jnp.abs(x - self.poles).prod(-1)


@pytree
class _Interpolated(SampledWeight):
    """|W| has these `sizes` at the `angles`."""

    sizes: Array

    def size(self, omega: Array) -> Array:
        return jnp.interp(omega, self.angles, self.sizes)


class Weight:
    """A band's size as the user states it."""

    @property
    def is_zero(self) -> bool:
        """Whether it is known to be zero at every frequency."""
        return False

    def sampled(self, dt: float | None, dtype: DTypeLike) -> SampledWeight:
        """The size and its stand-in at this sample time."""
        raise NotImplementedError


@pytree
class Constant(Weight):
    """The same size at every frequency. A traced one that is negative makes its sample invalid."""

    value: Scalar

    @property
    def is_zero(self) -> bool:
        return not is_traced(self.value) and bool(self.value == 0)

    def sampled(self, dt: float | None, dtype: DTypeLike) -> SampledWeight:
        value = jnp.asarray(self.value, dtype)
        gain, none = jnp.where(value < 0, jnp.nan, value), jnp.zeros(0, dtype)
        return _Factored(stateless(gain.reshape(1, 1)), none, gain, none, none, False)


@pytree
class Formula(Weight):
    """A rational function of s, or of z. It may be improper, unstable or non-minimum-phase."""

    ratio: Ratio
    continuous: bool = static()

    def sampled(self, dt: float | None, dtype: DTypeLike) -> SampledWeight:
        if self.continuous and dt is None:
            raise InputError("is a function of s, so it needs the sample time; set dt")
        unit = dt if dt and self.continuous else 1.0
        (top, zeros), (bottom, poles) = (
            _factorised(factors, unit, dtype)
            for factors in (self.ratio.numerator, self.ratio.denominator)
        )
        gain = top / bottom
        if self.continuous:
            factor, new_zeros, new_poles = _mapped_to_z(zeros, poles)
        else:
            (up, new_zeros), (down, new_poles) = _reflected(zeros), _reflected(poles)
            factor = up / down
        stand_in = _realised(gain * factor, new_zeros, new_poles, dtype)
        centres = jnp.abs(jnp.angle(new_poles))
        widths = (1 - jnp.abs(new_poles))[:, None] * np.array([-2, -1, -0.3, 0, 0.3, 1, 2])
        angles = jnp.clip(centres[:, None] + widths, 0, np.pi).ravel().astype(dtype)
        return _Factored(stand_in, angles, gain, zeros, poles, self.continuous)


@pytree
class Table(Weight, Selectable):
    """Sizes at rising frequencies, in cycles per unit of time, joined by straight lines.

    `cover` is the gain, zeros and poles of Ŵ, for a table that was made from them by `smoothed`.
    """

    frequencies: tuple[float, ...] = static()
    sizes: tuple[float, ...] = static()
    cover: _Cover | None = static(default=None)

    @property
    def is_zero(self) -> bool:
        return not any(self.sizes)

    @classmethod
    def selected(cls, options: Sequence[Self], position: Array) -> Weight:
        if all(option is options[0] for option in options):
            return options[0]
        return TableChoice(tuple(options), tuple(range(len(options))), position)

    def sampled(self, dt: float | None, dtype: DTypeLike) -> SampledWeight:
        return _interpolated(*self.numbers(dt), dtype)

    def numbers(self, dt: float | None) -> _TableNumbers:
        """The stand-in's gain, zeros and poles, and then the table's angles and sizes."""
        if dt is None:
            raise InputError("lists frequencies, so it needs the sample time; set dt")
        first, last, nyquist = self.frequencies[0], self.frequencies[-1], 0.5 / dt
        if last < (1 - _HELD_ABOVE) * nyquist or first > _HELD_BELOW * nyquist:
            raise InputError(
                f"stops short: it goes from {first:g} to {last:g} Hz, but a proof needs a size "
                f"from 0 to the Nyquist frequency, {nyquist:g} Hz"
            )
        angles = np.array(self.frequencies) * np.pi / nyquist
        gain, zeros, poles = self.cover or _covering(tuple(angles), self.sizes)
        roots = np.array(zeros, complex), np.array(poles, complex)
        return np.array(gain), *roots, angles, np.array(self.sizes)


@pytree
class TableChoice(Weight):
    """The one of several tables whose label is a traced `position`, so that they share code."""

    tables: tuple[Table, ...] = static()
    labels: tuple[int, ...] = static()
    position: Array

    def sampled(self, dt: float | None, dtype: DTypeLike) -> SampledWeight:
        gains, zeros, poles, angles, sizes = zip(*(table.numbers(dt) for table in self.tables))

        def padded(rows: Sequence[np.ndarray], repeat: bool) -> list[np.ndarray]:
            longest = max(map(len, rows))
            ends = [np.full(longest - len(row), row[-1] if repeat else 0) for row in rows]
            return list(map(np.append, rows, ends))

        # A zero and a pole at z = 0 cancel, and a repeated point changes no size.
        roots = padded(zeros, False), padded(poles, False)
        options = list(zip(gains, *roots, padded(angles, True), padded(sizes, True)))
        chosen = one_of(options, (jnp.asarray(self.labels) == self.position).argmax())
        return _interpolated(*chosen, dtype)


@pytree
class DataBand:
    """The error band that a plant's own measurements give it. See `ilcjax.uncertainty`."""

    weight: Weight
    is_relative: bool = static()
    of: str = static(default="loop")


def smoothed(frequencies: np.ndarray, sizes: np.ndarray, dt: float) -> Table:
    """The size of the system that stands for a table, as a table that is nowhere smaller.

    Args:
        frequencies: Rising from 0 to the Nyquist frequency.
        sizes: One for each.
        dt: The sample time.

    Returns:
        A table that keeps this system as its own stand-in.
    """
    per_hertz = 2 * np.pi * dt
    gain, zeros, poles = _covering(tuple(frequencies * per_hertz), tuple(sizes))

    def size(hertz: np.ndarray) -> np.ndarray:
        z = np.exp(1j * per_hertz * hertz)[:, None]
        return np.asarray(gain * np.abs((z - zeros) / (z - poles)).prod(1))

    points = np.union1d(frequencies, np.abs(np.angle([*zeros, *poles])) / per_hertz)
    points = points[points <= frequencies[-1]]
    for _ in range(_LINE_HALVINGS):
        middles = (points[:-1] + points[1:]) / 2
        is_off = np.abs(np.interp(middles, points, size(points)) / size(middles) - 1) > _LINE_ERROR
        if not is_off.any():
            break
        points = np.union1d(points, middles[is_off])
    # Where the size curves upwards, a line passes above it, and the stand-in must cover that too.
    values, x = size(points), np.arange(-_CHECK_RANGE, _CHECK_RANGE, _CHECK_STEP)
    between = np.linspace(points[:-1], points[1:], 9).ravel()
    checked = np.append(between, 2 * np.arctan(np.exp(x)) / per_hertz)
    excess = (np.interp(checked, points, values) / size(checked)).max() ** _EXCESS_MARGIN
    cover = float(gain * excess), tuple(zeros.tolist()), tuple(poles.tolist())
    return Table(tuple(points.tolist()), tuple(values.tolist()), cover)


def _interpolated(
    gain: NumericArray,
    zeros: NumericArray,
    poles: NumericArray,
    angles: NumericArray,
    sizes: NumericArray,
    dtype: DTypeLike,
) -> SampledWeight:
    stand_in = _realised(jnp.asarray(gain), jnp.asarray(zeros), jnp.asarray(poles), dtype)
    return _Interpolated(stand_in, jnp.asarray(angles, dtype), jnp.asarray(sizes, dtype))


def _realised(gain: Scalar, zeros: Array, poles: Array, dtype: DTypeLike) -> Matrices:
    """The system with these roots. More at z = 0 make up their numbers, so that it has no delay."""
    count = max(len(zeros), len(poles))
    if not count:
        return stateless(jnp.asarray(gain, dtype).reshape(1, 1))
    A, B, C, D = from_roots(*(jnp.pad(roots, (0, count - len(roots))) for roots in (zeros, poles)))
    return (
        A.astype(dtype),
        B.astype(dtype),
        jnp.asarray(gain * C, dtype),
        jnp.asarray(gain * D, dtype),
    )


def _factorised(factors: list[Polynomial], unit: float, dtype: DTypeLike) -> tuple[Array, Array]:
    """The size of a product's leading coefficient, and its roots, in the variable times `unit`."""
    leading, roots = jnp.ones((), dtype), [jnp.zeros(0, jnp.result_type(dtype, 1j))]
    for factor in factors:
        degree = len(factor) - 1
        coefficients = jnp.asarray(factor, dtype) / unit ** np.arange(degree + 1.0)
        coefficients = jax.lax.stop_gradient(coefficients.astype(dtype))
        leading = leading * jnp.abs(coefficients[-1])
        if degree:
            monic = coefficients[:-1] / coefficients[-1]
            roots.append(eigenvalues(jnp.eye(degree, k=1, dtype=dtype).at[-1].set(-monic)))
    return leading, jnp.concatenate(roots)


def _reflected(roots: Array) -> tuple[Array, Array]:
    """A factor, and roots within the unit circle. On it, |z − r| = |r|·|z − 1/conj(r)|."""
    sizes = jnp.maximum(jnp.abs(roots), 1)
    return sizes.prod(), roots / sizes**2


def _mapped_to_z(zeros: Array, poles: Array) -> tuple[Array, Array, Array]:
    """A gain, zeros and poles in z, whose size is nowhere below that of these roots in s·dt."""

    def matched(roots: Array) -> tuple[Array, Array]:
        """The roots in z, and log Π|jω − root|/|exp(jω) − its image| on the grid."""
        stable = jax.lax.complex(-jnp.abs(roots.real), roots.imag)
        # A pair above the Nyquist frequency would become an alias. One real root takes its place.
        real = jnp.where(roots.imag > 0, -jnp.exp(-jnp.abs(stable - 1j * np.pi)), 0)
        images = jnp.where(jnp.abs(roots.imag) <= np.pi, jnp.exp(stable), real)
        distances = jnp.abs(stable - 1j * _ANGLES[:, None])
        logs = jnp.log(distances / jnp.abs(np.exp(1j * _ANGLES)[:, None] - images))
        return images, jnp.where(distances < _ON_A_ROOT, 0, logs).sum(1)

    (new_zeros, up), (new_poles, down) = matched(zeros), matched(poles)
    corrections = np.log(np.abs(np.exp(1j * _ANGLES) - _CORRECTIONS[:, None]))
    # By zero, pole and angle: the logarithm of the gain that would make the two sizes equal.
    lacking = (up - down) - (corrections[:, None] - corrections[None])
    importance = np.gradient(_ANGLES) / np.maximum(_ANGLES, _LOW_FREQUENCY)
    excess = ((lacking.max(-1, keepdims=True) - lacking) * importance).sum(-1)
    zero, pole = jnp.unravel_index(excess.argmin(), excess.shape)
    best = lacking[zero, pole]
    # Between two points, a smooth curve rises above both by an eighth of its second difference.
    rise = jnp.pad(jnp.abs(jnp.diff(best, 2)), 1, mode="edge") / 4
    places = jnp.asarray(_CORRECTIONS, zeros.dtype)
    return (
        jnp.exp((best + rise).max()),
        jnp.append(new_zeros, places[zero]),
        jnp.append(new_poles, places[pole]),
    )


@lru_cache(size_limits.STRUCTURES)
def _covering(
    angles: tuple[float, ...], sizes: tuple[float, ...]
) -> tuple[float, np.ndarray, np.ndarray]:
    """The gain, zeros and poles of a system that is nowhere smaller than a table.

    It is a product of ratios of s² + 2ζ·w·s + w² in s = (z − 1)/(z + 1), whose size on the unit
    circle depends on x = log tan(ω/2) alone. Sections are added until it is close.
    """
    listed = np.log(np.tan(np.array([a for a in angles if 0 < a < np.pi]) / 2))
    x = np.union1d(np.arange(-_CHECK_RANGE, _CHECK_RANGE, _CHECK_STEP), listed)
    omega = np.concatenate([[0], 2 * np.arctan(np.exp(x[1:-1])), [np.pi]])
    wanted = np.log(_between_points(omega, np.array(angles), np.array(sizes)))

    # The fit spans the table, and sees the largest size in each of its bins.
    low = np.clip(listed.min(initial=-2) - 1, 1 - _FLAT_BEYOND, -3)
    # The range's two ends are long in x, so their bins are wide. They only keep peaks out of them.
    beyond = np.geomspace(0.05, 6, 20)
    starts = np.concatenate([low - beyond[::-1], np.linspace(low, 3, _FIT_POINTS), 3 + beyond])
    edges = np.searchsorted(x, starts)
    points = (x[edges] + x[np.append(edges[1:], edges[-1])]) / 2
    targets = np.maximum.reduceat(wanted, np.append(0, edges[1:]))

    def covered(sections: np.ndarray) -> tuple[float, float]:
        """The mean excess, and the logarithm of the gain with which they cover the whole table."""
        own = _log_size(sections, x)
        lacking = np.maximum(wanted[:-1], wanted[1:]) - np.minimum(own[:-1], own[1:])
        sag = (_CHECK_STEP**2 / 8 * np.exp(-2 * sections[:, 1::2])).sum()
        level = float(lacking.max() + sag)
        return float((level + _log_size(sections, points) - targets).mean()), level

    sections = best = np.zeros((0, 4))
    excess, level = covered(best)
    while excess > _CLOSE_ENOUGH and len(sections) < min(len(best) + 2, _MOST_SECTIONS):
        fits = [(covered(one), one) for one in _with_one_more(sections, points, targets)]
        found, sections = min(fits, key=lambda fit: fit[0])
        if found[0] < excess - _WORTH_A_SECTION:
            best, (excess, level) = sections, found

    corners, dampings = np.exp(best[:, ::2]), np.exp(best[:, 1::2])
    spread = np.sqrt(dampings**2 - 1 + 0j)
    s = np.concatenate([-corners * (dampings + spread), -corners * (dampings - spread)])
    # s − root = (1 − root)·(z − (1 + root)/(1 − root))/(z + 1)
    up, down = np.abs(1 - s).prod(0)
    zeros, poles = ((1 + s) / (1 - s)).T
    return float(np.exp(level) * up / down), zeros, poles


def _between_points(omega: np.ndarray, angles: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A table's size, whether its points are joined on linear axes or on logarithmic ones."""
    sizes, tiny = np.maximum(sizes, _LEAST_SHARE * sizes.max()), np.finfo(float).tiny
    logarithmic = np.interp(np.log(omega + tiny), np.log(angles + tiny), np.log(sizes))
    # A logarithmic axis has no place for a point at 0 Hz.
    logarithmic[omega < angles[angles > 0][0]] = -np.inf
    return np.maximum(np.interp(omega, angles, sizes), np.exp(logarithmic))


def _log_size(sections: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The sections' log size. A row holds log w and log ζ of the zeros, and then of the poles."""
    square = np.exp(2 * x)
    corners, dampings = np.exp(2 * sections.T[::2, :, None]), np.exp(2 * sections.T[1::2, :, None])
    zeros, poles = (corners - square) ** 2 + 4 * dampings * corners * square
    return np.asarray(np.log((zeros / poles).prod(0))) / 2


def _log_size_gradient(sections: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Its derivatives by each entry of the sections, as (entries, points)."""
    square = np.exp(2 * x)
    corners, dampings = np.exp(2 * sections[:, ::2, None]), np.exp(2 * sections[:, 1::2, None])
    damped = 4 * dampings * corners * square
    scale = np.array([[1], [-1]]) / ((corners - square) ** 2 + damped)
    by_corner = 2 * corners * (corners - square) + damped
    return np.stack([by_corner * scale, damped * scale], 2).reshape(-1, len(x))


def _with_one_more(sections: np.ndarray, x: np.ndarray, targets: np.ndarray) -> list[np.ndarray]:
    """Least-squares fits with one more section, from a few starts."""
    lacking = targets - _log_size(sections, x)
    # The new section starts as a narrow peak, a wide one, or a wide dip, each of no height.
    starts = (lacking.argmax(), 0.1), (lacking.argmax(), 1), (lacking.argmin(), 1)
    added = ([x[at], np.log(damping)] * 2 for at, damping in starts)
    return [_fitted(np.vstack([sections, new]), lacking.max(), x, targets) for new in added]


def _fitted(sections: np.ndarray, level: float, x: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The sections after Levenberg–Marquardt steps, each clipped to the limits.

    Every measured plant needs up to 18 such fits, for which SciPy's bounded solver is too slow.
    """
    low = [-np.inf, *[-_FLAT_BEYOND, np.log(_LEAST_DAMPING)] * 2 * len(sections)]
    high = [np.inf, *[_FLAT_BEYOND, np.log(_MOST_DAMPING)] * 2 * len(sections)]

    def residuals(values: np.ndarray) -> np.ndarray:
        excess = values[0] + _log_size(values[1:].reshape(-1, 4), x) - targets
        return np.where(excess < 0, _UNDERSHOOT * excess, excess)

    values, damping = np.append(level, sections), 1.0
    errors = residuals(values)
    for _ in range(_FIT_STEPS):
        rows = np.vstack([np.ones(len(x)), _log_size_gradient(values[1:].reshape(-1, 4), x)])
        rows *= np.where(errors < 0, _UNDERSHOOT, 1)
        slope = rows @ errors
        is_held = np.where(slope > 0, values <= low, values >= high)
        rows[is_held], slope[is_held] = 0, 0
        step = np.linalg.solve(rows @ rows.T + damping * np.eye(len(values)), slope)
        tried = np.clip(values - step, low, high)
        new_errors = residuals(tried)
        if new_errors @ new_errors < errors @ errors:
            values, errors, damping = tried, new_errors, max(damping / 3, 1e-6)
        else:
            damping *= 4
    return values[1:].reshape(-1, 4)
