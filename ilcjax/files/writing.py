"""Writing files atomically, and the conventions of the JSON and CSV that ilcjax writes.

A file is written under a hidden temporary name in its own folder, flushed to the disk, and then
renamed. A reader, or a run after a crash, finds either the old content or the whole of the new.
"""

import csv
import io
import json
import math
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import ArrayLike

from ilcjax.core.errors import InputError
from ilcjax.core.process import uninterrupted
from ilcjax.files.replacing import (
    NEW_RESULTS,
    Change,
    NotUndone,
    discard,
    is_held,
    move,
    remove_abandoned,
    replace_together,
    temporary_beside,
    unused,
    with_results_in,
)


@contextmanager
def atomically(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file to write to, which takes the place of `path` only if the block succeeds."""
    temporary = temporary_beside(path)
    try:
        with _naming(path):
            with _flushed(temporary) as file:
                yield file
            move(temporary, path)
    finally:
        discard([temporary])


@contextmanager
def _flushed(path: Path) -> Iterator[IO[bytes]]:
    with path.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Make an error name the user's file, and not a temporary one."""
    try:
        yield
    except OSError as error:
        error.filename = str(path)
        raise


def require_file_name(name: str) -> None:
    """Refuse an output path that names a folder."""
    if not name or name.endswith(("/", os.sep)) or Path(name).is_dir():
        raise InputError("is a folder; name a file", file=name or ".")


def numbered(path: Path, count: int) -> list[Path]:
    """Name this many files after a path. Several are numbered from 1."""
    if count == 1:
        return [path]
    return [path.with_stem(f"{path.stem}-{number}") for number in range(1, count + 1)]


def require_no_input(outputs: Iterable[Path], inputs: Sequence[str | Path]) -> None:
    """Refuse to write a file that the command reads, under whatever name."""
    for output in filter(Path.exists, outputs):
        if any(path.exists() and output.samefile(path) for path in map(Path, inputs)):
            cause = "is one of this command's own inputs; choose another name"
            raise InputError(cause, file=str(output))


def is_standard_output(path: Path) -> bool:
    """Return whether the path leads to this process's standard output, as /dev/stdout does."""
    try:
        return os.path.samestat(path.stat(), os.fstat(sys.stdout.fileno()))
    except (OSError, ValueError):
        return False


def deliver(path: Path, content: bytes) -> None:
    """Write one file that the user named, as `deliver_together` does."""
    deliver_together({path: content})


def deliver_together(
    named: Mapping[Path, bytes], by_products: Mapping[Path, bytes] | None = None
) -> None:
    """Write several files, so that all of them change or none does.

    A symbolic link is followed, and a file keeps its mode. A pipe or a device is fed last, as that
    cannot be undone.

    Args:
        named: The content of each file that the user named. Its other hard links get that too.
        by_products: The same for the files that go with them. Their other hard links are spared.

    Raises:
        PermissionError: If another program holds a file. The new files are then kept in a folder
            beside the first, which the message names.
    """
    streams = [p for p in named if is_standard_output(p) or (p.exists() and not p.is_file())]
    contents = {**named, **(by_products or {})}
    targets = {path: _followed(path) for path in contents if path not in streams}
    for folder in {target.parent for target in targets.values()}:
        folder.mkdir(parents=True, exist_ok=True)
        remove_abandoned(folder)
    staged = {path: temporary_beside(target) for path, target in targets.items()}
    changes = []
    try:
        for path, target in targets.items():
            with _naming(path), _flushed(staged[path]) as file:
                file.write(contents[path])
            with suppress(OSError):  # the file may be new, and some file systems have no modes
                shutil.copymode(target, staged[path])
            is_linked = path in named and target.exists() and target.stat().st_nlink > 1
            changes.append(Change(target, staged[path], is_linked))
        try:
            replace_together(changes)
        except OSError as error:
            if isinstance(error, NotUndone) or not is_held(error):
                raise
            place = _kept_apart({path: contents[path] for path in targets})
            raise with_results_in(place, error) from None
    finally:
        discard(staged.values())
    for path in streams:
        if is_standard_output(path):
            sys.stdout.buffer.write(named[path])
            sys.stdout.buffer.flush()
        else:
            path.write_bytes(named[path])


def _followed(path: Path) -> Path:
    """Return the file that a symbolic link leads to, or else the path itself."""
    target = Path(os.path.realpath(path)) if path.is_symlink() else path
    if target.is_symlink():
        raise InputError("is a link that leads in a circle", file=str(path))
    return target


def _kept_apart(contents: Mapping[Path, bytes]) -> Path:
    """Write files into a new folder beside the first of them, and return it."""
    place = unused(next(iter(contents)).with_name(NEW_RESULTS))
    with uninterrupted():
        place.mkdir()
        for path, content in contents.items():
            with atomically(unused(place / path.name)) as file:
                file.write(content)
    return place


def write_text(path: Path, text: str) -> None:
    with atomically(path) as file:
        file.write(text.encode("utf-8", "replace"))


def write_json(path: Path, content: object) -> None:
    write_text(path, json_text(content))


def json_text(content: object) -> str:
    return json.dumps(plain(content), indent=2, allow_nan=False) + "\n"


def plain(value: object) -> object:
    """Return a value as strict JSON can hold it: NaN as null, and infinity as the text "inf"."""
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a CSV file, in which floats keep every digit, and None and NaN are empty cells."""
    with atomically(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        _write_rows(text, header, rows)
        text.detach()


def _write_rows(text: IO[str], header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    # Only NaN differs from itself, and this test also accepts cells that are not numbers.
    writer.writerows(["" if cell != cell else cell for cell in row] for row in rows)


def write_columns(path: Path, columns: Mapping[str, ArrayLike]) -> None:
    """Write named columns of equal length as a CSV file."""
    write_text(path, columns_text(columns))


def columns_text(columns: Mapping[str, ArrayLike]) -> str:
    """Return named columns of equal length as the text of a CSV file."""
    text, cells = io.StringIO(), [np.asarray(column).tolist() for column in columns.values()]
    _write_rows(text, list(columns), zip(*cells))
    return text.getvalue()


def channel_columns(name: str, signal: np.ndarray) -> dict[str, np.ndarray]:
    """Return a signal's columns by name: `u` for one channel, or `u1`, `u2`, … for several."""
    if signal.shape[1] == 1:
        return {name: signal[:, 0]}
    return {f"{name}{index}": column for index, column in enumerate(signal.T, 1)}
