"""The bundled studies."""

import os
import tomllib
from pathlib import Path

from ilcjax.core.errors import InputError, suggest

_FOLDER = Path(__file__).parent


def bundled() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def title(path: Path) -> str:
    return str(tomllib.loads(path.read_text("utf-8"))["title"])


def locate(study: str | Path) -> Path:
    """The path that a name stands for: a file if there is one, or else a bundled study."""
    path, studies = Path(study), bundled()
    if not os.path.isfile(path) and str(study) in studies:
        return studies[str(study)]
    if not os.path.exists(path) and not path.suffix:
        advice = suggest(study, studies)
        raise InputError(f"no such file or bundled study; {advice}", file=str(study))
    return path
