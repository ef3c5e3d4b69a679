"""Fonts for users' text in scripts that the plots' own font lacks."""

import functools
import warnings
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_reported: set[str] = set()


def add_fallbacks(drawing: Figure) -> None:
    """Use any installed font that has the missing characters, and warn once of the rest."""
    with warnings.catch_warnings(action="ignore"):  # this places the ticks of an empty log axis too
        texts = drawing.findobj(Text)
    signs = {sign for text in texts for sign in text.get_text() if not sign.isascii()}
    own = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    missing = frozenset(sign for sign in signs if not own.get_char_index(ord(sign)))
    if not missing:
        return
    families, lacking = _covering(missing)
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if new := sorted(lacking - _reported):
        _reported.update(new)
        shown = " ".join(new[:10]) + " …" * (len(new) > 10)
        warnings.warn(
            f"no installed font has {shown}, so the plots show boxes in their place; "
            "install a font for that script, such as Noto Sans",
            stacklevel=1,
        )


@functools.cache
def _covering(missing: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """The families that have some of the characters, and the characters that none has."""
    families = []
    for family, file in _installed().items():
        with suppress(OSError, RuntimeError):
            font = FT2Font(file)
            found = {sign for sign in missing if font.get_char_index(ord(sign))}
            if found and font.scalable:
                families.append(family)
                missing -= found
        if not missing:
            break
    return families, missing


@functools.cache
def _installed() -> dict[str, str]:
    """The plainest face of each family. Matplotlib's own list misses newly installed fonts."""
    manager = font_manager.fontManager
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(file)
    faces: dict[str, str] = {}
    for font in sorted(manager.ttflist, key=_unusualness):
        if not font.name.startswith("Last Resort"):  # it has a box for every character
            faces.setdefault(font.name, font.fname)
    return faces


def _unusualness(font: font_manager.FontEntry) -> tuple[bool, bool, bool, str]:
    is_regular = font.weight in (400, "normal", "regular")
    return font.style != "normal", not is_regular, "Sans" not in font.name, font.name
