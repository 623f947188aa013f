"""Holds a release's tests to its public names, and skips each test that reaches for another.

`rewrite` edits a file of tests, and this module is then a plugin of the pytest that runs it.

- A private import is never made, so the name stays undefined, whether or not it still exists.
- A statement of the module that needs such a name is passed over, so its own names stay undefined.
  A dict of cases loses only the rows that need it.
- An undocumented member of the package's objects, or a private module's name in a string, skips
  the test that evaluates it.
"""

import ast
import contextlib
import json
import re
import traceback
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

import pytest

PACKAGE = "numpyro_crm"
Skipped = pytest.skip.Exception


class Promise:
    """The names that a release made public, from its recorded signatures and its manual."""

    def __init__(self, signatures: Path, pages: list[Path]) -> None:
        recorded = json.loads(signatures.read_text(encoding="utf-8"))
        self.paths = {*recorded, *(f"{PACKAGE}{x}" for x in ("", ".datasets", ".diagnostics"))}
        manual = "\n".join(page.read_text(encoding="utf-8") for page in pages)
        self.members = {
            *(path.rpartition(".")[2] for path in self.paths),
            # An object keeps its arguments under their names.
            *(name for parameters in recorded.values() for name, *_ in parameters or ()),
            *re.findall(r"[\w)\]`]\.([a-zA-Z]\w*)", re.sub(rf"{PACKAGE}[\w.]+", "", manual)),
        }

    def has_path(self, path: str) -> bool:
        return path.partition(".")[0] != PACKAGE or path in self.paths or path.endswith("__")


def rewrite(source: str, promise: Promise) -> str:
    lines = [f"import {__name__}"]
    for statement in _Guards(promise).visit(ast.parse(source)).body:
        if isinstance(statement, ast.Assign) and isinstance(statement.value, ast.Dict):
            rows = zip(statement.value.keys, statement.value.values, strict=True)
            thunks = [ast.Lambda(_NO_ARGUMENTS, ast.Dict([key], [row])) for key, row in rows]
            statement.value = _call("table", *thunks)
        name = statement.name if isinstance(statement, ast.FunctionDef) else ""
        guarded = ast.With([ast.withitem(_call("passed_over", _GLOBALS, name))], [statement])
        lines.append(ast.unparse(ast.fix_missing_locations(guarded)))
    return "\n".join(lines) + "\n"


_GLOBALS = ast.Call(ast.Name("globals"), [], [])
_NO_ARGUMENTS = ast.arguments([], [], None, [], [], None, [])


def _call(function: str, *arguments: ast.expr | str) -> ast.Call:
    nodes = [ast.Constant(x) if isinstance(x, str) else x for x in arguments]
    return ast.Call(ast.Attribute(ast.Name(__name__), function), nodes, [])


class _Guards(ast.NodeTransformer):
    def __init__(self, promise: Promise) -> None:
        self.promise = promise

    def _imported(self, path: str, statement: ast.stmt) -> ast.stmt:
        return statement if self.promise.has_path(path) else ast.Expr(_call("leave_out", path))

    def visit_Import(self, node: ast.Import) -> list[ast.stmt]:
        return [self._imported(x.name, ast.Import([x])) for x in node.names]

    def visit_ImportFrom(self, node: ast.ImportFrom) -> list[ast.stmt]:
        return [
            self._imported(f"{node.module}.{x.name}", ast.ImportFrom(node.module, [x], node.level))
            for x in node.names
        ]

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        node.value = self.visit(node.value)
        if node.attr not in self.promise.members and not node.attr.endswith("__"):
            node.value = _call("owner", node.value, node.attr)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        match node:
            case ast.Call(
                ast.Name("getattr" | "setattr") | ast.Attribute(attr="setattr" | "delattr"),
                [target, ast.Constant(str(name)), *_],
            ) if name not in self.promise.members and not isinstance(target, ast.Constant):
                node.args[0] = _call("owner", target, name)
        self.generic_visit(node)
        return node

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        """Code for a subprocess, a target to patch, or the path of a source file."""
        text = node.value if isinstance(node.value, str) else ""
        text = re.sub(r"from (\S+) import (\w+)", r"\1.\2", text)
        paths = re.findall(rf"{PACKAGE}(?:[./]\w+)+", text)
        private = [x for x in paths if not self.promise.has_path(x.replace("/", "."))]
        return _call("leave_out", private[0]) if private else node

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.expr:
        parts = [self.visit(part) for part in node.values]
        node.values = [ast.FormattedValue(x, -1) if isinstance(x, ast.Call) else x for x in parts]
        return node


# What the rewritten tests call.


def leave_out(name: str) -> NoReturn:
    pytest.skip(f"private: {name}")


def owner(value: Any, member: str) -> Any:
    """`value`, unless it is the package's and owes this undocumented member to no other library."""
    kind = value if isinstance(value, type) else type(value)
    home = value.__name__ if isinstance(value, ModuleType) else str(kind.__module__)
    if home.partition(".")[0] == PACKAGE:
        foreign = [base for base in kind.__mro__ if not base.__module__.startswith(PACKAGE)]
        if not any(hasattr(base, member) for base in foreign):
            leave_out(f".{member}")
    return value


@contextlib.contextmanager
def _skipping_undefined_names() -> Iterator[None]:
    try:
        yield
    except (Exception, pytest.fail.Exception) as raised:
        # `pytest.warns` answers an error with one of its own.
        error: BaseException | None = raised
        while error:
            if name := _withheld_name(error):
                leave_out(name)
            error = error.__context__
        raise


def _withheld_name(error: BaseException) -> str | None:
    """The tests were linted, so a name that they lack was withheld. Not so for the package."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if not frames or __name__ not in frames[-1].f_globals:
        return None
    in_a_helper = isinstance(error, ImportError) and str(error.name).startswith("tests.")
    return error.name if isinstance(error, NameError) or in_a_helper else None


@contextlib.contextmanager
def passed_over(scope: dict[str, Any], function: str) -> Iterator[None]:
    try:
        with _skipping_undefined_names():
            yield
    except Skipped as skipped:

        @pytest.mark.skip(reason=skipped.msg)
        def stand_in() -> None:
            """A test whose parameters are private is still counted."""

        if function.startswith("test_"):
            scope[function] = stand_in


class _PartialTable(dict):
    def __missing__(self, key: Any) -> NoReturn:
        leave_out(f"the row {key}")


def table(*rows: Callable[[], dict]) -> dict:
    kept = []
    for row in rows:
        with contextlib.suppress(Skipped), _skipping_undefined_names():
            kept.append(row())
    kind = dict if len(kept) == len(rows) else _PartialTable
    return kind(item for row in kept for item in row.items())


# The plugin.


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--may-fail", type=json.loads, default={}, help="reasons, by test, as JSON")


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    reasons = config.getoption("--may-fail")
    for item in items:
        if reason := reasons.get(item.nodeid) or reasons.get(item.nodeid.partition("[")[0]):
            item.add_marker(pytest.mark.xfail(reason=reason, run=False))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call() -> Generator[None, Any, Any]:
    with _skipping_undefined_names():
        return (yield)


pytest_runtest_setup = pytest_runtest_call
