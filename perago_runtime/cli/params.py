"""Reading `--params`: inline JSON, or a JSON, YAML or TOML file. Nothing ambiguous is guessed at."""

from __future__ import annotations

import datetime
import json
import math
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from perago_runtime.authoring.codecs.values import check_size
from perago_runtime.errors import UsageError
from perago_runtime.text import read_text

MIB = 1024 * 1024
MOST_VALUES = 1_600_000
"""More than 3 MiB of JSON can hold. YAML's aliases can make that many from a few lines."""

_EXAMPLE = """'{"name": "value"}'"""


def read_params(argument: str | None, *, flag: str = "--params") -> dict[str, Any]:
    if argument is None:
        return {}
    origin, text, kind = flag, argument, "JSON"
    if argument.startswith("@"):
        origin = argument[1:]
        kind = {".yaml": "YAML", ".yml": "YAML", ".toml": "TOML"}.get(Path(origin).suffix.lower(), "JSON")
        text = read_text(Path(origin).expanduser(), limit=8 * MIB if kind == "JSON" else MIB)
    if not text.strip():
        raise UsageError(f"{origin} is empty. For no params, leave out {flag}.")
    try:
        params = _as_json(_PARSERS[kind](text), [MOST_VALUES])
    except RecursionError:
        raise UsageError(f"{origin} is nested too deeply. The limit is 64 levels.") from None
    except (ValueError, yaml.YAMLError) as error:
        hint = _hint(argument, text, kind)
        raise UsageError(f"{origin} cannot be read as {kind}: {_problem(error)}.{hint}") from None
    if not isinstance(params, dict):
        raise UsageError(f"{origin} must hold names and their values, such as {_EXAMPLE}.")
    check_size(params)
    return params


def _unique(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {key!r} is given twice")
        found[key] = value
    return found


class _Yaml(yaml.SafeLoader):
    """JSON's scalars only. YAML 1.1 would read NO as false, 0123 as 83 and 1:30 as 90."""

    yaml_implicit_resolvers = {}  # noqa: RUF012 - PyYAML's own way to start from none

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        if not all(isinstance(key, yaml.ScalarNode) for key, _ in node.value):
            raise ValueError("a key must be text")
        _unique((key.value, None) for key, _ in node.value)
        super().flatten_mapping(node)
        # The last of a name wins, and merged keys (`<<`) come first. Dropping the others here keeps a chain
        # of merges from doubling at each link.
        node.value = list({key.value: (key, value) for key, value in node.value}.values())

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        self.flatten_mapping(node)
        return {key.value: self.construct_object(value, deep=deep) for key, value in node.value}


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"-?(0|[1-9][0-9]*)",
    "float": r"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}.items():
    _Yaml.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)

_PARSERS: dict[str, Any] = {
    "JSON": lambda text: json.loads(text, object_pairs_hook=_unique),
    "YAML": lambda text: yaml.load(text, _Yaml),
    "TOML": tomllib.loads,
}


def _as_json(value: object, allowance: list[int]) -> object:
    allowance[0] -= 1
    if allowance[0] < 0:
        raise ValueError("it expands to more than the limit of 3 MiB")
    match value:
        case dict():
            return {key: _as_json(item, allowance) for key, item in value.items()}
        case list():
            return [_as_json(item, allowance) for item in value]
        case datetime.date() | datetime.time():
            return value.isoformat()
        case float() if not math.isfinite(value):
            raise ValueError(f"JSON has no {value}")
        case str():
            allowance[0] -= len(value) // 2
            return value
        case None | int() | float():
            return value
    raise ValueError(f"JSON has no {type(value).__name__}")


def _problem(error: Exception) -> str:
    """Where and what, without quoting the line, which may hold a secret."""
    if isinstance(error, json.JSONDecodeError):
        return f"{error.msg.removesuffix(' at')} at line {error.lineno}, column {error.colno}"
    if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
        return f"{error.problem} at line {error.problem_mark.line + 1}"
    return str(error).partition("\n")[0]


def _hint(argument: str, text: str, kind: str) -> str:
    if re.search("[\u201c\u201d\u2018\u2019\u00a0]", text):
        return " It has curly quotes or no-break spaces: type plain ones."
    if not argument.startswith("@"):
        return f" Write {_EXAMPLE}, with both kinds of quotes, or @FILE."
    if kind != "JSON":
        return ""
    if argument.lower().endswith(".json"):
        return " JSON allows no comments, and no comma after the last item."
    return " A YAML or TOML file needs a name that ends in .yaml or .toml."
