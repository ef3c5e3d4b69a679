"""A result folder: its manifest, its one writer, and the rules that keep studies apart."""

import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import TypedDict

from filelock import FileLock, Timeout

from ilcjax.core.errors import InputError
from ilcjax.engine.space import Description
from ilcjax.files.writing import remove_leftovers, write_json
from ilcjax.version import __version__

FORMAT = 1
MANIFEST = "manifest.json"
PARTS = "parts"
OUTPUTS = {
    "sweep": (
        "samples.parquet",
        "samples.csv",
        "regions.csv",
        "map.png",
        "pick_frequency.png",
        PARTS,
    ),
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
_REPORT = "report.html"
_EVERYTHING = (*(name for names in OUTPUTS.values() for name in names), _REPORT)
_LOCK = ".lock"


class Record(TypedDict, total=False):
    """What the manifest holds for one command.

    Attributes:
        study: Its name, text and hash, its data files' hashes, and what the command line changed.
        versions, resumed_with: Of ilcjax and its libraries, at the start and at a later resumption.
        answer: The lines that the terminal showed. `stressed` has the positions of the warnings.
        chunk_rows, rows, shift, space, gains: Of a sweep.
    """

    study: Mapping[str, object]
    versions: dict[str, str]
    resumed_with: dict[str, str]
    finished: bool
    answer: list[str]
    stressed: list[int]
    chunk_rows: int
    rows: int
    shift: int
    space: Description
    gains: list[str]


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {"ilcjax": __version__, "python": python_version(), **libraries}


def read_manifest(path: Path) -> dict[str, Record]:
    """What each command has recorded in a folder."""
    file = path / MANIFEST
    try:
        manifest = json.loads(file.read_text("utf-8"))
        version, commands = int(manifest["format"]), manifest.get("commands")
        if version > FORMAT:
            cause = f"is {version}, but this version of ilcjax knows up to {FORMAT}; upgrade it"
            raise InputError(cause, "format", str(file))
        if not all({"study", "finished"} <= set(commands[name]) for name in commands):
            raise KeyError
    except FileNotFoundError:
        raise InputError(f"is not a result folder: it has no {MANIFEST}", file=str(path)) from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        raise InputError("is damaged, or is not a manifest of ilcjax", file=str(file)) from None
    return dict(commands)


class Folder:
    """`record` is what the manifest holds for this command. `replaced` tells of earlier results."""

    def __init__(
        self, path: Path, command: str, study: Mapping[str, object], overwrite: bool
    ) -> None:
        self.path, self.command = path, command
        self._commands = self._admit(study, overwrite)
        old = self._commands.get(command)
        resumes = command == "sweep" and old is not None
        self.replaced = bool(old and old["finished"] and not resumes)
        fresh: Record = {"study": study, "versions": versions(), "finished": False}
        self.record = old if resumes and old else fresh
        if self.record["versions"] != fresh["versions"] and not self.record["finished"]:
            self.record["resumed_with"] = fresh["versions"]
        self._commands[command] = self.record

    def save(self) -> None:
        write_json(self.path / MANIFEST, {"format": FORMAT, "commands": self._commands})

    def clear(self) -> None:
        """Remove this command's own files."""
        _remove(self.path, OUTPUTS[self.command])

    def abandon(self) -> None:
        """Leave no trace of a command that found its input bad."""
        self.clear()
        del self._commands[self.command]
        if self._commands:
            self.save()
        else:
            (self.path / MANIFEST).unlink(missing_ok=True)

    def _admit(self, study: Mapping[str, object], overwrite: bool) -> dict[str, Record]:
        advice = "choose another folder with -o, or pass --overwrite to replace them"
        if not (self.path / MANIFEST).exists():
            strangers = [name for name in _EVERYTHING if (self.path / name).exists()]
            if strangers and not overwrite:
                raise InputError(
                    f"already holds {', '.join(strangers)}; {advice}", file=str(self.path)
                )
            _remove(self.path, (*OUTPUTS[self.command], _REPORT))
            return {}
        try:
            commands = read_manifest(self.path)
        except InputError:
            if not overwrite:
                raise
            _remove(self.path, _EVERYTHING)
            return {}
        clashing = [
            name for name in commands if self._clashes(name, commands[name]["study"], study)
        ]
        if clashing and not overwrite:
            cause = f"holds the {clashing[0]} results of a different study, or of other settings"
            raise InputError(f"{cause}; {advice}", file=str(self.path))
        for name in {*clashing, self.command} & set(commands) if overwrite else ():
            _remove(self.path, (*OUTPUTS.get(name, ()), _REPORT))
            del commands[name]
        return commands

    def _clashes(self, command: str, old: Mapping[str, object], new: Mapping[str, object]) -> bool:
        same_study = old.get("hash") == new["hash"]
        if command != self.command:
            return not same_study
        if command == "sweep":
            return not (
                same_study and all(old.get(key) == new.get(key) for key in ("set", "metrics"))
            )
        return not same_study and old.get("name") != new["name"]


@contextmanager
def open_folder(
    path: Path, command: str, study: Mapping[str, object], overwrite: bool, inputs: tuple[Path, ...]
) -> Iterator[Folder]:
    """The system drops the lock when its holder dies, so a killed run never blocks the next."""
    if path.exists() and not path.is_dir():
        raise InputError("is a file, but the results need a folder", "-o", str(path))
    for file in inputs:
        if file.resolve().parent == path.resolve() and file.name in _EVERYTHING:
            raise InputError(
                f"results here could replace {file.name}, which the study reads", "-o", str(path)
            )
    existed = path.exists()
    path.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError("another ilcjax process is writing to it", file=str(path)) from None
    try:
        remove_leftovers(path)
        yield Folder(path, command, study, overwrite)
    finally:
        lock.release()
        if [entry.name for entry in path.iterdir()] == [_LOCK] and not existed:
            shutil.rmtree(path, ignore_errors=True)


def _remove(path: Path, names: tuple[str, ...]) -> None:
    for name in names:
        if (path / name).is_dir():
            for part in (path / name).glob("*.parquet*"):
                part.unlink()
            if not any((path / name).iterdir()):
                shutil.rmtree(path / name)
        else:
            (path / name).unlink(missing_ok=True)
