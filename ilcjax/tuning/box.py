"""The tuned values as one vector, and that vector as angles that cannot leave the bounds."""

import jax
import numpy as np

from ilcjax.core.aliases import NumericArray, PyTree
from ilcjax.engine.parameters import Tunable

TUNED = "tuned values"  # the name under which a job takes that vector

# Positive bounds further apart than this are searched in the logarithm.
_LOG_RATIO = 30


class Box:
    """The bounds of the tuned values.

    Attributes:
        names: The tuned parameters.
        low, high, nominal: Vectors, with an entry for each tuned number.
        labels: Each entry's name, such as `gain[3]`.
        leaf_of: Which array each entry belongs to.
        logarithmic: Which entries are searched in their logarithm.
    """

    def __init__(self, tunables: dict[str, Tunable]) -> None:
        nominal = {name: tunable.nominal for name, tunable in tunables.items()}
        self.names = list(tunables)
        paths, self._structure = jax.tree.flatten_with_path(list(nominal.values()))
        self._shapes = [leaf.shape for _, leaf in paths]
        self.low, self.high, self.nominal = (
            _joined([getattr(tunable, part) for tunable in tunables.values()])
            for part in ("low", "high", "nominal")
        )
        self.size = len(self.nominal)
        self.leaf_of = np.repeat(np.arange(len(paths)), [leaf.size for _, leaf in paths])
        self.labels = [
            self.names[path[0].idx] + jax.tree_util.keystr(path[1:]) + (str(list(at)) if at else "")
            for path, leaf in paths
            for at in np.ndindex(leaf.shape)
        ]
        self.logarithmic = (self.low > 0) & (self.high > _LOG_RATIO * self.low)
        self._origin = self._scaled(self.low)
        self._span = self._scaled(self.high) - self._origin

    def unpack(self, vector: NumericArray) -> dict[str, PyTree]:
        ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes]).tolist()
        leaves = [
            vector[start:end].reshape(shape)
            for start, end, shape in zip([0, *ends], ends, self._shapes)
        ]
        return dict(zip(self.names, jax.tree.unflatten(self._structure, leaves)))

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        scaled = self._origin + unit * self._span
        values = np.where(self.logarithmic, np.exp(np.where(self.logarithmic, scaled, 0)), scaled)
        return np.clip(values, self.low, self.high)

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        return (self._scaled(np.clip(values, self.low, self.high)) - self._origin) / self._span

    def from_angles(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and their slopes. Unlike a sigmoid, a sine reaches the bounds."""
        values = self.from_unit((1 + np.sin(angles)) / 2)
        return values, np.cos(angles) / 2 * self._span * np.where(self.logarithmic, values, 1)

    def to_angles(self, values: np.ndarray) -> np.ndarray:
        """Just inside the bounds, where the slope is not zero."""
        return np.arcsin(np.clip(2 * self.to_unit(values) - 1, -1 + 1e-13, 1 - 1e-13))

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.logarithmic, np.log(np.where(self.logarithmic, values, 1)), values)


def _joined(trees: list[PyTree]) -> np.ndarray:
    return np.concatenate([[], *map(np.ravel, jax.tree.leaves(trees))])
