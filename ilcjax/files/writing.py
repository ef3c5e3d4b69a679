"""Atomic writes."""

import csv
import io
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import ArrayLike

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
