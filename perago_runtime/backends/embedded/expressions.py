"""Conductor's `${...}` expressions, as far as our own definitions use them."""

from __future__ import annotations

import re
from collections.abc import Mapping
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
        return _look_up(found[1], scope)
    return template.replace("$${", "${")


def _look_up(path: str, value: Any) -> Any:
    for quoted, index, name in _STEP.findall(path):
        if index:
            value = value[int(index)] if isinstance(value, list) and int(index) < len(value) else None
        else:
            value = value.get(name or quoted) if isinstance(value, Mapping) else None
    return value
