"""The manual's examples run, and what it names exists."""

import inspect
import operator
import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import ilcjax as ilc
from ilcjax import cli, examples
from ilcjax.core.status import STATUS_WORDS
from ilcjax.examples import axis
from ilcjax.execution import eager
from ilcjax.metrics.columns import COLUMNS
from ilcjax.problem.lifting import lift_problem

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


def follow(scripts):
    """Run these blocks of plain commands, as a shell would."""
    for line in "".join(scripts).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line)
        if program == "ilcjax":
            assert cli.main(arguments) == 0, line
        else:
            assert arguments[:2] == ["-m", axis.__name__]
            axis.main(arguments[2:])


@pytest.mark.slow
def test_the_first_tutorial_leads_to_the_noise_floor(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("axis.toml").write_text(blocks("experiment.md", "toml")[0], "utf-8")
    scripts = blocks("experiment.md", "sh")
    follow([*scripts[:3], scripts[4]])
    assert "Safe on the fitted model" in capsys.readouterr().out
    verified = ilc.open_results("axis-verified").figures("verified")
    assert verified["reached_norm2"] < verified["robust_norm2"] < 1.05 * verified["reached_norm2"]
    assert f"{verified['robust_norm2']:.2f}" == "0.41"

    problem = ilc.load_study("axis.toml", weight=1e-12, cutoff=120).problem()
    with eager.in_numpy_float64():
        lifted = lift_problem(problem)
        u, errors = np.zeros((axis.HORIZON, 1)), []
        for trial in range(13):
            errors.append(axis.move(u[:, 0], trial)[1:, None])
            u = np.asarray(lifted.Q.apply(u + lifted.rule.L.apply(errors[-1])))
    floor = np.std(axis.move(u[:, 0], 20) - axis.move(u[:, 0], 21)) / np.sqrt(2)
    sizes = np.sqrt(np.mean(np.square(errors), (1, 2)))
    assert sizes[0] > 2000 * floor and floor < sizes[-1] < 1.6 * floor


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
    if name == "experiment.md":  # and so do its first commands
        follow(blocks(name, "sh")[:3])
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


def test_the_contents_list_every_page_in_one_order():
    nav = re.findall(r"- (\w+\.md)", (ROOT / ".ci" / "mkdocs.yml").read_text("utf-8"))
    assert set(nav) == {path.name for path in DOCS.glob("*.md")} - {"index.md"}
    assert re.findall(r"\((\w+\.md)\)", text("index.md")) == nav
    table = text("README.md").split("## The manual")[1]
    assert re.findall(r"\(docs/(\w+\.md)\)", table) == nav


def reference_entries():
    """(name, arguments in parentheses or "") for each entry in a reference table's first column."""
    pages = "".join(text(name) for name in PAGES if name.startswith("reference/"))
    cells = "".join(re.findall(r"^\| `[^|]*", pages, re.MULTILINE))
    return re.findall(r"`([\w.]+)(\([^`]*\))?`", cells)


def short_signature(function):
    """The positional arguments with their defaults, and "…" if there are keyword-only ones."""
    shown = []
    for argument in inspect.signature(function).parameters.values():
        if argument.kind in (argument.KEYWORD_ONLY, argument.VAR_KEYWORD):
            shown.append("…")
            break
        if argument.default is argument.empty:
            shown.append(argument.name)
        elif isinstance(argument.default, type):
            shown.append(f"{argument.name}={argument.default.__name__}")
        else:
            shown.append(f"{argument.name}={argument.default!r}")
    return f"({', '.join(shown)})"


def test_the_reference_has_one_entry_for_each_public_name():
    entries = [operator.attrgetter(name)(ilc) for name, _ in reference_entries()]
    public = [(name, getattr(space, name)) for space in SPACES for name in space.__all__]
    public = [(name, value) for name, value in public if value not in SPACES]
    assert [name for name, value in public if entries.count(value) != 1] == []
    assert len(entries) == len({id(value) for _, value in public})  # `Law` has two names


def test_the_reference_gives_each_function_its_signature():
    for name, arguments in reference_entries():
        value = operator.attrgetter(name)(ilc)
        if arguments or (callable(value) and not isinstance(value, type)):
            assert arguments == short_signature(value), name


def test_every_column_and_status_is_documented():
    for name in (*COLUMNS, *STATUS_WORDS):
        assert f"`{name}`" in text("columns.md"), name


def test_the_papers_page_names_real_tests():
    sources = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/*.py"))
    named = re.findall(r"`(test_\w+)`", text("papers.md"))
    assert named and [name for name in named if f"def {name}(" not in sources] == []
