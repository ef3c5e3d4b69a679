"""Numbers in brackets, as Python, NumPy, C and MATLAB write them."""

import ast
import re

import numpy as np

# It may be assigned to a name, as in `const double u[3] = {…};`, or wrapped, as in `array([…])`.
_LIST = re.compile(
    r"\s*(?:[A-Za-z_][\w. ]*(?:\[\w*\])*\s*=\s*)?(?:(?:np\.|numpy\.)?array(?=\())?"
    r"([\[{(][-+\d\s.,;eEf\[\]{}()]*[\]})])\s*;?\s*"
)
_SQUARE = str.maketrans("{(})", "[[]]", "f")


def bracketed(text: str) -> np.ndarray | None:
    """As rows and columns, or None unless the whole text is one such list with one meaning."""
    if not (match := _LIST.fullmatch(text)):
        return None
    body = match[1].translate(_SQUARE)
    if "," not in body or ";" in body:
        body = _with_commas(body)
    try:
        values = np.array(ast.literal_eval(body), float)
    except (ValueError, SyntaxError, TypeError, RecursionError, OverflowError):
        return None
    while values.ndim > 1 and len(values) == 1:
        values = values[0]
    return values.reshape(len(values), -1) if values.size and values.ndim <= 2 else None


def _with_commas(body: str) -> str:
    """Or empty, where a line's end may be NumPy's wrapping as well as the end of MATLAB's row."""
    if ";" in body:
        rows = filter(str.strip, re.split(r"[;\n]", body[1:-1]))
        body = "[" + " ".join(f"[{row.replace(',', ' ')}]" for row in rows) + "]"
    elif body.count("[") == 1:
        widths = [len(line.split()) for line in body[1:-1].strip().split("\n")]
        if len(widths) > 1 and widths[0] > 1 and widths[-1] == widths[0]:
            return ""
    return re.sub(r"(?<=[\d.\]])\s+(?=[-+\d.\[])", ",", body)


def may_start_list(start: bytes) -> bool:
    return bool(re.match(rb"[^\n]*[\[{(][\s\[{(]*[-+.]*\d+[.,\s]", start))
