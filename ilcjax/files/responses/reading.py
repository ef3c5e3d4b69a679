"""Reading a response from a file's content, in whichever format it is."""

import io
from collections.abc import Sequence

import numpy as np

from ilcjax.files.array_files import read_variables
from ilcjax.files.responses.data import Response
from ilcjax.files.responses.tables import from_table
from ilcjax.files.responses.variables import from_variables


def read_response(
    content: bytes,
    suffix: str,
    sheet: str | None = None,
    columns: Sequence[str | int] | None = None,
) -> Response:
    """Read a frequency response from a file's content.

    Args:
        content: The file's bytes.
        suffix: The file name's suffix.
        sheet: The worksheet to read, if the user named one.
        columns: The columns that the user chose, by name or by position from 0: the frequency, the
            two parts, and optionally the deviation or the coherence. For an array file, variables.
            The frequency may be left out if the file has only one.

    Returns:
        The response, as `checked_response` gives it.
    """
    suffix = suffix.lower()
    variables = read_variables(io.BytesIO(content), suffix)
    columns = [columns] if isinstance(columns, str | int) else columns
    with np.errstate(all="ignore"):
        if variables is not None:
            return from_variables(variables, suffix == ".mat", columns)
        return from_table(content, sheet, columns)
