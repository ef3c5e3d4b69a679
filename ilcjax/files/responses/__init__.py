"""Reading a measured frequency response from a table or an array file, and writing one.

`reading` is the entry point. `tables` and `variables` turn a file into parts, which are columns of
numbers with what their `headings` say. `choice` picks those of one response, `parts` joins them
into complex values, and `deviations` adds their noise. The result is in `data`.
"""

from ilcjax.files.responses.data import Response, checked_response, frequency_first
from ilcjax.files.responses.reading import read_response
from ilcjax.files.responses.writing import encoded_response, require_response_suffix

__all__ = [
    "Response",
    "checked_response",
    "encoded_response",
    "frequency_first",
    "read_response",
    "require_response_suffix",
]
