"""Conductor's `${...}` expressions, as far as our own definitions use them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

_EXPRESSION = re.compile(r"\$\{([^{}]+)\}")
_STEP = re.compile(r"\['([^']*)'\]|\[([0-9]+)\]|([^.\[]+)")


def evaluate(template: Any, scope: Mapping[str, Any]) -> Any:
    """Fill a definition's parameters, once: values that are put in are never looked at again."""
    if isinstance(template, Mapping):
        return {key: evaluate(value, scope) for key, value in template.items()}
    if isinstance(template, list):
        return [evaluate(value, scope) for value in template]
    if not isinstance(template, str):
        return template
    if found := _EXPRESSION.fullmatch(template):
        return look_up(
            scope, (int(at) if at else name or quoted for quoted, at, name in _STEP.findall(found[1]))
        )
    return template.replace("$${", "${")


def look_up(value: Any, path: Iterable[str | int]) -> Any:
    """None where there is nothing."""
    for key in path:
        if isinstance(key, int):
            value = value[key] if isinstance(value, list) and key < len(value) else None
        else:
            value = value.get(key) if isinstance(value, Mapping) else None
    return value
