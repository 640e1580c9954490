"""What each commit holds, as a B-tree whose nodes never change, so that commits share all that they can.

A node is a JSON object in key order, stored under its SHA-256. A leaf maps keys to objects' fields. Any other
node maps the first key of each child to that child's id. A tree is named by the id of its root.
"""

from __future__ import annotations

import hashlib
import json
import sqlite3
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

from perago_runtime.ports.store import Difference, Entry

_WIDTH = 32
"""The most that a node holds."""

Node = dict[str, Any]
Changes = Mapping[str, Entry | None]
"""None deletes."""


class Trees:
    """For use inside one transaction."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._node = lru_cache(maxsize=256)(lambda id: _load(connection, id))

    def empty(self) -> str:
        return self._save({})

    def entries(self, tree: str, prefix: str = "") -> Iterator[Entry]:
        for key, value in _within(self._node(tree), prefix):
            if isinstance(value, str):
                yield from self.entries(value, prefix)
            else:
                yield as_entry(key, value)

    def find(self, tree: str, key: str) -> Entry | None:
        node = self._node(tree)
        while not _is_leaf(node):
            node = self._node(node[_child_for(list(node), key)])
        return as_entry(key, node[key]) if key in node else None

    def diff(self, old: str, new: str, prefix: str = "") -> list[Difference]:
        """Goes down both trees a level at a time, and never into a node that both have."""
        before: dict[str, Entry] = {}
        after: dict[str, Entry] = {}
        left, right = {old}, {new}
        while left != right:
            left, right = self._open(left - right, prefix, before), self._open(right - left, prefix, after)
        return [
            Difference(key, "added" if key not in before else "changed" if key in after else "removed")
            for key in sorted(before.keys() | after.keys())
            if before.get(key) != after.get(key)
        ]

    def changed(self, tree: str, changes: Changes) -> str:
        top = self._changed(tree, changes)
        while len(top) > 1:
            top = self._split(top)
        return next(iter(top.values()), None) or self.empty()

    def _changed(self, id: str, changes: Changes) -> dict[str, str]:
        """The nodes that take this one's place, by their first keys."""
        node = dict(self._node(id))
        if _is_leaf(node):
            for key, entry in changes.items():
                if entry is None:
                    node.pop(key, None)
                elif key not in node or as_entry(key, node[key]) != entry:  # The same again keeps its time.
                    node[key] = as_fields(entry)
        else:
            firsts = list(node)
            shares: dict[str, dict[str, Entry | None]] = {}
            for key, entry in changes.items():
                shares.setdefault(_child_for(firsts, key), {})[key] = entry
            for first, share in shares.items():
                node |= self._changed(node.pop(first), share)
        return self._split(node)

    def _split(self, node: Node) -> dict[str, str]:
        items, count = sorted(node.items()), -(-len(node) // _WIDTH)
        parts = (items[len(items) * n // count : len(items) * (n + 1) // count] for n in range(count))
        return {part[0][0]: self._save(dict(part)) for part in parts}

    def _open(self, ids: Iterable[str], prefix: str, entries: dict[str, Entry]) -> set[str]:
        """Add the objects of these nodes to `entries`, and return their children."""
        children = set()
        for id in ids:
            for key, value in _within(self._node(id), prefix):
                if isinstance(value, str):
                    children.add(value)
                else:
                    entries[key] = as_entry(key, value)
        return children

    def _save(self, node: Node) -> str:
        text = json.dumps(node, separators=(",", ":"))
        id = hashlib.sha256(text.encode()).hexdigest()
        self._connection.execute("INSERT OR IGNORE INTO nodes VALUES (?, ?)", (id, text))
        return id


def as_fields(entry: Entry) -> list[object]:
    metadata = sorted(entry.metadata)
    return [entry.size, entry.checksum, entry.executable, entry.content_type, metadata, entry.modified]


def as_entry(key: str, fields: list[Any]) -> Entry:
    size, checksum, executable, content_type, metadata, modified = fields
    return Entry(key, size, checksum, executable, content_type, tuple(map(tuple, metadata)), modified)


def _load(connection: sqlite3.Connection, id: str) -> Node:
    row = connection.execute("SELECT content FROM nodes WHERE id = ?", (id,)).fetchone()
    if row is None:
        raise sqlite3.DatabaseError("a part of a commit's tree is missing")
    node: Node = json.loads(row[0])
    return node


def _is_leaf(node: Node) -> bool:
    return not isinstance(next(iter(node.values()), None), str)


def _child_for(firsts: list[str], key: str) -> str:
    return firsts[max(0, bisect_right(firsts, key) - 1)]


def _within(node: Node, prefix: str) -> list[tuple[str, Any]]:
    """The objects under a prefix, or the children that may hold some."""
    start = None if _is_leaf(node) else _child_for(list(node), prefix)
    return [(key, value) for key, value in node.items() if key == start or key.startswith(prefix)]
