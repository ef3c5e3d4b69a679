"""Octave's own text format, which its `save` writes by default, also to a file named .mat."""

import math
import re
from collections import deque

import numpy as np

from ilcjax.core import size_limits
from ilcjax.core.errors import InputError

_KEYWORD = re.compile(r"[#%] ([\w ]+): ?(.*)")


def is_octave_text(start: bytes) -> bool:
    return bool(re.match(rb"(?:[#%] Created by Octave.*\s+)?[#%] name: .*\s+[#%] type: ", start))


def read_octave(text: str) -> dict[str, object]:
    """The variables by name. A struct is a dict, and a cell or a struct array is a tuple."""
    lines = deque(text.split("\n"))
    variables = {}
    while _skip_to_keyword(lines):
        name, value = _variable(lines)
        variables[name] = value
    return variables


def range_values(base: float, limit: float, step: float) -> np.ndarray:
    """Those of base:step:limit, of which Octave saves only these three."""
    count = int((limit - base) / step + 1 + 1e-9)
    size_limits.require_within(8 * count, size_limits.DATA_BYTES, "its size in bytes")
    return base + step * np.arange(count)


def _variable(lines: deque[str]) -> tuple[str, object]:
    name, kind = _keyword(lines, "name"), _keyword(lines, "type").removeprefix("global ")
    if kind in ("string", "sq_string", "null_string", "null_sq_string"):
        return name, _text(lines)
    if kind.endswith("range"):
        return name, range_values(*_numbers(lines)[:3].real)
    entries = int(_keyword(lines, "nnz")) if kind.startswith("sparse") else None
    shape, by_columns = _shape(lines)
    if kind == "cell":
        return name, tuple(_variable(lines)[1] for _ in range(math.prod(shape)))
    if kind in ("scalar struct", "struct"):
        fields = dict(_variable(lines) for _ in range(int(_keyword(lines, "length"))))
        if kind == "scalar struct":
            return name, fields
        return name, tuple(dict(zip(fields, one)) for one in zip(*fields.values()))  # type: ignore[call-overload]
    if not re.search(r"(?:scalar|matrix|bool)$", kind) or "permutation" in kind:
        raise InputError(f"is an Octave {kind}, which cannot be read; save plain arrays", name)
    size_limits.require_within(
        8 * math.prod(shape), size_limits.DATA_BYTES, "its size in bytes", name
    )
    numbers = _numbers(lines)
    if entries is not None:
        matrix, (rows, columns, values) = np.zeros(shape, numbers.dtype), numbers.reshape(-1, 3).T
        matrix[rows.real.astype(int) - 1, columns.real.astype(int) - 1] = values
        return name, matrix
    if "diagonal" in kind:
        matrix = np.zeros(shape, numbers.dtype)
        np.fill_diagonal(matrix, numbers)
        return name, matrix
    return name, numbers.reshape(shape, order="F" if by_columns else "C")


def _shape(lines: deque[str]) -> tuple[tuple[int, ...], bool]:
    """With whether the numbers follow column by column."""
    if _next_keyword(lines) == "ndims":
        lines.popleft()
        return tuple(map(int, lines.popleft().split())), True
    if _next_keyword(lines) == "rows":
        return (int(_keyword(lines, "rows")), int(_keyword(lines, "columns"))), False
    return (1, 1), False


def _text(lines: deque[str]) -> str:
    if _next_keyword(lines) != "elements":
        _shape(lines)
        return lines.popleft()
    pieces = []
    for _ in range(int(_keyword(lines, "elements"))):
        length, piece = int(_keyword(lines, "length")), lines.popleft()
        while len(piece.encode()) < length:
            piece += "\n" + lines.popleft()
        pieces.append(piece)
    return "\n".join(pieces)


def _numbers(lines: deque[str]) -> np.ndarray:
    words = []
    while lines and not _next_keyword(lines):
        line = lines.popleft()
        words += [] if line.startswith(("#", "%")) else line.split()
    if any(word.startswith("(") for word in words):
        return np.array([complex(*map(float, word.strip("()").split(","))) for word in words])
    return np.array(["nan" if word == "NA" else word for word in words], float)


def _next_keyword(lines: deque[str]) -> str:
    return match[1] if lines and (match := _KEYWORD.fullmatch(lines[0])) else ""


def _skip_to_keyword(lines: deque[str]) -> bool:
    while lines and (not lines[0].strip() or lines[0][2:].startswith("Created by")):
        lines.popleft()
    return bool(lines)


def _keyword(lines: deque[str], expected: str) -> str:
    if not _skip_to_keyword(lines) or _next_keyword(lines) != expected:
        raise ValueError(
            f"'# {expected}:' should come before {lines[0][:30] if lines else 'the end'}"
        )
    return lines.popleft().partition(":")[2].strip()
