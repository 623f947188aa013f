import ast
import re
import subprocess
import sys
from pathlib import Path

import numpyro_crm as crm

ROOT = Path(__file__).parents[1]
LAYERS = [
    "numerics",
    "distributions",
    "processes",
    "arrivals",
    "races",
    "constructions",
    "analysis",
    "diagnostics",
    "mixture",
    "datasets",
]


def imports_by_layer():
    for path in (ROOT / "numpyro_crm").glob("*/**/*.py"):
        layer = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield path, layer, node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from ((path, layer, alias.name.split(".")) for alias in node.names)


def test_imports_go_one_way():
    for path, layer, module in imports_by_layer():
        if module[0] == "numpyro_crm":
            assert LAYERS.index(module[1]) <= LAYERS.index(layer), path
        assert layer == "diagnostics" or not module[0].startswith(("arviz", "matplotlib")), path


def run(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=ROOT
    )


def test_importing_is_light_and_changes_nothing():
    output = run(
        "import os, sys, jax, numpyro\n"
        "jax.config.update('jax_log_compiles', True)\n"
        "before = dict(jax.config.values), dict(os.environ)\n"
        "import numpyro_crm\n"
        "assert before == (dict(jax.config.values), dict(os.environ))\n"
        # This raises once a backend has started, as `jax.distributed.initialize` would.
        "jax.config.update('jax_num_cpu_devices', 2)\n"
        "print(sorted({'arviz', 'matplotlib', 'pandas', 'xarray'} & set(sys.modules)))"
    )
    assert output.stdout.strip() == "[]" and "Compiling" not in output.stderr


def test_numpyro_works_when_arviz_was_imported_first():
    code = "import arviz, numpyro.distributions, numpyro_crm; print(numpyro.factor('x', 1.0))"
    assert run(code).stdout.strip() == "None"


def test_the_reference_has_every_public_name():
    documented = set(re.findall(r"::: numpyro_crm\.([\w.]+)", (ROOT / "docs/api.md").read_text()))
    modules = {"datasets": crm.datasets, "diagnostics": crm.diagnostics}
    public = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    assert public | set(crm.__all__) - set(modules) <= documented


def test_the_data_sets_are_those_of_r():
    galaxies, faithful = crm.datasets.galaxies(), crm.datasets.faithful()
    assert (galaxies.shape, round(galaxies.mean(), 5), galaxies[77]) == ((82,), 20.82817, 26.69)
    assert (faithful.shape, faithful.mean(0).round(5).tolist()) == ((272, 2), [3.48778, 70.89706])
