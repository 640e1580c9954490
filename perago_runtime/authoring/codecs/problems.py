"""Validation errors in words that are safe to store: they name fields, and never repeat values."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails
from pydantic_core.core_schema import ErrorType

_PROBLEMS_SHOWN = 5
_LONGEST_KEY = 40
_LONGEST_MESSAGE = 160
_PYDANTICS_OWN = frozenset(get_args(ErrorType)) - {"value_error", "assertion_error"}


def describe_problems(error: ValidationError, root: str) -> str:
    """Such as `params.rows[2].id: Field required; params.day: Input should be a valid date`."""
    problems = error.errors(include_url=False)
    lines = [f"{locate(root, each['loc'])}: {_message(each)}" for each in problems[:_PROBLEMS_SHOWN]]
    if len(problems) > _PROBLEMS_SHOWN:
        lines.append(f"and {len(problems) - _PROBLEMS_SHOWN} more")
    return "; ".join(lines)


def locate(root: str, steps: Sequence[object]) -> str:
    """The way to a value, as one would write it in code."""
    return root + "".join(
        f"[{step}]" if isinstance(step, int) else f".{repr(str(step)[:_LONGEST_KEY])[1:-1]}" for step in steps
    )


def _message(problem: ErrorDetails) -> str:
    kind, message, details = problem["type"], problem["msg"], problem.get("ctx", {})
    if kind in ("extra_forbidden", "unexpected_keyword_argument"):
        return "Unknown field"
    if kind == "union_tag_invalid":
        return f"{details['discriminator']} should be one of {details['expected_tags']}"
    if kind in _PYDANTICS_OWN:
        # A parser's own remark, at the end, may quote what it choked on.
        return message.removesuffix(str(details.get("error", ""))).rstrip(",: ")
    message = message.removeprefix("Value error, ")
    for text in sorted(set(_texts(problem["input"])), key=len, reverse=True):
        if text and text.lower() in message.lower():
            message = re.sub(rf"(?<!\w){re.escape(text)}(?!\w)", "***", message, flags=re.IGNORECASE)
    return message[:_LONGEST_MESSAGE]


def _texts(value: Any) -> Iterator[str]:
    """The forms in which an author's validator might have put `value` into its message."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
    elif isinstance(value, str):
        yield from (value.strip(), repr(value)[1:-1])
    elif isinstance(value, int | float):
        yield str(value)
