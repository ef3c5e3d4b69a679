"""Reading an error band from a table of frequencies and sizes."""

import io
import warnings

import numpy as np

from ilcjax.core.errors import InputError, shorten
from ilcjax.files.responses.headings import read_heading
from ilcjax.files.text.reader import read_table


def read_band(content: bytes, sheet: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Read a band from a text file or a workbook with two columns.

    The frequencies come first, unless only the second heading names a frequency. They are in Hz,
    and the sizes are plain, unless a heading says otherwise.

    Args:
        content: The file's bytes.
        sheet: The worksheet to read, if the user named one.

    Returns:
        The frequencies in Hz, and the sizes.
    """
    table = read_table(io.BytesIO(content), sheet, 2)
    if (count := table.values.shape[1]) != 2:
        raise InputError(f"needs two columns, a frequency and a size, but has {count}")
    for row, column in np.argwhere(~np.isfinite(table.values))[:1]:
        cell = shorten(table.text(row, column))
        raise InputError(f"{table.place(row, column)} holds {cell}, which is not a finite number")
    for warning in table.warnings:
        warnings.warn(warning, stacklevel=2)
    titles = [" ".join(labels) for labels in table.labels]
    first, second = (read_heading(title) for title in titles)
    # A size may well be headed "W", which by itself would be taken for ω.
    is_swapped = first.kind != "frequency" or first.words == {"w"}
    at = int(is_swapped and second.kind == "frequency" and second.words != {"w"})
    frequency, size = (second, first) if at else (first, second)
    if frequency.hertz is None:
        raise InputError(
            f"{shorten(titles[at])} does not say whether it is in Hz or rad/s; "
            "name it 'frequency_hz' or 'omega_rad_s'"
        )
    sizes = table.values[:, 1 - at]
    with np.errstate(over="ignore"):
        frequencies = table.values[:, at] * frequency.hertz
        if "db" in size.words:
            sizes = 10 ** (sizes / 20)
        elif "%" in titles[1 - at] or "percent" in size.words:
            sizes = sizes / 100
    for row in np.flatnonzero(np.isinf(frequencies) | np.isinf(sizes))[:1]:
        raise InputError(f"row {table.rows[row]} holds a number that is too large for its unit")
    return frequencies, sizes
