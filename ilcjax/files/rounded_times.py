"""Recognising an even clock whose times were written with too few digits to look even.

At 2 kHz, times in whole milliseconds repeat, though no row does. Let qₙ be the last digit of the
time tₙ. The clock steps by h if some t₀ puts every tₙ within qₙ/2 of t₀ + n·h. That also covers
times that were cut off, and not rounded. A lost row moves all later times by h, which shows unless
h is far below q.
"""

import numpy as np

_MOST_DIGITS = 15  # a float64 holds no more
_ROUND_OFF = 1e-4  # of a last digit; differences below this count as none
# If no step is given, one is found only where the rounding is plain: at least a quarter of the rows
# repeat a time, and the times run through ten last digits. A few repeats may be repeated rows.
_LEAST_REPEATS, _LEAST_TICKS = 0.25, 10


def hidden_step(times: np.ndarray, dt: float | None) -> float | None:
    """Return the step of the even clock that these times are a rounding of, if there is one.

    Args:
        times: The times in seconds.
        dt: The only step to try. Without it, the step or rate with the fewest digits is taken.

    Returns:
        The step, or None if rounding does not explain why the times are uneven.
    """
    steps = np.diff(times)
    if len(steps) < 2 or not np.all(steps >= 0) or not 0 < np.ptp(steps) < np.inf:
        return None
    last_digits = _last_digits(times)
    if dt is not None:
        return dt if _is_rounding(times, last_digits, dt) else None
    if np.mean(steps == 0) < _LEAST_REPEATS or np.count_nonzero(steps) < _LEAST_TICKS:
        return None
    slope = np.polyfit(np.arange(len(times)), times - times[0], 1)[0]
    for digits in range(1, 8):
        for step in (float(f"{slope:.{digits}g}"), 1 / np.float64(f"{1 / slope:.{digits}g}")):
            if _is_rounding(times, last_digits, step):
                return float(step)
    return None


def _last_digits(times: np.ndarray) -> np.ndarray:
    """Return each time's last digit, with fixed decimals, with fixed digits, or as float32."""
    round_off = 4 * np.spacing(np.abs(times))

    def coarsest(unit: np.ndarray) -> np.ndarray:
        for digits in range(_MOST_DIGITS):
            digit = unit * 10.0**-digits
            if np.all(np.abs(times - digit * np.round(times / digit)) <= round_off):
                return digit
        return np.zeros(len(times))

    decades = 10 ** np.floor(np.log10(np.maximum(np.abs(times), 1e-30)))
    found: np.ndarray = np.maximum(coarsest(np.ones(len(times))), coarsest(decades))
    single = times.astype(np.float32)
    return np.maximum(found, np.spacing(np.abs(single))) if np.all(single == times) else found


def _is_rounding(times: np.ndarray, last_digits: np.ndarray, step: float) -> bool:
    # A step of a whole number of last digits is written exactly.
    ticks = step / last_digits
    is_exact = (ticks > 0.5) & (np.abs(ticks - np.round(ticks)) < 1e-9)
    room = np.where(is_exact, 0.0, last_digits / 2)
    offsets = times - times[0] - step * np.arange(len(times))
    lowest, highest = offsets - room, offsets + room  # the bounds that each row puts on t₀
    margin = _ROUND_OFF * last_digits.max() + 4 * np.spacing(np.abs(times).max())
    excess = lowest.max() - highest.min()
    if not room.any() or not excess <= margin:
        return False
    if excess < -margin or is_exact.any():
        return True
    # Times midway between two digits go either way. If all go one way and later all the other, a
    # row was lost or repeated there.
    late = np.flatnonzero(lowest >= lowest.max() - margin)
    early = np.flatnonzero(highest <= highest.min() + margin)
    return bool(late[0] < early[-1] and early[0] < late[-1])
