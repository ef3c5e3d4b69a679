"""The sample time that a file states above its data, as in "Sample rate: 500 Hz"."""

import re
from decimal import Decimal

from ilcjax.files import clock_names
from ilcjax.files.table import StatedClock
from ilcjax.files.text.cells import Row

_SETTING = re.compile(
    r"(?P<name>[a-z][a-z _]{1,20}?) ?(?:[(\[](?P<first_unit>[\w/]+)[)\]])?[ :=,;]+"
    # The comma of 1,000 may group thousands, so such a number is not read.
    r"(?![1-9]\d{0,2},\d{3}\b)(?P<number>\d{0,12}[.,]?\d{1,20}(?:e[-+]?\d{1,3})?)"
    r"[ ,;]*(?P<unit>[^\W\d][\w/]*)?",
    re.IGNORECASE,
)
_RATE = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s)")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_MOST_ROUNDING = 0.01  # a round number, such as 1 ms, is meant to be exact


def stated_clock(row: Row) -> StatedClock | None:
    """From a row that is one such setting, or a list of settings."""
    line = " ".join(filter(None, row.cells))
    if not re.search(r"[a-z]{2}", line, re.IGNORECASE):
        return None
    parts = (line, *row.cells, *re.split(r"[,;] ", line))
    matches = filter(None, map(_SETTING.fullmatch, parts))
    return next(filter(None, map(_clock, matches)), None)


def _clock(setting: re.Match[str]) -> StatedClock | None:
    kind = clock_names.sample_time_kind(setting["name"])
    written, unit = (
        Decimal(setting["number"].replace(",", ".")),
        setting["unit"] or setting["first_unit"],
    )
    if kind is None or not 0 < (number := float(written)) < float("inf"):
        return None
    if unit is None:
        step = number if kind == "step" else 1 / number
        if step >= 1:  # it is as likely to be in ms, or to count samples
            return None
    elif rate := _RATE.fullmatch(unit):
        step = 1 / (number * _PREFIXES[rate[1]])
    elif seconds := clock_names.seconds_in(unit):
        step = number * seconds
    else:
        return None
    last_digit = 10.0 ** int(written.as_tuple().exponent)
    return StatedClock(None, step, min(0.5 * last_digit / number, _MOST_ROUNDING))
