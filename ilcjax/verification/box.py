"""The box of the random parameters, as the unit cube."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from ilcjax.engine.parameters import Random
from ilcjax.engine.space import Values

DEVIATIONS = 3  # how far the box reaches on each side of a normal parameter's mean
_OVERHANG = 0.06  # how far past each face the spread reaches, before it is pressed onto the face


class UncertaintyBox:
    """A point has a coordinate from 0 to 1 for each parameter whose two ends differ.

    Attributes:
        axes: Each random parameter, with a normal one made uniform over its side of the box.
        names: Those that have a coordinate.
        share_outside: The probability that a draw lies outside the box.
    """

    def __init__(self, randoms: Mapping[str, Random]) -> None:
        self._randoms = randoms
        self.axes = {name: _bounded(axis) for name, axis in randoms.items()}
        self.names = [name for name, axis in self.axes.items() if axis.a < axis.b]
        unbounded = sum(randoms[name].kind == "normal" for name in self.names)
        self.share_outside = 1 - math.erf(DEVIATIONS / math.sqrt(2)) ** unbounded

    @property
    def dimension(self) -> int:
        return len(self.names)

    def is_logarithmic(self, name: str) -> bool:
        return self.axes[name].kind == "loguniform"

    def values(self, points: np.ndarray) -> Values:
        """The parameters at points of shape (count, dimension). The ends are met exactly."""
        found = {name: np.full(len(points), axis.a) for name, axis in self.axes.items()}
        for name, share in zip(self.names, points.T):
            low, high = self.axes[name].a, self.axes[name].b
            logarithmic = self.is_logarithmic(name)
            inside = low * (high / low) ** share if logarithmic else low + (high - low) * share
            found[name] = np.where(share >= 1, high, np.clip(inside, low, high))
        return found

    def points(self, values: Values, count: int) -> np.ndarray:
        """The inverse of `values`. A plant outside the box lies outside the cube."""
        points = np.empty((count, self.dimension))
        for index, name in enumerate(self.names):
            scaled = np.log if self.is_logarithmic(name) else np.asarray
            low, high = scaled([self.axes[name].a, self.axes[name].b])
            points[:, index] = (scaled(values[name]) - low) / (high - low)
        return points

    def corners(self, most: int, seed: int) -> np.ndarray:
        """All of them, or `most` at random if there are more."""
        if 2**self.dimension <= most:
            return np.array(list(itertools.product((0.0, 1.0), repeat=self.dimension)))
        return np.random.default_rng(seed).integers(2, size=(most, self.dimension)).astype(float)

    def spread(self, count: int, seed: int) -> np.ndarray:
        """About so many evenly spread points. Some lie on the faces, as the worst often does."""
        random = np.random.default_rng(seed)
        columns = [_scrambled_digits(count, base, random) for base in _primes(self.dimension)]
        stretched = np.stack(columns, 1) * (1 + 2 * _OVERHANG) - _OVERHANG
        return np.unique(np.clip(stretched, 0, 1), axis=0)

    def draws(self, numbers: np.ndarray, seed: int) -> np.ndarray:
        """These draws from the stated distributions, less those that fall outside the box."""
        values = {name: self._randoms[name].at(numbers, seed, name) for name in self.names}
        points = self.points(values, len(numbers))
        return points[((points >= 0) & (points <= 1)).all(1)]


def _primes(count: int) -> list[int]:
    found = (n for n in itertools.count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    return list(itertools.islice(found, count))


def _scrambled_digits(count: int, base: int, random: np.random.Generator) -> np.ndarray:
    """One coordinate of Halton's sequence: 0, 1, 2, … with their digits shuffled and reversed."""
    rest, shares, size = np.arange(count), np.zeros(count), 1.0
    while size * count > 1:
        rest, digits = np.divmod(rest, base)
        size /= base
        shares += size * random.permutation(base)[digits]
    return shares + size * random.random()


def _bounded(axis: Random) -> Random:
    if axis.kind != "normal":
        return axis
    reach = DEVIATIONS * axis.b
    return Random("uniform", axis.a - reach, axis.a + reach, axis.nominal)
