"""Flags made from the settings, so that each setting is described once."""

import functools
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import click
from pydantic import BaseModel, SecretStr
from pydantic.fields import FieldInfo

from slim_stream.errors import SlimError
from slim_stream.settings import Settings, load_settings

Command = Callable[..., Any]

# Of the files' settings, those that messages follow too.
MESSAGE_SETTINGS = [
    f"{side}{name}"
    for name in ("timezone", "time_format", "crs")
    for side in ("", "left_", "right_")
]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def is_secret(field: FieldInfo) -> bool:
    """Secrets have no flag, since any user can list a machine's command lines."""
    return SecretStr in typing.get_args(field.annotation)


def choices(field: FieldInfo) -> tuple[str, ...]:
    if isinstance(field.json_schema_extra, dict):
        return typing.cast(tuple[str, ...], field.json_schema_extra["enum"])
    is_literal = typing.get_origin(field.annotation) is Literal
    return typing.get_args(field.annotation) if is_literal else ()


def with_settings(*wanted: type[BaseModel] | str) -> Callable[[Command], Command]:
    """Give a command the flags of these groups or names, and pass it ``settings``."""
    names = [name for w in wanted for name in ([w] if isinstance(w, str) else w.model_fields)]
    names = [name for name in names if not is_secret(Settings.model_fields[name])]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(config: Path | None, **arguments: Any) -> Any:
            given = {name: arguments.pop(name) for name in names}
            return command(settings=load_settings(given, config), **arguments)

        decorated: Command = run
        for name in reversed(names):
            decorated = _option(name, Settings.model_fields[name])(decorated)
        about = "A TOML file of settings. Flags and SLIM_* variables override it."
        return click.option("--config", type=Path, metavar="FILE", help=about)(decorated)

    return decorate


def url_option(command: Command) -> Command:
    return click.option("--url", help="A worker's address, such as http://127.0.0.1:6066.")(command)


def require_one_target(url: str | None, settings: Settings) -> None:
    """--url wins over a broker from the environment or a config file, but not over the flag."""
    if not url and not settings.broker:
        raise SlimError("say where the service is, with --broker HOST:PORT or --url URL")
    if url and click.get_current_context().params["broker"]:
        raise SlimError("give --broker or --url, not both")


def check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Before any work, so that none is lost."""
    taken = {path.resolve(): "an input" for path in filter(None, inputs)}
    for path in filter(None, outputs):
        if not path.parent.is_dir():
            raise SlimError(f"cannot write {path}: make the folder {path.parent} first")
        if path.resolve() in taken:
            raise SlimError(f"{path} is {taken[path.resolve()]}; write to another file")
        if path.is_file() or not path.exists():  # a device can take several
            taken[path.resolve()] = "named for two outputs"


def _option(name: str, field: FieldInfo) -> Callable[[Command], Command]:
    if field.annotation is bool:
        return click.option(flag(name), is_flag=True, default=None, help=field.description)
    shown = "" if field.default in (None, "", {}) else f"  [default: {field.default}]"
    metavar = "|".join(choices(field)) or "VALUE"
    return click.option(flag(name), metavar=metavar, help=f"{field.description}{shown}")
