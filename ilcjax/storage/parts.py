"""The finished chunks of a sweep on disk, from which it can be resumed.

Each chunk is a Parquet file, `part-<first row>.parquet`, in a subfolder of the result folder. Its
SHA-256 checksum is appended to `parts.sha256`, in the form that `sha256sum --check` reads. A part
is used only if it matches its checksum, so a damaged one is computed again.

A chunk whose rows go along one axis is named `lines-…` instead. A release that knows nothing of
that order then overlooks it, and does not join it wrongly.
"""

import hashlib
import re
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ilcjax.files.replacing import remove_leftovers
from ilcjax.files.writing import atomically
from ilcjax.storage.manifest import Record

PARTS = "parts"
_CHECKSUMS = "parts.sha256"
_LINE = re.compile(rb"([0-9a-f]{64})  ((?:part|lines)-\d{12}\.parquet)")


class Parts:
    """A subfolder with a file for each chunk. A chunk is identified by its first row, `start`."""

    def __init__(self, directory: Path, is_along_axis: bool = False) -> None:
        self.directory, self._prefix = directory, "lines-" if is_along_axis else "part-"

    @classmethod
    def of(cls, folder: Path, record: Record) -> "Parts | None":
        """Return a record's parts, or None. Older records do not name their subfolder."""
        if "parts" in record:
            return cls(folder / record["parts"], "along" in record)
        older_sweep = "chunk_rows" in record and not record["finished"]
        return cls(folder / PARTS) if older_sweep else None

    @property
    def vacant(self) -> bool:
        """Whether chunks can go here without replacing anything."""
        if not self.directory.is_dir():
            return not (self.directory.exists() or self.directory.is_symlink())
        return not (self.starts() or (self.directory / _CHECKSUMS).exists())

    def starts(self) -> list[int]:
        files = self.directory.glob(self._prefix + "[0-9]" * 12 + ".parquet")
        return sorted(int(file.stem.removeprefix(self._prefix)) for file in files)

    def file(self, start: int) -> Path:
        return self.directory / f"{self._prefix}{start:012d}.parquet"

    def write(self, start: int, content: bytes) -> None:
        """Store a chunk. Its checksum is written first, so a kill leaves no part without one."""
        digest, file = hashlib.sha256(content).hexdigest(), self.file(start)
        self.directory.mkdir(exist_ok=True)
        self._checksums[file.name] = digest
        with (self.directory / _CHECKSUMS).open("ab") as checksums:
            checksums.write(f"{digest}  {file.name}\n".encode())
        with atomically(file) as part:
            part.write(content)

    def read(self, start: int) -> bytes | None:
        """Return a part's bytes, or None if it is missing or does not match its checksum."""
        file = self.file(start)
        try:
            content = file.read_bytes()
        except OSError:
            return None
        intact = hashlib.sha256(content).hexdigest() == self._checksums.get(file.name)
        return content if intact else None

    def remove(self) -> None:
        """Delete the parts and their checksums, and the subfolder unless it has other files."""
        for start in self.starts():
            self.file(start).unlink()
        with suppress(OSError):
            remove_leftovers(self.directory)
            (self.directory / _CHECKSUMS).unlink(missing_ok=True)
            self.directory.rmdir()

    @cached_property
    def _checksums(self) -> dict[str, str]:
        """The last checksum for each file name. A damaged line costs only its own part."""
        try:
            lines = _LINE.findall((self.directory / _CHECKSUMS).read_bytes())
        except FileNotFoundError:
            return {}
        return {name.decode(): digest.decode() for digest, name in lines}
