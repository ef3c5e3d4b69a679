import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_enable_x64", True)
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
    jax.config.update("jax_compilation_cache_dir", str(cache / "ilcjax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


# These test what ilcjax does with small inputs, so optimising their machine code would be most of
# the wait. The other files test the numerical kernels, and compile them as a user's sweep does.
SMALL_PROBLEMS = {
    *("cases", "designed_laws", "docstrings", "files", "fit", "long_waits", "loops_as_built"),
    *("measured_plants", "misread_models", "plants", "rare_paths", "reuse", "statuses", "study"),
    *("study_keys", "whole_axes"),
}


@pytest.fixture(autouse=True)
def quick_compiling(request):
    small = request.path.stem.removeprefix("test_") in SMALL_PROBLEMS
    jax.config.update("jax_disable_most_optimizations", small)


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
