"""Reading `--params`: inline JSON, or a file."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from perago_runtime.authoring.values import check_size
from perago_runtime.errors import UsageError
from perago_runtime.text import read_text

_LARGEST_FILE = 16 * 1024 * 1024


def read_params(argument: str | None, *, flag: str = "--params") -> dict[str, Any]:
    if argument is None:
        return {}
    origin, text = flag, argument
    if argument.startswith("@"):
        origin, text = argument[1:], read_text(Path(argument[1:]).expanduser(), limit=_LARGEST_FILE)
    try:
        params = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f'{origin} is not JSON: {error}. Write \'{{"name": "value"}}\', or @FILE.') from None
    if not isinstance(params, dict):
        raise UsageError(f'{origin} must hold an object, such as \'{{"name": "value"}}\'.')
    check_size(params)
    return params
