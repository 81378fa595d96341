"""`--config job.toml`: a file's settings, which flags override."""

import codecs
import json
import tomllib
from difflib import get_close_matches
from typing import Any

import click


def read_config(context: click.Context, own: click.Parameter, path: str | None) -> None:
    """Make the file's settings the command's defaults, so that they pass the flags' checks."""
    if path is None:
        return
    try:
        with open(path, "rb") as file:
            content = file.read()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell saves
        text = content.decode("utf-16" if wide else "utf-8-sig")
        table = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = 1 + content.count(b"\n", 0, error.start)
        raise click.BadParameter(f"{path}, line {line}, is not UTF-8. Save it as UTF-8.") from None
    except (OSError, ValueError) as error:
        raise click.BadParameter(f"cannot read {path}: {error}.") from None
    keys = _keys([parameter for parameter in context.command.params if parameter is not own])
    defaults: dict[str, Any] = {}
    for key, value in table.items():
        if (spelling := key.replace("_", "-")) not in keys:
            raise click.BadParameter(f"{path} has an unknown key {key!r}. {_hint(spelling, keys)}")
        parameter, negated = keys[spelling]
        if (name := str(parameter.name)) in defaults:
            raise click.BadParameter(f"{path} sets {key!r} twice, under two names. Keep one.")
        try:
            value = _as_typed(parameter, value)
            parameter.type_cast_value(context, value)
        except click.BadParameter as error:
            raise click.BadParameter(f"{path}, key {key!r}: {error.message}") from None
        defaults[name] = not value if negated else value
    context.default_map = defaults


def _keys(parameters: list[click.Parameter]) -> dict[str, tuple[click.Parameter, bool]]:
    """Each key with its parameter, and whether it is the negative spelling of a switch."""
    keys = {}
    for parameter in parameters:
        for negated, flags in enumerate((parameter.opts, parameter.secondary_opts)):
            for flag in flags:
                if flag == "-k" or len(flag) > 2:
                    keys[flag.lstrip("-").replace("_", "-")] = parameter, bool(negated)
    return keys


def _hint(key: str, keys: dict[str, Any]) -> str:
    close = ["seed"] if key == "random-state" else get_close_matches(key, keys, n=1)
    return f"Did you mean {close[0]!r}?" if close else "Keys are the long flags without the dashes."


def _as_typed(parameter: click.Parameter, value: Any) -> Any:
    """The value as it would be typed: click would take the number 2.5 for the integer 2."""
    if getattr(parameter, "is_flag", False):
        if not isinstance(value, bool):
            raise click.BadParameter("write true or false, without quotes.")
        return value
    if parameter.nargs == -1:
        return [str(item) for item in (value if isinstance(value, list) else [value])]
    if isinstance(value, list) and getattr(parameter.type, "takes_list", False):
        return [str(item) for item in value]
    if isinstance(value, dict) and parameter.type.name == "json":
        return json.dumps(value, default=str)
    if isinstance(value, list | dict | bool):
        raise click.BadParameter("write one number or one text in quotes.")
    return str(value)
