"""Writing a command so that it can be pasted into the user's shell."""

import re
import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal, TypeAlias

Shell: TypeAlias = Literal["posix", "cmd", "powershell"]

_PROGRAMS: dict[str, Shell] = {
    "cmd.exe": "cmd",
    "powershell.exe": "powershell",
    "powershell_ise.exe": "powershell",
    "pwsh.exe": "powershell",
    "bash.exe": "posix",
    "sh.exe": "posix",
    "zsh.exe": "posix",
}
_PLAIN = re.compile(r"[\w./:=+-]+")
# Windows' shells agree on double quotes, but for these signs. PowerShell takes curly quotes for
# straight ones, and a backslash before the closing quote would escape it.
_DISPUTED = re.compile(r'[%$`"“”„]|\\$')


def command_line(words: Sequence[str], shell: Shell | None = None) -> str:
    """Quote a command's words.

    Args:
        words: The program and its arguments.
        shell: The shell that will read them. By default, the user's.

    Returns:
        The line. On Windows it suits both cmd.exe and PowerShell wherever one line can.
    """
    shell = shell or users_shell()
    if shell == "posix":
        return shlex.join(words)
    return " ".join(_for_windows(word, shell) for word in words)


def as_argument(path: str) -> str:
    """Return a path in a form that cannot be taken for a flag."""
    return f"./{path}" if path.startswith("-") else path


def users_shell() -> Shell:
    """Return the kind of shell from which this process was started."""
    if sys.platform != "win32":
        return "posix"
    # Windows has no variable that tells, as each shell inherits those of the one that started it.
    return next((_PROGRAMS[name] for name in _ancestors() if name in _PROGRAMS), "cmd")


def _ancestors() -> list[str]:
    """Return the names of the programs that led to this one, the nearest first."""
    import psutil  # only Windows needs it here

    names = []
    with suppress(psutil.Error):
        for process in psutil.Process().parents():
            names.append(process.name().lower())
    return names


def _for_windows(word: str, shell: Shell) -> str:
    if _PLAIN.fullmatch(word):
        return word
    if not _DISPUTED.search(word):
        return f'"{word}"'
    if shell == "powershell":
        return "'" + re.sub("['‘’]", r"\g<0>\g<0>", word) + "'"
    # cmd.exe expands %NAME% even in quotes, so each % stands outside them, escaped.
    return "^%".join(map(_in_double_quotes, word.split("%")))


def _in_double_quotes(text: str) -> str:
    """Quote for a Windows program, to which backslashes before a quote are escapes."""
    doubled = re.sub(r'(\\+)(?="|$)', r"\1\1", text).replace('"', '""')
    return f'"{doubled}"' if text else ""
