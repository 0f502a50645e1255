"""Programs that tests need from the machine."""

import os
import shutil

import pytest


def program(name: str) -> str:
    """Its path. A missing one skips the test, except in CI, where it fails."""
    path = shutil.which(name)
    if path is None:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"{name} is not on PATH")
    return path
