"""Readable stand-ins for signs that a console's encoding lacks."""

import codecs
import io
import re
import sys
import unicodedata

_HANDLER = "ilcjax.stand-ins"
_SIGNS = {
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "≠": "!=",
    "±": "+/-",
    "∓": "-/+",
    "−": "-",
    "·": "*",
    "⋅": "*",
    "×": "x",
    "÷": "/",
    "⁄": "/",
    "‖": "||",
    "∞": "inf",
    "√": "sqrt ",
    "∂": "d",
    "∫": "integral ",
    "∠": "angle ",
    "∈": "in",
    "°": "deg",
    "µ": "u",
    "λ": "lambda",  # which Unicode spells without the b
    "′": "'",
    "‘": "'",
    "’": "'",
    "“": '"',
    "”": '"',
    "„": '"',
    "«": '"',
    "»": '"',
    "•": "*",
    "✓": "ok",
    "≪": "<<",
    "≫": ">>",
    "⟨": "<",
    "⟩": ">",
    "→": "->",
    "↦": "->",
    "←": "<-",
}
_SCRIPTS = {"<super>": "^", "<sub>": "_"}


def use_stand_ins() -> None:
    """From now on, standard output and error can print any text."""
    codecs.register_error(_HANDLER, _replace)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _replace(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text, start = error.object, error.start
    mark, end = _script(text[start]), start + 1
    while mark and end < len(text) and _script(text[end]) == mark:
        end += 1  # one mark for a whole exponent, even if the encoding has some of its digits
    return mark + "".join(map(_stand_in, text[start:end])), end


def _script(sign: str) -> str:
    return _SCRIPTS.get(unicodedata.decomposition(sign).partition(" ")[0], "")


def _stand_in(sign: str) -> str:
    if sign.isascii() or sign in _SIGNS:
        return _SIGNS.get(sign, sign)
    if unicodedata.category(sign) == "Pd":
        return "-"
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(sign, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
    pieces = unicodedata.normalize("NFKD", sign)
    if pieces != sign and (plain := [one for one in pieces if not unicodedata.combining(one)]):
        return "".join(map(_stand_in, plain))
    return sign.encode("ascii", "backslashreplace").decode()
