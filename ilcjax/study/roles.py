"""Which of a study's parameters make up its design, and which only describe the plant."""

import re
from collections.abc import Iterator

from ilcjax.study.expression import NAME
from ilcjax.study.loading import Study, _parse, space_of

_NO_EXPRESSIONS = ("type", "file", "method", "sheet", "variable")
_NAMES = re.compile(rf"(?<![\w.]){NAME.pattern}")


def design_parameters(study: Study) -> list[str]:
    """Those that the law and its filter use, and the `choose` axes.

    One that the plant uses too is not the user's to pick: a law may be matched to a mass or a
    delay, but the machine decides them.
    """
    of_plant = set(_names_in(_parse(str(study._record["text"]))["plant"]))
    gains = [name for name in study.gains if name not in of_plant]
    return list(dict.fromkeys([*gains, *space_of(study).choices]))


def _names_in(entry: object) -> Iterator[str]:
    if isinstance(entry, str):
        yield from (match[0] for match in _NAMES.finditer(entry))
    elif isinstance(entry, dict):
        yield from _names_in([value for key, value in entry.items() if key not in _NO_EXPRESSIONS])
    elif isinstance(entry, list):
        for part in entry:
            yield from _names_in(part)
