"""A spike at either end of a learned input, whether that is simulated or meant for a machine."""

import numpy as np

_EDGE = 4  # a spike peaks within so many samples of an end
_FLANK, _LEAST_FLANK = 0.05, 8  # its flank may take this share of the trial, or so many samples
# A spike is so many times the rest of the input, and of its change. A ramp, or even t¹⁰, is not.
_HEIGHT, _CHANGE = 2, 3
_SETTLED = 0.01  # a change below this share of the spike is no longer learning
_AT_REST = 0.1  # as a share of the largest error


def end_spike(
    applied: np.ndarray, next_input: np.ndarray, error: np.ndarray | None = None
) -> str | None:
    """The words for a spike that learning has put at an end of the input, if there is one.

    Args:
        applied: The input before, of shape (N, inputs).
        next_input: The input after.
        error: The error under `applied`. If it is large from the start, as after a step in the
            reference, the task itself asks for a pulse there, and that is not reported.

    Returns:
        A clause without a capital or a full stop, or None.
    """
    horizon = len(applied)
    flank = max(round(_FLANK * horizon), _LEAST_FLANK)
    if horizon < 3 * flank or not np.isfinite(next_input).all():
        return None
    ends = {"end": np.arange(horizon - _EDGE, horizon)}
    if error is None or np.abs(error[:_EDGE]).max() <= _AT_REST * np.abs(error).max():
        ends["start"] = np.arange(_EDGE)
    inputs = np.reshape(next_input, (horizon, -1))
    sizes, changes = np.abs(inputs), np.abs(inputs - np.reshape(applied, inputs.shape))
    for end, samples in ends.items():
        for channel, (size, change) in enumerate(zip(sizes.T, changes.T)):
            n, rest = samples[size[samples].argmax()], size[flank:-flank].max()
            least_change = max(_CHANGE * change[flank:-flank].max(), _SETTLED * size[n])
            # Where the input is larger still a little further in, it is a move near the end.
            is_peak = size[n] >= (size[:flank] if end == "start" else size[-flank:]).max()
            if is_peak and size[n] > _HEIGHT * rest and change[n] > least_change:
                which = f"input {channel + 1}" if inputs.shape[1] > 1 else "the input"
                return (
                    f"{which} has a spike at the trial's {end}: {inputs[n, channel]:.3g} at "
                    f"n = {n}, against at most {rest:.3g} away from the ends. A law that looks "
                    "ahead or inverts the plant magnifies an error there. If the filter is padded, "
                    "try it without; or set input_limits"
                )
    return None
