"""What the commands share."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs

from ilcjax.engine import devices
from ilcjax.engine.family import Family
from ilcjax.engine.folder import Folder, open_folder
from ilcjax.errors import InputError, shorten
from ilcjax.files.writing import atomically, write_text
from ilcjax.problem import Problem
from ilcjax.study.loading import Study, load_study, naming, space_of

_CACHE_BYTES = 1 << 30


@contextmanager
def opened_study(arguments: Namespace) -> Iterator[Study]:
    overrides = {}
    for setting in arguments.set:
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"needs name=value, not {shorten(setting)}", "--set")
        overrides[name.strip()] = value
    study = load_study(arguments.study, **overrides)
    _cache_compilations()
    with devices.float64_on(devices.local_devices(arguments.device)[0]), naming(study):
        yield study


def nominal_problem(study: Study) -> Problem:
    """A swept lead or delay takes the grid value nearest to its nominal one."""
    try:
        return study.problem()
    except InputError:
        return study.build(**Family.of(study.build, space_of(study)).nominal)


@contextmanager
def result_folder(arguments: Namespace, study: Study) -> Iterator[Folder]:
    path = Path(arguments.output or study.name)
    with open_folder(
        path, arguments.command, study._record, arguments.overwrite, study._inputs
    ) as folder:
        yield folder


def write_picture(folder: Folder, name: str, png: bytes) -> None:
    with atomically(folder.path / name) as file:
        file.write(png)


def write_page(
    folder: Folder, study: Study, answer: list[str], sections: list[Any], cells: Any = None
) -> None:
    from ilcjax.report import page

    write_text(
        folder.path / "report.html",
        page.render(study.title, answer, sections, folder.record, cells),
    )


def conclude(folder: Folder, answer: Iterable[str]) -> None:
    """Record the answer, and end the terminal's output with it."""
    lines = list(answer)
    folder.save(finished=True, answer=lines)
    replaced = f", in place of the earlier {folder.command}" if folder.replaced else ""
    print(f"Results are in {folder.path}{os.sep}{replaced}")
    for line in lines:
        print(line, file=sys.stderr if line.startswith("Warning") else sys.stdout, flush=True)


def _cache_compilations() -> None:
    """In the user's own cache folder: whoever can write to it can run code as the user."""
    if jax.config.jax_compilation_cache_dir:
        return
    with suppress(OSError):
        folder = platformdirs.user_cache_path("ilcjax", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        files = sorted(
            ((file.stat(), file) for file in folder.glob("*-cache")),
            key=lambda pair: -pair[0].st_mtime,
        )
        total = 0
        for status, file in files:
            total += status.st_size
            if total > _CACHE_BYTES:
                file.unlink()
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
