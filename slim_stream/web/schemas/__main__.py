"""``python -m slim_stream.web.schemas schemas`` writes the schema files afresh."""

import argparse
from pathlib import Path

from slim_stream.web.schemas import schema_files

parser = argparse.ArgumentParser(description="Write the JSON Schemas, OpenAPI and AsyncAPI files.")
parser.add_argument("folder", type=Path)
folder = parser.parse_args().folder
folder.mkdir(parents=True, exist_ok=True)
for name, text in schema_files().items():
    (folder / name).write_text(text, encoding="utf-8")
