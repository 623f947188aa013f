"""Every code block of the manual runs, and so does every example."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tests.checks import assert_no_nan

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): blocks
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("**/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE))
}
TUTORIALS = sorted(path.stem for path in (ROOT / "docs/tutorials").glob("*.md"))
# What each other example must print or draw.
EXAMPLES = {
    "cox_process": "cox_process.png",
    "density_regression": "density_regression.png",
    "faithful": "faithful.png",
    "infinite_hmm": "infinite_hmm.png",
    "shared_species": "The whole survey found",
    "indian_buffet": "sigma: ",
    "paper_figures": "paper_figure_5.png",
    "penguins": "penguins.png",
    "regression": "regression.png",
    "survival": "survival.png",
    "weighted_atoms": "beta: ",
}


def run(*arguments, folder):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, cwd=folder, env=environment
    )
    assert result.returncode == 0, result.stdout + result.stderr[-3000:]
    return result.stdout


@pytest.mark.release
@pytest.mark.parametrize("page", PAGES)
def test_the_code_of_each_page_runs_as_it_is_pasted(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(PAGES[page]))
    output = run(
        "-Werror::UserWarning" if "tutorials" in page else "-B", "page.py", folder=tmp_path
    )
    # ArviZ 1.x's comparison has no chance of being worse for the model of rank 0.
    assert_no_nan(re.sub(r"(?m)^(\w+ +0 +0\.0+ +0\.0+ +)NaN", r"\1", output))


@pytest.mark.release
@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_runs(name, tmp_path):
    output = run(ROOT / "examples" / f"{name}.py", "--quick", folder=tmp_path)
    assert_no_nan(output)
    assert EXAMPLES[name] in output + " ".join(path.name for path in tmp_path.iterdir())


def without_output(page):
    return re.sub(r"(?s)```text\n.*?```\n+|!\[.*?\)\n+", "", page)


@pytest.mark.parametrize("name", TUTORIALS)
def test_each_tutorial_has_the_code_and_the_text_of_its_example(name):
    builder = runpy.run_path(str(ROOT / ".ci/build_tutorials"))
    built = builder["page"](ROOT / "examples" / f"{name}.py", None)
    kept = (ROOT / "docs/tutorials" / f"{name}.md").read_text(encoding="utf-8")
    assert "options" not in built
    assert built.split() == without_output(kept).split(), "Run .ci/build_tutorials."


@pytest.mark.release
@pytest.mark.parametrize("name", TUTORIALS)
def test_each_tutorial_runs_as_a_script(name, tmp_path):
    assert "Saved" in run(ROOT / "examples" / f"{name}.py", "--quick", folder=tmp_path)


def test_no_example_is_left_out():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} - {
        "caron_fox",
        "edge_list",
        "options",
        "recovery",
    } == {*EXAMPLES, *TUTORIALS}
