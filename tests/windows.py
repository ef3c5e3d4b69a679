"""A stand-in for Windows' rules on a file that another program has open."""

import errno
import os
from pathlib import Path

from ilcjax.files import replacing


class OpenFiles:
    """An open file can be neither replaced, renamed nor deleted, nor can its folder be renamed.

    Attributes:
        pauses: Those that were taken between tries. No time really passes.
        closes_after: The number of pauses after which the other program lets go, if it does.
    """

    def __init__(self, monkeypatch):
        self._files, self.pauses, self.closes_after = set(), [], None
        for name, paths in {"replace": 2, "rename": 2, "unlink": 1, "remove": 1}.items():
            monkeypatch.setattr(os, name, self._guarded(getattr(os, name), paths))
        monkeypatch.setattr(replacing, "sleep", self._pause)

    def open(self, name):
        self._files.add(Path(name).absolute())

    def close(self):
        self._files.clear()

    def _pause(self, seconds):
        self.pauses.append(seconds)
        if len(self.pauses) == self.closes_after:
            self.close()

    def _guarded(self, function, paths):
        def guarded(*arguments, **options):
            for path in arguments[:paths]:
                if any(file.is_relative_to(Path(path).absolute()) for file in self._files):
                    raise PermissionError(errno.EACCES, "Access is denied", str(arguments[0]))
            return function(*arguments, **options)

        return guarded


def snapshot(folder="."):
    """The content of each file under a folder, hidden ones too, but for locks."""
    files = (file for file in Path(folder).rglob("*") if file.is_file() and file.name != ".lock")
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}
