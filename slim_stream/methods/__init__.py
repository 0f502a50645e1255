"""The ways to score a pair. Each is a folder, and ``interface.py`` says what it must supply."""

from pkgutil import resolve_name

from slim_stream.methods.interface import Method
from slim_stream.settings import METHODS, LinkageSettings


def method_of(settings: LinkageSettings) -> Method:
    return resolve_name(METHODS[settings.method])(settings)
