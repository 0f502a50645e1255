"""Imports run one way, the logic does no I/O, and help is light."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import slim_stream
from slim_stream.settings import METHODS

PACKAGE = Path(slim_stream.__file__).parent
# A part may import those on earlier lines.
LAYERS = [
    {"errors", "limits"},
    {"settings"},
    {"messages"},
    {"tables", "simulation"},
    {"geo"},
    {"candidates", "diagnostics", "reading"},
    {"matching"},
    {"timed"},
    {"methods"},
    {"stages", "batch"},
    {"runtime"},
    {"web", "client", "_api"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            if name[0] == "slim_stream" and name[1] not in (part, "__version__"):
                assert RANK[name[1]] < RANK[part], f"{path} imports {'.'.join(name)}"


@pytest.mark.parametrize(
    "part", ["tables", "geo", "candidates", "diagnostics", "matching", "timed", "methods", "stages"]
)
def test_the_logic_knows_no_broker_store_or_server(part):
    used = {name[0] for path in (PACKAGE / part).rglob("*.py") for name in imports(path)}
    assert not used & {"faust", "aiokafka", "rocksdict", "aiohttp", "socket", "logging"}


@pytest.mark.parametrize(
    "words", [[], ["link"], ["serve"], ["demo"], ["replay"], ["tune"], ["inspect"], ["risk"]]
)
def test_help_imports_no_heavy_library(words):
    command = [sys.executable, "-X", "importtime", "-m", "slim_stream", *words, "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip().split(".")[0] for line in result.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {
        "numpy",
        "numba",
        "polars",
        "sklearn",
        "scipy",
        "faust",
        "aiokafka",
        "aiohttp",
    }


def is_number(node):
    if isinstance(node, ast.Slice):
        return is_number(node.lower) or is_number(node.upper)
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(node, ast.Constant) and isinstance(node.value, int)


def test_columns_go_by_name_outside_the_table_module_and_kernels():
    def numbered(node, in_kernel):
        in_kernel |= any(ast.unparse(d) == "kernel" for d in getattr(node, "decorator_list", []))
        index = node.slice if isinstance(node, ast.Subscript) else None
        if isinstance(index, ast.Tuple) and is_number(index.elts[-1]):
            yield node.lineno, in_kernel
        for child in ast.iter_child_nodes(node):
            yield from numbered(child, in_kernel)

    found = [
        (f"{path.relative_to(PACKAGE)}:{line}", in_kernel or path.parent.name == "tables")
        for path in PACKAGE.rglob("*.py")
        for line, in_kernel in numbered(ast.parse(path.read_text()), False)
    ]
    assert [where for where, allowed in found if not allowed] == []
    assert len(found) <= 60


def test_only_the_table_module_counts_keys():
    for path in PACKAGE.rglob("*.py"):
        if path.parent.name != "tables":
            assert ["slim_stream", "tables", "rows"] not in (name[:3] for name in imports(path))


def test_nothing_asks_which_method_is_running():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Compare):
                constants = {
                    each.value for each in ast.walk(node) if isinstance(each, ast.Constant)
                }
                assert not constants & METHODS.keys(), f"{path}:{node.lineno}"


def test_the_public_surface():
    assert sorted(slim_stream.__all__) == ["SlimError", "__version__", "link"]
