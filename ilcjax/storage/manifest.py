"""A result folder's manifest: what each command computed there, and which files are its own.

`manifest.json` holds {"format": 1, "commands": {command: record}}, and may hold "pending" in the
same form. `Record` lists a record's keys. The type of each known key is checked on reading, so a
damaged manifest is refused with its cause. Unknown keys are kept, as a later version may have
written them.
"""

import dataclasses
import json
import re
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import TypedDict

from ilcjax.core.errors import InputError, shorten
from ilcjax.engine.space import Description
from ilcjax.files.writing import write_json
from ilcjax.version import __version__

FORMAT = 1
MANIFEST = "manifest.json"
REPORT = "report.html"

# The files that a stored record owns if it has no list of its own. No new name belongs here.
_UNLISTED_FILES = {
    "sweep": ("samples.parquet", "samples.csv", "regions.csv", "map.png", "pick_frequency.png"),
    "run": (
        "trials.csv",
        "signals.csv",
        "summary.json",
        "errors.png",
        "signals.png",
        "spectra.png",
        "frequency.png",
    ),
    "tune": ("tuned.json", "nearest.json", "history.csv", "tuning.png", "tuned_map.png"),
}


class Record(TypedDict, total=False):
    """What the manifest holds for one command.

    Attributes:
        study: The study's name, text and hash, its data files' hashes, and any overrides.
        versions, resumed_with: The versions of ilcjax and its libraries, at the start and when a
            sweep was resumed with others.
        finished: Whether the results are complete.
        files: The names of the command's files. No others are ever replaced or removed.
        answer: The lines that the terminal showed.
        stressed: The positions of the warnings among those lines.
        chunk_rows, rows, shift, space, gains: A sweep's chunk size, number of rows, output shift,
            parameter space, and the names of the parameters that are gains.
        along: The grid axis that is fastest in the chunks, if they are not in the table's order.
        samples_sha256: The checksum of a sweep's table.
        parts: The subfolder with a sweep's chunks, while there are any.
        overwriting: Whether an unfinished sweep was begun with --overwrite, so that the same
            flag resumes it.
    """

    study: Mapping[str, object]
    versions: dict[str, str]
    resumed_with: dict[str, str]
    finished: bool
    files: list[str]
    answer: list[str]
    stressed: list[int]
    chunk_rows: int
    rows: int
    shift: int
    space: Description
    gains: list[str]
    along: str
    samples_sha256: str
    parts: str
    overwriting: bool


@dataclasses.dataclass
class Manifest:
    """The records by command.

    A record in `pending` is an unfinished sweep, which will replace records in `commands` once it
    is whole.
    """

    commands: dict[str, Record] = dataclasses.field(default_factory=dict)
    pending: dict[str, Record] = dataclasses.field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        """Read a folder's manifest, or refuse one that is missing, damaged or in a newer format."""
        file = folder / MANIFEST
        damaged = "is damaged, or is not a manifest of ilcjax"
        try:
            content = json.loads(file.read_text("utf-8-sig"))
            version = int(content["format"])
        except (FileNotFoundError, NotADirectoryError):
            cause = f"is not a result folder: it has no {MANIFEST}"
            raise InputError(cause, file=str(folder)) from None
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            raise InputError(damaged, file=str(file)) from None
        if version > FORMAT:
            cause = f"is {version}, but this version of ilcjax knows up to {FORMAT}; upgrade it"
            raise InputError(cause, "format", str(file))
        manifest = cls(content.get("commands"), content.get("pending", {}))
        fault = _fault(manifest.commands, "commands") or _fault(manifest.pending, "pending")
        if fault:
            raise InputError(f"{damaged} ({fault})", file=str(file))
        for command, record in manifest.commands.items():
            names = (*_UNLISTED_FILES.get(command, ()), REPORT)
            record.setdefault("files", [name for name in names if (folder / name).is_file()])
        for record in manifest.pending.values():
            record["files"] = []
        return manifest

    def write(self, folder: Path, name: str = MANIFEST) -> None:
        pending = {"pending": self.pending} if self.pending else {}
        write_json(folder / name, {"format": FORMAT, "commands": self.commands} | pending)


def versions() -> dict[str, str]:
    """Return the versions of ilcjax, Python and the libraries that a result depends on."""
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {"ilcjax": __version__, "python": python_version(), **libraries}


_Check = Callable[[object], bool]


def _is(kind: type) -> _Check:
    return lambda value: type(value) is kind


def _list_of(check: _Check) -> _Check:
    return lambda value: isinstance(value, list) and all(map(check, value))


def _table_of(check: _Check) -> _Check:
    return lambda value: isinstance(value, dict) and all(map(check, value.values()))


def _is_count(value: object) -> bool:
    return type(value) is int and value > 0


def _is_plain_name(value: object) -> bool:
    """Return whether a name is safe to list. A listed file may be removed, so it must be local."""
    return (
        isinstance(value, str)
        and value.isprintable()
        and value.lower() != MANIFEST
        and len(value.encode()) < 256
        and re.fullmatch(r"[^./\\:][^/\\:]*", value) is not None
    )


def _is_space(value: object) -> bool:
    checks = {"axes": _table_of(_is(dict)), "draws": _is_count, "seed": _is(int)}
    return isinstance(value, dict) and all(check(value.get(key)) for key, check in checks.items())


_REQUIRED = ("study", "finished")
_CHECKS: dict[str, _Check] = {
    "study": _is(dict),
    "versions": _table_of(_is(str)),
    "resumed_with": _table_of(_is(str)),
    "finished": _is(bool),
    "files": _list_of(_is_plain_name),
    "answer": _list_of(_is(str)),
    "stressed": _list_of(_is(int)),
    "chunk_rows": _is_count,
    "rows": _is_count,
    "shift": _is(int),
    "space": _is_space,
    "gains": _list_of(_is(str)),
    "along": _is(str),
    "samples_sha256": _is(str),
    "parts": _is_plain_name,
    "overwriting": _is(bool),
}


def _fault(records: object, section: str) -> str:
    """Return a description of the first fault in a section, or an empty string."""
    if not isinstance(records, dict) or not all(map(_is(dict), records.values())):
        return f"{section} holds no records"
    for command, record in records.items():
        for key, check in _CHECKS.items():
            if key in record and not check(record[key]):
                return f"{key} of {shorten(command)} is {shorten(record[key])}"
            if key in _REQUIRED and key not in record:
                return f"{key} of {shorten(command)} is missing"
    return ""
