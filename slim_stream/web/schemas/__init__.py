"""The files of schemas/, generated from the pydantic models."""

import json
import re

from slim_stream.web.schemas.asyncapi import asyncapi
from slim_stream.web.schemas.models import RECEIVED, SENT, standalone
from slim_stream.web.schemas.openapi import openapi


def schema_files() -> dict[str, str]:
    """Each file's text, by name."""
    documents = {"openapi.json": openapi(), "asyncapi.json": asyncapi()}
    for model in (*RECEIVED, *SENT):
        name = re.sub(r"(?<!^)(?=[A-Z])", "-", model.__name__).lower()
        documents[f"{name}.schema.json"] = standalone(model)
    return {
        name: json.dumps(document, indent=2, ensure_ascii=False) + "\n"
        for name, document in documents.items()
    }
