"""The trade between error and margin among the safe designs: its Pareto front."""

from typing import NamedTuple

import numpy as np

from ilcjax.findings import arrays
from ilcjax.findings.designs import Designs

_STEPS = 4096  # of the margin; a long front keeps its best design in each
_OTHERS = 2000
_HARDLY_MORE, _FAR_MORE = 1.1, 2.0


class Trade(NamedTuple):
    """Both hold the indices of designs.

    Attributes:
        front: Those that no other beats in both error and margin. The pick is first, and the
            margin rises.
        others: The safe designs, or an even sample of them.
    """

    front: np.ndarray
    others: np.ndarray

    def roomier(self, designs: Designs) -> int | None:
        """A design with far more margin than the pick, and hardly more error."""
        errors, margins = designs.scores[self.front], 1 - designs.norms[self.front]
        fits = (errors < _HARDLY_MORE * errors[0]) & (margins > _FAR_MORE * max(margins[0], 1e-9))
        return int(self.front[fits][-1]) if fits.any() else None


def trade_of(designs: Designs) -> Trade | None:
    """None unless there are several safe designs, with both errors and norms."""
    if designs.score != "error_final" or not designs.has_norms or designs.safe_count < 2:
        return None
    if np.isinf(designs.norms[designs.leader]):  # monotonic, but with its norm withheld
        return None
    blocks = list(arrays.blocks(designs.count))
    least = min(designs.norms[block][designs.safe(block)].min(initial=np.inf) for block in blocks)
    edges = np.linspace(least, designs.norms[designs.leader], _STEPS)
    front, others, stride = np.zeros(0, np.int64), [], -(-designs.safe_count // _OTHERS)
    for block in blocks:
        safe = block.start + np.flatnonzero(designs.safe(block))
        others.append(safe[::stride].copy())
        found = np.concatenate([front, safe])
        found = found[np.lexsort((designs.norms[found], designs.scores[found]))]
        # In order of rising error, a design counts if its margin is a step above all before it.
        steps = np.searchsorted(edges, designs.norms[found])
        front = found[steps < np.minimum.accumulate(np.append(_STEPS + 1, steps))[:-1]]
    return Trade(front, np.concatenate(others))
