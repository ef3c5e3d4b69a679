"""The manual's examples run, and what it names exists."""

import pkgutil
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import ilcjax as ilc
from ilcjax import examples
from ilcjax.core.status import STATUS_WORDS
from ilcjax.metrics.columns import COLUMNS

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = {"README.md": ROOT / "README.md"} | {
    path.relative_to(DOCS).as_posix(): path for path in sorted(DOCS.rglob("*.md"))
}
SPACES = (ilc, ilc.laws, ilc.filters, ilc.dft, ilc.roesser, ilc.operators)


def text(name):
    return PAGES[name].read_text("utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(name), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
@pytest.mark.slow
def test_python_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    with jax.enable_x64(False):  # as in a user's own process
        exec("\n".join(blocks(name, "python")), scope)
    assert scope["ilc"] is ilc


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "toml")])
def test_study_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name == "measured.md":  # its script writes the study's data files
        exec(blocks(name, "python")[0], {})
    for study in blocks(name, "toml"):
        if name == "tuning.md":  # it shows other parameters for the bundled stage
            stage = examples.bundled()["stage"].read_text("utf-8")
            study = re.sub(r"(?s)\[parameters].*?\n\n", "", stage) + study
        (tmp_path / "s.toml").write_text(study, "utf-8")
        problem = ilc.load_study(tmp_path / "s.toml").problem()
        if name == "machine.md":  # it has no plant, so it can only be stepped
            zeros, steps = np.zeros(500), np.arange(500) + 2
            expected = 0.5 * 0.01 * np.sin(2 * np.pi * 0.001 * steps)
            assert np.allclose(ilc.next_input(problem, zeros, zeros).ravel(), expected, atol=1e-15)
            continue
        assert jax.eval_shape(lambda p=problem: ilc.iteration_map(p)).shape[0] == problem.horizon


def test_links_lead_somewhere():
    for name, path in PAGES.items():
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", text(name)):
            assert (path.parent / target).exists(), (name, target)


def test_the_guide_shows_the_bundled_study():
    assert blocks("guide.md", "toml") == [examples.bundled()["stage"].read_text("utf-8")]


def test_the_reference_has_one_entry_for_each_public_name():
    pages = "".join(text(name) for name in PAGES if name.startswith("reference/"))
    # As in mkdocstrings, a module hides a function of the same name here.
    entries = [pkgutil.resolve_name(path) for path in re.findall(r"^::: (\S+)$", pages, re.M)]
    public = [(name, getattr(space, name)) for space in SPACES for name in space.__all__]
    assert [name for name, value in public if entries.count(value) != 1] == []
    assert len(entries) == len({id(value) for _, value in public})  # `Law` has two names


def test_every_public_name_column_and_status_is_documented():
    for name in (name for space in SPACES for name in space.__all__):
        assert re.search(rf"[`.]{name}\b", text("api.md")), name
    for name in (*COLUMNS, *STATUS_WORDS):
        assert f"`{name}`" in text("concepts.md"), name


def test_the_papers_page_names_real_tests():
    sources = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/*.py"))
    named = re.findall(r"`(test_\w+)`", text("papers.md"))
    assert named and [name for name in named if f"def {name}(" not in sources] == []
