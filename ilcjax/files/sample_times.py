"""Finding the sample time that a file states, in a setting or in a column of its own.

A setting is a name and a number, such as "Sample rate: 500 Hz" or "dt = 0.002". The step that it
gives is known only to the digits that were written.
"""

import dataclasses
import math
import re
from decimal import Decimal

import numpy as np

from ilcjax.files import clocks
from ilcjax.files.cells import is_number
from ilcjax.files.table import StatedClock, Table

# A name and a number, with a unit in brackets after the name or else after the number.
_SETTING = re.compile(
    r"(?P<name>[a-z][a-z _]{1,20}?) ?(?:[(\[](?P<first_unit>[\w/]+)[)\]])?[ :=,;]+"
    # The comma of 1,000 may group thousands, so such a number is not read.
    r"(?![1-9]\d{0,2},\d{3}\b)(?P<number>\d{0,12}[.,]?\d{1,20}(?:e[-+]?\d{1,3})?)"
    r"[ ,;]*(?P<unit>[^\W\d][\w/]*)?",
    re.IGNORECASE,
)
_RATE = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s)")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
# A stated step may be off by half its last digit, but by no more than this share of itself, since a
# round number such as 1 ms is meant to be exact.
_MOST_ROUNDING = 0.01
_FIXED_DECIMALS = 6  # so many come from a program's format, and do not mark a round number


def in_setting(text: str) -> StatedClock | None:
    """Return the sample time that a text gives, or None if its name or its unit is unclear."""
    setting = _SETTING.fullmatch(text)
    kind = clocks.sample_time_kind(setting["name"]) if setting else None
    number = number_in(setting["number"]) if setting else None
    if not (setting and kind and number):
        return None
    unit = setting["unit"] or setting["first_unit"]
    if unit is None:
        step = number if kind == "step" else 1 / number
        if step >= 1:  # such a number is as likely to be in ms, or to count samples
            return None
    elif rate := _RATE.fullmatch(unit):
        step = 1 / (number * _PREFIXES[rate[1]])
    elif seconds := clocks.seconds_in(unit):
        step = number * seconds
    else:
        return None
    return StatedClock(None, step, _rounding(setting["number"])) if 0 < step < math.inf else None


def in_cells(start: str, step: str, unit: float = 1.0) -> StatedClock | None:
    """Return the timing in an instrument's cells, or None if `step` is no positive number.

    Args:
        start: The time of the first sample in seconds, or an empty string.
        step: The sample time.
        unit: The unit of `step`, in seconds.
    """
    seconds = (number_in(step) or 0.0) * unit
    return StatedClock(number_in(start), seconds, _rounding(step)) if seconds > 0 else None


def number_in(cell: str) -> float | None:
    """Return a setting's value, with either decimal mark, or None if it is no finite number."""
    try:
        number = float(cell.replace(",", "."))
    except ValueError:
        return None
    return number if is_number(cell) and math.isfinite(number) else None


def _rounding(cell: str) -> float:
    """Return the relative error that a positive number may have from the digits it was given."""
    _, digits, exponent = (written := Decimal(cell.replace(",", "."))).as_tuple()
    share = float(Decimal("0.5").scaleb(int(exponent)) / written)
    is_fixed = len(digits) > 1 and -int(exponent) >= _FIXED_DECIMALS and "e" not in cell.lower()
    return share if is_fixed else min(share, _MOST_ROUNDING)


def with_stated_column(table: Table) -> Table:
    """Return the table with the sample time of any column like `Ts` that holds just one number.

    That number may be in the first row alone, or in every row.
    """
    height, width = table.values.shape
    if height < 3 or width < 2:
        return table
    found = {}
    for column, labels in enumerate(table.labels):
        values = table.values[:, column]
        units = (f"({label.strip('()[]')})" for label in labels[1:2])
        names = [*(table.name(column) + unit for unit in units), *labels]
        stated = next(filter(None, (in_setting(f"{name} {values[0]}") for name in names)), None)
        if stated and np.all(np.isnan(values) | (values == values[0])):
            found[column] = stated
    if not found:
        return table
    stated = table.stated or next(iter(found.values()))
    return dataclasses.replace(table, stated=stated, settings=[*table.settings, *found])
