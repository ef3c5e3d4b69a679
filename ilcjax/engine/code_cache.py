"""Compiled code on disk, from one command to the next.

JAX's own cache spares the compiler, but finds an entry only after tracing and lowering, which is
most of a small sweep. So a kernel for the CPU is also filed under its fingerprint.
"""

import hashlib
import os
import pickle
import platform
import sys
import uuid
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from ilcjax.files.writing import atomically

_CACHE_BYTES = 1 << 30
_DIGEST_BYTES = 32
_folder: Path | None = None


class Code(NamedTuple):
    executable: Any
    calls_lapack: bool
    takes_turns: bool


@contextmanager
def in_users_folder() -> Iterator[None]:
    """It is the user's own: whoever can write to it can run code as the user."""
    global _folder
    with suppress(OSError):
        folder = platformdirs.user_cache_path("ilcjax", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK) and jax.config.jax_enable_compilation_cache:
            _folder = folder
            if not jax.config.jax_compilation_cache_dir:
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            _drop_oldest(folder)
    try:
        yield
    finally:
        _folder = None


def fetch(key: Hashable, device: Any, function: Any, compile_: Callable[[Any], Code]) -> Code:
    """The function's code from its file, or else compiled and filed."""
    folder = _folder
    if folder is None or device.platform != "cpu":
        return compile_(function)
    identity = repr((key, device.id, len(jax.devices("cpu")), _surroundings()))
    file = folder / f"kernel-{hashlib.sha256(identity.encode()).hexdigest()}-cache"
    # A missing, damaged or unwritable file costs only time.
    with suppress(Exception):
        return _load(file, device)

    def renamed(*arguments: Any) -> Any:
        return function(*arguments)

    # Code that came from JAX's cache loses its functions when serialised. A new name is not there.
    renamed.__name__ = f"kernel_{uuid.uuid4().hex}"
    code = compile_(renamed)
    with suppress(Exception):
        for twin in Path(jax.config.jax_compilation_cache_dir).glob(f"jit_{renamed.__name__}-*"):
            twin.unlink()
        content = pickle.dumps(code._replace(executable=serialize(code.executable)))
        with atomically(file) as output:
            output.write(hashlib.sha256(content).digest() + content)
    return code


def _load(file: Path, device: Any) -> Code:
    stored = file.read_bytes()
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    if hashlib.sha256(content).digest() != digest:
        raise ValueError("the file is damaged")
    code: Code = pickle.loads(content)
    if code.calls_lapack:  # JAX links LAPACK when it lowers a call; without that the code crashes
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    binary, inputs, outputs = code.executable
    executable = deserialize_and_load(
        binary, inputs, outputs, backend="cpu", execution_devices=[device]
    )
    file.touch()
    return code._replace(executable=executable)


def _surroundings() -> Any:
    """All that the code depends on besides the problem. Machines may share a home folder."""
    machine = platform.node(), platform.machine(), np.show_config("dicts").get("SIMD Extensions")
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, _source_digest()
    settings = {name: value for name, value in os.environ.items() if name[:4] in ("JAX_", "XLA_")}
    return machine, versions, sorted(settings.items())


@cache
def _source_digest() -> str:
    """A version number would miss a checkout that was edited or pulled."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _drop_oldest(folder: Path) -> None:
    files = [(file.stat(), file) for file in folder.glob("*-cache*")]
    total = 0
    for status, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > _CACHE_BYTES:
            file.unlink()
