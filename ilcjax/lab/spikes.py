"""The warning for a spike in the input that a machine is about to get."""

import numpy as np

from ilcjax.metrics.spikes import end_spike


def spike_warning(
    applied: np.ndarray, next_input: np.ndarray, error: np.ndarray | None = None
) -> str | None:
    """The warning's text, without a full stop, or None. The arguments are as for `end_spike`."""
    spike = end_spike(applied, next_input, error)
    return f"in the next trial {spike}" if spike else None
