"""Imports run one way, the logic does no I/O, and help is light."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import slim_stream

PACKAGE = Path(slim_stream.__file__).parent
# A part may import those on earlier lines.
LAYERS = [
    {"errors", "limits"},
    {"settings"},
    {"messages"},
    {"linkage", "files", "simulation"},
    {"stages", "model_file"},
    {"one_shot", "runtime"},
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


@pytest.mark.parametrize("part", ["linkage", "stages"])
def test_the_logic_knows_no_broker_store_or_server(part):
    used = {name[0] for path in (PACKAGE / part).rglob("*.py") for name in imports(path)}
    assert not used & {"faust", "aiokafka", "rocksdict", "aiohttp", "socket", "logging"}


@pytest.mark.parametrize("words", [[], ["link"], ["serve"], ["demo"], ["replay"], ["tune"]])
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


def test_the_public_surface():
    assert sorted(slim_stream.__all__) == ["SlimError", "__version__", "link"]
