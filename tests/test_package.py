import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import numpyro_crm as crm
from tests.misprints import MISPRINTS

ROOT = Path(__file__).parents[1]
# Each may import only from itself and from those before it.
LAYERS = """
    _runtime numerics distributions processes arrivals races constructions guides analysis
    spectra diagnostics mixture.data mixture.weights mixture.families mixture.laws
    mixture.components mixture.measure mixture.problem mixture.preparation mixture.runs
    mixture.results mixture.gibbs mixture.search mixture.methods
    mixture.last_check mixture.health mixture.fitting mixture.fit mixture.random_distribution
    mixture.model mixture.kernel mixture.loading
    datasets
""".split()  # noqa: SIM905
SAMPLERS = "mixture.gibbs", "mixture.search", "mixture.methods"


def imports_by_module():
    """What each module imports when it runs, so not what it names for annotations alone."""

    def imported(node):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            for child in ast.iter_child_nodes(node):
                yield from imported(child)

    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): set(imported(ast.parse(source)))
        for path in (ROOT / "numpyro_crm").glob("*/**/*.py")
        if "import" in (source := path.read_text(encoding="utf-8"))
    }


def layer(module):
    (found,) = [name for name in LAYERS if f"{module}.".startswith(f"numpyro_crm.{name}.")]
    return LAYERS.index(found)


def test_imports_go_one_way():
    imports = imports_by_module()
    graphlib.TopologicalSorter(imports).prepare()  # raises if there is a cycle
    for module, names in imports.items():
        assert all(layer(name) <= layer(module) for name in names if name in imports), module
        if LAYERS[layer(module)] in SAMPLERS:
            assert not any(name.startswith("numpyro_crm.mixture.results") for name in names), module
        plots = any(name.startswith(("arviz", "matplotlib")) for name in names)
        assert not plots or module.startswith("numpyro_crm.diagnostics."), module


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
        "heavy = {'arviz', 'matplotlib', 'narwhals', 'numba', 'pandas', 'xarray'}\n"
        "heavy |= {'scipy.optimize', 'scipy.stats'}\n"
        "print(sorted(heavy & set(sys.modules)))"
    )
    assert output.stdout.strip() == "[]" and "Compiling" not in output.stderr


def test_the_reference_has_every_public_name():
    documented = set(re.findall(r"::: numpyro_crm\.([\w.]+)", (ROOT / "docs/api.md").read_text()))
    modules = {"datasets": crm.datasets, "diagnostics": crm.diagnostics}
    public = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    assert public | set(crm.__all__) - set(modules) <= documented


def test_the_site_and_the_readme_list_every_page():
    pages = {path.name for path in (ROOT / "docs").glob("*.md")}
    for index in (".zensical.toml", "README.md"):
        assert pages <= set(re.findall(r"[\w-]+\.md", (ROOT / index).read_text(encoding="utf-8")))


def test_each_misprint_still_has_its_place_in_the_code():
    for name, (file, right, *_) in MISPRINTS.items():
        assert (ROOT / file).read_text(encoding="utf-8").count(right) == 1, name


def test_the_data_sets_are_those_of_r():
    galaxies, faithful = crm.datasets.galaxies(), crm.datasets.faithful()
    assert (galaxies.shape, round(galaxies.mean(), 5), galaxies[77]) == ((82,), 20.82817, 26.69)
    assert (faithful.shape, faithful.mean(0).round(5).tolist()) == ((272, 2), [3.48778, 70.89706])
    trial, routes = crm.datasets.leukaemia(), crm.datasets.airports()
    assert trial.groupby("treat", observed=True)[["time", "cens"]].sum().values.tolist() == [
        [359, 9],
        [182, 21],
    ]
    assert (routes.shape, routes.max(), len(set(map(frozenset, routes)))) == ((2834, 2), 304, 2834)
