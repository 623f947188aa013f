"""What `.ci/earlier_releases` runs, and what it leaves out."""

import importlib.util
import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import numpyro_crm as crm

ROOT = Path(__file__).parents[1]
HELPER = """
from numpyro_crm.numerics.roots import implicit
SCALE, hidden = 2, lambda: implicit
"""
# Each test's name starts with what must become of it.
TESTS = """
import pytest
import numpyro_crm as crm
from numpyro_crm.gone import moved
from numpyro_crm.numerics.logspace import softplus
from numpyro_crm.races.race import Race
from tests.helper import SCALE, hidden, implicit

CASES = {"public": crm.BFRY, "private": softplus}

@pytest.fixture
def inner(): return moved()

def test_passed_public(): assert Race and SCALE == 2 and list(CASES) == ["public"]
def test_passed_inherited(): assert crm.GammaProcess(2.0).alpha and crm.BFRY(0.5).event_shape == ()
def test_skipped_gone(): moved()
def test_skipped_still_there(): softplus(0.0)
def test_skipped_helper(): hidden()
def test_skipped_through_a_helper(): implicit
def test_skipped_fixture(inner): pass
def test_skipped_row(): CASES["private"]
def test_skipped_member(): crm.GammaProcess(2.0).log_unit_mass
def test_skipped_module(): crm.numerics
def test_skipped_patch(monkeypatch): monkeypatch.setattr(crm.BFRY, "log_kernel", None)
def test_skipped_string(): exec("import numpyro_crm.numerics.roots")
def test_skipped_local(): from numpyro_crm.numerics import roots
def test_skipped_warning():
    with pytest.warns(UserWarning): moved()
@pytest.mark.parametrize("f", [softplus])
def test_skipped_parameters(f): pass

def test_failed_assertion(): assert crm.GammaProcess(2.0).alpha == 3
def test_failed_documented_member(): crm.GammaProcess(2.0).promised
def test_failed_name_of_other_code(): eval("softplus", {})
def test_xfail_listed(): assert False
"""


def test_every_release_before_this_one_is_listed():
    listed = tomllib.loads((ROOT / ".ci/earlier_releases.toml").read_text(encoding="utf-8"))
    folders = (ROOT / "tests/reference").glob("release_*")
    recorded = {folder.name.removeprefix("release_").replace("_", ".") for folder in folders}
    assert recorded - {crm.__version__} <= set(listed) <= recorded


@pytest.mark.slow
def test_only_the_tests_that_use_a_private_name_are_left_out(tmp_path):
    script = shutil.copy(ROOT / ".ci/public_only.py", tmp_path)
    spec = importlib.util.spec_from_file_location("public_only", script)
    spec.loader.exec_module(public_only := importlib.util.module_from_spec(spec))
    (page := tmp_path / "page.md").write_text("It has `process.promised`.")
    promise = public_only.Promise(ROOT / "tests/reference/release_0_3_0/signatures.json", [page])
    (tmp_path / "tests").mkdir()
    for name, source in {"__init__": "", "helper": HELPER, "test_old": TESTS}.items():
        (tmp_path / f"tests/{name}.py").write_text(public_only.rewrite(source, promise))

    listed = json.dumps({"tests/test_old.py::test_xfail_listed": "corrected"})
    command = [sys.executable, "-m", "pytest", "-v", "-p", "public_only", f"--may-fail={listed}"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    found = dict(re.findall(r"(?m)^tests/test_old.py::test_(\w+) ([A-Z]+)", output))
    expected = {name: name.split("_")[0].upper() for name in re.findall(r"def test_(\w+)", TESTS)}
    assert found == expected, output
