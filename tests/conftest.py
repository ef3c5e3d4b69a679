import gc
import os
import signal
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)  # as the commands do: tracing makes many objects and little garbage
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts out deaf to it
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Tests share compiled code with each other, and leave the user's own cache alone."""
    base = tmp_path_factory.getbasetemp()
    cache = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    os.environ["XDG_CACHE_HOME"] = str(cache)
    if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):  # each command would compile JAX's source
        os.environ["PYTHONPYCACHEPREFIX"] = str(cache / "bytecode")
    jax.config.update("jax_compilation_cache_dir", str(cache / "ilcjax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


# Most tests have such small problems that they are interpreted, and optimising the machine code of
# their loops would be most of the wait. These are compiled whole, as a user's large sweep is.
COMPILED = {"test_code_cache", "test_confirmation", "test_norm2", "test_sweep"}
# These do real work, or test round-off, so whatever they compile is optimised too.
OPTIMISED = {
    *(COMPILED - {"test_code_cache"}),
    *("test_cluster", "test_hunt", "test_real_plants", "test_store"),
    *("test_python_examples", "test_the_stage_without_a_matrix"),
}


@pytest.fixture(autouse=True)
def way_of_running(request):
    names = {request.path.stem, request.node.originalname}
    jax.config.update("jax_disable_most_optimizations", not names & OPTIMISED)
    if names & COMPILED:
        request.getfixturevalue("all_compiled")


@pytest.fixture
def all_compiled(monkeypatch):
    monkeypatch.setenv("ILCJAX_COMPILE", "always")


@pytest.fixture(scope="module", autouse=True)
def room_for_code():
    """Many tests compile by `jax.jit` itself, and JAX keeps all of that code."""
    from ilcjax.engine import reuse

    reuse.make_room()


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the measured plants are not beside the checkout")
    return DATA


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder, and gives its status, output and errors."""
    from ilcjax.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
