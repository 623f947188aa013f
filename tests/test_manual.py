"""Every code block of the manual runs, and so does every example."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.checks import assert_no_nan

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE))
}
# What each example must print or draw.
EXAMPLES = {
    "censored": "censored.png",
    "faithful": "faithful.png",
    "galaxies": "galaxies.png",
    "grouped": "grouped.png",
    "indian_buffet": "sigma: ",
    "naegleria": "naegleria.png",
    "paper_figures": "paper_figure_5.png",
    "penguins": "penguins.png",
    "random_effects": "random_effects.png",
    "regression": "regression.png",
    "sparse_graph": "sparse_graph.png",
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
def test_the_code_of_each_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(PAGES[page]))
    output = run("page.py", folder=tmp_path)
    # ArviZ 1.x's comparison has no chance of being worse for the model of rank 0.
    assert_no_nan(re.sub(r"(?m)^(\w+ +0 +0\.0+ +0\.0+ +)NaN", r"\1", output))


@pytest.mark.release
@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_runs(name, tmp_path):
    # .ci/release runs the galaxies' default, with NUTS, from the wheel.
    flags = ["--quick", "--svi"] if name == "galaxies" else ["--quick"]
    output = run(ROOT / "examples" / f"{name}.py", *flags, folder=tmp_path)
    assert_no_nan(output)
    assert EXAMPLES[name] in output + " ".join(path.name for path in tmp_path.iterdir())


def test_no_example_is_left_out():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} - {
        "caron_fox",
        "edge_list",
        "options",
        "recovery",
    } == set(EXAMPLES)
