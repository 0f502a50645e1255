import json
from pathlib import Path

from jsonschema import Draft202012Validator

from slim_stream.web.schemas import schema_files
from tests.web.routes import route_table

FOLDER = Path(__file__).parents[2] / "schemas"


def test_the_files_are_fresh():
    kept = {path.name: path.read_text(encoding="utf-8") for path in FOLDER.iterdir()}
    assert kept == schema_files(), "run: python -m slim_stream.web.schemas schemas"


def test_each_json_schema_is_valid():
    for path in FOLDER.glob("*.schema.json"):
        Draft202012Validator.check_schema(json.loads(path.read_bytes()))


def test_openapi_lists_exactly_the_routes_served():
    paths = json.loads((FOLDER / "openapi.json").read_bytes())["paths"]
    listed = {(key.upper(), path) for path in paths for key in paths[path] if key != "parameters"}
    assert listed == {(method, path) for method, path in route_table() if method != "HEAD"}
