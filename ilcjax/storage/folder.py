"""Writing a command's results to a folder, without losing a user's file or a finished result.

1. `open_folder` locks the folder. It refuses the command if a file that the manifest does not list
   is in the way, or if the folder holds another study's results and --overwrite is not given.
2. The command writes its files to a hidden staging subfolder, through `Folder.file`.
3. `Folder.commit` renames them into place, removes the old results, and updates the manifest.

Only files that the manifest lists are ever replaced or removed, and only once the new ones are
whole. Unfinished results that would displace finished ones go to a subfolder instead, and so do
results that cannot be put in place, as when an old file is open in Excel.
"""

import errno
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ilcjax.core.errors import InputError
from ilcjax.core.process import uninterrupted
from ilcjax.files.replacing import (
    NEW_RESULTS,
    Change,
    NotUndone,
    alternatives,
    duplicate,
    move,
    remove_leftovers,
    replace_together,
    unused,
    warn_of_held,
    with_results_in,
)
from ilcjax.storage.manifest import MANIFEST, REPORT, Manifest, Record, versions
from ilcjax.storage.parts import PARTS, Parts

LOCK = ".lock"
_UNSUPPORTED = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS)
# Subfolders: for files being written, for files that were in the way, and for unfinished results.
_STAGING = ".ilcjax-staging"
_SET_ASIDE = "set-aside"
_INTERRUPTED = "interrupted"
_ADVICE = "choose another folder with -o, or pass --overwrite"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder's lock, or refuse if another process has it.

    The operating system releases the lock when its holder dies, so a killed run never blocks the
    next.
    """
    if not _has_locks(folder):
        warnings.warn(
            f"{folder} is on a file system without locks, so run only one command at a time in it",
            stacklevel=3,
        )
        yield
        return
    lock = FileLock(folder / LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError("another ilcjax process is writing to it", file=str(folder)) from None
    try:
        yield
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    """Return whether the folder's file system supports locks.

    This is tried on a temporary file, as some versions of filelock report any failure as "busy".
    """
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=folder, prefix=".") as file:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _UNSUPPORTED
    return True


class Folder:
    """A locked result folder, as one command writes to it.

    Attributes:
        path: The folder.
        command: The command's name.
        record: What the manifest will hold for this command. A resumed sweep continues its old one.
        replaced: The commands whose finished results `commit` has replaced.
    """

    def __init__(
        self,
        path: Path,
        command: str,
        study: Mapping[str, object],
        overwrite: bool,
        writes: Collection[str],
    ) -> None:
        self.path, self.command = path, command
        self.replaced: list[str] = []
        self._kept: list[str] = []
        self._unaccounted: list[str] = []  # files to set aside, as the manifest is damaged
        self._manifest = self._read(overwrite, writes)
        self._outgoing = self._records_to_replace(study, overwrite, writes)
        earlier = self._resumable(study, overwrite)
        self._is_new = earlier is None
        self.record: Record = earlier or {"study": study, "finished": False, "files": []}
        self.record["study"] = study
        if earlier is None:
            self.record["versions"] = versions()
        self.record.setdefault("versions", {})
        if overwrite and command == "sweep":
            self.record["overwriting"] = True
        if earlier is self._manifest.commands.get(command):
            self._outgoing.pop(command, None)
        in_the_way = {MANIFEST, *writes, *_listed(self._outgoing.values())}
        warn_of_held(path / name for name in sorted(in_the_way))

    def file(self, name: str) -> Path:
        """Return the staging path for a file, which `commit` then puts in place."""
        (self.path / _STAGING).mkdir(exist_ok=True)
        return self.path / _STAGING / name

    def keep(self, names: Iterable[str]) -> None:
        """Keep these files of a resumed record, unless they are written again."""
        self._kept = [name for name in names if (self.path / name).is_file()]

    def begin_parts(self) -> Parts:
        """Record an unfinished sweep, so that it can be resumed, and return its place for chunks.

        A sweep that will replace other results is recorded as pending, so those stay valid
        meanwhile.
        """
        pending = self._manifest.pending
        waiting = pending.get(self.command)
        if waiting and (waiting is self.record or self._outgoing):
            del pending[self.command]
            if waiting is not self.record:
                self._remove_parts(waiting)
        earlier_parts = None if self._is_new else Parts.of(self.path, self.record)
        parts = earlier_parts or self._vacant_parts()
        self.record |= {"parts": parts.directory.name, "finished": False}
        if self.record["versions"] != versions():
            self.record["resumed_with"] = versions()
        self._section()[self.command] = self.record
        self._set_aside(())
        self._manifest.write(self.path)
        remove_leftovers(parts.directory)
        return Parts(parts.directory, "along" in self.record)

    def abandon(self) -> None:
        """Remove all trace of a new sweep whose input proved bad. A resumed sweep stays."""
        if self._is_new and "parts" in self.record:
            self._remove_parts(self.record)
            del self._section()[self.command]
            if self._manifest.commands or self._manifest.pending:
                self._manifest.write(self.path)
            else:
                (self.path / MANIFEST).unlink()

    def commit(self, finished: bool = True) -> Path:
        """Put the written files in place of the earlier ones.

        Returns:
            The folder that holds them. That is a new subfolder if they are unfinished and would
            cost a finished result any of its files.

        Raises:
            OSError: If they cannot be put in place. The message names the subfolder that has them.
        """
        staged = {file.name for file in (self.path / _STAGING).glob("[!.]*")}
        new = staged.union(self._kept)
        old = _listed([self.record, *self._outgoing.values()])
        protected = _listed(one for one in self._manifest.commands.values() if one["finished"])
        self.record.pop("overwriting", None)
        with uninterrupted():
            if not finished and protected & (new | old):
                return self._commit_apart(staged, _INTERRUPTED, finished)
            try:
                self._set_aside(self._unlisted(staged))
                self._swap(staged, new, old - new, finished)
            except NotUndone:
                raise
            except OSError as error:
                place = self._commit_apart(new, NEW_RESULTS, finished)
                raise with_results_in(place, error) from None
            self._drop_chunks()
        return self.path

    def _section(self) -> dict[str, Record]:
        """Return the section of the manifest that holds this sweep while it is unfinished."""
        return self._manifest.pending if self._outgoing else self._manifest.commands

    def _swap(self, staged: set[str], new: set[str], stale: set[str], finished: bool) -> None:
        """Rename the `staged` files into place, delete the `stale` ones, and list `new` as ours."""
        commands, pending = self._manifest.commands, self._manifest.pending
        if pending.get(self.command) is self.record:
            del pending[self.command]
        for name in self._outgoing:
            del commands[name]
        commands[self.command] = self.record
        # A shared file, such as the report, goes to its last writer.
        for record in commands.values():
            record["files"] = [name for name in record["files"] if name not in new | stale]
        # A kill can come between two renames, so the record is marked unfinished meanwhile.
        self.record |= {"files": sorted(new | stale), "finished": False}
        changes = [self._manifest_change(".meanwhile")]
        removed = [self.path / name for name in sorted(stale)]
        changes += [Change(file, None) for file in removed if not file.is_dir()]
        changes += [Change(self.path / name, self.file(name)) for name in sorted(staged)]
        self.record |= {"files": sorted(new), "finished": finished}
        replace_together([*changes, self._manifest_change(".afterwards")])
        self.replaced = [name for name, record in self._outgoing.items() if record["finished"]]

    def _manifest_change(self, name: str) -> Change:
        """Stage the manifest as it is now, under a hidden name."""
        self._manifest.write(self.file(name).parent, name)
        return Change(self.path / MANIFEST, self.file(name))

    def _drop_chunks(self) -> None:
        with suppress(PermissionError):  # the results are in place, so an open chunk is no failure
            for record in (self.record, *self._outgoing.values()):
                self._remove_parts(record)
            self.record.pop("along", None)
            if self.record.pop("parts", None):
                self._manifest.write(self.path)

    def _commit_apart(self, files: set[str], name: str, finished: bool) -> Path:
        """Turn the staging subfolder into a result folder of its own, and return it."""
        staging, place = self.file(MANIFEST).parent, unused(self.path / name)
        for file in list(staging.glob(".*")):
            file.unlink()
        for kept in files:
            if not self.file(kept).exists():
                duplicate(self.path / kept, self.file(kept))
        self.record |= {"files": sorted(files), "finished": finished}
        self.record.pop("parts", None)
        self.record.pop("along", None)
        Manifest({self.command: self.record}).write(staging)
        try:
            move(staging, place)
        except PermissionError:  # a scanner holds one of its files, which can still be read
            shutil.copytree(staging, place)
        return place

    def _read(self, overwrite: bool, writes: Collection[str]) -> Manifest:
        """Return the manifest. With `overwrite`, a damaged one counts as empty."""
        if not os.path.lexists(self.path / MANIFEST):
            return Manifest()
        try:
            return Manifest.read(self.path)
        except InputError as error:
            if not overwrite:
                advice = "" if error.key else f"; {_ADVICE}"
                raise InputError(error.cause + advice, error.key, error.file) from None
        names = {MANIFEST, REPORT, *writes}
        self._unaccounted = [name for name in names if os.path.lexists(self.path / name)]
        return Manifest()

    def _records_to_replace(
        self, study: Mapping[str, object], overwrite: bool, writes: Collection[str]
    ) -> dict[str, Record]:
        """Return the records that this command will replace, or refuse it if it may not."""
        unlisted = [name for name in self._unlisted(writes) if name not in self._unaccounted]
        if unlisted:
            cause = f"already holds {', '.join(unlisted)}, which the manifest does not list"
            if not self._manifest.commands:
                cause = f"already holds {', '.join(unlisted)}, with no manifest"
            pronoun = "them" if len(unlisted) > 1 else "it"
            advice = f"move {pronoun}, or choose another folder with -o"
            raise InputError(f"{cause}; {advice}", file=str(self.path))
        commands = self._manifest.commands
        clashing = [name for name in commands if self._clashes(name, commands[name], study)]
        if clashing and not overwrite:
            what = "a different study, or of other settings or data files"
            cause = f"holds the {clashing[0]} results of {what}"
            raise InputError(f"{cause}; {_ADVICE} to replace them", file=str(self.path))
        return {name: commands[name] for name in commands if name in (*clashing, self.command)}

    def _clashes(self, command: str, record: Record, study: Mapping[str, object]) -> bool:
        """Return whether a stored record may be replaced only with --overwrite.

        Different commands share a folder only for the very same study. A sweep is resumed, so its
        settings must match too. Any other command may replace its own results for an edited study
        of the same name.
        """

        def same(*keys: str) -> bool:
            return all(record["study"].get(key) == study.get(key) for key in keys)

        if command != self.command:
            return not same("hash")
        if command == "sweep":
            return not same("hash", "set", "metrics")
        return not (same("hash") or same("name"))

    def _resumable(self, study: Mapping[str, object], overwrite: bool) -> Record | None:
        """Return the record of the sweep to continue, or None to start anew."""
        if self.command != "sweep":
            return None
        old, waiting = self._manifest.commands.get("sweep"), self._manifest.pending.get("sweep")
        if old and not overwrite:
            return old
        for record in (waiting, old):
            if record and record.get("overwriting") and not self._clashes("sweep", record, study):
                # Users pass --overwrite to compute again after an upgrade, so versions must match.
                return record if record.get("versions") == versions() else None
        return None

    def _unlisted(self, names: Iterable[str]) -> list[str]:
        """Return the names that exist in the folder, but are not files that the manifest lists."""
        listed = _listed(self._manifest.commands.values())
        return sorted(
            name
            for name in names
            if os.path.lexists(self.path / name)
            and (name not in listed or (self.path / name).is_dir())
        )

    def _set_aside(self, unlisted: Iterable[str]) -> None:
        """Move files that are in the way to a subfolder, with a warning.

        This is for those that could not be refused beforehand, such as one that appeared during the
        run.
        """
        names = sorted({*unlisted, *self._unaccounted})
        self._unaccounted = []
        if names:
            place = unused(self.path / _SET_ASIDE)
            place.mkdir()
            for name in names:
                with suppress(FileNotFoundError):
                    move(self.path / name, place / name)
            warnings.warn(
                f"moved {', '.join(names)} to {place}{os.sep}, as no readable manifest lists "
                f"{'them' if len(names) > 1 else 'it'}",
                stacklevel=1,
            )

    def _vacant_parts(self) -> Parts:
        records = (*self._manifest.commands.values(), *self._manifest.pending.values())
        in_use = [Parts.of(self.path, record) for record in records]
        taken = [parts.directory for parts in in_use if parts]
        places = map(Parts, alternatives(self.path / PARTS))
        return next(parts for parts in places if parts.vacant and parts.directory not in taken)

    def _remove_parts(self, record: Record) -> None:
        if parts := Parts.of(self.path, record):
            parts.remove()


@contextmanager
def open_folder(
    path: Path,
    command: str,
    study: Mapping[str, object],
    overwrite: bool,
    inputs: Iterable[Path],
    writes: Collection[str],
) -> Iterator[Folder]:
    """Lock a result folder for one command, and create it if need be.

    On leaving, files that were not committed are dropped, and so is a new folder that is still
    empty.

    Args:
        path: The folder.
        command: The command's name.
        study: What identifies the study, as in `Record.study`.
        overwrite: Whether the results of another study may be replaced.
        inputs: The files that the study reads, which the results must not replace.
        writes: The names of all the files that the command may write.

    Yields:
        The folder, to write to and commit.
    """
    if path.exists() and not path.is_dir():
        raise InputError("is a file, but the results need a folder", "-o", str(path))
    at_risk = {MANIFEST, *writes}
    with suppress(InputError):
        at_risk |= _listed(Manifest.read(path).commands.values())
    for file in map(Path.resolve, inputs):
        if file.parent == path.resolve() and file.name in at_risk:
            cause = f"results here could replace {file.name}, which the study reads"
            raise InputError(cause, "-o", str(path))
    existed, staging, held = path.exists(), path / _STAGING, False
    path.mkdir(parents=True, exist_ok=True)
    try:
        with locked(path):
            held = True
            remove_leftovers(path)
            shutil.rmtree(staging, ignore_errors=True)
            try:
                yield Folder(path, command, study, overwrite, writes)
            finally:
                shutil.rmtree(staging, ignore_errors=True)
    except OSError as error:
        # The message should name the user's file, and not its hidden staging path.
        if isinstance(error.filename, str) and Path(error.filename).parent == staging:
            error.filename = str(path / Path(error.filename).name)
        raise
    finally:
        with suppress(OSError):
            if held and not existed and set(os.listdir(path)) <= {LOCK}:
                shutil.rmtree(path)


def _listed(records: Iterable[Record]) -> set[str]:
    return {name for record in records for name in record["files"]}
