"""Every public name is documented and typed, and the docstrings' examples run."""

import doctest
import inspect
import re

import jax
import pytest

import ilcjax as ilc

SPACES = {"": ilc} | {
    f"{name}.": getattr(ilc, name) for name in ("laws", "filters", "dft", "roesser", "operators")
}
PUBLIC = {
    prefix + name: getattr(space, name)
    for prefix, space in SPACES.items()
    for name in space.__all__
    if callable(getattr(space, name))
}
FUNCTIONS = [name for name in PUBLIC if not inspect.isclass(PUBLIC[name])]
WITH_EXAMPLES = [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_each_argument_and_its_result(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    assert "Args:" in text and "Returns:" in text
    described = re.findall(r"^    (\w+): ", text.split("Args:")[1].split("Returns:")[0], re.M)
    assert described == list(signature.parameters)
    # Older versions of NumPy spell out their own ArrayLike.
    assert "Any" not in re.sub(r"dtype\[(typing\.)?Any]", "", str(signature))


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    with jax.enable_x64(False):  # as in a user's own process
        failed, attempted = runner.run(example)
    assert attempted and not failed
