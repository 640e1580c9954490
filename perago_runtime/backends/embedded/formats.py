"""The embedded store's tables, as the steps that lead to each format from the one before."""

from __future__ import annotations

import json
import sqlite3
import time
from functools import lru_cache
from typing import Any

from perago_runtime.backends.embedded.database import Migration
from perago_runtime.backends.embedded.trees import Trees, as_entry

_PARENTS_FIRST = """
    WITH RECURSIVE line(repository, id, parent, tree, created, depth) AS (
        SELECT repository, id, parent, tree, created, 0 FROM commits WHERE parent IS NULL
        UNION ALL
        SELECT c.repository, c.id, c.parent, c.tree, c.created, depth + 1
        FROM line JOIN commits c ON c.repository = line.repository AND c.parent = line.id)
    SELECT repository, id, parent, tree, created FROM line ORDER BY repository, depth, created"""


def _share_trees(connection: sqlite3.Connection) -> None:
    """Format 1 has each tree whole, and no times. An object gets that of the commit that brought it."""

    @lru_cache(maxsize=4)
    def whole(tree: str | None) -> dict[str, list[Any]]:
        row = connection.execute("SELECT entries FROM trees WHERE id = ?", (tree,)).fetchone()
        if tree and not row:
            raise sqlite3.DatabaseError("a commit's tree is missing")
        return json.loads(row[0]) if tree else {}

    trees = Trees(connection)
    done: dict[tuple[str, str], tuple[str | None, str]] = {}
    for repository, id, parent, tree, created in connection.execute(_PARENTS_FIRST).fetchall():
        old, base = done[repository, parent] if parent else (None, trees.empty())
        before, after = whole(old), whole(tree)
        changes = {
            key: as_entry(key, [*after[key], [], created]) if key in after else None
            for key in before.keys() | after.keys()
            if before.get(key) != after.get(key)
        }
        done[repository, id] = tree, (new := trees.changed(base, changes))
        connection.execute(
            "UPDATE commits SET tree = ? WHERE repository = ? AND id = ?", (new, repository, id)
        )
    for row, entry in connection.execute("SELECT rowid, entry FROM staged WHERE entry NOT NULL").fetchall():
        fields = json.dumps([*json.loads(entry), [], int(time.time())])
        connection.execute("UPDATE staged SET entry = ? WHERE rowid = ?", (fields, row))


MIGRATIONS: list[Migration] = [
    [
        """CREATE TABLE commits (
            repository TEXT, id TEXT, parent TEXT, tree TEXT NOT NULL, message TEXT NOT NULL,
            committer TEXT NOT NULL, created INTEGER NOT NULL, metadata TEXT NOT NULL,
            PRIMARY KEY (repository, id))""",
        "CREATE TABLE trees (id TEXT PRIMARY KEY, entries TEXT NOT NULL)",
        """CREATE TABLE branches (
            repository TEXT, name TEXT, head TEXT NOT NULL, PRIMARY KEY (repository, name))""",
        """CREATE TABLE staged (
            repository TEXT, branch TEXT, key TEXT, entry TEXT, PRIMARY KEY (repository, branch, key))""",
        "CREATE TABLE protected (repository TEXT, branch TEXT, PRIMARY KEY (repository, branch))",
    ],
    [
        "CREATE TABLE nodes (id TEXT PRIMARY KEY, content TEXT NOT NULL)",
        "CREATE INDEX children ON commits (repository, parent)",
        _share_trees,
        "DROP INDEX children",
        # With it gone, a process of an older release that has the file open fails, and commits nothing.
        "DROP TABLE trees",
    ],
]
