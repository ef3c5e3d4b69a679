"""Putting new files in place of old ones: all of them, or none.

On Windows a file that a program such as Excel has open can be neither replaced, renamed nor
deleted. A virus scanner holds a new file in the same way, but only for a moment. So every file is
checked before the first is touched, a refusal is tried again briefly, and a failure halfway is
undone.
"""

import errno
import itertools
import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import sleep, time
from typing import NamedTuple

from ilcjax.core.process import is_running, uninterrupted

NEW_RESULTS = "new-results"  # the folder for files that could not be put in place
_UNFINISHED = ".ilcjax-unfinished"
_NAME_KEPT = 40  # characters of a name in its temporary one, which must fit in 255 bytes
_PAUSES_SECONDS = (0.05, 0.1, 0.25, 0.5, 1.0)  # long enough for a scanner, short for a person
_ABANDONED_SECONDS = 24 * 3600  # a temporary file's writer is gone, even if its id is in use again
# Windows gives the first. Linux gives the others for a file that is open on a Windows share.
_HELD = (errno.EACCES, errno.EBUSY, errno.ETXTBSY)
_serials = itertools.count()


class Change(NamedTuple):
    """What becomes of one file.

    Attributes:
        target: The file, which need not exist.
        new: The file that takes its place, on the same disk. None deletes the target.
        in_place: Whether to copy the content into the target, so that its other hard links get it.
    """

    target: Path
    new: Path | None
    in_place: bool = False


class NotUndone(OSError):
    """Some files were replaced before a failure, and could not be put back."""


def replace_together(changes: Sequence[Change]) -> None:
    """Make these changes in order. After an `OSError` all the files, old and new, are as before."""
    targets = [change.target for change in changes]
    _patiently(partial(_require_free, targets))
    backups = [temporary_beside(target) for target in targets]
    done: list[tuple[Change, Path]] = []
    with uninterrupted():
        try:
            for change, backup in zip(changes, backups):
                target = change.target
                if target.exists() and (change.in_place or len(changes) > 1):
                    (shutil.copyfile if change.in_place else duplicate)(target, backup)
                if change.in_place:  # unlike a rename, this can fail halfway
                    done.append((change, backup))
                _patiently(partial(_make, change))
                if not change.in_place:
                    done.append((change, backup))
        except OSError as error:
            error.filename, error.filename2 = str(target), None
            try:
                for change, backup in reversed(done):
                    _undo(change, backup)
            except OSError:
                cause = f"{error.strerror}, and other files were already replaced"
                raise NotUndone(error.errno, cause, error.filename) from error
            raise
        finally:
            discard(backups)


def _make(change: Change) -> None:
    if change.new is None:
        change.target.unlink(missing_ok=True)
    elif change.in_place:
        _overwrite(change.target, change.new.read_bytes())
    else:
        change.new.replace(change.target)


def _undo(change: Change, backup: Path) -> None:
    if change.in_place:
        if change.target.read_bytes() != (old := backup.read_bytes()):
            _overwrite(change.target, old)
        return
    if change.new:
        move(change.target, change.new)
    if backup.exists():
        move(backup, change.target)


def _overwrite(file: Path, content: bytes) -> None:
    """Write over a file without emptying it first, so that its old content keeps its room."""
    with file.open("r+b") as stream:
        stream.write(content)
        stream.truncate()
        os.fsync(stream.fileno())


def move(source: Path, target: Path) -> None:
    """Rename a file or folder, in place of any file of that name."""
    _patiently(partial(source.replace, target))


def duplicate(source: Path, target: Path) -> None:
    """Give a file a second name, or a copy where the file system has no hard links."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def is_held(error: OSError) -> bool:
    """Return whether this is how the system refuses a file that another program has open."""
    return isinstance(error, PermissionError) or error.errno in _HELD


def warn_of_held(files: Iterable[Path]) -> None:
    """Before long work, name those of the files to be replaced that another program has open."""
    for file in files:
        try:
            _require_free([file])
        except OSError:
            advice = "close it, or the new results cannot take its place"
            warnings.warn(f"{file} is open in another program; {advice}", stacklevel=1)


def _require_free(files: Iterable[Path]) -> None:
    for file in filter(Path.is_file, files):
        try:
            file.rename(file)  # this changes nothing, but is refused as any other rename would be
        except OSError as error:
            if is_held(error):
                error.filename, error.filename2 = str(file), None
                raise


def _patiently(action: Callable[[], object]) -> None:
    """Do something to a file, and try again for a while if it is held."""
    for pause in (*_PAUSES_SECONDS, None):
        try:
            action()
            return
        except OSError as error:
            if pause is None or not is_held(error):
                raise
        sleep(pause)


def with_results_in(place: Path, error: OSError) -> OSError:
    """Return the error of a failed `replace_together`, saying where the new files were kept."""
    kept = f"nothing was replaced, and the new results are in {place}{os.sep}"
    if is_held(error):
        cause = f"is open in another program, or is protected; {kept}; close it and run this again"
        return PermissionError(error.errno, cause, error.filename)
    return OSError(error.errno, f"{error.strerror}; {kept}", error.filename)


def alternatives(path: Path) -> Iterator[Path]:
    """Yield a path, and then the same with -2, -3, … before its suffix."""
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))


def unused(path: Path) -> Path:
    """Return the first of a path's `alternatives` that does not exist."""
    return next(one for one in alternatives(path) if not os.path.lexists(one))


def temporary_beside(path: Path) -> Path:
    """Return a new hidden name in a file's folder. It ends with this process's id."""
    return path.with_name(f".{path.name[:_NAME_KEPT]}.{next(_serials)}.{os.getpid()}{_UNFINISHED}")


def discard(temporaries: Iterable[Path]) -> None:
    """Delete temporary files. One that cannot be deleted now is left to a later command."""
    for file in temporaries:
        with suppress(OSError):
            file.unlink()


def remove_leftovers(folder: Path) -> None:
    """Delete the temporary files that a killed writer left.

    The caller must hold the folder's lock, or a running writer's file may be deleted too.
    """
    discard(folder.glob(f".*{_UNFINISHED}"))


def remove_abandoned(folder: Path) -> None:
    """As `remove_leftovers`, for a folder with no lock: spare the files of running processes."""
    for file in folder.glob(f".*{_UNFINISHED}"):
        writer = re.search(r"\.(\d{1,9})$", file.name.removesuffix(_UNFINISHED))
        with suppress(OSError):
            # A backup is a hard link, so it has the old file's time of modification.
            is_old = time() - file.stat().st_ctime > _ABANDONED_SECONDS
            if is_old or not (writer and is_running(int(writer[1]))):
                file.unlink()
