"""Atomic writes."""

import csv
import io
import json
import math
import os
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import ArrayLike

from ilcjax.core.errors import InputError

_UNFINISHED = ".ilcjax-unfinished"


@contextmanager
def atomically(path: Path) -> Iterator[IO[bytes]]:
    """The file appears whole under its name, or not at all."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}{_UNFINISHED}")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def require_file_name(name: str) -> None:
    if not name or name.endswith(("/", os.sep)) or Path(name).is_dir():
        raise InputError("is a folder; name a file", file=name or ".")


def is_standard_output(path: Path) -> bool:
    """As /dev/stdout is."""
    try:
        return os.path.samestat(path.stat(), os.fstat(sys.stdout.fileno()))
    except (OSError, ValueError):
        return False


def deliver(path: Path, content: bytes) -> None:
    """Write to a path that the user named. A link is followed, and a pipe or a device is fed."""
    if is_standard_output(path):
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    elif path.exists() and (not path.is_file() or path.stat().st_nlink > 1):
        path.write_bytes(content)
    else:
        target = Path(os.path.realpath(path))
        if target.is_symlink():
            raise InputError("is a link that leads in a circle", file=str(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        mode = target.stat().st_mode if target.exists() else None
        with atomically(target) as file:
            file.write(content)
            if mode is not None:
                with suppress(OSError):  # some file systems have no modes
                    os.chmod(file.name, stat.S_IMODE(mode))


def remove_leftovers(folder: Path) -> None:
    """Delete what a killed writer left. Hold the folder's lock, or a live one's file may go too."""
    for file in folder.glob(f".*{_UNFINISHED}"):
        file.unlink()


def write_text(path: Path, text: str) -> None:
    with atomically(path) as file:
        file.write(text.encode("utf-8", "replace"))


def write_json(path: Path, content: object) -> None:
    write_text(path, json.dumps(plain(content), indent=2, allow_nan=False) + "\n")


def plain(value: object) -> object:
    """A value as strict JSON can hold it: NaN is null, and infinity the text "inf"."""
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
    """Floats keep every digit. None and NaN are empty cells."""
    with atomically(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(["" if cell != cell else cell for cell in row] for row in rows)
        text.detach()


def write_columns(path: Path, columns: Mapping[str, ArrayLike]) -> None:
    write_csv(
        path, list(columns), zip(*(np.asarray(column).tolist() for column in columns.values()))
    )


def channel_columns(name: str, signal: np.ndarray) -> dict[str, np.ndarray]:
    """`u`, or `u1`, `u2`, … for several channels."""
    if signal.shape[1] == 1:
        return {name: signal[:, 0]}
    return {f"{name}{index}": column for index, column in enumerate(signal.T, 1)}
