"""Values, as the commands and the page write them."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from datetime import datetime


def to_json(value: object, *, indent: int | None = 2, ascii: bool = True) -> str:
    return json.dumps(value, indent=indent, ensure_ascii=ascii, default=_plain)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def parts_words(parts: Mapping[str, int]) -> str:
    counts = (f"{parts[name]:,} {name}" for name in ("ran", "kept", "removed", "failed") if parts[name])
    return ": ".join(filter(None, [counted(parts["total"], "part"), ", ".join(counts)]))


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def _plain(value: object) -> object:
    if isinstance(value, datetime):
        return value.isoformat()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    raise TypeError(f"{type(value).__name__} has no JSON form")
