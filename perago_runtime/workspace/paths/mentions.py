"""Finding the paths of attempts' folders in files, params and results. Such a path dies with its attempt."""

from __future__ import annotations

import json
import re
from typing import TypeAlias

Mentions: TypeAlias = dict[str, str]
"""By a slot's name: the text before `attempts`, which ends with the root that the slot was in."""

REACH = 1024
"""No mention is longer."""

_MOST = 256
# The name is the same by any route to the root, and in a URL. Only the slashes vary.
_SLOT = re.compile(rb"attempts(?:\\*/|%2[Ff])([a-z0-9-]{1,63}\.[0-9a-f]{16}\.[0-9a-f]{16})")
_BREAK = re.compile(rb'[\x00-\x1f"]')


def note_mentions(data: bytes, found: Mentions, before: bytes = b"") -> None:
    """`before` is what came just before `data`, since a path may lie across the two."""
    if b"attempts" not in data and b"attempts" not in before[-REACH:] + data[:8]:
        return
    data = before[-REACH:] + data
    for match in _SLOT.finditer(data):
        if len(found) >= _MOST:
            return
        if (name := match[1].decode()) not in found:
            lead = _BREAK.split(data[max(0, match.start() - REACH // 2) : match.start()])[-1]
            found[name] = lead.decode(errors="surrogateescape")


def mentions_in(value: object) -> Mentions:
    """Of a JSON value."""
    found: Mentions = {}
    note_mentions(json.dumps(value, ensure_ascii=False).encode(errors="replace"), found)
    return found
